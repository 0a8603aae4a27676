"""Replaying a dataset through a real server, beside uploading it."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import inputs_of, tennessee_eastman
from benchmarks.measuring import at_most, duration, show, timer
from tests.data import shared_spec
from tests.lines import START
from tests.service.conftest import running
from tests.service.harness import Server, ok

_ROWS, _UPLOADS, _TARGET = 100_000, 2, 4
_SCHEDULES = {
    "Every row": {},
    "Every 20th, 10 late": {"result_every": 20, "result_delay_steps": 10},
}


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, running(Path(folder)) as server:
        title = f"Replaying {_ROWS:,} rows of Tennessee Eastman's 33 tags, over uploading them"
        header = ["Model", "Outputs", "Results", "Upload", "Replay", "Ratio", "Target"]
        show(title, header, _rows(server))


def _rows(server: Server) -> Iterator[list[object]]:
    spec = shared_spec("tennessee-eastman")
    *process, product = spec["blocks"]
    history = server.upload(tennessee_eastman().to_csv(index=False))
    for outputs in product["columns"][:1], product["columns"]:
        content = _export(inputs_of(spec) + outputs)
        dataset, blocks = server.upload(content), [*process, product | {"columns": outputs}]
        upload = timer(partial(server.upload, content))
        for kind, options in {"Without `series`": {}, "With `series`": {"series": {}}}.items():
            name = f"plant-{len(outputs)}-{len(options)}"
            server.train(name, history, {"blocks": blocks, **options})
            for results, schedule in _SCHEDULES.items():
                # A replay is long enough to be timed once, between two sets of uploads.
                uploads = [upload() for _ in range(_UPLOADS)]
                seconds = timer(partial(_replay, server, name, dataset, schedule))()
                uploaded = float(np.median(uploads + [upload() for _ in range(_UPLOADS)]))
                times = duration(uploaded), duration(seconds)
                yield [kind, len(outputs), results, *times, *at_most(seconds / uploaded, _TARGET)]


def _export(columns: list[str]) -> bytes:
    """The normal test run, forwards and backwards in turn so that it never jumps."""
    table = tennessee_eastman("normal_test")[columns]
    rows = np.resize(np.r_[: len(table), len(table) - 2 : 0 : -1], _ROWS)
    times = pd.date_range(START, periods=_ROWS, freq="min")
    return table.iloc[rows].assign(time=times).to_csv(index=False).encode()


def _replay(server: Server, name: str, dataset: dict, schedule: dict) -> None:
    body = {"dataset_id": dataset["id"], **schedule}
    assert ok(server.post(f"/v1/models/{name}/replay", json=body, timeout=600))["steps"] == _ROWS
