"""With `series`, what is run and what is shown are one model. Each plant's truth is a formula."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from engine import DataError, SpecError, StreamState
from tests.data import block, edges, fit, output, results
from tests.lines import START, covered, estimates, r2, readings_of, rmse, wandering

PARTS = ["value", "lower", "upper"]


def tags(rows, count, keep=0.9, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(10 + wandering(random, (rows, count), keep)).add_prefix("x")
    return table.assign(time=pd.date_range(START, periods=rows, freq="min")), random


def ago(column, steps):
    return np.roll(column.to_numpy(), steps)


def with_results(table, random, truth, every=5, noise=0.1):
    measured = pd.Series(truth + noise * random.normal(size=len(table)))
    return table.assign(truth=truth, y=measured[::every])


def spec_of(*blocks, **options):
    lab = output("lab", max(each["stage"] for each in blocks), ["y"])
    return {"blocks": [*blocks, lab], "series": {}} | options


def drivers(model, stage=-1):
    return {each.column: each for each in model.report().stages[stage].drivers["y"]}


def tabled(model, table, **options):
    return pd.DataFrame(model.score_table(table, **options)["predictions"]["y"])


def unfed(model, table):
    return estimates(model.replay(table.drop(columns="y")))


@cache
def delayed(method="auto"):
    """x0 acts after 40 steps with a gain of 2, and x3 through a vessel after 6 with one of -1."""
    table, random = tags(4500, 6)
    vessel = lfilter([0.25], [1, -0.75], ago(table.x3, 6) - 10)
    table = with_results(table, random, 2 * ago(table.x0, 40) - vessel)
    blocks = block("feed", 0, ["x0", "x1", "x2"]), block("reactor", 1, ["x3", "x4", "x5"])
    return fit(table[:4000], spec_of(*blocks, method=method)), table[4000:].reset_index(drop=True)


AT_REST = {f"x{i}": 10.0 for i in range(6)}
# `path` is left out: it seeks what the blocks share, and these share nothing.
METHODS = ["auto", "pls", "mbpls", "network", "block_pls"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow_except("auto", "mbpls")
def test_predict_the_equation_and_the_drivers_give_the_true_gains(method):
    model = delayed(method)[0]
    equation, found = model.report().stages[1].equations["y"], drivers(model)
    usual = model.score(AT_REST)["predictions"]["y"]["value"]
    assert usual == pytest.approx(equation.intercept + 10 * sum(equation.coefficients.values()))
    for tag, gain in {"x0": 2, "x3": -1}.items():
        moved = model.score(AT_REST | {tag: 11.0})["predictions"]["y"]["value"] - usual
        assert moved == pytest.approx(gain, abs=0.1)
        assert (equation.coefficients[tag], found[tag].gain) == pytest.approx((moved, moved))
    assert [found[tag].dead_time_steps for tag in ("x0", "x3")] == [40, pytest.approx(6, abs=1)]
    assert found["x0"].dead_time_seconds == 2400


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow_except("auto", "mbpls")
def test_vip_and_the_blocks_contributions_see_through_the_delay(method):
    """x0 gives a variance of 4, and x3 one of 0.74."""
    model = delayed(method)[0]
    (found,), stage = model.report().stages[1].fits, model.summary.stages[1]
    vip = {
        c: v
        for each in found.blocks
        if each.vip
        for c, v in zip(each.columns, each.vip, strict=True)
    }
    assert sorted(vip, key=vip.get)[-1] == "x0"
    assert max(vip[tag] for tag in ("x1", "x2", "x4", "x5")) < min(vip["x3"], 0.5)
    shares = {link.source: link.total_contribution for link in found.links}
    assert shares == pytest.approx({"feed": 0.84, "reactor": 0.16}, abs=0.06)
    assert stage.method == ("ridge" if method == "auto" else method)
    assert stage.q2 > 0.98
    strengths = {e.source: e.strength for e in model.report().edges if e.target == "lab"}
    assert strengths["feed"] > 0.75


def test_the_step_response_is_what_a_stream_does():
    model, response = delayed()[0], drivers(delayed()[0])["x3"].step_response
    table = pd.DataFrame(AT_REST, index=range(400)).assign(y=np.nan)
    table.loc[200:, "x3"] += 1
    found = unfed(model, table).value.to_numpy()
    shown = np.interp(range(200), response.steps, response.values)
    assert_allclose(found[200:] - found[199], shown, atol=1e-9)
    assert_allclose(shown, -(1 - 0.75 ** np.maximum(np.arange(200) - 5, 0)), atol=0.12)


@pytest.mark.parametrize("lacking", [{}, {"x0": None}, dict.fromkeys(["x3", "x4", "x5"])], ids=str)
def test_predict_is_what_a_stream_comes_to_at_those_readings(lacking):
    model, sample = delayed()[0], AT_REST | {"x0": 11.5, "x3": 9.0} | lacking
    found = unfed(model, pd.DataFrame(sample, index=range(300)).assign(y=np.nan))
    assert found.iloc[-1].to_dict() == pytest.approx(model.score(sample)["predictions"]["y"])


def test_advice_uses_the_steady_gain():
    found = delayed()[0].advise(AT_REST, {"y": 22}, {"x0": (5, 15)})
    assert (found["status"], found["settings"]["x0"]) == ("reachable", pytest.approx(11, abs=0.05))


def test_a_table_is_scored_as_a_stream_without_results_would_be():
    model, later = delayed()
    later = later.drop(index=range(200, 230)).reset_index(drop=True)
    later.loc[::17, "x0"], later.loc[300:320, ["x3", "x4", "x5"]] = np.nan, np.nan
    expected = unfed(model, later)[PARTS]
    assert_allclose(tabled(model, later), expected)
    assert_allclose(tabled(model, later, rows=slice(350, 360)), expected[350:360])
    shuffled = later.sample(frac=1, random_state=0)
    assert_allclose(tabled(model, shuffled), expected.iloc[shuffled.index])
    assert r2(later.truth[50:200], expected.value[50:200]) > 0.98


def test_a_streams_prediction_is_split_among_its_tags_and_its_bias_update():
    model, later = delayed()
    later = later[:300].assign(y=later.y + 0.25)  # within the residual limits
    *_, last = model.replay(later)
    found = model.explain(later, predictions=last["predictions"])["y"]
    assert found["tags"]["x0"] == pytest.approx(2 * (later.x0[259] - 10), abs=0.25)
    assert found["bias_update"] == pytest.approx(0.25, abs=0.05)
    assert found["baseline"] + sum(found["tags"].values()) == pytest.approx(
        tabled(model, later).value.iloc[-1]
    )
    baselines = [model.explain(later, row=row)["y"]["baseline"] for row in (0, 7, 250)]
    assert baselines == pytest.approx([found["baseline"]] * 3)


@pytest.mark.parametrize("count", [60, 500])
@pytest.mark.slow_except("60")
def test_a_few_tags_are_found_among_many_each_with_its_own_delay(count):
    table, random = tags(6000, count)
    effects = {"x7": (3, 1.0), "x21": (33, -0.8), "x50": (110, 0.6)}
    truth = sum(gain * ago(table[tag], delay) for tag, (delay, gain) in effects.items())
    table = with_results(table, random, truth, every=20)
    spec = spec_of(block("all", 0, table.filter(like="x")), series={"max_delay_steps": 200})
    model, later = fit(table[:5000], spec), table[5000:]
    found = {
        tag: (d.dead_time_steps, pytest.approx(d.gain, abs=0.03))
        for tag, d in drivers(model).items()
    }
    assert found == effects
    delays = model.summary.series.stages[0].outputs["y"].delays
    assert {each.column: each.delay_steps for each in delays} == {"x7": 3, "x21": 33, "x50": 110}
    assert r2(later.truth[120:], unfed(model, later).value[120:]) > 0.99


@pytest.mark.slow
def test_tags_without_a_slope_are_found_at_their_delays():
    table, random = tags(9000, 30)
    a, b, c = (ago(table[tag], delay) - 10 for tag, delay in (("x4", 25), ("x9", 8), ("x20", 50)))
    table = with_results(table, random, 1.5 * b * c - a**2, every=10)
    spec = spec_of(block("all", 0, table.filter(like="x")), nonlinear=True)
    model, later = fit(table[:8000], spec), table[8000:]
    leading = {tag: d.dead_time_steps for tag, d in drivers(model).items() if d.importance > 0.01}
    assert leading == {"x4": 25, "x9": 8, "x20": 50}
    found = unfed(model, later)
    assert r2(later.truth[60:], found.value[60:]) > 0.97
    assert covered(later.truth[:25], found[:25]) > 0.8  # before its past is known
    assert_allclose(tabled(model, later), found[PARTS])


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow_except("1")
def test_an_optimum_is_found_although_its_tag_wanders_slowly(seed):
    table, random = tags(4000, 3, keep=0.99, seed=seed)
    table = with_results(table, random, ago(table.x1, 5) - 2 * (ago(table.x0, 30) - 10) ** 2, 10)
    model = fit(table, spec_of(block("all", 0, ["x0", "x1", "x2"]), nonlinear=True))
    assert drivers(model)["x0"].dead_time_steps == 30


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 14))
def test_a_skewed_tag_is_kept_beside_one_that_it_follows(seed):
    """x2 tells all that x0 does and more: a variance of 2.6, beside x1's of 1."""
    table, random = tags(6000, 3, keep=0.98, seed=seed)
    level = 0.7 * (ago(table.x0, 5) - 10) + 0.4 * (table.x2 - 10)
    table["x2"], truth = np.exp(level), 2 * ago(level, 20) + ago(table.x1, 10)
    table = with_results(table, random, truth, every=10, noise=0.5)
    model = fit(table[:4500], spec_of(block("all", 0, ["x0", "x1", "x2"]), nonlinear=True))
    assert drivers(model)["x2"].importance > 0.5


