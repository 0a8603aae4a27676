"""InfluxDB's and Kepware's routes, and what a stream shows of its tags."""

import gzip
import json
import random
import re
from datetime import UTC, datetime, timedelta

import httpx
import influxdb
import influxdb_client
import pytest
from influxdb.exceptions import InfluxDBClientError
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from tests.service.connecting.peers import Cable, Peer, node_folder
from tests.service.connecting.plant import (
    GRID,
    HISTORY,
    INPUTS,
    READINGS,
    SPEC,
    STEPS,
    as_kepware,
    as_lines,
    assert_as_plain,
    from_the_manual,
    new_stream,
    results,
    seconds,
    skipped,
    tags,
    wait_for_steps,
)
from tests.service.following import send
from tests.service.harness import ADMIN_KEY, eventually, free_port, ok, problem

POINTS = [
    {"measurement": "reactor", "tags": {"site": "A"}, "time": r["time"], "fields": r["values"]}
    for r in READINGS
]


def write(server, stream, lines, **options):
    query = {"bucket": stream, "precision": "s"}
    return server.post("/api/v2/write", params=query, content="\n".join(lines), **options)


@pytest.mark.parametrize(("precision", "is_packed"), [("n", False), ("u", True), ("m", False)])
def test_the_client_of_version_1(site, precision, is_packed):
    def client(key, stream):
        return influxdb.InfluxDBClient("127.0.0.1", site.port, "any", key, stream, gzip=is_packed)

    stream = new_stream(site)
    assert client(ADMIN_KEY, stream).ping().startswith("1.")
    assert client(ADMIN_KEY, stream).write_points(POINTS, precision, batch_size=37)
    assert_as_plain(site, stream)
    with pytest.raises(InfluxDBClientError, match=r"401.*key is unknown"):
        client("wrong", stream).write_points(POINTS)
    with pytest.raises(InfluxDBClientError, match=r"404.*database not found"):
        client(ADMIN_KEY, "none").write_points(POINTS)


@pytest.mark.parametrize(("precision", "is_packed"), [("ns", True), ("ms", False)])
def test_the_client_of_version_2(site, precision, is_packed):
    stream = new_stream(site, **GRID)
    with influxdb_client.InfluxDBClient(
        site.url, ADMIN_KEY, org="any", enable_gzip=is_packed
    ) as own:
        assert own.ping()
        writer = own.write_api(SYNCHRONOUS)
        writer.write(stream, record=POINTS, write_precision=precision)
        with pytest.raises(ApiException) as refusal:
            writer.write(stream, record="no line protocol")
    assert (refusal.value.status, refusal.value.message[:7]) == (400, "Line 1:")
    assert_as_plain(site, stream, **GRID)


@pytest.mark.database
@pytest.mark.slow
def test_a_writer_that_retries_loses_and_doubles_nothing(start_site):
    """One answer is lost on the way, and then the server is killed."""
    server, options = start_site(), {"retry_interval": 200, "max_retry_delay": 500}
    stream = new_stream(server)
    options = influxdb_client.WriteOptions(
        batch_size=20, flush_interval=50, max_retries=500, **options
    )
    with (
        Cable(server.port) as cable,
        influxdb_client.InfluxDBClient(f"http://127.0.0.1:{cable.port}", ADMIN_KEY, org="a") as own,
        own.write_api(options) as writer,
    ):
        cable.is_deaf = True
        writer.write(stream, record=POINTS)
        eventually(lambda: cable.swallowed)
        server.process.kill()
        cable.mend()
        server.start()
        assert_as_plain(server, stream)
    assert skipped(server, stream)["late_or_repeated"] > 0


