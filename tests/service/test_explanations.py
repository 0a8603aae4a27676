"""Predictions split among the tags, on plants whose true parts are plain to see."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest

from service.demo import reactor
from tests.data import ROOT, block, output
from tests.lines import START, readings_of, wandering
from tests.service.following import send
from tests.service.harness import frame, ok, problem

HISTORY, DELAY = 1200, 12


def plant(rows=HISTORY + 120):
    """y is 2 a, twelve minutes earlier, less b. Its results read 3 higher after the history."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(10 + wandering(random, (rows, 2), 0.7), columns=["a", "b"])
    table["y"] = 2 * table.a.shift(DELAY) - table.b + 0.02 * random.normal(size=rows)
    table["y"] += 0.3 * wandering(random, rows, 0.995) + 3 * (table.index >= HISTORY)
    return table.assign(time=pd.date_range(START, periods=rows, freq="min"))


def spec(**options):
    blocks = [block("feed", 0, ["a"]), block("kiln", 0, ["b"]), output("lab", 0, ["y"])]
    series = {"max_delay_steps": 20, "bias_follows_alarm": True}
    return {"blocks": blocks, "series": series} | options


def total(parts):
    return parts["baseline"] + sum(parts["tags"].values()) + parts["bias_update"]


def parts_of(result, name="y"):
    """They must add up to the prediction."""
    parts = result["explanations"][name]
    assert total(parts) == pytest.approx(result["predictions"][name]["value"], abs=1e-9)
    return parts


def step(server, stream, **query):
    return server.get(f"/v1/streams/{stream}/explanation", params=query)


def stages(server, model, unit):
    path = f"/v1/models/{model}/units/{unit}"
    return ok(server.get(path, params={"include": "explanations"}))["stages"]


@pytest.fixture(scope="module")
def kiln(server):
    server.train("kiln", server.upload(plant()[:HISTORY].to_csv(index=False)), spec())
    return "kiln"


def test_a_sample_is_explained_in_the_steady_state(server, kiln):
    usual, values = plant()[:HISTORY], {"a": 11, "b": 8}
    answer = server.predict(kiln, values, include=["explanations"])
    truth = {"a": 2 * (11 - usual.a.mean()), "b": usual.b.mean() - 8}
    assert parts_of(answer)["tags"] == pytest.approx(truth, abs=0.1)
    assert parts_of(answer)["bias_update"] == 0
    body = {"samples": [{"values": values}], "include": ["explanations"]}
    (alike,) = ok(server.post(f"/v1/models/{kiln}/predict-batch", json=body))["results"]
    assert alike["explanations"] == answer["explanations"]


def test_a_step_is_explained_by_the_delayed_readings_and_the_bias_update(server, kiln, name):
    table = plant()
    usual, later = table[:HISTORY], table[HISTORY:].reset_index(drop=True)
    later["y"] = later.y.where(later.index >= 60)
    ok(server.put_stream(name, kiln))
    assert "no step yet" in problem(step(server, name), 404, "step_not_found")
    results = send(server, name, readings_of(later))
    for row, query in (50, {"time": "2024-01-01T20:50:30Z"}), (len(later) - 1, {}):
        found = ok(step(server, name, **query))
        assert found == results[row] | {"explanations": found["explanations"]}
        truth = {
            "a": 2 * (later.a[row - DELAY] - usual.a.mean()),
            "b": usual.b.mean() - later.b[row],
        }
        assert parts_of(found)["tags"] == pytest.approx(truth, abs=0.15)
    assert parts_of(found)["bias_update"] == pytest.approx(3, abs=0.7)
    problem(step(server, name, time="2020-01-01T00:00:00Z"), 404, "step_not_found")


@pytest.mark.slow
def test_a_datasets_row_is_explained_as_it_is_scored(server, kiln):
    table = plant()
    asked = {"dataset_id": server.upload(table.to_csv(index=False))["id"]}
    scores = frame(server.get(f"/v1/models/{kiln}/versions/1/scores", params=asked))
    path = f"/v1/models/{kiln}/explain"
    parts = ok(server.post(path, json=asked | {"row": 101}))["explanations"]["y"]
    assert total(parts) == pytest.approx(scores.y_predicted[100])
    truth = 2 * (table.a[100 - DELAY] - table.a[:HISTORY].mean())
    assert parts["tags"]["a"] == pytest.approx(truth, abs=0.1)
    assert "no row 9,999" in problem(server.post(path, json=asked | {"row": 9999}), 422)


@pytest.mark.slow
def test_a_step_keeps_the_version_that_made_it(server, kiln, name):
    table = plant()
    server.train(
        name, server.upload(table[:HISTORY].assign(y=-table.y).to_csv(index=False)), spec()
    )
    readings = readings_of(table[HISTORY:].drop(columns="y"), ())
    ok(server.put_stream(name, kiln))
    first = send(server, name, readings[:60])[-1]
    before = ok(step(server, name))
    ok(server.put_stream(name, name))
    send(server, name, readings[60:])
    assert ok(step(server, name, time=first["time"])) == before
    assert ok(step(server, name))["model"] == name


