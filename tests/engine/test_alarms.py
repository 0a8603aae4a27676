"""Alarms of streams, on plants whose faults are planted or labelled."""

from datetime import UTC

import numpy as np
import orjson
import pandas as pd
import pytest

from engine import SampleError, StreamState
from service.demo import polymer
from tests import upsets
from tests.data import block, fit, output
from tests.engine.awkward_plants import awkward_model, awkward_plant
from tests.lines import readings_of
from tests.upsets import NOISE, SPEC, TAGS, in_modes, plant, shifted, stopped

EVERY = plant(4000)
HISTORY, LATER = EVERY[:3000], EVERY[3000:].reset_index(drop=True)


@pytest.fixture(scope="module")
def series():
    return fit(HISTORY, SPEC, series={})


@pytest.fixture(scope="module")
def static():
    return fit(HISTORY, SPEC)


@pytest.fixture(params=["series", "static"])
def model(request):
    return request.getfixturevalue(request.param)


def follow(model, table, state=None):
    state, results = state or StreamState(), []
    for reading in readings_of(table, ()):
        state, outcome = model.step(state, reading)
        results += outcome["results"]
    return state, results


def standing(results, kind=None):
    return np.array([any(kind in (None, a["kind"]) for a in r["alarms"]) for r in results])


def in_alarm(model, table):
    return standing(follow(model, table)[1])


def has_moved(result):
    return any(warning["code"] == "plant_moved" for warning in result["warnings"])


def with_tank(rows, seed=0):
    """x19 is a tank's level, which wanders on its own."""
    random = np.random.default_rng(seed)
    level = np.cumsum(0.05 * random.normal(size=rows)) + 0.1 * random.normal(size=rows)
    return plant(rows).assign(x19=50 + level)


@pytest.fixture(scope="module")
def lagged():
    """The demo's line, whose cooling answers its wandering load half an hour later."""
    minutes = np.arange(20_000_000, 20_016_400)
    every = pd.DataFrame(map(polymer.tags, minutes.tolist()))
    every["time"] = pd.to_datetime(minutes, unit="m")
    model = fit(every[:14_400], {"blocks": polymer.SPEC["blocks"][:2]}, series={})
    return model, every[14_400:].reset_index(drop=True)


@pytest.mark.parametrize(("on", "off"), [(None, None), (1, 1), (4, 6)])
def test_an_alarm_follows_the_flag_by_its_delays(static, on, off):
    later = shifted(LATER[15:75].reset_index(drop=True), "x12", 20, slice(20, 40))
    results = follow(static, later, StreamState(on_delay_steps=on, off_delay_steps=off))[1]
    assert [row for row, result in enumerate(results) if result["fault"]] == [*range(20, 40)]
    first, end = 19 + (on or 2), 39 + (off or 3)
    assert list(np.flatnonzero(standing(results))) == [*range(first, end)]
    assert results[end - 1]["alarm"] == {
        "kind": "process",
        "since": later.time[first].tz_localize(UTC),
        "block": "reactor",
        "columns": ["x12"],
    }


@pytest.mark.parametrize("steps", [0, 1.5, 10**6])
def test_a_bad_delay_is_refused(steps):
    with pytest.raises(SampleError, match="delays"):
        StreamState(on_delay_steps=steps)


def test_normal_operation_with_gaps_and_spikes_is_quiet(model):
    later = shifted(LATER, "x3", 1000, slice(50, None, 100))
    later[TAGS] = later[TAGS].mask(np.random.default_rng(0).random((1000, 20)) < 0.03)
    assert in_alarm(model, later).mean() <= 0.01


def test_a_fault_is_never_learnt_and_leaves_no_long_tail(model):
    found = in_alarm(model, shifted(LATER, "x3", 10, slice(50, 900)))
    assert found[52:900].all()
    assert found[900:].sum() <= 10


def test_smoothing_catches_a_shift_of_one_noise_deviation_and_a_half(series):
    results = follow(series, shifted(LATER[:500], "x3", 1.5 * NOISE, slice(100, None)))[1]
    assert np.mean([result["fault"] for result in results]) < 0.05
    assert standing(results)[200:].mean() > 0.9
    assert results[-1]["alarm"]["columns"] == ["x3"]


