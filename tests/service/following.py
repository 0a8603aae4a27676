"""Sending a table to a stream as a plant would, for tests and benchmarks."""

import secrets

import numpy as np

from tests.lines import readings_of
from tests.service.harness import ok
from tests.upsets import PATIENCE


def send(server, stream, readings, at_once=500):
    """The results."""
    calls = (readings[start : start + at_once] for start in range(0, len(readings), at_once))
    return [
        result for call in calls for result in ok(server.send_readings(stream, call))["results"]
    ]


def longest_alarm(server, model, table):
    """Sends the rows to a new stream. Gives its process alarm with the longest activation."""
    ok(server.put_stream(stream := secrets.token_hex(8), model))
    send(server, stream, readings_of(table, ()))
    raised = server.alarms(stream=stream, kind="process")
    found = (ok(server.get(f"/v1/alarms/{alarm['id']}")) for alarm in raised)
    return max(found, key=lambda alarm: alarm["diagnosis"]["samples"], default=None)


def record(server, alarm, cause, **more):
    return server.put(f"/v1/alarms/{alarm['id']}/cause", json={"cause": cause, **more})


def run_split(server, name, split):
    """Trains on the earlier rows, and gives a stream's results for the later ones."""
    columns = [column for block in split.spec["blocks"] for column in block["columns"]]
    grade = split.spec.get("grade_column")
    columns += [column for column in ("time", grade) if column in split.earlier]
    server.train(name, server.upload(split.earlier[columns].to_csv(index=False)), split.spec)
    ok(server.put_stream(name, name))
    readings = readings_of(split.later[columns], split.outputs, split.late, split.every, grade)
    return send(server, name, readings)


def attended(server, name, case):
    """Whether each step of a plant's one run is in alarm, and how many alarms were accepted by an
    operator who accepts any that has stood long enough."""
    server.train(name, server.upload(case.history.to_csv(index=False)), case.spec)
    ok(server.put_stream(name, name))
    readings, in_alarm, stood, accepted = readings_of(case.runs[0].readings, ()), [], 0, 0
    while some := readings[len(in_alarm) :][: PATIENCE - stood]:
        for result in send(server, name, some):
            stood = stood + 1 if result["alarm"] else 0
            in_alarm.append(stood > 0)
        if stood == PATIENCE:
            ok(server.act(result["alarm"], "accept", reason="It has stood for two days"))
            stood, accepted = 0, accepted + 1
    return np.array(in_alarm), accepted
