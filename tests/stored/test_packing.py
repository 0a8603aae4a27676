"""An earlier release's rows of steps are packed into blocks, and no answer changes."""

import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psycopg
import pytest
import sqlalchemy as sa

from service.runtime.database import Database
from service.runtime.settings import Settings
from service.streams import packing
from tests.service.conftest import in_process
from tests.service.harness import ok
from tests.service.late_data import listed
from tests.stored.make import KEY
from tests.stored.test_stored_formats import assert_still, recorded

FOR_EVER = {f"{kind}_retention_days": 36_500 for kind in ("unit", "stream", "alarm")}
_ROWS = sa.text("SELECT count(*), count(DISTINCT stream) FROM stream_steps")


def answers(server):
    streams = [each["name"] for each in ok(server.get("/v1/streams"))["items"]]
    paths = (f"/v1/streams/{name}/explanation" for name in streams)
    explained = [server.get(path).json() | {"request_id": None} for path in paths]
    return [listed(server, name) for name in streams], explained


@pytest.mark.slow
@pytest.mark.parametrize(
    "release", ["format-2", "format-4-revision-6", "format-4-revision-6-postgresql"]
)
def test_answers_are_the_same_before_during_and_after(release, tmp_path, monkeypatch, request):
    folder, settings = Path(__file__).parent / release, FOR_EVER | {"data_dir": tmp_path / "data"}
    (tmp_path / "data").mkdir()
    if (folder / "stagewise.db").exists():
        shutil.copy(folder / "stagewise.db", tmp_path / "data")
    else:
        settings["database_url"] = request.getfixturevalue("postgres").url
        with psycopg.connect(settings["database_url"]) as connection:
            connection.execute((folder / "stagewise.sql").read_bytes())
    monkeypatch.setattr("service.server.pack_earlier_steps", lambda *_: None)
    monkeypatch.setattr("service.runs.old_steps.BLOCK", 20)
    with in_process(tmp_path, **settings) as server, closing(Database(Settings(**settings))) as own:
        server.headers["X-API-Key"] = KEY
        before, (rows, streams) = answers(server), own.rows(_ROWS)[0]
        assert rows > 30

        with monkeypatch.context() as patch:
            calls = iter([1, 1, 1, 1, 0])  # the third turn fails after it has deleted its rows
            patch.setattr(packing, "awaited_since", lambda *_: 0 // next(calls))
            with pytest.raises(ZeroDivisionError):
                packing.pack_earlier_steps(own, threading.Event())
        assert streams < own.rows(_ROWS)[0][0] < rows
        assert answers(server) == before

        with ThreadPoolExecutor(2) as replicas:
            for each in [
                replicas.submit(packing.pack_earlier_steps, own, threading.Event()) for _ in "ab"
            ]:
                each.result()
        assert own.rows(_ROWS)[0] == (streams, streams)
        assert answers(server) == before
        for each in recorded(folder) + recorded(folder, "onward.json"):
            assert_still(ok(server.request(**each["call"])), each["answer"])


@pytest.mark.parametrize(("most_mb", "shrinks"), [(500, True), (0, False)])
def test_a_released_file_is_rewritten_only_if_that_is_quick(
    tmp_path, monkeypatch, caplog, most_mb, shrinks
):
    file = Path(shutil.copy(Path(__file__).parent / "format-4-revision-6/stagewise.db", tmp_path))
    monkeypatch.setattr("service.runtime.space._MOST_REWRITTEN", most_mb * 2**20)
    size = file.stat().st_size
    for _ in "rewritten", "page by page":
        with closing(sqlite3.connect(file)) as connection:
            connection.executescript(f"CREATE TABLE t AS SELECT zeroblob({size}); DROP TABLE t")
        with closing(Database(Settings(data_dir=tmp_path))) as database:
            packing.give_back_space(database, threading.Event())
        assert (file.stat().st_size < 1.1 * size) == shrinks
        monkeypatch.setattr("service.runtime.space._MOST_REWRITTEN", 0)
    assert ("free space" in caplog.text) != shrinks
