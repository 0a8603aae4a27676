"""Upload, train and predict over HTTP, on the public data."""

import json

import numpy as np
import pytest

from service.demo import simulator
from tests.data import Plant, ldpe, shared, shared_spec
from tests.service.harness import QUICK_SPEC, frame, ok, problem


@pytest.mark.database
def test_ldpe_fault_is_found_at_its_stage_and_again_after_a_kill(process_server):
    server, table = process_server, ldpe()
    server.train("ldpe", server.upload(table.head(50).to_csv()), shared_spec("ldpe"))

    def answers():
        return [server.predict("ldpe", table.loc[54].to_dict(), stage=stage) for stage in range(3)]

    before = answers()
    assert [answer["status"] for answer in before] == ["normal", "normal", "fault"]
    assert before[2]["fault_block"] == before[2]["contributors"][0]["block"] == "zone2"
    assert list(before[0]["predictions"]) == ["Conv", "Mn", "Mw", "LCB", "SCB"]
    server.restart()
    assert answers() == before


@pytest.mark.slow
def test_tablet_files_upload_as_they_are_join_train_and_predict(server, name):
    laboratory, process = (
        server.upload(shared(f"data/tablets/{file}").read_bytes(), file)
        for file in ("Laboratory.csv", "Process.csv")
    )
    assert sum(column["missing"] for column in laboratory["columns"]) == 563
    kinds = {c["name"]: c["kind"] for c in laboratory["columns"] + process["columns"]}
    assert {name for name, kind in kinds.items() if kind != "number"} == {"strength", "start"}
    request = {"dataset_ids": [laboratory["id"], process["id"]], "key": "batch"}
    joined = ok(server.post("/v1/datasets/join", json=request), 201)
    assert joined["rows"] == 1005
    server.train(name, joined, shared_spec("tablets", method="mbpls", grade_column="code"))
    row = server.table(joined).select_dtypes("number").iloc[500].dropna().to_dict()
    for stage in range(3):
        answer = server.predict(name, row, stage=stage)
        assert answer["stage"] == stage
        assert all(
            own["lower"] < own["value"] < own["upper"] for own in answer["predictions"].values()
        )
        assert answer["predictions"]
        assert not answer["warnings"]


@pytest.mark.database
def test_a_version_records_where_it_came_from(server, history, line):
    version = ok(server.get(f"/v1/models/{line}/versions/1"))
    assert (version["dataset_id"], version["dataset_hash"]) == (history["id"], history["hash"])
    assert (version["format_version"], version["aliases"]) == (5, ["production"])
    assert version["spec"]["edges"] == QUICK_SPEC["edges"]
    assert version["spec"]["units"]["hardness"] == "N"
    errors = [stage["outputs"]["hardness"]["rmsecv"] for stage in version["summary"]["stages"]]
    assert errors[0] > errors[2] == pytest.approx(2, rel=0.3)  # the simulator's laboratory noise


@pytest.mark.database
def test_the_reports_equation_reproduces_served_predictions(server, line):
    readings = simulator.batch(5000)
    equation = ok(server.get(f"/v1/models/{line}/versions/1/report"))["stages"][1]["equations"][
        "hardness"
    ]
    by_hand = equation["intercept"] + sum(
        c * readings[n] for n, c in equation["coefficients"].items()
    )
    served = server.predict(line, readings, stage=1)["predictions"]["hardness"]["value"]
    assert served == pytest.approx(by_hand)


@pytest.mark.parametrize("method", ["pls", "network", "path", "block_pls", "pca", "mbpca", "auto"])
@pytest.mark.slow_except("pls", "mbpca")
def test_every_method_serves(server, history, name, method):
    server.train(name, history, simulator.SPEC | {"method": method})
    answer = server.predict(name, simulator.batch(5000, "poor_lubrication"), include=["scores"])
    assert answer["contributors"][0]["column"] == "ejection_force"
    assert ok(server.get(f"/v1/models/{name}/versions/1/report"))["stages"][2]["fits"]


def test_a_sample_gets_the_same_answer_alone_and_in_a_batch(server, line):
    samples = [
        {"values": simulator.batch(1), "sample_id": "a"},
        {"values": simulator.batch(2, "damp_lot"), "stage": 0, "include": ["forecasts"]},
        {"values": simulator.batch(3) | {"api_moisture": None, "stranger": 1}},
        {"values": {}},
    ]
    results = ok(server.post(f"/v1/models/{line}/predict-batch", json={"samples": samples}))[
        "results"
    ]
    assert results == [server.predict(line, **sample) for sample in samples]
    assert "granule_size" in results[1]["forecasts"]
    assert (results[2]["missing"], results[2]["ignored"]) == (["api_moisture"], ["stranger"])
    assert (results[3]["status"], results[3]["fault"]) == ("insufficient_data", None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"blocks": [{"name": "b", "stage": 0, "columns": ["hardnes"]}], "edges": None},
            "Did you mean 'hardness'",
        ),
        ({"edges": [{"source": "press", "target": "powders"}]}, "'press'"),
        ({"method": "magic"}, "spec.method"),
        ({"componets": 2}, "spec.componets"),
    ],
)
def test_a_bad_spec_is_refused_at_once(server, history, name, change, cause):
    spec = QUICK_SPEC | {"specifications": {}, "method": "auto"} | change
    assert cause in problem(server.submit(name, history, spec), 422)
    assert ok(server.get("/v1/jobs", params={"model": name}))["total"] == 0


