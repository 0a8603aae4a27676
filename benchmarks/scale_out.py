"""200 streams at a reading a second, on PostgreSQL through two replicas, with `predict` beside."""

import asyncio
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import numpy as np
import orjson
import psutil
import psycopg

from benchmarks.measuring import at_most, duration, interleaved, show
from benchmarks.writers import SPARSE, Plant
from tests.postgres import own_postgres
from tests.service.conftest import running
from tests.service.following import send
from tests.service.harness import ADMIN_KEY, Server, ok

_STREAMS = 200
_ROUNDS, _SECONDS = 3, 10
_PREDICTORS, _PREDICTIONS = 10, 5  # at each of two replicas, and each one's calls a second
_TABLES = "sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
_CYCLE = 400  # steps, after which a stream packs its rows and writes a checkpoint
_LOG = "pg_current_wal_lsn() - '0/0'"
_HEAD = (
    "POST {} HTTP/1.1\r\nHost: localhost\r\nX-API-Key: {}\r\n"
    "Content-Type: application/json\r\nContent-Length: {}\r\n\r\n"
)


class _Call(NamedTuple):
    due: float  # seconds into the round
    port: int
    path: str
    body: bytes


class _Way(NamedTuple):
    at_once: int  # steps to a call
    is_alternating: bool  # between the replicas, from call to call. Or it keeps its connection


_WAYS = {
    "One to a call, replicas in turn": _Way(1, is_alternating=True),
    "One to a call, to one replica": _Way(1, is_alternating=False),
    "Ten to a call, replicas in turn": _Way(10, is_alternating=True),
}


class _Costs(NamedTuple):
    """Of one step."""

    replicas: float  # seconds of processor
    database: float
    log: float  # bytes


def run() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = stack.enter_context(own_postgres()).url
        servers = [
            stack.enter_context(running(folder, database_url=url, api_key=ADMIN_KEY))
            for _ in range(3)
        ]
        site = _Site(servers, stack.enter_context(psycopg.connect(url, autocommit=True)))
        dead = site.dead_per_step()
        measures = {name: partial(site.busy, way) for name, way in _WAYS.items()}
        found = interleaved({"idle": site.idle} | measures, _ROUNDS)
        site.check()
    _show(found, dead)


def _show(found: dict, dead: tuple[float, float]) -> None:
    idle = found["idle"]
    rows = [["None", "", "", *map(duration, idle[:2]), "", "", *map(duration, idle[2:]), "", ""]]
    for name in _WAYS:
        row = [name, *map(duration, found[name][:2])]
        for (p50, p99), alone in zip(found[name][2:6].reshape(2, 2), idle[1::2], strict=True):
            row += [duration(p50), duration(p99), *at_most(p99 / alone, 3)]
        rows.append(row)
    header = ["Readings", "Their p50", "p99"]
    for place in ("on their replica", "on a third"):
        header += [f"`predict` {place}, p50", "p99", "Over idle", "Target"]
    show(f"{_STREAMS} streams at a reading a second, through two replicas", header, rows)

    rows = []
    for name in _WAYS:
        replicas, database, log = _Costs(*found[name][6:])
        rows.append([name, duration(replicas), duration(database), f"{log / 1e3:.1f} kB"])
    header = ["Readings", "Processor, replicas", "Processor, PostgreSQL", "WAL"]
    title = (
        f"A step's cost. Sent alone, it leaves {dead[0]:.1f} dead rows and adds {dead[1]:,.0f} B"
    )
    show(title, header, rows)


