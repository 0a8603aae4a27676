"""Answers arrive whole and in order, however the client uses its connection."""

import http.client
import json
import socket

import pytest

from service.demo import simulator


def request(sample_id, version="1.1", extra=""):
    body = json.dumps({"values": simulator.batch(1), "sample_id": sample_id})
    head = f"POST /v1/models/line/predict HTTP/{version}\r\nHost: localhost\r\n{extra}"
    head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
    return f"{head}\r\n{body}".encode()


def answer(stream):
    assert stream.readline().split()[1] == b"200"
    return json.loads(stream.read(int(http.client.parse_headers(stream)["content-length"])))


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
