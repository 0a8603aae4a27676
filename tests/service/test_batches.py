"""Batches over HTTP: from two exports to a version, a unit that takes rows, and a stream."""

from contextlib import closing

import orjson
import pytest

from service.demo import reactor
from service.runtime.database import Database
from service.runtime.settings import Settings
from tests import batches
from tests.batches import MINUTE, SPEC, START, timed
from tests.service.following import record, send
from tests.service.harness import frame, ok, problem

pytestmark = pytest.mark.database

GOOD, LEAKING = reactor.batch(9001), reactor.batch(9002, "pressure_leak")


@pytest.fixture(scope="module")
def joined(server):
    exports = (reactor.historian_csv, reactor.records_csv)
    ids = [server.upload(export(range(80)))["id"] for export in exports]
    request = {"dataset_ids": ids, "key": "batch", "repeated": "share"}
    return ok(server.post("/v1/datasets/join", json=request), 201)


@pytest.fixture(scope="module")
def model_file(server, joined):
    server.train("reactor", joined, SPEC)
    return server.model_file("reactor")


@pytest.fixture
def model(server, name, model_file):
    server.import_model(name, model_file)
    return name


def plain(value):
    return orjson.loads(orjson.dumps(value))


def readings_of(made, start=START):
    """With the words apart from the numbers."""
    readings = batches.readings_of(made, start)
    for reading in readings:
        reading["states"] = {name: reading["values"].pop(name) for name in ("batch", "phase")}
    return readings


def unit_of(server, model, unit_id):
    return ok(server.get(f"/v1/models/{model}/units/{unit_id}"))


def predicted(server, model, batch, rows=None):
    trajectory = batch.rows[:rows]
    return server.predict(model, batch.materials, trajectory=trajectory, finished=rows is None)


def essence(result):
    return [result[name] for name in ("stage", "status", "predictions", "spe", "findings")]


def test_a_version_says_what_it_learnt_and_predicts_a_running_batch(server, model):
    version = ok(server.get(f"/v1/models/{model}/versions/1"))
    found = version["summary"]["batches"]
    assert [phase["phase"] for phase in found["phases"]] == reactor.PHASES
    assert (version["summary"]["rows"], found["time_unit"]) == (80, "seconds")
    assert version["spec"]["blocks"][1]["columns"] == reactor.TAGS
    before, after = (predicted(server, model, LEAKING, LEAKING.onset + n) for n in (0, 1))
    assert (before["status"], after["status"]) == ("normal", "fault")
    finding = after["findings"][0]
    assert (finding["column"], finding["during"]["phase"], finding["at"]) == (
        "pressure",
        "react",
        1500,
    )
    react = ok(server.get(f"/v1/models/{model}/versions/1/bands"))["phases"][1]
    band, cell = react["tags"]["pressure"], react["at"].index(1440)
    assert (
        band["lower"][cell]
        < LEAKING.rows[LEAKING.onset - 1]["values"]["pressure"]
        < band["upper"][cell]
    )
    sample = {"values": LEAKING.materials, "trajectory": LEAKING.rows[: LEAKING.onset + 1]}
    assert ok(server.post(f"/v1/models/{model}/predict-batch", json={"samples": [sample]})) == {
        "results": [after]
    }


def test_rows_are_refused_where_they_make_no_sense(server, model, line):
    rows = {"values": {}, "trajectory": GOOD.rows[:1]}
    for route, more in ("predict", {}), ("units", {"unit_id": "U"}):
        assert "no `batches`" in problem(
            server.post(f"/v1/models/{line}/{route}", json=rows | more), 422
        )
    assert "no `batches`" in problem(server.get(f"/v1/models/{line}/versions/1/bands"), 422)
    for row, cause in (
        ({"values": {"torque": True}}, "must be a number"),
        ({"values": {}, "time": 5}, "ISO"),
    ):
        assert cause in problem(server.report(model, "U", {}, trajectory=[row]), 422)
    assert "belong in the rows" in problem(server.report(model, "U", {"torque": 40}), 422)
    assert not ok(server.get(f"/v1/models/{model}/units"))["total"]


