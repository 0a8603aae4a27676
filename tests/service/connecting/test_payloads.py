"""Parsing, with no transport."""

import json
import random

import pytest
from influxdb_client import Point as TheirPoint

from service.connections.payloads import messages
from service.runtime.errors import ServiceError

NOW = 1_800_000_000_000_000
NEW_YEAR = 1_767_225_600  # 2026, in seconds
THEN = NEW_YEAR * 10**6


def lines(text, precision="s"):
    return messages.of_line_protocol(text.encode(), NOW, precision, 10_000)


def any_kind(payload):
    body = payload.encode() if isinstance(payload, str) else json.dumps(payload).encode()
    return messages.of_any_kind(body, "a/b", NOW, 10_000)


def test_what_influxdbs_own_client_writes_is_read_back():
    chance = random.Random(1)

    def text(letters='ab ,="#é/\\'):
        word = "".join(chance.choices(letters, k=chance.randint(1, 6)))
        return f"n{word}n"

    def name():  # the protocol cannot tell a backslash before one of these from an escape
        return text().replace("\\ ", " ").replace("\\", "\\x")

    wanted, written = [], []
    for time in range(NEW_YEAR, NEW_YEAR + 2000):
        kinds = [chance.gauss(0, 1e9) ** 3, chance.randint(-99, 99), True, False, text('a "\\\n,=')]
        fields = {name(): value for value in chance.sample(kinds, 3)}
        labels, measurement = {name(): name() for _ in range(chance.randint(0, 2))}, name()
        record = {"measurement": measurement, "tags": labels, "fields": fields, "time": time}
        written.append(TheirPoint.from_dict(record, "s").to_line_protocol())
        wanted.append((time * 10**6, fields, labels | {"measurement": measurement}))
    points, faults = lines("\n".join(written))
    assert not faults
    assert [point[:3] for point in points] == wanted


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        *((f"m x={value} {NEW_YEAR}", "no number") for value in ("nan", "inf", "0x10", "1_0", "٣")),
        *((line, "not line protocol") for line in ("m", "m x=", "m x=1,", "m,t x=1", "m x=1 2 3")),
        ('m x="open', "not line protocol"),
        ("m x=1 " + "9" * 30, "not line protocol"),
        ("m x=1 " + "9" * 19, "outside the years"),
    ],
)
def test_a_bad_line_is_named_and_costs_no_other(bad, cause):
    points, (fault,) = lines(f'# remark\r\n\r\nm a=1u\r\n{bad}\n  m b="two",c=-.5e1,d=T  5  ')
    assert [(p.time, p.values) for p in points] == [
        (NOW, {"a": 1}),
        (5_000_000, {"b": "two", "c": -5, "d": True}),
    ]
    assert fault.startswith("Line 4: ")
    assert cause in fault


