"""Training on trajectories, and judging a batch while it runs."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from engine import DataError, Model, SampleError, SpecError, StreamState
from service.demo import reactor
from tests import batches
from tests.batches import MINUTE, SPEC, START, along, followed, judged, shifted, table_of, timed
from tests.data import Plant, block, fit, output, warnings_of

TAGS = reactor.TAGS
GOOD = reactor.batch(9001)
ONE_BLOCK = SPEC | {
    "blocks": [SPEC["blocks"][0], block("vessel", 1, TAGS, trajectory=True), SPEC["blocks"][-1]]
}


@cache
def history(count=60):
    return batches.history(range(count))


@cache
def trained():
    return fit(history(), SPEC)


@pytest.fixture(scope="module")
def model():
    return fit(history(300), SPEC)


def with_options(spec=SPEC, **options):
    return spec | {"batches": spec["batches"] | options}


def kinds(result):
    return {(finding["kind"], finding["column"]) for finding in result["findings"]}


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def in_phase(batch, phase):
    return [row for row in batch.rows if row["phase"] == phase]


def viscosity(result):
    return result["predictions"]["viscosity"]


def test_the_published_abnormal_polymer_batches_are_flagged():
    """Nomikos and MacGregor's data, as the published analysis sorts it."""
    table, spec = batches.polymer()
    scored = fit(table, spec).score_table(table)
    flagged, published = (
        set(map(int, scored["batch_id"][scored["fault"]])),
        {37, 39, *range(43, 56)},
    )
    assert flagged >= published
    assert len(flagged - published) <= 1


@pytest.mark.slow
def test_the_dryer_trains_as_materials_three_phases_and_qualities():
    summary = fit(*batches.dryer()).summary
    assert [stage.stage for stage in summary.stages] == [0, 1, 2, 3]
    assert summary.rows == 59
    assert summary.stages[-1].q2 >= 0.18


@pytest.mark.slow
def test_nylon_trains_unaligned():
    table, spec = batches.nylon()
    found = fit(table, spec).summary.batches
    lengths = table.groupby(["Tag01", "batch_id"]).size().groupby("Tag01").median()
    assert [(p.phase, p.usual_length) for p in found.phases] == [
        (str(phase), length) for phase, length in lengths.items()
    ]
    assert not found.truncated


def test_a_batch_is_the_means_of_its_parts():
    """So it gets the answer of a plain model that was trained on those means."""
    random = np.random.default_rng(0)
    values = (
        random.uniform(size=(40, 1, 2)) + random.uniform(size=(40, 12, 2)) + np.arange(12)[:, None]
    )
    y = values[:, 3:9, 0].mean(axis=1) + 0.1 * random.normal(size=40)
    long = {"id": np.repeat(range(40), 12), "y": np.repeat(y, 12)}
    long |= dict(zip("ab", values.reshape(-1, 2).T, strict=True))
    means = pd.DataFrame(values.reshape(40, 4, 3, 2).mean(axis=2).reshape(40, -1)).add_prefix("m")
    options = {"method": "pls", "components": 3}
    blocks = [block("x", 0, "ab", trajectory=True), output("y", 0, "y")]
    ours = fit(long, {"batches": {"id_column": "id"}, "blocks": blocks}, **options)
    plain = fit(means.assign(y=y), {"blocks": [block("x", 0, means), blocks[1]]}, **options)
    assert ours.summary.stages[0].q2 == pytest.approx(plain.summary.stages[0].q2)
    found, expected = (
        m.score_table(t)["predictions"]["y"] for m, t in ((ours, long), (plain, means))
    )
    for end in ("value", "lower", "upper"):
        assert found[end] == pytest.approx(expected[end])


@pytest.mark.slow
def test_few_good_batches_ever_alarm_and_intervals_cover_all_along(model):
    alarmed, inside, widths = 0, [[] for _ in range(11)], [[] for _ in range(11)]
    for seed in range(10_000, 10_400):
        results = followed(model, batch := reactor.batch(seed))
        alarmed += any(result["fault"] for result in results)
        for result in results:
            tenth, estimate = int(10 * result["progress"]["share"]), viscosity(result)
            inside[tenth].append(
                estimate["lower"] <= batch.qualities["viscosity"] <= estimate["upper"]
            )
            widths[tenth].append(estimate["upper"] - estimate["lower"])
    assert 1 <= alarmed <= 10  # 400 draws at 1% do so 98 times in 100
    assert all(0.91 < np.mean(each) < 0.99 for each in inside)
    assert np.mean(widths[-1]) < np.mean(widths[0]) / 2


def test_an_interval_never_widens_and_the_stage_follows_the_phase(model):
    results = along(model, GOOD, every=3)
    widths = [viscosity(each)["upper"] - viscosity(each)["lower"] for each in results]
    assert (np.diff(widths) < 1e-9).all()
    assert widths[-1] < widths[0] / 2
    assert {each["status"] for each in results} == {"normal"}
    assert not any(each["missing"] or each["warnings"] for each in results)
    assert {(e["stage"], e["progress"]["phase"]) for e in results} == set(
        enumerate(reactor.PHASES, 1)
    )
    shares = [each["progress"]["share"] for each in results]
    assert shares == sorted(shares)
    assert shares[-2] < shares[-1] == 1
    last = model.summary.batches.intervals[-1].outputs["viscosity"]
    assert last == pytest.approx(widths[-1] / 2)


