"""For each option of the spec, `predict`, a unit, a stream and a replay say the same."""

from datetime import UTC, timedelta
from functools import cache

import orjson
import pytest

from tests import batches, scenarios
from tests.data import fit
from tests.lines import readings_of
from tests.scenarios import FEED, REACTOR, values_of
from tests.service.following import send
from tests.service.harness import ok
from tests.service.recorded.playing import assert_same

INPUTS = [*FEED, *REACTOR, "speed"]
MONITORING = ["stage", "status", "fault", "t2", "spe", "residual_t2", "blocks", "missing"]
MONITORING += ["contributors", "movers"]
KINDS = ["silent_feed", "process", "stuck_sensor", "off_spec", "residual"]  # in the manual's order
ALONE = [(name,) for name in scenarios.OPTIONS]
WITH_SERIES = [("series", name) for name in scenarios.OPTIONS if name != "series"]
TOGETHER = ("grades", "specifications", "running", "sentinels", "intermediate", "lags")

with_each_option = pytest.mark.parametrize(
    "options",
    [
        TOGETHER,
        ("series", *TOGETHER),
        *(pytest.param(each, marks=pytest.mark.slow) for each in ALONE + WITH_SERIES),
    ],
    ids="+".join,
)


def plain(value):
    return orjson.loads(orjson.dumps(value, option=orjson.OPT_UTC_Z))


def part(result, names):
    return {name: result.get(name) for name in names}


def kinds_of(result):
    return [alarm["kind"] for alarm in result["alarms"]]


def without_ids(result):
    alarms = [part(each, ["kind", "since", "block", "columns"]) for each in result["alarms"]]
    return result | {"alarms": alarms, "alarm": alarms[0] if alarms else None}


def streamed(server, stream, model, readings, **settings):
    ok(server.put_stream(stream, model, **settings))
    return [without_ids(result) for result in send(server, stream, readings, at_once=64)]


def whole_rows(case):
    """Each reading has its own row's results."""
    return [
        {"time": row["time"].to_pydatetime().replace(tzinfo=UTC), "grade": row["grade"]}
        | {"values": values_of(row, INPUTS + case.outputs)}
        for row in case.later.to_dict("records")
    ]


@with_each_option
def test_every_way_in_gives_the_same_numbers_and_alarms(server, name, options):
    case = scenarios.plant(options)
    model, readings = fit(case.history, case.spec), whole_rows(case)
    server.import_model(name, model.to_bytes())
    table = case.later[["time", "grade", *INPUTS, *case.outputs]]
    same = MONITORING + ([] if "series" in options else ["predictions", "off_spec_probability"])

    # A replay gives a stream's whole answers, at the same lateness and also on a grid.
    compared = [*MONITORING, "predictions", "off_spec_probability", "heading", "time", "alarms"]
    compared += ["residuals"]
    stream = streamed(server, name, name, readings)
    late = readings_of(table, case.outputs, 3, grade="grade")
    closing = {"time": readings[-1]["time"] + timedelta(seconds=1), "values": {"a0": 50.0}}
    on_grid = streamed(server, f"{name}-grid", name, [*readings, closing], interval_seconds=60)
    for found, lateness in (
        (stream, 1),
        (on_grid, 1),
        (streamed(server, f"{name}-3", name, late), 3),
    ):
        replayed = plain(list(model.replay(table, result_delay_steps=lateness)))
        assert_same([part(r, compared) for r in found], [part(r, compared) for r in replayed])

    # A step is `predict`, with the steps since the last idle one as its history.
    samples, history = [], []
    for reading, result in zip(readings, stream, strict=True):
        samples.append(part(reading, ["values", "grade"]) | {"history": history})
        history = [] if result["status"] == "idle" else [*history, reading["values"]][-2:]
    path = f"/v1/models/{name}/predict-batch"
    predicted = ok(server.post(path, json={"samples": samples}))["results"]
    assert_same([part(r, same) for r in stream], [part(r, same) for r in predicted])
    assert {"normal", "fault", "insufficient_data"} <= {result["status"] for result in predicted}

    # So is a unit. Without `series`, its alarms are those of a stream that has no delays.
    inputs = [each | {"values": part(each["values"], INPUTS)} for each in readings]
    at_once = streamed(server, f"{name}-1", name, inputs, on_delay_steps=1, off_delay_steps=1)
    for row in range(0, len(samples), 8):
        unit = ok(server.report(name, f"U{row}", **samples[row]))
        assert_same(part(unit, same), part(predicted[row], same))
        assert kinds_of(unit) == sorted(kinds_of(unit), key=KINDS.index)
        of_stream = kinds_of(at_once[row])
        if {"series", "intermediate"}.isdisjoint(options) and {*of_stream} <= {
            "process",
            "off_spec",
        }:
            unit = ok(
                server.report(name, f"V{row}", **samples[row] | part(inputs[row], ["values"]))
            )
            assert [kind for kind in kinds_of(unit) if kind != "silent_feed"] == of_stream
    assert all(kinds_of(each) == sorted(kinds_of(each), key=KINDS.index) for each in stream)


@pytest.mark.slow
@pytest.mark.parametrize("options", [TOGETHER, ("series", *TOGETHER)], ids="+".join)
def test_without_results_the_tags_explain_all_of_a_step(server, name, options):
    case = scenarios.plant(options)
    server.import_model(name, fit(case.history, case.spec).to_bytes())
    inputs = [each | {"values": part(each["values"], INPUTS)} for each in whole_rows(case)]
    for step in streamed(server, name, name, inputs)[::3]:
        found = ok(server.get(f"/v1/streams/{name}/explanation", params={"time": step["time"]}))
        rests = {output: parts["bias_update"] for output, parts in found["explanations"].items()}
        assert rests == pytest.approx(dict.fromkeys(step["predictions"], 0), abs=1e-6), step["time"]


@cache
def batch_model(seed):
    case = scenarios.batch_plant(seed)
    return case, fit(case.history, case.spec)


@pytest.mark.parametrize("seed", [0, 2])  # with grades, and without
@pytest.mark.slow_except("0")
def test_every_way_in_gives_the_same_for_a_batch(server, name, seed):
    case, model = batch_model(seed)
    server.import_model(name, model.to_bytes())
    made, same = dict(list(case.later.items())[:2]), [*MONITORING, "predictions", "findings"]
    readings = [each | {"grade": "A"} for each in batches.readings_of(made)]
    for reading in readings:
        reading["states"] = {word: reading["values"].pop(word) for word in ("batch", "phase")}
    stream = streamed(server, name, name, readings)
    replayed = plain(list(model.replay(batches.table_of(made).assign(grade="A"))))
    assert_same([part(r, same) for r in stream], [part(r, same) for r in replayed])
    assert [*map(kinds_of, stream)] == [*map(kinds_of, replayed)]
    assert any("process" in kinds_of(result) for result in stream)

    steps = iter(stream)
    for batch_id, batch in made.items():
        for count, (row, step) in enumerate(zip(batch.rows, steps, strict=False), 1):
            about = {"grade": "A", "trajectory": [row]}
            unit = ok(server.report(name, f"unit {batch_id}", batch.materials, **about))
            answer = server.predict(name, batch.materials, grade="A", trajectory=batch.rows[:count])
            assert_same([part(unit, same), part(answer, same)], [part(step, same)] * 2)
            assert kinds_of(unit) == kinds_of(step)
