"""Soft sensors with and without `nonlinear`, beside ridge regression and LightGBM."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.data import inputs_of
from benchmarks.measuring import at_least, at_most, show
from benchmarks.plants import bias_update
from engine import Spec
from engine.hosting import HostedModel
from tests import lines
from tests import soft_sensors as plants
from tests.service.conftest import running

_PEERS = [
    lambda: make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 5, 17))),
    lambda: lightgbm.LGBMRegressor(verbose=-1),
]
_WINDOWS = 1, 2, 4, 8, 16, 32, 64, 128  # each is as wide as it is old


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, running(Path(folder)) as server:
        furnace = plants.ladle_furnace(server)
    cases = {f"`{name}`": case for name, case in plants.made_up().items()} | {
        "Tecator": plants.tecator(),
        "Wind turbine": plants.wind_turbine(),
        "Ladle furnace": furnace,
        "Gas turbine": plants.gas_turbine(),
        "Debutanizer": plants.Case(lines.debutanizer()),
        "Tablets by grade": plants.Case(lines.tablets()),
        "Hidden delay of 70": plants.Case(lines.hidden_delay()),
    }
    header = ["Plant", "Figure", "Ridge", "LightGBM", "Linear", "`nonlinear`", "Target", "Covered"]
    show("Later rows", header, ([title, *_row(case)] for title, case in cases.items()))


def _row(case: plants.Case) -> Iterator[str]:
    yield "RMSE" if case.most_rmse else "R²"
    for peer in _PEERS:
        figures = [plants.figure(case, each) for each in _by_peer(case.split, peer)]
        yield f"{min(figures) if case.most_rmse else max(figures):.3g}"
    for nonlinear in False, True:
        estimates = plants.later_estimates(plants.trained(case, nonlinear), case.split)
        found = plants.figure(case, {name: each.value for name, each in estimates.items()})
        if not nonlinear:
            yield f"{found:.3g}"
    if case.most_rmse:
        yield from at_most(found, case.most_rmse)
    else:
        yield from at_least(found, case.least_r2) if case.least_r2 else (f"{found:.3g}", "")
    covered = plants.coverage(case.split, estimates)
    yield f"{covered:.1%}" + ("" if 0.9 <= covered <= 0.98 else " **missed**")


def _by_peer(split: lines.Split, peer) -> Iterator[pd.DataFrame]:
    """In a series it is also given past means of each tag, and a bias update. The best counts."""
    spec, count = Spec.model_validate(split.spec), len(split.earlier)
    table = pd.concat([split.earlier, split.later], ignore_index=True)
    is_trained = table.index < count
    names = [*inputs_of(split.spec), *(each.column for each in spec.select)]
    columns = HostedModel.with_calculated(spec, {n: c.to_numpy() for n, c in table.items()}, names)
    for each in spec.select:
        values = pd.Series(columns[each.column])
        is_trained &= values.between(each.minimum or -np.inf, each.maximum or np.inf)
    inputs = pd.DataFrame({name: columns[name] for name in inputs_of(split.spec)}, dtype=float)
    if spec.blocks[0].preprocessing:  # SNV
        inputs = inputs.sub(inputs.mean(axis=1), axis=0).div(inputs.std(axis=1), axis=0)
    if spec.grade_column:
        inputs = inputs.join(pd.get_dummies(table[spec.grade_column], dtype=float))
    past = [inputs.rolling(width).mean().shift(width) for width in _WINDOWS]
    for parts in [[inputs], [inputs, *past]] if spec.series else [[inputs]]:
        rows = pd.concat(parts, axis=1).pipe(lambda t: t.fillna(t[is_trained].mean())).to_numpy()
        rows, predicted = np.nan_to_num(rows), {}
        for name in split.outputs:
            known = is_trained & table[name].notna()
            predicted[name] = peer().fit(rows[known], table[name][known]).predict(rows[count:])
        yield (found := pd.DataFrame(predicted))
        if spec.series:
            yield found + bias_update(split, found)