def test_before_its_first_row_a_batch_is_judged_by_its_materials(model):
    result = model.score(GOOD.materials)
    assert (result["stage"], result["status"], result["progress"]["rows"]) == (0, "normal", 0)
    assert viscosity(result) == viscosity(judged(model, GOOD, stage=0))
    assert judged(model, GOOD, 5, stage=3)["stage"] == 1
    assert model.score(GOOD.materials | {"charge": 9000})["contributors"][0]["column"] == "charge"


def test_what_is_still_to_come_is_never_too_little_data(model):
    result = model.score({}, trajectory=GOOD.rows[:1])
    assert (result["status"], result["missing"]) == ("normal", reactor.MATERIALS)
    blank = [{"phase": "heat", "values": {"torque": 40.0}}] * 9
    assert model.score(GOOD.materials, trajectory=blank)["status"] == "insufficient_data"
    alone = fit(*batches.polymer())
    assert (alone.score({})["status"], alone.score({})["t2"]) == ("normal", None)
    assert alone.score({}, finished=True)["status"] == "insufficient_data"


@pytest.mark.parametrize(
    ("fault", "tags", "minutes"),
    [
        ("pressure_leak", {"pressure"}, 1),
        ("weak_catalyst", {"vent_flow"}, 1),
        ("drifting_probe", {"temperature"}, 15),
        ("fouled_jacket", {"temperature", "jacket"}, 25),
    ],
)
@pytest.mark.slow_except("drifting_probe-tags2-15")
def test_a_fault_midway_is_silent_before_and_caught_soon_after(model, fault, tags, minutes):
    for seed in range(9001, 9004):
        results = followed(model, batch := reactor.batch(seed, fault))
        first = next(row for row, result in enumerate(results) if result["fault"])
        assert batch.onset <= first < batch.onset + minutes
        cause = results[first]["contributors"][0]
        assert cause["column"] in tags
        assert (cause["block"], cause["during"]["phase"]) == ("react", "react")
        assert cause["during"]["end"] > reactor.FAULTS_BEGIN
        assert results[-1]["fault"]
        assert not judged(model, batch, stage=1)["fault"]


def test_one_odd_reading_is_found_with_its_time_and_is_not_forgotten(model):
    batch = reactor.batch(9001, "torque_spike")
    result = judged(model, batch)
    finding = result["findings"][0]
    assert (result["status"], result["fault_block"]) == ("fault", "react")
    assert (finding["kind"], finding["column"], finding["at"]) == ("jump", "torque", 25)
    assert finding["value"] == batch.rows[batch.onset]["values"]["torque"] > finding["upper"]
    assert finding["value"] - finding["normal"] == pytest.approx(4, abs=1)
    assert result["contributors"][0]["column"] == result["movers"][0]["column"] == "torque"
    assert len({mover["column"] for mover in result["movers"]}) == 5


def test_a_reading_is_a_finding_just_where_it_leaves_the_band_that_is_drawn(model):
    heat = model.bands()[0]
    band, reading = heat["tags"]["pressure"], GOOD.rows[10]["values"]["pressure"]
    assert (heat["phase"], heat["progress_by"], heat["at"][10]) == ("heat", "rows", 10)
    table = history(300)
    at_that_row = table[table.groupby("batch").cumcount() == 10].pressure
    assert band["normal"][10] == pytest.approx(at_that_row.mean())
    for edge, outwards in (band["upper"][10], 1e-6), (band["lower"][10], -1e-6):
        for beyond in (outwards, -outwards):
            batch = shifted(GOOD, "pressure", edge + beyond - reading, slice(10, 11))
            is_found = ("outside_band", "pressure") in kinds(judged(model, batch, 11))
            assert is_found == (beyond == outwards)


def test_a_far_value_is_told_as_it_was_read_and_does_not_carry_the_prediction_off(model):
    result = judged(model, shifted(GOOD, "torque", 1e6, slice(None)), include=["contributions"])
    of_torque = next(each for each in result["contributions"] if each["column"] == "torque")
    for entry in (result["contributors"][0], result["movers"][0], of_torque):
        assert (entry["column"], entry["value"]) == ("torque", pytest.approx(1e6, rel=1e-3))
    assert 0 < viscosity(result)["value"] < 2000


def test_a_phase_that_overruns_is_a_finding_from_then_on(model):
    longest = model.summary.batches.phases[0].longest_length
    assert longest > (history(300).query("phase == 'heat'").groupby("batch").size()).quantile(0.99)
    heat = in_phase(GOOD, "heat")
    stalled = GOOD._replace(rows=heat + heat[-1:] * 40)
    assert ("overrun", "heat length") not in kinds(judged(model, stalled, int(longest)))
    result = judged(model, stalled, int(longest) + 1)
    (finding,) = (each for each in result["findings"] if each["kind"] == "overrun")
    assert result["fault"]
    assert (finding["value"], finding["upper"]) == (int(longest) + 1, longest)


