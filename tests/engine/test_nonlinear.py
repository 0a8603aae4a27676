"""`nonlinear`, on plants whose truth is a formula, and beside the libraries behind its families."""

import sys
from functools import cache

import lightgbm
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF

from engine import Model
from engine.fitted.nonlinear import INTERVALS, Kernel
from engine.nonlinear.trees import as_arrays
from service.demo import reactor
from tests import batches
from tests.data import block, coverage, fit, output, predicted, results, warnings_of
from tests.engine.linear_plants import KINDS, linear_plant
from tests.lines import estimates, line, r2, rmse

TAGS = ["a", "b", "c", "d"]
SPEC = {"blocks": [block("p", 0, TAGS), output("lab", 0, ["y"])], "nonlinear": True}
TRUTHS = {
    "peak": lambda a, b, c, d: 50 - 2 * a**2 + 1.5 * b * c + d,
    "switch": lambda a, b, c, d: 50 + 4 * ((a > 0.3) & (b < 0)) + c,
    "saturation": lambda a, b, c, d: 50 + 5 * np.tanh(a + b - c),
}


def plant(kind, rows, seed=0):
    """The tags read 20 more than the formula's."""
    random = np.random.default_rng(seed)
    tags = random.normal(size=(4, rows))
    table = pd.DataFrame(20 + tags.T, columns=TAGS).assign(truth=TRUTHS[kind](*tags))
    return table.assign(y=table.truth + 0.3 * random.normal(size=rows))


@cache
def model_of(kind):
    return fit(plant(kind, 800), SPEC, method="pls")


def values(model, table, **options):
    return model.score_table(table, **options)["predictions"]["y"]["value"]


def at(**moves):
    return {tag: 20.0 + moves.get(tag, 0) for tag in TAGS}


def summary(model):
    return model.summary.stages[-1].outputs["y"]


@pytest.mark.parametrize("kind", TRUTHS)
def test_curvature_is_learnt_and_its_intervals_hold(kind):
    model, later = model_of(kind), plant(kind, 2000, seed=1)
    assert r2(later.truth, values(model, later)) > 0.93
    assert 0.92 <= coverage(model, later, "y") <= 0.98
    assert summary(model).rmsecv == pytest.approx(rmse(later.y, values(model, later)), rel=0.25)
    assert summary(model).nonlinear.linear_rmsecv > 1.5 * summary(model).rmsecv
    assert "y" not in model.report().stages[0].equations


def test_a_switch_takes_trees():
    assert summary(model_of("switch")).nonlinear.families["trees"] > 0.5


@pytest.mark.parametrize("kind", TRUTHS)
def test_every_way_of_scoring_agrees_also_with_gaps_and_far_out(kind):
    model, later = Model.from_bytes(model_of(kind).to_bytes()), plant(kind, 300, seed=1)[TAGS]
    later.iloc[::7, 0], later.iloc[::11, 1], later.iloc[::13, 2] = np.nan, np.nan, 25.5
    singly, table = estimates(results(model, later)), model.score_table(later)["predictions"]["y"]
    assert_allclose(singly[["value", "lower", "upper"]], pd.DataFrame(table), rtol=1e-9)
    samples = [{"values": row} for row in later.to_dict("records")]
    assert estimates(model.score_batch(samples)).equals(singly)
    assert_allclose(estimates(model.replay(later)), singly)


def test_stored_trees_score_as_lightgbm_does():
    random = np.random.default_rng(0)
    inputs, other = random.uniform(0, INTERVALS, (2, 500, 5))
    targets = np.sin(inputs[:, 0] / 9) * inputs[:, 1] + inputs[:, 3]
    settings = {"num_leaves": 16, "verbosity": -1, "num_threads": 1, "min_data_in_leaf": 5}
    booster = lightgbm.train(settings, lightgbm.Dataset(inputs, targets), 30)
    trees = as_arrays(booster.dump_model()["tree_info"], 1.0)
    assert_allclose(trees.at(other), booster.predict(other))
    assert trees.at(other[0]) == pytest.approx(booster.predict(other[:1])[0])


def test_a_lightgbm_that_does_not_load_is_pointed_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    model = fit(plant("switch", 250), SPEC, method="pls")
    assert "libgomp1" in warnings_of(model)["no_trees"].message
    assert "trees" not in summary(model).nonlinear.families


