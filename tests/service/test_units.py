import json
import math
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from numpy.testing import assert_allclose

from service.demo import simulator
from tests import lines
from tests.service.following import send
from tests.service.harness import QUICK_SPEC, eventually, ok, problem

pytestmark = pytest.mark.database

BATCH = simulator.batch(5000)
RESULTS = {name: BATCH[name] for name in ("hardness", "dissolution")}


@pytest.fixture(scope="module")
def model_file(server, line):
    return server.model_file(line)


@pytest.fixture
def model(server, name, model_file):
    server.import_model(name, model_file)
    return name


def unit(server, model, unit_id):
    return ok(server.get(f"/v1/models/{model}/units/{quote(unit_id, safe='')}"))


def test_readings_in_any_order_end_at_the_stateless_answer(server, model):
    lot = "2026/B 17?#<b>"
    answers = [
        ok(server.report(model, lot, simulator.measured_at(stage, BATCH))) for stage in (2, 0, 1)
    ]
    assert [answer["status"] for answer in answers] == ["insufficient_data", "normal", "normal"]
    assert server.predict(model, BATCH, sample_id=lot).items() <= answers[2].items()

    ok(server.report(model, lot, RESULTS))
    found = unit(server, model, lot)
    assert (found["values"], found["has_results"]) == (BATCH, True)
    errors = {
        own["stage"]: own["error"] for own in found["outcomes"] if own["column"] == "hardness"
    }
    predicted = [
        server.predict(model, BATCH, stage=s)["predictions"]["hardness"]["value"] for s in range(3)
    ]
    assert errors == {stage: BATCH["hardness"] - value for stage, value in enumerate(predicted)}


def test_an_answer_names_the_strangers_of_its_own_report(server, model):
    answer = ok(server.report(model, "u", {"inlet_airr": 65, "stranger": 1, "outlet_air": 40}))
    assert answer["ignored"] == ["inlet_airr", "stranger"]
    (hint,) = [each for each in answer["warnings"] if each["code"] == "unknown_column"]
    assert "'inlet_air'" in hint["message"]
    assert ok(server.report(model, "u", {"inlet_air": 65}))["ignored"] == []


def test_a_unit_stays_on_its_version(server, model, model_file):
    ok(server.report(model, "old", simulator.measured_at(0, BATCH)))
    ok(server.promote(model, server.import_model(model, model_file)))
    assert ok(server.report(model, "old", simulator.measured_at(1, BATCH)))["version"] == 1
    assert ok(server.report(model, "new", BATCH))["version"] == 2


def test_a_correction_keeps_its_history_and_a_late_retry_does_not_undo_it(server, model):
    ok(server.report(model, "u", {"inlet_air": 65}))
    ok(server.report(model, "u", {"Inlet_Air ": 66, "outlet_air": None, "stranger": 1}))
    before = unit(server, model, "u")
    retry = ok(server.report(model, "u", {"inlet_air": 65}))
    assert retry["is_repeat"]
    assert "superseded" in [warning["code"] for warning in retry["warnings"]]
    assert unit(server, model, "u") == before
    assert [(own["value"], own["is_current"]) for own in before["history"]] == [
        (65, False),
        (66, True),
    ]

    ok(server.report(model, "u", {"inlet_air": 65}, measured_at="2026-03-01T10:00:00Z"))
    ok(server.report(model, "u", {"inlet_air": 70}, measured_at="2026-03-01T10:30:00+01:00"))
    ok(server.report(model, "u", {"inlet_air": None}))
    assert unit(server, model, "u")["values"] == {"inlet_air": 65}
    ok(server.report(model, "u", {"inlet_air": 64}))
    ok(server.report(model, "u", {"inlet_air": 71}, measured_at="2026-03-01T08:00:00Z"))
    assert unit(server, model, "u")["values"] == {"inlet_air": 64}
    ok(server.post(f"/v1/models/{model}/units", json={"unit_id": "u", "withdraw": ["inlet_air"]}))
    assert unit(server, model, "u")["values"] == {}


@pytest.mark.slow
def test_concurrent_reports_through_two_replicas_lose_nothing(start_process):
    servers = [start_process(), start_process()]
    servers[0].train("m")
    reports = [
        (lot, {column: value}) for column, value in BATCH.items() for lot in "ab" for _ in range(2)
    ]
    with ThreadPoolExecutor(12) as pool:
        answers = list(
            pool.map(lambda n: ok(servers[n % 2].report("m", *reports[n])), range(len(reports)))
        )
    assert sum(answer["is_repeat"] for answer in answers) == len(reports) / 2
    servers[0].restart()
    for lot in "ab":
        found = unit(servers[0], "m", lot)
        assert (found["values"], len(found["history"])) == (BATCH, len(BATCH))


