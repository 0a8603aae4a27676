"""The HTTP layer, from a connection's bytes to a route's arguments and back.

The routes are stand-ins that repeat what they are given, so no input stores anything or calls out.
The connection and the clock are simulated.
"""

import asyncio
import gzip
import logging
import tempfile
import zlib
from contextlib import closing
from pathlib import Path
from typing import ClassVar
from unittest.mock import patch

import h11
import uvicorn
from fastapi import UploadFile
from fastapi.responses import StreamingResponse
from uvicorn.server import ServerState

from service.app import create_app, create_context
from service.runtime.migration import migrate
from service.runtime.settings import Settings
from service.web.bulk import BulkBody
from service.web.context import Current
from service.web.fields import IdempotencyKey, Slug
from service.web.protocol import Protocol
from service.web.routing import DirectRoute, StoringRoute, instantly, router

_LENGTH, _END = b"Content-Length: ?", b"<end>"
_JSON = b'{"items": [{"a": 1.5}, {"b": null}]}'
_FORM = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n1\r\n--b--\r\n'
_CHUNKS = b"4;a=b\r\n%b\r\n%x\r\n%b\r\n0\r\nX-Sum: 1\r\n\r\n" % (
    _JSON[:4],
    len(_JSON) - 4,
    _JSON[4:],
)


def _post(path, body=_JSON, headers=b"", kind=b"application/json"):
    length = b"" if b"chunked" in headers else _LENGTH + b"\r\n"
    head = b"POST %b HTTP/1.1\r\nHost: localhost\r\nContent-Type: %b\r\n" % (path, kind)
    return head + length + headers + b"\r\n" + body + _END


def _with_lengths(data):
    """Or nearly every change to a body would only make its length wrong."""
    requests = data.split(_END)
    lengths = (len(request.partition(b"\r\n\r\n")[2]) for request in requests)
    return b"".join(
        request.replace(_LENGTH, b"Content-Length: %d" % length)
        for request, length in zip(requests, lengths, strict=True)
    )


SEEDS = [
    _post(b"/direct/a") * 2,
    _post(b"/direct/a", _CHUNKS, b"Transfer-Encoding: chunked\r\n") + _post(b"/plain"),
    _post(b"/direct/a%20b?c=d", headers=b"Expect: 100-continue\r\nX-Request-ID: a\r\n"),
    _post(b"/direct/a", headers=b"Connection: Upgrade\r\nUpgrade: h2c\r\n"),
    _post(b"/storing/a", gzip.compress(_JSON, mtime=0), b"Idempotency-Key: k\r\n"),
    _post(b"/storing/a", zlib.compress(_JSON), b"Content-Encoding: deflate\r\n"),
    _post(b"/plain", '{"items": [{"é": 1}]}'.encode("cp1252"), kind=b"a/b+json; charset=cp1252"),
    _post(b"/plain", _JSON.decode().encode("utf-16"), b"Origin: http://localhost\r\n"),
    _post(b"/file", _FORM, kind=b"multipart/form-data; boundary=b"),
    b"GET http://localhost:80/endless?a=1 HTTP/1.1\r\nHost: [::1]\r\n\r\n" + _post(b"/plain"),
    b"HEAD /endless HTTP/1.1\r\nHost: localhost\r\n\r\nGET /none HTTP/1.0\r\n\r\n",
    # The parser is compiled and gives the fuzzer no hints, so short requests vary the URL.
    *(b"GET %b HTTP/1.0\r\n\r\n" % url for url in (b"*", b"/a?b#c", b"http://localhost")),
]
WORDS = [
    *(b"\r\n", b"\r\n\r\n", b"0\r\n\r\n", b"Connection: close\r\n", b"Host: a\r\n", b"%00", b"%ff"),
    *(b"Transfer-Encoding: chunked\r\n", b"Content-Length: 0\r\n", b"Upgrade: a\r\n", b"\\u0000"),
    *(b"CONNECT ", b"OPTIONS * ", b"HTTP/1.0", b"HTTP/2.0", b"\xef\xbb\xbf", b"; charset=utf-7"),
]


class Items(BulkBody):
    listed: ClassVar[str] = "items"
    items: list[dict[str, float | None]]


_direct, _storing = router("a", "predict", DirectRoute), router("a", "predict", StoringRoute)
_plain = router("a", "predict")


def _repeated(name, body, context):
    return {"repeated": [name, body.items]}


@_direct.post("/direct/{name}")
@instantly(lambda name, bodies, context: [_repeated(name, body, context) for body in bodies])
async def direct(name: Slug, body: Items, context: Current):
    return _repeated(name, body, context)


