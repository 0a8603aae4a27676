"""A rewind undoes a wrong time."""

import json
import shutil
import sqlite3
import threading
from contextlib import closing, suppress
from datetime import datetime, timedelta

import httpx
import pytest

from tests.data import ROOT
from tests.service.conftest import in_process
from tests.service.following import send
from tests.service.harness import ok, problem
from tests.service.late_data import (
    HISTORY,
    LATER,
    QUIET,
    SPEC,
    assert_as_orderly,
    joined,
    listed,
    messages_of,
    orderly,
    settled,
)
from tests.stored.make import KEY

pytestmark = pytest.mark.database

MESSAGES = messages_of(LATER[:1500])


@pytest.fixture(scope="module")
def plant(server):
    server.train("rewound", server.upload(HISTORY.to_csv(index=False)), SPEC)
    return "rewound"


def time_of(row):
    return MESSAGES[row][0]["time"]


def wrong(row, days):
    return [MESSAGES[row][0] | {"time": time_of(row) + timedelta(days=days)}]


def rewind(server, stream, to):
    return server.post(f"/v1/streams/{stream}/rewind", json={"to": to.isoformat()})


@pytest.mark.parametrize("grid", [{}, {"interval_seconds": 60}], ids=["rows", "grid"])
@pytest.mark.parametrize("days", [2, 300])
@pytest.mark.slow_except("300-rows")
def test_true_readings_follow_a_rewind(server, plant, name, grid, days):
    ok(server.put_stream(name, plant, **grid, **QUIET))
    answered = send(server, name, joined([*MESSAGES[:50], wrong(50, days), *MESSAGES[51:500]]))
    assert len(answered) == 51 - bool(grid)
    about = ok(rewind(server, name, time_of(49)))
    assert (about["is_revising"], about["steps"]) == (False, 50 - bool(grid))

    answer = ok(server.send_readings(name, joined(MESSAGES[50:500])))
    # Results of samples from before that time have stayed, and so are known sooner.
    assert {each["code"] for each in answer["skipped"]} == {"repeated_result"}
    kept = [r for r in joined(MESSAGES[50:500]) if r["time"] <= time_of(49)]
    rest = [r for r in joined(MESSAGES[50:500]) if r not in kept]
    expected = orderly(server, plant, [*joined(MESSAGES[:50]), *kept, *rest], **grid)
    assert_as_orderly(listed(server, name, revised=True), expected)
    if not grid:
        assert_as_orderly(listed(server, name), expected)
        assert listed(server, name, set_aside=True) == answered[50:]


@pytest.mark.slow
@pytest.mark.parametrize("days", [2, 300])
def test_what_came_after_the_wrong_time_is_not_lost(server, plant, name, days):
    ok(server.put_stream(name, plant, **QUIET))
    send(server, name, joined([*MESSAGES[:50], wrong(50, days), *MESSAGES[50:500]]))
    assert ok(rewind(server, name, time_of(49) + timedelta(days=days)))["steps"] == 500
    found = listed(server, name, revised=True) + send(server, name, joined(MESSAGES[500:560]))
    assert_as_orderly(found, orderly(server, plant, joined(MESSAGES[:560])))


@pytest.mark.slow
def test_results_and_alarms_after_that_time_go_too(server, plant, name):
    ok(server.put_stream(name, plant, **QUIET))
    ahead = {"time": time_of(720), "values": {"y": 103.0}}  # which waits for its step
    far_off = [[m[0] | {"values": m[0]["values"] | {"x1": 1e3}}] for m in MESSAGES[700:1200]]
    send(server, name, joined([*MESSAGES[:100], [ahead], *MESSAGES[100:700], *far_off]))
    assert ok(server.get(f"/v1/streams/{name}"))["status"] == "alarm"
    assert ok(rewind(server, name, time_of(699)))["status"] == "normal"
    results = ok(server.get(f"/v1/streams/{name}/lab-results", params={"limit": 1000}))["items"]
    assert [(r["value"], r["is_current"]) for r in results if r["is_set_aside"]] == [(103, False)]
    assert len(listed(server, name, set_aside=True)) == 500
    send(server, name, joined(MESSAGES[700:1300]))
    assert_as_orderly(listed(server, name), orderly(server, plant, joined(MESSAGES[:1300])))


