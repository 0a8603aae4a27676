"""What retention leaves of a stream, and what can still be done with that."""

import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from service.runs.old_steps import evenly_spaced
from service.runs.parts import Span
from service.runs.steps import AS_ANSWERED, StepStore
from service.runs.tables import blocks
from service.runtime.database import Database
from service.runtime.settings import Settings
from service.runtime.space import give_back_space
from service.runtime.uptime import Uptime
from service.streams import retention
from service.streams.packing import merge_blocks
from tests.data import fit
from tests.lines import readings_of
from tests.service.following import send
from tests.service.harness import ok, problem
from tests.service.late_data import (
    HISTORY,
    LATER,
    QUIET,
    SPEC,
    assert_as_orderly,
    joined,
    listed,
    messages_of,
    orderly,
    settled,
)

pytestmark = [pytest.mark.database, pytest.mark.slow]

MESSAGES = messages_of(LATER)
TAGS = [name for name in LATER if name.startswith("x")]
TABLES = "steps", "blocks", "log", "checkpoints", "records", "lab_results"


class Plant:
    """A server with one stream, whose retention the test runs at the times that it chooses."""

    def __init__(self, server, database):
        self.server, self.database = server, database

    def begin(self, spec=SPEC, history=HISTORY, **settings):
        self.server.import_model("plant", fit(history, spec).to_bytes())
        ok(self.server.put_stream("line", "plant", **QUIET, **settings))

    def send(self, messages, at_once=450):
        """Returns a time after their receipt."""
        send(self.server, "line", joined(messages), at_once)
        return datetime.now(UTC)

    def tidy(self, since, days, **settings):
        uptime, stop = Uptime(since + timedelta(days=days), []), threading.Event()
        retention.forget_old(self.database, Settings(**settings), uptime, stop)

    def merge(self):
        """Returns how many blocks fewer there are."""
        before = self.rows()["blocks"]
        merge_blocks(self.database, threading.Event())
        return before - self.rows()["blocks"]

    def dataset(self, **period):
        body = {"stream": "line", **period}
        found = ok(self.server.post("/v1/datasets/from-stream", json=body), 201)
        return self.server.table(found), " ".join(found["notes"])

    def rewind(self, row):
        to = LATER.time[row].isoformat() + "Z"
        return self.server.post("/v1/streams/line/rewind", json={"to": to})

    def rows(self):
        counts = (sa.text(f"SELECT count(*) FROM stream_{name}") for name in TABLES)
        return dict(zip(TABLES, (self.database.rows(each)[0][0] for each in counts), strict=True))


@pytest.fixture
def plant(start):
    server = start()
    with closing(Database(Settings(**server.settings))) as database:
        yield Plant(server, database)


