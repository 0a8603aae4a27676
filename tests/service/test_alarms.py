"""Alarms over HTTP: their life, what people do about them, and who may."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from service.connections.schemas import WriteBack
from service.connections.write_back import values_for
from service.runtime.database import Database
from service.runtime.settings import Settings
from tests.data import block, output
from tests.lines import readings_of
from tests.service.following import send
from tests.service.harness import ADMIN_KEY, eventually, frame, ok, problem
from tests.upsets import SPEC, TAGS, plant, shifted, stopped

pytestmark = pytest.mark.database

EVERY = plant(3000)
EVERY["y"] = EVERY.x12 + 0.1 * np.random.default_rng(0).normal(size=len(EVERY))
HISTORY, LATER = EVERY[:2000], EVERY[2000:].drop(columns="y").reset_index(drop=True)
WITH_LAB = {"blocks": [*SPEC["blocks"], output("lab", 1, ["y"])], "method": "mbpls"}


@pytest.fixture(scope="module")
def dataset(server):
    return server.upload(HISTORY.to_csv(index=False))


@pytest.fixture(scope="module")
def watched(server, dataset):
    server.train("watched", dataset, SPEC | {"series": {}})
    return "watched"


@pytest.fixture(scope="module")
def model_file(server, watched):
    return server.model_file(watched)


class Line:
    """A stream, and the plant that feeds it."""

    def __init__(self, server, name, model, **settings):
        self.server, self.name, self.row = server, name, 0
        ok(server.put_stream(name, model, **settings))

    def run(self, steps, at_once=500, **shifts):
        """The last step's alarm."""
        rows, self.row = LATER[self.row :][:steps], self.row + steps
        for tag, by in shifts.items():
            rows = shifted(rows, tag, by)
        self.results = send(self.server, self.name, readings_of(rows, ()), at_once)
        return self.results[-1]["alarm"]

    @property
    def status(self):
        return ok(self.server.get(f"/v1/streams/{self.name}"))["status"]

    @property
    def is_valid(self):
        """What write-back would say."""
        target = WriteBack(node="ns=2;s=Valid", stream=self.name, value="is_valid")
        with closing(Database(Settings(**self.server.settings))) as database:
            return values_for(database, [target], 0)[target.node]


@pytest.fixture
def line(server, watched, name):
    return Line(server, name, watched)


def detail(server, alarm):
    return ok(server.get(f"/v1/alarms/{alarm['id']}"))


def time_of(row):
    return f"{LATER.time[row].isoformat()}Z"


@pytest.mark.parametrize("at_once", [500, 1])
def test_an_alarm_is_an_event_with_a_peak_and_a_diagnosis(server, line, at_once):
    assert line.status == "waiting"
    assert (line.run(20), line.status) == (None, "normal")
    alarm = line.run(10, at_once, x12=np.where(np.arange(10) == 6, 30, 10))
    assert (alarm["since"], alarm["block"], alarm["columns"]) == (time_of(21), "reactor", ["x12"])
    assert (line.status, detail(server, alarm)["ended_at"]) == ("alarm", None)
    line.run(20, at_once)
    end = 30 + [result["alarm"] for result in line.results].index(None)

    (listed,), found = server.alarms(stream=line.name), detail(server, alarm)
    assert listed.items() <= found.items()
    assert (found["started_at"], found["ended_at"]) == (time_of(21), time_of(end))
    assert (found["peak_at"], found["is_active"], line.status) == (time_of(26), False, "normal")
    assert found["diagnosis"]["contributors"][0]["column"] == "x12"
    assert found["diagnosis"]["movers"][0]["column"] == "x12"


