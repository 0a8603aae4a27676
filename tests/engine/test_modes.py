"""Operating modes, on plants whose modes are known."""

import numpy as np
import pandas as pd
import pytest

from engine import DataError, Model, SpecError, StreamState
from tests.data import block, fit, output, warnings_of
from tests.engine.test_alarms import follow, standing
from tests.lines import START
from tests.modes import DWELL, ModalPlant, flow_rig, in_alarm
from tests.upsets import NOISE, SPEC, TAGS, flagged, in_modes, plant, shifted

BIAS = 10 * NOISE
PLANT = ModalPlant(3)
HISTORY = PLANT.run(EARLIER := PLANT.schedule())
LATER = PLANT.run(MODES := np.repeat([0, 1, 2, 0], 60))


@pytest.fixture(scope="module")
def static():
    return fit(HISTORY, SPEC)


@pytest.fixture(scope="module")
def series():
    return fit(HISTORY, SPEC, series={})


def values_at(table, row):
    return {tag: None if np.isnan(value) else value for tag, value in table[TAGS].iloc[row].items()}


def codes(result):
    return [each["code"] for each in result["warnings"]]


def timed(*tables):
    table = pd.concat(tables, ignore_index=True)
    return table.assign(time=pd.date_range(START, periods=len(table), freq="min"))


@pytest.mark.parametrize("count", range(2, 11))
@pytest.mark.slow_except("2")
def test_each_mode_is_found_and_catches_a_biased_sensor(count):
    made = ModalPlant(count, seed=count)
    model, modes = fit(made.run(made.schedule()), SPEC), made.schedule()
    result = model.score_table(later := made.run(modes))
    assert len(model.summary.modes) == count
    assert result["fault"].mean() <= 0.025
    names = pd.crosstab(modes, result["mode"]).to_numpy()
    assert (np.count_nonzero(names, axis=0) == 1).all()
    biased = model.score_table(shifted(later, "x3", BIAS))
    assert pd.Series(biased["first_contributor"] == "x3").groupby(modes).mean().min() >= 0.9


@pytest.mark.slow
def test_the_flow_rigs_slugging_is_flagged_and_one_monitor_says_that_it_is_blind():
    history, spec, later, is_slugging = flow_rig()
    model = fit(history, spec)
    fault = model.score_table(later)["fault"]
    assert len(model.summary.modes) == 11  # the authors' operating points
    assert fault[is_slugging].mean() >= 0.9
    assert fault[~is_slugging].mean() <= 0.02
    assert "AirIn" in warnings_of(fit(history, spec, modes=1))["nearly_blind"].columns


@pytest.mark.parametrize("keep", [0.5, 0.95, 0.998])
@pytest.mark.slow_except("0.998")
def test_a_drift_is_no_set_of_modes(keep):
    table = plant(2000, keep)
    model = fit(table, SPEC)
    assert model.summary.modes is None
    assert model.score(values_at(table, 0)) == fit(table, SPEC, modes=1).score(values_at(table, 0))


def test_the_summary_describes_each_mode(static):
    for mode in static.summary.modes:
        own = EARLIER[mode.first_row - 1]
        rows = HISTORY[own == EARLIER]
        assert mode.rows == 3 * DWELL
        assert mode.visits == np.count_nonzero(
            np.diff(own == EARLIER, prepend=False)[own == EARLIER]
        )
        for tag in mode.marked_by:
            assert tag.level == pytest.approx(rows[tag.column].mean())
            assert tag.overall_level == pytest.approx(HISTORY[tag.column].mean())
        others = np.delete(PLANT.levels, own, axis=0) - PLANT.levels[own]
        assert np.abs(others[:, TAGS.index(mode.marked_by[0].column)]).max() > 4


def test_the_stated_sensitivity_holds_in_every_mode(static):
    later = PLANT.run(modes := np.repeat([0, 1, 2], 400))
    for tag in TAGS[::5]:
        fault = static.score_table(shifted(later, tag, static.summary.sensitivity[tag].shift))[
            "fault"
        ]
        assert 0.8 < pd.Series(fault).groupby(modes).mean().min() < 0.98


def test_a_sample_near_no_mode_says_so(static):
    result = static.score(values_at(ModalPlant(1, seed=9).run([0] * 5), 0))
    assert (result["status"], result["mode"], codes(result)) == ("fault", None, ["unknown_mode"])
    assert static.score({})["mode"] is None


