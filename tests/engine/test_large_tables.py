"""What saves time and memory on large tables leaves the model as it would be."""

import json

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose

from engine.data import training_set
from tests.data import Plant, edges, fit, predicted
from tests.stored.test_stored_formats import assert_still


@pytest.mark.parametrize("method", ["network", "block_pls", "path"])
@pytest.mark.slow
def test_held_out_errors_of_wide_blocks_are_those_of_refits(method):
    plant = Plant(width=90)
    table, folds = plant.rows(40), np.arange(40) // 10
    options = {"method": method, "components": 2, "tolerance": 1e-12, "monitor_components": 1}
    spec = plant.spec | options | {"cross_validation": {"folds": 4}}
    refits = [fit(table[folds != fold], spec) for fold in range(4)]
    for stage in fit(table, spec).report().stages:
        expected = [
            predicted(refit, table[folds == fold], stage=stage.stage).y0
            for fold, refit in enumerate(refits)
        ]
        assert_allclose(stage.held_out["y0"].predicted, np.concatenate(expected), rtol=1e-7)


@pytest.mark.slow
def test_auto_drops_a_method_that_is_clearly_behind_and_says_so():
    plant = Plant(width=10)
    table, spec = plant.rows(600), plant.spec | {"max_components": 5}
    spec["edges"] = edges("a>b", "b>c", "c>y")  # a bare chain, on which `path` does badly
    model = fit(table, spec, method="auto")
    stage = model.summary.stages[2]
    scores = {each.method: each for each in stage.comparison}
    in_full = {method: fit(table, spec, method=method).summary.stages[2].q2 for method in scores}

    assert {method: each.folds for method, each in scores.items() if each.folds} == {"path": 2}
    assert 1 - scores.pop("path").q2 == pytest.approx(1 - in_full["path"], rel=0.25)
    assert 1 - in_full["ridge"] > 0.98**2 * (1 - stage.q2)  # short of the margin that it needs
    assert stage.method == max((m for m in in_full if m != "ridge"), key=in_full.get)
    assert [each.q2 for each in scores.values()] == pytest.approx([in_full[m] for m in scores])


@pytest.mark.parametrize(
    ("rows", "width", "gaps", "method"),
    [
        (300, 5, 0.05, "mbpls"),
        (300, 5, 0.05, "network"),
        (300, 5, 0.05, "auto"),
        (40, 50, 0, "auto"),
        (40, 20, 0.02, "block_pls"),
    ],
)
@pytest.mark.slow_except("300-5-0.05-auto")
def test_neither_threads_nor_sparing_memory_change_a_model(monkeypatch, rows, width, gaps, method):
    plant = Plant(width=width)
    table = plant.with_gaps(plant.rows(rows), gaps)
    given = table.copy()
    spec = plant.spec | {"method": method, "max_components": 2, "cross_validation": {"folds": 4}}
    usual = fit(table, spec)
    with parallel_config("threading", n_jobs=3):
        assert fit(table, spec).to_bytes() == usual.to_bytes()
        monkeypatch.setattr(training_set, "_BULKY_CELLS", 0)
        spared = fit(table, spec)
    assert_still(*(json.loads(each.report().model_dump_json()) for each in (spared, usual)))
    assert table.equals(given)
