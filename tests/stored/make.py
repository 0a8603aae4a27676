"""Records what this release stores and answers: `python -m tests.stored.make FOLDER_NAME`.

It records PostgreSQL when STAGEWISE_TEST_POSTGRES is set, and otherwise SQLite.
"""

import hashlib
import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import psycopg

from service.demo import simulator
from tests.data import program
from tests.service.conftest import new_database, running
from tests.service.harness import ADMIN_KEY, ok

KEY = "the-key-in-the-stored-databases"
MODEL = "/v1/models/line"

_SET_KEY = f"UPDATE api_keys SET secret_hash = '{hashlib.sha256(KEY.encode()).hexdigest()}'"


def history():
    table = pd.DataFrame(simulator.batch(seed) for seed in range(24))
    table.loc[3, "granule_size"] = None
    return table.assign(grade=["A", "B"] * 12, time=pd.date_range("2025-01-01", periods=24))


def fill(server):
    """Something in every table, and a model that uses every part of the file format."""
    dataset = server.upload(history().to_csv(index=False), sentinels="-9999")
    spec = simulator.SPEC | {"method": "mbpls", "components": 2}
    blocks = [dict(block) for block in spec["blocks"]]
    blocks[0]["preprocessing"] = [{"kind": "window_average", "window": 2}]
    blocks[2]["lags"] = 1
    server.train("line", dataset, spec | {"blocks": blocks, "grade_column": "grade"})
    server.train("line", dataset, {"blocks": blocks[1:2], "components": 1})
    ok(server.promote("line", 2, "trial", reason="To compare"))
    ok(server.report("line", "U-1", simulator.batch(100), grade="A"))
    ok(server.report("line", "U-1", {"inlet_air": 66.0}))
    ok(server.post("/v1/keys", json={"name": "stored", "scope": "admin"}), 201)
    return dataset["id"]


def calls(dataset):
    readings = simulator.batch(101, "weak_dryer")
    samples = [
        {"values": readings, "grade": "B", "history": [simulator.batch(100)]},
        {"values": readings, "stage": 0, "include": ["forecasts", "scores", "contributions"]},
        {"values": readings | {"water_added": -9999}, "grade": "A", "stage": 1},
    ]
    paths = ["/v1/jobs", "/v1/keys", f"/v1/datasets/{dataset}", f"/v1/datasets/{dataset}/preview"]
    paths += [f"{MODEL}/{own}" for own in ("versions/1", "versions/2/report", "units/U-1")]
    paths += [f"{MODEL}/alias-history"]
    posts = [{"method": "POST", "url": f"{MODEL}/predict", "json": own} for own in samples]
    return posts + [{"method": "GET", "url": path} for path in paths]


def copy_sqlite(file, folder):
    with closing(sqlite3.connect(file, isolation_level=None)) as connection:
        connection.execute(_SET_KEY)
        connection.execute("VACUUM INTO ?", [str(folder / "stagewise.db")])


def dump_postgres(url, folder):
    """As plain SQL, without comments or commands that only psql knows."""
    with psycopg.connect(url) as connection:
        connection.execute(_SET_KEY)
    command = [program("pg_dump"), "--inserts", "--no-owner", "--no-privileges", url]
    lines = subprocess.check_output(command, text=True).splitlines()
    statements = (line for line in lines if line and not line.startswith(("--", "\\")))
    (folder / "stagewise.sql").write_text("\n".join(statements) + "\n")


def main(name):
    folder = Path(__file__).parent / name
    folder.mkdir()
    with (
        tempfile.TemporaryDirectory() as scratch,
        new_database() as url,
        running(Path(scratch), api_key=ADMIN_KEY, database_url=url) as server,
    ):
        asked = calls(fill(server))
        answers = [{"call": call, "answer": ok(server.request(**call))} for call in asked]
        (folder / "answers.json").write_text(json.dumps(answers))
        if url:
            dump_postgres(url, folder)
        else:
            (folder / "line.model").write_bytes(server.get(f"{MODEL}/versions/1/file").content)
            copy_sqlite(Path(scratch, "data/stagewise.db"), folder)


if __name__ == "__main__":
    main(sys.argv[1])
