"""Outputs that are classes, from an uploaded file to units, streams and retraining."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from tests import furnace
from tests.data import output
from tests.engine.test_classes import INPUTS, SPEC, plant
from tests.service.harness import frame, ok, problem

VALUES = {"a": 2.0, "b": 1.0, "c": 1.0, "d": 0.0}  # most likely scrap
SERIES = SPEC | {"series": {}}


def csv(table):
    return table.to_csv(index=False)


def at(minute):
    return f"2026-03-02T08:{minute:02}:00Z"


def test_a_file_of_pass_and_fail_gives_its_own_words_and_the_numbers_it_always_gave(server, name):
    table = plant(200, 0, 2)[0]
    is_good = table["q"] == "good"
    worded = server.upload(csv(table.assign(q=np.where(is_good, "PASS", "Fail"))))
    assert worded["columns"][-1]["states"] == ["Fail", "PASS"]
    server.train(name, worded, SPEC)
    server.train(name, server.upload(csv(table.assign(q=1 * is_good))), SPEC)
    first, second = (server.predict(name, VALUES, version=number) for number in (1, 2))
    assert list(first["classes"]["q"]["probabilities"]) == ["Fail", "PASS"]
    assert first["predictions"] == second["predictions"]
    assert "classes" not in second


@pytest.mark.slow
@pytest.mark.parametrize("column", ["quality", "result", "lab_status", "class"])
@pytest.mark.parametrize("words", [("good", "bad"), ("pass", "fail"), ("OK", "NOK")])
def test_a_verdict_is_not_taken_for_the_quality_of_its_row(server, column, words):
    table = plant(100, 0, 2)[0]
    cells = np.where(table.pop("q") == "good", *words)
    dataset = server.upload(csv(table.assign(**{column: cells})))
    assert [each["missing"] for each in dataset["columns"]] == [0] * 5
    spec = ok(server.get(f"/v1/datasets/{dataset['id']}/proposal"))["spec"]
    assert spec["classes"] == {column: []}


@pytest.mark.slow
def test_scores_comparisons_and_replays_judge_classes(server, name):
    server.train(name, server.upload(csv(plant(500)[0])), SPEC)
    later = plant(300, 1)[0]
    dataset = {"dataset_id": server.upload(csv(later))["id"]}
    scores = frame(server.get(f"/v1/models/{name}/versions/1/scores", params=dataset))
    assert list(scores["q_observed_class"]) == list(later["q"])
    chances = scores[[f"q_probability_{each}" for each in ("good", "rework", "scrap")]]
    compared = ok(server.post(f"/v1/models/{name}/compare", json=dataset | {"versions": [1]}))
    replayed = ok(server.post(f"/v1/models/{name}/replay", json=dataset | {"save_as": "steps"}))
    for found in (compared["versions"][0]["stages"][0], replayed):
        own = found["classes"]["q"]
        assert own["confusion"] == metrics.confusion_matrix(later["q"], scores["q_class"]).tolist()
        assert own["log_loss"] == pytest.approx(metrics.log_loss(later["q"], chances))
        assert found["outputs"] == {}
    steps = server.table({"id": replayed["saved_dataset_id"]})
    assert list(steps["q_class"]) == list(scores["q_class"])


@pytest.mark.slow
def test_units_take_results_in_words_and_health_counts_them(server, name):
    server.train(name, server.upload(csv(plant(500)[0])), SPEC)
    for unit in range(20):
        before = ok(server.report(name, unit, VALUES))
        assert (
            ok(server.report(name, unit, {}, states={"Q": "Good"}))["classes"] == before["classes"]
        )
    assert "one of its classes" in problem(server.report(name, 0, {}, states={"q": "lost"}), 422)
    assert "no classes" in problem(server.report(name, 0, {}, states={"a": "good"}), 422)
    ok(server.report(name, 0, {}, withdraw=["q"]))
    health = ok(server.get(f"/v1/models/{name}/health"))
    assert health["stages"][0]["classes"]["q"]["counts"] == [19, 0, 0]
    assert "the class of 'q' is right in" in health["reasons"][-1]
    exported = server.table(ok(server.post("/v1/datasets/from-units", json={"model": name}), 201))
    assert list(exported["q"][1:]) == ["good"] * 19


@pytest.mark.slow
def test_a_units_result_moves_later_units_but_not_its_own_class(server, name):
    server.train(name, server.upload(csv(plant(500)[0])), SERIES)
    first = ok(server.report(name, 1, VALUES, states={"q": "good"}))["classes"]["q"]
    second = ok(server.report(name, 2, VALUES))["classes"]["q"]
    assert second["probabilities"]["good"] > first["probabilities"]["good"]
    ok(server.report(name, 1, {}, states={"q": "scrap"}))
    assert ok(server.report(name, 2, {}, states={"q": "good"}))["classes"]["q"] == second


@pytest.mark.slow
def test_a_streams_results_keep_their_words_when_a_version_numbers_them_otherwise(server, name):
    dataset = server.upload(csv(plant(500)[0]))
    server.train(name, dataset, SERIES)
    server.train(name, dataset, SERIES | {"classes": {"q": ["scrap", "rework", "good"]}})
    server.put_stream(name, name).raise_for_status()
    readings = [{"time": at(minute), "values": VALUES} for minute in range(4)]
    results = [{"values": {"q": "good"}}, {"states": {"q": "SCRAP"}}, {"values": {"q": 1}}]
    results += [{"values": {"q": "lost"}}]
    readings += [{"time": at(minute), **each} for minute, each in enumerate(results)]
    answer = ok(server.send_readings(name, readings))
    assert [each["code"] for each in answer["skipped"]] == ["invalid_reading"]
    assert answer["results"][0]["classes"]["q"]["value"] == "scrap"
    ok(server.promote(name, 2))
    again = ok(server.send_readings(name, [{"time": at(4), "values": VALUES}, readings[4]]))
    assert [each["code"] for each in again["skipped"]] == ["repeated_result"]
    kept = ok(server.get(f"/v1/streams/{name}/lab-results"))["items"]
    exported = server.table(ok(server.post("/v1/datasets/from-stream", json={"stream": name}), 201))
    words = ["good", "scrap", "rework"]
    assert [each["class_name"] for each in kept] == list(exported["q"][:3]) == words
    trends = ok(server.post(f"/v1/streams/{name}/trends", json={}))
    assert trends["values"]["q"][:3] == [2, 0, 1]
    assert pd.DataFrame(trends["probabilities"]["q"]).sum(axis=1).tolist() == pytest.approx([1] * 5)


@pytest.mark.slow
def test_training_on_the_command_line_prints_the_confusion_matrix(server, name, tmp_path):
    (spec := tmp_path / "spec.json").write_text(json.dumps(SPEC))
    dataset = server.upload(csv(plant(200)[0]))["id"]
    printed = server.cli("train", name, dataset, spec).stdout
    assert "observed q  predicted good  predicted rework  predicted scrap" in printed
    answer = server.cli("predict", name, *(f"{each}=0" for each in INPUTS), "--state", "q=good")
    assert json.loads(answer.stdout)["classes"]["q"]["value"] == "good"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "classes", "high"),
    [
        ("y >= 0", {"q": ["fail", "pass"]}, "pass"),
        ("(y >= -1) + (y >= 1)", {"q": ["cold", "fine", "hot"]}, "hot"),
        ("if(y >= 0, 'pass', 'fail')", {}, "pass"),
        ("if(y >= 0, 'hot', 'cold')", {}, "hot"),
    ],
)
def test_a_formula_gives_the_class_of_a_measured_amount(server, name, formula, classes, high):
    table = plant(300)[0].drop(columns="q")
    table["y"] = table["a"] + 0.3 * np.random.RandomState(1).standard_normal(300)
    dataset = server.upload(csv(table))
    server.train(name, dataset, SERIES | {"calculated": {"q": formula}, "classes": classes})
    assert ok(server.report(name, 1, VALUES | {"y": 2}))["classes"]["q"]["value"] == high
    health = ok(server.get(f"/v1/models/{name}/health"))
    assert health["stages"][0]["classes"]["q"]["accuracy"] == 1
    replayed = ok(server.post(f"/v1/models/{name}/replay", json={"dataset_id": dataset["id"]}))
    assert replayed["classes"]["q"]["accuracy"] > replayed["classes"]["q"]["baseline_accuracy"]
    server.put_stream(name, name).raise_for_status()
    sent = ok(server.send_readings(name, [{"time": at(0), "values": VALUES | {"y": 2}}]))
    kept = ok(server.get(f"/v1/streams/{name}/lab-results"))["items"]
    assert not sent["skipped"]
    assert {each["column"]: each["class_name"] for each in kept} == {"y": None, "q": high}


@pytest.mark.slow
def test_the_ladle_furnace_as_pass_or_fail(server, name):
    dataset, spec = furnace.prepare(server)
    changes = {
        "calculated": spec["calculated"] | {"hot": "`last temperature` >= 1585"},
        "blocks": [*spec["blocks"][:-1], output("tap", 0, ["hot"])],
        "classes": {"hot": ["fail", "pass"]},
        "nonlinear": True,
    }
    server.train(name, dataset, spec | changes)
    query = {"dataset_id": dataset["id"]}
    scores = frame(server.get(f"/v1/models/{name}/versions/1/scores", params=query))
    later = scores[furnace.later_heats(server.table(dataset))]
    passed, chances = later["hot_observed_class"] == "pass", later["hot_probability_pass"]
    assert metrics.roc_auc_score(passed, chances) >= 0.89
    misses = (passed - chances).groupby((10 * chances).astype(int)).sum()
    assert misses.abs().sum() / len(later) < 0.05  # the expected calibration error
