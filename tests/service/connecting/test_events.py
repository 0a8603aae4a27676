"""Server-sent events, and through them when an alarm's start and end are told."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice

import pytest

from tests.service.connecting.plant import HISTORY, SPEC, STEPS, new_stream, upset
from tests.service.following import send
from tests.service.harness import ok, problem

pytestmark = pytest.mark.database


@contextmanager
def listening(server, stream=None, **headers):
    def parsed(lines):
        fields = {}
        for line in lines:
            if line:
                fields |= [line.split(": ", 1)]
            elif "event" in fields:
                yield fields | {"data": json.loads(fields["data"])}
                fields = {}

    query = {"stream": stream} if stream else {}
    with server.stream("GET", "/v1/events", params=query, headers=headers, timeout=14) as answer:
        assert answer.headers["content-type"].startswith("text/event-stream")
        events = parsed(answer.iter_lines())
        assert next(events)["event"] == "ready"
        yield events


def next_alarm(events):
    event = next(event for event in events if event["event"] != "result")
    return event["event"].removeprefix("alarm."), event["data"]["data"]


def again(steps, days):
    return [step | {"time": step["time"].replace(day=step["time"].day + days)} for step in steps]


def test_a_listener_that_comes_back_misses_nothing_and_hears_nothing_twice(site):
    stream = new_stream(site)
    send(site, stream, STEPS[:30])
    with listening(site, stream) as events:
        upset(site, new_stream(site))
        expected = upset(site, stream)
        heard = list(islice(events, 20))
    expected += send(site, stream, STEPS[90:])
    with listening(site, stream, **{"Last-Event-ID": heard[-1]["id"]}) as events:
        heard += islice(events, len(expected) + 2 - 20)
    assert [each["data"] for each in heard if each["event"] == "result"] == expected
    alarms = [
        (each["event"], each["data"]["data"]["stream"])
        for each in heard
        if each["event"] != "result"
    ]
    assert alarms == [("alarm.started", stream), ("alarm.ended", stream)]
    problem(site.get("/v1/events", params={"stream": "none"}), 404)
    problem(site.get("/v1/events", headers={"Last-Event-ID": "junk"}), 422)


@pytest.mark.slow
def test_a_listener_that_comes_during_an_outage_is_told_to_come_back(
    start_process, postgres, visit
):
    server = start_process(database_url=postgres.url)
    server.train("plant", server.upload(HISTORY.to_csv(index=False)), SPEC)
    stream = new_stream(server)
    with listening(server, stream) as events:
        send(server, stream, STEPS[:1])
        last = next(events)["id"]
    page = visit(server, "/health/live", expected="favicon|404").page
    postgres.stop()
    for query in {}, {"stream": stream}:
        answer = server.get("/v1/events", params=query, headers={"Last-Event-ID": last})
        assert answer.status_code == 200
        assert answer.headers["content-type"].startswith("text/event-stream")
        assert {"retry: 1000", f"id: {last}"} < set(answer.text.splitlines())

    page.evaluate("""new Promise((ended) => {
        const source = new EventSource("/v1/events");
        window.ready = new Promise((heard) => source.addEventListener("ready", () => heard(true)));
        source.onerror = () => ended((window.source = source).readyState);
    })""")
    assert page.evaluate("source.readyState !== EventSource.CLOSED")
    postgres.start()
    assert page.evaluate("ready")


def test_alarms_of_many_streams_at_once_are_each_told_once(site):
    streams = [new_stream(site) for _ in range(8)]
    with listening(site) as events, ThreadPoolExecutor(8) as pool:
        for stream in streams:
            pool.submit(send, site, stream, STEPS[30:90], at_once=10)
        ours = (event for event in events if event["data"]["data"]["stream"] in streams)
        heard = [(each["data"]["data"]["stream"], each["event"]) for each in islice(ours, 16)]
    for stream in streams:
        assert [kind for own, kind in heard if own == stream] == ["alarm.started", "alarm.ended"]


@pytest.mark.slow
def test_a_shelved_alarm_returns_quietly_until_it_is_off_the_shelf(site):
    stream = new_stream(site)
    with listening(site, stream) as events:
        upset(site, stream)
        (_, alarm), _ = next_alarm(events), next_alarm(events)
        ok(site.act(alarm, "shelve", seconds=3600))
        send(site, stream, again(STEPS[30:90], 1))
        assert send(site, stream, again(STEPS[30:55], 2))[-1]["alarm"]["is_shelved"]
        ok(site.act(alarm, "unshelve"))
        what, told = next_alarm(events)
        assert (what, told["id"], told["spells"]) == ("started", alarm["id"], 3)
        ok(site.act(alarm, "accept", reason="New pump"))
        what, told = next_alarm(events)
        assert (what, bool(told["accepted_at"])) == ("ended", True)


@pytest.mark.slow
def test_silence_units_and_deletions_are_told_too(site, name):
    stream = new_stream(site, silence_seconds=1)
    with listening(site) as every:
        events = (
            e
            for e in every
            if {stream, name} & {e["data"]["data"][k] for k in ("stream", "unit_id")}
        )
        send(site, stream, STEPS[:1])
        what, alarm = next_alarm(events)
        assert (what, alarm["kind"]) == ("started", "silent_feed")
        ok(site.delete(f"/v1/streams/{stream}"), 204)
        assert next_alarm(events)[0] == "ended"
        ok(site.report("plant", name, STEPS[50]["values"]))
        ok(site.delete(f"/v1/models/plant/units/{name}"), 204)
        assert [next_alarm(events)[0] for _ in range(2)] == ["started", "ended"]


def test_it_ends_with_its_stream_or_its_key(site):
    stream = new_stream(site)
    send(site, stream, STEPS[:50])
    with listening(site, stream) as events:
        ok(site.delete(f"/v1/streams/{stream}"), 204)
        assert [each["event"] for each in events] == ["alarm.ended"]
    key = ok(site.post("/v1/keys", json={"name": "screen", "scope": "predict"}), 201)
    with listening(site, new_stream(site), **{"X-API-Key": key["secret"]}) as events:
        ok(site.delete(f"/v1/keys/{key['id']}"), 204)
        assert list(events) == []
