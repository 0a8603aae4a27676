"""A batch's limits: odd training batches, small lasting faults, stuck sensors and sensitivity."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

from engine import Model
from service.demo import reactor
from tests import batches
from tests.batches import ETCHER_SPEC, changed, etcher, followed, judged, shifted, table_of
from tests.data import fit, warnings_of

ALL = slice(None)
NEW = range(9000, 9020)


@cache
def trained(count=60):
    return fit(table_of({seed: etcher(seed) for seed in range(count)}), ETCHER_SPEC)


def kinds(result):
    return {(finding["kind"], finding["column"]) for finding in result["findings"]}


def width(model, tag):
    bands = [phase["tags"][tag] for phase in model.bands()]
    return max(np.subtract(band["upper"], band["lower"]).max() for band in bands)


def stuck(result):
    return [alarm["columns"] for alarm in result["alarms"] if alarm["kind"] == "stuck_sensor"]


@pytest.mark.slow
def test_odd_batches_are_named_and_do_not_widen_the_limits():
    history, odd = {seed: etcher(seed) for seed in range(60)}, [7, 8, 30, 51]
    for seed in odd:  # alike, so that they would hide each other
        history[seed] = shifted(history[seed], "x5", 60, slice(20, 40))
    model = fit(table_of(history), ETCHER_SPEC)
    assert model.summary.batches.odd == [str(seed) for seed in odd]
    assert "odd_batches" in warnings_of(model)
    assert width(model, "x5") < 1.3 * width(trained(), "x5")
    assert ("jump", "x5") in kinds(judged(model, shifted(etcher(9000), "x5", 20, slice(20, 40))))
    assert trained().summary.batches.odd == []


@pytest.mark.slow
@pytest.mark.parametrize("odd", [[30], [7, 19, 30, 51]])
@pytest.mark.parametrize("change", [{"offsets": {5: 5}}, {"noise": {5: 3}}])
def test_batches_with_a_mild_lasting_change_are_odd_too(change, odd):
    history = {seed: etcher(seed, **(change if seed in odd else {})) for seed in range(60)}
    model = fit(table_of(history), ETCHER_SPEC)
    assert model.summary.batches.odd == [str(seed) for seed in odd]
    found, usual = (each.summary.sensitivity["x5"].shift for each in (model, trained()))
    assert found < 1.3 * usual
    assert ("noise", "x5") in kinds(judged(model, etcher(9000, noise={5: 2})))


@pytest.mark.slow
def test_the_dryers_bands_fit_its_batches_and_a_step_is_caught_where_it_began():
    table, spec = batches.dryer_by_clock()
    model = fit(table, spec | {"method": "pls"})
    assert max(batches.band_widths(model, table)) < 3
    assert model.summary.batches.odd
    good = batches.batch_in(table, 12, list(table.columns[3:14]))
    assert not judged(model, good)["fault"]
    first = next(n for n, row in enumerate(good.rows) if row["phase"] == "2")
    (found,) = judged(model, shifted(good, "D-Temp", 35, slice(first + 30, None)), first + 32)[
        "findings"
    ]
    began, stepped = (good.rows[n]["values"]["ClockTime"] for n in (first, first + 30))
    assert (found["column"], found["during"]["phase"]) == ("D-Temp", "2")
    assert found["during"]["start"] == judged(model, good, first + 31)["progress"]["at"]
    assert found["during"]["start"] == pytest.approx(stepped - began, abs=1)  # a row or two


def test_a_small_offset_is_found_though_no_reading_leaves_its_band():
    batch = etcher(9000, offsets={5: 2})
    (found, *_) = (result := judged(trained(), batch))["findings"]
    assert kinds(result) == {("offset", "x5")}
    assert result["contributors"][0]["column"] == "x5"
    assert found["value"] - found["normal"] == pytest.approx(2, abs=0.7)
    assert found["value"] > found["upper"] > found["normal"] > found["lower"]
    assert not judged(trained(), etcher(9000))["fault"]


@pytest.mark.parametrize("factor", [0.3, 2])
def test_a_change_in_noise_is_found_and_measured(factor):
    result = judged(trained(), etcher(9000, noise={5: factor}))
    assert kinds(result) == {("noise", "x5")}
    found = result["findings"][0]
    assert found["value"] == pytest.approx(factor, rel=0.35)
    assert found["normal"] == pytest.approx(1, rel=0.25)


@pytest.mark.slow
def test_an_offset_from_the_start_is_found_in_the_first_third():
    model = fit(table_of({seed: batches.latex(seed) for seed in range(60)}), batches.LATEX_SPEC)
    offset = (shifted(batches.latex(seed), "density", 3, ALL) for seed in NEW)  # its noise is 2
    assert sum(judged(model, batch, 65)["fault"] for batch in offset) >= 18
    assert sum(judged(model, batches.latex(seed))["fault"] for seed in NEW) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("tag", ["x1", "x5", "x9", "x14"])
def test_the_stated_offset_is_caught_and_a_third_of_it_is_not(tag):
    offset, shares = trained().summary.batches.phases[1].sensitivity[tag].shift, []
    for by in (offset, offset / 3):
        made = (etcher(seed) for seed in range(9000, 9030))
        later = ((b, slice(sum(row["phase"] == "main" for row in b.rows), None)) for b in made)
        shares.append(
            np.mean([judged(trained(), shifted(b, tag, by, s))["fault"] for b, s in later])
        )
    assert shares[0] >= 0.75
    assert shares[1] <= 0.3
    assert trained().summary.sensitivity[tag].shift >= offset


@pytest.mark.slow
def test_a_tag_that_is_often_wild_is_called_nearly_blind():
    random, history = np.random.default_rng(0), {seed: etcher(seed) for seed in range(60)}
    for seed in range(0, 60, 4):
        history[seed] = shifted(history[seed], "x5", random.normal(0, 300), ALL)
    assert warnings_of(fit(table_of(history), ETCHER_SPEC))["nearly_blind"].columns == ["x5"]
    assert "nearly_blind" not in warnings_of(trained())


@pytest.mark.parametrize("reading", [100.0, None])
def test_a_sensor_that_freezes_or_is_dead_from_the_start_raises_its_alarm(reading):
    batch = changed(etcher(9000), "x5", lambda _: reading, slice(40 if reading else 0, None))
    *running, finished = followed(trained(), batch)
    raised = [bool(stuck(result)) for result in running].index(True) - (40 if reading else 0)
    assert 15 <= raised <= 25  # a fifth of the batch
    assert stuck(running[-1]) == [["x5"]]
    for result in finished, judged(trained(), batch):
        assert [w["columns"] for w in result["warnings"] if w["code"] == "stuck_sensor"] == [["x5"]]


@pytest.mark.slow
@pytest.mark.parametrize("tag", ["temperature", "jacket", "torque"])
def test_a_frozen_tag_puts_no_blame_on_its_kin(tag):
    model, batch = fit(batches.history(range(40)), batches.SPEC), reactor.batch(9000)
    result = judged(
        model, changed(batch, tag, lambda _: batch.rows[5]["values"][tag], slice(5, None))
    )
    assert result["fault"]
    assert [each["column"] for each in result["contributors"]] == [tag]


@pytest.mark.slow
def test_a_tag_that_stands_still_in_good_batches_is_not_stuck():
    def made(seed):
        return changed(etcher(seed), "x5", lambda _: 0.0, slice(45, None))

    model = fit(table_of({seed: made(seed) for seed in range(30)}), ETCHER_SPEC)
    assert not any(map(stuck, followed(model, made(9000))[:-1]))
    frozen = changed(made(9000), "x5", lambda _: 100.0, slice(5, 45))
    assert stuck(followed(model, frozen)[44]) == [["x5"]]


def test_a_version_of_format_4_has_none_of_this():
    model = Model.from_bytes(
        (Path(__file__).parents[1] / "stored/format-4/vessel.model").read_bytes()
    )
    result = judged(model, changed(reactor.batch(9001), "torque", lambda _: 20.0), grade="A")
    assert result["findings"]
    assert not {"offset", "noise"} & {kind for kind, _ in kinds(result)}
    assert "stuck_sensor" not in [warning["code"] for warning in result["warnings"]]
