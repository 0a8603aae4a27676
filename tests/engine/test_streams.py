"""The step function: what it may know, how results move it, and how readings become steps."""

from datetime import UTC, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from engine import Model, ModelFileError, SampleError, StreamState
from engine.fitted.series import Drift
from engine.series.kalman import KalmanFilter
from tests.data import block, edges, fit, output, results
from tests.engine.awkward_plants import awkward_model, awkward_plant
from tests.lines import START, covered, estimates, line, r2, readings_of, rmse

MINUTE = timedelta(minutes=1)

CALM = {"heading": [], "alarm": None, "alarms": []}


def at(minutes):
    return START.to_pydatetime().replace(tzinfo=UTC) + minutes * MINUTE


def follow(model, readings, state=None, **options):
    """The last state, the results, and the codes of what was skipped."""
    state, found, codes = state or StreamState(), [], []
    for reading in readings:
        state, outcome = model.step(state, reading, **options)
        found += outcome["results"]
        codes += [each["code"] for each in outcome["skipped"]]
    return state, found, codes


def values_of(model, readings, state=None):
    return estimates(follow(model, readings, state)[1]).value.to_numpy()


@pytest.fixture(scope="module")
def plant():
    """A model, and its later rows. It has two delays, a drift, and a result every tenth minute."""
    table, spec = line(5600, [20, 8], tags=8, every=10, drift=1.0)
    limits = {"y": {"lower": 98, "upper": 102}}
    return fit(table[:5000], spec, method="mbpls", specifications=limits), table[5000:].copy()


def lab(row, value=None):
    return {"time": at(row), "values": {"y": value}}


def steps_of(table):
    return readings_of(table.assign(y=np.nan))


def test_no_prediction_depends_on_anything_not_yet_known(plant):
    model, later = plant
    tags, late = [f"x{i}" for i in range(8)], 25
    expected = list(model.replay(later, result_delay_steps=late))
    for now in (0, 64, 65, 333):
        other = later.reset_index(drop=True)
        other.loc[now + 1 :, tags] += 3
        other.loc[now - late + 1 :, "y"] += 3
        found = list(model.replay(other, result_delay_steps=late))
        assert found[: now + 1] == expected[: now + 1]
        assert found[now + 1] != expected[now + 1]


def test_a_result_moves_the_very_next_step_and_no_earlier_one(plant):
    model, later = plant
    steps = steps_of(later[:80])
    without = values_of(model, steps)
    found = values_of(model, [*steps[:60], lab(5040, without[40] + 0.5), *steps[60:]])
    assert (found[:60] == without[:60]).all()
    assert (found[60:] > without[60:] + 0.2).all()


def test_a_reading_with_its_result_is_predicted_first_and_learnt_from_afterwards(plant):
    model, later = plant
    together = [
        step | {"values": step["values"] | {"y": y}}
        for step, y in zip(steps_of(later), later.y, strict=True)
    ]
    assert (values_of(model, together) == values_of(model, readings_of(later, late=1))).all()


@pytest.mark.parametrize(("late", "every"), [(1, 1), (25, 1), (7, 3)])
@pytest.mark.slow_except("7-3")
def test_a_replay_gives_what_the_steps_give(plant, late, every):
    model, later = plant
    later = later.drop(index=later.index[200:260]).drop(columns=["signal", "truth"])
    replayed = list(model.replay(later, result_delay_steps=late, result_every=every))
    assert [result.pop("row") for result in replayed] == list(range(1, len(later) + 1))
    assert replayed == follow(model, readings_of(later, late=late, every=every))[1]


def test_a_state_never_changes_and_survives_storage(plant):
    model, later = plant
    readings = readings_of(later, late=25)
    state, *_ = follow(model, readings[:300])
    stored = state.to_bytes()
    expected = follow(model, readings[300:], state)[1]
    assert state.to_bytes() == stored
    assert follow(model, readings[300:], state)[1] == expected
    reloaded = Model.from_bytes(model.to_bytes())
    assert follow(reloaded, readings[300:], StreamState.from_bytes(stored))[1] == expected