def test_a_return_before_acknowledgement_is_the_same_alarm(server, line):
    first = line.run(5, x12=10)
    assert line.run(20) is None
    again = line.run(5, x12=10)
    assert (again["id"], again["since"]) == (first["id"], time_of(26))
    seen = ok(server.act(again, "acknowledge"))
    assert (seen["spells"], seen["started_at"], seen["is_active"]) == (2, time_of(1), True)
    assert ok(server.act(again, "acknowledge")) == seen
    assert line.run(1, x12=10) == again | {"is_acknowledged": True}
    line.run(20)
    third = line.run(5, x12=10)
    line.run(20)
    of_another_cause = line.run(5, x3=10)
    ids = [alarm["id"] for alarm in (of_another_cause, third, first)]
    assert [alarm["id"] for alarm in server.alarms(stream=line.name)] == ids
    for wanted, expected in (
        ({"is_acknowledged": True}, ids[2:]),
        ({"is_active": False}, ids[1:]),
        ({"since": time_of(50), "until": time_of(60)}, ids[1:2]),
        ({"kind": "off_spec"}, []),
    ):
        assert [alarm["id"] for alarm in server.alarms(stream=line.name, **wanted)] == expected


def test_another_fault_in_the_block_is_not_listed_under_the_earlier_ones_name(server, line):
    first = line.run(30, x12=10)
    assert line.run(20) is None
    second = line.run(5, x15=10)
    listed = [(each["id"], each["columns"]) for each in server.alarms(stream=line.name)]
    assert listed == [(second["id"], ["x15"]), (first["id"], ["x12"])]


@pytest.mark.parametrize("at_once", [500, 1])
def test_a_return_that_brings_another_column_names_it(server, line, at_once):
    first = line.run(30, x12=10)
    assert line.run(20) is None
    again = line.run(5, at_once, x3=8, x12=10)
    assert (again["id"], again["columns"]) == (first["id"], ["x3", "x12"])
    assert detail(server, first)["columns"] == ["x12", "x3"]


def test_a_shelf_does_not_silence_a_return_that_another_column_leads(server, line):
    ok(server.act(line.run(30, x12=10), "shelve", seconds=3600))
    assert line.run(20) is None
    second = line.run(5, x3=8, x12=10)
    assert (second["columns"], second["is_shelved"]) == (["x3", "x12"], False)


def test_a_shelved_alarm_is_quiet_through_its_returns_until_its_time_is_up(server, line):
    alarm = line.run(5, x12=10)
    ok(server.act(alarm, "acknowledge"))
    assert ok(server.act(alarm, "shelve", seconds=3600, reason="Being mended"))["is_shelved"]
    line.run(20)
    again = line.run(5, x12=10)
    assert (again["id"], again["is_shelved"]) == (alarm["id"], True)
    assert not server.alarms(stream=line.name, is_shelved=False)
    line.run(20)
    assert not line.run(5, x15=10)["is_shelved"]  # another fault in that block
    assert not ok(server.act(alarm, "unshelve"))["is_shelved"]
    ok(server.act(alarm, "shelve", seconds=1))
    eventually(lambda: not detail(server, alarm)["is_shelved"])
    done = [(each["action"], each["reason"]) for each in detail(server, alarm)["actions"]]
    assert done == [
        ("acknowledge", None),
        ("shelve", "Being mended"),
        ("unshelve", None),
        ("shelve", None),
    ]


@pytest.mark.parametrize(
    "answer", [{"action": "acknowledge"}, {"action": "shelve", "seconds": 600}]
)
@pytest.mark.parametrize("erratic", [0, 20])
def test_an_answered_alarm_does_not_hide_a_second_fault(server, line, answer, erratic):
    first_fault = 40 + erratic * np.random.default_rng(0).uniform(-1, 1, size=40)
    first = line.run(40, x12=first_fault)
    ok(server.act(first, **answer))
    assert line.run(40, x12=first_fault)["id"] == first["id"]
    second = line.run(40, x12=first_fault, x3=5)
    assert (second["is_acknowledged"], second["is_shelved"]) == (False, False)
    assert (second["since"], second["columns"][:2]) == (time_of(82), ["x3", "x12"])
    assert (detail(server, first)["is_active"], detail(server, first)["columns"]) == (
        False,
        ["x12"],
    )
    assert len(server.alarms(stream=line.name)) == 2