def test_the_ways_to_send_a_key_and_a_body(site, server):
    stream, body = new_stream(site), as_lines(STEPS[:1], 10**9)[0].encode()
    ways = [
        ("/write", {"u": "any", "p": ADMIN_KEY, "rp": "autogen", "precision": "ns"}, {}),
        ("/write", {}, {"Authorization": f"Token any:{ADMIN_KEY}", "Content-Type": ""}),
        ("/api/v2/write", {}, {"Authorization": f"Token {ADMIN_KEY}"}),
        ("/api/v2/write", {}, {"X-API-Key": ADMIN_KEY, "Content-Encoding": "gzip"}),
    ]
    for path, query, headers in ways:
        query |= {"db": stream, "bucket": f"{stream}/autogen"}
        content = gzip.compress(body) if "Content-Encoding" in headers else body
        call = {"params": query, "headers": headers, "content": content, "trust_env": False}
        ok(httpx.post(site.url + path, **call), 204)
    assert skipped(site, stream) == {"late_or_repeated": 3}
    assert httpx.head(f"{site.url}/ping", trust_env=False).status_code == 204
    # With no keys, plain text is let in, but not from another site's page.
    ok(write(server, "none", ["m x=1"], headers={"Content-Type": "text/plain"}), 404)
    ok(write(server, "none", ["m x=1"], headers={"Origin": "http://other.example"}), 403)


def test_statuses(site):
    stream, good = new_stream(site), as_lines(STEPS[:3])
    ok(write(site, stream, [good[0], "m x0=nan", "cpu idle=99", good[1], "junk", good[2]]), 204)
    assert_as_plain(site, stream, STEPS[:3])
    assert skipped(site, stream) == {"unreadable": 2, "nothing_known": 1}
    assert "'junk'" in tags(site, stream)["skipped"][1]["message"]
    ok(write(site, stream, []), 204)
    assert ok(write(site, stream, ["junk"]), 400)["code"] == "invalid"
    assert "precision" in ok(site.post("/write?db=a&precision=d"), 400)["error"]
    assert "bucket" in ok(site.post("/api/v2/write"), 400)["message"]
    assert (
        "gzip" in ok(site.post("/write?db=a", content=gzip.compress(b"m x=1")[:-3]), 400)["error"]
    )
    many = [f"m x0=1 {seconds(STEPS[5]) + each}" for each in range(10_001)]
    assert "MAX_BATCH" in ok(write(site, stream, many), 413)["message"]
    assert len(results(site, stream)) == 3


def test_a_stream_without_its_version_has_the_writer_wait(site, name):
    ok(site.promote("plant", 1, name))
    stream = new_stream(site, alias=name)
    ok(site.delete(f"/v1/models/plant/aliases/{name}"), 204)
    answer = write(site, stream, as_lines(STEPS[:1]))
    assert (answer.status_code, answer.headers["Retry-After"]) == (503, "2")


@pytest.mark.slow
def test_an_outage_has_the_writer_wait_and_a_backlog_is_never_too_long(start_site, postgres):
    server = start_site(database_url=postgres.url, max_batch=50)
    stream, fine = new_stream(server, interval_seconds=10), STEPS[:40]
    postgres.stop()
    assert ok(write(server, stream, as_lines(fine)), 503)["code"] == "unavailable"
    problem(server.post(f"/v1/streams/{stream}/kepware", json=as_kepware(fine)), 503)
    postgres.start()
    eventually(lambda: write(server, stream, as_lines(fine)).status_code == 204)
    plain = new_stream(server, interval_seconds=10)
    expected = send(server, plain, fine, at_once=5)
    assert len(expected) > 200
    assert [r["predictions"] for r in results(server, stream)] == [
        r["predictions"] for r in expected
    ]


@pytest.mark.parametrize("grid", [{}, GRID])
def test_tags_that_come_singly_and_in_any_order_are_joined(site, grid):
    stream = new_stream(
        site, name_template="{measurement}.{id}", tags={f"plc.{x}": x for x in INPUTS}, **grid
    )
    lines = [
        f'plc,id={name} value={value!r},Quality="OK (0x0)" {seconds(reading)}'
        for reading in STEPS
        for name, value in reading["values"].items()
    ]
    random.Random(0).shuffle(lines)
    ok(write(site, stream, lines), 204)
    assert_as_plain(site, stream, STEPS, **grid)


