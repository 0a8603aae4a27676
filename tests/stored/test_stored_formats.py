"""What each release stored must open, and give the answers that it gave then."""

import json
import shutil
from pathlib import Path

import psycopg
import pytest

from engine import Model
from service.demo import simulator
from tests.service.conftest import running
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


def recorded(folder):
    return json.loads((folder / "answers.json").read_text())


def assert_opens_whole_and_goes_on(folder, tmp_path, **settings):
    with running(tmp_path, unit_retention_days=36_500, **settings) as server:
        problem(server.get("/v1/datasets"), 401)
        server.headers["X-API-Key"] = KEY
        for own in recorded(folder):
            assert_still(ok(server.request(**own["call"])), own["answer"])
        version = ok(server.get(f"{MODEL}/versions/2"))
        assert server.train("line", {"id": version["dataset_id"]}, version["spec"]) == 3
        assert ok(server.promote("line", 3, "trial"))["previous_version"] == 2
        ok(server.report("line", "U-2", simulator.batch(102), grade="B"))
        assert ok(server.get(f"{MODEL}/units"))["total"] == 2


@in_each_folder_with("stagewise.db")
def test_a_stored_sqlite_database_opens_whole_and_goes_on(folder, tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copy(folder / "stagewise.db", tmp_path / "data")
    assert_opens_whole_and_goes_on(folder, tmp_path)


@in_each_folder_with("stagewise.sql")
def test_a_stored_postgres_database_opens_whole_and_goes_on(folder, tmp_path, postgres):
    with psycopg.connect(postgres.url) as connection:
        connection.execute((folder / "stagewise.sql").read_bytes())
    assert_opens_whole_and_goes_on(folder, tmp_path, database_url=postgres.url)


@in_each_folder_with("line.model")
def test_a_stored_model_file_gives_its_answers(folder, tmp_path):
    with running(tmp_path) as server:
        ok(
            server.post(f"{MODEL}/import", files={"file": (folder / "line.model").read_bytes()}),
            201,
        )
        predictions = [own for own in recorded(folder) if own["call"]["method"] == "POST"]
        assert predictions
        for own in predictions:
            assert_still(ok(server.request(**own["call"])), own["answer"])


@in_each_folder_with("line.model")
def test_a_stored_model_file_is_written_back_whole(folder):
    """Every key and every array, whatever the code now calls them."""
    stored = (folder / "line.model").read_bytes()
    written = Model.from_bytes(stored).to_bytes()
    for found, then in zip(written.splitlines()[2:], stored.splitlines()[2:], strict=True):
        assert_still(json.loads(found), json.loads(then), "file")
