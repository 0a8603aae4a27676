"""Requests that arrive in one turn of the event loop get what each would have got alone."""

import asyncio
import json
from contextlib import closing

import pytest
import uvicorn
from uvicorn.server import ServerState

from service.app import create_app, create_context
from service.demo import simulator
from service.runtime.settings import Settings
from service.web.protocol import Protocol
from tests.service.harness import ok

pytestmark = pytest.mark.slow

PATH = "/v1/models/line/predict"
NORMAL = simulator.batch(1)
FIRST = next(iter(NORMAL))
SOUND = [
    {"values": NORMAL, "sample_id": "a"},
    {"values": simulator.batch(2, "damp_lot"), "include": ["contributions"]},
    {"values": NORMAL | {FIRST: None, "unheard_of": 1}},
    {"values": simulator.batch(3), "version": 2},
    {"values": simulator.batch(4), "stage": 1, "is_trial": True},
    {"values": simulator.batch(5), "version": 1},
]
REFUSED = [{"valeus": NORMAL}, {"values": NORMAL, "stage": 77}, {"values": NORMAL, "version": 9}]


@pytest.fixture(scope="module")
def context(server, line, history):
    server.train(line, history, simulator.SPEC | {"method": "pls", "components": 1})
    ok(server.put(f"/v1/models/{line}/aliases/trial", json={"version": 2}))
    context = create_context(Settings(**{k: v for k, v in server.settings.items() if v}))
    with closing(context.database):
        context.refresh()
        yield context


class Client(asyncio.Transport):
    def __init__(self, config, body):
        super().__init__()
        self.received, self.answered = b"", asyncio.Event()
        self.protocol = Protocol(config, ServerState(), {})
        self.protocol.connection_made(self)
        head = f"POST {PATH} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        text = json.dumps(body)
        self.protocol.data_received(f"{head}Content-Length: {len(text)}\r\n\r\n{text}".encode())

    def write(self, data):
        self.received += data
        self.answered.set()

    def is_closing(self):
        return False

    def close(self):
        pass

    def get_write_buffer_size(self):
        return 0


def answers_to(context, bodies, meanwhile=lambda clients: None):
    """Each body comes on a connection of its own, before the loop has a turn."""

    async def send():
        options = {"interface": "asgi3", "ws": "none", "proxy_headers": False, "log_config": None}
        config = uvicorn.Config(create_app(context), **options)
        clients = [Client(config, body) for body in bodies]
        meanwhile(clients)
        for client in clients:
            await asyncio.wait_for(client.answered.wait(), 60)
        return [client.received for client in clients]

    return [(int(a.split()[1]), json.loads(a.split(b"\r\n\r\n")[1])) for a in asyncio.run(send())]


def counted(context):
    lines = context.metrics.render([]).decode().splitlines()
    return sum(float(n.split()[-1]) for n in lines if n.startswith("stagewise_predictions_total"))


@pytest.mark.parametrize("refused", [[], *([body] for body in REFUSED)])
def test_each_gets_its_own_answer_and_is_counted_once(server, context, refused):
    bodies, before = [*SOUND[:4], *refused, *SOUND[4:]], counted(context)
    for body, (status, found) in zip(bodies, answers_to(context, bodies), strict=True):
        alone = server.post(f"{PATH}?by_the_route", json=body)
        assert (status, status == 200) == (alone.status_code, body in SOUND)
        assert found | {"request_id": ""} == alone.json() | {"request_id": ""}
    assert counted(context) - before == len(SOUND) - 1  # one is a trial


def test_a_request_that_waits_is_answered_though_the_server_stops(context):
    before = counted(context)
    found = answers_to(context, SOUND[:2], lambda clients: clients[0].protocol.shutdown())
    assert [(status, answer["sample_id"]) for status, answer in found] == [(200, "a"), (200, None)]
    assert counted(context) - before == 2