class _Site:
    """Two replicas take readings, and a third none. Every 20th step gets five results."""

    def __init__(self, servers: list[Server], database: psycopg.Connection) -> None:
        self._servers, self._database, self._plant = servers, database, Plant(servers[0])
        self._names = [f"line-{number}" for number in range(_STREAMS)]
        with ThreadPoolExecutor(2) as pool:
            self._starts = list(pool.map(self._start_stream, range(_STREAMS)))
        self._steps, self._steps_before = 0, self._stored_steps()
        self._postgres = psutil.Process(database.info.backend_pid).parent()
        # Each round ends with a vacuum of its own instead, which counts towards its cost.
        database.execute("ALTER SYSTEM SET autovacuum = off")
        database.execute("SELECT pg_reload_conf()")

    def _start_stream(self, number: int) -> datetime:
        """Each goes through one cycle, so that a round has its share of packing whole blocks."""
        name = self._names[number]
        start = self._plant.start_stream(name, "series")
        times = [start + timedelta(minutes=step) for step in range(_CYCLE + 1)]
        readings = [{"time": t, "values": self._plant.inputs[i]} for i, t in enumerate(times)]
        send(self._plant.server, name, readings[1:], _CYCLE // 16)
        return times[-1]

    def dead_per_step(self) -> tuple[float, float]:
        """Dead rows, and the tables' growth before a vacuum. This also warms up the replicas."""
        self._database.execute("VACUUM FULL")
        before = self._counters(_TABLES)
        _timed([*self._readings(_Way(1, True)), *self._predictions(_SECONDS)])
        size = self._counters(_TABLES) - before
        dead = "sum(n_dead_tup) FROM pg_stat_all_tables WHERE schemaname <> 'pg_catalog'"
        rows = self._counters(dead)
        self._database.execute("VACUUM")
        return rows[0] / _STREAMS / _SECONDS, size[0] / _STREAMS / _SECONDS

    def idle(self) -> list[float]:
        return _percentiles(_timed(self._predictions(_SECONDS // 2)))

    def busy(self, way: _Way) -> list[float]:
        """p50 and p99 of readings and of each replica's predictions, and then the `_Costs`."""
        callers = [*self._readings(way), *self._predictions(_SECONDS)]
        self._database.execute("CHECKPOINT")  # so that pages are logged whole, as in the long run
        before = self._spent()
        seconds = _timed(callers)
        self._database.execute("VACUUM streams, stream_steps, stream_log, stream_checkpoints")
        costs = (self._spent() - before) / _STREAMS / _SECONDS
        return [*_percentiles(seconds), *costs]

    def check(self) -> None:
        assert self._stored_steps() - self._steps_before == self._steps * _STREAMS

    def _stored_steps(self) -> int:
        listed = ok(self._servers[1].get("/v1/streams", params={"limit": _STREAMS}))["items"]
        return sum(stream["steps"] for stream in listed)

    def _readings(self, way: _Way) -> list[list[_Call]]:
        first, self._steps = self._steps, self._steps + _SECONDS
        return [
            list(self._calls(number, name, first, way)) for number, name in enumerate(self._names)
        ]

    def _calls(self, number: int, name: str, first: int, way: _Way) -> Iterator[_Call]:
        at_once = way.at_once
        for turn, begin in enumerate(range(first, first + _SECONDS, at_once)):
            readings = []
            for step in range(begin, begin + at_once):
                time = self._starts[number] + timedelta(minutes=step + 1)
                row = 100 + 3 * number + step % 200
                readings.append({"time": time, "values": self._plant.inputs[row]})
                if row % SPARSE == 0:
                    readings.append({"time": time, "values": self._plant.outputs[row]})
            due, port = (
                (turn + number / _STREAMS) * at_once,
                self._servers[(number + begin // at_once * way.is_alternating) % 2].port,
            )
            yield _Call(
                due, port, f"/v1/streams/{name}/readings", orjson.dumps({"readings": readings})
            )

    def _predictions(self, seconds: int) -> list[list[_Call]]:
        """At random times, so that they do not keep step with the readings."""
        body, random = orjson.dumps({"values": self._plant.inputs[0]}), np.random.default_rng(0)
        return [
            [
                _Call(
                    (turn + random.random()) / _PREDICTIONS,
                    server.port,
                    "/v1/models/series/predict",
                    body,
                )
                for turn in range(seconds * _PREDICTIONS)
            ]
            for server in self._servers[::2]
            for _ in range(_PREDICTORS)
        ]

    def _spent(self) -> np.ndarray:
        replicas = [psutil.Process(server.process.popen.pid) for server in self._servers[:2]]
        database = [self._postgres, *self._postgres.children()]
        processor = [sum(sum(p.cpu_times()[:4]) for p in own) for own in (replicas, database)]
        return np.array([*processor, *self._counters(_LOG)])

    def _counters(self, columns: str) -> np.ndarray:
        return np.array(self._database.execute(f"SELECT {columns}").fetchone(), dtype=float)


def _percentiles(seconds: list[list[float]]) -> list[float]:
    """Of the callers with readings, if any, and then of each replica's with predictions."""
    last = len(seconds) - _PREDICTORS
    groups = seconds[: last - _PREDICTORS], seconds[last - _PREDICTORS : last], seconds[last:]
    return [x for own in groups if own for x in np.percentile(np.concatenate(own), [50, 99])]


def _timed(callers: list[list[_Call]]) -> list[list[float]]:
    """Each caller's seconds to a call. One that its last call has made late counts that too."""

    async def all_at_once() -> list[list[float]]:
        start = monotonic() + 0.5  # once all have connected
        return await asyncio.gather(*(_call_in_turn(calls, start) for calls in callers))

    return asyncio.run(all_at_once())


async def _call_in_turn(calls: list[_Call], start: float) -> list[float]:
    """On plain sockets, since the callers share the processor with the service."""
    ports = {call.port for call in calls}
    links, seconds = {port: await asyncio.open_connection("127.0.0.1", port) for port in ports}, []
    for due, port, path, body in calls:
        began, (reader, writer) = start + due, links[port]
        if began > monotonic():
            await asyncio.sleep(began - monotonic())
            began = monotonic()
        writer.write(_HEAD.format(path, ADMIN_KEY, len(body)).encode() + body)
        head = await reader.readuntil(b"\r\n\r\n")
        answer = await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
        seconds.append(monotonic() - began)
        assert head.startswith(b"HTTP/1.1 200"), answer
    for _, writer in links.values():
        writer.close()
    return seconds