def test_a_foreign_state_is_refused(plant):
    model, later = plant
    state, *_ = follow(model, steps_of(later[:3]))
    with pytest.raises(SampleError, match="another model"):
        fit(*line(100, [0], tags=8)).step(state, steps_of(later)[3])
    with pytest.raises(ModelFileError, match="damaged"):
        StreamState.from_bytes(state.to_bytes()[:-8])
    with pytest.raises(ModelFileError, match="not a stream's state"):
        StreamState.from_bytes(model.to_bytes())


def test_the_filter_is_the_conditional_mean_of_its_gaussian_process():
    """For errors too small to be clipped, at uneven times."""
    random = np.random.default_rng(0)
    variances, time_constants = random.uniform(0.1, 1, 8), np.geomspace(2, 500, 8)
    kalman = KalmanFilter.of([Drift(0.3, variances, time_constants, 1.96)])
    times, loads = random.uniform(0, 9, 13).cumsum(), random.normal(size=(13, 8))
    errors, state = 0.1 * random.normal(size=12), kalman.start()
    for time, load, error in zip(times, loads, errors, strict=False):
        state = kalman.update(state, time, load[None], np.array([error]), np.array([np.nan]))
    apart = np.abs(times[:, None] - times)[..., None]
    joint = (loads[:, None] * loads * variances * np.exp(-apart / time_constants)).sum(axis=2)
    joint += 0.3 * np.eye(13)
    weights = np.linalg.solve(joint[:12, :12], joint[:12, 12])
    expected = [[weights @ errors], [joint[12, 12] - weights @ joint[:12, 12]]]
    assert_allclose(kalman.predict(state, times[12], loads[12:]), expected)


@pytest.mark.parametrize("every", [1, 20])
@pytest.mark.slow
def test_feedback_does_no_harm_where_the_residual_is_noise(every):
    ratios = []
    for seed in range(4):
        table, spec = line(5000, [0], tags=8, every=every, noise=0.7, seed=seed)
        model, later = fit(table[:4000], spec, method="mbpls"), table[4000:]
        fed, unfed = (estimates(model.replay(t)) for t in (later, later.drop(columns="y")))
        ratios.append(rmse(later.truth, fed.value) / rmse(later.truth, unfed.value))
    assert max(ratios) < 1.02


@cache
def drifting():
    table, spec = line(7000, [0], tags=8, every=10, drift=1.0)
    return fit(table[:5000], spec, method="mbpls"), table[5000:].assign(y=table.truth)


@pytest.mark.parametrize("every", [1, 10, 50])
@pytest.mark.slow_except("10")
def test_feedback_follows_a_drift_at_another_cadence_than_the_historys(every):
    model, later = drifting()
    found = estimates(model.replay(later, result_delay_steps=5, result_every=every))
    assert rmse(later.truth, found.value) < 0.6 * rmse(later.truth, later.signal)
    assert 0.9 <= covered(later.truth, found) <= 0.985


@cache
def steady(bias_follows_alarm=False):
    table, spec = line(4000, [0], tags=8, noise=0.3)
    series = {"bias_follows_alarm": bias_follows_alarm}
    return fit(table[:2000], spec, method="mbpls", series=series), table[2000:]


@pytest.mark.parametrize(("shift", "noise"), [(5, 1), (0, 4), (0, 0.5)])
@pytest.mark.slow
def test_intervals_keep_their_coverage_through_a_change_that_the_history_never_had(shift, noise):
    model, later = steady(bias_follows_alarm=True) if shift else steady()
    y = later.signal + noise * (later.truth - later.signal) + shift
    found = estimates(model.replay(later.assign(y=y), result_delay_steps=3))
    assert 0.92 <= covered(y[200:], found[200:]) <= 0.975
    told_the_shift = model.score_table(later)["predictions"]["y"]["value"] + shift
    assert rmse(y[20:], found.value[20:]) < 1.05 * rmse(y, told_the_shift)


@pytest.mark.slow
def test_a_mistyped_result_does_little_harm_and_can_be_withdrawn_or_corrected(plant):
    model, later = plant
    readings = readings_of(later, late=25)
    index = readings.index(right := lab(5300, later.y[5300]))
    before, between, after = (
        readings[:index],
        readings[index + 1 : index + 50],
        readings[index + 50 :],
    )
    wrong, withdrawal = lab(5300, 10 * later.y[5300]), {"time": at(5300), "withdraw": ["y"]}

    def rest(*readings):
        return values_of(model, after, follow(model, readings)[0])

    harmed = values_of(model, [*before, wrong, *between, *after])
    assert np.abs(harmed - values_of(model, readings)).max() < 1  # of an error of 900
    assert (rest(*before, wrong, *between, withdrawal) == rest(*before, *between)).all()
    assert (rest(*before, wrong, *between, right) == rest(*before, right, *between)).all()


