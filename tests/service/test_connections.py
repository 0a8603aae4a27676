"""Answers arrive whole and in order, however the client uses its connection."""

import http.client
import json
import socket
import sys
from contextlib import ExitStack, closing

import psutil
import pytest

from service.app import create_app, create_context
from service.demo import simulator
from service.runtime.settings import Settings
from tests.service.harness import ADMIN_KEY, eventually, ok


def request(sample_id, version="1.1", extra=""):
    body = json.dumps({"values": simulator.batch(1), "sample_id": sample_id})
    head = f"POST /v1/models/line/predict HTTP/{version}\r\nHost: localhost\r\n{extra}"
    head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
    return f"{head}\r\n{body}".encode()


def answer(stream):
    assert stream.readline().split()[1] == b"200"
    return json.loads(stream.read(int(http.client.parse_headers(stream)["content-length"])))


def exchange(connection, sent):
    """The answer's status, headers and body."""
    connection.sendall(sent)
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, dict(response.headers), response.read()


def refusal(stream):
    """The status and the detail of a problem, after which the connection is closed."""
    status, headers = int(stream.readline().split()[1]), http.client.parse_headers(stream)
    assert (headers["content-type"], headers["connection"]) == ("application/problem+json", "close")
    problem = json.loads(stream.read())
    assert (problem["status"], problem["request_id"]) == (status, headers["x-request-id"])
    return status, problem["detail"]


def chunked(sent, trailers=b""):
    head, body = sent.split(b"\r\n\r\n")
    head = head.replace(b"Content-Length: %d" % len(body), b"Transfer-Encoding: chunked")
    return b"%b\r\n\r\n%x\r\n%b\r\n0\r\n%b\r\n" % (head, len(body), body, trailers)


def padded(size):
    """A request whose head has so many bytes."""
    head = request("long", extra="X: \r\n").index(b"\r\n\r\n") + 4
    return request("long", extra=f"X: {'x' * (size - head)}\r\n")


@pytest.fixture(scope="module")
def server(process_server):
    return process_server


@pytest.fixture
def connection(server, line):
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as own:
        yield own


@pytest.mark.parametrize("closing", [{"version": "1.0"}, {"extra": "Connection: close\r\n"}])
def test_the_answer_leaves_before_the_connection_closes(connection, closing):
    connection.sendall(request("last", **closing))
    with connection.makefile("rb") as stream:
        assert answer(stream)["sample_id"] == "last"
        assert stream.read() == b""


def test_pipelined_requests_are_answered_in_order(connection):
    ids = [str(number) for number in range(30)]
    connection.sendall(b"".join(map(request, ids)))
    with connection.makefile("rb") as stream:
        assert [answer(stream)["sample_id"] for _ in ids] == ids


def test_a_client_that_waits_for_leave_to_send_gets_it(connection):
    head, body = request("patient", extra="Expect: 100-continue\r\n").split(b"\r\n\r\n")
    connection.sendall(head + b"\r\n\r\n")
    with connection.makefile("rb") as stream:
        assert stream.readline().split()[1] == b"100"
        stream.readline()
        connection.sendall(body)
        assert answer(stream)["sample_id"] == "patient"


def test_an_offer_to_upgrade_is_passed_over(connection):
    offer = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
    head, body = request("split", extra=offer).split(b"\r\n\r\n")
    with connection.makefile("rb") as stream:
        connection.sendall(request("first", extra=offer) + request("plain") + head + b"\r\n\r\n")
        assert [answer(stream)["sample_id"] for _ in range(2)] == ["first", "plain"]
        connection.sendall(body)
        assert answer(stream)["sample_id"] == "split"


def test_a_blank_line_between_requests_and_an_absolute_url(connection):
    absolute = request("second").replace(b"POST /", b"POST http://localhost/")
    connection.sendall(request("first") + b"\r\n" + absolute)
    with connection.makefile("rb") as stream:
        assert [answer(stream)["sample_id"] for _ in range(2)] == ["first", "second"]


def test_a_client_of_http_1_0_is_told_that_its_connection_is_not_kept(connection):
    connection.sendall(request("old", "1.0", "Connection: keep-alive\r\n"))
    with connection.makefile("rb") as stream:
        assert b"connection: close" in stream.read()


