"""Histories with many rows to a batch, and following one batch row by row."""

import copy
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
from scipy.signal import lfilter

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
    return changed(batch, tag, lambda value: by and value + by, rows)


def changed(batch, tag, change, rows=slice(None)):
    """With a function applied to a tag's readings in a slice of its rows."""
    found = copy.deepcopy(batch)
    for row in found.rows[rows]:
        row["values"][tag] = change(row["values"][tag])
    return found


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


def dryer_by_clock():
    """With the clock as the time column, and all phases in one block."""
    table, spec = dryer()
    materials, phase, *_, qualities = spec["blocks"]
    tags = [tag for tag in phase["columns"] if tag != "ClockTime"]
    return table, {
        "batches": spec["batches"] | {"time_column": "ClockTime"},
        "blocks": [materials, block("dryer", 1, tags, trajectory=True), qualities | {"stage": 1}],
    }


def batch_in(table, batch_id, tags, phase_column="phase"):
    """One batch of a real table."""
    own = table[table.batch_id == batch_id]
    phases = own[phase_column].astype(str) if phase_column else [None] * len(own)
    pairs = zip(phases, own[tags].to_dict("records"), strict=True)
    return reactor.Batch({}, [{"phase": phase, "values": values} for phase, values in pairs], {})


def band_widths(model, table):
    """Each band's greatest width, as a multiple of its tag's whole range."""
    return [
        np.subtract(band["upper"], band["lower"]).max() / (table[tag].max() - table[tag].min())
        for phase in model.bands()
        for tag, band in phase["tags"].items()
    ]


def nylon():
    table = pd.read_csv(shared("data/nylon/trajectories.csv"))
    return table, {
        "batches": {"id_column": "batch_id", "phase_column": "Tag01"},
        "blocks": [block("autoclave", 0, table.columns[2:], trajectory=True)],
    }


ETCHER_TAGS = [f"x{i}" for i in range(16)]
ETCHER_SPEC = {
    "batches": {"id_column": "batch", "phase_column": "phase"},
    "blocks": [block("chamber", 0, ETCHER_TAGS, trajectory=True)],
}


def etcher(seed, offsets=(), noise=()):
    """Short, flat and noisy runs, whose tags move together with the chamber's state. Some tags are
    rounded, and some have heavy tails. A fault maps tags' numbers to offsets, in standard
    deviations of their noise, or to factors on that noise."""
    random, plant = np.random.default_rng(seed), np.random.default_rng(1)
    loadings, levels = plant.normal(size=(3, 16)), 100 + 10 * plant.normal(size=(2, 16))
    state, rows = random.normal(size=3) @ loadings + 0.15 * random.normal(size=16), []
    offsets, noise = (
        [dict(f).get(i, usual) for i in range(16)] for f, usual in ((offsets, 0), (noise, 1))
    )
    for level, phase in zip(levels, ("main", "over"), strict=True):
        count = random.integers(46, 55)
        errors = random.normal(size=(count, 16))
        errors[:, 12:] = random.standard_t(5, size=(count, 4)) * 0.6**0.5
        values = level + state + offsets + errors * noise
        values[:, :3] += 8 * np.exp(-np.arange(count) / 6)[:, None]
        values[:, 8:12] = values[:, 8:12].round()
        rows += [
            {"phase": phase, "values": dict(zip(ETCHER_TAGS, r, strict=True))}
            for r in values.tolist()
        ]
    return reactor.Batch({}, rows, {})


LATEX_TAGS = ["styrene", "butadiene", "feed", "reactor", "jacket", "density", "conversion", "heat"]
LATEX_SPEC = {
    "batches": {"id_column": "batch"},
    "blocks": [block("reactor", 0, LATEX_TAGS, trajectory=True)],
}


def latex(seed, impurity=0.0):
    """A semi-batch reactor of 200 rows in one phase. An impurity slows its reaction from the start,
    and is given in standard deviations of what good batches have."""
    random, time = np.random.default_rng(seed), np.arange(200)
    feeds = lfilter([0.6], [1, -0.8], random.normal(size=(2, 200)))
    rate = 1 - 0.01 * (random.normal() + impurity) + 0.005 * feeds[0]
    heat = rate * (1 - np.exp(-time / 5))
    conversion = lfilter([0.1], [1, -0.9], heat)
    true = [*(10 + 0.1 * feeds), 50 + 0 * time, 50 + heat, 50 - 10 * heat, 900 + 80 * conversion]
    true += [70 * conversion, 1000 * heat]
    noise = random.normal(size=(200, 8)) * [0.02, 0.02, 0.1, 0.05, 0.4, 2, 2, 40]
    values = (np.array(true).T + noise).tolist()
    return reactor.Batch(
        {}, [{"phase": None, "values": dict(zip(LATEX_TAGS, r, strict=True))} for r in values], {}
    )
