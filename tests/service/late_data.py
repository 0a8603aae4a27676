"""A plant whose data comes late. The engine on the orderly readings says what is right."""

import itertools

import numpy as np
import orjson

from engine import Model, StreamState
from tests.lines import line, readings_of
from tests.service.harness import eventually, ok
from tests.service.recorded.playing import assert_same

TABLE, SPEC = line(5000, [12, 4], tags=6, every=6, drift=1.0)
SPEC |= {"method": "mbpls"}
HISTORY = TABLE[:2000].drop(columns=["signal", "truth"])
LATER = TABLE[2000:].drop(columns=["signal", "truth"]).reset_index(drop=True)
QUIET = {"silence_seconds": 1e9}
OUTAGE = slice(200, 440)


def messages_of(table, late=20, halves=False):
    """Each process reading, with the results that follow it. With `halves`, from two sources."""
    found = []
    for reading in readings_of(table, late=late):
        if "y" in reading["values"]:
            found[-1].append(reading)
            continue
        items = list(reading["values"].items())
        parts = [items[:3], items[3:]] if halves else [items]
        found += [[reading | {"values": dict(part)}] for part in parts]
    return found


def joined(messages):
    return [reading for message in messages for reading in message]


def disordered(messages, rng):
    """With outages whose buffers come later, stragglers, swapped neighbours and repeats."""
    count = len(messages)
    arrivals = np.arange(count) + rng.exponential(40, count) * (rng.random(count) < 0.05)
    arrivals += rng.uniform(0, 4, count) * (rng.random(count) < 0.2)
    for start in rng.integers(0, count, 2):
        length = rng.integers(10, count // 3)
        own = slice(start, start + length)
        arrivals[own] = start + length + rng.uniform(0, 50) + np.arange(count)[own] / count
    again = rng.choice(count, count // 8)
    arrivals = np.append(arrivals, arrivals[again] + rng.exponential(60, len(again)))
    return [messages[i] for i in np.append(np.arange(count), again)[np.argsort(arrivals)]]


def in_calls(messages, rng):
    ends = np.cumsum(rng.choice([1, 1, 5, 30, 200, 450], len(messages)))
    ends = [0, *ends[ends < len(messages)], len(messages)]
    return [joined(messages[start:end]) for start, end in itertools.pairwise(ends)]


def orderly(server, model, readings, **settings):
    fitted = Model.from_bytes(server.model_file(model))
    state, found = StreamState(**settings), []
    for reading in readings:
        state, outcome = fitted.step(state, reading)
        found += outcome["results"]
    return orjson.loads(orjson.dumps(found, option=orjson.OPT_UTC_Z))


def settled(server, stream):
    eventually(lambda: not ok(server.get(f"/v1/streams/{stream}"))["is_revising"])
    return ok(server.get(f"/v1/streams/{stream}"))


def listed(server, stream, **filters):
    found, total = [], 1
    while len(found) < total:
        params = filters | {"limit": 700, "offset": len(found)}
        page = ok(server.get(f"/v1/streams/{stream}/results", params=params))
        assert page["items"] or not page["total"]
        found, total = found + page["items"], page["total"]
    return found


def assert_as_orderly(found, expected):
    """A stored alarm may have begun at another step than the revision's."""

    def comparable(results):
        return [
            each | {"alarm": None, "alarms": [(a["kind"], a["columns"]) for a in each["alarms"]]}
            for each in results
        ]

    assert [each["time"] for each in found] == [each["time"] for each in expected]
    assert_same(comparable(found), comparable(expected))
    assert ["held" in each for each in found] == ["held" in each for each in expected]


def outage(server, name, **settings):
    """A model and a stream of 500 steps, of which `OUTAGE` are held. Returns all the messages.

    A tag is far off within the outage.
    """
    server.train(name, server.upload(HISTORY.to_csv(index=False)), SPEC)
    ok(server.put_stream(name, name, interval_seconds=60, **QUIET, **settings))
    table = LATER[:600].copy()
    table.loc[250:290, "x1"] += 12 * table.x1.std()
    messages = messages_of(table)
    ok(server.send_readings(name, joined(messages[: OUTAGE.start] + messages[OUTAGE.stop : 500])))
    return messages
