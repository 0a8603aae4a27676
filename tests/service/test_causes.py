"""Recorded causes over HTTP: who resembles them, and what they outlive."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import orjson
import pytest

from service.alarms import events, records
from service.alarms.tables import alarms
from service.runtime.database import Database
from service.runtime.settings import Settings
from tests import upsets
from tests.lines import readings_of
from tests.service.following import longest_alarm, record, send
from tests.service.harness import ok, problem
from tests.service.test_alarms import HISTORY, LATER, Line, detail
from tests.upsets import SPEC, TAGS

pytestmark = pytest.mark.database

LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC)


@pytest.fixture(scope="module")
def model_file(server):
    server.train("first", server.upload(HISTORY[:800].to_csv(index=False)), SPEC | {"series": {}})
    return server.model_file("first")


@pytest.fixture
def line(server, name, model_file):
    server.import_model(name, model_file)
    return Line(server, name, name, silence_seconds=1e10)


@pytest.fixture
def database(server):
    with closing(Database(Settings(**server.settings))) as own:
        yield own


def fault(line, **shifts):
    """An alarm that has ended."""
    alarm = line.run(6, **shifts)
    assert line.run(8) is None
    return alarm


def likes(server, alarm):
    found = detail(server, alarm)
    assert found["is_new"] == (not found["resembles"])
    return [each["cause"] for each in found["resembles"]]


def test_an_empty_remedy_is_none(server, line):
    alarm = fault(line, x12=10)
    for given, kept in (" Clean it ", "Clean it"), ("", None), (" \n", None):
        assert ok(record(server, alarm, "Fouled probe", remedy=given))["remedy"] == kept
        assert detail(server, alarm)["remedy"] == kept


def test_a_later_alarm_has_the_words_wherever_it_is_shown(server, line, database):
    first = fault(line, x12=10)
    assert likes(server, first) == []
    written = ok(record(server, first, " Fouled probe ", remedy="Clean it"))
    assert (written["cause"], written["columns"]) == ("Fouled probe", ["x12"])
    found = detail(server, first)
    assert (found["cause"], found["remedy"], found["resembles"]) == ("Fouled probe", "Clean it", [])
    assert [(each["action"], each["reason"]) for each in found["actions"]] == [
        ("record_cause", "Fouled probe\nRemedy: Clean it")
    ]

    second = line.run(6, x12=15)
    (like,) = detail(server, second)["resembles"]
    assert written.items() < like.items()
    assert 0.75 <= like["similarity"] <= 1
    assert server.alarms(stream=line.name)[0]["resembles"] == [like]
    (watched,) = [i for i in ok(server.get("/v1/overview"))["items"] if i["stream"] == line.name]
    assert watched["alarms"][0]["resembles"] == [like]
    line.run(8)
    sent = events.after(database, 0, events.latest(database), events.among([line.name]))[0]
    told = [orjson.loads(event.content)["data"] for event in sent]
    remedies = [[each["remedy"] for each in alarm["resembles"]] for alarm in told]
    assert remedies == [[], [], ["Clean it"], ["Clean it"]]

    ok(server.act(second, "acknowledge"))
    assert [likes(server, fault(line, **other)) for other in ({"x12": -10}, {"x3": 10})] == [[], []]
    ok(record(server, first, "Loose probe"))
    assert likes(server, second) == ["Loose probe"]
    assert server.delete(f"/v1/alarms/{first['id']}/cause").status_code == 204
    assert (likes(server, second), detail(server, first)["cause"]) == ([], None)


def test_a_record_outlives_retention_and_its_stream_and_serves_only_its_model(
    server, line, database, model_file
):
    recorded, ordinary = fault(line, x12=10), fault(line, x3=10)
    ok(record(server, recorded, "Fouled probe"))
    with database.writing() as connection:
        connection.execute(alarms.update().filter_by(stream=line.name).values(raised_at=LONG_AGO))
    records.forget_old(database, LONG_AGO + timedelta(days=1))
    assert [alarm["id"] for alarm in server.alarms(stream=line.name)] == [recorded["id"]]
    problem(record(server, ordinary, "Too late"), 404, "alarm_not_found")

    assert server.delete(f"/v1/streams/{line.name}").status_code == 204
    assert ok(record(server, recorded, "Loose probe"))["is_alarm_deleted"]
    assert ok(server.get("/v1/causes", params={"model": line.name}))["total"] == 1
    values = (LATER.loc[0, TAGS] + 10 * (LATER[TAGS].columns == "x12")).to_dict()
    assert likes(server, ok(server.report(line.name, "lot", values))["alarm"]) == ["Loose probe"]
    server.import_model(other := f"{line.name}-other", model_file)
    assert likes(server, ok(server.report(other, "lot", values))["alarm"]) == []


def test_a_record_learns_from_the_rest_of_its_activation_and_no_later_one(server, line):
    swings = [10, -10] * 20
    early = line.run(3, x12=10)
    ok(record(server, early, "Hunting valve"))
    ok(server.act(early, "shelve", seconds=3600))
    line.run(40, x12=swings)
    line.run(8)
    assert line.run(60, x12=-10)["id"] == early["id"]
    other = Line(server, f"{line.name}-2", line.name)
    assert likes(server, other.run(20, x12=swings[:20])) == ["Hunting valve"]


def test_an_alarm_from_an_earlier_release_can_be_recorded(server, line, database):
    old = fault(line, x12=10)
    with database.writing() as connection:
        connection.execute(alarms.update().filter_by(id=old["id"]).values(signature=None))
    ok(record(server, old, "Fouled probe"))
    assert likes(server, fault(line, x12=10)) == ["Fouled probe"]


def test_a_stuck_sensor_resembles_only_the_same_sensor_stuck(server, line):
    def stuck(tag):
        stream = f"{line.name}-{len(server.alarms(model=line.name))}"
        ok(server.put_stream(stream, line.name))
        return send(server, stream, readings_of(LATER[:14].drop(columns=tag), ()))[-1]["alarm"]

    ok(record(server, stuck("x12"), "Broken wire"))
    later = stuck("x12"), stuck("x13"), fault(line, x12=10)
    assert [likes(server, alarm) for alarm in later] == [["Broken wire"], [], []]


def test_bad_words_store_nothing(server, line):
    alarm = fault(line, x12=10)
    for body in {}, {"cause": " "}, {"cause": "a" * 2001}, {"cause": "a", "cure": "b"}:
        problem(server.put(f"/v1/alarms/{alarm['id']}/cause", json=body), 422)
    problem(server.delete(f"/v1/alarms/{alarm['id']}/cause"), 404, "cause_not_found")
    assert not detail(server, alarm)["is_acknowledged"]


@pytest.mark.slow
def test_the_command_line_records_and_names_causes(server, line):
    first = fault(line, x12=10)["id"]
    assert "like none recorded" in server.cli("alarm", first).stdout
    server.cli("record", first, "--cause", "Fouled probe", "--remedy", "Clean it")
    shown = server.cli("alarm", line.run(6, x12=10)["id"]).stdout
    assert all(part in shown for part in ("(like: Fouled probe)", first, "Clean it"))
    assert "Clean it" in server.cli("causes", "--model", line.name).stdout
    server.cli("record", first, "--remove")
    assert ok(server.get("/v1/causes", params={"model": line.name}))["total"] == 0


@pytest.mark.slow
def test_tennessee_eastmans_faults_are_known_again_and_are_new_when_left_out(server, name):
    ((history, spec, runs),) = upsets.tennessee_eastman()
    server.train(name, server.upload(history.to_csv(index=False)), spec)
    named = {}
    for rows in slice(480), slice(480, None):
        for number, run in zip(map(str, upsets.FAULTS), runs[1:], strict=True):
            alarm = longest_alarm(server, name, run.readings[rows])
            if rows.start:
                named[number] = likes(server, alarm)
            else:
                ok(record(server, alarm, number))
    assert sum(found[:1] == [number] for number, found in named.items()) >= 8
    assert sum(set(found) <= {number} for number, found in named.items()) >= 5
