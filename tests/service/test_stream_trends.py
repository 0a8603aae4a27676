"""A stream's trends, against its results as they are listed one by one."""

import tracemalloc
from contextlib import closing

import numpy as np
import orjson
import pandas as pd
import pytest

from service.runtime.database import Database
from service.runtime.settings import Settings
from service.trends import steps, streams
from service.trends.schemas import TrendsRequest
from tests.lines import readings_of
from tests.service.following import send
from tests.service.harness import ok
from tests.service.late_data import (
    HISTORY,
    LATER,
    QUIET,
    SPEC,
    joined,
    listed,
    messages_of,
    settled,
)

pytestmark = [pytest.mark.database, pytest.mark.slow]

SPIKES = {1: 9, 777: -9, 1199: 8, 1200: -8, 2998: 9}  # by row
HELD, REVISED_FROM = range(1500, 1520), 2200
TABLE = LATER.copy()
TABLE.loc[list(SPIKES), "x1"] += TABLE.x1.std() * np.array([*SPIKES.values()])
TABLE.loc[TABLE.index % 30 != 4, "y"] = np.nan
TABLE.loc[HELD, TABLE.columns[1:-1]] = TABLE.iloc[HELD.start - 1, 1:-1].to_numpy(float)
TABLE.loc[HELD, "y"] = np.nan
TABLE["smooth"] = TABLE.x0.rolling(150, min_periods=1).mean()


@pytest.fixture(scope="module")
def stream(server):
    """One outage is left as it is, and the buffer of another comes late."""
    spec = SPEC | {"calculated": {"smooth": "moving_mean(x0, 150)"}}
    first, *others = SPEC["blocks"]
    spec["blocks"] = [first | {"columns": [*first["columns"], "smooth"]}, *others]
    server.train(name := "trended", server.upload(HISTORY.to_csv(index=False)), spec)
    ok(server.put_stream(name, name, interval_seconds=60, **QUIET))
    messages = messages_of(TABLE.drop(columns="smooth"), late=3)
    for reading in joined(messages[900:1300]):
        reading["values"] = {tag.replace("x1", "X1"): v for tag, v in reading["values"].items()}
    late = slice(REVISED_FROM, REVISED_FROM + 50)
    on_time = messages[: HELD.start] + messages[HELD.stop : late.start] + messages[late.stop : 2600]
    send(server, name, joined(on_time + messages[late]))
    settled(server, name)
    send(server, name, joined(messages[2600:]), at_once=70)
    return name


def trends(server, stream, **request):
    request = TrendsRequest(**{"columns": ["x1", "smooth"]} | request)
    with closing(Database(Settings(**server.settings))) as database:
        plan = streams.plan_for(database, stream, request)
        return orjson.loads(streams.read(database, plan, request))


@pytest.mark.parametrize("points", [100, 4000])
def test_each_step_is_as_it_is_listed(server, stream, points, monkeypatch):
    monkeypatch.setattr(steps, "_AT_ONCE", 1)
    found, results = trends(server, stream, points=points), listed(server, stream, revised=True)
    rows = np.array(found["rows"]) - 1
    assert found["total"] == found["examined"] == len(results)
    assert (rows[0], rows[-1]) == (0, len(results) - 1)
    assert len(rows) == len(results) if points > len(results) else len(rows) < len(results) / 3
    own = [results[row] for row in rows]
    assert found["times"] == [each["time"] for each in own]
    assert found["statuses"] == [each["status"] for each in own]
    assert found["is_in_alarm"] == [bool(each["alarms"]) for each in own]
    assert found["is_held"] == [row in HELD for row in rows]
    assert found["statistics"]["spe"]["limits"] == [each["spe"]["limit"] for each in own]
    assert found["predictions"]["y"]["upper"] == [each["predictions"]["y"]["upper"] for each in own]
    checks = [each.get("residuals", {}).get("y") for each in own]
    assert found["residuals"]["y"]["values"] == [
        c and c["measured"] - c["expected"] for c in checks
    ]
    for column, values in found["values"].items():
        np.testing.assert_allclose(np.array(values, float), TABLE[column][rows], rtol=1e-12)
    revised = rows[found["is_revised"]]
    assert {row for row in rows if REVISED_FROM <= row < 2590} <= set(revised)
    assert 0 < revised.min() < revised.max() < 2600


def test_thinning_loses_no_spike_result_or_held_stretch(server, stream):
    found, results = trends(server, stream, points=100), listed(server, stream, revised=True)
    rows = set(np.array(found["rows"]) - 1)
    assert {*SPIKES, HELD.start, *TABLE.y.dropna().index} <= rows
    lines = pd.DataFrame(
        {"x1": TABLE.x1[row], "y": each["predictions"]["y"]["value"]}
        | {name: each[name]["value"] / each[name]["limit"] for name in ("t2", "spe")}
        for row, each in enumerate(results)
    )
    spans = lines.groupby(np.minimum(lines.index * 50 // (len(lines) - 1), 49))
    assert {*spans.idxmin().to_numpy().flat, *spans.idxmax().to_numpy().flat} <= rows


def test_how_many_steps_are_read_at_once_changes_nothing(server, stream, monkeypatch):
    period = {"since": TABLE.time[333].isoformat(), "until": TABLE.time[2777].isoformat()}
    request = {"columns": ["x1", "x4"], "points": 100} | period
    whole = ok(server.post(f"/v1/streams/{stream}/trends", json=request))
    assert (whole["total"], whole["rows"][0], whole["rows"][-1]) == (2444, 334, 2777)
    monkeypatch.setattr(steps, "_AT_ONCE", 1)
    for blocks in 1, 2:
        monkeypatch.setattr("service.runs.steps._SCANNED_AT_ONCE", blocks)
        monkeypatch.setattr("service.runs.steps.BLOCK", 50)
        assert trends(server, stream, **request) == whole


def test_ten_times_the_steps_take_no_more_memory(server, name, monkeypatch):
    table = pd.concat([HISTORY] * 10, ignore_index=True)
    table["time"] = pd.date_range("2024-01-01", periods=len(table), freq="min")
    server.train(name, server.upload(HISTORY.to_csv(index=False)), SPEC | {"series": None})
    ok(server.put_stream(name, name, **QUIET))
    send(server, name, readings_of(table))
    monkeypatch.setattr(steps, "_AT_ONCE", 1)
    monkeypatch.setattr("service.runs.steps._SCANNED_AT_ONCE", 1)

    def peak(**period):
        tracemalloc.start()
        trends(server, name, columns=["x0"], points=100, **period)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    short = {"since": table.time[18_000].isoformat()}
    peak(**short)  # which fills the caches
    assert peak() < 1.5 * peak(**short)