def test_a_unit_names_the_strangers_in_its_rows(server, model):
    row = {"phase": "heat", "values": {"temperature": 26.5, "presure": 1.5}}
    answer = ok(server.report(model, "U", {"stranger": 1}, trajectory=[row]))
    assert answer["ignored"] == ["stranger", "presure"]
    (hint,) = [each for each in answer["warnings"] if each["code"] == "unknown_column"]
    assert "'pressure'" in hint["message"]


@pytest.mark.slow
def test_a_dataset_is_scored_compared_diagnosed_and_replayed_by_batch(server, model):
    made = {"good": GOOD, "leak": LEAKING} | {f"R{n}": reactor.batch(n) for n in range(9003, 9012)}
    table, path = batches.table_of(made), f"/v1/models/{model}"
    about = {"dataset_id": server.upload(table.to_csv(index=False))["id"]}
    scores = frame(server.get(f"{path}/versions/1/scores", params=about))
    assert scores.batch.tolist() == list(made)
    assert scores.first_contributor.tolist()[1] == "pressure"
    assert scores.viscosity_observed.tolist() == [b.qualities["viscosity"] for b in made.values()]
    last = ok(server.post(f"{path}/compare", json=about | {"versions": [1]}))["versions"][0][
        "stages"
    ][-1]
    assert last["samples"] == len(made)
    assert last["outputs"]["viscosity"]["rmse"] == pytest.approx(
        (scores.viscosity_error**2).mean() ** 0.5
    )
    period = {"first_row": len(GOOD.rows) + 1, "last_row": len(GOOD.rows) + 1}
    assert (
        ok(server.post(f"{path}/diagnose", json=about | period))["contributors"][0]["column"]
        == "pressure"
    )
    replay = ok(server.post(f"{path}/replay", json=about))
    errors = replay["outputs"]["viscosity"]
    assert replay["steps"] == errors["count"] == len(table)
    results, sizes = scores.viscosity_observed, [len(batch.rows) for batch in made.values()]
    by_last = ((results.diff() ** 2 * sizes).sum() / sum(sizes[1:])) ** 0.5
    assert errors["baseline_rmse"]["last_result"] == pytest.approx(by_last)


def test_a_unit_takes_rows_as_they_come_and_has_one_alarm_for_its_fault(server, model):
    rows, onset = plain(timed(LEAKING).rows), LEAKING.onset
    assert ok(server.report(model, "B", LEAKING.materials))["stage"] == 0
    late = ok(server.report(model, "B", {}, trajectory=rows[:20] + rows[25:onset]))
    assert (late["progress"]["rows"], late["alarm"]) == (onset - 5, None)
    answer = ok(server.report(model, "B", {}, trajectory=rows[15:25]))
    assert essence(answer) == essence(predicted(server, model, LEAKING, onset))
    assert ok(server.report(model, "B", {}, trajectory=rows[15:25]))["is_repeat"]
    alarm = ok(server.report(model, "B", {}, trajectory=rows[onset : onset + 1]))["alarm"]
    assert (alarm["kind"], alarm["block"], alarm["columns"]) == ("process", "react", ["pressure"])
    assert ok(server.get(f"/v1/models/{model}/units", params={"finished": False}))["total"] == 1

    end = ok(server.report(model, "B", {}, trajectory=rows[onset + 1 :], finished=True))
    assert essence(end) == essence(predicted(server, model, LEAKING))
    ok(server.report(model, "B", LEAKING.qualities))
    unit = unit_of(server, model, "B")
    assert (unit["finished"], unit["status"], len(unit["outcomes"])) == (True, "fault", 8)
    assert [stage["fault"] for stage in unit["stages"]] == [False, False, True, True]
    assert (unit["trajectory"][onset]["phase"], unit["trajectory"][onset]["at"]) == ("react", 1500)
    assert [each["id"] for each in server.alarms(model=model, kind="process")] == [alarm["id"]]
    cause = ok(server.get(f"/v1/alarms/{alarm['id']}"))["diagnosis"]["contributors"][0]
    assert (cause["column"], "during" in cause) == ("pressure", True)