@pytest.mark.parametrize("at_once", [500, 1])
def test_an_unanswered_alarm_takes_in_a_second_fault_and_keeps_its_peak(server, line, at_once):
    steps = np.arange(60)
    alarm = line.run(60, at_once, x12=np.where(steps == 5, 100, 10), x3=5 * (steps >= 40))
    (listed,) = server.alarms(stream=line.name)
    assert (alarm["since"], listed["peak_at"]) == (time_of(1), time_of(5))
    assert listed["columns"][:2] == ["x3", "x12"]


def test_an_answered_alarm_does_not_hide_a_second_stuck_sensor(server, line):
    def stuck(steps, *tags):
        return line.run(steps, **{tag: 50 - LATER[tag][line.row :][:steps] for tag in tags})

    first = stuck(40, "x3")
    ok(server.act(first, "acknowledge"))
    second = stuck(40, "x3", "x4")
    assert (first["kind"], first["columns"]) == ("stuck_sensor", ["x3"])
    assert (second["columns"], second["is_acknowledged"]) == (["x3", "x4"], False)


def test_acceptance_needs_its_scope_outlives_a_restart_and_can_be_undone(start, model_file):
    server = start(api_key=ADMIN_KEY)
    server.import_model("m", model_file)
    line = Line(server, "s", "m")
    alarm = line.run(30, x12=10)
    assert 'stagewise_unanswered_alarms{kind="process"} 1.0' in server.get("/metrics").text
    keys = {
        scope: ok(server.post("/v1/keys", json={"name": f"{scope} key", "scope": scope}), 201)
        for scope in ("predict", "train")
    }
    server.headers["X-API-Key"] = keys["predict"]["secret"]
    ok(server.act(alarm, "acknowledge"))
    problem(server.act(alarm, "accept", reason="New pump"), 403, "insufficient_scope")
    server.headers["X-API-Key"] = keys["train"]["secret"]
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(lambda _: ok(server.act(alarm, "accept", reason="New pump")), range(4))
        accepted, *repeats = answers
    assert repeats == [accepted] * 3
    assert accepted["accepted_shift"] == {"x12": pytest.approx(10, abs=0.3)}
    assert (accepted["is_active"], accepted["ended_at"]) == (False, time_of(29))

    server.restart()
    line.run(300, x12=10)
    assert np.mean([bool(result["alarm"]) for result in line.results]) < 0.02
    health = ok(server.get("/v1/models/m/health"))
    assert health["retraining_due"]
    assert "Stream 's' has moved" in health["reasons"][0]
    assert health["movements"] == [ok(server.get("/v1/streams/s"))["movement"] | {"stream": "s"}]
    assert health["movements"][0]["movers"][0]["column"] == "x12"

    undone = ok(server.act(alarm, "undo-acceptance", reason="Wrong pump"))
    assert [(each["action"], each["done_by"]) for each in undone["actions"]] == [
        ("acknowledge", "predict key"),
        ("accept", "train key"),
        ("undo_acceptance", "train key"),
    ]
    assert line.run(5, x12=10)["id"] != alarm["id"]
    problem(server.act(alarm, "undo-acceptance"), 409, "not_accepted")


def test_undoing_the_acceptance_of_a_shelved_alarm_gives_a_new_alarm(server, line):
    alarm = line.run(30, x12=10)
    ok(server.act(alarm, "shelve", seconds=3600))
    ok(server.act(alarm, "accept", reason="New pump"))
    ok(server.act(alarm, "undo-acceptance"))
    again = line.run(5, x12=10)
    assert again["id"] != alarm["id"]
    assert (again["is_acknowledged"], again["is_shelved"]) == (False, False)
    assert not detail(server, alarm)["is_active"]


def test_accepting_an_alarm_that_has_ended_moves_nothing(server, line):
    alarm = line.run(5, x12=10)
    line.run(20)
    assert ok(server.act(alarm, "accept", reason="Too late"))["accepted_shift"] == {}
    assert line.run(20) is None
    assert line.run(5, x12=10)["id"] != alarm["id"]


