"""Late readings and results revise a stream to what it would have been with everything on time."""

import threading
from contextlib import closing, suppress
from datetime import timedelta

import httpx
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from service.runtime.database import Database
from service.runtime.settings import Settings
from tests.lines import readings_of
from tests.service.following import send
from tests.service.harness import eventually, ok
from tests.service.late_data import (
    HISTORY,
    LATER,
    QUIET,
    SPEC,
    assert_as_orderly,
    disordered,
    in_calls,
    joined,
    listed,
    messages_of,
    orderly,
    settled,
)

pytestmark = pytest.mark.database

GRID = {"interval_seconds": 60}
MESSAGES = messages_of(LATER)


def train(server, name, **options):
    server.train(name, server.upload(HISTORY.to_csv(index=False)), SPEC | options)
    return name


@pytest.fixture(scope="module")
def plant(server):
    return train(server, "late")


def assert_ends_as_orderly(server, model, stream, sent, following, **settings):
    """Both the revised steps, and the answers to the readings that follow."""
    about = settled(server, stream)
    revised = listed(server, stream, revised=True)
    assert about["steps"] == len(revised)
    revised += send(server, stream, joined(following))
    assert_as_orderly(revised, orderly(server, model, joined(sent + following), **settings))


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow_except("0")
def test_readings_that_come_late_twice_and_out_of_order(server, plant, name, seed):
    rng, settings = np.random.default_rng(seed), GRID if seed % 3 else {}
    rows = [150, 600, 1500][seed // 3]
    messages = messages_of(LATER[: rows + 40], rng.integers(1, 150), halves=seed % 3 == 2)
    ok(server.put_stream(name, plant, **settings, **QUIET))
    answered = []
    for call in in_calls(disordered(messages[:-40], rng), rng):
        answered += ok(server.send_readings(name, call))["results"]
        if seed and rng.random() < 0.15:
            settled(server, name)
    settled(server, name)
    assert listed(server, name) == answered
    assert_ends_as_orderly(server, plant, name, messages[:-40], messages[-40:], **settings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_that_holds_through_kills_and_two_replicas(start_process, seed):
    """The sender repeats a call until it is answered. Kills fall on calls and on revisions."""
    first, second = start_process(job_slots=1), start_process(job_slots=0)
    rng, settings = np.random.default_rng(seed), GRID if seed else {}
    ok(second.put_stream("line", train(first, "plant"), **settings, **QUIET))
    calls = in_calls(disordered(MESSAGES[:-40], rng), rng)
    kills = set(rng.choice(len(calls), 3, replace=False))
    for number, call in enumerate(calls):
        if number in kills:
            (killer := threading.Timer(rng.uniform(0, 0.05), first.process.kill)).start()
            with suppress(httpx.TransportError):
                first.send_readings("line", call)
            killer.join()
            first.start()
        ok([first, second][rng.integers(2)].send_readings("line", call))

    # Both die once a revision of the whole stream has stored a part of itself.
    settled(second, "line")
    ok(
        first.send_readings(
            "line",
            [early := MESSAGES[0][0] | {"time": MESSAGES[0][0]["time"] - timedelta(minutes=1)}],
        )
    )
    database = Database(Settings(**first.settings))
    reached = sa.text("SELECT revise_from FROM streams")
    began = database.rows(reached)
    eventually(lambda: database.rows(reached) != began)
    first.process.kill()
    second.process.kill()
    database.close()
    first.start()
    assert_ends_as_orderly(
        first, "plant", "line", [[early], *MESSAGES[:-40]], MESSAGES[-40:], **settings
    )


@pytest.mark.slow
def test_an_outage_is_held_and_marked_until_its_buffer_comes(server, plant, name):
    """A tag is far off within the outage, which nobody could have been told of."""
    table = LATER[:600].copy()
    table.loc[250:290, "x1"] += 12 * table.x1.std()
    messages = messages_of(table)
    ok(server.put_stream(name, plant, **GRID, **QUIET))
    answered = send(server, name, joined(messages[:200] + messages[440:500]))
    assert [row for row, each in enumerate(answered) if "held" in each] == [*range(200, 440)]
    assert len(dataset_of(server, name).x0.dropna()) == len(answered) - 240
    shown, events = server.alarms(stream=name), events_of(server, name)

    answer = ok(server.send_readings(name, buffer := joined(messages[200:440])))
    assert answer == {"results": [], "skipped": [], "late": len(buffer)}
    settled(server, name)
    assert listed(server, name) == answered
    assert events_of(server, name) == events
    assert server.alarms(stream=name, is_found_late=False) == shown
    (found,) = server.alarms(stream=name, is_found_late=True, kind="process")
    assert (found["columns"][0], found["is_active"]) == ("x1", False)
    assert table.time[250] <= pd.Timestamp(found["since"]).tz_localize(None) <= table.time[253]
    assert listed(server, name, revised=True)[270]["alarm"]["id"] == found["id"]
    assert list(dataset_of(server, name).x0) == pytest.approx(list(table.x0[:499]))

    path, at = f"/v1/streams/{name}/explanation", {"time": found["since"]}
    assert "held" in ok(server.get(path, params=at))
    assert "held" not in ok(server.get(path, params=at | {"revised": True}))

    again = ok(server.send_readings(name, buffer))
    assert (len(again["skipped"]), "late" in again) == (len(buffer), False)
    assert_ends_as_orderly(server, plant, name, messages[:500], messages[500:], **GRID)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, GRID], ids=["rows", "grid"])