def test_an_acceptance_holds_for_its_batch_and_its_columns_until_it_is_undone(server, model):
    batch = batches.shifted(reactor.batch(9001, "torque_spike"), "jacket", 30, slice(70, 71))
    first = ok(server.report(model, "B", batch.materials, trajectory=batch.rows[:60]))["alarm"]
    assert ok(server.act(first, "accept", reason="A lump"))["accepted_shift"] == {"torque": 0}
    quiet = ok(server.report(model, "B", {}, trajectory=batch.rows[60:70]))
    assert (quiet["fault"], quiet["alarm"]) == (True, None)
    ok(server.act(first, "undo-acceptance"))
    (again,) = server.alarms(model=model, is_active=True)
    ok(server.act(again, "accept", reason="A lump after all"))
    second = ok(server.report(model, "B", {}, trajectory=batch.rows[70:71]))["alarm"]
    assert second["columns"][0] == "jacket"


def warmer(seed):
    return batches.shifted(reactor.batch(seed), "jacket", 15, slice(None))


def jacket_band(phases):
    return phases[1]["tags"]["jacket"]["normal"]


def test_an_acceptance_leaves_out_the_tags_that_the_alarm_did_not_name(server, model):
    batch = batches.shifted(GOOD, "jacket", 15, slice(None))
    alarm = ok(server.report(model, "B", batch.materials, trajectory=batch.rows[:70]))["alarm"]
    shift = ok(server.act(alarm, "accept", reason="A new probe"))["accepted_shift"]
    assert list(shift) == alarm["columns"] == ["jacket", "temperature"]
    rows = batches.shifted(batch, "torque", 60, slice(70, 71)).rows[70:71]
    assert ok(server.report(model, "B", {}, trajectory=rows))["alarm"]["columns"][0] == "torque"


def test_a_batchs_impossible_result_is_no_error_in_health(server, model):
    for unit, result in ("A", 1000), ("B", -9999):
        values = GOOD.materials | {"viscosity": result}
        ok(server.report(model, unit, values, trajectory=GOOD.rows, finished=True))
    health = ok(server.get(f"/v1/models/{model}/health"))
    assert health["stages"][-1]["outputs"]["viscosity"]["count"] == 1


def test_later_units_are_judged_by_an_accepted_shift_until_it_is_undone(server, model):
    def reported(seed, rows=slice(None), **more):
        batch = warmer(seed)
        return ok(
            server.report(model, str(seed), batch.materials, trajectory=batch.rows[rows], **more)
        )

    alarm = reported(9001, slice(20))["alarm"]
    reported(9002, slice(20))  # which has begun, and keeps its limits
    accepted = ok(server.act(alarm, "accept", reason="A new probe"))
    assert accepted["accepted_shift"]["jacket"] == pytest.approx(15, abs=4)
    assert reported(9001, slice(20, None), finished=True)["alarm"] is None
    assert reported(9002, slice(20, None), finished=True)["fault"]
    later = reported(9003, finished=True)
    assert (later["fault"], later["alarm"]) == (False, None)

    usual = jacket_band(ok(server.get(f"/v1/models/{model}/versions/1/bands"))["phases"])
    moved = jacket_band(unit_of(server, model, "9003")["bands"])
    assert moved == pytest.approx([value + 15 for value in usual], abs=6)
    assert unit_of(server, model, "9002")["bands"] is None
    ok(server.act(alarm, "undo-acceptance"))
    assert reported(9004, finished=True)["alarm"]["columns"][0] == "jacket"
    assert not ok(server.report(model, "9003", {"viscosity": 500}))["fault"]


@pytest.mark.slow
def test_a_shift_that_is_accepted_on_a_stream_holds_for_that_stream_alone(server, model):
    other = f"{model}-other"
    readings = readings_of({str(seed): warmer(seed) for seed in range(9001, 9005)})
    begins = [n for n, reading in enumerate(readings) if "purity" in reading["values"]]
    for stream in model, other:
        ok(server.put_stream(stream, model))
    alarm = send(server, model, readings[:20])[-1]["alarm"]
    ok(server.act(alarm, "accept", reason="A new probe"))
    assert not any(each["alarm"] for each in send(server, model, readings[20 : begins[3]]))
    assert not ok(server.report(model, "9002", {"viscosity": 500}))["fault"]
    assert unit_of(server, model, "9002")["bands"]
    assert send(server, other, readings[:20])[-1]["alarm"]
    assert ok(server.report(model, "U", {}, trajectory=warmer(9005).rows))["alarm"]

    ok(server.act(alarm, "undo-acceptance"))
    again = send(server, model, readings[begins[3] :])[-1]["alarm"]
    assert again["columns"][0] == "jacket"
    ok(server.delete(f"/v1/streams/{model}"), 204)
    ok(server.act(again, "accept", reason="Too late"))


