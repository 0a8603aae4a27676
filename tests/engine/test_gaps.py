"""The short cuts for gaps, against the matrices written out."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from engine.numerics.covariance import estimate
from engine.numerics.gaps import ScatteredGaps, patterns_of
from tests.data import Plant, block, fit, output


def conditional(covariance, missing):
    """Measured columns -> completed ones, and the covariance of the estimates' errors."""
    seen = np.setdiff1d(range(len(covariance)), missing)
    completion = np.zeros_like(covariance)
    completion[seen] = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
    return completion, covariance - covariance @ completion


def written_out(covariance):
    return covariance.factors @ covariance.factors.T + np.diag(covariance.noise**2)


def box_limits(monitor, missing, tails):
    """Box (1954): x A x' is near g chi²(h), with g h = tr(AS) and g² h = tr(ASAS)."""
    spread = covariance = written_out(monitor.covariance)
    if monitor.covariance.is_full:  # its noise is only a floor under the variances
        spread = monitor.covariance.factors @ monitor.covariance.factors.T
    unmeasured = np.isin(range(len(covariance)), missing)
    maps = monitor.parts(conditional(covariance, missing)[0], unmeasured)
    forms = [each.T @ spread @ each for each in maps]
    means, squares = np.array([(np.trace(form), np.trace(form @ form)) for form in forms]).T
    return squares / means * stats.chi2.isf(tails, means**2 / squares)


def limits_in(result):
    of_blocks = (block[name] for block in result["blocks"].values() for name in ("t2", "spe"))
    statistics = [result["t2"], result["spe"], result["residual_t2"], *of_blocks]
    return np.array([each["limit"] if each else np.nan for each in statistics])


@pytest.mark.parametrize(
    ("rows", "unit", "missing"),
    [
        (400, 1, [4]),
        (400, 1, [0, 1, 20]),  # a valve and its flow, both
        (400, 1, list(range(0, 36, 3))),
        (400, 1, [*range(10), *range(12, 20)]),
        (50, 1, [0, 7, 30]),  # too few rows for a full covariance
        (400, 1e4, [13]),  # which leaves next to nothing of its block's SPE
    ],
)
def test_limits_under_a_gap_follow_from_its_traces(rows, unit, missing):
    plant = Plant(width=12)
    table = plant.rows(rows)
    table["a1"] = table.a0 + 0.003 * plant.random.normal(size=rows)
    table["b1"] *= unit
    model = fit(table, plant.spec, scaling="standard" if unit == 1 else "none", max_components=3)
    stage, complete = model._contents.parameters.submodels[0].stages[-1], table.iloc[0].to_dict()
    holed = complete | {plant.inputs[index]: None for index in missing}

    found = limits_in(model.score(holed)) / limits_in(model.score(complete))
    expected = [box_limits(stage.monitor, each, stage.limits.tails) for each in (missing, [])]
    is_kept = ~np.isnan(found)
    assert is_kept.sum() >= 7
    assert_allclose(found[is_kept], np.divide(*expected)[is_kept], rtol=1e-6)


def test_a_block_of_one_missing_sensor_has_no_limits():
    plant = Plant(width=6)
    *inputs, _ = plant.spec["blocks"]
    spec = {"blocks": [*inputs, block("d", 2, ["y1"]), output("y", 2, ["y0"])], "method": "mbpls"}
    table = plant.rows(200)
    result = fit(table, spec).score(table.iloc[0].to_dict() | {"y1": None})
    assert result["blocks"]["d"] == {"t2": None, "spe": None}
    assert result["blocks"]["c"]["spe"]["limit"] > 0


@pytest.mark.parametrize(("rows", "share"), [(7, 0.2), (3000, 0.1), (300, 0.7)])
def test_scattered_gaps_get_their_conditional_means_and_products(rows, share):
    plant = Plant(width=6)
    covariance = estimate((plant.rows(500) - 10).to_numpy(), 499, 0)
    holed = plant.with_gaps(plant.rows(rows) - 10, share).to_numpy()
    gaps, full = np.isnan(holed), written_out(covariance)
    zeroed = np.where(gaps, 0.0, holed)
    parts = [conditional(full, np.flatnonzero(row)) for row in gaps]
    filled = np.array([row @ part[0] for row, part in zip(zeroed, parts, strict=True)])

    assert_allclose(covariance.complete(holed), filled, atol=1e-6)
    added = ScatteredGaps(gaps).added_moments(zeroed, covariance.precision)[1]
    expected = filled.T @ filled + sum(errors for _, errors in parts)
    assert_allclose(zeroed.T @ zeroed + added, expected, atol=1e-6 * rows)


@pytest.mark.parametrize("width", [1, 7, 64, 65, 130])
@pytest.mark.parametrize("order", "CF")
def test_patterns_come_commonest_first(width, order):
    gaps = np.array(np.random.default_rng(0).random((500, width)) < 0.5 / width, order=order)
    counted = Counter(tuple(np.flatnonzero(row)) for row in gaps if row.any()).most_common()
    found = patterns_of(gaps)
    assert [(tuple(missing), len(rows)) for missing, rows in found] == counted
    assert all((gaps[rows] == np.isin(range(width), missing)).all() for missing, rows in found)
    assert len(patterns_of(gaps, at_least=3)) == sum(count >= 3 for _, count in counted)
