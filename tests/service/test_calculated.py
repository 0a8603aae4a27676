"""A model with formulas and ranges answers as one that was given the columns ready made."""

from datetime import UTC
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests import batches, furnace
from tests.data import block, fit, output
from tests.service.following import send
from tests.service.harness import frame, ok

RAW = ["H2 flow", "monomer", "steam total", "additive", "speed"]
INPUTS = ["ratio", "steam", "smooth", "added"]
READY_MADE = {
    "blocks": [
        block("feed", 0, INPUTS[:3], lags=1),
        block("end", 1, INPUTS[3:]),
        output("lab", 1, ["ln y"]),
    ],
    "running": [{"column": "turning", "minimum": 1}],
    "series": {"max_delay_steps": 2},
    "method": "pls",
    "components": 3,
    "set_aside": False,
}
SPEC = READY_MADE | {
    "calculated": {
        "ratio": "`H2 flow` / monomer",
        "steam": "rate(`steam total`)",
        "smooth": "moving_mean(ratio * monomer, 4)",
        "added": "coalesce(additive, 0)",
        "turning": "speed > 10",
        "ln y": "ln(y)",
    },
    "ranges": {"H2 flow": {"lower": 0}, "y": {"upper": 1000}},
}
TRAINED = 200


@cache
def plant():
    """The raw tags, and beside them what pandas makes of those."""
    random, count = np.random.default_rng(0), TRAINED + 40
    minutes = np.arange(count) + 100 * (np.arange(count) >= TRAINED + 20)
    table = pd.DataFrame(random.normal(10, 1, (count, 3)), columns=[*RAW[:2], "additive"])
    table["time"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(minutes, "min")
    table["steam total"], table["speed"] = random.normal(5, 0.5, count).cumsum(), 50.0
    table.loc[::3, "additive"] = np.nan
    table.loc[[50, TRAINED + 5], "H2 flow"], table.loc[TRAINED + 8, "monomer"] = -5, 0
    table.loc[[80, 81, TRAINED + 12], "speed"] = 0
    is_idle = table["speed"] < 10
    runs = (
        is_idle | is_idle.shift(fill_value=False) | table.index.isin([TRAINED, TRAINED + 20])
    ).cumsum()
    flow = table["H2 flow"].where(table["H2 flow"] > 0).where(table["monomer"] != 0)
    table["ratio"], table["turning"] = flow / table["monomer"], 1.0 - is_idle
    table["steam"] = 60 * table["steam total"].groupby(runs).diff()
    table["smooth"] = flow.groupby(runs).transform(lambda a: a.rolling(4, 1).mean())
    table["added"] = table["additive"].fillna(0)
    effects = table[INPUTS].fillna(table[INPUTS].mean()) @ [1, 0.005, 0.1, 0.02]
    table["y"] = np.exp(effects + random.normal(0, 0.02, count))
    table.loc[[20, TRAINED + 3], "y"] = 99_999
    table["ln y"] = np.log(table["y"].where(table["y"] < 1000))
    return table[["time", *RAW, "y"]], table[["time", *INPUTS, "turning", "ln y"]]


@cache
def models():
    return [
        fit(table[:TRAINED], spec) for table, spec in zip(plant(), (SPEC, READY_MADE), strict=True)
    ]


def values_of(table):
    return table.drop(columns="time").astype(object).where(table.notna(), None).to_dict("records")


def readings_of(table):
    pairs = zip(table["time"], values_of(table), strict=True)
    return [{"time": time.to_pydatetime().replace(tzinfo=UTC), "values": v} for time, v in pairs]


def numbers(results):
    """The prediction and T² of each."""
    parts = ((each["predictions"].get("ln y"), each["t2"]) for each in results)
    return np.array([[part["value"] if part else np.nan for part in pair] for pair in parts])


def codes(result):
    return [each["code"] for each in result["warnings"]]


@pytest.fixture
def served(server, name):
    server.import_model(name, models()[0].to_bytes())
    return name


def test_a_table_a_replay_and_a_stream_answer_as_with_ready_made_columns(server, served):
    (model, twin), (raw, made) = models(), (table[TRAINED:] for table in plant())
    scored, expected = model.score_table(raw), twin.score_table(made)
    np.testing.assert_allclose(scored["t2"]["value"], expected["t2"]["value"], rtol=1e-6)
    assert scored["missing"][5] == ("ratio", "H2 flow")
    assert scored["missing"][8] == ("ratio",)
    assert [row for row, found in enumerate(scored["warnings"]) if "out_of_range" in found] == [
        3,
        5,
    ]
    assert model.diagnose(raw)["samples"] == twin.diagnose(made)["samples"]

    expected = numbers(twin.replay(made))
    np.testing.assert_allclose(numbers(model.replay(raw)), expected, rtol=1e-6)
    for stream, options in (
        (served, {}),
        (f"{served}-grid", {"interval_seconds": 60, "max_gap_seconds": 60}),
    ):
        ok(server.put_stream(stream, served, **options))
        results = send(server, stream, readings_of(raw), at_once=7)
        np.testing.assert_allclose(numbers(results), expected[: len(results)], rtol=1e-6)
        assert len(results) >= 39
        assert not any(each["ignored"] for each in results)
        assert "out_of_range" in codes(results[5])

    path = f"/v1/streams/{served}"
    tags = ok(server.get(f"{path}/tags"))
    assert tags["unknown"] == tags["lacking"] == []
    assert ok(server.get(f"{path}/diagnosis"))["samples"] > 30
    trends = ok(server.post(f"{path}/trends", json={"columns": ["smooth", "steam"]}))
    for column in "smooth", "steam":
        np.testing.assert_allclose(
            np.array(trends["values"][column], float), made[column], rtol=1e-5
        )


def test_predict_takes_raw_tags_and_names_those_that_are_lacking(server, served):
    rows, made = values_of(plant()[0][[*RAW, "time"]][:10]), values_of(plant()[1][:10])
    answer = server.predict(served, rows[-1], history=rows[:-1])
    expected = models()[1].score(made[-1], history=made[:-1])
    np.testing.assert_allclose(numbers([answer]), numbers([expected]), rtol=1e-6)
    version = ok(server.get(f"/v1/models/{served}/versions/1"))
    assert (version["sources"]["smooth"], version["history_rows"]) == (RAW[:2], 4)
    assert version["summary"]["warnings"][0]["columns"] == ["H2 flow", "y"]
    assert answer["ignored"] == answer["missing"] == answer["warnings"] == []

    alone = server.predict(served, rows[-1], include=["contributions"])
    read = {each["column"]: each["value"] for each in alone["contributions"] if not each["lag"]}
    assert read["smooth"] == pytest.approx(rows[-1]["H2 flow"])
    assert alone["missing"] == ["steam"]
    assert "incomplete_history" in codes(alone)
    lacking = server.predict(served, rows[-1] | {"monomer": None, "ratio": 1}, history=rows[:-1])
    assert lacking["missing"] == ["ratio", "monomer"]
    assert lacking["ignored"] == ["ratio"]


def test_a_unit_reaches_a_stage_by_its_raw_tags_and_never_learns_an_impossible_result(
    server, served
):
    *history, row = values_of(plant()[0][[*RAW, "time"]][:8])
    additive = {"additive": row.pop("additive")}
    assert ok(server.report(served, "U", row, history=history))["stage"] == 0
    assert ok(server.report(served, "U", additive))["stage"] == 1
    assert "out_of_range" in codes(ok(server.report(served, "U", {"y": 5000})))
    path = f"/v1/models/{served}/units/U"
    assert ok(server.get(path))["outcomes"] == []
    assert ok(server.report(served, "U", {"y": 40}))["ignored"] == []
    assert {each["observed"] for each in ok(server.get(path))["outcomes"]} == {np.log(40)}
    exported = ok(server.post("/v1/datasets/from-units", json={"model": served}), 201)
    assert {c["name"] for c in exported["columns"][3:]} == {*RAW, "y"}


@pytest.mark.slow
def test_a_stream_gives_raw_tags_to_train_on_and_a_new_version_takes_over_its_windows(
    server, served
):
    raw = plant()[0]
    readings = readings_of(raw)
    ok(server.put_stream(served, served))
    ok(server.put_stream(f"{served}-all", served))
    answer = ok(server.send_readings(served, readings[:150]))
    assert (20, "out_of_range") in [(each["index"], each["code"]) for each in answer["skipped"]]
    dataset = ok(server.post("/v1/datasets/from-stream", json={"stream": served}), 201)
    assert {column["name"] for column in dataset["columns"]} == set(raw)
    version = server.train(served, dataset, SPEC)
    ok(server.promote(served, version))
    taken_over = send(server, served, readings[150:160])
    all_along = send(server, f"{served}-all", readings[:160])[150:]
    np.testing.assert_allclose(numbers(taken_over), numbers(all_along), rtol=1e-3)

    request = {"dataset_id": dataset["id"], "versions": [version]}
    compared = ok(server.post(f"/v1/models/{served}/compare", json=request))
    assert compared["versions"][0]["stages"][-1]["outputs"]["ln y"]["rmse"] < 0.1
    request = {"dataset_id": dataset["id"], "columns": ["ratio", "monomer"]}
    trends = ok(server.post(f"/v1/models/{served}/versions/{version}/trends", json=request))
    np.testing.assert_allclose(
        np.array(trends["values"]["ratio"], float), plant()[1]["ratio"][:150]
    )
    path = f"/v1/models/{served}/replay"
    assert (
        ok(server.post(path, json={"dataset_id": dataset["id"]}))["outputs"]["ln y"]["rmse"] < 0.1
    )

    withdrawal = {"time": readings[155]["time"], "withdraw": ["y"]}
    assert ok(server.send_readings(served, [withdrawal]))["skipped"] == []
    listed = ok(server.get(f"/v1/streams/{served}/lab-results", params={"limit": 1000}))["items"]
    assert {each["column"] for each in listed if each["value"] is None} == {"y", "ln y"}


def test_a_time_is_sent_as_text_or_as_seconds(server, name):
    start = pd.Series(pd.date_range("2026-01-01", periods=30, freq="h"))
    lengths = np.random.default_rng(0).integers(10, 50, 30)
    table = pd.DataFrame(
        {"start": start, "end": start + pd.to_timedelta(lengths, "min"), "y": lengths}
    )
    spec = {"blocks": [block("x", 0, ["length"]), output("y", 0, ["y"])]}
    server.import_model(
        name, fit(table, spec, calculated={"length": "minutes(end - start)"}).to_bytes()
    )
    times = {"start": "2026-05-01T08:00:00Z", "end": "2026-05-01T10:25:00+02:00"}
    ok(server.put_stream(name, name, timezone="Europe/Oslo"))
    local = times | {"end": "2026-05-01 10:25"}
    for answer in (
        server.predict(name, times),
        server.predict(name, {"start": 0, "end": 1500}),
        ok(server.report(name, "U", times)),
        *send(server, name, [{"time": times["end"], "values": local}]),
    ):
        assert answer["predictions"]["y"]["value"] == pytest.approx(25)
    for values in {"y": times["end"]}, {"end": "2026-13-45"}:
        assert server.post(f"/v1/models/{name}/predict", json={"values": values}).status_code == 422


@pytest.mark.slow
def test_a_batch_has_formulas_in_its_rows_and_its_constants():
    made = {f"B{seed}": batches.timed(batches.stretched(seed)) for seed in range(21)}
    *_, batch = made.values()
    batch.rows[30]["values"]["x1"] = 1e6
    raw = batches.table_of(made)
    raw["time"] = pd.date_range("2026-01-01", periods=len(raw), freq="min")
    calculated = {
        "mean": "moving_mean(x0, 5) + feed",
        "rise": "rate(x1)",
        "cube": "feed^3",
        "z": "y + feed",
    }
    ready = raw.assign(
        mean=raw.groupby("batch")["x0"].transform(lambda a: a.rolling(5, 1).mean()) + raw["feed"],
        rise=60 * raw["x1"].where(raw["x1"] < 100).groupby(raw["batch"]).diff(),
        cube=raw["feed"] ** 3,
        z=raw["y"] + raw["feed"],
    )
    blocks = [
        block("feed", 0, ["cube"]),
        block("vessel", 1, ["mean", "rise", "x2"], trajectory=True),
    ]
    spec = batches.STRETCHED_SPEC | {"blocks": [*blocks, output("lab", 1, ["z"])]}
    is_last = raw["batch"] == "B20"
    model = fit(raw[~is_last], spec, calculated=calculated, ranges={"x1": {"upper": 100}})
    expected = fit(ready[~is_last], spec).score_table(ready[is_last])
    scored = model.score_table(raw[is_last])
    assert scored["warnings"][0] == ("out_of_range",)
    assert scored["observed"]["z"] == pytest.approx(expected["observed"]["z"])
    value = expected["predictions"]["z"]["value"][0]
    assert scored["predictions"]["z"]["value"][0] == pytest.approx(value)
    judged, followed = batches.judged(model, batch), batches.followed(model, batch)
    assert "out_of_range" in codes(judged)
    assert "out_of_range" in codes(followed[30])
    for result in judged, followed[-1]:
        assert result["predictions"]["z"]["value"] == pytest.approx(value)
    replayed = list(model.replay(raw[is_last]))
    assert replayed[-1]["t2"] == pytest.approx(followed[-2]["t2"])


@pytest.mark.slow
def test_the_ladle_furnace_goes_from_its_raw_files_to_a_model(server, name):
    dataset, spec = furnace.prepare(server)
    server.train(name, dataset, spec)
    scores = frame(
        server.get(f"/v1/models/{name}/versions/1/scores", params={"dataset_id": dataset["id"]})
    )
    errors = scores["last temperature_error"][furnace.later_heats(server.table(dataset))]
    assert errors.count() == 699
    assert np.sqrt(np.mean(errors**2)) < 8.7
    assert scores["warnings"].str.contains("out_of_range").sum() >= 4
