"""The simple rules beside every model, and `auto`'s fit for each output."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_predict

from tests.data import Plant, block, fit, output, predicted, warnings_of
from tests.lines import line, r2, rmse, wandering


def graded_noise():
    """The grade sets the output, and the inputs tell nothing."""
    plant = Plant()
    table = plant.rows(400).assign(grade=plant.random.choice(list("ABC"), 400))
    table["y0"] = table.grade.map({"A": 0, "B": 3, "C": 9}) + plant.random.normal(size=400)
    return table, plant.spec | {"grade_column": "grade"}


def test_the_rules_are_held_out_in_the_models_own_folds():
    table, spec = graded_noise()
    stage, y = fit(table, spec).summary.stages[-1], table.y0.to_numpy()
    grades = pd.get_dummies(table.grade)
    expected = {
        "mean": cross_val_predict(DummyRegressor(), grades, y, cv=KFold(10)),
        "grade_mean": cross_val_predict(LinearRegression(), grades, y, cv=KFold(10)),
        "last_result": [y[40:].mean(), *y[:-1]],
    }
    found = stage.outputs["y0"].baseline_rmsecv.model_dump()
    assert found == pytest.approx({rule: rmse(y, values) for rule, values in expected.items()})
    shares = [
        r2(table[name], cross_val_predict(LinearRegression(), grades, table[name], cv=KFold(10)))
        for name in ("y0", "y1")
    ]
    assert stage.baseline_q2.grade_mean == pytest.approx(np.mean(shares))


def test_a_model_that_only_knows_the_grades_means_says_so():
    model = fit(*graded_noise())
    warning = warnings_of(model)["no_better_than_baseline"]
    assert model.summary.stages[-1].outputs["y0"].q2 > 0.9
    assert warning.columns == ["y0"]
    assert "grade's mean" in warning.message


def test_a_good_model_has_no_such_warning():
    plant = Plant()
    model = fit(plant.rows(300), plant.spec)
    assert "no_better_than_baseline" not in warnings_of(model)
    assert model.summary.stages[-1].baseline_q2.grade_mean is None


def test_a_model_that_the_last_result_beats_is_pointed_to_series():
    table, spec = line(1500, [30], tags=6)
    static = warnings_of(fit(table, spec, series=None))["no_better_than_baseline"]
    assert "the last result" in static.message
    assert '"series"' in static.message
    assert "no_better_than_baseline" not in warnings_of(fit(table, spec))


def test_a_series_is_judged_forward_in_time():
    table, spec = line(1000, [0], tags=6)
    table["y"] = wandering(np.random.default_rng(1), 1000, 0.999)
    model = fit(table, spec)
    found, y = model.summary.series.stages[0].outputs["y"], table.y.to_numpy()
    assert found.tested_results == 300
    assert found.baseline_rmse.mean == pytest.approx(rmse(y[700:], y[:700].mean()))
    assert found.baseline_rmse.last_result == pytest.approx(rmse(y[700:], y[699:-1]))
    # Nothing beats the last value of a random walk.
    assert "the last result" in warnings_of(model)["no_better_than_baseline"].message


def test_auto_fits_outputs_alone_where_they_differ():
    """One output needs many components and the others one, so no single count serves all."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(1060, 30)) * np.geomspace(1, 0.1, 30)
    inputs[:, 0] *= 3
    table = pd.DataFrame(inputs @ np.linalg.qr(random.normal(size=(30, 30)))[0]).add_prefix("x")
    blocks = [block("x", 0, table), output("y", 0, ["deep", "y0", "y1", "y2"])]
    table["deep"] = inputs[:, 1:12] @ (1 / inputs[:, 1:12].std(axis=0))
    for name in ("y0", "y1", "y2"):
        table[name] = inputs[:, 0] + 2 * random.normal(size=len(table))
    auto, together = (fit(table[:60], {"blocks": blocks}, method=m) for m in ("auto", "mbpls"))
    assert auto.summary.stages[0].per_response
    assert not together.summary.stages[0].per_response
    ours, theirs = (
        np.mean([r2(table[name][60:], values) for name, values in predicted(m, table[60:]).items()])
        for m in (auto, together)
    )
    assert ours > theirs + 0.03
