"""How long a long history takes to open in the console, beside a short one."""

import io
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from time import perf_counter

import numpy as np
import polars as pl

from benchmarks.measuring import duration, interleaved, show
from service.runtime.database import Database
from service.runtime.settings import Settings
from service.streams.packing import merge_blocks
from tests import lines
from tests.lines import readings_of
from tests.service.conftest import running
from tests.service.console.browser import User, chromium
from tests.service.following import send
from tests.service.harness import Server, ok

_DAY, _YEAR = 1440, 525_600
_STREAM_DAYS = 90  # all that a stream keeps in full by default
_ROUNDS = 5


def run() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder)) as server,
        chromium() as browser,
    ):
        user = User(browser, server, []).open("/")
        header = ["Minutes of", "Opens in", "Over the first row"]
        show("From a click to the drawn trends", header, _compared(_datasets(server, user)))
        streams = _streams(server, user)
        show("A stream's whole history, just after it was sent", header, _compared(streams))
        with closing(Database(Settings(**server.settings))) as database:
            merge_blocks(database, threading.Event())
        show("The same once its blocks are merged, as they are hourly", header, _compared(streams))


def _compared(measures: dict) -> Iterator[list[str]]:
    seconds = interleaved(measures, _ROUNDS)
    for name, own in seconds.items():
        yield [name, duration(own), f"{own / next(iter(seconds.values())):.2g}"]


def _datasets(server: Server, user: User) -> dict:
    def opening(rows: int, tags: int):
        dataset = server.upload(_export(rows, tags), "history.parquet")

        def seconds() -> float:
            user.open("/#/models").sees("Upload data")
            user.page.wait_for_timeout(3000)  # for the work that the last page left behind
            started = perf_counter()
            user.open(f"/#/datasets/{dataset['id']}").page.wait_for_selector(".js-line")
            return perf_counter() - started

        return seconds

    return {
        "A day, 20 tags": opening(_DAY, 20),
        "A year, 20 tags": opening(_YEAR, 20),
        "A year, 200 tags": opening(_YEAR, 200),
    }


def _streams(server: Server, user: User) -> dict:
    table, spec = lines.line(_STREAM_DAYS * _DAY, tags=20, every=60)
    table = table.drop(columns=["signal", "truth"])
    server.train("line", server.upload(table[: 7 * _DAY].to_csv(index=False)), spec)

    def opening(days: int):
        ok(server.put_stream(name := f"line-{days}", "line"))
        send(server, name, readings_of(table[: days * _DAY], late=90))

        def seconds() -> float:
            user.open("/#/models").sees("In production")
            user.open(f"/#/streams/{name}").chart("History")
            started = perf_counter()
            with user.page.expect_response("**/trends") as answer:
                user.choose("The last", "All")
            answer.value.finished()
            return perf_counter() - started

        return seconds

    return {
        f"{days} days" if days > 1 else "A day": opening(days) for days in (1, 14, _STREAM_DAYS)
    }


def _export(rows: int, tags: int) -> bytes:
    random, file = np.random.default_rng(0), io.BytesIO()
    level = 50 + 0.01 * random.normal(size=rows).cumsum()
    columns = {f"T{n}": (level + random.normal(size=rows)).round(3) for n in range(tags)}
    times = np.datetime64("2025-01-01") + np.arange(rows) * np.timedelta64(60_000, "ms")
    pl.DataFrame({"time": times, **columns}).write_parquet(file)
    return file.getvalue()