@pytest.mark.parametrize("at_once", [1, 500])
def test_results_that_keep_coming_in_an_outage_are_not_known_early(
    server, plant, name, settings, at_once
):
    ok(server.put_stream(name, plant, **settings, **QUIET))
    for start in range(0, 150, 30):
        send(server, name, joined(MESSAGES[start : start + 30]))
    meanwhile = [message[1:] for message in MESSAGES[150:390]]
    send(server, name, joined([*meanwhile, *MESSAGES[390:400]]), at_once)
    send(server, name, [message[0] for message in MESSAGES[150:390]])
    assert_ends_as_orderly(server, plant, name, MESSAGES[:400], MESSAGES[400:460], **settings)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, GRID], ids=["rows", "grid"])
@pytest.mark.parametrize("lost", [1, 4, 60])
def test_that_holds_for_a_short_gap_and_after_a_single_result(server, plant, name, settings, lost):
    """The outage ends with the second result, or begins just before it."""
    second = [row for row, message in enumerate(MESSAGES) if len(message) > 1][1]
    end = (start := second + 1 - min(lost, 4)) + lost
    ok(server.put_stream(name, plant, **settings, **QUIET))
    meanwhile = [message[1:] for message in MESSAGES[start:end]]
    send(server, name, joined([*MESSAGES[:start], *meanwhile, *MESSAGES[end:120]]))
    send(server, name, [message[0] for message in MESSAGES[start:end]])
    assert_ends_as_orderly(server, plant, name, MESSAGES[:120], MESSAGES[120:140], **settings)


@pytest.mark.slow
def test_a_fault_that_outlasts_the_outage_is_found_from_its_start(server, plant, name):
    table = LATER[:200].copy()
    table.loc[120:, "x1"] += 12 * table.x1.std()
    messages = messages_of(table)
    ok(server.put_stream(name, plant, **QUIET))
    send(server, name, joined(messages[:100] + messages[160:]))
    for part in messages[100:140], messages[140:160]:
        send(server, name, joined(part))
        settled(server, name)
    found, raised = server.alarms(stream=name, kind="process")
    assert (found["is_found_late"], raised["is_active"]) == (True, True)
    revised = listed(server, name, revised=True)
    assert (found["since"], found["ended_at"]) == (revised[121]["time"], raised["started_at"])
    assert [revised[row]["alarm"]["id"] for row in (150, 170)] == [found["id"], raised["id"]]


def dataset_of(server, stream):
    dataset = ok(server.post("/v1/datasets/from-stream", json={"stream": stream}), 201)
    return server.table(dataset)


def events_of(server, stream):
    query = sa.text("SELECT content FROM alarm_events WHERE stream = :name ORDER BY id")
    with closing(Database(Settings(**server.settings))) as database:
        return database.rows(query.bindparams(name=stream))


@pytest.mark.slow
@pytest.mark.parametrize("row", [120, 1800])
def test_a_result_that_was_held_up_is_learnt_from_where_it_belongs(server, plant, name, row):
    """The first comes after more results than the bias update can itself go back over."""
    table = LATER[:2040].copy()
    row = table.y[row:].first_valid_index()
    table.loc[row, "y"] += 1.0
    messages = messages_of(table)
    held_up = next(m[1] for m in messages if m[1:] and m[1]["time"] == messages[row][0]["time"])
    ok(server.put_stream(name, plant, **QUIET))
    send(server, name, [each for each in joined(messages[:2000]) if each is not held_up])
    assert ok(server.send_readings(name, [held_up])) == {"results": [], "skipped": [], "late": 1}
    assert_ends_as_orderly(server, plant, name, messages[:2000], messages[2000:])


