import pytest
from playwright.sync_api import expect

from tests.service.test_alarms import HISTORY, Line
from tests.upsets import SPEC

pytestmark = pytest.mark.slow


def test_a_cause_is_recorded_and_then_shown_with_a_later_alarm(server, name, visit):
    server.train(name, server.upload(HISTORY[:800].to_csv(index=False)), SPEC)
    line = Line(server, name, name, silence_seconds=1e10)
    user = visit(server, f"/#/alarms/{line.run(6, x12=10)['id']}")
    user.sees("This alarm is new")
    user.press("Record the cause")
    user.type("Cause", "<b>Fouled</b> probe")
    user.type("Remedy (optional)", "Clean it")
    user.press("Record")
    user.sees("Cause recorded")

    line.run(10)
    later = line.run(6, x12=10)
    user.open(f"/#/streams/{name}").sees("Resembles: <b>Fouled</b> probe", user.panel("Alarms"))
    user.open(f"/#/alarms/{later['id']}").sees("It resembles these")
    user.sees("Clean it", user.row("<b>Fouled</b> probe"))

    user.open("/#/alarms").press("Recorded causes")
    user.sees("Recorded by")
    user.open(f"/#/alarms/causes?model={name}")
    expect(user.page.get_by_role("row")).to_have_count(2)
    user.press("Edit")
    expect(user.field("Remedy (optional)")).to_have_value("Clean it")
    user.type("Cause", "Loose probe")
    user.press("Record")
    user.press("Remove", user.row("Loose probe"))
    user.press("Remove")
    user.sees("There are none.")