@_storing.post("/storing/{name}")
async def storing(name: Slug, body: Items, context: Current, caller: str, key: IdempotencyKey = ""):
    return _repeated([name, key], body, context)


@_plain.post("/plain")
async def plain(body: Items):
    return {"repeated": repr(body.items)}


@_plain.post("/file")
async def file(file: UploadFile):
    return {"repeated": file.size}


@_plain.get("/endless")
async def endless():
    async def parts():
        yield b"first"
        await asyncio.Event().wait()

    return StreamingResponse(parts())


def _config():
    with tempfile.TemporaryDirectory() as folder:
        settings = Settings(_env_prefix="UNREAD_", data_dir=Path(folder), max_request_mb=1)
        context = create_context(settings)
        with closing(context.database):
            migrate(context.database)
            context.refresh()
    with patch("service.app.ROUTES", [*_direct.routes, *_storing.routes, *_plain.routes]):
        app = create_app(context)
    options = {"interface": "asgi3", "ws": "none", "proxy_headers": False, "log_config": None}
    return uvicorn.Config(app, timeout_keep_alive=10, **options)


_CONFIG = _config()


class _Loop(asyncio.SelectorEventLoop):
    now = 0.0

    def time(self):
        return self.now

    async def settle(self):
        await asyncio.sleep(0)
        while self._ready:
            await asyncio.sleep(0)


class _Wire(asyncio.Transport):
    def __init__(self, protocol):
        super().__init__()
        self.protocol, self.sent = protocol, b""
        self.is_paused = self.is_closed = self.has_ended = False

    def write(self, data):
        assert not self.has_ended
        self.sent += data

    def write_eof(self):
        self.has_ended = True

    def close(self):
        if not self.is_closed:
            self.is_closed = True
            asyncio.get_running_loop().call_soon(self.protocol.connection_lost, None)

    abort = close

    def pause_reading(self):
        self.is_paused = True

    def resume_reading(self):
        self.is_paused = False

    def is_closing(self):
        return self.is_closed

    def can_write_eof(self):
        return True

    def get_write_buffer_size(self):
        return 0


async def _answers_to(pieces):
    """The client sends these and goes quiet."""
    loop, state = asyncio.get_running_loop(), ServerState()
    protocol = Protocol(_CONFIG, state, {})
    protocol.connection_made(wire := _Wire(protocol))
    for piece in pieces:
        if not (wire.is_closed or wire.is_paused):
            protocol.data_received(piece)
            await loop.settle()
    for _ in range(16):
        if not wire.is_closed:
            loop.now += 5
            await loop.settle()
    assert wire.is_closed or wire.sent.endswith(b"first\r\n"), "A quiet client stays connected."
    wire.close()
    await loop.settle()
    assert not state.tasks, "A request outlives its connection."
    return wire.sent


def _repeats(sent):
    """Reads the answers with another parser than ours, and returns what the routes repeated."""
    found = []
    while sent:
        client = h11.Connection(h11.CLIENT)
        has_body = not sent.partition(b"\r\n\r\n")[2][:5].startswith(b"HTTP/")
        method = "GET" if has_body else "HEAD"
        client.send(h11.Request(method=method, target="/", headers=[("Host", "a")]))
        client.receive_data(sent)
        while (event := client.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.Response):
                assert event.status_code < 500
            elif isinstance(event, h11.Data) and event.data.startswith(b'{"repeated"'):
                found.append(bytes(event.data))
            elif isinstance(event, h11.EndOfMessage | h11.InformationalResponse):
                break
        else:
            break
        sent = client.trailing_data[0]
    return found


async def _in_place(work, *arguments):
    return work(*arguments)


class _Errors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []

    def emit(self, record):
        self.records.append(record)


def run(data):
    """However the bytes are cut, the routes get the same, and nothing logs an error."""
    data = _with_lengths(data)
    size = 1 + zlib.crc32(data) % 40 + len(data) // 20
    cuts = [data], [data[start : start + size] for start in range(0, len(data), size)]
    logging.root.addHandler(errors := _Errors())
    try:
        with (
            patch("service.web.bodies.run_in_threadpool", _in_place),
            asyncio.Runner(loop_factory=_Loop) as runner,
        ):
            whole, in_pieces = (runner.run(_answers_to(pieces)) for pieces in cuts)
    finally:
        logging.root.removeHandler(errors)
    for record in errors.records:
        raise record.exc_info[1] if record.exc_info else AssertionError(record.getMessage())
    assert _repeats(whole) == _repeats(in_pieces)
