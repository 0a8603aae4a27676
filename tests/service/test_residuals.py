"""Residual alarms, a frozen bias update and results off specification, over HTTP."""

import pytest

from tests import batches, scenarios
from tests.data import fit
from tests.engine.test_residuals import LATER, NOISE, SPEC, offsets, plant, shifted, trained
from tests.lines import readings_of
from tests.service.following import record, send
from tests.service.harness import frame, ok

pytestmark = pytest.mark.database


def kinds_of(answer):
    return [alarm["kind"] for alarm in answer["alarms"]]


def report(server, name, row, by=0.0):
    values = LATER.loc[row, ["a", "b", "y"]] + [0, 0, by]
    return ok(server.report(name, f"U{row}", values.to_dict()))


@pytest.mark.parametrize("has_series", [True, False])
@pytest.mark.slow
def test_a_streams_alarm_is_diagnosed_accepted_and_brought_back(server, name, has_series):
    server.import_model(name, trained(has_series).to_bytes())
    ok(server.put_stream(name, name))
    readings = readings_of(shifted(2, stop=90), late=3)
    results = send(server, name, readings[:70], at_once=9)
    (alarm,) = server.alarms(stream=name, kind="residual", is_active=True)
    found = ok(server.get(f"/v1/alarms/{alarm['id']}"))["diagnosis"]["residual"]
    assert found["measured"] - found["expected"] == pytest.approx(2, abs=NOISE)
    trend = ok(server.post(f"/v1/streams/{name}/trends", json={}))["residuals"]["y"]
    last = [trend[end][-1] for end in ("values", "lower", "upper")]
    assert trend["values"][0] is None
    assert last == pytest.approx([2, -4 * NOISE, 4 * NOISE], abs=3 * NOISE)

    accepted = ok(server.act(alarm, "accept", reason="The laboratory has a new method"))
    assert accepted["accepted_shift"] == {"y": pytest.approx(2, abs=NOISE)}
    results += (after := send(server, name, readings[70:120]))
    assert not any("residual" in kinds_of(each) for each in after)
    assert offsets(results)[-len(after) :] == pytest.approx(2, abs=1.5 * NOISE)

    ok(server.act(alarm, "undo-acceptance"))
    results += send(server, name, readings[120:140])
    assert offsets(results)[-1] == pytest.approx(0, abs=NOISE)
    (again,) = server.alarms(stream=name, kind="residual", is_active=True)
    assert again["id"] != alarm["id"]


@pytest.mark.slow
def test_a_new_version_is_judged_by_the_results_so_far(server, name):
    server.import_model(name, trained().to_bytes())
    server.import_model(name, trained(False).to_bytes())
    readings = readings_of(shifted(2))
    for version, some in (1, readings[:70]), (2, readings[70:76]):
        ok(server.put_stream(name, name, version=version))
        assert "residual" in kinds_of(send(server, name, some)[-1])


@pytest.mark.slow
def test_a_streams_bias_update_is_frozen_and_let_go(server, name):
    server.import_model(name, trained(follows=True).to_bytes())
    readings = readings_of(shifted(2, stop=90))
    assert ok(server.put_stream(name, name, is_bias_frozen=True))["is_bias_frozen"]
    results = send(server, name, readings[:80])
    assert offsets(results) == pytest.approx(0, abs=0.03)
    ok(server.put_stream(name, name))
    results += send(server, name, readings[80:120])
    assert offsets(results)[-1] == pytest.approx(2, abs=2 * NOISE)


@pytest.mark.slow
def test_a_replay_keeps_its_residuals(server, name):
    server.import_model(name, trained().to_bytes())
    dataset = server.upload(shifted(2).to_csv(index=False))
    request = {"dataset_id": dataset["id"], "save_as": "steps"}
    saved = ok(server.post(f"/v1/models/{name}/replay", json=request))["saved_dataset_id"]
    steps = frame(server.get(f"/v1/datasets/{saved}/csv"))
    assert list(steps.index[steps.y_residual > steps.y_residual_upper]) == list(range(21, 61))
    assert "residual" in steps.alarm[40]


@pytest.mark.parametrize(("has_series", "first"), [(True, 2), (False, 0)])
def test_units_alarm_and_an_acceptance_serves_the_later_ones(server, name, has_series, first):
    """Units in a series are judged together, and others each by itself."""
    server.import_model(name, trained(has_series).to_bytes())
    answers = [report(server, name, row, by=2) for row in range(5)]
    assert ["residual" in kinds_of(each) for each in answers] == [row >= first for row in range(5)]
    alarm = answers[-1]["alarms"][-1]
    shift = ok(server.act(alarm, "accept", reason="New supplier"))["accepted_shift"]
    assert shift == {"y": pytest.approx(2, abs=2 * NOISE)}
    for row in range(5, 9):
        answer = report(server, name, row, by=2)
        assert "residual" not in kinds_of(answer)
        expected = pytest.approx(LATER.truth[row] + 2, abs=2 * NOISE)
        assert answer["predictions"]["y"]["value"] == expected
    ok(server.act(alarm, "undo-acceptance"))
    assert server.alarms(model=name, unit_id="U4", kind="residual", is_active=True)
    assert "residual" in kinds_of(report(server, name, 9, by=2))


