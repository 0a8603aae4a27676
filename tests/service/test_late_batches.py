"""Late readings and rewinds leave a stream of batches, and its units, as an orderly one's are."""

import threading
from contextlib import closing, suppress
from datetime import timedelta

import httpx
import numpy as np
import pytest
import sqlalchemy as sa

from service.demo import reactor
from service.runtime.database import Database
from service.runtime.settings import Settings
from tests import batches
from tests.batches import MINUTE, SPEC, START
from tests.service.following import send
from tests.service.harness import eventually, ok
from tests.service.late_data import (
    QUIET,
    assert_as_orderly,
    disordered,
    in_calls,
    joined,
    listed,
    settled,
)
from tests.service.recorded.playing import assert_same
from tests.service.test_batches import (
    GOOD,
    LEAKING,
    SHORT,
    codes,
    lab_results,
    readings_of,
    result_for,
    unit_of,
    warmer,
)
from tests.service.test_late_data import events_of
from tests.service.test_rewinding import rewind

pytestmark = [pytest.mark.database, pytest.mark.slow]

GRID = {"interval_seconds": 60}
FAULTS = {1: "pressure_leak", 4: "torque_spike", 7: "fouled_jacket"}


@pytest.fixture(scope="module")
def model_file(server):
    server.train(
        "late-reactor", server.upload(batches.history(range(80)).to_csv(index=False)), SPEC
    )
    return server.model_file("late-reactor")


class Twins:
    """Two streams, each with a model of its own name. The second gets everything on time."""

    def __init__(self, server, name, model_file, **settings):
        self.server, self.names = server, [f"{name}-late", f"{name}-orderly"]
        self.late, self.orderly = self.names
        for each in self.names:
            server.import_model(each, model_file)
            ok(server.put_stream(each, each, **settings, **QUIET))

    def send(self, readings, missed=()):
        send(self.server, self.orderly, readings)
        send(self.server, self.late, [each for n, each in enumerate(readings) if n not in missed])

    def assert_alike(self, following=()):
        """The units and the revised steps, and then the same after further readings."""
        for readings in (), following:
            for name in self.names:
                settled(self.server, name)
                send(self.server, name, readings)
            found, expected = (self._units(name) for name in self.names)
            assert list(found) == list(expected)
            assert_same(found, expected)
            found, expected = (settled(self.server, name) for name in self.names)
            assert (found["unit_id"], found["steps"]) == (expected["unit_id"], expected["steps"])
        steps = (listed(self.server, name, revised=True) for name in self.names)
        assert_as_orderly(*([each | {"model": ""} for each in some] for some in steps))

    def _units(self, name):
        page = ok(self.server.get(f"/v1/models/{name}/units", params={"stream": name}))
        found = {}
        for unit_id in sorted(each["unit_id"] for each in page["items"]):
            unit = unit_of(self.server, name, unit_id)
            for stage in unit["stages"]:  # which a caller's report leaves out
                stage["progress"].pop("batch_id", None)
            found[unit_id] = unit | dict.fromkeys(["model", "stream", "updated_at", "history"])
        return found


@pytest.fixture
def twins(server, name, model_file):
    return Twins(server, name, model_file)


def messages_of(count, halves=False):
    """Each row, with any result that follows it. Results come during the next batch, and name
    theirs or only have a time within it. With `halves`, a row comes from two sources."""
    made = {f"B{n}": reactor.batch(9100 + n, FAULTS.get(n)) for n in range(count)}
    messages, first = [[each] for each in readings_of(made)], 0
    for name, batch in list(made.items())[:-1]:
        last = first + len(batch.rows)
        viscosity, colour = (batch.qualities[each] for each in ("viscosity", "colour"))
        messages[last + 9].append(
            result_for(name, START + (last + 3) * MINUTE, viscosity=viscosity)
        )
        messages[last + 30].append(
            {"time": START + (first + 5) * MINUTE, "values": {"colour": colour}}
        )
        first = last
    if not halves:
        return messages
    found = []
    for row, *results in messages:
        values = list(row["values"].items())
        found += [[row | {"values": dict(values[:2])}]]
        found += [[{"time": row["time"], "values": dict(values[2:])}, *results]]
    return found