def test_lists_are_paged_and_filtered(server, model):
    for seed in range(1, 6):
        readings = simulator.batch(seed, "damp_lot" if seed == 2 else None)
        ok(
            server.report(
                model, f"L_{seed}", readings if seed < 4 else simulator.measured_at(0, readings)
            )
        )

    def ids(**query):
        return [
            own["unit_id"]
            for own in ok(server.get(f"/v1/models/{model}/units", params=query))["items"]
        ]

    assert ids(limit=2, offset=1) == ["L_4", "L_3"]
    assert ids(status="fault") == ["L_2"]
    assert ids(has_results=False) == ids(stage=0) == ["L_5", "L_4"]
    assert (ids(search="l_3"), ids(search="%")) == (["L_3"], [])
    assert ids(since=unit(server, model, "L_5")["started_at"]) == ["L_5"]


def test_health_notices_a_drift_and_the_units_retrain_the_model(server, model):
    def health():
        return ok(server.get(f"/v1/models/{model}/health", params={"window": 40}))

    assert not health()["retraining_due"]
    errors = []
    for seed in range(1000, 1040):
        readings = simulator.batch(seed)
        answer = ok(server.report(model, f"sound-{seed}", readings))
        errors.append(readings["hardness"] - answer["predictions"]["hardness"]["value"])
    sound = health()
    assert sound["stages"][2]["outputs"]["hardness"]["rmse"] == pytest.approx(
        math.hypot(*errors) / 40**0.5
    )
    assert not sound["retraining_due"]

    for seed in range(2000, 2040):
        readings = simulator.batch(seed, "torque_sensor")
        ok(
            server.report(
                model, f"moved-{seed}", readings | {"hardness": readings["hardness"] + 10}
            )
        )
    reasons = json.dumps(health()["reasons"])
    assert "stage 2, the error of 'hardness'" in reasons
    assert "stage 1, 100% of recent units alarm" in reasons

    dataset = ok(
        server.post("/v1/datasets/from-units", json={"model": model, "search": "moved"}), 201
    )
    assert server.table(dataset)["inlet_air"][0] == simulator.batch(2000)["inlet_air"]
    assert (dataset["rows"], server.train(model, dataset)) == (40, 2)


def test_a_grade_is_remembered(server, name):
    lines = simulator.history_csv(100).splitlines()
    text = "\n".join(
        f"{line},{['product', ''][i] if i < 2 else 'AB'[i % 2]}" for i, line in enumerate(lines)
    )
    server.train(name, server.upload(text), QUICK_SPEC | {"grade_column": "product"})
    ok(server.report(name, "u", simulator.measured_at(0, BATCH), grade="B"))
    assert (
        ok(server.report(name, "u", BATCH))["predictions"]
        == server.predict(name, BATCH, grade="B")["predictions"]
    )


def test_old_units_are_forgotten(start, model_file):
    server = start()
    server.import_model("m", model_file)
    ok(server.report("m", "u", BATCH))
    server.restart()
    assert unit(server, "m", "u")
    start(unit_retention_days=1e-9)
    eventually(lambda: server.get("/v1/models/m/units/u").status_code == 404)


def test_advice_over_http(server, line):
    body = {"values": simulator.measured_at(0, BATCH), "targets": {"hardness": 104}}
    body["adjustable"] = {"compression_force": {"lower": 12, "upper": 16}}
    advice = ok(server.post(f"/v1/models/{line}/advise", json=body))
    assert advice["status"] == "reachable"
    assert advice["predictions"]["hardness"]["value"] == pytest.approx(104, abs=0.01)
    assert "correlations in past operation" in advice["message"]
    body["adjustable"] = {"compression_farce": {}}
    assert "Did you mean" in problem(server.post(f"/v1/models/{line}/advise", json=body), 422)


def test_earlier_units_results_correct_a_version_with_series(server, name):
    table, spec = lines.line(700, [0, 0], tags=8, keep=0, drift=1.0)
    table = table.drop(columns=["time", "signal", "truth"])
    server.train(name, server.upload(table[:600].to_csv(index=False)), spec | {"method": "mbpls"})
    later = table[600:640].assign(y=table.y + 10).reset_index(drop=True)
    rows, found = later.drop(columns="y").to_dict("records"), []
    for number, values in enumerate(rows):
        if number >= 3:
            ok(server.report(name, f"U{number - 3}", {"y": later.y[number - 3]}))
        found.append(ok(server.report(name, f"U{number}", values)))
    ok(server.put_stream(name, name))
    streamed = send(server, name, lines.readings_of(later, late=3))
    assert_allclose(lines.estimates(found).value, lines.estimates(streamed).value)
    stateless = lines.estimates(server.predict(name, values) for values in rows)
    ours, theirs = (
        lines.rmse(later.y[15:], e.value[15:]) for e in (lines.estimates(found), stateless)
    )
    assert ours < 0.3 * theirs

    def predicted(unit):
        return ok(server.report(name, unit, rows[0]))["predictions"]["y"]["value"]

    # A unit keeps what it was told, and a mistyped result can be taken back.
    right = predicted("next")
    told = ok(server.report(name, "U39", {"y": 190}))
    assert told["predictions"] == found[39]["predictions"]
    assert 0 < predicted("misled") - right < 2
    ok(server.report(name, "U39", {}, withdraw=["y"]))
    assert predicted("last") == pytest.approx(right, abs=0.1)