@pytest.mark.parametrize("keep", [0.5, 0.998])
@pytest.mark.slow_except("0.998")
def test_a_ramp_too_slow_for_any_step_is_reported(keep):
    """Also where every tag wanders much farther than the ramp goes."""
    every = plant(4000, keep)
    model = fit(every[:3000], SPEC, series={})
    results = follow(model, shifted(every[3000:], "x3", np.linspace(0, 2 * NOISE, 1000)))[1]
    assert np.mean([result["fault"] for result in results[-200:]]) < 0.15
    assert standing(results)[:200].mean() < 0.05
    assert standing(results)[-100:].all()
    assert results[-1]["alarm"]["columns"][0] == "x3"


def test_a_tag_may_wander_far_which_is_a_notice_and_no_alarm():
    """The tank fills throughout, so that it ends 9 standard deviations from the history's mean."""
    every = shifted(with_tank(4500), "x19", np.linspace(0, 60, 4500))
    model = fit(every[:1500], SPEC, series={})
    results = follow(model, every[1500:])[1]
    assert model.summary.wandering == ["x19"]
    assert standing(results).mean() <= 0.02
    assert all(result["fault"] for result in results[-100:])
    assert (has_moved(results[100]), has_moved(results[-1])) == (False, True)
    assert results[-1]["warnings"][-1]["columns"][0] == "x19"


def test_a_jump_in_a_wandering_tag_is_not_learnt():
    every = with_tank(3600)
    model = fit(every[:3000], SPEC, series={})
    state, results = follow(model, shifted(every[3000:3500], "x19", 8, slice(100, None)))
    assert standing(results)[102:].all()
    onward = follow(model, shifted(every[3500:], "x19", 8), model.accept(state))[1]
    assert standing(onward).mean() < 0.05


@pytest.mark.parametrize("meanwhile", ["a break", "a blip elsewhere"])
def test_nothing_that_happens_meanwhile_clears_such_a_jump(meanwhile):
    every = with_tank(3500)
    model = fit(every[:3000], SPEC, series={})
    later = shifted(every[3000:], "x19", 8, slice(100, None))
    if meanwhile == "a break":
        later = later.drop(index=range(3200, 3300))
    else:
        later = shifted(later, "x3", 20, slice(200, 206))
    assert in_alarm(model, later)[102:].all()


def test_a_spike_in_a_wandering_tag_is_no_part_of_a_level_that_is_being_found():
    every = with_tank(3300)
    model = fit(every[:3000], SPEC, series={})
    for row in (0, 10, 19):
        assert not in_alarm(model, shifted(every[3000:], "x19", 1000, slice(row, row + 1))).any()


def test_a_start_raises_no_alarm_where_wandering_tags_follow_one_another_late(lagged):
    model, later = lagged
    assert {"monomer_flow", "cooling_duty"} <= set(model.summary.wandering)
    starts = [in_alarm(model, later[first : first + 80]) for first in range(0, 2000, 100)]
    assert np.mean(starts) <= 0.01


@pytest.mark.parametrize("first", [300, 600, 900])
@pytest.mark.slow_except("300")
def test_an_acceptance_holds_where_wandering_tags_follow_one_another_late(lagged, first):
    model, later = lagged
    later = shifted(later[first : first + 700], "cooling_duty", 4.5, slice(100, None))
    state = model.accept(follow(model, later[:220])[0])
    assert standing(follow(model, later[220:], state)[1]).mean() <= 0.03


