"""A stream under random late results, withdrawals, acceptances, promotions and restarts.

The manual says that its predictions are then those of an orderly stream: one that has run the
present version all along, and that gets the results which stand, in the order of their times.
"""

from datetime import UTC
from functools import cache

import numpy as np
import pytest

from engine import StreamState
from tests import scenarios
from tests.data import fit
from tests.scenarios import FEED, REACTOR, values_of
from tests.service.harness import ok

pytestmark = pytest.mark.database

CASE = scenarios.plant(["series", "grades", "specifications", "running", "lags"], seed=1)
READINGS = [
    {"time": row["time"].to_pydatetime().replace(tzinfo=UTC), "grade": row["grade"]}
    | {"values": values_of(row, [*FEED, *REACTOR, "speed"])}
    for row in CASE.later.to_dict("records")
]


@cache
def models():
    return {1: fit(CASE.history[:300], CASE.spec), 2: fit(CASE.history, CASE.spec)}


class Line:
    """Each public method is one thing that can happen to a stream."""

    def __init__(self, server, random):
        self.server, self.random, self.version, self.calls = server, random, 1, 0
        self.answers, self.standing, self.accepted = [], {}, []
        self.without_results = dict.fromkeys(models(), StreamState())
        for model in models().values():
            server.import_model("plant", model.to_bytes())
        ok(server.put_stream("line", "plant", silence_seconds=1e10))

    def steps(self):
        readings = READINGS[len(self.answers) :][: self.random.integers(1, 9)]
        expected, found = self._orderly(readings), self._send(readings)["results"]
        for result, orderly in zip(found, expected, strict=True):
            assert (result["version"], result["status"]) == (self.version, orderly["status"])
            assert values(result) == pytest.approx(values(orderly), abs=1e-6)
        active = self.server.alarms(stream="line", is_active=True)
        assert {each["id"] for each in active} == {each["id"] for each in found[-1]["alarms"]}
        self.answers += found
        for version, model in models().items():
            self.without_results[version] = follow(model, self.without_results[version], readings)[
                0
            ]

    def result(self):
        """It may be late, early, or a correction."""
        row = np.clip(len(self.answers) + self.random.integers(-30, 3), 0, len(READINGS) - 1)
        output, time = str(self.random.choice(["y", "z"])), READINGS[row]["time"]
        value = self.standing[time, output] = CASE.later[output][row] + self.random.normal()
        self._send([{"time": time, "values": {output: value}}])

    def withdrawal(self):
        if self.standing:
            time, output = list(self.standing)[self.random.integers(len(self.standing))]
            del self.standing[time, output]
            self._send([{"time": time, "withdraw": [output]}])

    def retry(self):
        results = [{"time": t, "values": {name: v}} for (t, name), v in self.standing.items()]
        readings = READINGS[: len(self.answers)][-5:] + results[-5:]
        answer = self._send(readings)
        assert (answer["results"], len(answer["skipped"])) == ([], len(readings))

    def acceptance(self):
        for alarm in self.server.alarms(stream="line", kind="process", is_active=True):
            self.accepted.append(ok(self.server.act(alarm, "accept", reason="New pump")))
            assert not self.accepted[-1]["is_active"]

    def undoing(self):
        if self.accepted:
            assert not ok(self.server.act(self.accepted.pop(), "undo-acceptance"))["accepted_at"]

    def promotion(self):
        self.version = 3 - self.version
        ok(self.server.promote("plant", self.version))

    def restart(self):
        self.server.restart()

    def _send(self, readings):
        self.calls += 1
        return ok(self.server.send_readings("line", readings, key=f"call {self.calls}"))

    def _orderly(self, readings):
        results = [{"time": t, "values": {n: v}} for (t, n), v in sorted(self.standing.items())]
        return follow(
            models()[self.version], self.without_results[self.version], results + readings
        )[1]


def follow(model, state, readings):
    found = []
    for reading in readings:
        state, outcome = model.step(state, reading)
        found += outcome["results"]
    return state, found


def values(result):
    return {name: estimate["value"] for name, estimate in result["predictions"].items()}


ODDS = {"steps": 10, "result": 12, "withdrawal": 3, "retry": 1, "acceptance": 2, "undoing": 1}
ODDS |= {"promotion": 1, "restart": 0.7}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_stream_ends_where_an_orderly_one_does(start, seed):
    random, odds = np.random.default_rng(seed), np.array([*ODDS.values()])
    line = Line(server := start(), random)
    while len(line.answers) < len(READINGS):
        getattr(line, random.choice(list(ODDS), p=odds / odds.sum()))()
    server.restart()
    assert ok(server.get("/v1/streams/line/results?limit=1000"))["items"] == line.answers
    stored = ok(server.get("/v1/streams/line/lab-results?limit=1000"))["items"]
    current = [each["value"] for each in stored if each["is_current"] and each["value"] is not None]
    assert sorted(current) == sorted(line.standing.values())
