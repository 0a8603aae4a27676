"""OPC UA, against a server made with node-opcua."""

import hashlib
import json
import ssl
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.data import output
from tests.service.connecting.conftest import PASSWORD
from tests.service.connecting.peers import Cable, OpcUaServer
from tests.service.connecting.plant import (
    GRID,
    HISTORY,
    INPUTS,
    SPEC,
    STEPS,
    assert_as_plain,
    connect,
    connection,
    held_values,
    new_stream,
    results,
    tags,
    trial,
    wait_for_steps,
    wait_until,
)
from tests.service.following import send
from tests.service.harness import eventually, ok, problem

pytestmark = pytest.mark.slow

NODES = [f"nsu=urn:plant;s={name}" for name in INPUTS]


def changes(readings):
    """A bad value comes with a number."""
    return [
        {"name": name, "value": value or 0.0, "time": reading["time"].isoformat()}
        | ({"status": "BadSensorFailure"} if value is None else {})
        for reading in readings
        for name, value in reading["values"].items()
    ]


@pytest.fixture
def plc(tmp_path, secrets_dir):
    with OpcUaServer(tmp_path, PASSWORD, changes(STEPS[:1])) as own:
        own.trust(secrets_dir / "stagewise.crt")
        yield own


@pytest.fixture
def refusing(tmp_path, secrets_dir):
    """It transfers no subscription."""
    with OpcUaServer(tmp_path, PASSWORD, changes(STEPS[:1]), refuses_transfer=True) as own:
        own.trust(secrets_dir / "stagewise.crt")
        yield own


def secured(plc, port=None, **more):
    (file,) = (plc.folder / "pki" / "own" / "certs").glob("*.pem")
    return {
        "url": f"opc.tcp://127.0.0.1:{port or plc.port}",
        "server_fingerprint": hashlib.sha256(
            ssl.PEM_cert_to_DER_cert(file.read_text())
        ).hexdigest(),
        "certificate_secret": "certificate",
        "username": "stagewise",
        "password_secret": "password",
        "sampling_seconds": 0,
    } | more


def subscribe(server, settings, stream, nodes=NODES):
    connect(server, "plc", opcua=settings | {"subscriptions": [{"stream": stream, "nodes": nodes}]})
    eventually(lambda: tags(server, stream)["tags"])


def test_old_opening_values_make_no_steps_and_a_frozen_time_loses_no_change(
    site, tmp_path, secrets_dir
):
    old = STEPS[0] | {"time": STEPS[0]["time"] - timedelta(hours=3)}
    stream = new_stream(site, **GRID)
    with OpcUaServer(tmp_path, PASSWORD, changes([old])) as plc:
        plc.trust(secrets_dir / "stagewise.crt")
        subscribe(site, secured(plc), stream)
        for count, step in enumerate(STEPS[1:4]):
            plc.set(changes([step | {"values": {"x0": step["values"]["x0"]}}]))
            eventually(
                lambda step=step: tags(site, stream)["tags"][0]["value"] == step["values"]["x0"]
            )
            if not count:
                plc.set(changes([old | {"values": {"x1": 47.5}}]))
                eventually(lambda: tags(site, stream)["tags"][1]["value"] == 47.5)
        wait_for_steps(site, stream, 2)
    assert [datetime.fromisoformat(r["time"]) for r in results(site, stream)] == [
        step["time"] for step in STEPS[1:3]
    ]
    assert held_values(site, stream, "x1")[-1] == 47.5


def test_trying_and_browsing_before_anything_is_saved(site, plc, tmp_path):
    right = secured(plc)
    unchecked = trial(site, opcua=right | {"server_fingerprint": None})
    assert "not trusted" in unchecked["error"]
    assert unchecked["server_certificate"]["fingerprint"] == right["server_fingerprint"]
    assert "not trusted" in trial(site, opcua=right | {"server_fingerprint": "0" * 64})["error"]
    assert "BadUserAccessDenied" in trial(site, opcua=right | {"password_secret": "wrong"})["error"]
    for security in ("Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"):
        assert trial(site, opcua=right | {"security": security})["is_ok"]

    stream = new_stream(site)
    targets = [
        {"node": f"nsu=urn:plant;s={name}", "stream": stream, "value": "heartbeat"}
        for name in ("x7", "List", "Heartbeat")
    ]
    nodes = [NODES[0], "ns=1;s=none", "nsu=urn:none;i=5"]
    plain = {"url": right["url"], "security": "none", "write_back": targets}
    found = trial(site, opcua=plain | {"subscriptions": [{"stream": stream, "nodes": nodes}]})
    assert found["is_ok"]
    for words in (
        "interval_seconds",
        "Nothing is encrypted",
        "s=none: BadNodeIdUnknown",
        "i=5: Bad",
        "x7: it is read-only",
        "List: it is an array",
    ):
        assert words in " ".join(found["warnings"])
    none = [{"stream": stream, "nodes": nodes[1:]}]
    assert "refuses" in trial(site, opcua=plain | {"subscriptions": none})["error"]
    assert (tags(site, stream)["tags"], plc.set()["Heartbeat"]) == ([], None)

    top = ok(site.post("/v1/connections/browse", json={"opcua": right}))["items"]
    (line,) = (node["node"] for node in top if node["name"] == "Line")
    (tmp_path / "plc.json").write_text(json.dumps({"opcua": right}))
    rows = [
        row.split() for row in site.cli("browse", tmp_path / "plc.json", line).stdout.splitlines()
    ]
    assert [
        line.replace("Line", "x0"),
        "x0",
        "Double",
        str(STEPS[0]["values"]["x0"]),
        "Good",
    ] in rows
    lacking = site.post("/v1/connections/browse", json={"opcua": right, "node": "s=none"})
    assert "BadNodeIdUnknown" in problem(lacking, 422, "connection_failed")
    assert plc.set()["sessions"] == 0


