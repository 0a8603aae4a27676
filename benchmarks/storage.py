"""What a stream's history costs: bytes on disk beside InfluxDB, write-ahead log, and memory."""

import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import psycopg

from benchmarks import memory
from benchmarks.data import inputs_of, tennessee_eastman
from benchmarks.influx import Influx, own_influx
from benchmarks.measuring import at_most, show
from service.runtime.database import Database
from service.runtime.settings import Settings
from service.runtime.uptime import Uptime
from service.streams.retention import forget_old
from tests.data import fit, shared_spec
from tests.lines import START, readings_of
from tests.postgres import own_postgres
from tests.service.conftest import running
from tests.service.following import send
from tests.service.harness import Server, eventually, ok

_STEPS = 50_000  # 35 days of minutes, all of which the log still holds
_CALL = 105  # readings, of which five are results. The blocks are then as small as they get
_BETWEEN_VACUUMS = 20 * _CALL
_ALONE = 2100  # readings that are sent one to a call, between two checkpoints of PostgreSQL
_SHORT = 5000
_TARGETS = {1: 500, 5: 800}  # bytes for a step, by the number of outputs
# Noise on the inputs, in their standard deviations. Some tags are nearly collinear, so a tenth is
# enough to keep the stream in alarm, and each step then stores what contributes to that.
_NOISE = {"As published, 5 digits": 0.0, "17 digits": 1e-3, "17 digits, always in alarm": 0.1}
_QUIET = {"silence_seconds": 1e9}


def run() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = stack.enter_context(own_postgres()).url
        postgres = _Postgres(stack.enter_context(psycopg.connect(url, autocommit=True)))
        servers = [stack.enter_context(running(folder, database_url=own)) for own in (None, url)]
        for outputs in _TARGETS:
            file = fit(tennessee_eastman(), _spec(outputs)).to_bytes()
            for server in servers:
                server.import_model(f"plant-{outputs}", file)
        influx = None
        if shutil.which("influxd"):
            influx = stack.enter_context(own_influx(folder / "influx"))
        else:
            print("\nInfluxDB is left out, since `influxd` is absent. Debian has it as `influxdb`.")
        sites = list(zip(servers, [_Sqlite(folder / "data/stagewise.db"), postgres], strict=True))
        header = ["Outputs", "Inputs", "SQLite", "Target", "PostgreSQL", "Target"]
        header += ["Thinned, SQLite", "InfluxDB, all numbers", "Its readings alone"]
        show(f"Bytes for a step of 33 tags, of {_STEPS:,}", header, _disk(sites, influx))
        header = ["Outputs", "Write-ahead log, kB", "Target"]
        show("One reading to a call, on PostgreSQL", header, _log(servers[1], postgres))
        header = ["While", f"At {_SHORT:,} steps", f"At {10 * _SHORT:,}", "Ratio", "Target"]
        show("The server's peak of memory, on SQLite", header, _memory(servers[0]))


class _Sqlite:
    def __init__(self, file: Path) -> None:
        self._file = file

    def vacuum(self) -> None:
        """Its free pages are used again without that."""

    def size(self, is_compact: bool = False) -> int:
        with closing(sqlite3.connect(self._file, timeout=30)) as connection:
            names = "page_count", "freelist_count", "page_size"
            pages, free, size = (connection.execute(f"PRAGMA {n}").fetchone()[0] for n in names)
        return (pages - free * is_compact) * size


class _Postgres:
    def __init__(self, connection: psycopg.Connection) -> None:
        self.execute = connection.execute

    def vacuum(self) -> None:
        """In place of autovacuum, which cannot keep up with weeks that pass in seconds."""
        self.execute("VACUUM")

    def size(self, is_compact: bool = False) -> int:
        self.execute("VACUUM FULL" if is_compact else "VACUUM")
        query = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
        return int(self.execute(query).fetchall()[0][0])

    def logged(self) -> int:
        return int(self.execute("SELECT pg_current_wal_lsn() - '0/0'").fetchall()[0][0])


def _spec(outputs: int) -> dict:
    spec = shared_spec("tennessee-eastman", series={})
    del spec["blocks"][-1]["columns"][outputs:]
    return spec


