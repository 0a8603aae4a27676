"""How answers leave a connection."""

import asyncio
from typing import Any

_SMALL = 16_384


class BufferedTransport:
    """A transport that holds small writes until the loop has run all else that is ready.

    Headers and body then leave in one packet.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self.held = transport, b""
        self.written = 0  # bytes handed to the transport, which may not have sent them all
        self._soon = asyncio.get_running_loop().call_soon
        self.is_closing = transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if data and not self.held:
            self._soon(self._flush)
        self.held += data
        if len(self.held) > _SMALL:  # so that a slow reader still pauses the writer
            self._flush()

    def write_now(self, data: bytes) -> None:
        self.held += data
        self._flush()

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def half_close(self) -> None:
        """Closing with unread input would reset the connection, and could cost the client our
        last answer (RFC 9112, section 9.6)."""
        self._flush()
        if self._transport.can_write_eof() and not self.is_closing():
            self.is_closing = lambda: True
            self._transport.write_eof()
        else:
            self._transport.close()

    def _flush(self) -> None:
        held, self.held = self.held, b""
        if held and not self.is_closing():
            self.written += len(held)
            self._transport.write(held)