def test_results_count_at_the_time_of_their_samples_in_whatever_order_they_come(plant):
    model, later = plant
    steps, labs = steps_of(later[:120]), [lab(row, later.y[row]) for row in range(5000, 5100, 10)]
    expected = values_of(model, [*steps[:100], *labs, *steps[100:]])
    assert (values_of(model, [*steps[:100], *labs[::-1], *steps[100:]]) == expected).all()
    between = [each | {"time": each["time"] + MINUTE / 2} for each in labs]
    assert (values_of(model, [*steps[:100], *between, *steps[100:]]) == expected).all()


def test_a_result_that_overtakes_its_step_waits_for_it(plant):
    model, later = plant
    steps, result = steps_of(later[:60]), lab(5050, later.y[5050])
    expected = values_of(model, [*steps[:51], result, *steps[51:]])
    assert (values_of(model, [*steps[:30], result, *steps[30:]]) == expected).all()


def test_a_result_that_waited_can_be_revised_as_soon_as_its_step_has_come(plant):
    model, later = plant
    steps, right, wrong = steps_of(later[:60]), lab(5050, later.y[5050]), lab(5050, 90.0)
    for revision, standing in (right, [right]), ({"time": at(5050), "withdraw": ["y"]}, []):
        _, found, codes = follow(model, [*steps[:30], wrong, *steps[30:51], revision, *steps[51:]])
        expected = values_of(model, [*steps[:51], *standing, *steps[51:]])
        assert (list(estimates(found).value), codes) == (list(expected), [])


@pytest.mark.parametrize("stride", [3, 7])
def test_a_slower_stream_is_one_of_minutes_that_holds_its_values(plant, stride):
    model, later = plant
    steps = steps_of(later[:211])
    held = [step | {"values": steps[i - i % stride]["values"]} for i, step in enumerate(steps)]
    _, found, _ = follow(model, steps[::stride])
    # Its pace shows only at its third step, so the two differ until the lags are past that.
    assert_allclose(estimates(found).value[-10:], values_of(model, held)[::stride][-10:])
    assert not found[-1]["warnings"]
    _, (after_a_break,), _ = follow(model, steps[-1:], follow(model, steps[:150:stride])[0])
    assert [each["code"] for each in after_a_break["warnings"]] == ["warming_up"]


def test_a_recent_shutdown_lets_no_far_future_through(plant):
    model, later = plant
    steps = steps_of(later.drop(index=range(5020, 5590)))
    state, *_ = follow(model, steps[:-1])
    wrong = steps[-1] | {"time": at(5599 + 600)}
    _, found, codes = follow(model, [wrong, steps[-1]], state, now=at(5600))
    assert (codes, [each["time"] for each in found]) == (["far_future"], [at(5599)])


def test_what_cannot_be_used_is_named_and_changes_nothing(plant):
    model, later = plant
    steps = steps_of(later[:100].drop(index=range(5030, 5060)))
    state, *_ = follow(model, [*steps[:-1], lab(5070, 100.0)])
    for code, reading in [
        ("late_or_repeated", steps[-2]),
        ("late_or_repeated", steps[-2] | {"time": at(5045)}),
        ("far_future", steps[-1] | {"time": at(5100 + 600)}),
        ("far_future", lab(5100 + 600, 100.0)),
        ("nothing_known", {"time": at(5099), "values": {"other": 1.0}}),
        ("repeated_result", lab(5070, 100.0)),
        ("no_such_result", {"time": at(5071), "withdraw": ["y"]}),
        ("no_step_for_result", lab(4999, 100.0)),
        ("no_step_for_result", lab(5050, 100.0)),
    ]:
        after, found, codes = follow(model, [reading], state, now=at(5100))
        assert (found, codes, after.to_bytes()) == ([], [code], state.to_bytes())