@pytest.mark.database
@pytest.mark.parametrize(("method", "at_once"), [("POST", 1000), ("PUT", 9)])
def test_kepware(site, method, at_once):
    readings = [each | {"values": dict(each["values"])} for each in READINGS]
    for reading in readings[20:25]:
        reading["values"] |= {"x1": None} if "x1" in reading["values"] else {}
    stream = new_stream(site, **GRID)
    for start in range(0, len(readings), at_once):
        message = as_kepware(readings[max(start - 2, 0) : start + at_once])  # with some again
        for value in message["values"]:
            value["v"] = value["v"] or 0  # a bad one still has a number
        ok(site.request(method, f"/v1/streams/{stream}/kepware", json=message))
    assert_as_plain(site, stream, readings, **GRID)
    assert any(result["missing"] == ["x1"] for result in results(site, stream))


def test_one_bad_tag_costs_no_other(site):
    stream, message = new_stream(site), as_kepware(STEPS[:1])
    wrong = {"x0": "Comm error", "x1": True, "x2": 1e300, "x3": [1, 2]}
    for value in message["values"]:
        value["v"] = wrong.get(value["id"], repr(value["v"]))
    message["values"] += [None, {"v": 1}, {"id": "x4", "v": 1, "t": "noon"}]
    answer = ok(site.post(f"/v1/streams/{stream}/kepware", json=message))
    counts = {each["code"]: each["count"] for each in answer["skipped"]}
    assert (answer["steps"], counts) == (1, {"unreadable": 3, "unusable_value": 4})
    assert_as_plain(
        site, stream, [STEPS[0] | {"values": STEPS[0]["values"] | dict.fromkeys(wrong)}]
    )
    for body in ("{", "[]", '{"values": {}}', '{"values": [1]}'):
        problem(site.post(f"/v1/streams/{stream}/kepware", content=body), 422)


def test_two_sources_with_one_name_are_noticed(site):
    stream, time = new_stream(site), seconds(STEPS[0])
    ok(write(site, stream, [f"press,line=A x0=1 {time}", f"press,line=B x0=2 {time}"]), 204)
    assert skipped(site, stream) == {"conflicting_values": 1}


def test_words_grades_and_flags(site, name):
    table = HISTORY.assign(product=["A", "B"] * 600, pump=[0, 1, 1] * 400, mode="Run")
    blocks = [SPEC["blocks"][0] | {"columns": [*INPUTS, "pump"]}, SPEC["blocks"][1]]
    running = [{"column": "mode", "values": ["Run"]}]
    spec = {"blocks": blocks, "method": "mbpls", "grade_column": "product", "running": running}
    site.train(name, site.upload(table.to_csv(index=False)), spec)
    sent = [("A", "t", "Run"), ("B", '"OFF"', "Run"), ("B", "1i", "Clean")]
    lines, readings = [], []
    for (grade, pump, mode), step in zip(sent, STEPS, strict=False):
        head, fields, time = as_lines([step])[0].split()
        lines.append(f'{head},recipe={grade} {fields},pump={pump},mode="{mode}",note="x" {time}')
        values = step["values"] | {"pump": float(pump != '"OFF"')}
        readings.append(step | {"values": values, "states": {"mode": mode}, "grade": grade})
    stream = new_stream(site, model=name, tags={"recipe": "product"})
    ok(write(site, stream, lines), 204)
    assert_as_plain(site, stream, readings, model=name)
    assert results(site, stream)[2]["status"] == "idle"


