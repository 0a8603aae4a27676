"""Plants with shutdowns, modes and faults: made-up ones, and the public ones with their labels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.data import block, shared, shared_spec
from tests.lines import START, turbine, wandering

TAGS = [f"x{i}" for i in range(20)]
SPEC = {"blocks": [block("feed", 0, TAGS[:10]), block("reactor", 1, TAGS[10:])]}
NOISE = 0.3  # of each sensor, beside the four causes that they share

FAULTS = [1, 4, 5, 10, 11, 14, 16, 19, 20]  # of Tennessee Eastman
TURBINE_EPISODE = 28_400, 31_900  # rows of a growing disturbance; model-labelled from a plot
PATIENCE = 48  # steps, after which the turbine's operator accepts an alarm


def plant(rows, keep=0.5, seed=0):
    """Minutes of normal operation. Each row's causes keep that share of those before."""
    random = np.random.default_rng(seed)
    loadings = random.normal(size=(4, len(TAGS)))
    values = wandering(random, (rows, 4), keep) @ loadings
    values += 50 + NOISE * random.normal(size=values.shape)
    times = pd.date_range(START, periods=rows, freq="min")
    return pd.DataFrame(values, columns=TAGS).assign(time=times)


def stopped(table, is_stopped, ramp=1, seed=0):
    """Half of the tags are flows that fall to zero, and half temperatures that fall to 20."""
    noise = 0.1 * np.random.default_rng(seed).normal(size=(len(table), len(TAGS)))
    share = np.convolve(is_stopped, np.ones(ramp) / ramp, "same")[:, None]
    changed = table.copy()
    changed[TAGS] += share * (np.resize([0, 20], len(TAGS)) + noise - table[TAGS])
    return changed


def in_modes(table, modes, apart=8, seed=0):
    levels = apart * np.random.default_rng(seed).normal(size=(max(modes) + 1, len(TAGS)))
    changed = table.copy()
    changed[TAGS] += levels[modes]
    return changed


def shifted(table, tag, by, rows=slice(None)):
    changed = table.copy()
    changed.iloc[rows, table.columns.get_loc(tag)] += by
    return changed


def flagged(model, table):
    return model.score_table(table)["fault"].mean()


def biased_flagged(model, table, deviations):
    """The share flagged with one sensor off by 6 of the `deviations`, over all sensors."""
    return np.mean([flagged(model, shifted(table, t, 6 * deviations[t])) for t in TAGS])


class Run(NamedTuple):
    readings: pd.DataFrame
    is_faulty: np.ndarray


class Case(NamedTuple):
    history: pd.DataFrame
    spec: dict
    runs: list[Run]


def tennessee_eastman():
    spec = shared_spec("tennessee-eastman", series={})
    names = ["normal_train", "normal_test", *(f"fault_{number:02}" for number in FAULTS)]
    history, *later = (pd.read_csv(shared(f"data/tennessee-eastman/{n}.csv")) for n in names)
    inputs = [column for each in spec["blocks"][:-1] for column in each["columns"]]
    runs = [Run(run[inputs], (run.index >= 160) & (at > 0)) for at, run in enumerate(later)]
    return [Case(history, spec, runs)]


def pump_loop():
    for file in sorted(shared("data/pump-loop").glob("run_*.csv")):
        run = pd.read_csv(file, sep=";", parse_dates=["datetime"])
        is_faulty, run = run.pop("anomaly").to_numpy() > 0, run.drop(columns="changepoint")
        spec = {"blocks": [block("loop", 0, run.columns[1:])], "series": {}}
        run = run.rename(columns={"datetime": "time"})
        yield Case(run[:400], spec, [Run(run[400:], is_faulty[400:])])


def gas_turbine():
    earlier, later, spec, _, _ = turbine()
    is_inside = (later.index >= TURBINE_EPISODE[0]) & (later.index < TURBINE_EPISODE[1])
    return Case(earlier, spec, [Run(later[spec["blocks"][0]["columns"]], is_inside)])


def f1(in_alarm, is_faulty):
    return 2 * np.sum(in_alarm & is_faulty) / (in_alarm.sum() + is_faulty.sum())
