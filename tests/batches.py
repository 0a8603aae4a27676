"""Histories with many rows to a batch, and following one batch row by row."""

import copy
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from engine import StreamState
from service.demo import reactor
from tests.data import block, output, shared

SPEC = reactor.SPEC | {"method": "mbpls"}
START, MINUTE = datetime(2026, 3, 2, tzinfo=UTC), timedelta(minutes=1)


def table_of(batches):
    """From batches by their ids."""
    parts = (
        pd.DataFrame([{"phase": row["phase"], **row["values"]} for row in batch.rows]).assign(
            batch=name, **batch.materials, **batch.qualities
        )
        for name, batch in batches.items()
    )
    return pd.concat(parts, ignore_index=True)


def history(seeds):
    return table_of({reactor.name_of(seed): reactor.batch(seed) for seed in seeds})


def judged(model, batch, rows=None, **options):
    """After so many rows; by default as a finished batch."""
    trajectory = batch.rows[:rows]
    return model.score(batch.materials, trajectory=trajectory, finished=rows is None, **options)


def along(model, batch, every=1):
    """The answers after each so many rows, and last that for the finished batch."""
    counts = [*range(every, len(batch.rows) + 1, every), None]
    return [judged(model, batch, count) for count in counts]


def shifted(batch, tag, by, rows):
    """With a tag's readings moved in a slice of its rows, or left out if `by` is None."""
    changed = copy.deepcopy(batch)
    for row in changed.rows[rows]:
        row["values"][tag] = by and row["values"][tag] + by
    return changed


def timed(batch, start=START):
    rows = [row | {"time": start + minute * MINUTE} for minute, row in enumerate(batch.rows)]
    return batch._replace(rows=rows)


def readings_of(batches, start=START):
    """From batches by their ids, as the engine takes them. Materials come with the first row."""
    rows = [
        {"batch": name, "phase": row["phase"], **row["values"], **({} if n else batch.materials)}
        for name, batch in batches.items()
        for n, row in enumerate(batch.rows)
    ]
    return [{"time": start + n * MINUTE, "values": values} for n, values in enumerate(rows)]


def followed(model, batch):
    """As a stream does, which is quicker than `along`."""
    state, results = StreamState(), []
    end = {"time": START + len(batch.rows) * MINUTE, "values": {"batch": ""}}
    for reading in [*readings_of({"B": batch}), end]:
        state, outcome = model.step(state, reading)
        results += outcome["results"]
    return [*results[:-1], results[-1]["finished_batch"]]


def stretched(seed, tags=6):
    """Another kind of plant: the same smooth curves in every batch, run at different speeds."""
    random, shapes = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(5, tags))
    causes, rows = random.normal(size=3), []
    for number, (phase, usual) in enumerate({"fill": 40, "hold": 70}.items()):
        done = number + np.linspace(0, 1, round(usual * random.uniform(0.8, 1.2)))[:, None]
        values = 10 + 3 * np.sin(1.5 * done + 2 * shapes[0]) + 2 * done * shapes[1]
        values += 0.3 * (causes[0] * shapes[2] + causes[1] * done * shapes[3])
        values += 0.4 * causes[2] * np.maximum(done - 1.3, 0) * shapes[4]
        values += 0.1 * random.normal(size=values.shape)
        rows += [
            {"phase": phase, "values": {f"x{i}": v for i, v in enumerate(r)}}
            for r in values.tolist()
        ]
    result = causes.sum() + 0.3 * random.normal()
    return reactor.Batch({"feed": causes[0] + 0.2 * random.normal()}, rows, {"y": result})


STRETCHED_SPEC = {
    "batches": {"id_column": "batch", "phase_column": "phase"},
    "blocks": [
        block("feed", 0, ["feed"]),
        block("vessel", 1, [f"x{i}" for i in range(6)], trajectory=True),
        output("laboratory", 1, ["y"]),
    ],
    "method": "mbpls",
}


def polymer():
    """The table, and a spec that trains on batches 1 to 35."""
    table = pd.read_csv(shared("data/polymer/trajectories.csv"))
    return table, {
        "batches": {"id_column": "batch_id"},
        "blocks": [block("reactor", 0, table.columns[2:], trajectory=True)],
        "select": [{"column": "batch_id", "maximum": 35}],
    }


def dryer():
    rows, batches = (
        pd.read_csv(shared(f"data/dryer/{n}.csv")) for n in ("trajectories", "batches")
    )
    materials = [*(f"Z{number}" for number in range(1, 12)), "WgtCake"]
    qualities = [name for name in batches if name.startswith("Y")] + ["SolventConc"]
    phases = [
        block(f"phase {phase}", phase, rows.columns[3:], trajectory=True, phases=[phase])
        for phase in (1, 2, 3)
    ]
    return rows.merge(batches, on="batch_id"), {
        "batches": {"id_column": "batch_id", "phase_column": "phase"},
        "blocks": [block("materials", 0, materials), *phases, output("qualities", 3, qualities)],
    }


def nylon():
    table = pd.read_csv(shared("data/nylon/trajectories.csv"))
    return table, {
        "batches": {"id_column": "batch_id", "phase_column": "Tag01"},
        "blocks": [block("autoclave", 0, table.columns[2:], trajectory=True)],
    }
