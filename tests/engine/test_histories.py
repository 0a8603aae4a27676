"""Histories that nobody has cleaned. What is wrong in each is planted, and so known."""

from datetime import UTC

import numpy as np
import pandas as pd
import pytest

from engine import DataError, SampleError, Spec, SpecError, train
from tests import lines
from tests.data import fit, output, warnings_of
from tests.upsets import SPEC, TAGS, biased_flagged, flagged, in_modes, plant, shifted, stopped

ROWS = np.arange(3000)
EVERY = plant(4000)
HISTORY, LATER = EVERY[:3000], EVERY[3000:]
SHUTDOWNS = {
    "one": (ROWS >= 1230) & (ROWS < 1440),
    "at the start": ROWS < 210,
    "every weekend": ROWS % 420 >= 300,
    "two shifts in three": ROWS % 150 >= 50,
}
MODES = {
    "thirds": ROWS // 1000,
    "campaigns": ROWS // 100 % 3,
    "one in a single fold": (ROWS >= 2100) * 1 + (ROWS >= 2700),
    "a rare one that returns": (ROWS % 600 > 400) * 1 + (ROWS % 600 > 570),
    "mixed": np.random.default_rng(0).integers(0, 3, len(ROWS)),
    "twenty products": ROWS // 150,
}


def rows_set_aside(model):
    is_aside = np.zeros(len(ROWS), dtype=bool)
    for period in model.summary.set_aside:
        is_aside[period.first_row - 1 : period.last_row] = True
    return is_aside


@pytest.mark.parametrize("ramp", [1, 15])
@pytest.mark.parametrize("when", SHUTDOWNS)
@pytest.mark.slow_except("at the start-1", "every weekend-15")
def test_shutdowns_are_set_aside_with_their_ramps_and_leave_the_monitor_keen(when, ramp):
    history = stopped(HISTORY, SHUTDOWNS[when], ramp)
    model, is_touched = fit(history, SPEC), (history[TAGS] != HISTORY[TAGS]).any(axis=1)
    assert {period.cause for period in model.summary.set_aside} == {"shutdown"}
    assert rows_set_aside(model)[SHUTDOWNS[when]].all()
    assert rows_set_aside(model)[is_touched].mean() > 0.99
    assert rows_set_aside(model)[~is_touched].mean() < 0.01
    assert model.summary.rows == (~rows_set_aside(model)).sum()
    assert flagged(model, LATER) <= 0.03
    assert biased_flagged(model, LATER, HISTORY[TAGS].std()) >= 0.9


@pytest.mark.parametrize("option", [{"set_aside": False}, {"limits": "textbook"}])
def test_a_shutdown_can_be_kept_in(option):
    model = fit(stopped(HISTORY, SHUTDOWNS["one"]), SPEC, **option)
    assert (model.summary.rows, model.summary.set_aside) == (3000, [])


def test_a_monitor_that_a_shutdown_has_blinded_says_so():
    model = fit(stopped(HISTORY, SHUTDOWNS["one"]), SPEC, set_aside=False, modes=1)
    assert biased_flagged(model, LATER, HISTORY[TAGS].std()) < 0.1
    assert warnings_of(model)["nearly_blind"].columns == TAGS


@pytest.mark.parametrize("with_shutdown", [False, True])
@pytest.mark.parametrize("kind", MODES)
@pytest.mark.slow_except("a rare one that returns-True", "twenty products-False")
def test_ordinary_modes_are_kept(kind, with_shutdown):
    modes, is_stopped = MODES[kind], SHUTDOWNS["one"] & with_shutdown
    model = fit(stopped(in_modes(HISTORY, modes), is_stopped), SPEC)
    assert rows_set_aside(model)[is_stopped].all()
    assert rows_set_aside(model)[~is_stopped].mean() < 0.01
    if modes.max() == 2:
        for mode in range(3):
            later = in_modes(LATER, [mode] * 999 + [2])[:-1]
            assert flagged(model, later) <= 0.03
            assert biased_flagged(model, later, HISTORY[TAGS].std()) >= 0.9


def test_a_mode_around_zero_is_no_shutdown():
    history = HISTORY.copy()
    history[TAGS] -= 50 * (ROWS >= 2200)[:, None]
    assert fit(history, SPEC).summary.set_aside == []


def test_a_shutdown_that_fills_most_of_a_grade_is_not_its_normal_level():
    grades = np.where((ROWS >= 1200) & (ROWS < 1500), "B", "A")
    model = fit(stopped(HISTORY, SHUTDOWNS["one"]).assign(grade=grades), SPEC, grade_column="grade")
    assert model.summary.grades == {"A": 2700, "B": 90}


