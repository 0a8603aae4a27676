"""On a grid, a value that stands in for an overdue reading is marked, and teaches nothing."""

from functools import cache

from engine import StreamState
from tests.data import fit
from tests.engine.test_streams import at, follow, lab, values_of
from tests.lines import line

TAGS = ["x0", "x1", "x2", "x3"]


@cache
def plant():
    table, spec = line(900, [3, 2], tags=4, every=5)
    return fit(table[:700], spec, method="mbpls"), table[700:][TAGS].to_dict("records")


def rows(minutes, without=()):
    return [
        {"time": at(m), "values": {n: v for n, v in plant()[1][m].items() if n not in without}}
        for m in minutes
    ]


def held_in(readings):
    results = follow(plant()[0], readings, StreamState(60))[1]
    return {minute: each["held"] for minute, each in enumerate(results) if "held" in each}


def test_an_outage_of_the_feed_marks_every_step_that_fills_it():
    assert held_in(rows([*range(10), *range(30, 35)])) == dict.fromkeys(range(10, 30), TAGS)
    assert not held_in(rows([*range(10), *range(14, 20)]))


def test_a_source_that_is_slower_than_the_grid_is_overdue_only_by_its_own_pace():
    held = held_in(rows([*range(0, 81, 8), 140]))
    assert list(held) == [*range(81, 140)]


def test_tags_are_overdue_only_if_they_came_for_every_step_and_stopped_together():
    both = ["x1", "x2"]
    stopped = rows(range(40)) + rows(range(40, 50), both) + rows(range(50, 53))
    assert held_in(stopped) == dict.fromkeys(range(44, 50), both)
    assert not held_in(rows(range(10)) + rows(range(10, 60), both))  # as setpoints would
    assert not held_in(rows(range(40)) + rows(range(40, 45), ["x1"]) + rows(range(45, 60), both))


def test_a_result_is_not_learnt_against_held_values():
    model = plant()[0]
    state = follow(model, rows([*range(10), *range(30, 35)]), StreamState(60))[0]
    later = rows(range(35, 38))
    after, _, codes = follow(model, [lab(20, 103.0)], state)
    assert codes == ["no_step_for_result"]
    assert list(values_of(model, later, after)) == list(values_of(model, later, state))
    after = follow(model, [lab(9, 103.0)], state)[0]
    assert (values_of(model, later, after) > values_of(model, later, state)).all()