def test_a_stored_kernel_is_the_gaussian_one():
    random = np.random.default_rng(0)
    centres, other, lengths = *random.uniform(0, INTERVALS, (2, 9, 3)), np.array([20.0, 50, 300])
    kernel = Kernel(1 / lengths, (centres / lengths).T, np.zeros(9), np.zeros(3))
    assert_allclose(kernel.similarities(other), RBF(lengths)(other, centres))


@pytest.mark.parametrize("kind", TRUTHS)
def test_far_from_the_history_it_is_the_linear_model_with_a_wider_interval(kind):
    model, linear = model_of(kind), fit(plant(kind, 800), SPEC, method="pls", nonlinear=False)
    near, far, plain = (
        m.score(at(a=move))["predictions"]["y"] for m, move in ((model, 0), (model, 9), (linear, 9))
    )
    assert far["value"] == pytest.approx(plain["value"], abs=1e-3)
    assert far["upper"] - far["lower"] > 2 * (near["upper"] - near["lower"])


def test_tags_that_have_always_moved_together_are_far_from_the_history_when_they_part():
    table = plant("peak", 800)
    table["d"] = table.a + 0.1 * (table.d - 20)
    model, linear = (fit(table, SPEC, method="pls", nonlinear=each) for each in (True, False))
    found, plain = (
        m.score(at(a=1.5, d=-1.5))["predictions"]["y"]["value"] for m in (model, linear)
    )
    assert found == pytest.approx(plain, abs=1e-3)


def test_a_missing_tag_without_any_slope_still_widens_the_interval():
    """The mean of -2a² is -2, and its variance is 8."""
    model, later = model_of("peak"), plant("peak", 1000, seed=1)
    found = model.score(at() | {"a": None})["predictions"]["y"]
    assert found["value"] == pytest.approx(48, abs=0.4)
    assert (found["upper"] - found["value"]) / 1.96 == pytest.approx(8**0.5, rel=0.25)
    assert coverage(model, later.assign(a=np.nan), "y") > 0.9


def test_intervals_hold_where_the_spread_is_small_and_where_it_is_large():
    random, table = np.random.default_rng(0), plant("peak", 6000)
    table["y"] = table.a + 0.3 * np.exp(0.7 * (table.b - 20)) * random.normal(size=6000)
    model, later = fit(table[:2000], SPEC, method="pls"), table[2000:]
    assert summary(model).nonlinear.spread_varies
    for rows in later.b < 19.2, later.b > 20.8:
        assert 0.9 <= coverage(model, later[rows], "y") <= 0.985


@cache
def melt_index():
    random = np.random.default_rng(0)
    table = pd.DataFrame(np.exp(0.45 * random.normal(size=(3400, 4))), columns=TAGS)
    table["truth"] = 5 * (table.a / table.b) ** 1.6
    table["y"] = table.truth * np.exp(0.1 * random.normal(size=3400))
    return fit(table[:400], SPEC, specifications={"y": {"upper": 10}}), table[400:]


def test_a_skewed_output_takes_a_logarithm_and_stays_positive():
    model, later = melt_index()
    found = model.score_table(later)["predictions"]["y"]
    assert (summary(model).nonlinear.transform, summary(model).nonlinear.power_law) == ("log", True)
    assert found["lower"].min() > 0
    assert r2(later.truth, found["value"]) > 0.98
    for rows in later.truth < 2, later.truth > 12:
        assert 0.9 <= coverage(model, later[rows], "y") <= 0.985
    held_out = model.report().stages[0].held_out["y"]
    assert rmse(held_out.observed, held_out.predicted) == pytest.approx(summary(model).rmsecv)
    assert np.median(held_out.observed) == pytest.approx(5, rel=0.2)


def test_a_few_results_of_zero_do_not_rule_out_the_logarithm():
    table = melt_index()[1][:400]
    model = fit(table.assign(y=table.y * (table.y > table.y.quantile(0.02))), SPEC)
    assert summary(model).nonlinear.transform == "log"


def test_the_off_spec_probability_follows_the_logarithm():
    """The truth lies one standard deviation of the noise under the limit."""
    ratio = (10 * np.exp(-0.1) / 5) ** (1 / 1.6)
    found = melt_index()[0].score({"a": ratio, "b": 1.0, "c": 1.0, "d": 1.0})
    assert found["off_spec_probability"] == pytest.approx(0.159, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"nonlinear": True}, {"series": {}}], ids=str)
