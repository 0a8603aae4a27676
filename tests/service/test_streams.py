"""Streams over HTTP. The engine's step function says what each should answer."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import httpx
import numpy as np
import orjson
import pandas as pd
import psycopg
import pytest
from numpy.testing import assert_allclose

from engine import Model, StreamState
from tests.lines import estimates, line, readings_of, rmse
from tests.service.following import send
from tests.service.harness import eventually, ok, problem

pytestmark = pytest.mark.database

TABLE, SPEC = line(2400, [12, 4], tags=12, every=6, drift=1.0)
SPEC |= {"method": "mbpls"}
HISTORY = TABLE[:2000].drop(columns=["signal", "truth"])
LATER = TABLE[2000:].drop(columns=["signal", "truth"]).reset_index(drop=True)
READINGS = readings_of(LATER, late=20)
STEPS = readings_of(LATER.assign(y=np.nan))


def train(server, name, table=HISTORY, **options):
    return server.train(name, server.upload(table.to_csv(index=False)), SPEC | options)


@pytest.fixture(scope="module")
def plant(server):
    train(server, "delayed")
    return "delayed"


@pytest.fixture(scope="module")
def model_file(server, plant):
    return server.model_file(plant)


@pytest.fixture
def stream(server, plant, name):
    ok(server.put_stream(name, plant))
    return name


def by_the_engine(server, model, readings, version=1, **grid):
    fitted = Model.from_bytes(server.model_file(model, version))
    state, found = StreamState(**grid), []
    for reading in readings:
        state, outcome = fitted.step(state, reading)
        found += outcome["results"]
    about = {"model": model, "version": version, "sample_id": None}
    return orjson.loads(orjson.dumps([about | each for each in found], option=orjson.OPT_UTC_Z))


def stored(server, stream, part="results", **filters):
    return ok(server.get(f"/v1/streams/{stream}/{part}", params={"limit": 1000} | filters))


def codes(answer):
    return [(each["index"], each["code"]) for each in answer["skipped"]]


def lab(row, value):
    return {"time": STEPS[row]["time"], "values": {"y": value}}


@pytest.mark.parametrize("grid", [{}, {"interval_seconds": 60}, {"interval_seconds": 150}])
def test_the_split_into_calls_changes_nothing(server, plant, name, grid):
    expected = by_the_engine(server, plant, READINGS[:200], **grid)
    for at_once in (200, 37, 1):
        ok(server.put_stream(stream := f"{name}-{at_once}", plant, **grid))
        assert send(server, stream, READINGS[:200], at_once) == expected
        assert stored(server, stream) == {"items": expected, "total": len(expected)}


def test_repeats_change_nothing(server, plant, stream):
    found = []
    for start in range(0, len(READINGS), 60):
        found += send(server, stream, READINGS[max(start - 90, 0) : start + 60])
    before = ok(server.get(f"/v1/streams/{stream}")), stored(server, stream, "lab-results")
    again = ok(server.send_readings(stream, READINGS))
    assert found == by_the_engine(server, plant, READINGS)
    assert (again["results"], len(again["skipped"])) == ([], len(READINGS))
    assert {code for _, code in codes(again)} == {"late_or_repeated", "repeated_result"}
    assert before == (
        ok(server.get(f"/v1/streams/{stream}")),
        stored(server, stream, "lab-results"),
    )


def test_a_bad_reading_is_named_and_fails_no_other(server, plant, stream):
    time, values = STEPS[1]["time"], STEPS[1]["values"]
    bad = [
        ("invalid_reading", "x0", {"time": time, "values": values | {"x0": "Bad Input"}}),
        ("invalid_reading", "x0", {"time": time, "values": values | {"x0": 1e300}}),
        ("invalid_reading", "time", {"values": values}),
        ("invalid_reading", "ISO 8601", {"time": 1767225600, "values": values}),
        ("invalid_reading", "time", {"time": "2024-02-30T00:00:00Z", "values": values}),
        ("invalid_reading", "valeus", {"time": time, "valeus": values}),
        ("invalid_reading", "reading", None),
        ("nothing_known", "no value for", {"time": time, "values": {"other": 1}}),
        ("far_future", "ahead", {"time": "2999-01-01T00:00:00Z", "values": values}),
        ("far_future", "ahead", {"time": "2999-01-01T00:00:00Z", "values": {"y": 100}}),
        ("late_or_repeated", "already", {"time": "2001-01-01T00:00:00Z", "values": values}),
    ]
    answer = ok(server.send_readings(stream, [STEPS[0], *(b[2] for b in bad), *STEPS[1:3]]))
    assert answer["results"] == by_the_engine(server, plant, STEPS[:3])
    assert codes(answer) == [(index, code) for index, (code, *_) in enumerate(bad, 1)]
    for (_, words, _), skipped in zip(bad, answer["skipped"], strict=True):
        assert words in skipped["message"]
    assert stored(server, stream, "lab-results")["total"] == 0


def test_a_result_is_corrected_or_withdrawn_and_a_late_repeat_does_not_bring_it_back(
    server, plant, stream
):
    sent = [*STEPS[:50], lab(30, 201.0), lab(36, 199.0), *STEPS[50:60]]
    sent += [lab(30, 100.1), {"time": STEPS[36]["time"], "withdraw": ["y"]}]
    send(server, stream, sent, at_once=7)
    repeated = ok(server.send_readings(stream, [lab(30, 201.0), lab(36, 199.0)]))
    assert codes(repeated) == [(0, "repeated_result"), (1, "repeated_result")]
    assert all("Idempotency-Key" in each["message"] for each in repeated["skipped"])
    expected = by_the_engine(server, plant, [*STEPS[:50], lab(30, 100.1), *STEPS[50:70]])[60:]
    assert list(estimates(send(server, stream, STEPS[60:70])).value) == list(
        estimates(expected).value
    )
    assert ok(server.send_readings(stream, [lab(36, 199.0)], key="meant"))["skipped"] == []
    trail = stored(server, stream, "lab-results")["items"]
    assert [(each["value"], each["is_current"]) for each in trail] == [
        (201.0, False),
        (100.1, True),
        (199.0, False),
        (None, False),
        (199.0, True),
    ]


def test_tags_rename_a_sources_columns(server, plant, name):
    tags = {"ns=2;s=FIC.PV": "x0", "x0": "x1", "LIMS/Y": "y"}
    sources = {column: source for source, column in tags.items()}
    renamed = [
        each | {"values": {sources.get(k, k): v for k, v in each["values"].items()}}
        for each in READINGS[:60]
    ]
    assert ok(server.put_stream(name, plant, tags=tags))["tags"] == tags
    assert send(server, name, renamed) == by_the_engine(server, plant, READINGS[:60])


def test_results_are_listed_by_period_and_page(server, stream):
    found = send(server, stream, STEPS[:30])
    period = {"since": found[5]["time"], "until": "2024-01-02T10:40:00+01:00"}
    assert stored(server, stream, **period) == {"items": found[5:20], "total": 15}
    assert stored(server, stream, **period, offset=2, limit=3)["items"] == found[7:10]
    assert stored(server, stream, newest_first=True, limit=1)["items"] == found[-1:]
    assert stored(server, stream, since="2030-01-01T00:00:00Z") == {"items": [], "total": 0}
    described = ok(server.get(f"/v1/streams/{stream}"))
    assert (described["steps"], described["last_step_at"]) == (30, found[-1]["time"])
    assert described in ok(server.get("/v1/streams?limit=1000"))["items"]


def test_bad_settings_are_refused(server, plant, name):
    for status, words, options in [
        (404, "no model named", {"model": "nobody"}),
        (404, "version 9", {"version": 9}),
        (404, "trial", {"alias": "trial"}),
        (422, "interval_seconds", {"interval_seconds": 0}),
        (422, "only with", {"max_gap_seconds": 60}),
        (422, "5,000 times", {"interval_seconds": 1, "max_gap_seconds": 1e6}),
        (422, "Did you mean 'x0'", {"tags": {"a": "x00"}}),
        (422, "2 sources", {"tags": {"a": "x0", "b": "X0"}}),
    ]:
        assert words in problem(server.put_stream(name, **{"model": plant} | options), status)
    problem(server.send_readings(name, STEPS[:1]), 404, "stream_not_found")


@pytest.mark.slow
def test_a_call_past_the_limit_stores_nothing(server, plant, name):
    ok(server.put_stream(name, plant, interval_seconds=1))
    start = STEPS[0]["time"]
    sparse = [STEPS[0] | {"time": start + timedelta(seconds=290 * i)} for i in range(40)]
    assert "MAX_BATCH" in problem(server.send_readings(name, [lab(0, 100.0), *sparse]), 413)
    assert "MAX_BATCH" in problem(server.send_readings(name, [None] * 10_001), 413)
    assert (stored(server, name)["total"], stored(server, name, "lab-results")["total"]) == (0, 0)
    assert len(send(server, name, sparse[:2])) == 290


def test_a_promotion_carries_the_stream_on(server, name, model_file):
    """As if the new version had followed it from the start, even with results still on the way."""
    train(server, name, HISTORY[:1000])
    server.import_model(name, model_file)
    ok(server.put_stream(name, name))
    before = send(server, name, READINGS[:300])
    ok(server.promote(name, 2))
    after = send(server, name, READINGS[300:], at_once=25)
    expected = by_the_engine(server, name, READINGS, version=2)[len(before) :]
    assert ({r["version"] for r in before}, {r["version"] for r in after}) == ({1}, {2})
    assert not any(result["warnings"] for result in after)
    assert_allclose(estimates(after).value, estimates(expected).value, atol=1e-6)
    assert_allclose(estimates(after), estimates(expected), atol=0.3)
    assert stored(server, name)["items"] == before + after


def test_a_stream_moves_between_models_with_and_without_series(server, plant, name):
    train(server, name, series=None)
    found = []
    for model, part in ((name, slice(200)), (plant, slice(200, 300)), (name, slice(300, 310))):
        ok(server.put_stream(name, model))
        found.append(estimates(send(server, name, READINGS[part])).value)
    steps = slice(len(found[0]), len(found[0]) + len(found[1]))
    assert_allclose(found[1], estimates(by_the_engine(server, plant, READINGS)).value[steps])
    stateless = server.predict(name, READINGS[300]["values"])
    assert found[2][0] == stateless["predictions"]["y"]["value"]


def test_a_version_stays_while_a_stream_is_tied_to_it(server, name, model_file):
    for _ in range(2):
        server.import_model(name, model_file)
    ok(server.put_stream(name, name, version=2))
    send(server, name, READINGS[:40])
    assert f"stream {name!r}" in problem(server.delete(f"/v1/models/{name}/versions/2"), 409)
    ok(server.delete(f"/v1/streams/{name}"), 204)
    problem(server.get(f"/v1/streams/{name}/results"), 404)
    ok(server.delete(f"/v1/models/{name}/versions/2"), 204)
    assert ok(server.put_stream(name, name))["steps"] == 0
    assert send(server, name, READINGS[:40]) == by_the_engine(server, name, READINGS[:40])


@pytest.mark.slow
def test_a_streams_history_becomes_a_dataset_to_train_on(server, stream):
    right = READINGS.index(lab(58, LATER.y[58]))
    send(server, stream, [*READINGS[:right], lab(58, 7.0), lab(59, 7.0), *READINGS[right:]])
    send(server, stream, [{"time": STEPS[59]["time"], "withdraw": ["y"]}])
    dataset = ok(server.post("/v1/datasets/from-stream", json={"stream": stream}), 201)
    found, expected = server.table(dataset), LATER.assign(y=LATER.y[:380])
    assert list(found) == list(expected)
    assert list(pd.to_datetime(found.pop("time"), utc=True)) == [each["time"] for each in STEPS]
    assert_allclose(found, expected.drop(columns="time"))
    server.train(stream, dataset, SPEC)
    request = {"stream": stream, "until": "2020-01-01T00:00:00Z"}
    problem(server.post("/v1/datasets/from-stream", json=request), 422, "empty_table")


def test_a_dataset_says_which_results_it_left_out(server, stream):
    soon_after = lab(5, 102.0) | {"time": STEPS[5]["time"] + timedelta(seconds=20)}
    send(server, stream, [*STEPS[2:10], lab(0, 100.0), lab(5, 101.0), soon_after])
    dataset = ok(server.post("/v1/datasets/from-stream", json={"stream": stream}), 201)
    assert list(server.table(dataset).y.dropna()) == [102.0]
    assert dataset["notes"][1:] == [
        "Results that have no step at their time were left out: 1.",
        "Results that share their step with a later one were left out: 1.",
    ]


def test_a_replay_gives_a_streams_numbers(server, plant, stream):
    live = estimates(send(server, stream, readings_of(LATER, late=20, every=2)))
    request = {"dataset_id": server.upload(LATER.to_csv(index=False))["id"], "save_as": "replayed"}
    request |= {"result_delay_steps": 20, "result_every": 2}
    replay = ok(server.post(f"/v1/models/{plant}/replay", json=request))
    saved = server.get(f"/v1/datasets/{replay['saved_dataset_id']}/csv").content
    saved = pd.read_csv(io.BytesIO(saved))
    assert_allclose(saved[["y_predicted", "y_lower", "y_upper"]], live, rtol=1e-14)
    errors = replay["outputs"]["y"]
    last = LATER.y.dropna()[::2].reindex(LATER.index).shift(20).ffill()
    assert (replay["steps"], errors["count"]) == (400, LATER.y.count())
    assert errors["rmse"] == pytest.approx(rmse(LATER.y, live.value))
    assert errors["baseline_rmse"]["last_result"] == pytest.approx(rmse(LATER.y, last))


def test_a_replay_and_a_stream_make_the_same_steps_of_repeated_times(server, plant, stream):
    table = LATER[:120].assign(time=LATER.time[0] + pd.to_timedelta(LATER.index[:120] // 4, "min"))
    readings = [
        {"time": row.pop("time").isoformat() + "Z", "values": row.dropna().to_dict()}
        for _, row in table.iterrows()
    ]
    live = ok(server.send_readings(stream, readings))
    request = {"dataset_id": server.upload(table.to_csv(index=False))["id"], "save_as": "coarse"}
    replay = ok(server.post(f"/v1/models/{plant}/replay", json=request))
    assert (replay["steps"], replay["repeated_rows"], len(live["results"])) == (30, 90, 30)
    saved = server.table({"id": replay["saved_dataset_id"]})
    assert_allclose(saved.y_predicted, estimates(live["results"]).value)
    assert_allclose(saved.y_observed, table.groupby("time").y.last())


def test_a_replay_reports_its_progress_and_its_errors(server, plant, history):
    def lines(dataset):
        request, accept = {"dataset_id": dataset["id"]}, {"Accept": "application/x-ndjson"}
        answer = server.post(f"/v1/models/{plant}/replay", json=request, headers=accept)
        return [orjson.loads(each) for each in answer.iter_lines()]

    *progress, last = lines(server.upload(LATER.to_csv(index=False)))
    assert (progress[0], last["answer"]["steps"]) == ({"progress": 0}, 400)
    assert "none of the model's" in lines(history)[-1]["error"]["detail"]
    problem(server.post(f"/v1/models/{plant}/replay", json={"dataset_id": "0" * 16}), 404)


@pytest.mark.slow
def test_two_replicas_and_kills_change_no_result(start_process):
    """The sender repeats each call until it is answered, and sends it to both replicas at once."""
    first, second = start_process(job_slots=1), start_process(job_slots=0)
    train(first, "plant")
    ok(second.put_stream("line", "plant"))
    answered = []

    def offer(server, readings):
        with suppress(httpx.TransportError):
            answered.extend(ok(server.send_readings("line", readings))["results"])
            return True

    with ThreadPoolExecutor(2) as pool:
        for call, begin in enumerate(range(0, len(READINGS), 20)):
            readings = READINGS[begin : begin + 20]
            if delay := {5: 0.004, 11: 0.009, 17: 0.014}.get(call):
                killer = threading.Timer(delay, first.process.kill)
                killer.start()
                offer(first, readings)
                killer.join()
                first.start()
            assert all(pool.map(offer, (first, second), [readings] * 2))
    expected = by_the_engine(second, "plant", READINGS)
    assert stored(first, "line")["items"] == expected
    assert all(result in expected for result in answered)
    assert len({result["time"] for result in answered}) == len(answered) >= len(expected) - 60


@pytest.mark.parametrize(
    ("table", "failure"),
    [
        ("stream_steps", "PERFORM pg_terminate_backend(pg_backend_pid())"),
        ("streams", "RAISE disk_full"),
    ],
)
@pytest.mark.slow_except("streams-RAISE disk_full")
def test_a_call_that_the_database_fails_midway_stores_nothing(
    start, postgres, model_file, table, failure
):
    server = start(database_url=postgres.url)
    server.import_model("plant", model_file)
    ok(server.put_stream("line", "plant"))
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        connection.execute(
            "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql "
            f"AS 'BEGIN {failure}; RETURN NEW; END';"
            f"CREATE TRIGGER failing BEFORE INSERT OR UPDATE ON {table} "
            "FOR EACH ROW EXECUTE FUNCTION fail()"
        )
        problem(server.send_readings("line", READINGS[:100]), 503, "database_unavailable")
        connection.execute("DROP FUNCTION fail CASCADE")
    assert stored(server, "line")["total"] == stored(server, "line", "lab-results")["total"] == 0
    assert send(server, "line", READINGS[:100]) == by_the_engine(server, "plant", READINGS[:100])


def test_old_steps_are_forgotten_and_the_stream_goes_on(start, model_file):
    server = start()
    server.import_model("plant", model_file)
    ok(server.put_stream("line", "plant"))
    send(server, "line", STEPS[:100])
    send(server, "line", [lab(90, 100.0)])
    between = datetime.now(UTC)
    server.restart()
    assert stored(server, "line")["total"] == 100

    server.settings["stream_retention_days"] = (datetime.now(UTC) - between) / timedelta(days=1)
    server.restart()
    eventually(lambda: not stored(server, "line")["total"])
    assert stored(server, "line", "lab-results")["total"] == 1
    expected = by_the_engine(server, "plant", [*STEPS[:100], lab(90, 100.0), *STEPS[100:110]])
    assert send(server, "line", STEPS[100:110]) == expected[100:]
    assert ok(server.get("/v1/streams/line"))["steps"] == 110
