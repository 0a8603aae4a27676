"""Uvicorn's HTTP protocol, with one system call for each small answer in place of two."""

import asyncio
from typing import Any, cast

# Not httptools, which drops the body when Java's client offers an upgrade.
from uvicorn.protocols.http.zttp_impl import ZttpProtocol

_SMALL = 16_384


class Protocol(ZttpProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, _Gathering(transport)))


class _Gathering:
    """A transport that holds small writes until the loop has run all else that is ready.

    Headers and body then leave in one packet, and waiting requests are scored back to back, while
    the processor still has the scoring code in its caches.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._held = transport, b""
        self._soon = asyncio.get_running_loop().call_soon
        self.is_closing = transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if data and not self._held:
            self._soon(self._flush)
        self._held += data
        if len(self._held) > _SMALL:  # so that a slow reader still pauses the writer
            self._flush()

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        held, self._held = self._held, b""
        if held and not self.is_closing():
            self._transport.write(held)
