"""MQTT 3.1.1 at QoS 1 in a persistent session, so the broker keeps what is unacknowledged.

We run the client's network loop ourselves. All traffic happens in `_pump`, with no thread.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from secrets import token_hex
from ssl import SSLEOFError
from time import monotonic
from typing import Any
from urllib.parse import urlsplit

import orjson
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.matcher import MQTTMatcher

from engine.hosting import listing, to_instant
from service.connections import outbox
from service.connections.connector import Connector, ConnectorContext, PeerError
from service.connections.payloads.messages import of_any_kind
from service.connections.schemas import ConnectionTest, MqttPublishing, MqttSettings
from service.connections.secrets import Secrets
from service.runtime.database import now
from service.runtime.errors import ServiceError, over_limit
from service.runtime.settings import MEGABYTE, Settings
from service.streams.formats import MessageFormat, format_of
from service.streams.points import Message, note

_KEEP_ALIVE = 15  # seconds
_TIMEOUT = 10
_POLL_SECONDS = 0.1
_AT_ONCE = 1000  # messages in one transaction


class _LinkError(PeerError):
    """The broker has refused us or closed the link."""


class MqttConnector(Connector[MqttSettings]):
    def __init__(self, settings: MqttSettings, secrets: Secrets) -> None:
        super().__init__(settings, secrets)
        self._topics: dict[str, set[str]] = defaultdict(set)  # the streams of each filter
        self._matcher: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        for subscription in settings.subscriptions:
            for topic in subscription.topics:
                self._topics[topic].add(subscription.stream)
                self._matcher[topic] = self._topics[topic]
        self._prefix = settings.publish.prefix.rstrip("/") if settings.publish else None
        self._client: Client
        self._inbox: list[tuple[MQTTMessage, int]] = []  # each with its time of arrival
        self._answers: dict[int, Any] = {}  # by the packet's id; the connection's own is 0
        self._qos, self._can_retain = 1, True  # for what we publish

    def test(self, found: ConnectionTest) -> None:
        """Uses its own client id, or the broker would disconnect the running connection."""
        with self._session(_random_name(), is_clean=True):
            at_qos_0 = self._subscribe(list(self._topics))
        self._ask_limits()
        found.warnings += self._warnings(at_qos_0)
        if self._prefix:
            try:
                with self._session(_random_name(), is_clean=True, has_will=True):
                    pass
            except _LinkError:
                raise PeerError(
                    "The broker refuses the last will that `publish` needs. Does it allow QoS 1, "
                    f"retained messages and the topic {self._prefix}/status?"
                ) from None
        if not (self._topics or self._prefix):
            found.warnings.append("It has neither `subscriptions` nor `publish`.")

    def run(self, context: ConnectorContext) -> None:
        self._qos, self._can_retain = 1, True  # the broker may have been changed since
        with ExitStack() as stack:
            try:
                stack.enter_context(self._online(context))
            except _LinkError:
                if not (self._prefix and self._ask_limits()):
                    raise
                stack.enter_context(self._online(context))
            context.report("up")
            due = 0.0  # when the outbox is next polled
            while True:
                context.check()
                self._receive(context)
                has_sent = False
                if self.settings.publish and monotonic() >= due:
                    has_sent = self._publish(context, self.settings.publish)
                    due = monotonic() + (0 if has_sent else _POLL_SECONDS)
                self._pump(0 if self._inbox or has_sent else _POLL_SECONDS)

    def leave(self, context: ConnectorContext, is_deleted: bool) -> None:
        """A clean session ends the persistent one, for which the broker would queue for ever."""
        if is_deleted:
            with self._session(self._name(context), is_clean=True):
                self._publish_status("")

    def _name(self, context: ConnectorContext) -> str:
        """The default client id has 23 letters and digits, which every broker must allow."""
        return self.settings.client_id or f"stagewise{context.id}"

    @contextmanager
    def _online(self, context: ConnectorContext) -> Iterator[None]:
        with self._session(self._name(context), is_clean=False, has_will=True) as (is_resumed, _):
            at_qos_0 = self._renew(context, is_resumed)
            self._publish_status("online")
            context.warn("limits", " ".join(self._warnings(at_qos_0)) or None)
            yield

    def _ask_limits(self) -> bool:
        """Returns whether the broker lacks QoS 1 or retained messages. Only MQTT 5 can say so.
        Under 3.1.1 the broker just closes the link on a client that uses them."""
        version = MQTTProtocolVersion.MQTTv5
        with (
            suppress(PeerError, OSError),
            self._session(_random_name(), is_clean=None, version=version) as (_, properties),
        ):
            self._qos = min(getattr(properties, "MaximumQoS", 1), 1)
            self._can_retain = bool(getattr(properties, "RetainAvailable", True))
        return not (self._qos and self._can_retain)

    def _warnings(self, at_qos_0: list[str]) -> list[str]:
        found = []
        if at_qos_0:
            found.append(
                f"The broker grants only QoS 0 for {listing(at_qos_0)}, so messages are lost "
                "while Stagewise or the link is down."
            )
        if self._prefix and not self._qos:
            found.append("The broker allows only QoS 0, so results and alarms can be lost.")
        if not self._can_retain:
            found.append(
                "The broker keeps no retained messages, so a new subscriber gets no "
                + ("`status`" if self._prefix else "value")
                + " until the next is published."
            )
        return found

    @contextmanager
    def _session(
        self,
        name: str,
        is_clean: bool | None,
        has_will: bool = False,
        version: MQTTProtocolVersion = MQTTProtocolVersion.MQTTv311,
    ) -> Iterator[tuple[bool, Any]]:
        """Yields whether the broker still had our session, and its properties under MQTT 5."""
        settings, url = self.settings, urlsplit(self.settings.url)
        self._inbox, self._answers = inbox, answers = [], {}
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            name,
            is_clean,
            protocol=version,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.on_connect = lambda _c, _u, *answer: answers.update({0: answer})
        client.on_subscribe = lambda _c, _u, packet, codes, _p: answers.update({packet: codes})
        client.on_publish = lambda _c, _u, packet, code, _p: answers.update({packet: code})
        client.on_message = lambda _c, _u, message: inbox.append((message, to_instant(now())))
        client.max_inflight_messages = 100
        if settings.username:
            password = self.secrets.password(settings.password_secret)
            client.username_pw_set(settings.username, password)
        if is_secure := url.scheme == "mqtts":
            client.tls_set_context(
                self.secrets.tls(settings.ca_certificate, settings.certificate_secret)
            )
        if self._prefix and has_will:
            client.will_set(f"{self._prefix}/status", "offline", self._qos, self._can_retain)
        try:
            client.connect(
                url.hostname or "", url.port or (8883 if is_secure else 1883), _KEEP_ALIVE
            )
        except (ConnectionResetError, SSLEOFError):
            raise PeerError("The broker has closed the link. Does that port speak TLS?") from None
        try:
            flags, _, properties = self._answer(0)
            yield flags.session_present, properties
            client.disconnect()
        finally:  # on a failure there is no DISCONNECT, so the broker publishes our last will
            if socket := client.socket():
                socket.close()

    def _pump(self, seconds: float) -> None:
        if self._client.loop(seconds):
            _, refusal, _ = self._answers.get(0, (None, None, None))
            if refusal and refusal.is_failure:
                raise _LinkError(f"The broker refuses us: {refusal}.")
            raise _LinkError("The link to the broker has broken, or the broker has closed it.")

    def _answer(self, packet: int) -> Any:
        end = monotonic() + _TIMEOUT
        while packet not in self._answers:
            if monotonic() > end:
                raise TimeoutError
            self._pump(_POLL_SECONDS)
        return self._answers.pop(packet)

    def _renew(self, context: ConnectorContext, is_resumed: bool) -> list[str]:
        """Only what has changed is subscribed to, or retained messages would overtake the queue.
        Returns the topics at QoS 0. Those have no queue, so we ask again for QoS 1."""
        session = [self.settings.url, self._name(context)]
        before = context.memory["topics"] if context.memory.get("session") == session else []
        if before and not is_resumed:
            lost = "the broker had forgotten our session. What was published meanwhile is lost"
            context.warn("lost", f"At {now():%Y-%m-%d %H:%M:%S} UTC {lost}.")
        if is_resumed and (unwanted := [topic for topic in before if topic not in self._topics]):
            self._client.unsubscribe(unwanted)
        kept = set(before) - set(context.memory.get("at_qos_0", ())) if is_resumed else set()
        at_qos_0 = self._subscribe([topic for topic in self._topics if topic not in kept])
        context.remember(session=session, topics=list(self._topics), at_qos_0=at_qos_0)
        return at_qos_0

    def _subscribe(self, topics: list[str]) -> list[str]:
        """Returns those for which the broker grants only QoS 0."""
        if not topics:
            return []
        _, packet = self._client.subscribe([(topic, 1) for topic in topics])
        codes = dict(zip(topics, self._answer(packet or 0), strict=True))
        if refused := [topic for topic, code in codes.items() if code.is_failure]:
            raise PeerError(f"The broker refuses the subscription to {listing(refused)}.")
        return [topic for topic, code in codes.items() if code.value == 0]

    def _receive(self, context: ConnectorContext) -> None:
        count = 0
        while count < len(self._inbox) < _AT_ONCE:  # all that has come shares one transaction
            count = len(self._inbox)
            self._pump(0)
        taken, self._inbox[:] = self._inbox[:], []
        by_stream, unstored = defaultdict(list), []
        for message, received in taken:
            streams = self._streams_of(message.topic)
            unstored.append(streams)
            for stream in streams:
                by_stream[stream].append((message, received))
        try:
            for stream, messages in by_stream.items():
                form = format_of(context.database, stream)
                context.take(stream, [_parsed(*each, form, context.settings) for each in messages])
                context.received += len(messages)
                unstored = [streams - {stream} for streams in unstored]
        finally:  # also if a later stream fails, or a message without a time would count twice
            for (message, _), streams in zip(taken, unstored, strict=True):
                if not streams:
                    self._client.ack(message.mid, message.qos)

    def _streams_of(self, topic: str) -> set[str]:
        own = (f"{self._prefix}/{part}" for part in ("streams/", "models/", "status"))
        is_ours = self._prefix and topic.startswith(tuple(own))
        return set() if is_ours else set().union(*self._matcher.iter_match(topic))

    def _publish(self, context: ConnectorContext, wanted: MqttPublishing) -> bool:
        """Returns whether anything was sent. A message counts once the broker has it."""
        found, last = outbox.unsent_events(context.database, context.memory, wanted)
        results, reached = outbox.unsent_results(context.database, context.memory, wanted)
        messages = [(f"streams/{stream}/results", result) for stream, result in results]
        messages += [(_topic_of(event.content), event.content) for event in found]
        sent = [self._client.publish(f"{self._prefix}/{t}", m, self._qos) for t, m in messages]
        for message in sent:
            self._answer(message.mid)
        context.sent += len(sent)
        context.remember(event=last, **reached)
        return bool(sent)

    def _publish_status(self, status: str) -> None:
        if self._prefix:
            topic = f"{self._prefix}/status"
            self._answer(self._client.publish(topic, status, self._qos, self._can_retain).mid)


def _random_name() -> str:
    return f"stagewise{token_hex(7)}"


def _parsed(
    message: MQTTMessage, received: int, form: MessageFormat, settings: Settings
) -> Message:
    """An unreadable message is counted on its stream, or the broker would resend it for ever."""
    topic, most = message.topic, settings.max_request_mb
    try:
        if len(message.payload) > most * MEGABYTE:
            raise over_limit("It has too many megabytes", most, "max_request_mb")
        points, notes = of_any_kind(
            bytes(message.payload), form, received, settings.max_batch, topic
        )
    except ServiceError as error:
        points, notes = [], [note("unreadable", error.detail.removeprefix("body: "))]
    if message.retain or message.dup:  # without a time of its own, it would look like a change
        points = [
            point._replace(is_standing=bool(message.retain), is_initial=point.time == received)
            for point in points
        ]
    return Message(points, [note(n["code"], f"On {topic!r:.200}: {n['message']}") for n in notes])


def _topic_of(event: bytes) -> str:
    alarm = orjson.loads(event)["data"]
    owner = f"streams/{alarm['stream']}" if alarm["stream"] else f"models/{alarm['model']}"
    return f"{owner}/alarms"


CONNECTOR = MqttConnector