@pytest.mark.slow
@pytest.mark.parametrize("at_once", [1, 500])
def test_a_laboratorys_backlog_is_placed_alike_in_any_calls(server, plant, name, at_once):
    ok(server.put_stream(name, plant, **QUIET))
    send(server, name, joined([*MESSAGES[:100], *(message[:1] for message in MESSAGES[100:600])]))
    send(server, name, joined(message[1:] for message in MESSAGES[100:600]), at_once)
    settled(server, name)
    # The last results are too little late to be told from a slow day in the laboratory.
    expected = orderly(server, plant, joined(MESSAGES[:450]))
    assert_as_orderly(listed(server, name, revised=True)[:450], expected)


@pytest.mark.slow
def test_results_in_any_order_leave_the_same_predictions(server, plant, name):
    """The prediction intervals rest on how late the results came, so only the values must agree."""
    readings = joined(MESSAGES[:900])
    order = np.random.default_rng(0).permutation(len(readings))
    ok(server.put_stream(name, plant, **QUIET))
    send(server, name, [readings[index] for index in order], at_once=70)
    settled(server, name)
    found = send(server, name, joined(MESSAGES[900:930]))
    expected = orderly(server, plant, joined(MESSAGES[:930]))[900:]
    values = ([each["predictions"]["y"]["value"] for each in some] for some in (found, expected))
    assert next(values) == pytest.approx(next(values), rel=1e-9)


@pytest.mark.slow
def test_a_revision_goes_through_a_promotion_a_setting_and_an_acceptance(server, name):
    train(server, name)
    train(server, name, method="pls")
    table = LATER[:500].copy()
    table.loc[150:, "x1"] += 10 * table.x1.std()
    messages, streams = messages_of(table), [f"{name}-orderly", f"{name}-late"]
    missed = {*range(40, 60), *range(310, 330)}

    def feed(first, last):
        send(server, streams[0], joined(messages[first:last]))
        send(server, streams[1], joined(messages[n] for n in range(first, last) if n not in missed))

    for stream in streams:
        ok(server.put_stream(stream, name, version=1, **QUIET))
    feed(0, 200)
    for stream in streams:
        (alarm,) = server.alarms(stream=stream, kind="process", is_active=True)
        ok(server.act(alarm, "accept", reason="A new pump"))
    feed(200, 280)
    for change, first, last in ({}, 280, 360), ({"is_bias_frozen": True}, 360, 460):
        for stream in streams:
            ok(server.put_stream(stream, name, version=2, **QUIET, **change))
        feed(first, last)
    send(server, streams[1], joined(messages[n] for n in sorted(missed)))
    settled(server, streams[1])
    expected, found = (
        listed(server, stream, revised=True) + send(server, stream, joined(messages[460:]))
        for stream in streams
    )
    assert_as_orderly(found, expected)
    assert [each["version"] for each in found] == [1] * 280 + [2] * 220


@pytest.mark.parametrize(("days", "is_late"), [(0, False), (0.01, False), (0.1, True)])
def test_what_is_later_than_the_span_is_skipped(server, plant, name, days, is_late):
    ok(server.put_stream(name, plant, revision_days=days, **QUIET))
    steps = readings_of(LATER[:60].assign(y=np.nan))
    send(server, name, steps[:10] + steps[11:])
    answer = ok(server.send_readings(name, [steps[10]]))
    assert ("late" in answer, not answer["skipped"]) == (is_late, is_late)


def test_standing_values_and_failures_revise_nothing(server, plant, name):
    """A poller repeats a value under its old time, and reports its failure under that time too."""
    ok(server.put_stream(name, plant, **GRID, **QUIET))
    steps = readings_of(LATER[:30].assign(y=np.nan).drop(columns=["x0", "x1"]))
    old = {"time": steps[0]["time"] - timedelta(days=9), "values": {"x0": 1.0}}
    own = {"time": steps[5]["time"], "values": {"x1": 1.0}}
    send(server, name, [*steps[:6], own, *steps[6:]])
    for reading in old, old, own, own | {"values": {"x1": None}}:
        assert "late" not in ok(server.send_readings(name, [reading]))
    assert not ok(server.get(f"/v1/streams/{name}"))["is_revising"]
