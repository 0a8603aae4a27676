"""What each release stored must open, and give the answers that it gave then."""

import json
import shutil
from datetime import datetime
from pathlib import Path

import orjson
import psycopg
import pytest

from engine import Model, StreamState
from service.demo import simulator
from tests.service.conftest import in_process
from tests.service.harness import ok, problem
from tests.stored.make import KEY, MODEL


def in_each_folder_with(file):
    folders = sorted(found.parent for found in Path(__file__).parent.glob(f"format-*/{file}"))
    assert folders
    return pytest.mark.parametrize("folder", folders, ids=lambda folder: folder.name)


def assert_still(found, then, where="answer"):
    """Fields may have been added since, and arithmetic may round differently."""
    if isinstance(then, dict):
        for name in then:
            assert_still(found[name], then[name], f"{where}.{name}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(found, then, strict=True)):
            assert_still(*pair, f"{where}[{index}]")
    else:
        assert found == (pytest.approx(then, rel=1e-7) if isinstance(then, float) else then), where


def recorded(folder, name="answers.json"):
    return json.loads((folder / name).read_text())


def assert_opens_whole_and_goes_on(folder, tmp_path, **settings):
    settings |= {f"{kind}_retention_days": 36_500 for kind in ("unit", "stream", "alarm")}
    with in_process(tmp_path, **settings) as server:
        problem(server.get("/v1/datasets"), 401)
        server.headers["X-API-Key"] = KEY
        onward = recorded(folder, "onward.json") if (folder / "onward.json").exists() else []
        for own in recorded(folder) + onward:
            assert_still(ok(server.request(**own["call"])), own["answer"])
        version = ok(server.get(f"{MODEL}/versions/2"))
        assert server.train("line", {"id": version["dataset_id"]}, version["spec"]) == 3
        assert ok(server.promote("line", 3, "trial"))["previous_version"] == 2
        ok(server.report("line", "U-2", simulator.batch(102), grade="B"))
        assert ok(server.get(f"{MODEL}/units"))["total"] == 2


@in_each_folder_with("stagewise.db")
@pytest.mark.slow_except("format-1", "format-4-revision-6", "format-5")
def test_a_stored_sqlite_database_opens_whole_and_goes_on(folder, tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copy(folder / "stagewise.db", tmp_path / "data")
    assert_opens_whole_and_goes_on(folder, tmp_path)


@in_each_folder_with("stagewise.sql")
@pytest.mark.slow
def test_a_stored_postgres_database_opens_whole_and_goes_on(folder, tmp_path, postgres):
    with psycopg.connect(postgres.url) as connection:
        connection.execute((folder / "stagewise.sql").read_bytes())
    assert_opens_whole_and_goes_on(folder, tmp_path, database_url=postgres.url)


@in_each_folder_with("line.model")
def test_a_stored_model_file_gives_its_answers(folder, tmp_path):
    with in_process(tmp_path) as server:
        ok(
            server.post(f"{MODEL}/import", files={"file": (folder / "line.model").read_bytes()}),
            201,
        )
        predictions = [own for own in recorded(folder) if own["call"]["method"] == "POST"]
        assert predictions
        for own in predictions:
            assert_still(ok(server.request(**own["call"])), own["answer"])


@in_each_folder_with("flow.state")
def test_a_stored_state_goes_on_as_its_stream_did(folder):
    model = Model.from_bytes((folder / "flow.model").read_bytes())
    state, results = StreamState.from_bytes((folder / "flow.state").read_bytes()), []
    sent = recorded(folder, "onward.json")[0]
    for reading in sent["call"]["json"]["readings"]:
        state, outcome = model.step(
            state, reading | {"time": datetime.fromisoformat(reading["time"])}
        )
        results += orjson.loads(orjson.dumps(outcome["results"], option=orjson.OPT_UTC_Z))
    of_the_service = {"model": "flow", "version": 1, "sample_id": None}
    assert_still([result | of_the_service for result in results], sent["answer"]["results"])


def test_a_result_from_before_the_bias_history_was_kept_apart_can_still_be_withdrawn(tmp_path):
    """After a step that has moved them."""
    folder = Path(__file__).parent / "format-4"
    withdrawal, *later = recorded(folder, "onward.json")[0]["call"]["json"]["readings"]
    steps = [reading for reading in later if "y" not in reading["values"]]
    (tmp_path / "data").mkdir()
    shutil.copy(folder / "stagewise.db", tmp_path / "data")
    model = Model.from_bytes((folder / "flow.model").read_bytes())
    state = StreamState.from_bytes((folder / "flow.state").read_bytes())
    with in_process(tmp_path, stream_retention_days=36_500) as server:
        server.headers["X-API-Key"] = KEY
        for reading in [*steps[:4], withdrawal, *steps[4:6]]:
            time = datetime.fromisoformat(reading["time"])
            state, outcome = model.step(state, reading | {"time": time})
            answer = ok(server.send_readings("flow-1", [reading]))
            assert not answer["skipped"]
            for found, expected in zip(answer["results"], outcome["results"], strict=True):
                assert_still(found["predictions"], expected["predictions"])


@pytest.mark.parametrize(
    "file",
    sorted(Path(__file__).parent.glob("format-*/*.model")),
    ids=lambda file: f"{file.parent.name}/{file.name}",
)
def test_a_stored_model_file_is_written_back_whole(file):
    """Every key and every array, whatever the code now calls them."""
    stored = file.read_bytes()
    written = Model.from_bytes(stored).to_bytes()
    for found, then in zip(written.splitlines()[2:], stored.splitlines()[2:], strict=True):
        assert_still(json.loads(found), json.loads(then), "file")
