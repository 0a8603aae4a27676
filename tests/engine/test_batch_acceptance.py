"""Accepting a batch's alarm on a stream, and what later batches are then judged by."""

from functools import cache

import pytest

from engine import StreamState
from service.demo import reactor
from tests import batches
from tests.batches import MINUTE, START, etcher, judged, readings_of, shifted, table_of
from tests.data import fit

pytestmark = pytest.mark.slow

ALL = slice(None)


@cache
def of_reactor():
    return fit(batches.history(range(60)), batches.SPEC)


@cache
def of_etcher():
    return fit(table_of({seed: etcher(seed) for seed in range(60)}), batches.ETCHER_SPEC)


class Stream:
    def __init__(self, model):
        self.model, self.state, self.time, self.count = model, StreamState(), START, 0

    def run(self, batch, accepts=False):
        """Returns the columns of its process alarms, and its last step. Each alarm is accepted as
        soon as it is raised, if at all."""
        self.count, columns = self.count + 1, set()
        for reading in readings_of({f"B{self.count}": batch}, self.time):
            self.state, outcome = self.model.step(self.state, reading)
            (result,) = outcome["results"]
            for alarm in (each for each in result["alarms"] if each["kind"] == "process"):
                columns.add(alarm["columns"][0])
                self.state = self.model.accept(self.state) if accepts else self.state
        self.state = StreamState.from_bytes(self.state.to_bytes())
        self.time = reading["time"] + MINUTE
        return columns, result


def with_material(batch, by):
    return batch._replace(materials=batch.materials | {"purity": batch.materials["purity"] + by})


def with_late_step(seed):
    first = [row["phase"] for row in reactor.batch(seed).rows].index("react")
    return shifted(reactor.batch(seed), "torque", 25, slice(first + 21, None))


CHANGES = {
    "offset": (of_reactor, lambda s: shifted(reactor.batch(s), "jacket", 15, ALL), "pressure"),
    "later": (
        of_reactor,
        with_late_step,
        "pressure",
    ),
    "gain": (
        of_reactor,
        lambda s: batches.changed(reactor.batch(s), "torque", lambda v: 1.5 * v),
        "pressure",
    ),
    "material": (of_reactor, lambda s: with_material(reactor.batch(s), -8), "pressure"),
    "small offset": (of_etcher, lambda s: etcher(s, offsets={5: 3}), "x6"),
    "noise": (of_etcher, lambda s: etcher(s, noise={5: 3}), "x6"),
    "much noise": (of_etcher, lambda s: etcher(s, noise={5: 10}), "x6"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_later_batches_with_an_accepted_change_are_normal_and_other_faults_are_not(change):
    trained, make, other = CHANGES[change]
    stream = Stream(trained())
    assert stream.run(make(9001), accepts=True)[0]
    assert sum(bool(stream.run(make(seed))[0]) for seed in range(9002, 9008)) == 0
    assert other in stream.run(shifted(make(9008), other, 30, slice(70, None)))[0]


def test_a_moved_tag_is_still_watched_and_predictions_still_see_it():
    stream, make = Stream(of_reactor()), CHANGES["offset"][1]
    stream.run(make(9001), accepts=True)
    result, alone = stream.run(batch := make(9002))[1], judged(of_reactor(), batch, len(batch.rows))
    assert (result["fault"], alone["fault"]) == (False, True)
    assert result["predictions"] == alone["predictions"]
    assert "jacket" in stream.run(reactor.batch(9003), accepts=True)[0]
    assert not stream.run(reactor.batch(9004))[0]


def test_an_accepted_spike_moves_nothing():
    stream = Stream(of_reactor())
    assert stream.run(reactor.batch(9001, "torque_spike"), accepts=True)[0] == {"torque"}
    fresh = Stream(of_reactor())
    assert stream.run(reactor.batch(9002))[1]["spe"] == fresh.run(reactor.batch(9002))[1]["spe"]
    assert stream.run(reactor.batch(9003, "torque_spike"))[0] == {"torque"}


def test_an_accepted_overrun_allows_both_lengths():
    def held(seed):
        rows = (batch := etcher(seed)).rows
        more = [row for row in rows if row["phase"] == "main"][::-1][:25]
        first = sum(row["phase"] == "main" for row in rows)
        return batch._replace(rows=[*rows[:first], *more, *rows[first:]])

    stream = Stream(of_etcher())
    assert "main length" in stream.run(held(9001), accepts=True)[0]
    assert not stream.run(held(9002))[0]
    assert not stream.run(etcher(9003))[0]