@pytest.mark.parametrize("late", [10, 60, 300])
@pytest.mark.slow
def test_intervals_hold_when_an_analysers_results_come_far_later_than_in_the_history(late):
    table, random = tags(8000, 3, keep=0.98, seed=1)
    truth = 2 * ago(table.x0, 8) + 0.8 * wandering(random, (8000, 1), 0.995)[:, 0]
    table = with_results(table, random, truth, every=1, noise=0.03)
    model, later = fit(table[:5000], spec_of(block("all", 0, ["x0", "x1", "x2"]))), table[5000:]
    assert 0.9 <= covered(later.y, estimates(model.replay(later, result_delay_steps=late))) <= 0.98


@cache
def plug_flow():
    """x0 takes 1,800 units of flow to arrive: 20 to 60 steps."""
    table, random = tags(7000, 3, keep=0.97)
    table["flow"] = np.repeat(random.choice([30.0, 45, 60, 90], 28), 250)
    passed = table.flow.cumsum().to_numpy()
    table = with_results(table, random, table.x0.to_numpy()[np.searchsorted(passed, passed - 1800)])
    spec = spec_of(block("pipe", 0, ["x0", "x1", "x2"]), series={"throughput_column": "Flow"})
    return fit(table[:5000], spec), table[5000:], spec


