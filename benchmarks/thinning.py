"""Soft sensors that were retrained on a thinned history, judged on later readings at full rate."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.measuring import show
from benchmarks.storage import age_by_a_year
from tests.data import fit
from tests.lines import START, Split, covered, debutanizer, estimates, line, readings_of, rmse
from tests.service.conftest import running
from tests.service.following import send
from tests.service.harness import Server, ok

_STRIDES = 1, 2, 6, 20


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, running(Path(folder)) as server:
        header = ["Plant", *(f"One step in {each}" for each in _STRIDES)]
        rows = ([name, *_errors(server, split)] for name, split in _plants().items())
        show("RMSE after retraining, and the intervals' coverage", header, rows)


def _plants() -> dict[str, Split]:
    table, spec = line(30_000, tags=12, every=97, keep=1 - 1 / 200, drift=0.2)
    simulated = Split(table[:24_000], table[24_000:], spec, late=60, every=1)
    column = debutanizer()
    earlier, later = (t.assign(time=START + pd.to_timedelta(t.index, "min")) for t in column[:2])
    column = column._replace(earlier=earlier, later=later, every=10)
    return {"Debutanizer": column, "Simulated": simulated}


def _errors(server: Server, split: Split) -> Iterator[str]:
    """A first version's stream records the earlier rows, and only its dataset is trained on."""
    first = server.import_model("plant", fit(split.earlier[:1500], split.spec).to_bytes())
    observed = split.later.get("truth", split.later.y)
    for stride in _STRIDES:
        ok(server.put_stream("plant", "plant", version=first))
        send(server, "plant", readings_of(split.earlier, late=split.late))
        age_by_a_year(server, stream_history_interval_seconds=60 * stride)
        dataset = ok(server.post("/v1/datasets/from-stream", json={"stream": "plant"}), 201)
        table = server.table(dataset)
        retrained = fit(table.assign(time=pd.to_datetime(table.time)), split.spec).to_bytes()
        ok(server.put_stream("later", "plant", version=server.import_model("plant", retrained)))
        later = readings_of(split.later, late=split.late, every=split.every)
        found = estimates(send(server, "later", later))
        for name in "plant", "later":
            ok(server.delete(f"/v1/streams/{name}"), 204)
        yield f"{rmse(observed, found.value):.3f} ({covered(observed, found):.0%})"