@pytest.mark.parametrize("seed", range(9))
def test_rows_that_come_late_twice_and_out_of_order(server, name, model_file, seed):
    rng = np.random.default_rng(seed)
    twins = Twins(server, name, model_file, **(GRID if seed % 3 else {}))
    messages = messages_of([3, 5, 10][seed // 3], halves=seed % 3 == 2)
    send(server, twins.orderly, joined(messages[:-40]))
    answered = []
    for call in in_calls(disordered(messages[:-40], rng), rng):
        answered += ok(server.send_readings(twins.late, call))["results"]
        if rng.random() < 0.2:
            settled(server, twins.late)
    settled(server, twins.late)
    assert listed(server, twins.late) == answered
    twins.assert_alike(joined(messages[-40:]))


def test_an_outage_hides_a_whole_batch_and_its_fault(server, twins):
    """It also hides the end of the batch before, and the start and materials of the next."""
    readings = readings_of({"A": GOOD, "B": LEAKING, "C": reactor.batch(9003), "D": SHORT})
    second, third = len(GOOD.rows), len(GOOD.rows) + len(LEAKING.rows)
    result = result_for("B", readings[third]["time"], **LEAKING.qualities)
    readings.insert(third + 2, result)
    missed, late = range(50, third + 10), twins.late
    twins.send(readings[: third + 20], missed)
    for name in twins.names:
        ok(server.report(name, "A", GOOD.qualities))
    shown, events = server.alarms(stream=late), events_of(server, late)
    assert unit_of(server, late, "A")["status"] == "fault"  # as it was cut short

    assert codes(server.send_readings(late, [readings[n] for n in missed])) == ["no_such_batch"]
    settled(server, late)
    assert unit_of(server, late, "B")["values"] == LEAKING.materials | LEAKING.qualities
    assert codes(server.send_readings(late, [result])) == ["repeated_result"] * 2
    (found,) = server.alarms(stream=late, is_found_late=True, kind="process")
    (expected,) = server.alarms(stream=twins.orderly, kind="process")
    assert (found["unit_id"], found["since"]) == ("B", expected["since"])
    step = listed(server, late, revised=True)[second + LEAKING.onset]
    assert step["alarm"]["id"] == found["id"]
    kept = server.alarms(stream=late, is_found_late=False)
    assert sorted(each["id"] for each in kept) == sorted(each["id"] for each in shown)
    assert not any(each["is_active"] for each in kept)
    assert not any(b"alarm.started" in e.content for e in events_of(server, late)[len(events) :])
    twins.assert_alike(readings[third + 20 :])


def test_what_an_mes_had_reported_counts_in_the_revised_steps(server, twins):
    bare = {name: reactor.batch(9003 + n) for n, name in enumerate("ABC")}
    readings = readings_of({name: each._replace(materials={}) for name, each in bare.items()})
    for name in twins.names:
        for unit_id, batch in bare.items():
            ok(server.report(name, unit_id, batch.materials))
    missed = range(60, len(readings) - len(bare["C"].rows) + 10)
    twins.send(readings[:-30], missed)
    send(server, twins.late, [readings[n] for n in missed])
    twins.assert_alike(readings[-30:])
    history = unit_of(server, twins.late, "B")["history"]
    assert [each["column"] for each in history] == list(bare["B"].materials)


def test_a_result_that_went_to_the_wrong_batch_is_moved(server, twins):
    readings = readings_of({"A": SHORT, "B": SHORT, "C": SHORT})
    twins.send([*readings, {"time": readings[7]["time"], "values": {"colour": 9.0}}], range(5, 10))
    assert lab_results(server, twins.late) == [("A", 9, True)]
    send(server, twins.late, readings[5:10])
    twins.assert_alike()
    assert lab_results(server, twins.late) == [("B", 9, True)]
    history = unit_of(server, twins.late, "A")["history"]
    assert [each["value"] for each in history if each["column"] == "colour"] == [9, None]


def test_late_rows_split_a_unit_whose_id_was_used_again(server, twins):
    readings = readings_of({"A": GOOD, "B": SHORT})
    readings += readings_of({"A": reactor.batch(9003)}, readings[-1]["time"] + MINUTE)
    missed = range(len(GOOD.rows) - 5, len(GOOD.rows) + 8)
    twins.send(readings[:-30], missed)
    send(server, twins.late, [readings[n] for n in missed])
    twins.assert_alike(readings[-30:])
    assert unit_of(server, twins.late, "A (2)")["finished"] is False


def test_a_deleted_unit_stays_deleted(server, twins):
    readings = readings_of({"A": SHORT, "B": SHORT, "C": SHORT})
    twins.send(readings, [2])
    for name in twins.names:
        ok(server.delete(f"/v1/models/{name}/units/B"), 204)
    send(server, twins.late, [readings[2]])
    twins.assert_alike()


@pytest.mark.parametrize("missed", [range(3), range(60, 70)], ids=["start", "middle"])
def test_a_revision_goes_through_an_acceptance_and_its_undoing(server, twins, missed):
    readings = readings_of({str(seed): warmer(seed) for seed in range(9001, 9005)})
    begins = [n for n, reading in enumerate(readings) if "purity" in reading["values"]]
    twins.send(readings[:30], missed)
    accepted = [server.alarms(stream=name, kind="process")[0] for name in twins.names]
    for alarm in accepted:
        ok(server.act(alarm, "accept", reason="A new probe"))
    twins.send(readings[30 : begins[2] + 9], [n - 30 for n in missed])
    for alarm in accepted:
        ok(server.act(alarm, "undo-acceptance"))
    twins.send(readings[begins[2] + 9 : begins[3] + 20])
    send(server, twins.late, [readings[n] for n in missed])
    twins.assert_alike(readings[begins[3] + 20 :])
    statuses = [unit_of(server, twins.late, str(seed))["status"] for seed in range(9002, 9005)]
    assert statuses == ["normal", "normal", "fault"]


def test_a_revision_goes_through_a_promotion(server, twins):
    readings = readings_of({"A": GOOD, "B": LEAKING, "C": reactor.batch(9003)})
    cut, missed = len(GOOD.rows) + 30, [*range(20, 30), len(GOOD.rows) + 40]
    dataset = server.upload(batches.history(range(40)).to_csv(index=False))
    twins.send(readings[:cut], missed)
    for name in twins.names:
        ok(server.promote(name, server.train(name, dataset, SPEC)))
    twins.send(readings[cut:-30], [n - cut for n in missed])
    send(server, twins.late, [readings[n] for n in missed])
    twins.assert_alike(readings[-30:])
    assert [unit_of(server, twins.late, name)["version"] for name in "ABC"] == [1, 2, 2]


@pytest.mark.parametrize("grid", [{}, GRID], ids=["rows", "grid"])
def test_true_rows_continue_a_batch_after_a_rewind(server, name, model_file, grid):
    twins = Twins(server, name, model_file, **grid)
    readings, late = readings_of({"A": GOOD, "B": reactor.batch(9003)}), twins.late
    wrong = readings_of({"A": LEAKING, "B": LEAKING, "X": SHORT})
    twins.send(readings[:30])
    send(server, late, [*wrong[30:], result_for("A", wrong[-1]["time"], colour=9.0)])
    for each in twins.names:
        ok(server.report(each, "A", {"viscosity": 990.0}))
    ok(server.report(late, "X", {"viscosity": 980.0}))

    assert ok(rewind(server, late, readings[29]["time"]))["unit_id"] == "A"
    assert not server.alarms(stream=late, is_active=True)
    twins.assert_alike(readings[30:])
    left = unit_of(server, late, "X")
    assert (left["stream"], left["trajectory"], left["values"]) == (None, [], {"viscosity": 980})
    assert {each["column"] for each in left["history"]} == {*SHORT.materials, "viscosity"}


def test_rows_behind_a_wrong_time_are_not_lost(server, twins):
    readings = readings_of({"A": GOOD, "B": LEAKING, "C": SHORT})
    wrong = readings[50] | {"time": readings[50]["time"] + timedelta(days=300)}
    send(server, twins.orderly, readings[:-3])
    send(server, twins.late, [*readings[:50], wrong, *readings[50:-3]])
    ok(rewind(server, twins.late, readings[-4]["time"]))
    twins.assert_alike(readings[-3:])


def test_a_rewind_may_take_everything_and_ids_stay_as_they_were(server, twins):
    readings = readings_of({"A": SHORT, "B": SHORT})
    readings += readings_of({"A": SHORT}, readings[-1]["time"] + MINUTE)
    send(server, twins.late, readings)
    assert ok(rewind(server, twins.late, START - MINUTE))["unit_id"] is None
    twins.assert_alike(readings)


def test_a_rewind_goes_back_over_a_move_to_another_model(server, twins, model_file):
    readings, late, other = readings_of({"A": GOOD, "B": SHORT}), twins.late, f"{twins.late}-2"
    twins.send(readings[:30])
    send(server, late, readings[30:35])
    server.import_model(other, model_file)
    ok(server.put_stream(late, other, **QUIET))
    send(server, late, readings[35:])
    ok(server.put_stream(late, late, **QUIET))
    ok(rewind(server, late, readings[29]["time"]))
    assert [unit_of(server, other, name)["trajectory"] for name in "AB"] == [[], []]
    twins.assert_alike(readings[30:])


def test_a_result_off_specification_is_found_late_with_its_batch(server, name):
    limits = {"specifications": {"colour": {"upper": 20}}}
    server.train(name, server.upload(batches.history(range(40)).to_csv(index=False)), SPEC | limits)
    ok(server.put_stream(name, name, **QUIET))
    readings = readings_of({"A": SHORT, "B": SHORT, "C": SHORT})
    send(server, name, [*readings[:5], *readings[10:], result_for("B", START, colour=21.0)])
    for late in readings[6:10], readings[5:6]:
        send(server, name, late)
        settled(server, name)
        (alarm,) = (a for a in server.alarms(stream=name, kind="off_spec") if a["unit_id"] == "B")
        assert alarm["is_found_late"]
    assert unit_of(server, name, "B")["off_spec_results"] == ["colour"]
    assert not any(alarm["id"].encode() in each.content for each in events_of(server, name))


def test_kills_in_a_revision_and_a_rewind_lose_nothing(start_process, model_file):
    server = start_process()
    twins, messages = Twins(server, "line", model_file), messages_of(11)
    twins.send(readings := joined(messages[:-40]), missed := range(30, 700))
    database, reached = Database(Settings(**server.settings)), "SELECT max(id) FROM unit_reports"
    send(server, twins.late, [readings[n] for n in missed], at_once=1000)
    with closing(database):
        before = database.rows(sa.text(reached))
        eventually(lambda: database.rows(sa.text(reached)) != before)
    server.process.kill()
    server.start()
    twins.assert_alike()

    send(server, twins.late, readings_of({"X": SHORT}, readings[-1]["time"] + MINUTE))
    for delay in (0.02, 0.1, 0.4):
        (killer := threading.Timer(delay, server.process.kill)).start()
        with suppress(httpx.TransportError):
            rewind(server, twins.late, readings[-1]["time"])
        killer.join()
        server.start()
        rows = unit_of(server, twins.late, "X")["trajectory"]
        assert len(rows) + len(listed(server, twins.late, set_aside=True)) == len(SHORT.rows)
    ok(rewind(server, twins.late, readings[-1]["time"]))
    twins.assert_alike(joined(messages[-40:]))


@pytest.mark.parametrize("plant", [batches.dryer, batches.nylon])
def test_real_batches_that_come_late(server, name, plant):
    table, spec = plant()
    ids, options = table.batch_id.unique(), spec["batches"]
    server.train(
        name, server.upload(table[table.batch_id.isin(ids[:-4])].to_csv(index=False)), spec
    )
    twins, later = (
        Twins(server, name, server.model_file(name)),
        table[table.batch_id.isin(ids[-4:])],
    )
    words = [options["id_column"], options["phase_column"]]
    inputs = [c for each in spec["blocks"] if each["name"] != "qualities" for c in each["columns"]]
    messages = [
        [
            {
                "time": START + n * MINUTE,
                "values": {c: row[c] for c in inputs if row[c] == row[c]},
                "states": {c: str(row[c]) for c in words},
            }
        ]
        for n, row in enumerate(later.to_dict("records"))
    ]
    send(server, twins.orderly, joined(messages[:-20]))
    rng = np.random.default_rng(0)
    for call in in_calls(disordered(messages[:-20], rng), rng):
        ok(server.send_readings(twins.late, call))
    twins.assert_alike(joined(messages[-20:]))