@pytest.mark.slow
def test_delays_follow_the_throughput():
    model, later, _ = plug_flow()
    usual, found = model.summary.series.usual_throughput, unfed(model, later)
    assert drivers(model)["x0"].dead_time_steps * usual == pytest.approx(1800, rel=0.05)
    assert r2(later.truth[70:], found.value[70:]) > 0.96
    assert_allclose(tabled(model, later), found[PARTS])
    for flow in 30, 90:
        *_, last = model.replay(later[:100].assign(flow=flow))
        assert last["heading"][0]["steps"] == pytest.approx(1800 / flow, rel=0.06)


def test_with_a_throughput_some_rows_get_what_they_get_in_the_whole_table():
    model, later, _ = plug_flow()
    whole = tabled(model, later).value
    for row in 1203, 1777:
        parts = model.explain(later, row=row)["y"]
        assert parts["baseline"] + sum(parts["tags"].values()) == pytest.approx(whole[row])
        assert tabled(model, later, rows=slice(row, row + 1)).value[0] == pytest.approx(whole[row])


def test_nothing_arrives_while_the_flow_stands_and_a_missing_flow_is_the_last():
    model, later, _ = plug_flow()
    later = later[:300].assign(flow=60.0).reset_index(drop=True)
    stopped = list(model.replay(later.assign(flow=later.flow * (later.index < 200), y=np.nan)))
    assert np.ptp(estimates(stopped).value[200:]) < 0.1 * np.ptp(later.x0[200:])
    assert not stopped[-1]["heading"]
    gappy = unfed(model, later.assign(flow=later.flow.where(later.index < 100)))
    assert_allclose(gappy.value, unfed(model, later).value, atol=0.02)


def test_a_wrong_throughput_is_refused():
    _, later, spec = plug_flow()
    with pytest.raises(SpecError, match="Did you mean 'flow'"):
        fit(later, spec, series={"throughput_column": "flw"})
    with pytest.raises(SpecError, match="must be an unfiltered process tag"):
        fit(later, spec, series={"throughput_column": "y"})
    with pytest.raises(DataError, match="mostly above zero"):
        fit(later.assign(flow=-later.flow), spec)