def test_a_streams_impossible_results_are_stored_and_never_learnt(server, name):
    server.import_model(name, trained(follows=True).to_bytes())
    ok(server.put_stream(name, name))
    answer = ok(server.send_readings(name, readings_of(LATER[:7].assign(y=-9999))))
    assert [each["code"] for each in answer["skipped"]] == ["impossible_result"] * 6
    assert offsets(answer["results"]) == pytest.approx(0, abs=0.03)
    assert ok(server.get(f"/v1/streams/{name}/lab-results"))["total"] == 6
    (alarm,) = server.alarms(stream=name, kind="residual", is_active=True)
    assert ok(server.act(alarm, "accept", reason="By mistake"))["accepted_shift"] == {}


def test_a_units_impossible_results_are_never_learnt(server, name):
    server.import_model(name, trained(follows=True).to_bytes())
    for row in range(4):
        assert "residual" in kinds_of(report(server, name, row, by=-9999 - LATER.y[row]))
    predicted = report(server, name, 4)["predictions"]["y"]["value"]
    assert predicted == pytest.approx(LATER.truth[4], abs=0.03)


@pytest.mark.parametrize("has_series", [True, False])
def test_accepting_an_impossible_result_takes_no_shift_from_other_units(server, name, has_series):
    server.import_model(name, trained(has_series).to_bytes())
    for row in range(4):
        report(server, name, row, by=2)
    alarm = report(server, name, 4, by=-9999 - LATER.y[4])["alarms"][-1]
    assert alarm["kind"] == "residual"
    assert ok(server.act(alarm, "accept", reason="By mistake"))["accepted_shift"] == {}
    assert "residual" in kinds_of(report(server, name, 5, by=2))


def test_an_impossible_result_is_no_error_in_a_models_health(server, name):
    server.import_model(name, trained().to_bytes())
    for row in range(12):
        report(server, name, row, by=(row == 10) * (-9999 - LATER.y[row]))
    health = ok(server.get(f"/v1/models/{name}/health"))
    errors = health["stages"][-1]["outputs"]["y"]
    assert (errors["count"], health["retraining_due"]) == (11, False)
    assert errors["rmse"] < 2 * NOISE


@pytest.mark.slow
def test_an_impossible_result_is_no_error_in_a_replay_or_a_comparison(server, name):
    server.import_model(name, trained().to_bytes())
    table = LATER[:40].assign(y=LATER.y.mask(LATER.index == 20, -9999))
    request = {"dataset_id": server.upload(table.to_csv(index=False))["id"]}
    replayed = ok(server.post(f"/v1/models/{name}/replay", json=request))
    compared = ok(server.post(f"/v1/models/{name}/compare", json=request | {"versions": [1]}))
    for found in replayed, compared["versions"][0]["stages"][-1]:
        assert found["outputs"]["y"]["count"] == 39
        assert found["outputs"]["y"]["rmse"] < 2 * NOISE


def test_a_unit_says_that_its_result_is_off_specification(server, name):
    model = fit(plant(300), SPEC, specifications={"y": {"upper": 55}})
    server.import_model(name, model.to_bytes())
    assert ok(server.report(name, "U", {"a": 0, "b": 0}))["off_spec_results"] == []
    answer = ok(server.report(name, "U", {"y": 70}))
    assert (answer["off_spec_results"], kinds_of(answer)) == (["y"], ["off_spec", "residual"])
    (listed,) = ok(server.get(f"/v1/models/{name}/units"))["items"]
    unit = ok(server.get(f"/v1/models/{name}/units/U"))
    assert listed["off_spec_results"] == unit["off_spec_results"] == ["y"]
    assert unit["stages"][-1]["residuals"]["y"]["expected"] == pytest.approx(50, abs=NOISE)
    answer = ok(server.report(name, "U", {"y": 50}))
    assert (answer["off_spec_results"], answer["alarms"]) == ([], [])


@pytest.mark.slow
def test_a_batchs_late_result_off_specification_alarms_until_it_is_withdrawn(server, name):
    case = scenarios.batch_plant(2)
    model = fit(case.history, case.spec, specifications={"viscosity": {"upper": 5000}})
    server.import_model(name, model.to_bytes())
    ok(server.put_stream(name, name))
    made = dict(list(case.later.items())[:2])
    readings = batches.readings_of(made)
    for reading in readings:
        reading["states"] = {word: reading["values"].pop(word) for word in ("batch", "phase")}
    send(server, name, readings)
    first, result = next(iter(made)), {"time": readings[5]["time"]}
    send(server, name, [result | {"values": {"viscosity": 6000}}])
    (alarm,) = server.alarms(model=name, kind="off_spec", is_active=True)
    assert (alarm["unit_id"], alarm["columns"]) == (first, ["viscosity"])
    send(server, name, [result | {"withdraw": ["viscosity"]}])
    assert not server.alarms(model=name, kind="off_spec", is_active=True)


@pytest.mark.slow
def test_a_units_alarm_resembles_a_streams_that_was_off_to_the_same_side(server, name):
    server.import_model(name, trained(False).to_bytes())
    ok(server.put_stream(name, name))
    send(server, name, readings_of(shifted(2))[:70])
    ok(record(server, server.alarms(stream=name, kind="residual")[0], "The analyser reads high"))
    for row, by in (1, 3), (2, -3):
        report(server, name, row, by)
        (alarm,) = server.alarms(model=name, unit_id=f"U{row}", kind="residual")
        assert alarm["is_new"] == (by < 0)