def test_a_phase_that_is_cut_short_or_skipped_is_a_finding_unless_it_was_never_seen(model):
    heat, react, cool = (in_phase(GOOD, phase) for phase in reactor.PHASES)
    assert ("underrun", "cool length") in kinds(
        judged(model, GOOD._replace(rows=heat + react + cool[:4]))
    )
    skipped = judged(model, GOOD._replace(rows=heat + cool))
    assert ("skipped_phase", "react length") in kinds(skipped)
    late = judged(model, GOOD._replace(rows=react + cool))
    assert (late["status"], codes(late)) == ("normal", ["dead_block", "missing_phase"])


def test_rows_of_an_unknown_phase_are_passed_over_and_a_phase_holds_until_the_next(model):
    odd = [{"phase": "sampling", "values": dict.fromkeys(TAGS, 0.0)}] * 3
    result = judged(model, GOOD._replace(rows=GOOD.rows[:40] + odd + GOOD.rows[40:]))
    assert (result["status"], codes(result)) == ("normal", ["unknown_phase"])
    assert viscosity(result) == viscosity(judged(model, GOOD))
    phases = [None, *(row["phase"] for row in GOOD.rows)]
    terse = [
        {"values": row["values"], "phase": None if row["phase"] == before else row["phase"].upper()}
        for row, before in zip(GOOD.rows, phases, strict=False)
    ]
    assert judged(model, GOOD._replace(rows=terse)) == judged(model, GOOD)


def test_gaps_raise_no_alarm_and_a_dead_tag_is_named(model):
    random, alarms = np.random.default_rng(0), 0
    for seed in range(9100, 9130):
        batch = shifted(reactor.batch(seed), "temperature", None, slice(5, 17))
        for row in batch.rows:
            row["values"] = {t: v for t, v in row["values"].items() if random.random() > 0.1}
        alarms += any(result["fault"] for result in along(model, batch, every=20))
    assert alarms <= 2
    dead, whole = judged(model, shifted(GOOD, "vent_flow", None, slice(None))), judged(model, GOOD)
    assert (dead["status"], dead["missing"]) == ("normal", ["vent_flow"])
    spans = [viscosity(each)["upper"] - viscosity(each)["lower"] for each in (dead, whole)]
    assert spans[0] > spans[1]


def sampled(seed):
    """Every minute or every other, and with ten minutes lost."""
    batch = timed(reactor.batch(seed), START + seed * 300 * MINUTE)
    lost = range(45, 55) if seed % 5 == 0 else ()
    rows = [row for n, row in enumerate(batch.rows) if n % (1 + seed % 2) == 0 and n not in lost]
    return batch._replace(rows=rows)


@pytest.mark.slow
def test_with_times_batches_may_differ_in_sampling_and_come_in_any_order():
    made = {seed: sampled(seed) for seed in range(120)}
    times = [row["time"] for batch in made.values() for row in batch.rows]
    table = table_of(made).assign(tested=START, time=times).sample(frac=1, random_state=0)
    model = fit(table, SPEC)
    found = model.summary.batches
    assert (model.spec.batches.time_column, found.time_unit, found.truncated) == (
        "time",
        "seconds",
        [],
    )
    usual = np.median([len(in_phase(reactor.batch(seed), "react")) for seed in made])
    assert found.phases[1].usual_length == pytest.approx(60 * usual, abs=120)
    assert model.summary.stages[-1].q2 > 0.8
    assert sum(judged(model, sampled(seed))["fault"] for seed in range(9000, 9040)) <= 2
    spike = judged(model, timed(reactor.batch(9001, "torque_spike")))["findings"][0]
    assert spike["at"] == 60 * reactor.FAULTS_BEGIN


@pytest.fixture(scope="module")
def clocked():
    table = history(150)
    return fit(table.assign(time=START + table.index.to_series() * MINUTE), SPEC)


@pytest.mark.parametrize(("phase", "lost"), [("heat", 1), ("react", 1), ("react", 4), ("cool", 2)])
@pytest.mark.slow
def test_rows_lost_where_a_phase_begins_raise_no_alarm(clocked, phase, lost):
    alarms = 0
    for seed in range(9000, 9020):
        batch = timed(reactor.batch(seed))
        first = batch.rows.index(in_phase(batch, phase)[0])
        del batch.rows[first : first + lost]
        alarms += any(result["fault"] for result in along(clocked, batch, every=20))
    assert alarms <= 2


def test_rows_sparser_than_the_history_are_warned_of_and_not_flagged(clocked):
    made = [timed(reactor.batch(seed)) for seed in range(9000, 9020)]
    results = [judged(clocked, batch._replace(rows=batch.rows[::2])) for batch in made]
    assert all("sparse_rows" in codes(result) for result in results)
    assert sum(result["status"] != "normal" for result in results) <= 2


def test_rows_with_times_may_come_in_any_order(clocked):
    batch = timed(GOOD)
    assert judged(clocked, batch._replace(rows=batch.rows[::-1])) == judged(clocked, batch)


