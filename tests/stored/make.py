"""Records what this release stores and answers: `python -m tests.stored.make FOLDER_NAME`.

It records PostgreSQL when STAGEWISE_TEST_POSTGRES is set, and otherwise SQLite.
"""

import hashlib
import json
import re
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson
import pandas as pd
import psycopg

from engine import Model, StreamState
from service.demo import reactor, simulator
from tests import batches, lines, upsets
from tests.data import block, edges, output, program
from tests.service.conftest import new_database, running
from tests.service.following import send
from tests.service.harness import ADMIN_KEY, ok
from tests.service.late_data import settled

KEY = "the-key-in-the-stored-databases"
MODEL = "/v1/models/line"
SERIES_MODEL = "/v1/models/flow"
STREAM = "/v1/streams/flow-1"

_NEVER_SILENT = {"silence_seconds": 1e10}  # or the answers would change with the clock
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


def flow():
    """A history, its spec, the readings that are stored, and those that come after."""
    table, spec = lines.line(860, (6, 3), tags=4, every=4, keep=0.7, drift=0.3)
    table["grade"] = ["AB"[row // 90 % 2] for row in table.index]
    later = table[800:].drop(index=range(815, 818))
    later.loc[[836, 837], "x1"] = None
    readings = lines.readings_of(later, late=6, grade="grade")
    ahead = {"time": readings[-3]["time"], "values": {"y": 100.5}}  # it waits for its step
    history = table[:800].drop(columns=["signal", "truth"])
    return history, spec | {"grade_column": "grade"}, [*readings[:45], ahead], readings[45:]


def fill_series(server):
    """Gives the calls that go on from what is stored."""
    history, spec, stored, onward = flow()
    server.train("flow", server.upload(history.to_csv(index=False)), spec)
    ok(
        server.put_stream(
            "flow-1", "flow", interval_seconds=60, tags={"FT-101": "x0"}, **_NEVER_SILENT
        )
    )
    assert not ok(server.send_readings("flow-1", stored))["skipped"]
    for unit, row in history[:4].drop(columns=["time", "grade"]).fillna(100.0).iterrows():
        ok(server.report("flow", f"F-{unit}", row.to_dict(), grade="A"))
    first_result = next(reading for reading in stored if "y" in reading["values"])
    readings = orjson.loads(
        orjson.dumps([{"time": first_result["time"], "withdraw": ["y"]}, *onward])
    )
    unit = {"unit_id": "F-4", "values": onward[-1]["values"], "grade": "A"}
    return [
        {"method": "POST", "url": f"{STREAM}/readings", "json": {"readings": readings}},
        {"method": "POST", "url": f"{SERIES_MODEL}/units", "json": unit},
    ]


def fill_late(server):
    """A packed log and blocks, with a revision. Gives its calls, as `fill_alarms` does."""
    path, readings = "/v1/streams/flow-2", lines.readings_of(flow()[0][:430], late=6, grade="grade")
    readings = orjson.loads(orjson.dumps(readings))
    ok(server.put_stream("flow-2", "flow", revision_days=3650, **_NEVER_SILENT))
    send(server, "flow-2", readings[:450] + readings[470:] + readings[450:470], at_once=1000)
    settled(server, "flow-2")
    paths = [f"{path}/results?offset=358&limit=4&revised={each}" for each in ("true", "false")]
    onward = {
        f"{path}/rewind": {"to": readings[460]["time"]},
        f"{path}/readings": {"readings": readings[461:466]},
    }
    posts = [{"method": "POST", "url": url, "json": body} for url, body in onward.items()]
    return [{"method": "GET", "url": each} for each in paths], posts


def fill_alarms(server):
    """Gives the calls that read them, and those that go on. A new alarm would get a random id."""
    tags = upsets.TAGS[:10]
    table = upsets.plant(1130)[[*tags, "time"]]
    table = upsets.shifted(table, "x9", np.linspace(0, 30, len(table)))  # so that it wanders
    spec = {"blocks": upsets.SPEC["blocks"][:1], "series": {}}
    server.train("loop", server.upload(table[:1000].to_csv(index=False)), spec)
    later = upsets.shifted(table[1000:], "x3", 8, slice(30, None))
    faulty = upsets.shifted(later, "x5", 6, slice(90, None))
    faulty.loc[1060:, "x7"] = 50.0
    readings = orjson.loads(orjson.dumps(lines.readings_of(faulty, ())))
    ok(server.put_stream("loop-1", "loop", on_delay_steps=3, **_NEVER_SILENT))
    first = send(server, "loop-1", readings[:55])[-1]["alarm"]
    ok(server.act(first, "accept", reason="New pump"))
    standing = send(server, "loop-1", readings[55:120])[-1]["alarms"]
    assert [alarm["kind"] for alarm in standing] == ["process", "stuck_sensor"]
    ok(server.act(standing[0], "acknowledge"))
    ok(server.act(standing[1], "shelve", seconds=60))
    ok(server.act(standing[1], "unshelve"))

    units = later[tags][30:32].to_dict("records")
    of_unit = ok(server.report("loop", "L-1", units[0]))["alarm"]
    ok(server.act(of_unit, "accept", reason="New supplier"))
    paths = [f"/v1/alarms/{alarm['id']}" for alarm in (first, *standing, of_unit)]
    paths += ["/v1/streams/loop-1", "/v1/models/loop/versions/1"]
    onward = {
        "/v1/streams/loop-1/readings": {"readings": readings[120:]},
        "/v1/models/loop/units": {"unit_id": "L-2", "values": units[1]},
    }
    posts = [{"method": "POST", "url": url, "json": body} for url, body in onward.items()]
    return [{"method": "GET", "url": path} for path in paths], posts


def fill_connections(server):
    """Before any alarm, so that all their events wait. They are off, so nothing calls out."""
    url = "{}://127.0.0.1:1".format
    fed = {"stream": "flow-1"}
    every = {
        "webhook": {"url": url("http"), "signing_secret": "hook", "kinds": ["process"]},
        "mqtt": {"url": url("mqtt"), "subscriptions": [fed | {"topics": ["a/#"]}], "publish": {}},
        "opcua": {
            "url": url("opc.tcp"),
            "certificate_secret": "certificate",
            "subscriptions": [fed | {"nodes": ["ns=2;s=FT-101"]}],
            "write_back": [fed | {"node": "ns=2;i=7", "value": "prediction", "column": "y"}],
        },
    }
    for name, settings in every.items():
        ok(server.put(f"/v1/connections/{name}", json={name: settings, "is_enabled": False}))
    return [{"method": "GET", "url": path} for path in ("/v1/connections", f"{STREAM}/tags")]


def fill_batches(server):
    """A stream that stops in a faulty batch. Gives its calls, as `fill_alarms` does."""
    table = batches.history(range(24))
    table["grade"] = table.batch.map(lambda name: "AB"[int(name[-1]) % 2])
    blocks = [dict(each) for each in batches.SPEC["blocks"]]
    for each in blocks[1:4]:
        each["columns"] = ["pressure", "torque"]
    options = batches.SPEC["batches"] | {"parts": 2, "maturity_column": "conversion"}
    spec = batches.SPEC | {"blocks": blocks, "batches": options, "grade_column": "grade"}
    server.train("vessel", server.upload(table.to_csv(index=False)), spec)
    batch = batches.shifted(reactor.batch(100), "torque", 40, slice(5, 6))
    readings = orjson.loads(orjson.dumps(batches.readings_of({7: batch})))
    for reading in readings:
        reading |= {"grade": "A", "states": {"phase": reading["values"].pop("phase")}}
    ok(server.put_stream("vessel-1", "vessel", **_NEVER_SILENT))
    alarm = send(server, "vessel-1", readings[:40])[-1]["alarm"]
    paths = [f"/v1/models/vessel/{own}" for own in ("units/7", "versions/1/bands?grade=B")]
    paths += ["/v1/models/vessel/versions/1", f"/v1/alarms/{alarm['id']}"]
    onward = {
        "/v1/streams/vessel-1/readings": {"readings": readings[40:48]},
        "/v1/models/vessel/units": {"unit_id": "7", "trajectory": batch.rows[48:55]},
        "/v1/models/vessel/predict": {"values": {}, "trajectory": batch.rows, "finished": True},
    }
    posts = [{"method": "POST", "url": url, "json": body} for url, body in onward.items()]
    return [{"method": "GET", "url": path} for path in paths], posts


def fill_curved(server):
    """Every non-linear part, with and without `series`. Gives its calls, as `fill_alarms` does."""
    random, tags = np.random.default_rng(0), ["a", "b", "c"]
    table = pd.DataFrame(np.exp(0.4 * lines.wandering(random, (420, 3), 0.5)), columns=tags)
    a, b, c = table.to_numpy().T
    noise = 0.05 * random.normal(size=(3, 420))
    table = table.assign(
        flow=np.repeat([2.0, 3.0] * 7, 30),
        m=np.roll(a, 2) + (np.roll(c, 2) > 1) + noise[0] * c**3,
        y=(a / b) ** 1.5 * np.exp(noise[1]),
        z=np.sin(3 * a * c) + 2 * b * c + noise[2],
    ).assign(verdict=lambda t: pd.cut(t.z, [-9, 2, 3, 99], labels=["low", "fair", "top"]))
    blocks = [block("feed", 0, [*tags, "sum"]), output("mid", 0, ["m"]), block("end", 1, ["flow"])]
    spec = {
        "blocks": [*blocks, output("lab", 1, ["y", "z", "verdict"])],
        "edges": edges("feed>mid", "mid>lab", "end>lab"),
        "calculated": {"sum": "moving_mean(a + b, 3)"},
        "ranges": {"z": {"upper": 9}},
        "nonlinear": True,
    }
    dataset = server.upload(table[:400].to_csv(index=False))
    server.train("curved", dataset, spec | {"method": "pls"})
    server.train("curved", dataset, spec | {"series": {"throughput_column": "flow"}})
    later = table[400:].drop(columns="verdict")
    readings = orjson.loads(orjson.dumps(lines.readings_of(later, ["m", "y", "z"], late=2)))
    ok(server.promote("curved", 2, "live"))
    ok(server.put_stream("curved-1", "curved", alias="live", **_NEVER_SILENT))
    send(server, "curved-1", readings[:20])
    samples = [{"values": {"a": a, "b": 1.1, "c": 0.7, "flow": 2}} for a in (1.2, None, 5.0)]
    asked = [each | {"version": version} for each in samples for version in (1, 2)]
    posts = [{"url": "/v1/models/curved/predict", "json": each} for each in asked]
    posts += [{"url": "/v1/streams/curved-1/readings", "json": {"readings": readings[20:]}}]
    return [{"method": "POST"} | each for each in posts]


def state_in_python(model):
    """After the readings that the stream has stored."""
    state = StreamState(interval_seconds=60)
    for reading in flow()[2]:
        state, _ = model.step(state, reading)
    return state


def calls(dataset):
    readings = simulator.batch(101, "weak_dryer")
    samples = [
        {"values": readings, "grade": "B", "history": [simulator.batch(100)]},
        {"values": readings, "stage": 0, "include": ["forecasts", "scores", "contributions"]},
        {"values": readings | {"water_added": -9999}, "grade": "A", "stage": 1},
    ]
    paths = ["/v1/jobs", "/v1/keys", f"/v1/datasets/{dataset}", f"/v1/datasets/{dataset}/preview"]
    paths += [f"{MODEL}/{own}" for own in ("versions/1", "versions/2/report", "units/U-1")]
    paths += [f"{MODEL}/alias-history", f"{SERIES_MODEL}/versions/1", f"{SERIES_MODEL}/units/F-3"]
    paths += [STREAM, f"{STREAM}/results?limit=5", f"{STREAM}/lab-results"]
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
    dump = subprocess.check_output(command, text=True).splitlines()
    statements = (line for line in dump if line and not line.startswith(("--", "\\")))
    (folder / "stagewise.sql").write_text("\n".join(statements) + "\n")


def record(server, asked, file):
    answers = [{"call": call, "answer": ok(server.request(**call))} for call in asked]
    file.write_text(re.sub(r', "age_seconds": [^,}]+', "", json.dumps(answers)))  # by the clock


def main(name):
    folder = Path(__file__).parent / name
    folder.mkdir()
    with (
        tempfile.TemporaryDirectory() as scratch,
        new_database() as url,
        running(Path(scratch), api_key=ADMIN_KEY, database_url=url) as server,
    ):
        dataset, onward = fill(server), fill_series(server)
        of_connections = fill_connections(server)
        of_alarms, onward_alarms = fill_alarms(server)
        of_batches, onward_batches = fill_batches(server)
        of_late, onward_late = fill_late(server)
        onward += fill_curved(server) + onward_late
        asked = calls(dataset) + of_alarms + of_connections + of_batches + of_late
        record(server, asked, folder / "answers.json")
        if url:
            dump_postgres(url, folder)
        else:
            (folder / "line.model").write_bytes(server.get(f"{MODEL}/versions/1/file").content)
            series_file = server.get(f"{SERIES_MODEL}/versions/1/file").content
            (folder / "flow.model").write_bytes(series_file)
            state = state_in_python(Model.from_bytes(series_file))
            (folder / "flow.state").write_bytes(state.to_bytes())
            batch_file = server.get("/v1/models/vessel/versions/1/file").content
            (folder / "vessel.model").write_bytes(batch_file)
            copy_sqlite(Path(scratch, "data/stagewise.db"), folder)
        record(server, onward + onward_alarms + onward_batches, folder / "onward.json")


if __name__ == "__main__":
    main(sys.argv[1])
