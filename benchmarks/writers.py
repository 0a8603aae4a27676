"""One unit report or one reading to a call, beside a bare route that commits one row."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path

import orjson
import pandas as pd
import sqlalchemy as sa
from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool

from benchmarks import wrk
from benchmarks.data import inputs_of, tennessee_eastman
from benchmarks.measuring import at_most, duration, interleaved, show
from service.runtime.database import wal_is_safe
from service.web.fast_path import FastPath
from tests.data import program, shared_spec
from tests.lines import START, readings_of
from tests.service.conftest import new_database, running
from tests.service.following import send
from tests.service.harness import (
    ADMIN_KEY,
    Process,
    Server,
    environment,
    free_port,
    ok,
    wait_for_port,
)

SPARSE = 20  # steps or units to a laboratory result

_ROUNDS, _SECONDS = 3, 2
_CONNECTIONS = 16
_LEARNT = 75  # results before the measuring. A state holds from 50 to 99
_BARE = "A bare route"

# Each thread has one connection, and makes its calls with the `call` that is filled in.
_SCRIPT = """
local inputs, outputs, sparse, threads, made = {%s}, {%s}, %d, 0, 0
wrk.headers["Content-Type"], wrk.headers["X-API-Key"] = "application/json", "%s"
function setup(thread) threads = threads + 1; thread:set("caller", threads) end
%s
function request()
  local round, within = math.floor(made / (sparse + 1)), made %% (sparse + 1)
  local step = round * sparse + math.min(within, sparse - 1)
  local values = (within == sparse and outputs or inputs)[(step + 50 * caller) %% #inputs + 1]
  local path, body = call(step, values)
  made = made + 1
  return wrk.format("POST", path, nil, body)
end
function done(summary, latency)
  local errors = summary.errors
  print(errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    summary.requests, summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1e6, latency:percentile(99) / 1e6)
end
"""
_REPORT = """
function call(step, values)
  return "%s", '{"unit_id":"%d-' .. caller .. "-" .. step .. '","values":' .. values .. "}"
end
"""
_READING = """
local reached = {%s}
function call(step, values)
  local time = os.date("!%%Y-%%m-%%dT%%H:%%M:%%SZ", reached[caller] + 60 * (step + 1))
  return "/v1/streams/%s-" .. caller .. "/readings",
    '{"readings":[{"time":"' .. time .. '","values":' .. values .. "}]}"
end
"""


def run() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        new_database() as url,
        running(Path(folder), database_url=url, api_key=ADMIN_KEY) as server,
        _bare_server(Path(folder), url) as bare,
    ):
        plant = Plant(server)
        callers = _Callers(plant)
        cases = {_BARE: partial(callers.report_to, bare, "/")}
        for model, suffix in (("plain", ""), ("series", ", with `series`")):
            callers.prepare(model)
            cases[f"A unit report{suffix}"] = partial(callers.report, model)
            cases[f"A reading{suffix}"] = partial(callers.read, model)
        measures = {
            (name, connections): partial(case, connections)
            for connections in (1, _CONNECTIONS)
            for name, case in cases.items()
        }
        found = {key: wrk.Load(*own) for key, own in interleaved(measures, _ROUNDS).items()}
    for connections in (1, _CONNECTIONS):
        title = f"Writers on {'PostgreSQL' if url else 'SQLite'}, {connections} at a time"
        header = ["Call", "Calls/s", "p50", "p99", "Bare rate over this", "Target"]
        loads = {name: found[name, connections] for name in cases}
        show(title, [*header, "p99 over p50", "Target"], _rows(loads, connections > 1 and not url))


def _rows(loads: dict[str, wrk.Load], has_tail_target: bool) -> Iterator[list[str]]:
    for name, (rate, p50, p99) in loads.items():
        target = 2 if name.startswith("A reading") else 3
        cost = ["1", ""] if name == _BARE else at_most(loads[_BARE].rate / rate, target)
        tail = at_most(p99 / p50, 5)
        tail[1] *= has_tail_target and name != _BARE
        yield [name, f"{rate:,.0f}", duration(p50), duration(p99), *cost, *tail]


class Plant:
    """Tennessee Eastman's 33 tags and five outputs, as the models `plain` and `series`."""

    def __init__(self, server: Server) -> None:
        self.server, spec = server, shared_spec("tennessee-eastman")
        dataset = server.upload(tennessee_eastman().to_csv(index=False))
        server.train("plain", dataset, spec)
        server.train("series", dataset, spec | {"series": {}})
        inputs, table = inputs_of(spec), tennessee_eastman("normal_test")
        outputs = [c for block in spec["blocks"] for c in block["columns"] if c not in inputs]
        self.inputs, self.outputs = (table[part].to_dict("records") for part in (inputs, outputs))
        times = pd.date_range(START, periods=_LEARNT + 1, freq="min")
        self._past = readings_of(table[: len(times)][inputs + outputs].assign(time=times), outputs)

    def start_stream(self, name: str, model: str) -> datetime:
        """With as large a state as it has in the long run. Gives the time of its last step."""
        ok(self.server.put_stream(name, model, silence_seconds=3600))
        return datetime.fromisoformat(send(self.server, name, self._past)[-1]["time"])


class _Callers:
    """Each has a stream, or units, of its own. A laboratory's result follows every 20th call."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._server, self._runs = plant, plant.server, count()

    def prepare(self, model: str) -> None:
        for caller in range(_CONNECTIONS):
            self._plant.start_stream(f"{model}-{caller + 1}", model)
        for unit in range(_LEARNT):
            values = self._plant.inputs[unit] | self._plant.outputs[unit]
            ok(self._server.report(model, f"earlier-{unit}", values))

    def report(self, model: str, connections: int) -> wrk.Load:
        return self.report_to(self._server.url, f"/v1/models/{model}/units", connections)

    def report_to(self, url: str, path: str, connections: int) -> wrk.Load:
        return self._load(url, _REPORT % (path, next(self._runs)), connections)[1]

    def read(self, model: str, connections: int) -> wrk.Load:
        before = self._streams(model, connections)
        reached = (datetime.fromisoformat(stream["last_step_at"]).timestamp() for stream in before)
        script = _READING % (",".join(map(str, reached)), model)
        calls, load = self._load(self._server.url, script, connections)
        pairs = zip(self._streams(model, connections), before, strict=True)
        made = sum(now["steps"] - then["steps"] for now, then in pairs)
        assert made >= calls * SPARSE // (SPARSE + 1) - connections, "readings were skipped"
        return load

    def _streams(self, model: str, connections: int) -> list[dict]:
        return [ok(self._server.get(f"/v1/streams/{model}-{n + 1}")) for n in range(connections)]

    def _load(self, url: str, call: str, connections: int) -> tuple[float, wrk.Load]:
        tables = (
            ",".join(f"'{orjson.dumps(row).decode()}'" for row in rows)
            for rows in (self._plant.inputs, self._plant.outputs)
        )
        script = self._server.folder / "calls.lua"
        script.write_text(_SCRIPT % (*tables, SPARSE, ADMIN_KEY, call))
        options = [f"-t{connections}", f"-c{connections}", f"-d{_SECONDS}", "--timeout", "30"]
        command = [*wrk.on_core(-1), program("wrk"), *options, "-s", script, url]
        printed = subprocess.check_output(command, text=True)
        errors, calls, *figures = map(float, printed.splitlines()[-1].split())
        if errors or not calls:
            raise RuntimeError(f"{url} failed {errors:g} requests:\n{printed}")
        return calls, wrk.Load(*figures)


def bare_app() -> FastAPI:
    """The service's libraries and durability, and none of its checks, timeouts or parsing."""
    url, turn = os.environ["STAGEWISE_DATABASE_URL"], nullcontext()
    engine = sa.create_engine(url, pool_size=_CONNECTIONS)
    if engine.name == "sqlite":
        sa.event.listen(engine, "connect", _as_durable)
        turn: AbstractContextManager = threading.Lock()  # quicker than SQLite's own waiting
    columns = sa.Column("id", sa.Integer, primary_key=True), sa.Column("body", sa.LargeBinary)
    table = sa.Table("bare", sa.MetaData(), *columns)
    table.create(engine)
    app, insert = FastAPI(), table.insert()
    app.fast_path = FastPath(None, [], None)  # which the protocol asks first; it has no routes
    app.observer = None  # which it needs only for a request that it refuses

    def store(body: bytes) -> None:
        with turn, engine.begin() as connection:
            connection.execute(insert, {"body": body})

    @app.post("/")
    async def take(request: Request) -> Response:
        await run_in_threadpool(store, await request.body())
        return Response()

    return app


def _as_durable(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA synchronous = FULL")
    mode = "WAL" if wal_is_safe(sqlite3.sqlite_version_info) else "TRUNCATE"
    connection.execute(f"PRAGMA journal_mode = {mode}")


@contextmanager
def _bare_server(folder: Path, database_url: str | None) -> Iterator[str]:
    port, log = free_port(), folder / "bare.log"
    options = ["--port", str(port), "--http", "service.web.protocol:Protocol", "--factory"]
    options += ["--no-access-log", "--no-proxy-headers"]
    command = [sys.executable, "-m", "uvicorn", f"{__name__}:bare_app", *options]
    url = database_url or f"sqlite:///{folder}/bare.db"
    process = Process(command, log, environment(database_url=url))
    try:
        wait_for_port(port, process.popen, log)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