def test_a_phase_tag_that_changes_a_row_before_or_after_the_id_does_no_harm(model):
    rows = [GOOD.rows[-1], *GOOD.rows, GOOD.rows[0]]
    result = judged(model, GOOD._replace(rows=rows))
    assert (result["status"], viscosity(result)) == ("normal", viscosity(judged(model, GOOD)))


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.slow
def test_such_rows_in_the_history_make_no_phases(every):
    made = {seed: reactor.batch(seed) for seed in range(60)}
    for seed in range(0, 60, every):
        rows = made[seed].rows
        made[seed] = made[seed]._replace(rows=[rows[-1], *rows, rows[0]])
    result, plain = judged(fit(table_of(made), SPEC), GOOD), judged(trained(), GOOD)
    assert result == plain


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_except("1")
def test_phases_in_any_order_and_cells_at_random_train_and_score(seed):
    random, parts = np.random.default_rng(seed), []
    for name in range(random.integers(12, 40)):
        phases = np.repeat(random.choice(list("abc"), 5), random.integers(1, 9, 5))
        values = random.normal(size=(len(phases), 2)).round(seed % 3)
        part = pd.DataFrame(values, columns=["u", "v"]).mask(random.random(values.shape) < 0.2)
        parts.append(part.assign(id=name, phase=phases, y=random.normal()))
    table, blocks = pd.concat(parts), [block("x", 0, "uv", trajectory=True), output("y", 0, "y")]
    spec = {"batches": {"id_column": "id", "phase_column": "phase"}, "blocks": blocks}
    for result in fit(table, spec, method="pls").replay(table):
        assert json.dumps(result, default=str, allow_nan=False)
        assert result["status"] == "insufficient_data" or result["predictions"]


def test_a_phase_that_comes_in_a_reading_of_its_own_holds_for_the_rows_after_it(model):
    state, phase = StreamState(), None
    for reading in batches.readings_of({"B": GOOD})[:50]:
        if (named := reading["values"].pop("phase")) != phase:
            alone = {"time": reading["time"] - MINUTE / 2, "values": {"phase": named, "batch": "B"}}
            state, phase = model.step(state, alone)[0], named
        state, outcome = model.step(state, reading)
    assert outcome["results"][0]["predictions"] == judged(model, GOOD, 50)["predictions"]


def test_a_silence_on_the_grid_is_a_gap_and_not_rows(clocked):
    readings = batches.readings_of({"A": GOOD})
    readings += batches.readings_of({"B": GOOD}, readings[-1]["time"] + 90 * MINUTE)[:2]
    state = StreamState(interval_seconds=60)
    for reading in readings:
        state, outcome = clocked.step(state, reading)
    last = outcome["results"][0]["finished_batch"]
    assert (last["status"], last["progress"]["rows"]) == ("normal", len(GOOD.rows))


@pytest.mark.parametrize("has_times", [True, False])
@pytest.mark.slow
def test_an_id_that_is_used_again_names_another_batch(has_times):
    table = history(30)
    table = table.assign(time=START + table.index.to_series() * MINUTE) if has_times else table
    reused = table.replace({"batch": {"R-0025": "R-0001"}})
    model = fit(reused, SPEC)
    assert judged(model, GOOD) == judged(fit(table, SPEC), GOOD)
    assert model.score_table(reused)["batch_id"][25] == "R-0001 (2)"


@pytest.mark.parametrize("excluded", [1, 25])
@pytest.mark.slow
def test_an_excluded_row_takes_its_own_batch_and_not_a_namesake(excluded):
    table = history(30)
    firsts = (table.index[~table.batch.duplicated()] + 1).tolist()
    reused = table.replace({"batch": {"R-0025": "R-0001"}})
    model = fit(reused, SPEC, exclude_rows=[firsts.pop(excluded) + 10])
    assert model.report().rows == firsts


@pytest.mark.slow
def test_an_excluded_row_takes_its_batch_although_select_has_dropped_the_row():
    table = history(30)
    firsts = (table.index[~table.batch.duplicated()] + 1).tolist()
    row = firsts.pop(4) + 10
    marked = table.assign(doubtful=1 * (table.index == row - 1))
    model = fit(marked, SPEC, select=[{"column": "doubtful", "maximum": 0}], exclude_rows=[row])
    assert model.report().rows == firsts


@pytest.mark.slow
def test_conditions_that_do_less_than_they_seem_to_are_warned_of():
    table = history(30)
    table = table.assign(time=START + table.index.to_series() * MINUTE)
    select = [{"column": "batch", "values": ["R-7"], "exclude": True}]
    model = fit(table, SPEC, select=select, running=[{"column": "time", "start": START}])
    assert {"unmatched_values", "running_by_time"} <= set(warnings_of(model))


@pytest.mark.slow
def test_a_short_campaign_of_one_grade_does_not_widen_the_others_bands():
    table = history(65)
    is_late = table.batch >= "R-0060"
    table = table.assign(grade=np.where(is_late, "C", "A"), pressure=table.pressure + 5 * is_late)
    models = fit(table, SPEC, grade_column="grade"), trained()
    bands = [each.bands("A")[1]["tags"]["pressure"] for each in models]
    widths = [np.subtract(band["upper"], band["lower"]).mean() for band in bands]
    assert widths[0] < 1.5 * widths[1]