def test_bad_requests_are_named_and_change_nothing(server, line):
    alarm = line.run(5, x12=10)
    before = detail(server, alarm)
    for action, body, cause in (
        ("accept", {}, "body"),
        ("accept", {"reason": "  "}, "reason"),
        ("shelve", {"reason": "For good"}, "seconds"),
        ("shelve", {"seconds": 1e12}, "seconds"),
        ("acknowledge", {"by": "me"}, "by"),
    ):
        assert cause in problem(server.act(alarm, action, **body), 422)
    assert detail(server, alarm) == before
    problem(server.act({"id": "none"}, "acknowledge"), 404, "alarm_not_found")
    problem(server.put_stream(line.name, "watched", on_delay_steps=0), 422)
    ok(server.delete(f"/v1/streams/{line.name}"), 204)
    problem(server.get(f"/v1/alarms/{alarm['id']}"), 404)


def test_a_feed_that_falls_silent_never_looks_healthy(server, watched, name):
    line = Line(server, name, watched, silence_seconds=1)
    line.run(5)
    eventually(lambda: line.status == "silent")
    (alarm,) = server.alarms(stream=name)
    assert (alarm["kind"], alarm["is_active"]) == ("silent_feed", True)
    problem(server.act(alarm, "accept", reason="It is fine"), 409, "not_a_shift")
    ok(server.send_readings(name, readings_of(LATER[:5], ())))  # a retry is no news
    assert line.status == "silent"
    ok(server.put_stream(name, watched, silence_seconds=3600))
    assert (line.run(1), line.status) == (None, "normal")
    assert not detail(server, alarm)["is_active"]


def test_a_new_version_ends_the_alarm_that_it_does_not_share(server, dataset, name):
    server.train(name, dataset, SPEC)
    server.train(name, server.upload(shifted(HISTORY, "x12", 10).to_csv(index=False)), SPEC)
    line = Line(server, name, name, on_delay_steps=4)
    assert line.run(3, x12=10) is None
    alarm = line.run(1, x12=10)
    ok(server.promote(name, 2))
    ok(server.send_readings(name, []))
    assert (detail(server, alarm)["is_active"], detail(server, alarm)["version"]) == (False, 1)
    assert line.run(5, x12=10) is None


@pytest.mark.slow
@pytest.mark.parametrize("series", [None, {}])
@pytest.mark.parametrize(
    ("tags", "kind"), [(["x3"], "stuck_sensor"), (TAGS[10:], "silent_feed")], ids=["one", "block"]
)
def test_a_version_with_other_names_is_warned_of_and_alarms(
    server, dataset, name, series, tags, kind
):
    names = {tag: f"new {tag}" for tag in tags}
    blocks = [b | {"columns": [names.get(c, c) for c in b["columns"]]} for b in WITH_LAB["blocks"]]
    renamed = server.upload(HISTORY.rename(columns=names).to_csv(index=False))
    server.train(name, dataset, WITH_LAB)
    server.train(name, renamed, WITH_LAB | {"blocks": blocks, "series": series})
    line, path = (
        Line(server, name, name, silence_seconds=1e10),
        f"/v1/models/{name}/aliases/production",
    )
    ok(server.put_stream(f"{name}-unfed", name))
    line.run(5)

    (warning,) = ok(server.put(path, json={"version": 2, "dry_run": True}))["warnings"]
    assert (warning["stream"], warning["columns"]) == (name, list(names.values()))
    assert (ok(server.get(path))["version"], line.is_valid) == (1, True)
    assert ok(server.promote(name, 2))["warnings"] == [warning]
    alarm = line.run(15)
    assert (alarm["kind"], alarm["columns"], line.is_valid) == (kind, warning["columns"], False)
    ok(server.act(alarm, "shelve", seconds=3600))
    line.run(1)
    assert line.is_valid == (kind == "stuck_sensor")

    ok(server.act(alarm, "unshelve"))
    ok(server.put_stream(name, name, tags=names, silence_seconds=1e10))
    assert ok(server.promote(name, 2))["warnings"] == []
    assert (line.run(5), line.is_valid) == (None, True)
    said = server.cli("rollback", name, "--dry-run")
    assert "would be version 1" in said.stdout
    assert f"has no readings of '{tags[0]}'" in said.stderr


