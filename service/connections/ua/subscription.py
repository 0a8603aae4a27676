"""A subscription that outlives a broken link, and our own death.

We ask for each notification ourselves, and acknowledge it once it is stored, so the server keeps
the rest. The library's own loop acknowledges at once, and its reconnection loses values.
"""

import asyncio
import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.uaerrors import (
    BadMessageNotAvailable,
    BadNoSubscription,
    UaStatusCodeError,
)

from engine.hosting import listing
from service.connections.schemas import (
    OpcUaSettings,
)
from service.connections.station import LinkError, Station
from service.connections.ua import values as ua_values
from service.connections.ua.server import PATIENCE, Server, in_parts
from service.runtime.database import now
from service.streams.points import Message, Point

_SUBSCRIPTION_SECONDS = 3600  # that a server is asked to keep it without us
_QUEUE = 10_000  # values of each node
_SHORT_QUEUE_SECONDS = 60
_MOST_HELD = 1000  # notifications, while the server says that there are more


class Subscription:
    """One for all nodes. A node's handle is its place in their list."""

    def __init__(self, settings: OpcUaSettings, server: Server) -> None:
        self._server, self._sampling = server, settings.sampling_seconds
        self._period = min(max(self._sampling, 0.1), 1)
        by_stream = defaultdict[str, list[str]](list)
        for each in settings.subscriptions:
            by_stream[each.stream] += each.nodes
        self._uses = defaultdict[str, list[tuple[str, str]]](list)  # a node's streams and names
        for stream, nodes in by_stream.items():
            for node, name in ua_values.names_of(nodes).items():
                self._uses[node].append((stream, name))
        self._nodes = list(self._uses)
        self._digest = hashlib.sha256(
            repr((settings.url, self._sampling, self._nodes)).encode()
        ).hexdigest()
        self._id = 0
        self._unheard: set[int] = set()  # whose first value is still to come
        self._stored: list[int] = []  # notifications to acknowledge
        self._next: int | None = None

    async def create(self) -> tuple[list[int], list[str]]:
        """Gives the handles that were refused, and warnings."""
        if not self._nodes:
            return [], []
        wanted = ua.CreateSubscriptionParameters()
        wanted.RequestedPublishingInterval = self._period * 1000
        wanted.RequestedLifetimeCount = round(_SUBSCRIPTION_SECONDS / self._period)
        wanted.RequestedMaxKeepAliveCount = max(round(0.5 / self._period), 1)
        made = await self._server.session.create_subscription(wanted, lambda _: None)
        self._id, self._stored, self._next = made.SubscriptionId, [], None
        return await self._monitor(range(len(self._nodes)))

    async def attach(self, station: Station, is_resumed: bool) -> None:
        """To the one from before if the server still has it, whichever process made it."""
        # After a restart its number may be somebody else's.
        origin, known = [self._digest, await self._server.start_time()], station.memory
        if known.get("origin") == origin:
            self._id = known["subscription"]
            if is_resumed or await self._transfer():
                return station.warn("nodes", known["warning"])
        if known.get("origin", [None])[0] == self._digest:
            _warn_of_loss(station, "the server no longer had our subscription")
        try:
            lacking, warnings = await self.create()
            warning = " ".join(warnings) or None
            station.remember(origin=origin, subscription=self._id, lacking=lacking, warning=warning)
        except BaseException:
            await self._server.close()
            raise
        return station.warn("nodes", warning)

    async def add_lacking(self, station: Station) -> None:
        """A server that is starting may not have all its nodes yet."""
        before = station.memory.get("lacking") if self._nodes else None
        if before:
            lacking, warnings = await self._monitor(before)
            if lacking != before:
                station.remember(lacking=lacking, warning=" ".join(warnings) or None)
                station.warn("nodes", station.memory["warning"])

    async def receive(self, station: Station) -> None:
        """A backlog may come node by node, so all of it is fetched before any is stored."""
        held: dict[int, ua.NotificationMessage] = {}
        has_more = True
        while has_more and len(held) < _MOST_HELD:
            result = await self._publish()
            message = result.NotificationMessage
            if message.NotificationData:
                held[message.SequenceNumber] = message
            for missed in set(result.AvailableSequenceNumbers or ()) - held.keys():
                with suppress(BadMessageNotAvailable):
                    held[missed] = await self._server.session.republish(self._id, missed)
            has_more = result.MoreNotifications
        # A keep-alive has the number that is to come next.
        end = message.SequenceNumber + bool(message.NotificationData)
        if self._next and sum(number >= self._next for number in held) < end - self._next:
            _warn_of_loss(station, "the server had not kept its notifications")
        points, heard = defaultdict[str, list[Point]](list), set()
        for _, each in sorted(held.items()):
            for change in self._changes(each):
                handle = change.ClientHandle
                is_first = handle in self._unheard and handle not in heard
                heard.add(handle)
                if ua_values.has_overflowed(change.Value):
                    _warn_of_loss(station, "the server's queue had overflowed")
                for stream, name in self._uses[self._nodes[handle]]:
                    points[stream].append(
                        ua_values.point_of(name, change.Value, each.PublishTime, is_first)
                    )
        for stream, own in points.items():
            station.take(stream, [Message(own)])
        station.received += len(held)
        self._unheard -= heard
        self._stored, self._next = list(held), end

    async def _publish(self) -> ua.PublishResult:
        done = [ua.SubscriptionAcknowledgement(self._id, number) for number in self._stored]
        with suppress(BadNoSubscription):
            async with asyncio.timeout(PATIENCE):
                result: ua.PublishResult = (await self._server.session.publish(done)).Parameters
            self._stored, notes = [], result.NotificationMessage.NotificationData or ()
            if not any(isinstance(note, ua.StatusChangeNotification) for note in notes):
                return result
        await self._server.close()
        raise LinkError("The server has ended our subscription.")

    async def _transfer(self) -> bool:
        wanted = ua.TransferSubscriptionsParameters([self._id], SendInitialValues=False)
        with suppress(UaStatusCodeError):
            (result,) = await self._server.session.transfer_subscriptions(wanted)
            return bool(result.StatusCode.is_good())
        return False

    async def _monitor(self, handles: Sequence[int]) -> tuple[list[int], list[str]]:
        refused, queue = {}, _QUEUE
        for some in in_parts(handles):
            wanted = ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Both)
            for handle in some:
                item = ua.MonitoredItemCreateRequest(MonitoringMode=ua.MonitoringMode.Reporting)
                item.ItemToMonitor = ua.ReadValueId(
                    self._server.node(self._nodes[handle]), AttributeIds.Value
                )
                item.RequestedParameters = ua.MonitoringParameters(
                    handle, self._sampling * 1000, QueueSize=_QUEUE
                )
                wanted.ItemsToCreate.append(item)
            results = await self._server.session.create_monitored_items(wanted)
            for handle, result in zip(some, results, strict=True):
                if result.StatusCode.is_good():
                    self._unheard.add(handle)
                    queue = min(queue, result.RevisedQueueSize)
                else:
                    refused[handle] = f"{self._nodes[handle]}: {result.StatusCode.name}"
        warnings = [f"The server refuses {listing(refused.values())}."] if refused else []
        if queue * self._period < _SHORT_QUEUE_SECONDS:
            warnings.append(f"The server keeps only {queue} changes of a node while we are away.")
        return list(refused), warnings

    @staticmethod
    def _changes(message: ua.NotificationMessage) -> Iterator[ua.MonitoredItemNotification]:
        for note in message.NotificationData or ():
            if isinstance(note, ua.DataChangeNotification):
                yield from note.MonitoredItems or ()


def _warn_of_loss(station: Station, cause: str) -> None:
    station.warn("lost", f"At {now():%Y-%m-%d %H:%M} UTC {cause}. Changes before that may be lost.")