@pytest.mark.database
def test_a_stream_shows_what_it_does_not_know_and_what_it_lacks(site):
    stream = new_stream(site, tags={"FT-101": "x0"})
    assert tags(site, stream) == {
        "unknown": [],
        "lacking": [*INPUTS, "y"],
        "tags": [],
        "skipped": [],
        "warnings": [],
    }
    time = (datetime.now(UTC) - timedelta(hours=1)).replace(microsecond=0)
    values = {"FT-101": 1.5, "X1": 2.0, "Line1.Feed.x2": 3.0, "x3": None, "<b>\x1b": "a word"}
    message = as_kepware([{"time": time, "values": values}])
    ok(site.post(f"/v1/streams/{stream}/kepware", json=message))
    send(site, stream, [{"time": time, "values": {"y": 50.0}}])
    found = tags(site, stream)
    assert found["unknown"] == ["<b>\x1b", "Line1.Feed.x2"]
    assert found["lacking"] == ["x2", *INPUTS[4:]]
    assert {
        t["name"]: (t["column"], t["suggestion"], t["value"], t["text"]) for t in found["tags"]
    } == {
        "FT-101": ("x0", None, 1.5, None),
        "X1": ("x1", None, 2.0, None),
        "Line1.Feed.x2": (None, "x2", 3.0, None),
        "x3": ("x3", None, None, None),
        "<b>\x1b": (None, None, None, "a word"),
        "y": ("y", None, 50.0, None),
    }
    for tag in found["tags"]:
        assert datetime.fromisoformat(tag["time"]) == time
        assert 3600 <= tag["age_seconds"] <= (datetime.now(UTC) - time).total_seconds()
    printed = site.cli("tags", stream)
    assert "(x2?)" in printed.stdout
    assert "\x1b" not in printed.stdout
    assert "x2, x4" in printed.stderr
    ok(site.put_stream(stream, "plant", tags={"FT-101": "x0", "Line1.Feed.x2": "x2"}))
    assert tags(site, stream)["lacking"] == INPUTS[4:]


def test_a_tag_that_came_before_it_was_mapped_need_not_come_again(site):
    stream = new_stream(site, **GRID)
    steps = [step | {"values": step["values"] | {"x0": 50.5}} for step in STEPS[:6]]
    others = [s | {"values": {name: s["values"][name] for name in INPUTS[1:]}} for s in steps]
    ok(write(site, stream, [f"plc SP=50.5 {seconds(steps[0]) - 86_400}"]), 204)
    ok(site.put_stream(stream, "plant", tags={"SP": "x0"}, **GRID))
    ok(write(site, stream, as_lines(others)), 204)
    assert_as_plain(site, stream, steps, **GRID)


def test_a_clock_that_runs_ahead_is_named(site):
    stream, time = new_stream(site, interval_seconds=10), int(datetime.now(UTC).timestamp())
    ok(write(site, stream, [f"plc x0=1,x1=1 {time}"]), 204)
    assert not tags(site, stream)["warnings"]
    ok(write(site, stream, [f"plc x1=1 {time + 250}"]), 204)
    of_tag, of_stream = tags(site, stream)["warnings"]
    assert re.search(r"'x1' came with a time (1|2)\d\d seconds ahead", of_tag)
    assert "no step until then" in of_stream


@pytest.mark.slow
def test_the_manuals_flow_in_node_red(site, tmp_path, monkeypatch):
    stream, port = new_stream(site), free_port()
    text = from_the_manual("json", '"http request"').replace("http://stagewise:8000", site.url)
    flow = json.loads(text.replace("line-1", stream))
    door = {"type": "http in", "url": "/in", "method": "post", "wires": [[flow[0]["id"], "done"]]}
    nodes = [*flow, door | {"id": "door"}, {"id": "done", "type": "http response"}]
    nodes = [{"id": "tab", "type": "tab"}, *(node | {"z": "tab", "x": 0, "y": 0} for node in nodes)]
    (tmp_path / "flows.json").write_text(json.dumps(nodes))
    quiet = {
        "uiHost": "127.0.0.1",
        "uiPort": port,
        "httpAdminRoot": False,
        "flowFile": "flows.json",
    }
    quiet["telemetry"] = {"enabled": False, "updateNotification": False}
    (tmp_path / "settings.js").write_text(f"module.exports = {json.dumps(quiet)}")
    monkeypatch.setenv("STAGEWISE_KEY", ADMIN_KEY)
    red = node_folder() / "node_modules" / "node-red" / "red.js"
    with Peer(tmp_path, ["node", red, "-u", ".", "-s", tmp_path / "settings.js"], port):
        for count, step in enumerate(STEPS[:5], 1):
            call = {"json": step["values"], "trust_env": False}
            eventually(
                lambda call=call: httpx.post(f"http://127.0.0.1:{port}/in", **call).is_success
            )
            wait_for_steps(site, stream, count)
    assert {tag["name"]: tag["value"] for tag in tags(site, stream)["tags"]} == STEPS[4]["values"]
    assert not any(result["missing"] for result in results(site, stream))
