"""What training learns of a plant in time. Each plant's truth is built into its simulation."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

from engine import DataError, SpecError
from tests.data import block, fit, output, results, warnings_of
from tests.lines import covered, estimates, line, r2, rmse


def dynamics(model, stage=-1):
    return model.summary.series.stages[stage].outputs["y"]


def delays(model, stage=-1):
    return {each.block: each.delay_steps for each in dynamics(model, stage).delays}


def replayed(model, table, **options):
    return estimates(model.replay(table.drop(columns=["signal", "truth"]), **options))


@pytest.mark.parametrize(("rows", "every"), [(1500, 1), (6000, 30), (45_000, 300)])
@pytest.mark.slow_except("6000-30")
def test_a_delay_is_found_at_any_cadence_of_results(rows, every):
    table, spec = line(rows + 1000, [70], tags=12, every=every)
    model, later = fit(table[:rows], spec, method="mbpls"), table[rows:]
    (found,) = dynamics(model).delays
    assert (found.delay_steps, found.delay_seconds) == (70, 4200)
    assert found.error_without_delay > 2
    assert dynamics(model).rmse < 0.4 * dynamics(model).rmse_static
    assert r2(later.truth[100:], replayed(model, later).value[100:]) > 0.88


def test_each_block_has_its_own_delay_at_each_stage():
    table, spec = line(12_000, [120, 45, 0], tags=18, every=20)
    model = fit(table, spec, method="mbpls")
    assert delays(model) == {"step0": 120, "step1": 45, "step2": 0}
    assert delays(model, stage=0) == {"step0": pytest.approx(120, abs=3)}
    errors = [stage.outputs["y"].rmse for stage in model.summary.series.stages]
    assert errors == sorted(errors, reverse=True)


def test_a_vessels_lag_is_learnt_behind_its_delay():
    table, spec = line(4000, [25], tags=8, keep=0.5, lag=0.85, noise=0.1)
    model, later = fit(table[:3000], spec), table[3000:]
    assert delays(model)["step0"] == pytest.approx(25, abs=1)
    assert r2(later.signal[100:], replayed(model, later, result_every=1000).value[100:]) > 0.95


@pytest.mark.parametrize("every", [1, 25])
@pytest.mark.parametrize("is_noise", [False, True])
@pytest.mark.slow
def test_no_delay_is_reported_where_there_is_none(every, is_noise):
    for seed in range(4):
        table, spec = line(
            3000, [0], tags=10, every=every, noise=50 if is_noise else 0.5, seed=seed
        )
        assert delays(fit(table, spec, method="mbpls")) == {"step0": 0}


def test_a_delay_at_the_end_of_the_search_is_pointed_out():
    table, spec = line(2000, [44], tags=6)
    assert "delay_at_limit" in warnings_of(fit(table, spec, series={"max_delay_steps": 40}))
    assert "delay_at_limit" not in warnings_of(fit(table, spec))


@pytest.mark.slow
def test_held_results_are_pointed_out_but_coarse_ones_are_not():
    table, spec = line(1200, [5], tags=4, every=20, noise=0.05)
    outputs = {
        "held": table.y.ffill(),
        "held_and_rounded": table.y.ffill().round(1),
        "sparse": table.y,
        "coarse": table.truth.round(),
        "censored": table.truth.round(1).clip(lower=100.3),
    }
    spec["blocks"][-1]["columns"] = list(outputs)
    found = warnings_of(fit(table.assign(**outputs), spec, method="mbpls"))
    assert found["held_results"].columns == ["held", "held_and_rounded"]


@pytest.mark.slow
def test_interpolated_and_averaged_results_are_pointed_out_but_smooth_ones_are_not():
    table, spec = line(600, [5], tags=4, every=20, noise=0.05)
    outputs = {
        "straight": table.y.interpolate(),
        "straight_and_rounded": table.y.interpolate().round(2),
        "averaged": table.y.ffill().rolling(2).apply(lambda pair: pair @ [0.3, 0.7], raw=True),
        "filtered": table.truth.ewm(span=30).mean().round(2),
        "wave": np.sin(np.arange(600) / 25).round(3),
    }
    spec["blocks"][-1]["columns"] = list(outputs)
    found = warnings_of(fit(table.assign(**outputs), spec, method="mbpls"))["held_results"]
    assert found.columns == ["straight", "straight_and_rounded", "averaged"]
    assert "interpolated" in found.message


def test_rows_that_share_their_times_are_pointed_out():
    table, spec = line(300, [0], tags=4, every=10)
    coarse = table.assign(time=table.time.dt.floor("10min"))
    assert "270 of 300" in warnings_of(fit(coarse, spec, method="mbpls"))["repeated_times"].message
    assert "repeated_times" not in warnings_of(fit(table, spec, method="mbpls"))


@pytest.mark.slow
def test_gaps_in_the_inputs_do_little_harm():
    table, spec = line(4000, [30], tags=12, every=10)
    tags = spec["blocks"][0]["columns"]
    gappy = table.copy()
    gappy[tags] = table[tags].mask(np.random.default_rng(0).random((4000, 12)) < 0.15)
    model, later = fit(gappy[:3000], spec, method="mbpls"), table.truth[3100:]
    found = replayed(model, gappy[3000:])[100:]
    assert delays(model) == {"step0": 30}
    assert r2(later, found.value) > 0.88
    assert covered(later, found) > 0.9


@pytest.mark.parametrize("how", ["absent", "excluded", "excluded without times"])
@pytest.mark.slow_except("excluded")
def test_no_window_reaches_across_a_break(how):
    """Half of the results follow a break by less than the delay, and cannot be explained."""
    table, spec = line(6000, [20], tags=6, keep=0.5, noise=0.05)
    is_idle = table.index % 100 >= 40
    if how == "absent":
        model = fit(table[~is_idle], spec)
    else:
        table = table if how == "excluded" else table.drop(columns="time")
        model = fit(table, spec, exclude_rows=(np.flatnonzero(is_idle) + 1).tolist())
    assert model.summary.series.runs == 60
    assert delays(model) == {"step0": 20}
    assert dynamics(model).results == 1200
    assert dynamics(model).rmse < 0.3


@pytest.mark.slow
def test_rows_are_put_in_the_order_of_their_times():
    table, spec = line(1200, [15], tags=6)
    expected = dynamics(fit(table, spec))
    zoned = table.assign(time=table.time.dt.tz_localize("Asia/Tokyo"))
    for other in (table[::-1], table.sample(frac=1, random_state=0), zoned):
        model = fit(other, spec)
        assert model.spec.series.time_column == "time"
        assert (model.summary.series.step_seconds, delays(model)) == (60, {"step0": 15})
        assert dynamics(model).rmse == pytest.approx(expected.rmse, rel=1e-6)


def test_the_report_has_the_predictions_behind_the_forward_error():
    table, spec = line(3000, (10,), tags=8, every=5)
    shuffled = table.sample(frac=1, random_state=0, ignore_index=True)
    model = fit(shuffled, spec, exclude_rows=[1, 2, 3])
    found = model.report().stages[0].forward["y"]
    rows = shuffled.iloc[np.array(found.rows) - 1]
    assert found.observed == rows.y.tolist()
    assert rows.time.is_monotonic_increasing
    assert rows.time.iloc[-1] == table.time[2995]
    assert np.mean((rows.y - found.predicted) ** 2) == pytest.approx(dynamics(model).rmse ** 2)


def test_without_steady_times_each_row_is_a_step():
    table, spec = line(1200, [15], tags=6)
    hours = np.random.default_rng(0).uniform(1, 9, 1200).cumsum()
    unsteady = fit(table.assign(time=table.time[0] + pd.to_timedelta(hours, "h")), spec)
    untimed = fit(table.drop(columns="time"), spec)
    for model in (unsteady, untimed):
        assert (model.summary.series.step_seconds, delays(model)) == (None, {"step0": 15})
    assert "unsteady_times" in warnings_of(unsteady).keys() - warnings_of(untimed).keys()


@pytest.mark.parametrize("is_in_the_inputs", [False, True])
@pytest.mark.slow_except("True")
def test_grades_keep_their_levels(is_in_the_inputs):
    """A grade shows in the output at once, or is a setpoint that takes the delay to arrive."""
    table, spec = line(5000, [12], tags=8, every=5)
    level = 3.0 * (table.index // 170 % 3)
    table["grade"] = level.astype(str)
    effect = pd.Series(level).shift(12 * is_in_the_inputs, fill_value=0)
    table = table.assign(truth=table.truth + effect, y=table.y + effect)
    if is_in_the_inputs:
        table["x0"] = level + np.random.default_rng(0).normal(0, 0.3, 5000)
        table[["truth", "y"]] = table[["truth", "y"]].add(
            (table.x0 - level).shift(12, fill_value=0), axis=0
        )
    model, later = fit(table[:4000], spec, grade_column="grade", method="mbpls"), table[4000:]
    assert delays(model) == {"step0": 12}
    assert rmse(later.truth[50:], replayed(model, later).value[50:]) < 0.35


@pytest.mark.slow
def test_an_unknown_grade_is_followed_by_its_results():
    table, spec = line(3000, [5], tags=8, every=5)
    table["grade"] = np.where(table.index // 200 % 2, "A", "B")
    model = fit(table[:2000], spec, grade_column="grade", method="mbpls")
    later = table[2000:].assign(grade="new", y=table.y + 4, truth=table.truth + 4)
    assert rmse(later.truth[200:], replayed(model, later).value[200:]) < 0.35


def test_a_mistyped_result_in_the_history_is_left_out():
    table, spec = line(3000, [30], tags=8, every=10)
    table.loc[1500, "y"] *= 10
    model = fit(table, spec, method="mbpls")
    assert delays(model) == {"step0": 30}
    assert dynamics(model).rmse < 0.3


def test_feedback_has_to_earn_its_gain():
    steady, drifting = (fit(*line(4000, [0], tags=8, every=10, drift=d)) for d in (0, 1.5))
    assert dynamics(steady).feedback_gain < 0.05
    assert dynamics(drifting).feedback_gain > 0.4
    assert dynamics(drifting).rmse < 0.6 * dynamics(drifting).rmse_without_feedback


@pytest.mark.slow
def test_a_wide_block_is_followed_through_its_components():
    table, spec = line(700, [9], tags=450)
    model, later = fit(table[:500], spec, method="mbpls", components=4), table[500:]
    assert delays(model) == {"step0": 9}
    assert r2(later.truth[20:], replayed(model, later).value[20:]) > 0.88


def test_series_changes_nothing_of_a_samples_monitoring():
    table, spec = line(600, [10, 3], tags=8)
    with_series, without = fit(table, spec), fit(table, spec, series=None)
    rows = table[:50].drop(columns="time")
    found, expected = (
        pd.json_normalize([r | {"predictions": {}} for r in results(m, rows)])
        for m in (with_series, without)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12, atol=0)
    assert [s.monitor for s in with_series.report().stages] == [
        s.monitor for s in without.report().stages
    ]


@pytest.mark.slow
def test_threads_give_the_same_model():
    table, spec = line(600, [10], tags=8)
    blocks = [spec["blocks"][0], output("lab", 0, ["y", "signal"])]
    with parallel_config(n_jobs=2):
        threaded = fit(table, spec, blocks=blocks)
    assert threaded.to_bytes() == fit(table, spec, blocks=blocks).to_bytes()


@pytest.mark.parametrize("rows", [5, 6, 9, 14, 31])
@pytest.mark.parametrize("constant", [None, "y", "x0"])
@pytest.mark.slow_except("None-5", "y-9", "x0-14")
def test_a_tiny_or_constant_history_trains(rows, constant):
    table, spec = line(rows + 20, [0], tags=3)
    if constant:
        table[constant] = 7.1
    found = replayed(fit(table[:rows], spec), table[rows:])
    assert np.isfinite(found).all(axis=None)
    assert (found.lower <= found.upper).all()


def test_a_series_without_outputs_is_a_monitor():
    table, _ = line(200, [0], tags=3)
    model = fit(table, {"blocks": [block("a", 0, ["x0", "x1", "x2"])], "series": {}})
    assert model.summary.series is None
    assert [result["t2"] for result in model.replay(table[:5])] == [
        result["t2"] for result in results(model, table[:5].drop(columns="time"))
    ]


def test_a_wrong_time_column_is_refused():
    table, spec = line(200, [0], tags=3, every=10)
    with pytest.raises(SpecError, match="'signal', is of kind number"):
        fit(table, spec, series={"time_column": "signal"})
    with pytest.raises(SpecError, match="Did you mean 'time'"):
        fit(table, spec, series={"time_column": "tme"})
    with pytest.raises(DataError, match="5 rows with a time and 'y', not 0"):
        fit(table.assign(time=table.time.where(table.y.isna())), spec)