def test_precisions():
    counts = {"h": NEW_YEAR // 3600, "m": NEW_YEAR // 60, "ms": NEW_YEAR * 1000, "u": THEN}
    for precision, count in (counts | {"us": THEN, "n": THEN * 1000 + 999}).items():
        assert lines(f"m x=1 {count}", precision).points[0].time == THEN
    assert "1970" in lines(f"m x=1 {NEW_YEAR}", "ns").faults[0]


@pytest.mark.parametrize(
    ("quality", "values"),
    [
        ("OK (0x0)", {"x": 1}),
        ("The operation succeeded. StatusGood (0x0)", {"x": 1}),
        ("StatusBadSensorFailure (0x808C0000)", {"x": None}),
        ("StatusUncertainLastUsableValue (0x40900000)", {"x": None}),
        ("Premium", {"x": 1, "Quality": "Premium"}),
    ],
)
def test_telegrafs_quality(quality, values):
    assert lines(f'opcua x=1,Quality="{quality}"').points[0].values == values


@pytest.mark.parametrize(
    ("payload", "time", "values"),
    [
        (" 14.5\n", NOW, {"a/b": 14.5}),
        ("true", NOW, {"a/b": True}),
        ("Not running", NOW, {"a/b": "Not running"}),
        ("NaN", NOW, {"a/b": None}),
        (f"m x=1 {NEW_YEAR}", THEN, {"x": 1}),
        (f"m x=1 {THEN * 1000}", THEN, {"x": 1}),
        (
            {"x": 1, "t": 20, "v": 3, "in": {"y": None}},
            NOW,
            {"x": 1, "t": 20, "v": 3, "in.y": None},
        ),
        ({"x": 1, "Time": "2026-01-01T01:00:00+01:00"}, THEN, {"x": 1}),
        ({"x": 1, "ts": NEW_YEAR + 0.25}, THEN + 250_000, {"x": 1}),
        ([{"x": 1, "timestamp": str(NEW_YEAR * 1000)}], THEN, {"x": 1}),
        ({"value": 3, "unit": "bar", "timestamp": THEN}, THEN, {"a/b": 3}),
        ({"value": 3, "name": "x", "quality": "Bad_NotConnected"}, NOW, {"x": None}),
        ({"value": 3, "quality": 192}, NOW, {"a/b": 3}),
        (
            {"value": 3, "quality": "216", "seq": 7, "timestamp_ms": NEW_YEAR * 1000},
            THEN,
            {"a/b": 3},
        ),
        ({"value": 3, "quality": 0}, NOW, {"a/b": None}),
        ({"value": 3, "status": "Bad"}, NOW, {"a/b": None}),
        ({"value": 3, "status": "Running"}, NOW, {"a/b": 3}),
        ({"Value": 3, "StatusCode": 0, "SourceTimestamp": "2026-01-01T00:00Z"}, THEN, {"a/b": 3}),
        ({"Value": 3, "StatusCode": 0x808C0000}, NOW, {"a/b": None}),
        ({"v": 3, "t": NEW_YEAR}, THEN, {"a/b": 3}),
        ({"v": 3, "t": 20}, NOW, {"v": 3, "t": 20}),
        ({"ts": NEW_YEAR, "in": {"x": {"value": 3, "quality": "Bad"}}}, THEN, {"in.x": None}),
        ({"value": 3, "setpoint": 4}, NOW, {"value": 3, "setpoint": 4}),
        ({"values": [{"id": "x", "v": 3, "q": False, "t": NEW_YEAR * 1000}]}, THEN, {"x": None}),
        ({"timestamp": NEW_YEAR * 1000, "values": [{"id": "x", "v": 3, "t": 0}]}, THEN, {"x": 3}),
        ({"metrics": [{"name": "m", "fields": {"x": 1}, "timestamp": NEW_YEAR}]}, THEN, {"x": 1}),
        (
            {"readings": [{"time": "2026-01-01", "values": {"x": 1}, "states": {"s": "on"}}]},
            THEN,
            {"x": 1, "s": "on"},
        ),
    ],
)
def test_a_brokers_message_is_recognised(payload, time, values):
    (point,), faults = any_kind(payload)
    assert (point.time, point.values, point.labels["topic"], faults) == (time, values, "a/b", [])


@pytest.mark.parametrize("time", [12345, "yesterday", "01/02/2026", True, [1], 1e30, -5e9])
def test_a_time_is_never_guessed(time):
    points, (fault,) = any_kind({"x": 1, "time": time})
    assert not points
    assert "time" in fault


def test_mangled_messages_raise_only_our_own_errors():
    chance = random.Random(2)
    samples = [
        'pre\\ ss,line=A force=14.2,count=7i,batch="B\\"-17",running=t 1767225600000000000',
        '{"timestamp":1767225600500,"values":[{"id":"a","v":14.2,"q":true,"t":1767225600120}]}',
        '{"metrics":[{"name":"m","tags":{"a":1},"fields":{"x":1},"timestamp":1767225600}]}',
        '[{"time":"2026-01-01T00:00:00Z","values":{"x":1},"withdraw":["y"]},{"value":1,"q":1}]',
    ]
    pieces = [*'\\", =\0é\n#i-e[]{}', "", "9" * 400, "null", "NaN", "[[]]", '"x"', "1e999"]
    read = 0
    for _ in range(10_000):
        text = list(chance.choice(samples))
        for _ in range(chance.randint(1, 3)):
            place = chance.randrange(len(text))
            text[place : place + chance.randint(0, 14)] = [chance.choice(pieces)]
        try:
            points = any_kind("".join(text)).points
        except ServiceError:
            continue
        read += len(points)
        kinds = {type(value) for point in points for value in point.values.values()}
        assert kinds <= {float, bool, str, type(None)}
        assert all(type(point.time) is int for point in points)
    assert read > 500