def test_every_period_is_listed_by_time_and_id_with_its_tags():
    is_stopped = ROWS % 20 >= 18
    history = stopped(HISTORY, is_stopped).assign(lot=[f"L-{row}" for row in ROWS])
    periods = train(history, Spec.model_validate(SPEC), id_column="lot").summary.set_aside
    assert len(periods) == 150
    last = periods[-1]
    assert (last.first_id, last.last_id, last.rows) == ("L-2998", "L-2999", 2)
    assert [last.start, last.end] == list(history.time[-2:].dt.tz_localize(UTC))
    # The flows fall by 50 and the temperatures by 30, so the steadiest flow marks it best.
    assert last.columns[0] == (HISTORY[TAGS].std() / np.resize([50, 30], 20)).idxmin()
    with pytest.raises(DataError, match="Did you mean 'lot'"):
        train(history, Spec.model_validate(SPEC), id_column="lots")


def test_dead_and_frozen_sensors_and_spikes_are_set_aside():
    history = HISTORY.copy()
    history.loc[300:449, "x3"] = 0.0
    history.loc[900:1499, "x5"] = history.x5[900]
    history.loc[2000:2099, TAGS] = history.loc[2000, TAGS].to_numpy(float)
    history.loc[2500, "x7"] = 9999.0
    model = fit(history, SPEC)
    dead, frozen, feed, spike = model.summary.set_aside
    assert (dead.cause, dead.first_row, dead.last_row) == ("frozen_sensor", 301, 450)
    assert (frozen.first_row, frozen.last_row, frozen.keeps_other_columns) == (901, 1500, True)
    assert (feed.cause, feed.rows, feed.keeps_other_columns) == ("frozen_sensor", 100, False)
    assert (dead.columns, frozen.columns, spike.columns) == (["x3"], ["x5"], ["x7"])
    assert (model.summary.rows, model.summary.stages[-1].abnormal_rows[0]) == (2749, 2501)
    assert max(each.deviations for each in model.summary.sensitivity.values()) < 4
    assert flagged(model, LATER) <= 0.03


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_sensor_that_dies_every_weekend_is_no_mode(noise):
    is_dead = SHUTDOWNS["every weekend"]
    dead = noise * np.random.default_rng(0).normal(size=len(ROWS))
    model = fit(HISTORY.assign(x3=np.where(is_dead, dead, HISTORY.x3)), SPEC)
    assert list(rows_set_aside(model)) == list(is_dead)
    assert {tuple(period.columns) for period in model.summary.set_aside} == {("x3",)}
    assert flagged(model, shifted(LATER, "x3", 6 * HISTORY.x3.std())) >= 0.9


def test_a_sensor_that_was_dead_for_most_of_the_history_is_watched_by_the_rest():
    model = fit(HISTORY.assign(x3=HISTORY.x3.where(ROWS < 1000, 0.0)), SPEC)
    (period,) = model.summary.set_aside
    assert (period.first_row, period.columns, period.keeps_other_columns) == (1001, ["x3"], True)
    assert flagged(model, shifted(LATER, "x3", 6 * HISTORY.x3.std())) >= 0.9


@pytest.mark.parametrize("share_off", [0.3, 0.6])
def test_a_pump_that_is_often_off_stays_but_is_said_to_be_poorly_watched(share_off):
    """No other tag tells that it should be running."""
    flow = np.random.default_rng(1).normal(50, size=len(ROWS))
    model = fit(HISTORY.assign(x3=flow * (500 * share_off <= ROWS % 500)), SPEC)
    assert model.summary.set_aside == []
    assert warnings_of(model)["nearly_blind"].columns == ["x3"]


def test_setpoints_coarse_sensors_and_valves_at_rest_are_not_frozen():
    history = HISTORY.assign(
        x0=ROWS // 400 * 0.1,
        x1=plant(3000, keep=0.999).x1.round(),
        x2=np.where(ROWS % 500 < 80, HISTORY.x2.median(), HISTORY.x2),
    )
    assert fit(history, SPEC).summary.set_aside == []


def test_no_lag_reaches_into_what_was_set_aside():
    blocks = [each | {"lags": 2} for each in SPEC["blocks"]]
    model = fit(stopped(HISTORY, SHUTDOWNS["one"]), SPEC, blocks=blocks)
    assert model.summary.rows == 3000 - 210 - 2 - 2