@pytest.mark.slow
def test_write_back_is_not_valid_while_a_sensor_is_frozen(server, dataset, name):
    server.train(name, dataset, WITH_LAB | {"series": {}})
    line = Line(server, name, name, silence_seconds=1e10)
    frozen = readings_of(LATER[:40].assign(x3=50.0), ())
    send(server, name, frozen[:20])
    assert line.is_valid
    alarm = send(server, name, frozen[20:])[-1]["alarm"]
    assert (alarm["kind"], alarm["columns"], line.is_valid) == ("stuck_sensor", ["x3"], False)


def test_periods_of_a_stream_and_of_a_dataset_are_diagnosed(server, line, watched):
    line.run(100, x3=5)
    line.run(400, x12=0.5)
    path = f"/v1/streams/{line.name}/diagnosis"
    found = ok(server.get(path, params={"since": time_of(100)}))
    assert (found["samples"], found["contributors"][0]["column"]) == (400, "x12")
    assert ok(server.get(path))["block"] == "feed"
    problem(server.get(path, params={"until": time_of(0)}), 422, "empty_period")

    later = server.upload(shifted(LATER[:500], "x12", 0.5).to_csv(index=False))
    request = {"dataset_id": later["id"], "first_row": 101}
    of_dataset = ok(server.post(f"/v1/models/{watched}/diagnose", json=request))
    assert of_dataset["contributors"][0] == pytest.approx(found["contributors"][0])
    beyond = server.post(f"/v1/models/{watched}/diagnose", json=request | {"last_row": 501})
    assert "500" in problem(beyond, 422, "empty_period")
    replay = ok(server.post(f"/v1/models/{watched}/replay", json={"dataset_id": later["id"]}))
    assert replay["alarm_rate"] > 0.5 > 0.1 > replay["fault_rate"]


@pytest.mark.slow
def test_a_history_with_shutdowns_and_a_state_in_words(server, name):
    is_stopped = HISTORY.index % 500 >= 400
    history = stopped(HISTORY, is_stopped).assign(state=np.where(is_stopped, "OFF", "RUN"))
    dataset = server.upload(history.assign(batch=history.index + 7000).to_csv(index=False))
    server.train(name, dataset, WITH_LAB)
    periods = ok(server.get(f"/v1/models/{name}/versions/1"))["summary"]["set_aside"]
    assert [(each["first_id"], each["start"]) for each in periods] == [
        (str(7000 + row), f"{HISTORY.time[row].isoformat()}Z") for row in range(400, 2000, 500)
    ]

    running = [{"column": "state", "values": ["RUN"]}]
    server.train(name, dataset, WITH_LAB | {"running": running, "series": {}})
    dead = dict.fromkeys(TAGS, 0.0)
    assert server.predict(name, dead, version=2, states={"state": "OFF"})["status"] == "idle"
    assert len(server.predict(name, dead, version=2, states={"state": "RUN"})["movers"]) == 5
    scores = server.get(
        f"/v1/models/{name}/versions/2/scores", params={"dataset_id": dataset["id"]}
    )
    assert list(frame(scores).status == "idle") == list(is_stopped)

    ok(server.put_stream(name, name, version=2, tags={"MODE": "state"}, silence_seconds=1))
    readings = readings_of(history[380:420], late=10)
    for reading, state in zip(
        (r for r in readings if "x0" in r["values"]), history.state[380:420], strict=True
    ):
        reading["states"] = {"MODE": state}
    results = send(server, name, readings, at_once=7)
    assert [result["status"] == "idle" for result in results] == list(is_stopped[380:420])
    eventually(lambda: ok(server.get(f"/v1/streams/{name}"))["status"] == "silent")
    assert not server.alarms(stream=name)
    again = ok(server.post("/v1/datasets/from-stream", json={"stream": name}), 201)
    assert list(server.table(again).state) == list(history.state[380:420])