@pytest.mark.slow
def test_a_true_alarm_does_not_join_one_of_the_wrong_time(server, plant, name):
    ok(server.put_stream(name, plant, **QUIET))
    faulty = [m[0] | {"values": m[0]["values"] | {"x1": 1e3}} for m in MESSAGES[50:60]]
    ahead = [each | {"time": each["time"] + timedelta(days=30)} for each in faulty]
    shelved = send(server, name, joined(MESSAGES[:50]) + ahead)[-1]["alarm"]
    ok(server.act(shelved, "shelve", seconds=3600))
    ok(rewind(server, name, time_of(49)))
    alarm = send(server, name, faulty)[-1]["alarm"]
    assert (alarm["id"] == shelved["id"], alarm["is_shelved"]) == (False, False)


def test_a_rewind_may_find_nothing_to_do_or_take_everything(server, plant, name):
    problem(rewind(server, name, time_of(0)), 404, "stream_not_found")
    ok(server.put_stream(name, plant, **QUIET))
    assert ok(rewind(server, name, time_of(0)))["status"] == "waiting"
    answered = send(server, name, joined(MESSAGES[:10]))
    assert ok(rewind(server, name, time_of(100)))["steps"] == 10
    about = ok(rewind(server, name, time_of(0) - timedelta(days=1)))
    assert (about["steps"], about["last_step_at"], about["status"]) == (0, None, "waiting")
    assert send(server, name, joined(MESSAGES[:10])) == answered
    for to in "soon", 12:
        problem(server.post(f"/v1/streams/{name}/rewind", json={"to": to}), 422)
    ok(server.put_stream(name, plant, timezone="America/Chicago", **QUIET))
    local = time_of(4).replace(tzinfo=None) - timedelta(hours=6)
    assert ok(rewind(server, name, local))["steps"] == 5


@pytest.mark.slow
@pytest.mark.parametrize("stream", ["flow-1", "loop-1"])
def test_a_stream_from_before_there_was_a_log_is_rewound_from_its_steps(tmp_path, stream):
    """Its steps' own readings, sent again, then give the predictions that the release gave."""
    (tmp_path / "data").mkdir()
    shutil.copy(
        ROOT / "tests" / "stored" / "format-4-revision-6" / "stagewise.db", tmp_path / "data"
    )
    with closing(sqlite3.connect(tmp_path / "data" / "stagewise.db")) as old:
        query = "SELECT readings FROM stream_steps JOIN streams ON id = stream WHERE name = ?"
        sent = [json.loads(each) for (each,) in old.execute(f"{query} ORDER BY time", [stream])]
    with in_process(tmp_path, stream_retention_days=36_500) as server:
        server.headers["X-API-Key"] = KEY
        before = listed(server, stream)
        problem(rewind(server, stream, datetime(2020, 1, 1)), 409, "too_far_back")
        about = ok(rewind(server, stream, datetime.fromisoformat(before[-7]["time"])))
        assert (about["steps"], listed(server, stream)) == (len(before) - 6, before[:-6])
        readings = [
            {"time": step["time"], "values": values, "grade": grade}
            for step, (values, grade) in zip(before[-6:], sent[-6:], strict=True)
        ]
        for found, then in zip(send(server, stream, readings)[:5], before[-6:-1], strict=True):
            assert (found["time"], found["t2"]) == (then["time"], pytest.approx(then["t2"]))
            for name, own in then["predictions"].items():
                error = found["predictions"][name]["value"] - own["value"]
                assert abs(error) < (own["upper"] - own["lower"]) / 10


@pytest.mark.slow
def test_a_kill_leaves_a_rewind_done_or_not_begun(start_process):
    server = start_process()
    server.train("plant", server.upload(HISTORY.to_csv(index=False)), SPEC)
    ok(server.put_stream("line", "plant", **QUIET))
    send(server, "line", joined([*MESSAGES[:50], wrong(50, 300), *MESSAGES[50:1400]]))
    for delay in (0.03, 0.1, 0.25):
        (killer := threading.Timer(delay, server.process.kill)).start()
        with suppress(httpx.TransportError):
            rewind(server, "line", time_of(1400))
        killer.join()
        server.start()
        counts = settled(server, "line")["steps"], len(listed(server, "line", set_aside=True))
        assert counts in [(51, 0), (1400, 1)]
    ok(rewind(server, "line", time_of(1400)))
    found = listed(server, "line", revised=True) + send(server, "line", joined(MESSAGES[1400:]))
    assert_as_orderly(found, orderly(server, "plant", joined(MESSAGES)))