@pytest.mark.parametrize("path", ["/health/live", "/health/ready", "/"])
def test_head_is_get_without_the_body(server, path):
    head, whole = server.head(path), server.get(path)
    assert (head.status_code, head.content) == (200, b"")
    assert int(head.headers["content-length"]) == len(whole.content)


@pytest.mark.parametrize(
    "start", [b"GET / HTTP/1.1\r\nX: " + b"x" * 70_000, b"CONNECT localhost:80 HTTP/1.1\r\n\r\n"]
)
def test_an_endless_head_and_a_tunnel_are_refused(connection, start):
    connection.sendall(start)
    assert connection.recv(100).split()[1] == b"400"


def test_head_of_an_endless_answer_ends_and_leaves_the_connection_usable(connection):
    connection.sendall(b"HEAD /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n" + request("next"))
    with connection.makefile("rb") as stream:
        assert stream.readline().split()[1] == b"200"
        assert http.client.parse_headers(stream).get_content_type() == "text/event-stream"
        assert answer(stream)["sample_id"] == "next"


UNSOUND = {
    "no host": (request("a").replace(b"Host: localhost\r\n", b""), 400, "no Host"),
    "no host for a get": (b"GET /health/live HTTP/1.1\r\n\r\n", 400, "no Host"),
    "two hosts": (request("a", extra="host: localhost\r\n"), 400, "more than one Host"),
    "two hosts in 1.0": (request("a", "1.0", "Host: b\r\n"), 400, "more than one Host"),
    "a list of hosts": (request("a").replace(b"localhost", b"localhost, b"), 400, "Host header"),
    "a long head": (padded(65_537), 400, "longer than 65,536"),
    "many headers": (request("a", extra="Cookie: a=b\r\n" * 8000), 400, "longer than 65,536"),
    "a long url": (request("a").replace(b"predict", b"p" * 70_000), 414, "URL is longer"),
    "two lengths": (request("a", extra="Transfer-Encoding: chunked\r\n"), 400, "not valid HTTP"),
    "a folded header": (request("a", extra="X: a\r\n b\r\n"), 400, "not valid HTTP"),
    "a broken chunk": (chunked(request("a")).replace(b"\n0\r", b"\nz\r"), 400, "not valid HTTP"),
    "no path": (b"GET ftp://localhost HTTP/1.1\r\nHost: localhost\r\n\r\n", 400, "URL"),
}


@pytest.mark.parametrize(("sent", "status", "cause"), UNSOUND.values(), ids=UNSOUND)
def test_an_unsound_request_is_refused_after_those_before_it(connection, sent, status, cause):
    connection.sendall(b"GET /v1/models HTTP/1.1\r\nHost: localhost\r\n\r\n" + sent)
    with connection.makefile("rb") as stream:
        assert "items" in answer(stream)
        found, detail = refusal(stream)
    assert found == status
    assert cause in detail


@pytest.mark.parametrize(
    "sent",
    [
        padded(65_536),
        request("a", "1.0").replace(b"Host: localhost\r\n", b""),
        request("a").replace(b"localhost", b"[::1]:8000"),
    ],
    ids=["the longest head", "no host in 1.0", "an address"],
)
def test_what_is_only_just_sound_is_answered(connection, sent):
    assert exchange(connection, sent)[0] == 200


def test_the_host_of_an_absolute_url_is_the_one_that_counts(connection):
    assert exchange(connection, request("a").replace(b"POST /", b"POST http://b/"))[0] == 403


@pytest.mark.parametrize("path", [b"predict", b"predict?a"])
def test_a_trailer_is_no_header(connection, path):
    sent = chunked(request("a"), b"X-Request-ID: late\r\nHost: elsewhere\r\n")
    status, headers, _ = exchange(connection, sent.replace(b"predict", path))
    assert status == 200
    assert headers["x-request-id"] != "late"


