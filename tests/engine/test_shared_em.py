"""Folds that start from the whole table's EM must end where they would have without it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from engine import Spec
from engine.data.training_set import read_training_set
from engine.methods.base import Terms
from engine.training.cross_validation import cross_validate
from engine.training.held_out import condensed, squared_errors
from engine.training.plans import plan_stage
from engine.training.split import Split
from tests.data import Plant

ROWS, LAST_FOLD = 6000, slice(5400, None)


def steady(table):
    pass


def shifted(table):
    table.loc[LAST_FOLD, ["a0", "y0"]] += 3


def relation_broken(table):
    table["a1"] = table["a0"] + 0.01 * table["c0"].sample(frac=1, random_state=0).to_numpy()
    table.loc[LAST_FOLD, "a1"] += 5


def hardly_measured_elsewhere(table):
    table.loc[1000:5399, "b0"] = np.nan
    table.loc[LAST_FOLD, "b0"] *= -1


def constant_elsewhere(table):
    table.loc[:5399, "b0"] = 101.325


def analyser_out(table):
    table.loc[1000:1299, ["a0", "a1", "b0", "b1"]] = np.nan


def split_of(table, plant):
    spec = Spec.model_validate(plant.spec | {"method": "auto"})
    whole = Split.whole(read_training_set(table, spec))
    whole.prepare()
    return whole


def covariance_of(found):
    rows = found.rows * found.scale.spread
    return rows.T @ rows / found.freedom


@pytest.mark.parametrize(
    "change",
    [steady, shifted, relation_broken, hardly_measured_elsewhere, constant_elsewhere, analyser_out],
)
def test_a_fold_is_fitted_as_if_its_held_out_rows_were_not_in_the_table(change):
    plant = Plant(width=2)
    table = plant.rows(ROWS)
    change(table)
    table = plant.with_gaps(table, 0.01).assign(y1=table["y1"])  # every row keeps a result
    fold, alone = split_of(table, plant).without(9), split_of(table[:5400], plant)

    for found, expected in (fold.process, alone.process), (fold.modelled, alone.modelled):
        measured = pd.DataFrame(table[:5400].to_numpy()[:, : found.rows.shape[1]])
        assert_allclose(found.scale.centres[0], measured.mean(), rtol=1e-9)
        assert_allclose(found.scale.spread, measured.std(), atol=1e-9)
        varying = np.ix_(*[expected.scale.spread > 0] * 2)
        ratios = np.linalg.solve(covariance_of(expected)[varying], covariance_of(found)[varying])
        assert_allclose(np.linalg.eigvals(ratios).real, 1, atol=0.005)


def test_the_folds_of_a_steady_plant_do_not_read_their_rows_again():
    plant = Plant(width=2)
    whole = split_of(plant.with_gaps(plant.rows(ROWS), 0.01), plant)
    expected = whole.without(3).modelled.rows
    whole.data.values[:] = 0.0
    assert_allclose(whole.without(3).modelled.rows, expected)


def test_missing_results_add_nothing_to_the_held_out_error():
    random = np.random.default_rng(0)
    scores, loadings = random.normal(size=(50, 4)), random.normal(size=(4, 3))
    observed = np.where(random.random((50, 3)) < 0.3, np.nan, random.normal(size=(50, 3)))
    scores[0], observed[0] = 1e12, np.nan
    steps, weights = np.array([1, 1, 2, 3]), np.array([1.0, 0.5, 2.0])

    errors = [observed - scores[:, steps <= a] @ loadings[steps <= a] for a in (1, 2, 3, 4)]
    found = squared_errors(observed, Terms(scores, loadings, steps), 4, weights)
    assert_allclose(found, [np.nansum(each**2 * weights) for each in errors])


def test_condensed_rows_keep_the_error_of_a_nearly_exact_fit():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(500, 5)) * [1, 1e8, 1e-8, 0, 1]
    inputs[:, 4] = inputs[:, 0]
    slopes = np.array([[1, 1e-8, 1e8, 1, 1], [1, 0, 0, 0, 0]]).T
    observed = inputs @ slopes + random.normal(size=(500, 2)) * [1e-5, 1]
    inputs[0, 0], observed[0], observed[1:20, 1] = 1e12, np.nan, np.nan

    few_inputs, few_observed = condensed([inputs, observed])
    assert len(few_inputs) <= 20 + 7
    expected = np.nansum((observed - inputs @ slopes) ** 2, axis=0)
    assert_allclose(np.nansum((few_observed - few_inputs @ slopes) ** 2, axis=0), expected, 1e-3)


def test_the_errors_from_condensed_rows_are_those_of_the_held_out_rows():
    plant = Plant(width=2)
    whole = split_of(plant.with_gaps(plant.rows(ROWS), 0.02), plant)
    held_out = cross_validate(whole, [plan_stage(whole, 2)], lambda done: None)
    finished = [errors for errors in held_out.errors.values() if len(errors.folds) == 10]
    assert len(finished) >= 6
    for errors in finished:
        assert errors.folds[0][0].inputs is not None
        observed = whole.data.cells(errors.rows, errors.columns)
        totals = np.nansum((observed - np.nanmean(observed, axis=0)) ** 2, axis=0)
        for count in 1, errors.most_components:
            left = np.nansum(errors.at(whole.data, count, 0, slice(None)) ** 2, axis=0)
            assert_allclose(errors.squares[:, count - 1].sum(), (left / totals).sum(), rtol=1e-9)
