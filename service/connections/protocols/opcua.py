"""OPC UA: readings from a subscription, and the write-back."""

import asyncio
import logging
from collections.abc import Coroutine
from time import monotonic
from typing import Any, TypeVar

from asyncua.ua.uaerrors import UaStatusCodeError

from service.connections.schemas import ConnectionTest, Node, OpcUaSettings
from service.connections.secrets import Secrets
from service.connections.station import Link, LinkError, Station
from service.connections.ua.server import DISTRUST, Server, name_of
from service.connections.ua.subscription import Subscription
from service.connections.ua.writer import Writer

Item = TypeVar("Item")

_RETRY_SECONDS = 30  # for nodes that the server has refused
_OF_TRUST = "BadSecurityChecksFailed", "BadCertificateUntrusted"

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # what matters is raised as well


class OpcUaLink(Link[OpcUaSettings]):
    def __init__(self, settings: OpcUaSettings, secrets: Secrets) -> None:
        super().__init__(settings, secrets)
        self._runner, self._server = asyncio.Runner(), Server(settings, secrets)
        self._subscription = Subscription(settings, self._server)

    def test(self, found: ConnectionTest) -> None:
        async def try_all() -> None:
            async with self._server.visit():
                refused, warnings = await self._subscription.create()
                if refused and len(refused) == len(self._subscription.nodes):
                    raise LinkError(warnings[0])
                found.warnings += [*warnings, *await Writer(self.settings, self._server).prepare()]

        if self.settings.security == "none":
            found.warnings.append("Nothing is encrypted, and anyone could pass for the server.")
        try:
            self._await(try_all())
        finally:
            found.server_certificate = self._server.offered

    def browse(self, node: str) -> list[Node]:
        async def look() -> list[Node]:
            async with self._server.visit():
                return await self._server.children(node)

        return self._await(look())

    def run(self, station: Station) -> None:
        self._await(self._follow(station))

    def leave(self, station: Station, is_deleted: bool) -> None:
        async def end_session() -> None:
            async with self._server.visit():
                if not is_deleted:
                    await self._server.abandon()

        self._await(end_session())

    async def _follow(self, station: Station) -> None:
        server, writer = self._server, Writer(self.settings, self._server)
        try:
            is_resumed = await server.open()
            if self.settings.subscriptions:
                await self._subscription.attach(station, is_resumed)
            retried = float("-inf")
            while True:
                if monotonic() - retried > _RETRY_SECONDS:
                    await self._subscription.add_lacking(station)
                    station.warn("write-back", " ".join(await writer.prepare()) or None)
                    retried = monotonic()
                station.report("up")
                station.check()
                await server.keep_channel()
                await writer.write(station)
                if self.settings.subscriptions:
                    await self._subscription.receive(station)
                else:
                    await asyncio.sleep(0.25)
        finally:
            await self._subscription.pause()
            await server.hang_up()

    def _await(self, work: Coroutine[Any, Any, Item]) -> Item:
        try:
            return self._runner.run(work)
        except UaStatusCodeError as error:
            name = name_of(error)
            hint = f" {DISTRUST}" if name in _OF_TRUST else ""
            raise LinkError(f"The server answers {name}.{hint}") from None


LINK = OpcUaLink