@pytest.mark.slow
def test_a_slow_tag_raises_no_alarms_and_a_constant_one_is_watched():
    def with_more(seed):
        batch, random = reactor.batch(seed), np.random.default_rng(seed)
        for row in batch.rows:
            slow = 7 + 0.02 * random.normal() if random.random() < 0.1 else None
            row["values"] |= {"acidity": slow, "speed": 4.0}
        return batch

    blocks = [block("vessel", 0, ["pressure", "acidity", "speed"], trajectory=True)]
    spec = {"batches": SPEC["batches"], "blocks": blocks}
    model = fit(table_of({seed: with_more(seed) for seed in range(12)}), spec)
    found = [kinds(judged(model, with_more(seed))) for seed in range(9000, 9060)]
    assert sum(any(column == "acidity" for _, column in each) for each in found) <= 1
    moved = judged(model, shifted(with_more(9000), "speed", 1, slice(50, None)))
    assert ("outside_band", "speed") in kinds(moved)


@pytest.mark.slow
def test_a_column_of_minutes_can_be_the_clock():
    table = history().assign(minutes=lambda t: 2.0 * t.groupby("batch").cumcount())
    model, by_rows = fit(table, with_options(time_column="minutes")), trained()
    rows = [r | {"values": r["values"] | {"minutes": 2.0 * n}} for n, r in enumerate(GOOD.rows)]
    result = judged(model, GOOD._replace(rows=rows), 40)
    assert model.summary.batches.time_unit == "minutes"
    assert result["progress"]["at"] == 2 * judged(by_rows, GOOD, 40)["progress"]["at"]
    assert viscosity(result) == pytest.approx(viscosity(judged(by_rows, GOOD, 40)))


@pytest.mark.slow
def test_a_maturity_measures_progress_where_it_moves_and_narrows_the_bands():
    by_time, model = trained(), fit(history(), with_options(maturity_column="conversion"))
    assert [p.progress_by for p in model.summary.batches.phases] == ["rows", "conversion", "rows"]
    result = judged(model, GOOD, 60)
    assert result["progress"]["at"] == max(row["values"]["conversion"] for row in GOOD.rows[:60])
    assert not any(each["fault"] for each in along(model, GOOD, every=5))
    bands = [m.bands()[1]["tags"]["torque"] for m in (model, by_time)]
    assert (
        np.subtract(bands[0]["upper"], bands[0]["lower"])[-10:].mean()
        < np.subtract(bands[1]["upper"], bands[1]["lower"])[-40:].max()
    )
    slow = judged(model, reactor.batch(9001, "weak_catalyst"))
    assert ("overrun", "react length") in kinds(slow)
    assert "wild_maturity" in codes(judged(model, shifted(GOOD, "conversion", 500, slice(50, 51))))


@pytest.mark.slow
def test_a_falling_maturity_is_shown_as_it_is_read():
    model = fit(history(), with_options(ONE_BLOCK, maturity_column="temperature"))
    cool = model.bands()[2]
    assert cool["progress_by"] == "temperature"
    assert cool["at"][0] > 75 > 55 > cool["at"][-1]
    assert "temperature" not in cool["tags"]


@pytest.mark.slow
def test_truncated_batches_are_named_and_left_out():
    made = {seed: reactor.batch(seed) for seed in range(60)}
    cuts = {0: slice(30, None), 7: slice(50), 20: slice(20, None), 59: slice(-15)}
    whole = {seed: batch for seed, batch in made.items() if seed not in cuts}
    made |= {seed: made[seed]._replace(rows=made[seed].rows[cut]) for seed, cut in cuts.items()}
    model = fit(table_of(made), SPEC)
    assert model.summary.batches.truncated == ["0", "7", "20", "59"]
    assert "'0', '7', '20', '59'" in warnings_of(model)["truncated_batches"].message
    assert judged(model, GOOD) == judged(fit(table_of(whole), SPEC), GOOD)


def varied(seed):
    """A third go without a hold, half are topped up with a second heating, and one is sampled."""
    batch, random = reactor.batch(seed), np.random.default_rng(seed)
    heat, react, cool = (in_phase(batch, phase) for phase in reactor.PHASES)

    def still(phase):
        level = react[-1]["values"]
        return [
            {"phase": phase, "values": {t: v + 0.02 * random.normal() for t, v in level.items()}}
            for _ in range(9)
        ]

    extra = (
        still("hold") * bool(seed % 3) + still("heat") * (seed % 2) + still("sample") * (seed == 4)
    )
    return batch._replace(rows=heat + react + extra + cool)