def test_results_that_lie_only_in_a_shutdown_are_a_clear_error():
    history = stopped(HISTORY, SHUTDOWNS["one"]).assign(y=HISTORY.x0.where(SHUTDOWNS["one"]))
    with pytest.raises(DataError, match=r'210 rows were set aside.*"set_aside": false'):
        fit(history, {"blocks": [*SPEC["blocks"], output("lab", 1, ["y"])]})


@pytest.mark.parametrize("options", [{}, {"limits": "textbook"}], ids=str)
def test_the_stated_shift_is_caught_nine_times_in_ten(options):
    model = fit(HISTORY, SPEC, **options)
    assert "nearly_blind" not in warnings_of(model)
    assert list(model.summary.sensitivity) == TAGS
    for tag, found in model.summary.sensitivity.items():
        both_ways = shifted(LATER, tag, np.resize([found.shift, -found.shift], len(LATER)))
        assert 0.83 <= flagged(model, both_ways) <= 0.96
        assert found.deviations == pytest.approx(found.shift / HISTORY[tag].std(), rel=0.1)


@pytest.mark.parametrize(("rows", "keep", "warns"), [(500, 0.97, 1), (5000, 0.95, 0), (500, 0, 0)])
def test_a_history_that_is_short_for_its_drift_is_warned_of(rows, keep, warns):
    assert ("short_history" in warnings_of(fit(plant(rows, keep), SPEC))) == warns


RUNS = {"column": "speed", "values": ["RUN"]}
RUNNING = {
    "an input": ({"column": "X0", "minimum": 25}, {"x0": 0.0}, {}),
    "a flag": ({"column": "flag", "values": [1]}, {"flag": 0.0}, {"flag": 1.0}),
    "a word": (
        {"column": "state", "values": ["Off"], "exclude": True},
        {"state": "off "},
        {"state": "on"},
    ),
    "a word for a flag": ({"column": "flag", "values": ["Run"]}, {"flag": 0.0}, {"flag": 1.0}),
    "a word for a flag, and words in service": (
        {"column": "flag", "values": ["STOP"], "exclude": True},
        {"flag": "stop"},
        {"flag": "run"},
    ),
    "a flag for a word": ({"column": "flag", "values": [1]}, {"flag": "STOP"}, {"flag": "RUN"}),
    "a range for a word": ({"column": "flag", "minimum": 1}, {"flag": "Off"}, {"flag": "On"}),
}


@pytest.mark.parametrize("kind", RUNNING)
@pytest.mark.slow_except("a word for a flag, and words in service")
def test_running_holds_in_training_and_in_every_way_of_scoring(kind):
    (condition, idle, running), is_stopped = RUNNING[kind], SHUTDOWNS["every weekend"]
    history = stopped(HISTORY, is_stopped).assign(
        flag=1 - is_stopped, state=np.where(is_stopped, "OFF", "ON"), y=HISTORY.x1
    )
    spec = {"blocks": [*SPEC["blocks"], output("lab", 1, ["y"])], "running": [condition]}
    model = fit(history, spec, method="mbpls", series={})
    summary = model.summary
    assert (summary.rows, summary.idle_rows, summary.set_aside) == (2160, 840, [])

    wild = LATER[TAGS].iloc[0].to_dict() | {"x9": 0.0}
    found = model.score(wild | idle)
    assert (found["status"], found["fault"], found["predictions"]) == ("idle", False, {})
    assert (found["ignored"], found["warnings"]) == ([], [])
    assert model.score(wild | running)["status"] == "fault"
    assert [*model.score_batch([{"values": wild | idle}])] == [found]
    assert list(model.score_table(history)["status"] == "idle") == list(is_stopped)
    steps = list(model.replay(history[250:500]))
    assert [step["status"] == "idle" for step in steps] == list(is_stopped[250:500])
    assert not any(step["alarm"] for step in steps)
    assert lines.rmse(history.y[420:500], lines.estimates(steps[170:]).value) < 0.2


@pytest.mark.parametrize("minimum", [1, 25])
@pytest.mark.parametrize("when", ["one", "every weekend", "two shifts in three"])
@pytest.mark.slow_except("every weekend-25")
def test_start_ups_that_count_as_running_are_set_aside(when, minimum):
    history = stopped(HISTORY, SHUTDOWNS[when], ramp=15)
    model = fit(history, SPEC, running=[{"column": "x0", "minimum": minimum}])
    is_touched = (history[TAGS] != HISTORY[TAGS]).any(axis=1)
    assert rows_set_aside(model)[is_touched & (history.x0 >= minimum)].mean() > 0.95
    assert rows_set_aside(model)[~is_touched].mean() < 0.01
    # The history's last rows may be a start-up that never came to running.
    assert {each.cause for each in model.summary.set_aside if each.last_row < 3000} == {"shutdown"}
    assert biased_flagged(model, LATER, HISTORY[TAGS].std()) >= 0.9