def test_a_wild_sensor_does_not_choose_the_mode(static):
    for row in (0, 70, 130):
        values = values_at(LATER, row)
        wild = static.score(values | {"x3": 1e4})
        assert (wild["mode"], wild["contributors"][0]["column"]) == (
            static.score(values)["mode"],
            "x3",
        )


@pytest.mark.slow
def test_a_table_gets_what_its_samples_get():
    random, spec = np.random.default_rng(0), {"blocks": [block("all", 0, TAGS, lags=1)]}
    model = fit(PLANT.run(EARLIER, ramp=10), spec)
    later = shifted(PLANT.run(MODES, ramp=10), "x3", BIAS, slice(150, 170))
    later[TAGS] = later[TAGS].mask(random.random((len(later), len(TAGS))) < 0.05)
    table = model.score_table(later)
    assert ("between_modes",) in table["warnings"].tolist()
    assert table["fault"][:150].mean() < 0.05
    for row in range(1, len(later)):
        one = model.score(values_at(later, row), history=[values_at(later, row - 1)])
        assert [one["mode"], one["status"]] == [table["mode"][row], table["status"][row]]
        assert tuple(codes(one)) == table["warnings"][row]
        assert one["spe"]["value"] == pytest.approx(table["spe"]["value"][row])
    assert model.diagnose(later, rows=slice(150, 170))["contributors"][0]["column"] == "x3"


@pytest.mark.slow
def test_a_stage_that_cannot_tell_names_no_mode():
    history = in_modes(plant(len(EARLIER)), EARLIER).assign(**plant(len(EARLIER))[TAGS[:10]])
    model, values = fit(history, SPEC), values_at(history, 70)
    assert model.score(values, stage=0)["mode"] is None
    assert model.score(values, stage=1)["mode"] is not None


def test_a_valve_that_is_shut_in_one_mode_is_watched_there():
    model = fit(HISTORY.assign(x5=HISTORY.x5.where(EARLIER != 0, 0.0)), SPEC)
    assert flagged(model, LATER[:60].assign(x5=0.0)) < 0.1
    assert flagged(model, LATER[:60].assign(x5=15.0)) == 1