def test_ranges_bound_predictions_and_their_intervals(options):
    table = plant("saturation", 600).assign(
        y=lambda t: (t.a - 20 + 0.1 * (t.y - t.truth)).clip(-1, 1)
    )
    bounds = {"ranges": {"y": {"lower": -1, "upper": 1}}, "specifications": {"y": {"upper": 1}}}
    model = fit(table, SPEC | {"nonlinear": False} | bounds | options)
    later = pd.DataFrame([at(a=move) for move in (-30, 0, 30)])
    for found in estimates(results(model, later)), estimates(model.replay(later)):
        assert found.value.tolist() == [-1, pytest.approx(0, abs=0.1), 1]
        assert (found.lower.min(), found.upper.max()) == (-1, 1)
        assert (found.lower < found.upper).all()
        assert (found.off_spec_probability == 0).all()


def test_grades_share_a_curve_in_the_readings_themselves():
    table = plant("peak", 2500)
    table["grade"] = np.where(table.index // 50 % 2, "high", "low")
    table["a"] += np.where(table.grade == "high", 1.5, -1.5)
    table["y"] += 3 * (table.grade == "high") - table.truth - (table.a - 20) ** 2
    model, later = fit(table[:1500], SPEC, grade_column="grade", method="pls"), table[1500:]
    assert rmse(later.y, values(model, later)) < 0.4
    assert r2(later.y, values(model, later, grade="new")) > 0.7


def test_each_stage_gets_the_curvature_of_the_tags_that_it_knows():
    blocks = [block("early", 0, ["a"]), block("late", 1, TAGS[1:]), output("lab", 1, ["y"])]
    model, later = fit(plant("peak", 800), SPEC, blocks=blocks), plant("peak", 1000, seed=1)
    assert r2(-2 * (later.a - 20) ** 2, values(model, later, stage=0) - 50) > 0.95
    assert r2(later.truth, values(model, later, stage=1)) > 0.97
    assert 0.92 <= coverage(model, later, "y", stage=0) <= 0.98


@pytest.mark.slow
def test_a_batch_gets_its_curvature_and_keeps_its_coverage_while_it_runs():
    random, made = np.random.default_rng(0), [reactor.batch(seed) for seed in range(260)]
    for batch in made:
        batch.materials["additive"] = random.normal()
        batch.qualities["y"] = 20 - 3 * batch.materials["additive"] ** 2 + 0.3 * random.normal()
    *followed, _ = batches.SPEC["blocks"]
    blocks = [block("dose", 0, ["additive"]), *followed, output("lab", 3, ["y"])]
    history, later = batches.table_of(dict(enumerate(made[:200], 1))), made[200:]
    model = fit(history, batches.SPEC, blocks=blocks, specifications={}, nonlinear=True)
    observed = np.array([batch.qualities["y"] for batch in later])
    for count in 40, None:
        found = estimates([batches.judged(model, batch, count) for batch in later])
        assert r2(observed, found.value) > 0.9
        assert ((found.lower <= observed) & (observed <= found.upper)).mean() > 0.88
    parts = batches.judged(model, later[0], include=["explanations"])["explanations"]["y"]["tags"]
    assert parts.keys() >= {"additive", *reactor.TAGS}


def test_advice_finds_a_peak_and_a_level_on_its_side():
    model, sample = model_of("peak"), at(b=0.5, c=1)
    best = model.advise(sample, {"y": 60}, {"a": (17, 23)})
    assert (best["status"], best["settings"]["a"]) == ("out_of_reach", pytest.approx(20, abs=0.1))
    side = model.advise(sample, {"y": 48.75}, {"a": (20, 23)})
    assert (side["status"], side["settings"]["a"]) == ("reachable", pytest.approx(21, abs=0.1))
    assert side["predictions"] == model.score(sample | side["settings"])["predictions"]


def test_advice_sets_a_raw_tag_behind_a_formula():
    table = plant("peak", 200).assign(y=lambda t: 100 * t.a / t.b)
    blocks = [block("p", 0, ["ratio", "c"]), output("lab", 0, ["y"])]
    model = fit(table, {"blocks": blocks, "calculated": {"ratio": "a / b"}})
    found = model.advise(at(), {"y": 105}, {"b": (15, 25)})
    assert found["settings"]["b"] == pytest.approx(20 / 1.05, rel=1e-3)
    assert model.advise(at(), {"y": 105}, {"ratio": (0, 2)})["settings"]["ratio"] == pytest.approx(
        1.05
    )


def test_drivers_have_the_formulas_gains_and_curves():
    """The variances of the terms are 8, 2.25 and 1. Each tag of the product can undo all of it."""
    found = {each.column: each for each in model_of("peak").report().stages[0].drivers["y"]}
    assert [found[tag].importance for tag in TAGS] == pytest.approx(
        np.array([8, 2.25, 2.25, 1]) / 13.5, abs=0.08
    )
    assert found["d"].gain == pytest.approx(1, abs=0.06)
    assert [tag for tag in TAGS if found[tag].curve] == ["a"]
    curve = found["a"].curve
    assert_allclose(curve.values, 50 - 2 * (np.array(curve.readings) - 20) ** 2, atol=0.5)


def test_a_prediction_is_split_by_shapley_values():
    """A product's two tags share it equally."""
    model, sample = model_of("peak"), at(a=1.5, b=1, c=-2, d=1)
    answer = model.score(sample, include=["explanations"])
    found = answer["explanations"]["y"]
    assert found["tags"] == pytest.approx({"a": -4.5, "b": -1.5, "c": -1.5, "d": 1}, abs=0.3)
    total = found["baseline"] + sum(found["tags"].values()) + found["bias_update"]
    assert total == pytest.approx(answer["predictions"]["y"]["value"])
    assert found["baseline"] == pytest.approx(50, abs=0.2)
    assert model.explain(pd.DataFrame([at(), sample])) == answer["explanations"]


@pytest.mark.slow
def test_threads_give_the_same_model():
    with parallel_config(n_jobs=2):
        threaded = fit(plant("switch", 800), SPEC, method="pls")
    assert threaded.to_bytes() == model_of("switch").to_bytes()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_except("0-collinear", "0-noise")
def test_on_linear_plants_and_on_noise_the_freedom_costs_under_two_percent(kind, seed):
    table, later, spec = linear_plant(kind, seed)
    if seed % 2:  # positive and widely spread, so that a logarithm is tried too
        lowest = table.filter(like="y").min() - 0.5
        table, later = (t.assign(**(t.filter(like="y") - lowest)) for t in (table, later))
    errors = []
    for nonlinear in False, True:
        found = fit(table, spec, nonlinear=nonlinear).score_table(later)["predictions"]
        errors.append([rmse(later[name], found[name]["value"]) for name in found])
    assert np.max(np.divide(errors[1], errors[0])) < 1.02


@pytest.mark.parametrize("noise", [0.3, 50])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_with_series_the_freedom_costs_under_two_percent(noise, seed):
    every, drift = (1, 5, 20)[seed % 3], 0.5 * (seed % 2)
    table, spec = line(4000, [15], tags=10, every=every, noise=noise, drift=drift, seed=seed)
    later, errors = table[3000:].drop(columns=["signal", "truth"]), []
    for nonlinear in False, True:
        found = estimates(fit(table[:3000], spec, nonlinear=nonlinear).replay(later))
        errors.append(rmse(table.truth[3050:], found.value[50:]))
    assert errors[1] < 1.02 * errors[0]


@pytest.mark.parametrize("series", [None, {}], ids=["static", "series"])
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda t: t[:6], id="six rows"),
        pytest.param(lambda t: t.assign(y=3.0), id="constant output"),
        pytest.param(lambda t: t.assign(**dict.fromkeys(TAGS, 1.0)), id="constant tags"),
        pytest.param(lambda t: t.assign(y=t.a - t.b), id="exact"),
        pytest.param(lambda t: t.assign(y=(t.a - 20) ** 2), id="exact square"),
        pytest.param(lambda t: t.assign(a=t.a.round() % 2, b=1.0 * (t.index == 7)), id="states"),
        pytest.param(lambda t: t.assign(y=np.where(t.a > 21.5, t.y, 0)), id="mostly zero"),
        pytest.param(lambda t: t.assign(y=np.exp(9 * t.a - 180), a=t.a * 1e40), id="huge"),
        pytest.param(lambda t: t.assign(a=t.a.where(t.index < 9), y=t.y[::4]), id="sparse"),
    ],
)
def test_an_awkward_table_gives_finite_answers(change, series):
    table = change(plant("peak", 300))
    model, later = fit(table, SPEC, series=series, method="pls"), table[TAGS][:6]
    for rows in later, later * 1e6, -later:
        for found in estimates(results(model, rows)), estimates(model.replay(rows)):
            assert np.isfinite(found).all(axis=None)
            assert ((found.lower <= found.value) & (found.value <= found.upper)).all()
    assert np.isfinite(predicted(model, later, include=["explanations"])).all(axis=None)