@pytest.mark.slow
def test_batches_may_lack_or_repeat_a_phase():
    model = fit(table_of({seed: varied(seed) for seed in range(120)}), ONE_BLOCK)
    phases = [(each.phase, each.batches) for each in model.summary.batches.phases]
    assert phases == [("heat", 120), ("react", 120), ("hold", 80), ("heat (2)", 60), ("cool", 120)]
    assert "'sample'" in warnings_of(model)["rare_phases"].message
    assert model.summary.stages[-1].q2 > 0.8
    results = [along(model, varied(seed), every=15) for seed in range(9000, 9024)]
    assert sum(any(each["fault"] for each in own) for own in results) <= 1
    assert {each["status"] for own in results for each in own} <= {"normal", "fault"}


def graded(seed):
    batch, grade = reactor.batch(seed), "AB"[seed % 2]
    return shifted(batch, "pressure", 1.0 * (grade == "B") or 1e-9, slice(None)), grade


@pytest.mark.slow
def test_each_grade_has_its_own_bands_and_an_unknown_one_the_pooled():
    made = {seed: graded(seed) for seed in range(80)}
    table = table_of({seed: batch for seed, (batch, _) in made.items()})
    model = fit(
        table.assign(grade=table.batch.map(lambda seed: made[seed][1])), SPEC, grade_column="grade"
    )
    assert model.summary.grades == {"A": 40, "B": 40}
    batch, _ = graded(9001)
    assert [judged(model, batch, grade=g)["fault"] for g in ("B", "A", "C")] == [False, True, False]
    assert codes(judged(model, batch, grade="C")) == ["unknown_grade"]
    normal = [model.bands(grade)[0]["tags"]["pressure"]["normal"][5] for grade in "ABC"]
    assert np.subtract(normal, normal[0]) == pytest.approx([0, 1, 0.5], abs=0.03)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("pls", "network", "path", "block_pls")),
        *(
            {"method": m, "blocks": SPEC["blocks"][:-1], "specifications": {}}
            for m in ("pca", "mbpca")
        ),
        {"components": 3, "limits": "textbook"},
        {"per_response": True, "gaps": "nipals", "cross_validation": {"scheme": "shuffled"}},
        {
            "scaling": "given",
            "scale_factors": dict.fromkeys(history().columns[1:7], 1.0)
            | dict.fromkeys([*reactor.MATERIALS, *reactor.QUALITIES], 50.0),
        },
    ],
    ids=lambda options: str(next(iter(options.values()))),
)
@pytest.mark.slow_except("pca", "3")
def test_every_method_serves_a_running_batch_and_is_stored(options):
    model = fit(history(), with_options(parts=4), **options)
    result = judged(model, reactor.batch(9001, "torque_spike"), 70, include=["forecasts", "scores"])
    assert result["findings"][0]["column"] == "torque"
    assert set(result["predictions"]) == set(model.spec.outputs)
    assert "torque [cool 1/4]" in result["forecasts"]
    again = Model.from_bytes(model.to_bytes())
    assert (judged(again, GOOD, 70), again.spec) == (judged(model, GOOD, 70), model.spec)
    assert len(model.report().stages) == 4


@pytest.mark.slow
def test_a_result_taken_on_the_way_is_predicted_until_it_comes_and_then_used():
    spec = SPEC | {
        "blocks": [
            *SPEC["blocks"][:-1],
            output("check", 1, ["viscosity"]),
            output("lab", 3, ["colour"]),
        ]
    }
    spec["edges"] = [{"source": b["name"], "target": "lab"} for b in spec["blocks"][:-1]]
    spec["edges"].append({"source": "heat", "target": "check"})
    model = fit(history(), spec)
    assert viscosity(judged(model, GOOD, 50)) == viscosity(judged(model, GOOD, 50, stage=1))
    told = GOOD._replace(materials=GOOD.materials | {"viscosity": 1000.0})
    assert list(judged(model, told, 50)["predictions"]) == ["colour"]


@pytest.mark.slow
def test_rows_name_batches_by_their_first_and_folds_keep_them_whole():
    table = history()
    firsts = (table.index[~table.batch.duplicated()] + 1).tolist()
    model = fit(table, SPEC, exclude_rows=[firsts[3] + 10])
    assert model.report().rows == firsts[:3] + firsts[4:]
    # With a result that the tags cannot tell, a batch on both sides of a fold would seem learnt.
    noise = pd.Series(np.random.default_rng(0).normal(size=60), table.batch.unique())
    unknowable = table.assign(viscosity=table.batch.map(noise))
    shuffled = fit(unknowable, SPEC, cross_validation={"scheme": "shuffled"})
    assert shuffled.summary.stages[-1].outputs["viscosity"].q2 < 0.1


@pytest.mark.slow
def test_an_abnormal_training_batch_is_named_and_does_not_blind_the_rest():
    made = {seed: reactor.batch(seed) for seed in range(80)}
    made[33] = shifted(made[33], "jacket", 500, slice(5, 6))
    model = fit(table_of(made), SPEC)
    assert model.summary.batches.abnormal[0] == "33"
    assert judged(model, reactor.batch(9001, "torque_spike"))["fault"]