def _readings(outputs: int, steps: int, noise: float = 0.0) -> list[dict]:
    """The 1,460 normal rows again and again. A block has at most 1,000, here as in InfluxDB."""
    spec = _spec(outputs)
    inputs, results = inputs_of(spec), spec["blocks"][-1]["columns"]
    rows = pd.concat([tennessee_eastman("normal_test"), tennessee_eastman()])[inputs + results]
    table = rows.iloc[np.arange(steps) % len(rows)].reset_index(drop=True)
    draws = np.random.default_rng(0).normal(size=(steps, len(inputs)))
    table[inputs] += noise * draws * rows[inputs].std().to_numpy()
    table["time"] = pd.date_range(START, periods=steps, freq="min")
    return readings_of(table, results, late=10, every=20)


def _disk(sites: list, influx: Influx | None) -> Iterator[list[str]]:
    for name, noise in _NOISE.items():
        for outputs, target in _TARGETS.items():
            row = [str(outputs), name]
            readings = _readings(outputs, _STEPS, noise)
            for server, database in sites:
                empty, results = database.size(is_compact=True), []
                ok(server.put_stream("line", f"plant-{outputs}", **_QUIET))
                for start in range(0, len(readings), _BETWEEN_VACUUMS):
                    results += send(server, "line", readings[start:][:_BETWEEN_VACUUMS], _CALL)
                    database.vacuum()
                assert len(results) == _STEPS
                size = (database.size() - empty) / _STEPS
                row += [f"{size:,.0f}", at_most(size, target)[1]]
                if isinstance(database, _Sqlite):
                    age_by_a_year(server)  # of minutes, the history keeps every step
                    thinned = (database.size(is_compact=True) - empty) / _STEPS
                ok(server.delete("/v1/streams/line"), 204)
            both = readings + results, readings
            others = (f"{influx.bytes_for(each) / _STEPS:.0f}" if influx else "" for each in both)
            yield [*row, f"{thinned:.0f}", *others]


def age_by_a_year(server: Server, **more: float) -> None:
    """Runs the retention that would run then."""
    settings, later = Settings(**server.settings, **more), datetime.now(UTC) + timedelta(days=365)
    with closing(Database(settings)) as database:
        forget_old(database, settings, Uptime(later, []), threading.Event())


def _log(server: Server, postgres: _Postgres) -> Iterator[list[str]]:
    for outputs in _TARGETS:
        readings = _readings(outputs, 2 * _ALONE)
        ok(server.put_stream("line", f"plant-{outputs}", **_QUIET))
        send(server, "line", readings[:-_ALONE])  # so that the state is as large as it gets
        postgres.execute("CHECKPOINT")
        before = postgres.logged()
        steps = len(send(server, "line", readings[-_ALONE:], at_once=1))
        postgres.vacuum()
        yield [str(outputs), *at_most((postgres.logged() - before) / steps / 1e3, 8)]
        ok(server.delete("/v1/streams/line"), 204)


def _memory(server: Server) -> Iterator[list[str]]:
    """Each revision is for a reading near the stream's start, and so goes through all of it."""
    readings, peaks = _readings(5, 10 * _SHORT), []
    late = [readings.pop(row) for row in (102, 101)]
    ok(server.put_stream("line", "plant-5", revision_days=365, **_QUIET))
    for some in readings[: len(readings) // 10], readings[len(readings) // 10 :]:
        for sent in some, [late.pop()]:
            server.restart()  # or each peak would include what the one before has left
            with memory.peak_above_now(pid := server.process.popen.pid):
                send(server, "line", sent)
                assert ok(server.get("/v1/streams/line"))["is_revising"] == (sent is not some)
                eventually(lambda: not ok(server.get("/v1/streams/line"))["is_revising"], 900)
                peaks.append(memory.peak(pid) / 1e6)
    for name, (short, long) in ("Taking readings", peaks[::2]), ("Revising", peaks[1::2]):
        yield [name, f"{short:.0f} MB", f"{long:.0f} MB", *at_most(long / short, 1.1)]