def test_a_unit_is_explained_with_what_earlier_units_taught(server, kiln):
    values = {"a": 11, "b": 8}
    alone = parts_of(server.predict(kiln, values, include=["explanations"]))
    for number in range(12):
        ok(server.report(kiln, f"lot/{number}", values | {"y": 2 * 11 - 8 + 3}))
    parts = parts_of(stages(server, kiln, "lot/11")[-1])
    assert parts["tags"] == pytest.approx(alone["tags"])
    assert parts["bias_update"] == pytest.approx(3, abs=0.7)
    assert "explanations" not in ok(server.get(f"/v1/models/{kiln}/units/lot/11"))["stages"][0]


@pytest.mark.slow
@pytest.mark.parametrize("series", [None, {"max_delay_steps": 8}])
@pytest.mark.parametrize("interval", [None, 60])
def test_only_the_intermediate_results_that_had_come_take_part(server, name, series, interval):
    """No result of y comes, so anything in its bias update would be a fault of the split."""
    random, rows = np.random.default_rng(1), 900
    table = pd.DataFrame(wandering(random, (rows, 3), 0.9), columns=["a", "b", "m"])
    table["m"] += table.a
    table["y"] = 2 * table.m.shift(4 if series else 0) + table.b + 0.05 * random.normal(size=rows)
    table["time"] = pd.date_range(START, periods=rows, freq="min")
    blocks = [block("feed", 0, ["a"]), output("mid", 0, ["m"]), block("kiln", 1, ["b"])]
    asked = {"blocks": [*blocks, output("lab", 1, ["y"])], "series": series}
    links = ("feed", "mid"), ("mid", "lab"), ("kiln", "lab")
    asked["edges"] = [{"source": source, "target": target} for source, target in links]
    server.train(name, server.upload(table[:800].to_csv(index=False)), asked)
    ok(server.put_stream(name, name, interval_seconds=interval))
    later = table[800:].drop(columns="y")
    readings = readings_of(later[:50], ["m"], late=7, every=3) + readings_of(later[50:], ())
    found = [ok(step(server, name, time=r["time"])) for r in send(server, name, readings)[20::5]]
    assert all(abs(parts_of(each)["tags"]["m"]) > 0 for each in found)
    rests = np.array([parts_of(each)["bias_update"] for each in found])
    assert rests == pytest.approx(0, abs=1e-6)

    ok(server.report(name, "lot", {"a": 1, "b": 1}))
    moved = ok(server.report(name, "lot", {"m": 3}))["predictions"]["y"]["value"]
    assert moved == pytest.approx(2 * 3 + 1, abs=0.1)
    assert parts_of(stages(server, name, "lot")[-1])["bias_update"] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_batch_is_explained_by_its_tags(server, name):
    files = (export(range(40)) for export in (reactor.historian_csv, reactor.records_csv))
    rows, records = (pd.read_csv(io.StringIO(each)) for each in files)
    dataset = server.upload(rows.merge(records, on="batch").to_csv(index=False))
    server.train(name, dataset, reactor.SPEC | {"method": "mbpls"})
    batch = reactor.batch(99)
    for more in batch.rows[:50], batch.rows[50:]:
        ok(server.report(name, "B", batch.materials, trajectory=more, finished=len(more) != 50))
        for result in stages(server, name, "B"):
            parts = parts_of(result, "viscosity")
            assert parts["bias_update"] == pytest.approx(0, abs=1e-6)
    lengths = (f"{phase} length" for phase in reactor.PHASES)
    assert set(parts["tags"]) == {*reactor.TAGS, *reactor.MATERIALS, *lengths}
    ok(server.put_stream(name, name))
    reading = {"time": START.isoformat(), "values": batch.rows[0]["values"]}
    send(server, name, [reading | {"states": {"batch": "C", "phase": reactor.PHASES[0]}}])
    problem(step(server, name), 422, "stream_of_batches")


def test_an_earlier_releases_dynamics_are_not_passed_off_as_a_bias_update(server, name):
    file = (ROOT / "tests/stored/format-4/flow.model").read_bytes()
    ok(server.post(f"/v1/models/{name}/import", files={"file": file}), 201)
    first = ok(server.get(f"/v1/models/{name}/versions/1"))["spec"]["blocks"][0]
    ok(server.put_stream(name, name, version=1))
    send(server, name, [{"time": START.isoformat(), "values": dict.fromkeys(first["columns"], 1)}])
    assert "Train it again" in problem(step(server, name), 422, "version_too_old")


@pytest.mark.slow
def test_the_command_line(process_server, name):
    server, table = process_server, plant()
    server.train(name, server.upload(table[:HISTORY].to_csv(index=False)), spec())
    printed = server.cli("drivers", name).stdout
    gain, dead_time = re.search(r"(?m)^y +a +\S+% +(\S+) +- +(\d+)", printed).groups()
    assert (float(gain), int(dead_time)) == (pytest.approx(2, abs=0.1), DELAY)
    assert "stages are 0" in server.cli("drivers", name, "--stage", 3).stderr
    assert "explanations" in json.loads(
        server.cli("predict", name, "a=9", "b=9", "--explain").stdout
    )

    ok(server.put_stream(name, name))
    last = send(server, name, readings_of(table[HISTORY:]))[-1]
    unit = ok(server.report(name, "lot/1", {"a": 11, "b": 8}))
    for given, options in (last, ()), (unit, ("--unit", "lot/1")):
        printed = server.cli("explain", name, *options).stdout
        *parts, whole = map(float, re.findall(r"(?m)^y .* (\S+)$", printed))
        assert [sum(parts), whole] == pytest.approx(
            [given["predictions"]["y"]["value"]] * 2, abs=1e-3
        )