@pytest.mark.parametrize("kind", MODES)
@pytest.mark.slow_except("campaigns")
def test_a_product_that_runs_next_to_an_idle_time_is_no_start_up(kind):
    history = in_modes(HISTORY, MODES[kind]).assign(speed=1 - SHUTDOWNS["every weekend"])
    model = fit(history, SPEC, running=[{"column": "speed", "minimum": 1}])
    assert rows_set_aside(model).mean() < 0.01


def test_a_sample_that_does_not_say_whether_it_runs_is_judged():
    conditions = [{"column": "speed", "minimum": 1}, {"column": "time", "end": "2030-01-01T00:00"}]
    model = fit(HISTORY.assign(speed=5), SPEC, running=conditions, sentinels=[-9999])
    assert warnings_of(model)["running_by_time"].columns == ["time"]
    wild = LATER[TAGS].iloc[0].to_dict() | {"x9": 0.0}
    assert [each["code"] for each in model.score(wild)["warnings"]] == ["running_unknown"]
    assert all(model.score(wild | {"speed": unsaid})["fault"] for unsaid in (None, np.nan, -9999))
    with pytest.raises(SampleError, match="'speed' is 'fast'"):
        model.score(wild | {"speed": "fast"})


def test_a_wrong_running_condition_is_named():
    with pytest.raises(SpecError, match="'speed' is not in the dataset"):
        fit(HISTORY, SPEC, running=[{"column": "speed", "minimum": 1}])
    with pytest.raises(DataError, match="3000 are idle"):
        fit(HISTORY, SPEC, running=[{"column": "x0", "minimum": 1000}])
    with pytest.raises(DataError, match="'speed' does not hold 'RUN'"):
        fit(HISTORY.assign(speed=HISTORY.index % 3), SPEC, running=[RUNS])


def test_a_third_state_is_not_taken_for_a_flag():
    history, wild = HISTORY.assign(speed="RUN"), LATER[TAGS].iloc[0].to_dict() | {"x9": 0.0}
    assert fit(history, SPEC, running=[RUNS]).score(wild | {"speed": "START"})["status"] == "idle"
    unless = {"column": "speed", "values": ["STOP", "START"], "exclude": True}
    assert fit(history, SPEC, running=[unless]).score(wild | {"speed": 1})["status"] == "fault"


@pytest.mark.parametrize("word", ["True", "on", "1"])
@pytest.mark.parametrize("kind", [bool, int, float])
@pytest.mark.slow_except("bool-on", "int-True", "float-1")
def test_rows_are_selected_by_a_flag_however_it_is_spelt(word, kind):
    history = HISTORY.assign(valve=(HISTORY.index < 700).astype(kind))
    assert fit(history, SPEC, select=[{"column": "valve", "values": [word]}]).summary.rows == 700


def test_movers_show_tags_that_move_far_together():
    """Along a usual cause, which breaks no relation and so has no clear contributor."""
    model, mean, deviation = fit(HISTORY, SPEC), HISTORY[TAGS].mean(), HISTORY[TAGS].std()
    sample = mean + 12 * HISTORY[TAGS].cov().x4 / deviation.x4
    expected = ((sample - mean) / deviation).sort_values(key=abs, ascending=False)[:5]
    movers = pd.DataFrame(model.score(sample.to_dict())["movers"]).set_index("column")
    assert list(movers.index) == list(expected.index)
    assert list(movers.deviations) == pytest.approx(list(expected))
    assert list(movers.normal) == pytest.approx(list(mean[expected.index]))
    assert (movers.value.x4, movers.block.x4) == (sample.x4, "feed")
    assert model.score(mean.to_dict())["movers"] == []


def test_a_period_shows_a_bias_that_no_one_sample_does():
    model, later = fit(HISTORY, SPEC), shifted(LATER, "x12", 0.3, slice(200, 700))
    later.loc[later.index[::7], "x3"] = np.nan
    found = model.diagnose(later, rows=slice(200, 700))
    first = found["contributors"][0]
    assert flagged(model, later) < 0.05
    assert (found["samples"], found["block"], first["column"]) == (500, "reactor", "x12")
    assert first["value"] == pytest.approx(later.x12[200:700].mean())
    assert first["value"] - first["expected"] == pytest.approx(0.3, abs=0.06)
    assert model.diagnose(later[:0]) == {
        "samples": 0,
        "block": None,
        "contributors": [],
        "movers": [],
    }
