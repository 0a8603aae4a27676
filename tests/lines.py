"""Plants in time order: made-up ones with a known truth, and the public ones with their splits."""

from datetime import UTC
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.data import block, output, shared, shared_spec

START = pd.Timestamp("2024-01-01")


def wandering(random, shape, keep):
    """Of unit variance. Each row keeps that share of the one before."""
    shocks = random.normal(size=shape) * (1 - keep**2) ** 0.5
    shocks[0] /= (1 - keep**2) ** 0.5
    return lfilter([1], [1, -keep], shocks, axis=0)


def line(rows, delays=(70,), *, tags=40, every=1, keep=0.95, noise=0.2, drift=0.0, lag=0.0, seed=0):
    """A table of minutes and its spec, with a block and a stage for each delay.

    The blocks add up to `signal`, of variance 1, through a first-order `lag` that keeps that share.
    `truth` adds a slow drift and noise, and `y` is that in every `every`th row.
    """
    random, before = np.random.default_rng(seed), max(delays) + 200
    columns, blocks, signal = {}, [], np.zeros(rows + before)
    for stage, (delay, names) in enumerate(
        zip(delays, np.array_split(range(tags), len(delays)), strict=True)
    ):
        causes = wandering(random, (rows + before, 4), keep)
        readings = causes @ random.normal(size=(4, len(names)))
        readings += 0.3 * random.normal(size=readings.shape)
        effect = causes @ random.normal(size=4)
        signal += np.roll(effect / effect.std(), delay)
        columns |= {
            f"x{name}": 50 + reading[before:]
            for name, reading in zip(names, readings.T, strict=True)
        }
        blocks.append(block(f"step{stage}", stage, [f"x{name}" for name in names]))
    signal = lfilter([1 - lag], [1, -lag], signal)[before:]
    signal /= signal.std()
    truth = (
        100
        + signal
        + drift * wandering(random, rows, 1 - 5 / rows)
        + noise * random.normal(size=rows)
    )
    table = pd.DataFrame(
        {
            "time": pd.date_range(START, periods=rows, freq="min"),
            **columns,
            "signal": 100 + signal,
            "truth": truth,
        }
    )
    table["y"] = table.truth.where(table.index % every == 0)
    return table, {"blocks": [*blocks, output("lab", len(delays) - 1, ["y"])], "series": {}}


class Split(NamedTuple):
    earlier: pd.DataFrame
    later: pd.DataFrame
    spec: dict
    late: int  # steps, until a result is known
    every: int  # of the results, which are revealed

    @property
    def outputs(self):
        return self.spec["blocks"][-1]["columns"]


def debutanizer():
    table = pd.read_csv(shared("data/debutanizer/data.csv"))
    return Split(table[:1604], table[1604:], _one_block(table, ["y"]), late=4, every=1)


def turbine():
    table = pd.read_csv(shared("data/gas-turbine/data.csv"))
    is_earlier = table.pop("year") <= 2013
    return Split(table[is_earlier], table[~is_earlier], _one_block(table, ["CO", "NOX"]), 8, 24)


def tablets():
    laboratory, process = (
        pd.read_csv(shared(f"data/tablets/{name}.csv"), sep=";", skipinitialspace=True)
        for name in ("Laboratory", "Process")
    )
    table = laboratory.merge(process, on="batch", suffixes=("", " again"))
    spec = shared_spec("tablets", grade_column="code", series={})
    return Split(table[table.batch <= 804], table[table.batch > 804], spec, late=3, every=1)


def hidden_delay(seed=0):
    table, spec = line(30_000, every=120, drift=0.2, seed=seed)
    return Split(table[:20_000], table[20_000:], spec, late=60, every=1)


def _one_block(table, outputs):
    inputs = [name for name in table if name not in outputs]
    return {"blocks": [block("process", 0, inputs), output("lab", 0, outputs)], "series": {}}


def readings_of(table, outputs=("y",), late=1, every=1, grade=None):
    """In the order of arrival. A result comes just before the step that is `late` after its own."""
    times = table["time"] if "time" in table else pd.date_range(START, periods=len(table), freq="h")
    times = [time.to_pydatetime().replace(tzinfo=UTC) for time in times]
    grades = [{"grade": str(name)} for name in table[grade]] if grade else [{}] * len(table)
    inputs = table.select_dtypes("number").drop(
        columns=[*outputs, grade, "signal", "truth"], errors="ignore"
    )
    rows = inputs.astype(float).astype(object).where(inputs.notna(), None).to_dict("records")
    due = {}
    for name in outputs:
        for row in np.flatnonzero(table[name].notna())[::every].tolist():
            due.setdefault(row + late, {})[name] = float(table[name].iloc[row])
    readings = []
    for row, values in enumerate(rows):
        if row in due:
            readings.append({"time": times[row - late], "values": due[row]})
        readings.append({"time": times[row], "values": values, **grades[row]})
    return readings


def rmse(observed, predicted):
    return np.sqrt(np.nanmean((np.asarray(observed) - np.asarray(predicted)) ** 2))


def r2(observed, predicted):
    """About the observed values' own mean."""
    observed, predicted = np.asarray(observed), np.asarray(predicted)
    known = ~np.isnan(observed)
    return 1 - np.mean((observed - predicted)[known] ** 2) / np.var(observed[known])


def estimates(results, name="y"):
    """Steps x value, lower and upper."""
    return pd.DataFrame([result["predictions"].get(name, {}) for result in results])


def covered(observed, found):
    observed = np.asarray(observed)
    return ((found.lower <= observed) & (observed <= found.upper))[~np.isnan(observed)].mean()
