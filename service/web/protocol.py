"""Uvicorn's protocol over llhttp, the parser of Node.js, with some things added.

It checks a request's head, drops trailers, serves clients that offer an upgrade, closes the
connections of quiet clients, and offers a request that came in one piece to `FastPath` first.
"""

import asyncio
from functools import lru_cache
from time import monotonic
from typing import Any, Literal, NamedTuple, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from service.runtime.logs import log
from service.web.bulk import PIECE
from service.web.fast_path import Address, Answer
from service.web.gate import Headers
from service.web.heads import (
    LONGEST_HEAD,
    HeaderList,
    RefusedError,
    check_size,
    checked_host,
    in_origin_form,
    too_long,
)
from service.web.shortcut import Shortcut
from service.web.transport import BufferedTransport

_QUIET_SECONDS = 60  # as in nginx
_CHECK_SECONDS = 5  # A timer for each request would be exact, but setting one is slow.
_SUCCESS = (
    b"HTTP/1.1 200 OK\r\n%bcontent-type: application/json\r\n"
    b"content-length: %d\r\nx-request-id: %b\r\n\r\n%b"
)

# A request that uvicorn has not heard of, with its body so far.
_Held = tuple[Address, HeaderList, Headers, list[bytes]]
_Part = Literal["request", "head", "body"]


class _Wait(NamedTuple):
    """What the client owes us. While this stays the same, the client has made no progress."""

    what: _Part | Literal["reading", "closing"]
    progress: int
    seconds: float


class Protocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._output = BufferedTransport(transport)
        super().connection_made(cast(asyncio.Transport, self._output))
        app = cast(Shortcut, self.app)
        self._fast_path, self._observer = app.fast_path, app.observer
        self._held: _Held | None = None
        self._offered: _Held | None = None  # the same once it is whole, until `FastPath` replies
        self._running: RequestResponseCycle | None = None  # `cycle` may still be queued behind it
        self._refusal: RefusedError | None = None
        self._sound_host = b""  # a client repeats its Host, which need not be checked again
        self._expected: _Part = "request"
        self._requests = self._received = 0
        self._received_before = self._received_at_head = 0  # before this piece; before the head's
        self._received_at_progress = 0  # when the headers ended or some of a body came
        self.url = b""
        self._wait, self._waited = self._current_wait(), 0.0
        self._timer = self.loop.call_later(_CHECK_SECONDS, self._check_progress)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._withdraw_offer()
        self._disconnect_running()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        self._withdraw_offer()
        super().shutdown()

    def data_received(self, data: bytes) -> None:
        if self._refusal:
            return
        self._received_before = self._received
        self._received += len(data)
        try:
            self._feed(data)
            if self._received - self._received_at_progress > LONGEST_HEAD:
                raise too_long(self.url)
        except RefusedError as refusal:
            self._refuse(refusal)
        if self._held:  # its route may refuse it before the rest is sent
            self._release(self._held)

    def _feed(self, data: bytes) -> None:
        while data:
            try:
                return self.parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                if self.parser.get_method() == b"CONNECT":
                    raise RefusedError("This is no proxy.") from None
                data = self._without_upgrade() + data[upgrade.args[0] :]
            except httptools.HttpParserError as error:
                raise _refusal_for(error) from None
        return None

    def on_message_begin(self) -> None:
        """Uvicorn's part waits for `_start_cycle`, since the fast path needs none of it."""
        if self._offered:
            self._withdraw_offer()
        self.url, self.headers, self.expect_100_continue = b"", [], False
        self._expected, self._received_at_head = "head", self._received_before
        self._requests += 1

    def on_headers_complete(self) -> None:
        parser, headers = self.parser, self.headers
        self._received_at_progress = self._received
        if self._received - self._received_at_head > LONGEST_HEAD:
            check_size(parser.get_method(), self.url, headers)
        if parser.should_upgrade():
            return
        by_name = dict(headers)
        if by_name.get(b"host") != self._sound_host or len(by_name) < len(headers):
            self._sound_host = checked_host(headers, parser.get_http_version())
        if self._may_answer_instantly() and (address := self._fast_path.address_of(self.url)):
            self._held = address, headers, by_name, []
            self.headers = []  # for the trailers
        else:
            self._start_cycle(*in_origin_form(self.url, headers), self.expect_100_continue)
        self._expected = "body"

    def on_body(self, body: bytes) -> None:
        self._received_at_progress = self._received
        if self._held:
            self._held[3].append(body)
        else:
            super().on_body(body)

    def on_message_complete(self) -> None:
        if self._expected == "head":  # it offered an upgrade, and is read again
            return
        self._expected = "request"
        if held := self._held:
            address, _, by_name, parts = held
            if len(body := b"".join(parts)) <= PIECE:
                self._held, self._offered = None, held
                self._fast_path.offer(self.loop, address, (by_name, body), self._reply)
                return
            self._release(held)
        super().on_message_complete()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._unset_keepalive_if_required()  # `_check_progress` does that timer's job
        if self._refusal and not self._is_answering():
            self._send_refusal(self._refusal)

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._running = cycle
        super()._start_asgi_task(cycle, app)

    def _is_answering(self) -> bool:
        return self._running is not None and not self._running.response_complete

    def _may_answer_instantly(self) -> bool:
        """Whether nothing has to be sent before the answer, and nothing done after it."""
        return (
            self.parser.get_method() == b"POST"
            and (self.cycle is None or self.cycle.response_complete)
            and not (self._output.held or self.flow.write_paused or self.expect_100_continue)
            and self.parser.get_http_version() == "1.1"
            and self.parser.should_keep_alive()
            and monotonic() < self.deadline
        )

    def _reply(self, answer: Answer | None) -> None:
        if not answer:
            self._withdraw_offer()
            return
        self._offered, (request_id, content) = None, answer
        usual = self._usual_headers()
        self._output.write_now(_SUCCESS % (usual, len(content), request_id.encode(), content))
        self.server_state.total_requests += 1

    def _usual_headers(self) -> bytes:
        return _as_lines(*self.server_state.default_headers)

    def _withdraw_offer(self) -> None:
        """Leaves an offered request to its route. Uvicorn then keeps it ahead of what follows."""
        if offered := self._offered:
            self._offered = None
            self._fast_path.withdraw(offered[0], self._reply)
            self._release(offered)
            super().on_message_complete()

    def _release(self, held: _Held) -> None:
        """Passes a held request on to uvicorn, as if it had never been held."""
        self._held = None
        self._start_cycle(self.url, held[1], expects_continue=False)
        for part in held[3]:
            super().on_body(part)

    def _start_cycle(self, url: bytes, headers: HeaderList, expects_continue: bool) -> None:
        """Trailers go on to `self.headers`, where no route sees them (RFC 9110, 6.5.1)."""
        super().on_message_begin()
        self.url, self.scope["headers"], self.expect_100_continue = url, headers, expects_continue
        super().on_headers_complete()

    def _without_upgrade(self) -> bytes:
        """Java's client offers HTTP/2 with every new connection, and the parser then takes the
        body for the new protocol. So it starts afresh, on the same head without the offer."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (method, self.url, version)]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn does
        return b"\r\n".join([*lines, b"", b""])

    def _refuse(self, refusal: RefusedError) -> None:
        """Earlier requests get their answers first, and no request gets two."""
        self._withdraw_offer()
        has_cycle = self._expected == "body" and not self._held
        self._refusal, self._held = refusal, None
        if has_cycle and self.cycle is self._running:
            self._disconnect_running()
            self._send_refusal(None if self.cycle.response_started else refusal)
        elif has_cycle:
            self.pipeline.popleft()
        elif not self._is_answering():
            self._send_refusal(refusal)

    def _send_refusal(self, refusal: RefusedError | None) -> None:
        if refusal and not self._output.is_closing():
            request_id = self._observer.record_refusal(refusal.status, refusal.detail, self.client)
            self._output.write(refusal.answer(request_id, self._usual_headers()))
        self.flow.resume_reading()
        self._output.half_close()

    def _disconnect_running(self) -> None:
        if self._running and not self._running.response_complete:
            self._running.disconnected = True
            self._running.message_event.set()

    def _current_wait(self) -> _Wait | None:
        """Returns None while it is the client that waits for us."""
        if unsent := self._output.get_write_buffer_size():
            return _Wait("reading", self._output.written - unsent, _QUIET_SECONDS)
        if self._output.is_closing():
            return _Wait("closing", 0, _CHECK_SECONDS)
        if self._expected == "body" and self.cycle is self._running:
            if self.flow.read_paused or self.cycle.waiting_for_100_continue:
                return None
            return _Wait("body", self._received, _QUIET_SECONDS)
        if self._is_answering():
            return None
        is_kept_alive = self._expected == "request" and self._requests
        seconds = self.timeout_keep_alive if is_kept_alive else _QUIET_SECONDS
        return _Wait(self._expected, self._requests, seconds)

    def _check_progress(self) -> None:
        """Counts checks rather than time, so that a stall of our own is not blamed on a client."""
        self._timer = self.loop.call_later(_CHECK_SECONDS, self._check_progress)
        wait = self._current_wait()
        self._waited = self._waited + _CHECK_SECONDS if wait == self._wait else 0
        self._wait = wait
        if wait is None or self._waited < wait.seconds:
            return
        if wait.what == "head":
            self._refuse(RefusedError(f"The headers took over {wait.seconds} seconds.", 408))
        elif wait.what == "body":
            self._refuse(RefusedError(f"The body paused for over {wait.seconds} seconds.", 408))
        elif wait.what == "request":
            self._output.close()
        else:
            self._output.abort()


@lru_cache(maxsize=1)  # the date changes once a second
def _as_lines(*headers: tuple[bytes, bytes]) -> bytes:
    return b"".join([b"%b: %b\r\n" % header for header in headers])


def _refusal_for(error: httptools.HttpParserError) -> RefusedError:
    """The parser wraps what its callbacks raise."""
    if not isinstance(error, httptools.HttpParserCallbackError):
        return RefusedError(f"The request is not valid HTTP: {error}.")
    if isinstance(cause := error.__context__, RefusedError):
        return cause
    if isinstance(cause, httptools.HttpParserInvalidURLError | UnicodeError):
        return RefusedError("The request's URL is not valid.")
    log.error("Request failed", exc_info=cause)
    return RefusedError("The request could not be read.")