def rows_of(table):
    """Their numbers in the plant's own table."""
    times = pd.to_datetime(table.time).dt.tz_localize(None)
    return ((times - LATER.time[0]) // pd.Timedelta(minutes=1)).to_numpy()


def test_a_dataset_outlasts_the_steps_until_the_history_ends_too(plant):
    plant.begin()
    plant.send(MESSAGES[:700] + MESSAGES[760:1500])
    plant.send(MESSAGES[700:760])
    settled(plant.server, "line")
    first = datetime.now(UTC)
    last = plant.send(MESSAGES[1500:])
    table, notes = plant.dataset()
    assert np.allclose(table[TAGS], LATER[TAGS], rtol=1e-12)
    answers = listed(plant.server, "line")

    plant.tidy(first, 89.9)
    assert listed(plant.server, "line") == answers
    plant.tidy(first, 90)
    left = listed(plant.server, "line")
    assert 1500 <= len(left) < 2000
    assert left == answers[-len(left) :]
    assert len(listed(plant.server, "line", revised=True)) == len(left)
    for days in 0, 90, 3649:
        plant.tidy(last, days)
        found, found_notes = plant.dataset()
        assert found.equals(table)
        assert found_notes == notes
    assert not listed(plant.server, "line")
    assert not listed(plant.server, "line", revised=True)

    plant.tidy(last, 3650)
    problem(plant.server.post("/v1/datasets/from-stream", json={"stream": "line"}), 422)
    rows = plant.rows()
    assert rows.pop("log") <= 2
    assert rows == dict.fromkeys(rows, 0) | {"checkpoints": 1}


def test_with_series_a_dataset_is_as_thin_throughout_as_its_history(plant):
    plant.begin()
    first = plant.send(MESSAGES[:2000])
    plant.send(MESSAGES[2000:])
    plant.tidy(first, 90, stream_history_interval_seconds=240)
    table, notes = plant.dataset()
    rows = rows_of(table)
    assert set(np.diff(rows)) == {4}
    assert len(rows) == len(LATER) // 4
    assert np.allclose(table[TAGS], LATER[TAGS].iloc[rows], rtol=1e-12)
    results = LATER.y[:-20].dropna()
    assert np.allclose(table.y.dropna(), results, rtol=1e-12)
    assert np.abs(rows[table.y.notna()] - results.index)[1:].max() <= 2
    assert "thinned to a step in 240 s" in notes

    table, notes = plant.dataset(since=LATER.time[2000].isoformat() + "Z")
    assert rows_of(table).tolist() == list(range(2000, 3000))
    assert "thinned" not in notes


def test_by_default_a_faster_stream_is_thinned_to_the_steps_of_its_version(plant):
    def sped_up(table, times):
        return table.assign(time=table.time[0] + (table.time - table.time[0]) / times)

    plant.begin(history=sped_up(HISTORY, 2))
    plant.tidy(plant.send(messages_of(sped_up(LATER, 12))), 90)
    assert set(pd.to_datetime(plant.dataset()[0].time).diff()[1:]) == {pd.Timedelta(seconds=30)}


def test_without_series_each_result_keeps_its_own_step(plant):
    plant.begin({key: value for key, value in SPEC.items() if key != "series"})
    plant.tidy(plant.send(MESSAGES), 90, stream_history_interval_seconds=1200)
    table, notes = plant.dataset()
    results = LATER[:-20].dropna()
    assert np.allclose(table.dropna()[[*TAGS, "y"]], results[[*TAGS, "y"]], rtol=1e-12)
    assert len(table) <= len(results) + len(LATER) // 20
    assert "the step of each result" in notes


def test_held_steps_and_absent_tags_stay_out_of_a_dataset(plant):
    plant.begin(interval_seconds=60, max_gap_seconds=86_400)
    table = LATER[:900].assign(spare=1.0)
    readings = readings_of(table)
    for reading in readings:
        row = (reading["time"].replace(tzinfo=None) - LATER.time[0]) // timedelta(minutes=1)
        absent = [*TAGS, "spare"] if 300 <= row < 400 else ["spare"] * (row < 600)
        reading["values"] = {k: v for k, v in reading["values"].items() if k not in absent}
    last = plant.send([[each for each in readings if each["values"]]], 1000)
    held = [row for row, each in enumerate(listed(plant.server, "line")) if "held" in each]
    assert len(held) > 90

    for days in 0, 90:
        plant.tidy(last, days)
        found, notes = plant.dataset(until=LATER.time[500].isoformat() + "Z")
        assert rows_of(found).tolist() == sorted({*range(500)} - {*held})
        assert "spare" not in found
        assert f"only held were left out: {len(held)}." in notes
        assert np.allclose(found.y, table.y[rows_of(found)], rtol=1e-12, equal_nan=True)
        assert f"in an outage were left out: {table.y[held].count()}." in notes
        assert "spare" in plant.dataset()[0]


@pytest.mark.parametrize(("days", "settings"), [(35, {}), (2, {"stream_retention_days": 2})])
def test_late_data_is_still_worked_in_after_the_log_has_been_cut(plant, days, settings):
    plant.begin()
    first = plant.send(MESSAGES[:1500])
    plant.send(MESSAGES[1500:2200] + MESSAGES[2230:])
    before = plant.rows()
    plant.tidy(first, days - 0.1, **settings)
    assert plant.rows() == before
    plant.tidy(first, days, **settings)
    assert all(plant.rows()[name] < before[name] for name in ("log", "checkpoints", "records"))
    early = MESSAGES[500][0] | {"time": MESSAGES[500][0]["time"] + timedelta(seconds=30)}
    (skipped,) = ok(plant.server.send_readings("line", [early]))["skipped"]
    assert skipped["code"] == "late_or_repeated"

    plant.send(MESSAGES[2200:2230])
    settled(plant.server, "line")
    expected = orderly(plant.server, "plant", joined(MESSAGES))
    assert_as_orderly(listed(plant.server, "line", revised=True)[-1000:], expected[-1000:])


def test_a_pending_revision_keeps_what_it_needs(plant, monkeypatch):
    plant.begin()
    plant.send(MESSAGES[:1000] + MESSAGES[1030:2000])
    with monkeypatch.context() as patch:
        patch.setattr("service.streams.revision._claim", lambda _: None)
        plant.tidy(plant.send(MESSAGES[1000:1030]), 90)
        assert 1000 <= len(listed(plant.server, "line")) < 1970
    settled(plant.server, "line")
    expected = orderly(plant.server, "plant", joined(MESSAGES[:2000]))
    assert_as_orderly(listed(plant.server, "line", revised=True)[-1000:], expected[-1000:])
    assert np.allclose(plant.dataset()[0][TAGS], LATER[TAGS][:2000], rtol=1e-12)


def test_a_stream_that_wakes_with_a_wrong_time_can_be_rewound(plant):
    plant.begin()
    plant.send(MESSAGES[:500])
    plant.tidy(plant.send(MESSAGES[500:530], at_once=10), 90)
    plant.server.restart()
    plant.send(MESSAGES[2900:2905])
    ok(plant.rewind(529))
    found = send(plant.server, "line", joined(MESSAGES[530:600]))
    expected = orderly(plant.server, "plant", joined(MESSAGES[:600]))
    # The results that come first are of steps that have gone.
    assert [each["time"] for each in found] == [each["time"] for each in expected[530:]]
    assert np.allclose(plant.dataset()[0][TAGS], LATER[TAGS][:600], rtol=1e-12)

    assert len(listed(plant.server, "line", set_aside=True)) == 5
    plant.tidy(datetime.now(UTC), 90)
    assert not listed(plant.server, "line", set_aside=True)


def test_merged_blocks_read_the_same_and_can_be_revised_rewound_and_thinned(plant):
    plant.begin()
    plant.send(MESSAGES[:1500] + MESSAGES[1501:2950], at_once=500)
    answers = listed(plant.server, "line")
    assert plant.merge() == 3  # four calls' steps fit into a block, and the rest await more
    assert listed(plant.server, "line") == listed(plant.server, "line", revised=True) == answers

    plant.send(MESSAGES[1500:1501])
    settled(plant.server, "line")
    revised = listed(plant.server, "line", revised=True)
    assert_as_orderly(revised, orderly(plant.server, "plant", joined(MESSAGES[:2950])))
    ok(plant.rewind(500))
    last = plant.send(MESSAGES[501:])
    revised = listed(plant.server, "line", revised=True)
    assert plant.merge()
    assert listed(plant.server, "line", revised=True) == revised
    plant.tidy(last, 90)
    assert np.allclose(plant.dataset()[0][TAGS], LATER[TAGS], rtol=1e-12)


@pytest.mark.parametrize("between", ["a revised step", "three days"])
def test_blocks_stay_apart_with_something_between_them(plant, between):
    plant.begin()
    plant.send(MESSAGES, at_once=500)
    with plant.database.writing() as connection:
        store = StepStore(connection, 1)
        last = (first := store.parts(AS_ANSWERED, Span())[0].steps())[-1]
        if between == "three days":
            change = blocks.update().where(blocks.c.first > last.time)
            connection.execute(change.values(received_at=datetime.now(UTC) + timedelta(days=3)))
        else:
            store.revise(Span(last.time + 1, last.time + 2), [last._replace(time=last.time + 1)])
    plant.merge()
    with plant.database.snapshot() as connection:
        assert StepStore(connection, 1).parts(AS_ANSWERED, Span())[0].steps() == first


def test_streams_that_keep_step_are_packed_at_different_times(plant):
    plant.begin()
    ok(plant.server.put_stream("other", "plant", **QUIET))
    for start in range(0, 900, 20):
        for name in "line", "other":
            send(plant.server, name, joined(MESSAGES[start : start + 20]))
    ends = [last for (last,) in plant.database.rows(sa.select(blocks.c.last))]
    assert len(set(ends)) == len(ends) >= 4


def test_a_deleted_stream_leaves_no_row(plant):
    plant.begin()
    first = plant.send(MESSAGES[:1000])
    plant.send(MESSAGES[1000:])
    plant.tidy(first, 90)
    assert all(plant.rows()[name] for name in TABLES if name != "records")
    ok(plant.server.delete("/v1/streams/line"), 204)
    assert not any(plant.rows().values())


def test_retention_shrinks_a_sqlite_file(plant):
    if not plant.database.is_sqlite:
        return
    file = plant.server.settings["data_dir"] / "stagewise.db"
    plant.begin()
    empty, last = file.stat().st_size, plant.send(MESSAGES)
    full = sum(each.stat().st_size for each in file.parent.glob("stagewise.db*"))
    plant.tidy(last, 3650)
    give_back_space(plant.database, threading.Event())
    assert file.stat().st_size - empty < (full - empty) / 4


@pytest.mark.parametrize(
    ("seconds", "stride"), [(1, 60), (7, 9), (30, 2), (45, 1), (60, 1), (90, 1)]
)
def test_jitter_leaves_no_holes_in_thinned_steps(seconds, stride):
    numbers = np.arange(1000)
    times = (numbers + np.random.default_rng(0).uniform(0, 0.03, 1000)) * seconds * 1e6
    is_kept = evenly_spaced(times, numbers, 60_000_000)
    assert set(np.diff(numbers[is_kept])) == {stride}
    assert evenly_spaced(times[is_kept], numbers[is_kept], 60_000_000).all()


def test_trends_begin_with_the_thinned_history(plant):
    plant.begin()
    received = plant.send(MESSAGES[:1500])
    plant.tidy(received, 100)
    plant.send(MESSAGES[1500:1600])
    found = ok(plant.server.post("/v1/streams/line/trends", json={"columns": ["x0"]}))
    table = LATER.set_index("time").loc[pd.to_datetime(found["times"]).tz_localize(None)]
    assert found["values"]["x0"] == table.x0.tolist()
    assert (found["times"][0], len(table)) == ("2024-01-02T09:20:00Z", 1600)
    assert np.array(found["values"]["y"][:1500], float) == pytest.approx(
        table.y[:1500], nan_ok=True
    )
    in_full = len(listed(plant.server, "line"))
    assert 100 <= in_full < 1000
    is_thinned = [True] * (1600 - in_full) + [False] * in_full
    assert [each is None for each in found["predictions"]["y"]["values"]] == is_thinned
    assert [each == "insufficient_data" for each in found["statuses"]] == is_thinned
