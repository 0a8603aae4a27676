"""How a whole training's time and peak memory follow the table's size."""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.data import three_stages
from benchmarks.measuring import at_most, duration, interleaved, show
from benchmarks.memory import peak_above_now
from benchmarks.training import as_a_job
from tests.data import fit

_CASES = {
    "Tall": (100_000, 200, {}),
    "Ten times the rows": (1_000_000, 200, {}),
    "Ten times the columns": (100_000, 2000, {}),
    "Tall, 2% gaps": (100_000, 200, {"gaps": 0.02}),
    "Tall, 2% gaps, by `auto`": (100_000, 200, {"gaps": 0.02, "method": "auto"}),
    "Spectra": (500, 4000, {"spectra": True}),
    "Spectra, ten times the rows": (5000, 4000, {"spectra": True}),
    "Spectra, ten times the columns": (500, 40_000, {"spectra": True}),
}


def run() -> None:
    header = ["Table", "Size", "Time", "Peak memory", "Peak over size", "Target"]
    show("Growth of a whole training; the peak includes the table", header, _rows())


def _rows() -> Iterator[list[str]]:
    for name, (rows, columns, options) in _CASES.items():
        measure = partial(_in_a_new_process, rows, columns, options)
        size, seconds, peak = interleaved({"": measure}, 1)[""]
        shown = f"{size / 1e6:,.0f} MB", duration(seconds), f"{peak / 1e6:,.0f} MB"
        yield [f"{name}, {rows:,} × {columns:,}", *shown, *at_most(peak / size, 4)]


def _in_a_new_process(*case: object) -> tuple[int, float, int]:
    """Memory that an earlier case has freed would hide some of the next one's peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_train, *case).result()


def _train(rows: int, columns: int, options: dict) -> tuple[int, float, int]:
    as_a_job(lambda: fit(*three_stages(100, 9)))()  # loads what is loaded only once
    method = options.pop("method", "mbpls")
    table, spec = three_stages(rows, columns, **options)
    with peak_above_now(os.getpid()) as peak:
        seconds = as_a_job(lambda: fit(table, spec, method=method))()
    size = 8 * table.size
    return size, seconds, size + peak()