def test_rows_are_selected_without_a_second_upload(server, history, name):
    select = [{"column": "batch", "values": ["H-0001", "H-0002"], "exclude": True}]
    server.train(name, history, QUICK_SPEC | {"select": select})
    assert ok(server.get(f"/v1/models/{name}/versions/1"))["summary"]["rows"] == 298


@pytest.mark.database
def test_a_datasets_sentinels_apply_when_scoring(server, name):
    server.train(name, server.upload(sentinels=["-9999"]))
    assert server.predict(name, simulator.batch(1) | {"inlet_air": -9999})["missing"] == [
        "inlet_air"
    ]


@pytest.mark.database
def test_a_scored_dataset_holds_the_served_answers_and_their_errors(server, history, name):
    spec = QUICK_SPEC | {
        "blocks": [QUICK_SPEC["blocks"][0] | {"lags": 1}, *QUICK_SPEC["blocks"][1:]]
    }
    server.train(name, history, spec)
    query = {"dataset_id": history["id"], "stage": 1}
    scores = frame(server.get(f"/v1/models/{name}/versions/1/scores", params=query))
    served = server.predict(name, simulator.batch(8), stage=1, history=[simulator.batch(7)])
    row = scores.iloc[7]
    assert (len(scores), row["batch"], row["t2"]) == (300, "H-0008", served["t2"]["value"])
    assert row["hardness_predicted"] == served["predictions"]["hardness"]["value"]
    assert row["hardness_error"] == simulator.batch(8)["hardness"] - row["hardness_predicted"]

    server.train(name, history, spec | {"components": 1})
    request = {"dataset_id": history["id"], "versions": [1, 2]}
    full, poor = (
        v["stages"] for v in ok(server.post(f"/v1/models/{name}/compare", json=request))["versions"]
    )
    assert full[1]["outputs"]["hardness"]["rmse"] == pytest.approx(
        np.sqrt((scores["hardness_error"] ** 2).mean())
    )
    assert full[1]["alarm_rate"] == scores["fault"].mean()
    assert poor[2]["outputs"]["hardness"]["rmse"] > full[2]["outputs"]["hardness"]["rmse"]


@pytest.mark.slow
def test_a_long_dataset_with_grades_and_bad_values_is_scored_as_it_is_served(server, name):
    plant = Plant()
    table = plant.with_gaps(plant.rows(5010), 0.02).assign(grade=[25, 40, 25] * 1670)
    table.loc[5001, ["b0", "y0"]] = -999
    table.loc[5002, "grade"] = 99
    table.loc[5003, "b1"] = 50
    table.loc[5004, plant.inputs[:-1]] = None
    a, *others = plant.spec["blocks"]
    spec = {"blocks": [a | {"lags": 1}, *others], "grade_column": "grade", "sentinels": [-999]}
    server.train(name, server.upload(table[:200].to_csv(index=False)), plant.spec | spec)
    dataset = server.upload(table.rename(columns=str.upper).to_csv(index=False))
    query = {"dataset_id": dataset["id"]}
    scores = frame(server.get(f"/v1/models/{name}/versions/1/scores", params=query))

    assert scores["row"].tolist() == list(range(1, 5011))
    assert (scores["missing"][5001], scores["warnings"][5002]) == ("'b0'", "unknown_grade")
    assert (scores["first_contributor"][5003], scores["fault_block"][5003]) == ("b1", "b")
    assert scores.loc[5001, ["y0_observed", "y0_error"]].isna().all()
    assert scores.loc[5004, ["fault", "t2", "t2_limit", "y1_predicted"]].isna().all()
    rows = json.loads(table.to_json(orient="records", double_precision=15))
    for row in range(4998, 5004):  # the file is written 5,000 rows at a time
        served = server.predict(name, rows[row], history=[rows[row - 1]])
        expected = [served["spe"]["value"], served["predictions"]["y1"]["upper"]]
        assert scores.loc[row, ["spe", "y1_upper"]].tolist() == pytest.approx(expected)

    request = query | {"versions": [1]}
    last = ok(server.post(f"/v1/models/{name}/compare", json=request))["versions"][0]["stages"][-1]
    errors = scores["y0_error"].dropna()
    is_inside = scores["y0_observed"].between(scores["y0_lower"], scores["y0_upper"])
    assert last["samples"] == scores["fault"].count()
    assert last["outputs"]["y0"]["count"] == len(errors)
    assert last["outputs"]["y0"]["bias"] == pytest.approx(errors.mean())
    assert last["outputs"]["y0"]["coverage"] == is_inside.sum() / len(errors)
