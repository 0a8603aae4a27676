"""Uploads through a real server: from the first byte sent to the stored dataset."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import polars as pl

from benchmarks import memory
from benchmarks.measuring import at_most, duration, interleaved, show, timer
from tests.service.harness import Server, ok

_UNTIDY = "Semicolons, decimal commas, bad values"
_WIDE, _TALL, _ROUNDS = (100, 4000), (10_000, 40), 7
_CASES = [
    ("CSV", 100_000, 50),
    ("CSV", 1_000_000, 50),
    (_UNTIDY, 100_000, 50),
    (_UNTIDY, 1_000_000, 50),
    ("CSV, a year of minutes", 525_600, 200),
]


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        server = Server(Path(folder)).start()
        try:
            server.upload()  # starts the process that children fork from
            header = ["File", "Rows × columns", "Size", "Time", "Peak memory"]
            show("Reading", header, _rows(server))
            header = ["File", "100 × 4,000", "10,000 × 40", "Ratio", "Target"]
            show("A wide file, over a tall one of as many cells", header, _wide_rows(server))
        finally:
            server.process.kill()


def _rows(server: Server) -> Iterator[list[str]]:
    for form, rows, columns in _CASES:
        file = server.folder / "export.csv"
        _write(file, rows, columns, is_untidy=form == _UNTIDY)
        dataset, seconds, peak = _upload(server, file)
        assert dataset["rows"] == rows
        assert [column["kind"] for column in dataset["columns"]] == ["time"] + ["number"] * columns
        shown = f"{file.stat().st_size / 1e6:,.0f} MB", duration(seconds), f"{peak / 1e6:,.0f} MB"
        yield [form, f"{rows:,} × {columns}", *shown]


def _wide_rows(server: Server) -> Iterator[list[str]]:
    writers = {
        "CSV": partial(_write, is_untidy=False),
        _UNTIDY: partial(_write, is_untidy=True),
        "Spectra, with ids in place of times": _write_spectra,
    }
    for form, write in writers.items():
        uploads = {}
        for shape in (_WIDE, _TALL):
            write(file := server.folder / "export.csv", *shape)
            uploads[shape] = timer(partial(server.upload, file.read_bytes()))
        wide, tall = interleaved(uploads, _ROUNDS).values()
        yield [form, duration(wide), duration(tall), *at_most(wide / tall, 3)]


def _write_spectra(file: Path, rows: int, columns: int) -> None:
    random = np.random.default_rng(0)
    bands = {str(1000 + i / 2): random.normal(0.5, 0.05, rows) for i in range(columns)}
    frame = pl.DataFrame({"sample": [f"S{row}" for row in range(rows)], **bands})
    frame.write_csv(file, float_precision=5)


def _write(file: Path, rows: int, columns: int, is_untidy: bool) -> None:
    random, start = np.random.default_rng(0), datetime(2025, 1, 1)
    times = pl.datetime_range(start, start + timedelta(minutes=rows - 1), "1m", eager=True)
    tags = {f"TT-{i}.PV": random.normal(50, 5, rows) for i in range(columns)}
    frame = pl.DataFrame({"time": times, **tags})
    if not is_untidy:
        return frame.write_csv(file, float_precision=4)
    frame = frame.with_columns(pl.when(pl.col(tag) < 62).then(tag) for tag in tags)
    return frame.write_csv(
        file,
        separator=";",
        decimal_comma=True,
        float_precision=4,
        null_value="Bad Input",
        datetime_format="%d.%m.%Y %H:%M:%S",
    )


def _upload(server: Server, file: Path) -> tuple[dict, float, int]:
    """The peak is that of the child which reads the file, libraries included."""
    peak, started = 0, perf_counter()
    with file.open("rb") as content, ThreadPoolExecutor(1) as pool:
        answer = pool.submit(server.post, "/v1/datasets", files={"file": content})
        while wait([answer], timeout=0.05).not_done:
            with suppress(OSError):
                peak = max([peak, *(memory.peak(child.pid) for child in server.process.trainers())])
    return ok(answer.result(), 201), perf_counter() - started, peak