def test_a_batchs_frozen_sensor_is_an_alarm_of_its_unit(server, model):
    batch = batches.changed(
        GOOD, "torque", lambda _: GOOD.rows[40]["values"]["torque"], slice(40, None)
    )
    ok(server.report(model, "B", batch.materials, trajectory=batch.rows[:90]))
    (alarm,) = server.alarms(model=model, kind="stuck_sensor")
    assert (alarm["unit_id"], alarm["columns"], alarm["is_active"]) == ("B", ["torque"], True)
    problem(server.act(alarm, "accept", reason="No"), 409, "not_a_shift")


def test_a_stream_starts_and_finishes_units_however_its_readings_are_split(server, model):
    made, seen = {"1": GOOD, "2": LEAKING, "3": GOOD._replace(rows=GOOD.rows[:10])}, []
    for at_once in (500, 7):
        stream, named = f"{model}-{at_once}", {f"{at_once}/{n}": batch for n, batch in made.items()}
        ok(server.put_stream(stream, model))
        results = send(server, stream, readings_of(named), at_once)
        seen.append([essence(result) for result in results])
        first, second, third = (unit_of(server, model, unit_id) for unit_id in named)
        assert [(u["finished"], u["status"], u["stream"]) for u in (first, second, third)] == [
            (True, "normal", stream),
            (True, "fault", stream),
            (False, "normal", stream),
        ]
        assert (first["values"], len(first["trajectory"])) == (GOOD.materials, len(GOOD.rows))
        final = essence(predicted(server, model, GOOD))
        assert (
            essence(first["stages"][-1])
            == essence(results[len(GOOD.rows)]["finished_batch"])
            == final
        )

        (alarm,) = server.alarms(stream=stream, kind="process")
        in_alarm = [
            n for n, r in enumerate(results) if r["alarm"] and r["alarm"]["id"] == alarm["id"]
        ]
        assert in_alarm == list(range(len(GOOD.rows) + LEAKING.onset, len(results) - 10))
        assert (alarm["unit_id"], alarm["since"]) == (
            second["unit_id"],
            results[in_alarm[0]]["time"],
        )
        described = ok(server.get(f"/v1/streams/{stream}"))
        assert (described["unit_id"], described["status"]) == (third["unit_id"], "normal")
        # A report has the unit judged anew from its stored rows.
        answer = ok(server.report(model, second["unit_id"], LEAKING.qualities))
        assert (essence(answer), answer["alarm"]["id"]) == (
            essence(second["stages"][-1]),
            alarm["id"],
        )
    assert seen[0] == seen[1]


def test_a_stream_and_an_mes_share_a_unit_and_results_find_their_batches(server, model):
    ok(server.put_stream(model, model))
    ok(server.report(model, "A", GOOD.materials))
    readings = readings_of({"A": GOOD._replace(materials={}), "B": LEAKING})
    results = send(server, model, readings[: len(GOOD.rows) + LEAKING.onset + 2])
    assert essence(results[30]) == essence(predicted(server, model, GOOD, 31))
    assert ok(server.get(f"/v1/streams/{model}"))["status"] == "alarm"
    ok(server.act(results[-1]["alarm"], "accept", reason="Known"))
    assert send(server, model, readings[len(results) :][:1])[0]["alarm"] is None

    now = readings[len(results)]["time"]
    late = [
        {"time": START + 60 * MINUTE, "values": {"colour": 11.0}},
        {"time": now, "values": {"viscosity": 990.0}, "states": {"batch": "A"}},
        {"time": now, "values": {"colour": 9.0}, "states": {"batch": "Z"}},
    ]
    skipped = ok(server.send_readings(model, late))["skipped"]
    assert [(each["index"], each["code"]) for each in skipped] == [(2, "no_such_batch")]
    assert unit_of(server, model, "A")["values"] == GOOD.materials | {
        "colour": 11,
        "viscosity": 990,
    }
    assert not unit_of(server, model, "B")["has_results"]

    send(server, model, readings_of({"A": GOOD._replace(rows=GOOD.rows[:3])}, now + MINUTE))
    assert len(unit_of(server, model, "A (2)")["trajectory"]) == 3
    assert len(unit_of(server, model, "A")["trajectory"]) == len(GOOD.rows)
    problem(server.get(f"/v1/streams/{model}/diagnosis"), 422, "stream_of_batches")