def test_a_server_that_does_not_trust_us_says_so(site, tmp_path):
    with OpcUaServer(tmp_path, PASSWORD, []) as plc:
        assert "trust our certificate" in trial(site, opcua=secured(plc))["error"]


def test_nothing_is_lost_or_doubled_over_a_cut_link_and_a_restarted_server(site, plc):
    steps = [each | {"values": dict(each["values"])} for each in STEPS]
    for step in steps[10:15]:
        step["values"]["x1"] = None
    result = {"time": steps[0]["time"], "values": {"y": 51.5}}
    # A setpoint that was last changed long ago makes no step back there.
    plc.set(
        changes([result, {"time": result["time"] - timedelta(hours=2), "values": {"x0": 50.5}}])
    )
    steps[0]["values"]["x0"], stream = 50.5, new_stream(site, **GRID)
    with Cable(plc.port) as cable:
        subscribe(site, secured(plc, cable.port), stream, [*NODES, "nsu=urn:plant;s=y"])
        plc.set(changes(steps[1:20]))
        wait_for_steps(site, stream, 19)
        for begin in (20, 50):
            cable.is_deaf, cable.swallowed = True, 0  # so an answer is lost on the way
            plc.set(changes(steps[begin : begin + 10]))
            eventually(lambda: cable.swallowed)
            cable.cut()
            wait_until(site, "plc", "down")
            plc.set(changes(steps[begin + 10 : begin + 30]))
            cable.mend()
            wait_for_steps(site, stream, begin + 29)
        assert (connection(site, "plc")["warnings"], plc.set()["sessions"]) == ([], 1)

        plc.process.kill()
        plc.begin_with(changes([steps[80], result | {"time": steps[80]["time"]}]))
        plc.start()
        wait_for_steps(site, stream, 80)
        for minute, value in ((81, None), (82, 51.5)):  # it is the same result after a bad spell
            plc.set(
                changes([steps[minute], {"time": steps[minute]["time"], "values": {"y": value}}])
            )
        plc.set(changes(steps[83:]))
        assert_as_plain(site, stream, [result, *steps], **GRID)
        assert "no longer had" in eventually(lambda: connection(site, "plc")["warnings"])[0]
        ok(site.delete("/v1/connections/plc"), 204)
        eventually(lambda: plc.set()["sessions"] == 0)


def test_one_that_is_disabled_for_a_while_catches_up(site, plc):
    """A node that the model lacks has a time far ahead, which must not carry the others there."""
    plc.set(changes([{"time": datetime.now(UTC) + timedelta(days=3), "values": {"other": 1}}]))
    stream, nodes = new_stream(site, **GRID), [*NODES, "nsu=urn:plant;s=other"]
    subscribe(site, secured(plc), stream, nodes)
    settings = connection(site, "plc")["opcua"]
    connect(site, "plc", opcua=settings, is_enabled=False)
    eventually(lambda: not site.process.trainers())
    assert plc.set(changes(STEPS[1:30]))["sessions"] == 0
    connect(site, "plc", opcua=settings)
    wait_for_steps(site, stream, 29)
    plc.set(changes([{"time": STEPS[29]["time"], "values": {"y": None}}]))
    subscribe(site, secured(plc), stream, [*NODES, "nsu=urn:plant;s=y"])
    eventually(lambda: not tags(site, stream)["lacking"])
    assert plc.set(changes(STEPS[30:40]))["subscriptions"] == 1
    assert_as_plain(site, stream, STEPS[:40], **GRID)


