"""What `nonlinear` costs: in the rate of `predict`, and in the time and memory of training."""

import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import wrk
from benchmarks.data import USUAL, inputs_of
from benchmarks.measuring import at_least, at_most, duration, interleaved, show, timer
from benchmarks.memory import peak
from benchmarks.training import YEAR, as_a_job
from tests import soft_sensors as plants
from tests.data import fit
from tests.lines import line
from tests.service.harness import ADMIN_KEY, COMMAND, Server

_CASES = {
    "Tecator": plants.tecator,
    "Wind turbine": plants.wind_turbine,
    "Gas turbine": plants.gas_turbine,
    "`many_tags`": lambda: plants.made_up()["many_tags"],
}


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = *wrk.on_core(0), *COMMAND, "serve"
        server = Server(Path(folder), command, api_key=ADMIN_KEY).start()
        try:
            header = ["Plant", "Linear", "`nonlinear`", "Ratio", "Target", "Ratio in process"]
            show("`predict`, in requests a second", header, _predicting(server))
        finally:
            server.process.kill()
    header = ["History", "Linear", "`nonlinear`", "Ratio", "Target", "Memory's ratio", "Target"]
    show("Training, each in a new process", header, _training())


def _predicting(server: Server) -> Iterator[list[str]]:
    for number, (title, load) in enumerate(list(_CASES.items())[:3]):
        case, measures = load(), {}
        sample = case.split.earlier[inputs_of(case.split.spec)].iloc[50].to_dict()
        for nonlinear in False, True:
            model, name = plants.trained(case, nonlinear), f"plant-{number}-{int(nonlinear)}"
            server.import_model(name, model.to_bytes())
            url = f"{server.url}/v1/models/{name}/predict"
            post = partial(wrk.post, url, {"values": sample}, ADMIN_KEY, 16, 1)
            measures["http", nonlinear] = lambda post=post: post().rate
            measures["engine", nonlinear] = timer(partial(model.score, sample), 3000)
        found = interleaved(measures, 7)
        rates = found["http", False], found["http", True]
        in_process = found["engine", False] / found["engine", True]
        verdict = at_least(rates[1] / rates[0], 0.5)
        yield [title, *(f"{rate:,.0f}" for rate in rates), *verdict, f"{in_process:.2f}"]


def _training() -> Iterator[list[str]]:
    histories: dict[str, object] = {title: title for title in _CASES}
    for rows, tags in USUAL, YEAR:
        for title, options in {"": {"series": None}, ", with `series`": {}}.items():
            histories[f"{rows:,} × {tags}{title}"] = rows, tags, options
    for title, history in histories.items():
        found = []
        for nonlinear in False, True:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                found.append(pool.submit(_trained, history, nonlinear).result())
        times, memories = zip(*found, strict=True)
        ratios = *at_most(times[1] / times[0], 5), *at_most(memories[1] / memories[0], 2)
        yield [title, *map(duration, times), *ratios]


def _trained(history: object, nonlinear: bool) -> tuple[float, int]:
    """The seconds that training takes, and the process's peak memory."""
    if isinstance(history, str):
        table, _, spec, *_ = _CASES[history]().split
    else:
        table, spec = _curved(*history)
    return as_a_job(partial(fit, table, spec, nonlinear=nonlinear))(), peak(os.getpid())


def _curved(rows: int, tags: int, options: dict) -> tuple[pd.DataFrame, dict]:
    """Every row has a skewed and curved result, so that everything is tried."""
    table, spec = line(rows, (0, 0, 0) if options else (400, 70, 10), tags=tags, drift=0.2)
    table["y"] = np.exp(0.5 * (table.y - 100)) + np.abs(table.x0 - 50)
    return table, spec | options
