"""Measured against predicted: the residual alarm, and what the bias update may learn."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from engine import SampleError, SpecError, StreamState
from engine.fitted.residuals import ResidualLimits
from engine.numerics.arrays import runs
from tests import lines
from tests import soft_sensors as plants
from tests.data import block, fit, output, warnings_of
from tests.lines import estimates, readings_of
from tests.soft_sensors import in_residual_alarm

NOISE = 0.1
SPEC = {"blocks": [block("plant", 0, ["a", "b"]), output("lab", 0, ["y"])], "method": "mbpls"}


def plant(rows, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(rows, 2)), columns=["a", "b"])
    table["truth"] = 50 + table.a - table.b
    return table.assign(y=table.truth + NOISE * random.normal(size=rows))


LATER = plant(90, seed=1)


@cache
def trained(has_series=True, limit=None, follows=False):
    series = {"bias_limits": {} if limit is None else {"y": limit}, "bias_follows_alarm": follows}
    return fit(plant(1000), SPEC, series=series | {"max_delay_steps": 0} if has_series else None)


def shifted(by, start=20, stop=60):
    return LATER.assign(y=LATER.y + by * ((LATER.index >= start) & (LATER.index < stop)))


def offsets(results):
    return estimates(results).value.to_numpy() - LATER.truth.to_numpy()[: len(results)]


def follow(model, state, readings):
    results, skipped = [], []
    for reading in readings:
        state, outcome = model.step(state, reading)
        results, skipped = results + outcome["results"], skipped + outcome["skipped"]
    return state, results, [each["code"] for each in skipped]


with_and_without_series = pytest.mark.parametrize("has_series", [True, False])


@with_and_without_series
@pytest.mark.parametrize("by", [-2, 2])
def test_the_alarm_stands_for_as_long_as_the_results_keep_away(has_series, by):
    results = list(trained(has_series).replay(shifted(by)))
    # Three results, each a step late, and the on-delay; then two results and the off-delay.
    assert runs(in_residual_alarm(results)) == [slice(24, 64)]
    assert np.abs(offsets(results)).max() < NOISE
    alarm, check = results[40]["alarms"][-1], results[40]["residuals"]["y"]
    assert (alarm["block"], alarm["columns"]) == ("lab", ["y"])
    assert (check["time"], check["measured"]) == (results[39]["time"], shifted(by).y[39])
    limits = LATER.truth[39] + NOISE * np.array([-4, 0, 4])
    assert [check[end] for end in ("lower", "expected", "upper")] == pytest.approx(limits, abs=0.07)


def test_the_interval_widens_during_the_alarm_and_no_longer():
    found = estimates(trained().replay(shifted(2)))
    widths = (found.upper - found.lower) / (2 * 1.96 * NOISE)
    assert widths[59] > 5
    assert widths[65] < 1.3


def test_two_stray_results_raise_nothing():
    assert not in_residual_alarm(list(trained().replay(shifted(5, 20, 22)))).any()


@with_and_without_series
def test_accepting_takes_the_shift_as_real(has_series):
    model, readings = trained(has_series), readings_of(shifted(2, stop=90))
    with pytest.raises(SampleError, match="No residual alarm stands for 'y'"):
        model.accept(StreamState(), output="y")
    state, before, _ = follow(model, StreamState(), readings[:79])
    state = StreamState.from_bytes(model.accept(state, output="y").to_bytes())
    after = follow(model, state, readings[79:])[1]
    assert in_residual_alarm(before)[-1]
    assert not in_residual_alarm(after).any()
    assert offsets(before + after)[len(before) :] == pytest.approx(2, abs=1.5 * NOISE)


def test_a_corrected_result_ends_the_alarm_that_rested_on_it():
    model, readings = trained(), readings_of(shifted(2, 20, 90))
    state, before, _ = follow(model, StreamState(), readings[:49])
    assert in_residual_alarm(before)[-1]
    right = readings_of(LATER)
    after = follow(model, state, [*right[41:49:2], *right[49:]])[1]
    assert not in_residual_alarm(after)[2:].any()


def test_the_bias_update_may_be_let_follow_an_alarm():
    results = list(trained(follows=True).replay(shifted(2)))
    assert in_residual_alarm(results)[24:60].all()
    assert offsets(results)[40:60] == pytest.approx(2, abs=2 * NOISE)


@pytest.mark.parametrize("limit", [0, 0.5])
def test_a_limited_bias_update_stops_at_its_limit(limit):
    results = list(trained(limit=limit, follows=True).replay(shifted(2)))
    assert offsets(results)[40:60] == pytest.approx(limit, abs=0.03)
    assert lines.covered(shifted(2).y[40:60], estimates(results)[40:60]) == 1


def test_a_limit_names_an_output():
    with pytest.raises(SpecError, match="`bias_limits` names 'a', which is no output"):
        fit(LATER, SPEC, series={"bias_limits": {"a": 1}})


def test_a_frozen_bias_update_learns_nothing_and_the_alarm_still_stands():
    model, readings = trained(follows=True), readings_of(shifted(2))
    _, results, skipped = follow(model, StreamState(is_bias_frozen=True), readings)
    unaided = follow(model, StreamState(), [r for r in readings if "y" not in r["values"]])[1]
    assert (offsets(results) == offsets(unaided)).all()
    assert in_residual_alarm(results)[24:60].all()
    assert not skipped


@pytest.mark.parametrize("value", [-9999, 999, 32767, 1e30])
def test_an_impossible_result_is_never_learnt(value):
    model, is_wrong = trained(follows=True), LATER.index.isin([10, 11, 12, 13])
    wrong, without = (
        readings_of(LATER.assign(y=LATER.y.mask(is_wrong, v))[:20]) for v in (value, np.nan)
    )
    _, results, skipped = follow(model, StreamState(), wrong)
    assert estimates(results).equals(estimates(follow(model, StreamState(), without)[1]))
    assert skipped == ["impossible_result"] * 4
    assert in_residual_alarm(results)[14]


def test_a_code_that_could_be_a_result_is_one():
    table = plant(300).assign(y=lambda t: 1000 + 400 * (t.truth - 50)).query("y > 0")
    model = fit(table, SPEC, series={"max_delay_steps": 0})
    readings = readings_of(LATER[:3].assign(y=[999, -999, 0]))
    assert follow(model, StreamState(), readings)[2] == ["impossible_result"]


def test_a_result_is_judged_by_the_spread_at_its_operating_point():
    def noisy(table):
        scale = np.where(table.truth > 50, 8, 1)
        return table.assign(y=table.truth + scale * (table.y - table.truth))

    model, later = fit(noisy(plant(3000)), SPEC), plant(600, seed=2)
    for rows, is_caught in (later[later.truth < 49], True), (later[later.truth > 51], False):
        results = list(model.replay(noisy(rows).assign(y=lambda t: t.y + 1)[:60]))
        assert (in_residual_alarm(results)[5:] == is_caught).all()


def test_a_missing_input_widens_the_limits():
    later = LATER.assign(b=np.nan)
    results = list(trained(False).replay(later))
    assert len(results[-1]["residuals"]) == 1
    assert not in_residual_alarm(results).any()


def test_a_version_says_what_it_would_catch_and_when_it_is_nearly_blind():
    found = trained(False).summary.residual_sensitivity["y"]
    assert found.shift == pytest.approx((4 + stats.norm.ppf(0.9)) * NOISE, rel=0.12)
    assert found.deviations == pytest.approx(found.shift / 2**0.5, rel=0.1)
    assert "nearly_blind" not in warnings_of(trained(False))
    unrelated = plant(300).assign(y=plant(300, seed=3).y)
    assert warnings_of(fit(unrelated, SPEC))["nearly_blind"].columns == ["y"]


def test_two_states_have_no_residual():
    table = plant(300).assign(y=lambda t: (t.y > 48) * 1.0)
    assert fit(table, SPEC).summary.residual_sensitivity is None


@pytest.mark.slow
@pytest.mark.parametrize("series", [None, {"max_delay_steps": 0, "bias_limits": {"y": 0.01}}])
def test_a_logarithmic_output_is_judged_and_accepted_by_its_ratio(series):
    history, later = (t.assign(y=np.exp(t.y - 50)) for t in (plant(1500), shifted(1.5, stop=90)))
    model = fit(history, SPEC, method="auto", nonlinear=True, series=series)
    assert model.summary.stages[-1].outputs["y"].nonlinear.transform
    readings = readings_of(later)
    state, before, _ = follow(model, StreamState(), readings[:79])
    assert runs(in_residual_alarm(before)) == [slice(24, 40)]
    unaided = model.score_table(later[:40])["predictions"]["y"]["value"]
    assert np.abs(estimates(before).value - unaided).max() < 0.01001
    after = follow(model, model.accept(state, output="y"), readings[79:])[1]
    assert not in_residual_alarm(after).any()
    ratios = estimates(after).value.to_numpy() / np.exp(LATER.truth[40:].to_numpy() - 50)
    assert np.median(ratios) == pytest.approx(np.exp(1.5), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"nonlinear": True}, {"series": {}}], ids=str)
def test_the_wind_turbines_losses_are_in_alarm(options):
    split = plants.wind_turbine().split
    model = fit(split.earlier, split.spec, **options)
    in_alarm = in_residual_alarm(model.replay(split.later))
    losses, is_sound = plants.wind_losses(split.later)
    assert [in_alarm[each].any() for each in losses] == [True] * 8
    assert in_alarm[is_sound].mean() <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("load", [lines.debutanizer, lines.turbine])
def test_a_drifting_plant_is_not_flooded(load):
    split = load()
    late = {"result_delay_steps": split.late, "result_every": split.every}
    results = fit(split.earlier, split.spec).replay(split.later, **late)
    assert in_residual_alarm(results).mean() <= 0.01


@pytest.mark.parametrize("knots", [[2.0], [1.0, 2.0, 2.0, 5.0]])
def test_a_points_limits_are_straight_between_the_knots_and_level_beyond(knots):
    levels, spreads = np.random.default_rng(0).uniform(0.5, 2, (2, len(knots)))
    limits = ResidualLimits("y", np.array(knots), levels, spreads, 3.0, 4.0, 0.0, 9.0)
    for predicted in np.arange(-1, 7, 0.25).tolist():
        point = limits.point(0, 3.0, 3.0, predicted, 0.0)
        assert point.expected == pytest.approx(predicted + np.interp(predicted, knots, levels))
        assert point.above == pytest.approx(4 * np.interp(predicted, knots, spreads))