@pytest.mark.parametrize(("stop", "run"), [("STOP", "RUN"), ("Off", "On"), ("aus", "ein")])
@pytest.mark.slow_except("STOP-RUN")
def test_running_names_words_that_the_file_was_read_with_as_flags(server, name, stop, run):
    is_stopped = HISTORY.index % 500 >= 400
    history = stopped(HISTORY, is_stopped).assign(state=np.where(is_stopped, stop, run))
    dataset = server.upload(history.to_csv(index=False))
    server.train(name, dataset, SPEC | {"running": [{"column": "state", "values": [run]}]})
    assert ok(server.get(f"/v1/models/{name}/versions/1"))["summary"]["idle_rows"] == 400
    for state, status in ((stop, "idle"), (run, "fault")):
        answer = server.predict(name, dict.fromkeys(TAGS, 0.0), states={"state": state})
        assert answer["status"] == status
    scores = server.get(
        f"/v1/models/{name}/versions/1/scores", params={"dataset_id": dataset["id"]}
    )
    assert list(frame(scores).status == "idle") == list(is_stopped)


def unit(row, **shifts):
    values = LATER[TAGS].iloc[row].to_dict()
    return values | {tag: values[tag] + by for tag, by in shifts.items()}


@pytest.mark.parametrize("series", [None, {}])
def test_a_unit_has_its_own_alarm_and_acceptance_serves_the_next(server, dataset, name, series):
    server.train(name, dataset, WITH_LAB | {"series": series})
    assert ok(server.report(name, "good", unit(0)))["alarm"] is None
    early = {tag: unit(1, x3=10)[tag] for tag in TAGS[:10]}
    alarm = ok(server.report(name, "bad", early))["alarm"]
    assert (alarm["kind"], alarm["block"], alarm["columns"][0]) == ("process", "feed", "x3")
    for values in (early, unit(1, x3=10), {"y": 50.0}):
        assert ok(server.report(name, "bad", values))["alarm"]["id"] == alarm["id"]
    assert ok(server.report(name, "next", unit(2)))["alarm"] is None

    mistyped = ok(server.report(name, "mistyped", unit(3, x15=100)))["alarm"]
    assert ok(server.report(name, "mistyped", unit(3)))["alarm"] is None
    assert [each["id"] for each in server.alarms(model=name, is_active=False)] == [mistyped["id"]]

    shift = ok(server.act(alarm, "accept", reason="New supplier"))["accepted_shift"]
    assert shift == {"x3": pytest.approx(10, abs=1)}
    later = [ok(server.report(name, f"U-{row}", unit(row, x3=10))) for row in range(4, 24)]
    assert all(answer["fault"] for answer in later)
    assert sum(bool(answer["alarm"]) for answer in later) <= 1
    ok(server.act(alarm, "undo-acceptance"))
    assert len(server.alarms(model=name, unit_id="bad", kind="process", is_active=True)) == 1
    assert ok(server.report(name, "last", unit(24, x3=10)))["alarm"]


def test_a_units_acknowledged_alarm_does_not_hide_a_worse_one_later(server, dataset, name):
    server.train(name, dataset, WITH_LAB)
    values = unit(0, x3=5, x15=50)
    first = ok(server.report(name, "U", {tag: values[tag] for tag in TAGS[:10]}))["alarm"]
    ok(server.act(first, "acknowledge"))
    second = ok(server.report(name, "U", values))["alarm"]
    assert (first["block"], second["block"], second["is_acknowledged"]) == (
        "feed",
        "reactor",
        False,
    )


def test_smoothing_catches_a_small_shift_over_units(server, name, model_file):
    server.import_model(name, model_file)
    answers = [ok(server.report(name, f"U-{row}", unit(row, x3=0.7))) for row in range(50)]
    assert sum(answer["fault"] for answer in answers) <= 5
    assert all(answer["alarm"] for answer in answers[-10:])
    assert list(ok(server.act(answers[-1]["alarm"], "accept", reason="-"))["accepted_shift"]) == [
        "x3"
    ]
    assert ok(server.report(name, "next", unit(50, x3=0.7)))["alarm"] is None