def test_a_leap_is_natural_only_to_where_the_history_has_been():
    """x19 has two setpoints, 20 apart. The plant goes to the upper, and then as far again."""
    every = shifted(EVERY, "x19", 20 * (np.arange(4000) // 300 % 2))
    model = fit(every[:3000], SPEC, series={})
    found = in_alarm(model, shifted(every[3000:3600], "x19", 20, slice(400, None)))
    assert found[:400].mean() <= 0.02
    assert found[402:].all()


def test_a_brief_fault_is_no_move(series):
    results = follow(series, shifted(LATER[:400], "x3", 1000, slice(100, 140)))[1]
    assert not any(map(has_moved, results))


@pytest.mark.parametrize("campaign", [100, 1000])
@pytest.mark.slow_except("100")
def test_changes_between_ordinary_modes_raise_no_alarm(campaign):
    modes = np.concatenate([np.arange(3000) // campaign % 3, np.arange(1000) // 200 % 3])
    every = in_modes(EVERY, modes)
    model = fit(every[:3000], SPEC, series={})
    assert in_alarm(model, every[3000:]).mean() <= 0.01
    assert in_alarm(model, shifted(every[3000:3100], "x3", 3))[5:].all()


@pytest.mark.parametrize("after", [4, 60])
@pytest.mark.parametrize("tags", [["x3"], TAGS], ids=["one tag", "all"])
@pytest.mark.slow_except("series-one tag-4", "static-all-60")
def test_an_accepted_shift_is_normal_and_the_next_fault_is_seen(model, tags, after):
    later = LATER.copy()
    later.loc[100:, tags] += np.resize([6, -4, 5], len(tags))
    state, results = follow(model, later[: 100 + after])
    assert results[-1]["alarm"]
    later = shifted(later, "x12", 3, slice(600, None))
    results = follow(model, later[100 + after : 700], model.accept(state))[1]
    assert standing(results[:-100]).mean() <= 0.03
    assert standing(results[-90:]).all()
    assert results[-1]["alarm"]["columns"] == ["x12"]
    assert all(result["fault"] for result in results)  # which stays the verdict of the training


def test_a_spike_just_before_an_acceptance_is_no_part_of_it(model):
    later = shifted(shifted(LATER[:400], "x3", 6), "x12", 1000, slice(57, 58))
    state = model.accept(follow(model, later[:60])[0])
    assert standing(follow(model, later[60:], state)[1]).mean() <= 0.03


def test_only_a_standing_process_alarm_can_be_accepted(series):
    for state in (StreamState(), follow(series, LATER[:10])[0]):
        with pytest.raises(SampleError, match="No process alarm"):
            series.accept(state)


@pytest.mark.parametrize("reading", [50.0, np.nan])
def test_a_stuck_sensor_has_its_own_alarm_and_hides_nothing(model, reading):
    later = shifted(LATER[:400], "x12", 5, slice(250, 280))
    later.loc[100:299, "x3"] = reading
    results = follow(model, later)[1]
    stuck, process = standing(results, "stuck_sensor"), standing(results, "process")
    assert (stuck[:130].any(), stuck[135:300].all(), stuck[303:].any()) == (False, True, False)
    assert (process[170:250].any(), process[252:280].all()) == (False, True)
    assert [(a["kind"], a["block"], a["columns"]) for a in results[270]["alarms"]] == [
        ("process", "reactor", ["x12"]),
        ("stuck_sensor", "feed", ["x3"]),
    ]


def named(result):
    return [(alarm["kind"], alarm["columns"]) for alarm in result["alarms"]]


@pytest.fixture(scope="module", params=[{}, None], ids=["series", "static"])
def mixed(request):
    """x1 is a setpoint, x2 is read at every 40th row, x4 had one outage, and x5 is constant."""
    every = EVERY.assign(x1=50.0 + EVERY.index // 500 % 2, x5=1.0)
    every["x2"] = every.x2.where(every.index % 40 == 39)
    every.loc[1000:1400, "x4"] = np.nan
    return fit(every[:3000], SPEC, series=request.param), every[3000:3200].reset_index(drop=True)


@pytest.mark.parametrize("tag", ["x1", "x4", "x12"])
def test_a_sensor_that_is_missing_from_the_start_alarms_until_it_reports(mixed, tag):
    model, later = mixed
    results = follow(model, later.assign(**{tag: later[tag].where(later.index >= 80)}))[1]
    assert list(np.flatnonzero(standing(results, "stuck_sensor"))) == [*range(11, 82)]
    assert ("stuck_sensor", [tag]) in named(results[79])


def test_a_sparse_tag_is_given_three_times_its_usual_gap(mixed):
    model, later = mixed
    assert not standing(follow(model, later.drop(columns="x5"))[1], "stuck_sensor").any()
    found = standing(follow(model, later.drop(columns="x2"))[1], "stuck_sensor")
    assert list(np.flatnonzero(found)) == [*range(3 * 39 + 1, 200)]


def test_a_setpoint_that_stops_reporting_alarms(mixed):
    model, later = mixed
    results = follow(model, later.assign(x1=later.x1.where(later.index < 50)))[1]
    assert list(np.flatnonzero(standing(results, "stuck_sensor"))) == [*range(81, 200)]


def test_the_sensors_of_a_stage_are_not_due_before_it_is_reached(model):
    later = LATER[:400].copy()
    later.loc[:349, TAGS[10:]] = np.nan
    later.loc[:355, "x12"] = np.nan
    results = follow(model, later.drop(columns="x15"))[1]
    assert list(np.flatnonzero(standing(results, "stuck_sensor"))) == [*range(361, 400)]
    assert not standing(results, "silent_feed").any()


def test_a_sensor_is_not_due_in_a_grade_that_never_had_it():
    every = EVERY.assign(grade=np.where(EVERY.index < 1500, "a", "b"))
    every.loc[1500:, "x3"] = np.nan
    model = fit(every[:3000], SPEC, grade_column="grade", method="pca")
    for grade, has_alarm in ("a", True), ("b", False):
        results = model.replay(every[3000:3050].assign(grade=grade))
        assert standing(list(results), "stuck_sensor").any() == has_alarm


def test_a_sensor_that_is_frozen_from_the_start_alarms_in_the_end(model):
    results = follow(model, LATER[:320].assign(x3=50.0))[1]
    first = 32 if model.spec.series else 302
    assert list(np.flatnonzero(standing(results, "stuck_sensor"))) == [*range(first, 320)]
    assert named(results[-1]) == [("stuck_sensor", ["x3"])]


def test_a_sensor_that_is_only_slower_than_the_stream_is_not_stuck(static):
    """It first changes after 200 steps, and then after 500."""
    later = LATER[:720].assign(x3=50 + 0.1 * ((LATER.index[:720] + 300) // 500))
    assert not standing(follow(static, later)[1], "stuck_sensor").any()


@pytest.mark.slow
def test_a_stream_that_holds_its_values_counts_a_frozen_sensor_at_its_own_pace(static):
    results = follow(static, LATER[:45].assign(x3=50.0), StreamState(interval_seconds=1.5))[1]
    found = standing(results, "stuck_sensor")
    assert (found[: 30 * 40].any(), found[40 * 40 :].all()) == (False, True)
    assert not standing(results, "silent_feed").any()


def test_a_feed_that_repeats_itself_or_sends_nulls_is_dead(model):
    frozen, blank = LATER[:300].copy(), LATER[:300].copy()
    frozen.loc[100:199, TAGS] = frozen.loc[100, TAGS].to_numpy(float)
    blank.loc[100:199, TAGS] = np.nan
    for table, first in ((frozen, 132), (blank, 101)):
        results = follow(model, table)[1]
        assert list(np.flatnonzero(standing(results))) == [*range(first, 202)]
        assert {a["kind"] for result in results for a in result["alarms"]} == {"silent_feed"}


def test_a_feed_that_never_moved_is_dead_too(model):
    found = standing(follow(model, LATER[:310].assign(**LATER[TAGS].iloc[0]))[1], "silent_feed")
    assert (found[:30].any(), found[-5:].all()) == (False, True)


def test_a_silence_that_a_grid_fills_is_a_dead_feed(series):
    later = LATER[:200].drop(index=range(50, 150))
    results = follow(series, later, StreamState(interval_seconds=60))[1]
    assert standing(results, "silent_feed")[85:150].all()
    assert not standing(results)[155:].any()


def test_a_stream_that_holds_its_values_between_readings_is_quiet(model):
    results = follow(model, LATER[:100], StreamState(interval_seconds=6))[1]
    assert len(results) == 990
    assert standing(results).mean() <= 0.02


def test_an_idle_plant_is_never_in_alarm():
    model = fit(HISTORY, SPEC, series={}, running=[{"column": "x0", "minimum": 25}])
    later = stopped(shifted(LATER[:300], "x3", 10, slice(80, 100)), np.arange(300) // 100 == 1)
    later.loc[100:199, TAGS] = 0.0
    assert list(np.flatnonzero(in_alarm(model, later))) == [*range(81, 100)]


def test_a_likely_off_specification_result_is_its_own_alarm():
    every = plant(3600, keep=0.95)
    every["y"] = every.x12 + 0.1 * np.random.default_rng(0).normal(size=3600)
    spec = {"blocks": [*SPEC["blocks"], output("lab", 1, ["y"])], "method": "mbpls"}
    upper = every.y.quantile(0.8)
    model = fit(every[:3000], spec, specifications={"y": {"upper": upper}})
    results = follow(model, every[3000:].drop(columns="y"))[1]
    is_likely = pd.Series([result["predictions"]["y"]["value"] > upper for result in results])
    found = standing(results, "off_spec")
    assert found[is_likely.rolling(2).sum() == 2].all()
    assert not found[is_likely.rolling(3).sum() == 0].any()
    assert next(r for r in results if r["alarm"])["alarm"]["columns"] == ["y"]


def test_a_state_with_alarms_goes_on_alike_from_its_bytes():
    every = with_tank(3300)
    model = fit(every[:3000], SPEC, series={})
    later = shifted(every[3000:], "x3", 5, slice(40, None))
    later.loc[3100:3199, "x15"] = 50.0
    plain = stored = StreamState(on_delay_steps=3)
    for row, reading in enumerate(readings_of(later, ())):
        plain, expected = model.step(plain, reading)
        stored, found = model.step(StreamState.from_bytes(stored.to_bytes()), reading)
        assert found == expected
        if row == 60:
            plain, stored = model.accept(plain), model.accept(stored)
    assert stored.to_bytes() == plain.to_bytes()


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow_except("0", "1", "2", "5")
def test_any_spec_alarms_and_accepts_in_plain_numbers(seed):
    *_, later = awkward_plant(seed)
    model, state, accepted = awkward_model(seed, is_series=seed % 2 == 1), StreamState(), 0
    later = pd.concat([later, later.assign(a0=later.a0 + (50 if seed % 3 else 1e99))])
    for minute, values in enumerate(later.to_dict("records")):
        state, outcome = model.step(state, {"time": EVERY.time[minute], "values": values})
        for result in outcome["results"]:
            assert orjson.dumps(result["alarms"])
            if any(alarm["kind"] == "process" for alarm in result["alarms"]):
                state, accepted = model.accept(StreamState.from_bytes(state.to_bytes())), 1
    assert accepted


def pooled(cases):
    found = [
        (in_alarm(model, run.readings), run.is_faulty)
        for case in cases
        for model in [fit(case.history, case.spec)]
        for run in case.runs
    ]
    return map(np.concatenate, zip(*found, strict=True))


@pytest.mark.slow
def test_tennessee_eastman():
    found, is_faulty = pooled(upsets.tennessee_eastman())
    assert found[~is_faulty].mean() <= 0.01
    assert found[is_faulty].mean() >= 0.95


@pytest.mark.slow
def test_the_pump_loop():
    found, is_faulty = pooled(upsets.pump_loop())
    assert upsets.f1(found, is_faulty) >= 0.78
    assert found[~is_faulty].mean() <= 0.3


@pytest.mark.parametrize(("width", "faulty", "frozen"), [(5, "x3", "x0"), (8, "x7", "x4")])
@pytest.mark.slow_except("5-x3-x0")
def test_a_process_alarm_stays_on_its_tag_when_another_sensor_freezes(width, faulty, frozen):
    table = plant(3450, keep=0.998, seed=width)
    model = fit(table[:3000], {"blocks": [block("loop", 0, TAGS[:width])]}, series={})
    later = shifted(table[3000:], faulty, 9 * table[faulty].std(), slice(100, None))
    later.loc[3210:, frozen] = later[frozen][3210]
    results = follow(model, later)[1]
    assert standing(results[110:], "process").all()
    assert standing(results[300:], "stuck_sensor").all()
    assert {each["alarm"]["columns"][0] for each in results[300:]} == {faulty}
