"""Connections that are set up in the console."""

import pytest
from playwright.sync_api import expect

from tests.service.connecting.conftest import PASSWORD
from tests.service.connecting.peers import Mosquitto, OpcUaServer
from tests.service.connecting.plant import GRID, INPUTS, STEPS, as_lines, connection, new_stream
from tests.service.connecting.test_opcua import changes, secured
from tests.service.harness import ADMIN_KEY

pytestmark = pytest.mark.slow


def at_the_tags(visit, site, stream):
    user = visit(site, f"/#/streams/{stream}/tags")
    user.type("API key", ADMIN_KEY)
    user.press("Continue")
    return user


def test_a_broker(site, visit, tmp_path):
    stream = new_stream(site)
    with Mosquitto(tmp_path) as broker:
        user = at_the_tags(visit, site, stream)
        user.press("Connect an MQTT broker")
        user.type("Address", f"mqtt://127.0.0.1:{broker.port}")
        user.type("Topics, one to a line", "plant/#\n")
        user.field("Publish alarms").check()
        user.field("Stuck sensor").uncheck()
        user.press("Test")
        user.sees("It works.")
        user.press("Save")
        expect(user.row(stream).get_by_role("cell", name="Up", exact=True)).to_be_visible()
        broker.publish(("plant/line", line) for line in as_lines(STEPS[:5], 10**9))
        user.open(f"/#/streams/{stream}").sees(f"{stream}: Normal")

        user.open(f"/#/connections/{stream}").field("Switched on").uncheck()
        user.press("Save")
        expect(user.row(stream)).to_contain_text("Switched off")
        kinds = connection(site, stream)["mqtt"]["publish"]["kinds"]
        assert kinds == ["silent_feed", "process", "off_spec", "residual"]


def test_an_opc_ua_server_is_trusted_and_browsed(site, visit, tmp_path, secrets_dir):
    stream = new_stream(site, **GRID)
    with OpcUaServer(tmp_path, PASSWORD, changes(STEPS[:1])) as plc:
        plc.trust(secrets_dir / "stagewise.crt")
        right, user = secured(plc), at_the_tags(visit, site, stream)
        user.press("Connect an OPC UA server")
        user.type("Address", right["url"])
        user.type("User", right["username"])
        user.type("Secret with the password", right["password_secret"])
        user.type("Secret with the client's certificate", right["certificate_secret"])
        user.press("Test")
        user.press("Trust it")
        expect(user.field("Server's fingerprint")).to_have_value(right["server_fingerprint"])
        user.press("Browse")
        user.press("Open Line")
        user.field(INPUTS[2]).check()
        user.press("Keep")
        user.press("Save")
        user.sees("OPC UA server", user.row(stream))
        user.open(f"/#/streams/{stream}/tags")
        expect(user.row(INPUTS[2])).to_contain_text(f"{STEPS[0]['values'][INPUTS[2]]:.6g}")