def test_a_units_off_specification_alarm_ends_with_its_result(server, dataset, name):
    server.train(name, dataset, WITH_LAB | {"specifications": {"y": {"upper": 30}}})
    alarm = ok(server.report(name, "U", unit(0)))["alarm"]
    assert (alarm["kind"], alarm["columns"], alarm["block"]) == ("off_spec", ["y"], "lab")
    alarms = ok(server.report(name, "U", {"y": 29.0}))["alarms"]
    assert [each["kind"] for each in alarms] == ["residual"]  # it is far from its prediction
    assert detail(server, alarm)["peak"] == pytest.approx(1)


@pytest.mark.slow
def test_alarms_from_the_command_line(process_server, name, model_file):
    server = process_server
    server.import_model(name, model_file)
    line = Line(server, name, name)
    alarm = line.run(30, x12=10)
    assert alarm["id"] in server.cli("alarms", "--stream", line.name).stdout
    assert "acknowledged" in server.cli("acknowledge", alarm["id"]).stdout
    assert "shelved" in server.cli("shelve", alarm["id"], "--hours", 8).stdout
    assert "normal_moved_by" in server.cli("accept", alarm["id"], "--reason", "New pump").stdout
    assert "accepted" not in server.cli("accept", alarm["id"], "--reason", "No", "--undo").stdout
    assert len(detail(server, alarm)["actions"]) == 4


def test_a_unit_lists_its_alarms_in_the_order_of_a_streams(server, dataset, name):
    blocks = [block("feed", 0, TAGS[:3]), block("reactor", 1, TAGS[3:]), output("lab", 1, ["y"])]
    spec = WITH_LAB | {"blocks": blocks, "specifications": {"y": {"upper": 30}}}
    server.train(name, dataset, spec)
    ok(server.put_stream(name, name))
    without_feed = shifted(LATER[:15], "x15", 20).drop(columns=TAGS[:3])
    *_, last = readings = readings_of(without_feed, ())
    for answer in send(server, name, readings)[-1], ok(server.report(name, "U", last["values"])):
        assert [each["kind"] for each in answer["alarms"]] == ["silent_feed", "process", "off_spec"]
        assert answer["alarm"] == answer["alarms"][0]


def test_a_stream_whose_alias_is_removed_says_why_it_stopped_and_can_be_read(
    server, model_file, dataset, name
):
    server.import_model(name, model_file)
    server.train(name, dataset, {"blocks": [block("other", 0, TAGS[:3])]})
    line, path = Line(server, name, name), f"/v1/streams/{name}"
    alarm = line.run(5, x12=10)
    ok(server.delete(f"/v1/models/{name}/aliases/production"), 204)
    problem(server.send_readings(name, readings_of(LATER[5:6], ())), 404, "alias_not_found")
    (listed,) = (each for each in ok(server.get("/v1/overview"))["items"] if each["stream"] == name)
    for found in ok(server.get(path)), listed:
        assert found["status"] == "stopped"
        assert f"Model {name!r} no longer has the alias 'production'" in found["stop_reason"]
    assert f"{name} has stopped" in server.cli("streams").stderr

    # By the version that it ran, and not by the newer one.
    assert ok(server.get(f"{path}/results"))["items"] == line.results
    assert ok(server.get(f"{path}/tags"))["unknown"] == []
    assert ok(server.get(f"{path}/diagnosis"))["contributors"][0]["column"] == "x12"
    assert ok(server.post(f"{path}/trends", json={"columns": ["x12"]}))["total"] == 5
    assert ok(server.post("/v1/datasets/from-stream", json={"stream": name}), 201)["rows"] == 5
    assert ok(server.act(alarm, "acknowledge"))["is_active"]

    ok(server.promote(name, 1))
    assert line.run(1, x12=10)["id"] == alarm["id"]
    assert (line.status, ok(server.get(path))["stop_reason"]) == ("alarm", None)
