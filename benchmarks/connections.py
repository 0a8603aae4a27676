"""The ways into a stream beside plain readings, and `predict` beside a connection at full load."""

import tempfile
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from time import perf_counter

import orjson

from benchmarks import wrk
from benchmarks.data import inputs_of, tennessee_eastman
from benchmarks.measuring import at_most, duration, interleaved, show
from tests.data import shared_spec
from tests.service.conftest import new_database, running
from tests.service.connecting import plant
from tests.service.connecting.peers import Mosquitto
from tests.service.harness import ADMIN_KEY, Server, eventually, ok

_CALL = 30  # steps, which make the thousand values that gateways send at once
_BACKLOG = 15_000  # steps, more than a connection takes in while `predict` is measured
_ROUNDS, _SECONDS = 7, 2


def run() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        new_database() as url,
        running(Path(folder), database_url=url, api_key=ADMIN_KEY) as server,
        Mosquitto(Path(folder)) as broker,
    ):
        spec = shared_spec("tennessee-eastman", series={})
        server.train("plant", server.upload(tennessee_eastman().to_csv(index=False)), spec)
        rows = tennessee_eastman("normal_test")[inputs_of(spec)].to_dict("records")
        site = _Site(server, broker, rows)
        title = f"33 tags into one stream, on {'PostgreSQL' if url else 'SQLite'}"
        show(title, ["Way in", "Steps/s", "Over the first"], site.rates())
        header = ["Connections", "p99, idle", "p99, busy", "Rate kept", "Ratio of p99", "Target"]
        show("`predict` while MQTT takes in a backlog", header, site.latencies())


class _Site:
    def __init__(self, server: Server, broker: Mosquitto, rows: list[dict]) -> None:
        self._server, self._broker, self._rows = server, broker, rows
        self._sent: dict[str, int] = {}
        for stream in ("plain", "lines", "fields", "kepware", "rows", "values"):
            ok(server.put_stream(stream, "plant", silence_seconds=1e9, **plant.GRID))
        subscriptions = [{"stream": name, "topics": [name]} for name in ("rows", "values")]
        self._mqtt = {"url": f"mqtt://127.0.0.1:{broker.port}", "subscriptions": subscriptions}
        self._switch(True)
        plant.wait_until(server, "broker", "up")

    def rates(self) -> Iterator[list[str]]:
        write = "/api/v2/write?precision=s&bucket="
        ways = {
            "Plain readings": ("plain", "/v1/streams/plain/readings", _as_readings),
            "Line protocol, a line a step": ("lines", f"{write}lines", _as_lines),
            "Line protocol, a line a value": ("fields", f"{write}fields", _as_fields),
            "Kepware": ("kepware", "/v1/streams/kepware/kepware", _as_kepware),
        }
        measures = {name: partial(self._posted, *way) for name, way in ways.items()}
        measures["MQTT, a message a step"] = partial(self._drained, "rows", 4000)
        measures["MQTT, a message a value"] = partial(self._drained, "values", 400)
        rates = interleaved(measures, _ROUNDS)
        for name, rate in rates.items():
            yield [name, f"{rate:,.0f}", f"{rate / rates['Plain readings']:.2f}"]

    def latencies(self) -> Iterator[list[object]]:
        url, body = f"{self._server.url}/v1/models/plant/predict", {"values": self._rows[0]}

        def busy(load: Callable[[], wrk.Load]) -> wrk.Load:
            self._queue("rows", _BACKLOG)
            found = load()
            assert self._steps("rows") < self._sent["rows"] - 1, "the backlog ended too soon"
            plant.wait_for_steps(self._server, "rows", self._sent["rows"] - 1)
            return found

        for count in (16, 1):
            load = partial(wrk.post, url, body, ADMIN_KEY, count, _SECONDS)
            found = interleaved({"idle": load, "busy": partial(busy, load)}, _ROUNDS)
            idle, loaded = (wrk.Load(*own) for own in found.values())
            shown = duration(idle.p99), duration(loaded.p99), f"{loaded.rate / idle.rate:.0%}"
            yield [count, *shown, *at_most(loaded.p99 / idle.p99, 3)]

    def _next(self, stream: str, count: int) -> list[dict]:
        first = self._sent.get(stream, 0)
        self._sent[stream], start = first + count, plant.STEPS[0]["time"]
        return [
            {"time": start + timedelta(minutes=step), "values": self._rows[step % len(self._rows)]}
            for step in range(first, first + count)
        ]

    def _posted(self, stream: str, path: str, form: Callable[[list[dict]], bytes]) -> float:
        bodies = [form(self._next(stream, _CALL)) for _ in range(10)]
        started = perf_counter()
        for body in bodies:
            self._server.post(path, content=body).raise_for_status()
        seconds = perf_counter() - started
        assert self._steps(stream) == self._sent[stream] - 1
        return len(bodies) * _CALL / seconds

    def _drained(self, stream: str, count: int) -> float:
        self._queue(stream, count)
        started, left = perf_counter(), self._sent[stream] - 1 - self._steps(stream)
        plant.wait_for_steps(self._server, stream, self._sent[stream] - 1)
        return left / (perf_counter() - started)

    def _queue(self, stream: str, count: int) -> None:
        """It gathers at the broker, so that publishing is no part of what is measured."""
        self._switch(False)
        eventually(lambda: not self._server.process.trainers())
        before, readings = self._steps(stream), self._next(stream, count)
        parts = readings if stream == "rows" else _singly(readings)
        self._broker.publish((stream, orjson.dumps(part)) for part in parts)
        self._switch(True)
        plant.wait_for_steps(self._server, stream, before + 2)

    def _switch(self, is_enabled: bool) -> None:
        plant.connect(self._server, "broker", mqtt=self._mqtt, is_enabled=is_enabled)

    def _steps(self, stream: str) -> int:
        return ok(self._server.get(f"/v1/streams/{stream}"))["steps"]


def _singly(readings: list[dict]) -> list[dict]:
    return [r | {"values": {name: value}} for r in readings for name, value in r["values"].items()]


def _as_readings(readings: list[dict]) -> bytes:
    return orjson.dumps({"readings": readings})


def _as_lines(readings: list[dict]) -> bytes:
    return "\n".join(plant.as_lines(readings)).encode()


def _as_fields(readings: list[dict]) -> bytes:
    return _as_lines(_singly(readings))


def _as_kepware(readings: list[dict]) -> bytes:
    return orjson.dumps(plant.as_kepware(readings))