@pytest.mark.slow
def test_quiet_clients_are_dropped_but_not_one_that_waits_for_us(start_process):
    impatient = (
        "from service import cli; from service.web import protocol; "
        "protocol._QUIET_SECONDS, protocol._CHECK_SECONDS = 1, 0.2; cli.main()"
    )
    server = start_process(command=(sys.executable, "-c", impatient, "serve"))
    whole, get = request("a"), b"GET %b HTTP/1.1\r\nHost: localhost\r\n\r\n"
    upload = b"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 900\r\n"
    upload += b"Content-Type: multipart/form-data; boundary=b\r\n\r\n--b\r\n"
    halves = [whole[:9], whole[:60], whole[:-9], chunked(whole)[:-9], upload]
    with ExitStack() as stack:

        def having_sent(sent):
            own = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
            own.sendall(sent)
            return own, stack.enter_context(own.makefile("rb"))

        (listener, events), (_, silent) = having_sent(get % b"/v1/events"), having_sent(b"")
        cut = [having_sent(half)[1] for half in halves]
        second = having_sent(get % b"/v1/models" + whole[:60])[1]
        having_sent(get % b"/openapi.json" * 100)  # and never reads
        assert silent.read() == b""
        assert "items" in answer(second)
        assert {refusal(stream)[0] for stream in [*cut, second]} == {408}

        def open_ports():
            held = psutil.Process(server.process.popen.pid).net_connections()
            return {each.raddr.port for each in held if each.raddr} - {polling}

        polling = server.get("/health/live").extensions["network_stream"]
        polling = polling.get_extra_info("client_addr")[1]
        eventually(lambda: open_ports() == {listener.getsockname()[1]})
        assert events.readline().split()[1] == b"200"
    assert '"level":"error"' not in server.process.log.read_text()


def test_a_loaded_model_answers_instantly_what_its_route_would(server, line):
    body = json.dumps({"values": simulator.batch(1)}).encode()
    headers = {b"content-type": b"application/json; charset=utf-8"}
    context = create_context(Settings(**{k: v for k, v in server.settings.items() if v}))
    with closing(context.database):
        context.refresh()
    instant = create_app(context).fast_path
    address = instant.address_of(b"/v1/models/line/predict")
    ((_, content),) = instant.answers(address, [(headers, body)])
    assert content == server.post("/v1/models/line/predict?", content=body, headers=headers).content


@pytest.mark.parametrize(
    ("old", "new", "status"),
    [
        (b"", b"", 200),
        (b'"values"', b'"valeus"', 422),
        (b"/line/", b"/none/", 404),
        (b"application/json", b"text/plain", 415),
        (b"localhost", b"elsewhere", 403),
    ],
)
def test_a_request_in_one_piece_gets_the_same_as_any_other(connection, old, new, status):
    whole = request("same", extra="X-Request-ID: mine\r\n").replace(old, new)
    answers = [exchange(connection, s) for s in (whole, whole.replace(b"predict", b"predict?a"))]
    for found, headers, _ in answers:
        assert (found, headers["x-request-id"]) == (status, "mine")
        assert headers.pop("date")
    assert answers[0] == answers[1]


def test_a_quick_answer_waits_for_a_slow_one_before_it(connection):
    connection.sendall(b"GET /v1/models HTTP/1.1\r\nHost: localhost\r\n\r\n" + request("quick"))
    with connection.makefile("rb") as stream:
        assert "items" in answer(stream)
        assert answer(stream)["sample_id"] == "quick"


def test_a_request_is_refused_before_its_body_has_come(connection):
    assert exchange(connection, request("cut").replace(b"localhost", b"elsewhere")[:-9])[0] == 403


@pytest.mark.slow
def test_instant_answers_take_a_key_are_recorded_and_let_the_connection_idle_out(start_process):
    impatient = (
        "from service import cli, server; from service.web import protocol; "
        "server._KEEP_ALIVE_SECONDS, protocol._CHECK_SECONDS = 2, 0.2; cli.main()"
    )
    command = sys.executable, "-c", impatient, "serve"
    server = start_process(command=command, api_key=ADMIN_KEY, log_level="debug")
    server.train("line")
    key = ok(server.post("/v1/keys", json={"name": "plc", "scope": "predict"}), 201)
    sent = request("a", extra=f"X-API-Key: {key['secret']}\r\n")
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        ids = [exchange(connection, sent)[1]["x-request-id"] for _ in range(3)]
        assert connection.recv(1) == b""
    ok(server.delete(f"/v1/keys/{key['id']}"), 204)
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        assert [exchange(connection, own)[0] for own in (sent, request("b"))] == [401, 401]

    entries = map(json.loads, server.process.log.read_text().splitlines())
    assert [entry["request_id"] for entry in entries if entry.get("caller") == "plc"] == ids
    metrics = server.get("/metrics").text
    assert 'request_seconds_count{operation="predict",status="200"} 3.0' in metrics
    assert 'request_seconds_count{operation="predict",status="401"} 2.0' in metrics
