"""Ridge regression, and the target projection that describes it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from engine.errors import SpecError
from engine.methods.base import ScaledBlocks
from engine.methods.ridge import projection_of
from tests.data import Plant, coverage, fit, predicted
from tests.engine.linear_plants import KINDS, errors_over_ridges, linear_plant


def test_a_target_projection_keeps_the_predictor_and_counts_shared_variance_once():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 5))
    inputs -= inputs.mean(axis=0)
    first, second = rng.normal(size=(2, 5))
    coefficients = np.column_stack([first, 2 * first, np.zeros(5), second])
    predicted = inputs @ coefficients
    known = {"a": inputs[:, :2], "b": inputs[:, 2:]}

    found = projection_of(ScaledBlocks(known, {}, {"y": predicted}, [], 40), coefficients)

    assert found.terms.rotation @ found.terms.loadings == pytest.approx(coefficients)
    parts = [block.rotation * block.super_weights for block in found.blocks.values()]
    assert sum(parts) == pytest.approx(found.rotation)
    for name, block in known.items():
        slopes = [np.linalg.lstsq(predicted[:, :count], block)[0] for count in range(1, 5)]
        shares = [((predicted[:, : len(s)] @ s) ** 2).sum() / (block**2).sum() for s in slopes]
        assert found.explained[name] == pytest.approx(shares)


@pytest.mark.parametrize("kind", ["unlike outputs", "few rows"])
def test_ridge_equals_scikit_learns_at_each_outputs_own_penalty(kind):
    table, later, spec = linear_plant(kind, 0)
    model = fit(table, spec, method="ridge")
    tags = table.filter(like="x")
    scaled, unseen = ((rows[tags.columns] - tags.mean()) / tags.std() for rows in (table, later))
    stage, ours = model.report().stages[0], predicted(model, later[:20])
    for each in stage.fits:
        (name,) = each.outputs
        peer = Ridge(each.penalty).fit(scaled, table[name])
        assert_allclose(ours[name], peer.predict(unseen[:20]), atol=1e-6)
        vip = np.concatenate([block.vip for block in each.blocks])
        assert_allclose(vip, np.abs(peer.coef_) / np.sqrt(np.mean(peer.coef_**2)), atol=1e-6)
        together = sum(link.total_contribution for link in each.links)
        assert together == pytest.approx(peer.score(scaled, table[name]))
        assert each.components == len(each.q2_by_components) == 1
    assert len({each.penalty for each in stage.fits}) > 1 or kind == "few rows"


@pytest.mark.parametrize("gaps", ["em", "nipals"])
def test_ridge_keeps_its_coverage_with_gaps(gaps):
    plant = Plant()
    model = fit(plant.with_gaps(plant.rows(300), 0.1), plant.spec, method="ridge", gaps=gaps)
    assert model.summary.stages[-1].q2 > 0.7
    assert 0.9 < coverage(model, plant.rows(1000)) < 0.99


@pytest.mark.parametrize("option", [{"components": 2}, {"randomization": {}}])
def test_ridge_has_no_components_to_set_or_test(option):
    plant = Plant()
    with pytest.raises(SpecError, match="a penalty in place of components"):
        fit(plant.rows(30), plant.spec, method="ridge", **option)


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 13), marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_auto_is_never_far_behind_ridge_regression(kind, seeds):
    ratios = [errors_over_ridges(kind, seed).mean() for seed in seeds]
    # A few dozen rows cannot tell the methods apart.
    worst, usual = (1.2, 1.06) if kind == "few rows" else (1.05, 1.02)
    assert max(ratios) < worst
    assert len(seeds) == 1 or np.mean(ratios) < usual