def test_a_unit_that_is_deleted_while_it_runs_stays_deleted(server, model):
    ok(server.put_stream(model, model))
    readings = readings_of({"A": GOOD, "B": GOOD._replace(rows=GOOD.rows[:3])})
    send(server, model, readings[:50])
    ok(server.delete(f"/v1/models/{model}/units/A"), 204)
    assert len(send(server, model, readings[50:])) == len(readings) - 50
    assert [u["unit_id"] for u in ok(server.get(f"/v1/models/{model}/units"))["items"]] == ["B"]


def test_equal_rows_without_times_are_a_retry_and_are_said_to_be(server, model):
    first, again = (ok(server.report(model, "B", {}, trajectory=GOOD.rows[:1])) for _ in range(2))
    assert again["progress"] == first["progress"]
    assert again["warnings"][-1]["code"] == "repeated_rows"


def test_a_gateway_sends_the_id_and_the_phase_only_when_they_change(server, model):
    ok(server.put_stream(model, model, interval_seconds=60))
    lines, last = [], {}
    for reading in batches.readings_of({"A": GOOD, "B": GOOD._replace(rows=GOOD.rows[:5])}):
        changes = {name: v for name, v in reading["values"].items() if last.get(name) != v}
        fields = ",".join(f"{name}={orjson.dumps(v).decode()}" for name, v in changes.items())
        lines.append(f"reactor {fields} {int(reading['time'].timestamp())}")
        last |= changes
    ok(server.post("/write", params={"db": model, "precision": "s"}, content="\n".join(lines)), 204)
    assert essence(unit_of(server, model, "A")["stages"][-1]) == essence(
        predicted(server, model, GOOD)
    )
    assert unit_of(server, model, "B")["values"] == GOOD.materials
    tags = ok(server.get(f"/v1/streams/{model}/tags"))
    assert (tags["unknown"], tags["lacking"]) == ([], reactor.QUALITIES)


@pytest.mark.slow
def test_a_version_promoted_midway_takes_the_batch_over(server, model, joined):
    ok(server.put_stream(model, model))
    readings = readings_of({"A": GOOD, "B": LEAKING})[:-20]
    cut = len(GOOD.rows) + LEAKING.onset + 3
    alarm = send(server, model, readings[:cut])[-1]["alarm"]
    ok(server.promote(model, server.train(model, joined, SPEC | {"method": "pls"})))
    last = send(server, model, readings[cut:])[-1]
    assert essence(last) == essence(predicted(server, model, LEAKING, len(LEAKING.rows) - 20))
    assert last["alarm"]["id"] == alarm["id"]
    assert [unit_of(server, model, name)["version"] for name in "AB"] == [1, 2]


@pytest.mark.slow
def test_what_a_stream_recorded_trains_the_next_version(server, model):
    made = {f"R{seed}": reactor.batch(seed) for seed in range(12)}
    ok(server.put_stream(model, model))
    send(server, model, readings_of(made)[:-60])
    for name, batch in made.items():
        ok(server.report(model, name, batch.qualities))
    dataset = ok(server.post("/v1/datasets/from-units", json={"model": model}), 201)
    expected = batches.table_of(made)[:-60]
    assert server.table(dataset)[expected.columns].equals(expected)
    spec = ok(server.get(f"/v1/models/{model}/versions/1"))["spec"]
    summary = ok(server.get(f"/v1/models/{model}/versions/{server.train(model, dataset, spec)}"))[
        "summary"
    ]
    assert (summary["rows"], summary["batches"]["truncated"]) == (11, ["R11"])