@pytest.mark.slow
def test_idle_rows_stop_the_clock_and_sentinels_are_gaps():
    spec = SPEC | {"running": [{"column": "on", "values": [1]}], "sentinels": [-9999]}
    table = history().assign(on=1)
    stopped = table.iloc[500:520].assign(on=0, torque=0.0)
    model = fit(pd.concat([table[:500], stopped, table[500:]]), spec)
    assert model.summary.idle_rows == 20
    pause = [{"values": {"on": 0, "torque": 0.0}}] * 30
    result = judged(model, GOOD._replace(rows=GOOD.rows[:40] + pause + GOOD.rows[40:]))
    assert (result["status"], viscosity(result)) == (
        "normal",
        viscosity(judged(fit(table, SPEC), GOOD)),
    )
    assert model.score(GOOD.materials, trajectory=pause)["status"] == "idle"
    batch = shifted(GOOD, "torque", None, slice(9, 10))
    expected = judged(model, batch)
    batch.rows[9]["values"]["torque"] = -9999.0
    assert judged(model, batch) == expected


@pytest.mark.slow
def test_rows_that_never_say_whether_the_plant_runs_get_a_warning():
    running = [{"column": "on", "values": [1]}, {"column": "phase", "values": reactor.PHASES}]
    model, rows = fit(history().assign(on=1), SPEC, running=running), GOOD.rows[:9]

    def unsaid(values, trajectory):
        warnings = model.score(GOOD.materials | values, trajectory=trajectory)["warnings"]
        return [each["columns"] for each in warnings if each["code"] == "running_unknown"]

    assert unsaid({}, rows) == [["on"]]
    assert unsaid({}, []) == unsaid({"on": 1}, rows) == []
    assert unsaid({}, [*rows, {"values": {"ON": 1}}]) == []

    first = batches.readings_of({"B": GOOD})[0]
    for state, codes in ({}, ["running_unknown"]), ({"on": 1}, []):
        _, outcome = model.step(StreamState(), first | {"values": first["values"] | state})
        assert [each["code"] for each in outcome["results"][0]["warnings"]] == codes
        scored = model.score_table(table_of({"B": GOOD}).assign(**state))
        assert list(scored["warnings"][0]) == codes


def test_a_table_a_list_and_a_replay_give_what_single_batches_get(model):
    made = {"good": GOOD, "leak": reactor.batch(9002, "pressure_leak")}
    table, alone = table_of(made), [judged(model, batch) for batch in made.values()]
    scored = model.score_table(table)
    assert scored["batch_id"].tolist() == list(made)
    assert scored["first_row"].tolist() == [1, len(GOOD.rows) + 1]
    assert scored["first_contributor"].tolist() == [None, "pressure"]
    assert scored["predictions"]["viscosity"]["value"].tolist() == [
        viscosity(r)["value"] for r in alone
    ]
    assert scored["observed"]["colour"].tolist() == [b.qualities["colour"] for b in made.values()]
    samples = [
        {"values": b.materials, "trajectory": b.rows, "finished": True} for b in made.values()
    ]
    assert list(model.score_batch(samples)) == alone
    diagnosis = model.diagnose(table, rows=slice(len(GOOD.rows), None))
    assert (diagnosis["samples"], diagnosis["contributors"]) == (1, alone[1]["contributors"])
    replayed = list(model.replay(table))
    assert [result["row"] for result in replayed] == list(range(1, len(table) + 1))
    assert viscosity(replayed[49]) == viscosity(judged(model, GOOD, 50))


def test_a_stream_gives_what_predict_gives_through_a_stored_state(model):
    batch, state = reactor.batch(9002, "drifting_probe"), StreamState()
    for row, reading in enumerate(batches.readings_of({"B": batch}), 1):
        state, outcome = model.step(StreamState.from_bytes(state.to_bytes()), reading)
        (result,), expected = outcome["results"], judged(model, batch, row)
        expected["progress"]["batch_id"] = "B"
        assert {name: result[name] for name in expected} == expected
        assert bool(result["alarm"]) >= expected["fault"]
    assert (result["alarm"]["kind"], result["alarm"]["columns"][0]) == ("process", "temperature")
    again = reading | {"time": reading["time"] + MINUTE}
    assert "process" not in [
        a["kind"] for a in model.step(model.accept(state), again)[1]["results"][0]["alarms"]
    ]


@pytest.mark.slow
def test_a_stream_ends_a_batch_that_stands_idle_and_notices_a_dead_feed():
    model = trained_with_running()
    rows = [r["values"] for r in batches.readings_of({"B": GOOD})]
    blank, off = dict.fromkeys(TAGS), rows[-1] | {"on": 0}
    given = [
        *rows[:30],
        off,
        *rows[30:50],
        blank,
        blank,
        *rows[52:],
        off,
        off,
        off | {"batch": "C"},
    ]
    state, results = StreamState(), []
    for minute, values in enumerate(given):
        state, outcome = model.step(state, {"time": START + minute * MINUTE, "values": values})
        results += outcome["results"]
    assert [r["status"] for r in results] == ["normal"] * (len(given) - 3) + ["idle"] * 3
    assert [n for n, r in enumerate(results) if "finished_batch" in r] == [len(given) - 3]
    assert results[52]["alarm"]["kind"] == "silent_feed"
    assert not results[60]["alarm"]