@cache
def two_laboratories():
    """`m` is x0 plus what no sensor sees, and is sampled every 10 steps. `y` follows it by 20."""
    table, random = tags(4600, 4)
    middle = ago(table.x0, 5) + np.repeat(random.normal(size=460), 10)
    table = with_results(table, random, 2 * np.roll(middle, 20) + table.x2.to_numpy(), every=3)
    table["m"] = pd.Series(middle)[::10]
    blocks = block("a", 0, ["x0", "x1"]), output("mid", 0, ["m"]), block("b", 1, ["x2", "x3"])
    spec = spec_of(*blocks, edges=edges("a>mid", "mid>lab", "b>lab"))
    return fit(table[:4000], spec), table[4000:].reset_index(drop=True).assign(y=np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("late", [1, 8, 20])
def test_an_intermediate_result_is_an_input_also_when_it_comes_late(late):
    model, later = two_laboratories()
    found = estimates(model.replay(later, result_delay_steps=late))
    assert rmse(later.truth[40:], found.value[40:]) < 0.15
    assert_allclose(found.value[40:], tabled(model, later).value[40:], atol=1e-6)


@pytest.mark.slow
def test_a_late_intermediate_result_finds_its_material_after_the_flow_has_changed():
    table, random = tags(4000, 3, keep=0.99)
    table["flow"] = np.repeat(np.resize([100.0, 50, 120, 40], 40), 100)
    table["m"], passed = table.x0 + table.x2, table.flow.cumsum().to_numpy()
    table = with_results(table, random, table.m.to_numpy()[np.searchsorted(passed, passed - 6000)])
    blocks = block("a", 0, ["x0"]), output("mid", 0, ["m"]), block("b", 1, ["x1"])
    options = {"edges": edges("a>mid", "mid>lab", "b>lab"), "series": {"throughput_column": "flow"}}
    model, later = fit(table[:3000], spec_of(*blocks, **options)), table[3000:].assign(y=np.nan)
    found = estimates(model.replay(later, result_delay_steps=20))
    assert_allclose(found.value[200:], tabled(model, later).value[200:], atol=0.02)


def test_the_interval_widens_while_an_intermediate_result_ages():
    table, random = tags(4000, 3, keep=0.98)
    table["m"] = table.x0 + table.x2
    table = with_results(table, random, 2 * ago(table.m, 30), every=10).assign(m=table.m[::10])
    blocks = block("a", 0, ["x0"]), output("mid", 0, ["m"]), block("b", 1, ["x1"])
    model = fit(table[:3000], spec_of(*blocks, edges=edges("a>mid", "mid>lab", "b>lab")))
    assert 0.9 <= covered(table.truth[3000:], tabled(model, table)[3000:]) <= 0.995


def test_without_its_results_an_intermediate_is_predicted_and_the_interval_widens():
    """What no sensor sees then has a standard deviation of 2."""
    model, later = two_laboratories()
    found = unfed(model, later.drop(columns="m"))[40:]
    assert rmse(later.truth[40:], found.value) == pytest.approx(2, rel=0.15)
    assert 0.9 <= covered(later.truth[40:], found) <= 0.99
    steady = estimates(results(model, pd.DataFrame([AT_REST, AT_REST | {"x0": 11.0}])))
    given = estimates(results(model, pd.DataFrame([AT_REST | {"m": m} for m in (10.0, 11.0)])))
    assert [steady.value.diff()[1], given.value.diff()[1]] == pytest.approx([2, 2], abs=0.25)


def test_a_withdrawn_intermediate_result_leaves_no_trace():
    model, later = two_laboratories()
    steps = readings_of(later[:60].assign(m=np.nan), ["m", "y"])
    wrong = {"time": steps[30]["time"], "values": {"m": 13.0}}
    withdrawal = {"time": steps[30]["time"], "withdraw": ["m"]}

    def follow(readings):
        state, found = StreamState(), []
        for reading in readings:
            state, outcome = model.step(StreamState.from_bytes(state.to_bytes()), reading)
            found += outcome["results"]
        return estimates(found)

    assert_allclose(
        follow([*steps[:35], wrong, *steps[35:43], withdrawal, *steps[43:]])[43:],
        follow(steps)[43:],
    )
    assert follow([*steps[:35], wrong, *steps[35:]]).value[55] > follow(steps).value[55] + 2


def test_learnt_preprocessing_takes_part():
    """One principal component leaves out x2, and with it the difference that `y` follows."""
    table, random = tags(2000, 3)
    table["x1"] = table.x0 + 0.3 * (table.x1 - 10)
    table = with_results(table, random, ago(table.x0, 10) + 3 * ago(table.x1 - table.x0, 10))
    steps = [{"kind": "principal_components", "components": 1}]
    plain, reduced = (
        drivers(fit(table, spec_of(block("a", 0, ["x0", "x1"], preprocessing=each))))
        for each in ([], steps)
    )
    assert [plain[tag].gain for tag in ("x0", "x1")] == pytest.approx([-2, 3], abs=0.1)
    assert [reduced[tag].gain for tag in ("x0", "x1")] == pytest.approx([0.6, 0.6], abs=0.15)


@pytest.mark.slow
def test_a_class_follows_its_tag_after_a_delay():
    table, _ = tags(2500, 3)
    table["y"] = pd.cut(ago(table.x0, 12), [0, 9.5, 10.5, 99], labels=["low", "mid", "top"])
    table["y"] = table.y.astype(str)
    model = fit(table[:2000], spec_of(block("a", 0, ["x0", "x1", "x2"]), nonlinear=True))
    later = table[2000:]
    assert (model.score_table(later)["classes"]["y"]["value"] == later.y)[20:].mean() > 0.9