@pytest.mark.database
def test_another_replica_takes_over_the_subscription(start_site, plc):
    first = start_site()
    stream = new_stream(first, **GRID)
    subscribe(first, secured(plc), stream)
    second = start_site()
    plc.set(changes(STEPS[1:30]))
    wait_for_steps(first, stream, 29)
    plc.set(changes(STEPS[30:60]))
    first.process.kill()
    plc.set(changes(STEPS[60:]))
    assert_as_plain(second, stream, STEPS, **GRID)
    assert not wait_until(second, "plc", "up")["warnings"]


def test_no_subscription_is_left_on_a_server_that_refuses_to_transfer(site, refusing):
    stream = new_stream(site, **GRID)
    subscribe(site, secured(refusing), stream)
    running = wait_until(site, "plc", "up")
    settings, (warning,) = running["opcua"], running["warnings"]
    assert "does not transfer subscriptions (BadUserAccessDenied)" in warning
    assert trial(site, opcua=settings)["warnings"] == [warning]
    connect(site, "plc", opcua=settings, is_enabled=False)
    eventually(lambda: refusing.set()["subscriptions"] == 0)
    connect(site, "plc", opcua=settings)
    assert "may be lost" in " ".join(wait_until(site, "plc", "up")["warnings"])
    subscribe(site, secured(refusing), stream, NODES[:3])
    wait_until(site, "plc", "up")
    eventually(lambda: refusing.set()["subscriptions"] == 1)
    assert refusing.set()["sessions"] == 1


def test_another_process_resumes_the_session_if_the_transfer_is_refused(site, refusing):
    stream = new_stream(site, **GRID)
    subscribe(site, secured(refusing), stream)
    for begin in (1, 21):  # the second time with what the first successor has stored
        refusing.set(changes(STEPS[begin : begin + 10]))
        wait_for_steps(site, stream, begin + 9)
        site.process.trainers()[0].kill()
        refusing.set(changes(STEPS[begin + 10 : begin + 20]))
    assert_as_plain(site, stream, STEPS[:41], **GRID)
    assert "may be lost" not in " ".join(connection(site, "plc")["warnings"])
    eventually(lambda: refusing.set()["subscriptions"] == 1)
    assert refusing.set()["sessions"] == 1


def test_the_trial_of_a_transfer_does_not_use_up_the_only_subscription(site, tmp_path):
    quirks = {"refuses_transfer": True, "most_subscriptions": 1}
    with OpcUaServer(tmp_path, PASSWORD, changes(STEPS[:1]), **quirks) as plc:
        plain = {"url": f"opc.tcp://127.0.0.1:{plc.port}", "security": "none"}
        subscribe(site, plain, new_stream(site, **GRID))
        assert "does not transfer" in " ".join(wait_until(site, "plc", "up")["warnings"])


def test_the_subscription_ends_with_the_last_of_its_nodes(site, plc):
    subscribe(site, secured(plc), new_stream(site, **GRID))
    connect(site, "plc", opcua=secured(plc))
    wait_until(site, "plc", "up")
    assert plc.set()["subscriptions"] == 0


def target(node, stream, value, column=None):
    return {"node": f"nsu=urn:plant;s={node}", "stream": stream, "value": value, "column": column}


def after_a_round(plc):
    """What the server holds after a whole round of writes."""
    beat = eventually(lambda: plc.set()["Heartbeat"])
    return eventually(lambda: (found := plc.set())["Heartbeat"] > beat + 1 and found)


def test_an_output_that_a_promotion_takes_away_costs_only_its_node(site, plc, name):
    data = site.upload(HISTORY.assign(z=2 * HISTORY.y + HISTORY.x1).to_csv(index=False))
    both = SPEC | {"blocks": [SPEC["blocks"][0], output("lab", 0, ["y", "z"])]}
    ok(site.promote(name, site.train(name, data, both)))
    without = site.train(name, data, SPEC)
    stream = new_stream(site, model=name, **GRID)
    targets = [
        target("Prediction", stream, "prediction", "y"),
        target("Upper", stream, "upper", "z"),
    ]
    targets += [target("Valid", stream, "is_valid"), target("Heartbeat", stream, "heartbeat")]
    subscribe(site, secured(plc, write_back=targets), stream)

    def feed(begin):
        plc.set(changes(STEPS[begin : begin + 5]))
        wait_for_steps(site, stream, begin + 4)
        found, expected = after_a_round(plc), results(site, stream)[-1]["predictions"]["y"]
        assert found["Prediction"] == pytest.approx(np.float32(expected["value"]))
        return found["Upper"], found["Valid"]

    last, is_valid = feed(1)
    assert is_valid
    ok(site.promote(name, without))
    assert feed(6) == (last, False)
    (warning,) = eventually(lambda: connection(site, "plc")["warnings"])
    assert "'z'" in warning
    assert "s=Upper" in warning
    assert "s=Prediction" not in warning

    settings = connection(site, "plc")["opcua"]
    connect(site, "plc", opcua=settings, is_enabled=False)
    assert warning in trial(site, opcua=settings)["warnings"]
    connect(site, "plc", opcua=settings)
    assert wait_until(site, "plc", "up")["warnings"] == [warning]
    assert feed(11) == (last, False)
    new = settings | {"write_back": [target("Other", stream, "lower", "z")]}
    problem(site.put("/v1/connections/plc", json={"opcua": new}), 422, "column_not_found")

    ok(site.promote(name, 1))
    assert feed(16) == (results(site, stream)[-1]["predictions"]["z"]["upper"], True)
    eventually(lambda: not connection(site, "plc")["warnings"])