@pytest.mark.slow
def test_a_new_lot_is_no_fault_where_lots_never_recur():
    table = in_modes(plant(4000), np.arange(4000) // 150, apart=1.5)
    model = fit(table[:3000], SPEC)
    assert "modes_seldom_recur" in warnings_of(model)
    assert flagged(model, table[3000:]) < 0.03


@pytest.mark.slow
def test_predictions_are_those_of_one_model_and_advice_keeps_to_a_mode():
    history = HISTORY.assign(y=HISTORY.x1 + HISTORY.x12)
    spec = {"blocks": [*SPEC["blocks"], output("lab", 2, ["y"])]}
    model, values = fit(history, spec), values_at(LATER, 70)
    assert (
        model.score(values)["predictions"]
        == fit(history, spec, modes=1).score(values)["predictions"]
    )
    known, target = {tag: values[tag] for tag in TAGS[:10]}, values["x1"] + values["x12"] + 0.3
    advice = model.advise(known, {"y": target}, dict.fromkeys(TAGS[10:], (None, None)))
    result = model.score(known | advice["settings"])
    assert (advice["status"], result["status"]) == ("reachable", "normal")
    assert advice["mode"] == result["mode"] == model.score(values)["mode"]


def test_a_number_fixes_the_modes():
    assert len(fit(HISTORY, SPEC, modes=2).summary.modes) == 2
    assert "mode" not in fit(HISTORY, SPEC, limits="textbook").score(values_at(LATER, 0))
    with pytest.raises(SpecError, match="textbook"):
        fit(HISTORY, SPEC, limits="textbook", modes=2)
    with pytest.raises(DataError, match="4 modes need 240 rows"):
        fit(HISTORY[:200], SPEC, modes=4)


def test_modes_can_be_named_while_a_stream_runs(series):
    state, results = follow(series, LATER[:5])
    names = {mode.name: f"Rate {at}" for at, mode in enumerate(series.summary.modes)}
    named = series.with_mode_names([*names.values()])
    assert follow(named, LATER[5:6], state)[1][0]["mode"] == names[results[0]["mode"]]
    loaded = Model.from_bytes(named.to_bytes())
    assert [mode.name for mode in loaded.report().summary.modes] == [*names.values()]
    for wrong, cause in ((["a"], "3 modes"), (["a", "b", "a"], "both"), (["a", "b", "\n"], "line")):
        with pytest.raises(SpecError, match=cause):
            series.with_mode_names(wrong)


@pytest.mark.parametrize("changes", [{}, {"ramp": 20}, {"settling": 8}], ids=str)
@pytest.mark.slow_except("{}")
def test_changes_of_mode_raise_nothing_and_a_fault_stands_through_them(changes):
    made, modes = ModalPlant(3, seed=1), np.repeat([0, 1, 2, 1, 0], 100)
    model = fit(made.run(made.schedule(), **changes), SPEC, series={})
    later = made.run(modes, **changes)
    assert in_alarm(model, later)[np.arange(len(modes)) % 100 < 40].sum() == 0
    results = follow(model, shifted(later, "x3", BIAS, slice(50, None)))[1][55:]
    assert standing(results, "process").all()
    assert {each["alarm"]["columns"][0] for each in results} == {"x3"}


def test_a_plant_that_stops_between_modes_alarms(series):
    halfway = LATER[:60].copy()
    halfway[TAGS] += (PLANT.levels[1] - PLANT.levels[0]) / 2
    found = in_alarm(series, timed(LATER[:60], halfway))
    assert not found[:65].any()
    assert found[80:].all()


@pytest.mark.parametrize("kind", ["series", "static"])
def test_an_accepted_operating_point_holds_beside_the_trained_modes(kind, request):
    model, new = request.getfixturevalue(kind), PLANT.run([0] * 120)
    new[TAGS[:8]] += 6
    table = timed(LATER[:30], new[:60], LATER[60:120], new[60:])
    state, results = follow(model, table[:80])
    assert standing(results[-40:], "process").all()
    state = StreamState.from_bytes(model.accept(state).to_bytes())
    assert standing(follow(model, table[80:], state)[1]).mean() < 0.05


def test_an_accepted_sensor_shift_holds_in_every_mode(series):
    table = shifted(LATER, "x3", BIAS)
    state, results = follow(series, table[:50])
    assert results[-1]["alarm"]["columns"] == ["x3"]
    assert not standing(follow(series, table[50:], series.accept(state))[1]).any()


def test_the_levels_of_a_lots_assay_are_no_modes():
    table = plant(1000).assign(x0=np.where(np.arange(1000) // 100 % 4, 0.45, 0.43))
    assert fit(table, SPEC).summary.modes is None


@pytest.mark.slow
def test_visits_that_differ_a_little_raise_no_lasting_alarm():
    made, random = ModalPlant(3, seed=2), np.random.default_rng(0)

    def visited(times):
        table = made.run(np.tile(np.repeat([0, 1, 2], 300), times))
        table[TAGS] += np.repeat(NOISE * random.normal(size=(3 * times, len(TAGS))), 300, axis=0)
        return table

    model, later = fit(visited(4), SPEC, series={}), visited(1)
    assert len(model.summary.modes) == 3
    assert in_alarm(model, later).mean() < 0.03
    assert in_alarm(model, shifted(later, "x3", 2 * BIAS)).mean() > 0.9


def test_an_accepted_point_may_have_correlations_of_its_own(static):
    table = timed(LATER[:10], ModalPlant(1, seed=9).run([0] * 150))
    state = static.accept(follow(static, table[:60])[0])
    assert standing(follow(static, table[60:], state)[1]).mean() < 0.05
    assert standing(follow(static, shifted(table[60:], "x3", 40), state)[1][5:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("resting", [0.0, np.nan])
def test_a_sensor_is_stuck_only_in_a_mode_in_which_it_moves(resting):
    model = fit(HISTORY.assign(x5=HISTORY.x5.where(EARLIER != 0, resting)), SPEC, series={})
    later = PLANT.run(modes := np.repeat([0, 1], [1000, 100]))
    later["x5"] = np.where(modes == 0, resting, later.x5)
    later.loc[1020:, "x5"] = later.x5[1020]
    stuck = standing(list(model.replay(later)), "stuck_sensor")
    assert not stuck[:1045].any()
    assert stuck[1060:].all()