def test_only_recent_results_can_be_revised(plant):
    model, later = plant
    state, *_ = follow(model, readings_of(later[:301].assign(y=later.truth)))
    assert follow(model, [lab(5250, 100.0)], state)[2] == []
    assert follow(model, [lab(5199, 100.0)], state)[2] == ["result_too_old"]


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"time": "2024-01-01"}, "must be a datetime"),
        ({"time": pd.NaT}, "must be a datetime"),
        ({}, "must be a datetime"),
        ({"time": at(0), "values": [1]}, "by name"),
        ({"time": at(0), "values": {"x0": "high"}}, "'x0' is 'high'"),
        ({"time": at(0), "values": {"y": float("inf")}}, "'y' is inf"),
        ({"time": at(0), "withdraw": ["x0"]}, "'x0', which is no output"),
    ],
)
def test_a_bad_reading_is_refused(plant, reading, message):
    with pytest.raises(SampleError, match=message):
        plant[0].step(StreamState(), reading)


def test_the_heading_is_what_is_later_found(plant):
    model, later = plant
    found = list(model.replay(later, result_delay_steps=5))[100:500]
    for stage, delay in enumerate([20, 8]):
        ahead = pd.DataFrame([result["heading"][stage] for result in found])
        assert (set(ahead.stage), set(ahead.column)) == ({stage}, {"y"})
        (steps,) = set(ahead.steps)
        assert steps == pytest.approx(delay, abs=2)
        assert list(ahead.due) == [r["time"] + steps * MINUTE for r in found]
        truth = later.truth.shift(-steps)[100:500]
        assert rmse(truth, ahead.value) < 0.85 * rmse(truth, estimates(found).value)
        assert covered(truth, ahead) > 0.88
        assert ahead.off_spec_probability.between(0, 1).all()


def test_a_heading_allows_for_the_inputs_that_are_still_to_come():
    """One block of the stage acts at once, and so half of the output cannot be known ahead."""
    table, spec = line(3000, [30, 0], tags=12, keep=0.9)
    blocks = [each | {"stage": 0} for each in spec["blocks"]]
    model, later = fit(table[:2000], spec, blocks=blocks, method="mbpls"), table[2000:]
    ahead = pd.DataFrame([result["heading"][0] for result in model.replay(later)])[50:]
    truth = later.truth.shift(-30)[50:]
    assert set(ahead.steps) == {30}
    assert 0.35 < r2(truth, ahead.value) < 0.65
    assert 0.9 < covered(truth, ahead) < 0.99


def test_after_a_break_nothing_from_before_it_is_used_and_the_interval_says_so(plant):
    model, later = plant
    before, after = steps_of(later[:100]), steps_of(later[200:260])
    found = follow(model, [*before, *after])[1][100:]
    assert_allclose(estimates(found), estimates(follow(model, after)[1]))
    is_warming = [any(w["code"] == "warming_up" for w in result["warnings"]) for result in found]
    assert is_warming == [True] * 20 + [False] * 40
    widths = estimates(found).eval("upper - lower")
    assert widths[0] > 1.2 * widths[59]


def test_intervals_widen_for_a_dead_block(plant):
    model, later = plant
    dead = later.copy()
    dead.loc[5100:, ["x0", "x1", "x2"]] = np.nan
    whole, found = (estimates(model.replay(t))[200:] for t in (later, dead))
    assert covered(later.truth[200:], found) > 0.9
    assert (found.upper - found.lower).mean() > (whole.upper - whole.lower).mean()


def test_a_source_that_sends_only_changes_gives_the_same_steps(plant):
    model, later = plant
    tags = [f"x{i}" for i in range(8)]
    table = later[:150].assign(**later[tags].round(0))
    changes = table[tags].where(table[tags].diff() != 0).stack().dropna()
    one_by_one = [
        {"time": at(row) - MINUTE / 3, "values": {tag: value}}
        for (row, tag), value in changes.items()
    ]
    last = {"time": at(5149) + MINUTE / 2, "values": {"x0": 50.0}}
    _, found, codes = follow(model, [*one_by_one, last], StreamState(interval_seconds=60))
    assert len(changes) < 0.6 * table[tags].size
    assert (found, codes) == (follow(model, steps_of(table))[1], [])