def test_nodes_that_cannot_be_used_hold_up_no_others(site, tmp_path):
    stream, other = new_stream(site, **GRID), new_stream(site)
    targets = [target("Prediction", stream, "prediction", "y"), target("Valid", stream, "is_valid")]
    targets += [target("Odd", other, "prediction", "y"), target("Alarm", other, "is_valid")]
    targets += [target("Heartbeat", stream, "heartbeat")]
    with OpcUaServer(tmp_path, PASSWORD, changes(STEPS[:1]), most_written=2) as plc:
        plain = {"url": f"opc.tcp://127.0.0.1:{plc.port}", "security": "none"}
        subscribe(site, plain | {"write_back": targets}, stream, [*NODES, "ns=1;b=0xyz"])
        plc.set(changes(STEPS[1:5]))
        wait_for_steps(site, stream, 4)
        send(site, other, STEPS[:5])
        found = after_a_round(plc)
        assert (bool(found["Prediction"]), found["Valid"], found["Alarm"]) == (True, True, False)
        warnings = " ".join(wait_until(site, "plc", "up")["warnings"])
        assert "s=Odd: its data type" in warnings
        assert "b=0xyz: BadNodeIdUnknown" in warnings


def test_a_class_is_written_as_its_number(site, plc, name):
    words = np.array(["low", "middle", "top"])[
        np.digitize(HISTORY.y, HISTORY.y.quantile([0.3, 0.7]))
    ]
    site.train(name, site.upload(HISTORY.assign(y=words).to_csv(index=False)), SPEC)
    stream = new_stream(site, model=name)
    targets = [
        {"node": f"nsu=urn:plant;s={node}", "stream": stream, "value": value, "column": "y"}
        for node, value in {"Prediction": "class", "Upper": "probability"}.items()
    ]
    targets.append({"node": "nsu=urn:plant;s=Valid", "stream": stream, "value": "is_valid"})
    targets.append({"node": "nsu=urn:plant;s=Heartbeat", "stream": stream, "value": "heartbeat"})
    connect(site, "plc", opcua=secured(plc, write_back=targets))
    last = send(site, stream, STEPS[:20])[-1]["classes"]["y"]
    found = after_a_round(plc)
    assert ["low", "middle", "top"][int(found["Prediction"])] == last["value"]
    assert (found["Upper"], found["Valid"]) == (max(last["probabilities"].values()), True)


def test_write_back(site, plc):
    stream = new_stream(site)
    values = {"Prediction": "prediction", "Upper": "upper", "Valid": "is_valid", "Alarm": "alarm"}
    targets = [
        {"node": f"nsu=urn:plant;s={node}", "stream": stream, "value": value}
        | ({"column": "Y"} if node in ("Prediction", "Upper") else {})
        for node, value in (values | {"Heartbeat": "heartbeat"}).items()
    ]
    connect(site, "plc", opcua=secured(plc, write_back=targets))

    def written():
        found = after_a_round(plc)
        return [found[node] for node in values]

    assert written() == [None, None, False, False]
    last = send(site, stream, STEPS[:50])[-1]
    value, upper = (last["predictions"]["y"][part] for part in ("value", "upper"))
    assert written() == [pytest.approx(np.float32(value)), upper, True, True]
    ok(site.act(last["alarm"], "shelve", seconds=600))
    send(site, stream, [{"time": STEPS[50]["time"], "values": dict.fromkeys(INPUTS)}])
    assert results(site, stream)[-1]["status"] == "insufficient_data"
    assert written()[1:] == [upper, False, False]
    assert not connection(site, "plc")["warnings"]
    send(site, stream, STEPS[51:53])
    assert written()[2]
    ok(site.promote("plant", 1, "trial"))
    ok(site.put_stream(stream, "plant", alias="trial", silence_seconds=1e10))
    assert written()[2]
    ok(site.delete("/v1/models/plant/aliases/trial"), 204)
    assert not written()[2]
    ok(site.put_stream(stream, "plant", silence_seconds=3600))  # its steps are years old
    assert not written()[2]