SHORT = GOOD._replace(rows=GOOD.rows[:5])


def result_for(batch, time, **values):
    return {"time": time, "values": values, "states": {"batch": batch}}


def codes(answer):
    return [each["code"] for each in ok(answer)["skipped"]]


def lab_results(server, stream):
    items = ok(server.get(f"/v1/streams/{stream}/lab-results"))["items"]
    return [(each["unit_id"], each["value"], each["is_current"]) for each in items]


def test_results_of_two_batches_may_share_a_time_and_a_value(server, model):
    ok(server.put_stream(model, model))
    send(server, model, readings_of({"A": SHORT, "B": SHORT, "C": SHORT}))
    time = START + 7 * MINUTE  # while B ran
    results = [result_for("A", time, colour=9.0), {"time": time, "values": {"colour": 9.0}}]
    results.append(result_for("C", time, colour=11.0))
    assert codes(server.send_readings(model, results)) == []
    assert [unit_of(server, model, name)["values"]["colour"] for name in "ABC"] == [9, 9, 11]
    again = [*results, result_for("B", time, colour=9.0)]
    assert codes(server.send_readings(model, again)) == ["repeated_result"] * 4

    withdrawal = result_for("B", time) | {"withdraw": ["colour"]}
    assert codes(server.send_readings(model, [withdrawal])) == []
    assert [unit_of(server, model, name)["has_results"] for name in "ABC"] == [True, False, True]
    expected = [("A", 9, True), ("B", 9, False), ("C", 11, True), ("B", None, True)]
    assert lab_results(server, model) == expected


def test_a_streams_dataset_has_each_result_with_its_own_batch(server, model):
    ok(server.put_stream(model, model))
    send(server, model, readings_of({"A": SHORT, "B": SHORT, "C": SHORT}))
    time = START + 12 * MINUTE  # while C ran
    colours = {"A": 8.0, "B": 12.0, "C": 10.0}
    results = [result_for(name, time, colour=colour) for name, colour in colours.items()]
    assert codes(server.send_readings(model, results)) == []
    table = server.table(ok(server.post("/v1/datasets/from-stream", json={"stream": model}), 201))
    found = table.dropna(subset="colour")
    assert dict(zip(found.batch, found.colour, strict=True)) == colours
    assert found.index.tolist() == [0, 5, 12]


@pytest.mark.parametrize("batch", [GOOD, LEAKING], ids=["good", "leaking"])
def test_a_later_result_raises_no_alarm_for_a_deleted_streams_batch(server, model, batch):
    ok(server.put_stream(model, model))
    send(server, model, readings_of({"A": batch})[: LEAKING.onset + 3])
    ok(server.delete(f"/v1/streams/{model}"), 204)
    assert ok(server.report(model, "A", batch.qualities))["alarms"] == []
    assert ok(server.report(model, "A", {}, trajectory=batch.rows[-1:]))["alarms"]


def test_a_result_that_an_earlier_release_stored_can_still_be_withdrawn(start, model_file):
    """It has no batch on record."""
    server = start()
    server.import_model("m", model_file)
    ok(server.put_stream("s", "m"))
    send(server, "s", [*readings_of({"A": SHORT}), result := result_for("A", START, colour=9.0)])
    with closing(Database(Settings(**server.settings))) as database, database.writing() as stored:
        stored.exec_driver_sql("UPDATE stream_lab_results SET unit_id = NULL")
    assert codes(server.send_readings("s", [result])) == ["repeated_result"]
    assert (
        codes(server.send_readings("s", [result_for("A", START) | {"withdraw": ["colour"]}])) == []
    )
    assert lab_results(server, "s") == [(None, 9, False), ("A", None, True)]
    assert not unit_of(server, "m", "A")["has_results"]