def test_on_a_grid_each_tag_keeps_its_newest_value_and_a_long_silence_is_not_filled():
    table, spec = line(300, [0], tags=2)
    model = fit(table, spec, series=None)
    sent = [
        (0, {"x0": 50, "x1": 50}),
        (1.7, {"x0": 51}),
        (1.2, {"x0": 99, "x1": 52}),  # too late for x0, and still in time for x1
        (3.5, {"x1": None}),
        (30, {"x1": 49}),
        (31, {"x0": 48}),
    ]
    readings = [{"time": at(minute), "values": values} for minute, values in sent]
    _, found, _ = follow(model, readings, StreamState(interval_seconds=60, max_gap_seconds=600))
    held = {0: (50, 50), 1: (50, 50), 2: (51, 52), 3: (51, 52), 4: (51, None), 30: (51, 49)}
    assert found == [
        model.score({"x0": x0, "x1": x1}) | {"time": at(minute), **CALM}
        for minute, (x0, x1) in held.items()
    ]


def test_a_stream_supplies_the_history_that_lags_need():
    table, spec = line(300, [2], tags=3)
    spec["blocks"][0]["lags"] = 2
    model, steps = fit(table, spec, series=None), steps_of(table[:6])
    rows = [step["values"] for step in steps]
    for index, found in enumerate(follow(model, steps)[1]):
        expected = model.score(rows[index], history=rows[:index])
        assert found == expected | {"time": at(index), **CALM}


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow_except("0", "1", "5")
def test_any_spec_can_be_a_series_and_keeps_its_verdicts(seed):
    *_, later = awkward_plant(seed)
    model, static = awkward_model(seed, is_series=True), awkward_model(seed, is_series=False)
    for found, expected in zip(model.replay(later), static.replay(later), strict=True):
        assert found["predictions"].keys() == expected["predictions"].keys()
        for name in ("stage", "status", "t2", "spe", "contributors", "missing"):
            assert found[name] == expected[name]
        for estimate in found["predictions"].values():
            assert -np.inf < estimate["lower"] <= estimate["value"] <= estimate["upper"] < np.inf


def test_a_replay_refuses_what_it_cannot_run(plant):
    model, later = plant
    with pytest.raises(SampleError, match="none of the model's process columns"):
        model.replay(later[["time", "y"]])
    with pytest.raises(SampleError, match="1 to 50,000 steps late"):
        model.replay(later, result_delay_steps=0)


def test_without_series_a_replay_is_the_stateless_answer(plant):
    table = plant[1].drop(columns=["signal", "truth"])
    model = fit(table, line(10, [20, 8], tags=8)[1], series=None)
    expected = results(model, table.drop(columns=["time", "y"]))
    for found, stateless in zip(model.replay(table), expected, strict=True):
        assert stateless.items() <= found.items()


@pytest.fixture(scope="module")
def sampled():
    """The output is the intermediate result `m`, of which the sensors tell nothing, and noise."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(500, 5)), columns=["a0", "a1", "b0", "b1", "m"])
    table["y"] = 2 * table.m + 0.1 * random.normal(size=len(table))
    table["time"] = pd.date_range(START, periods=len(table), freq="min")
    blocks = [block("a", 0, ["a0", "a1"]), output("mid", 0, ["m"]), block("b", 1, ["b0", "b1"])]
    spec = {
        "blocks": [*blocks, output("lab", 1, ["y"])],
        "edges": edges("a>mid", "mid>lab", "b>lab"),
    }
    return fit(table[:300], spec, method="pls"), table[300:]


@pytest.mark.parametrize("grid", [{}, {"interval_seconds": 60}])
def test_an_intermediate_result_counts_when_it_comes_with_its_reading(sampled, grid):
    model, later = sampled
    together, apart = readings_of(later, ()), readings_of(later, ("m", "y"), late=2)
    for readings, late, error in (together, 1, 0.1), (apart, 2, 2.0):
        found = estimates(follow(model, readings, StreamState(**grid))[1]).value[:199]
        assert rmse(later.y[:199], found) == pytest.approx(error, rel=0.15)
        assert list(found) == list(
            estimates(model.replay(later, result_delay_steps=late)).value[:199]
        )


def test_a_grid_does_not_hold_an_intermediate_result(sampled):
    model, later = sampled
    first, _, _, fourth = readings_of(later[:4], ())
    _, found, _ = follow(model, [first, first, fourth], StreamState(interval_seconds=60))
    assert [result["missing"] for result in found] == [[], ["m"], ["m"]]
