"""The plants on which soft sensors are judged, each with its split and the figure to reach."""

import io
import runpy
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from engine.numerics.arrays import runs
from tests import furnace, lines
from tests.data import block, fit, output, shared


class Case(NamedTuple):
    split: lines.Split
    least_r2: float | None = None  # the mean over the outputs
    most_rmse: float | None = None
    truth: np.ndarray | None = None  # of the later rows, where the plant is made up


def tecator():
    table = pd.read_csv(shared("data/tecator/data.csv"))
    spectrum = block("spectrum", 0, table.filter(like="nm"), preprocessing=[{"kind": "snv"}])
    spec = {"blocks": [spectrum, output("lab", 0, ["fat"])]}
    return Case(lines.Split(table[:172], table[172:], spec, 1, 1), most_rmse=0.8)


def wind_turbine():
    table = pd.read_csv(shared("data/wind-turbine/data.csv"), parse_dates=["time"])
    table = table[table.power >= 1]
    is_earlier = table.time < "2018-07"
    spec = {"blocks": [block("weather", 0, ["wind"]), output("meter", 0, ["power"])]}
    return Case(lines.Split(table[is_earlier], table[~is_earlier], spec, 1, 1), most_rmse=245)


def ladle_furnace(server):
    """The server joins the five raw files."""
    dataset, spec = furnace.prepare(server)
    content = server.get(f"/v1/datasets/{dataset['id']}/csv").content
    table = pd.read_csv(io.BytesIO(content), parse_dates=["first sample", "last sample"])
    for name in "first sample", "last sample":
        table[name] = table[name].dt.tz_localize(None)
    return Case(lines.Split(table, table[furnace.later_heats(table)], spec, 1, 1), most_rmse=8.7)


def gas_turbine():
    return Case(lines.turbine(), least_r2=0.66)


@cache
def made_up():
    """By name. They share one stream of random numbers, and so are made together."""
    module, cases = runpy.run_path(str(shared("plants.py"))), {}
    for name in "throughput", "ratio", "optimum", "many_tags":
        columns, truth, measured, every = module[name]()
        table = pd.DataFrame(columns).assign(result=pd.Series(measured)[::every])
        series = {"throughput_column": "flow"} if name == "throughput" else {}
        spec = {"blocks": [block("plant", 0, columns), output("lab", 0, ["result"])]}
        split = lines.Split(table[:20_000], table[20_000:], spec | {"series": series}, 30, 1)
        cases[name] = Case(split, least_r2=0.95, truth=truth[20_000:])
    return cases


def trained(case, nonlinear=True):
    return fit(case.split.earlier, case.split.spec, nonlinear=nonlinear)


def later_estimates(model, split):
    """By output. With `series` they are a stream's, whose results come late."""
    if "series" not in split.spec:
        found = model.score_table(split.later)["predictions"]
        return {name: pd.DataFrame(found[name]) for name in split.outputs}
    late = {"result_delay_steps": split.late, "result_every": split.every}
    results = list(model.replay(split.later, **late))
    return {name: lines.estimates(results, name) for name in split.outputs}


def figure(case, predicted):
    """The RMSE where the case has a target for that, and otherwise the mean R²."""
    measure, later = lines.rmse if case.most_rmse else lines.r2, case.split.later
    truths = {n: later[n] if case.truth is None else case.truth for n in case.split.outputs}
    return np.mean([measure(truth, predicted[name]) for name, truth in truths.items()])


def coverage(split, estimates):
    return np.mean([lines.covered(split.later[name], each) for name, each in estimates.items()])


def wind_losses(table):
    """The losses of two hours or more, and which rows are sound. Model-labelled from the maker's
    power curve: under 60% of it is a loss, where it is over 500 kW, and over 85% is sound."""
    is_loss = ((table.curve > 500) & (table.power < 0.6 * table.curve)).to_numpy()
    losses = [each for each in runs(is_loss) if each.stop - each.start >= 12]
    return losses, ((table.curve > 500) & (table.power > 0.85 * table.curve)).to_numpy()


def in_residual_alarm(results):
    return np.array([any(a["kind"] == "residual" for a in each["alarms"]) for each in results])