def test_a_stream_touches_no_batch_but_its_own(server, model):
    first, second = f"{model}-1", f"{model}-2"
    for stream in first, second:
        ok(server.put_stream(stream, model))
    send(server, first, [*readings_of({"A": SHORT}), result_for("A", START, colour=9.0)])
    ok(server.report(model, "planned", GOOD.materials))
    foreign = [result_for(name, START + MINUTE, colour=1.0) for name in ("A", "planned")]
    assert codes(server.send_readings(second, foreign)) == ["no_such_batch"] * 2
    assert lab_results(server, second) == []

    # Nor does it take over another's batch that has no rows yet.
    only_its_id = {"time": START + 9 * MINUTE, "states": {"batch": "B"}}
    for stream in first, second:
        send(server, stream, [only_its_id])
    send(server, second, [result_for("B", START, colour=2.0)])
    found = [unit_of(server, model, name) for name in ("A", "planned", "B", "B (2)")]
    assert [(unit["stream"], unit["values"].get("colour")) for unit in found] == [
        (first, 9),
        (None, None),
        (first, None),
        (second, 2),
    ]


@pytest.mark.parametrize("grid", [{}, {"interval_seconds": 60}])
@pytest.mark.parametrize("minutes", [1, 300])
def test_an_id_that_comes_again_after_an_empty_one_is_another_batch(server, model, grid, minutes):
    ok(server.put_stream(model, model, **grid))
    end = START + len(GOOD.rows) * MINUTE
    empty = [{"time": end + n * MINUTE, "states": {"batch": ""}} for n in range(minutes)]
    again = readings_of({"A": GOOD, "next": SHORT}, end + minutes * MINUTE)
    results = send(server, model, readings_of({"A": GOOD}) + empty + again)
    assert not any(result["fault"] for result in results)
    for name in "A", "A (2)":
        unit = unit_of(server, model, name)
        assert (unit["finished"], len(unit["trajectory"])) == (True, len(GOOD.rows))
        assert essence(unit["stages"][-1]) == essence(predicted(server, model, GOOD))


@pytest.mark.parametrize("how", ["deleted", "another model", "no batches"])
def test_a_batch_ends_with_its_alarm_when_its_stream_feeds_it_no_more(
    server, model, model_file, line, how
):
    ok(server.put_stream(model, model))
    count = LEAKING.onset + 3
    alarm = send(server, model, readings_of({"A": LEAKING})[:count])[-1]["alarm"]
    if how == "deleted":
        ok(server.delete(f"/v1/streams/{model}"), 204)
    elif how == "another model":
        server.import_model(f"{model}-2", model_file)
        ok(server.put_stream(model, f"{model}-2"))
        send(server, model, readings_of({"A": LEAKING})[count:][:1])
        assert unit_of(server, f"{model}-2", "A")["finished"] is False
    else:
        ok(server.promote(model, server.import_model(model, server.model_file(line))))
        ok(server.send_readings(model, []))
    unit = unit_of(server, model, "A")
    assert (unit["finished"], unit["status"], len(unit["trajectory"])) == (True, "fault", count)
    as_cut = server.predict(
        model, LEAKING.materials, trajectory=LEAKING.rows[:count], finished=True, version=1
    )
    assert essence(unit["stages"][-1]) == essence(as_cut)
    assert not ok(server.get(f"/v1/alarms/{alarm['id']}"))["is_active"]
    assert not server.alarms(model=model, is_active=True)
    assert model not in [
        each["model"] for each in ok(server.get("/v1/overview"))["items"] if each["unit_id"]
    ]


@pytest.mark.slow
def test_a_batchs_alarm_resembles_those_of_batches_with_the_same_fault(server, model):
    def alarm_of(seed, fault):
        batch = reactor.batch(seed, fault)
        report = {"trajectory": plain(batch.rows), "finished": True}
        return ok(server.report(model, f"lot-{seed}", batch.materials, **report))["alarm"]

    ok(record(server, alarm_of(9100, "pressure_leak"), "Worn seal"))
    ok(server.put_stream(model, model))
    send(server, model, readings_of({"leaking": LEAKING}))
    (streamed,) = server.alarms(stream=model, kind="process")
    assert [each["cause"] for each in streamed["resembles"]] == ["Worn seal"]
    other = alarm_of(9101, "fouled_jacket")
    assert ok(server.get(f"/v1/alarms/{other['id']}"))["is_new"]