@cache
def trained_with_running():
    return fit(history().assign(on=1), SPEC, running=[{"column": "on", "values": [1]}])


@pytest.mark.parametrize(
    ("pause", "then", "rows"),
    [
        (300, slice(3), 3),  # it starts anew
        (300, slice(-3, None), len(GOOD.rows) + 3),  # it goes on in its last phase
        (2, slice(3), len(GOOD.rows) + 3),  # the phase has changed before the id
    ],
)
def test_a_batch_that_an_idle_time_has_ended_carries_on_unless_it_starts_anew(pause, then, rows):
    running = [r["values"] | {"on": 1} for r in batches.readings_of({"B": GOOD})]
    given, state = [*running, *[running[-1] | {"on": 0}] * pause, *running[then]], StreamState()
    for minute, values in enumerate(given):
        reading = {"time": START + minute * MINUTE, "values": values}
        state, outcome = trained_with_running().step(state, reading)
    assert outcome["results"][0]["progress"]["rows"] == rows


@pytest.mark.slow
def test_a_replay_skips_repeated_times_within_a_batch_but_not_between_two():
    table = history(30).assign(time=lambda t: START + t.groupby("batch").cumcount() * MINUTE)
    model, later = fit(table, SPEC), table[table.batch.isin(table.batch.unique()[:2])]
    doubled = later.loc[later.index.repeat(2)]
    assert [result["row"] for result in model.replay(doubled)] == [*range(1, len(doubled), 2)]


def test_a_replay_keeps_two_batches_of_one_id_apart():
    one = table_of({"A": GOOD})
    table = pd.concat([one, one.head(1).assign(batch="").iloc[[0] * 300], one], ignore_index=True)
    results = list(trained().replay(table))
    assert [r["progress"]["batch_id"] for r in results] == ["A"] * len(one) + ["A (2)"] * len(one)
    assert not any(result["fault"] for result in results)


def changed(index, **options):
    blocks = [dict(each) for each in SPEC["blocks"]]
    blocks[index] |= options
    return {"blocks": blocks}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batches": None}, "'heat' is a trajectory, which needs `batches`"),
        ({"blocks": [SPEC["blocks"][0]], "specifications": {}}, 'needs a block with "trajectory"'),
        ({"batches": {"id_column": "batch"}}, "need a `phase_column`"),
        ({"batches": {"id_column": "bacth", "phase_column": "phase"}}, "Did you mean 'batch'"),
        (with_options(phase_column="Batch"), "must all differ"),
        (with_options(time_column="torque"), "cannot also be in a block"),
        (changed(0, phases=["heat"]), 'need "trajectory": true'),
        (changed(0, lags=1), "`lags`, which do not go"),
        (changed(1, phases=["heat", "React"]), "different `phases`"),
        (changed(1, phases=["warm"]), "The phases are 'heat', 'react', 'cool'"),
        (changed(1, preprocessing=[{"kind": "snv"}]), "is for spectra"),
        (changed(4, trajectory=True), "is an output"),
    ],
)
def test_a_spec_that_cannot_work_is_refused_with_its_cause(options, message):
    with pytest.raises(SpecError, match=message):
        fit(history(10), SPEC | options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t[t.batch < "R-0004"], {}, "5 batches; the spec leaves 4"),
        (lambda t: t.assign(batch=t.index), {}, "most batches have only one row"),
        (
            lambda t: t.assign(charge=t.torque),
            {},
            "'charge' changes within batches, such as 'R-0000'",
        ),
        (lambda t: t.assign(phase=t.index), {}, "0 phases in common"),
        (lambda t: t.assign(phase=None), {}, "0 phases in common"),
        (lambda t: t.assign(torque=t.torque.mask(t.index == 4, 1e200)), {}, "Row 5: .* 'torque'"),
        (lambda t: t.assign(torque=np.nan), {}, "no reading of 'torque'"),
        (lambda t: t.assign(age=1.0), {"maturity_column": "age"}, "moves one way in no phase"),
    ],
)
def test_a_table_that_cannot_serve_is_refused_with_its_cause(change, options, message):
    with pytest.raises(DataError, match=message):
        fit(change(history(10)), with_options(**options))


def test_rows_that_cannot_be_read_are_refused_and_stray_names_are_pointed_out(model):
    with pytest.raises(SampleError, match=r"trajectory\[1\]: The reading of 'torque' is high"):
        model.score({}, trajectory=[{"values": {}}, {"values": {"torque": "high"}}])
    with pytest.raises(SampleError, match="needs the column 'phase'"):
        model.score_table(history(10).drop(columns="phase"))
    plant = Plant()
    with pytest.raises(SampleError, match="no `batches`"):
        fit(plant.rows(30), plant.spec).score({}, trajectory=GOOD.rows)
    first = GOOD.rows[0]["values"] | GOOD.materials
    first["torqe"] = first.pop("torque")
    result = model.score({"jacket": 60.0}, trajectory=[{"values": first}])
    assert result["ignored"] == ["torqe", "jacket"]
    assert codes(result) == ["unknown_column", "outside_trajectory", "unknown_phase"]
    assert not result["missing"]
