import pytest

from tests.engine.test_modes import HISTORY, LATER
from tests.lines import readings_of
from tests.service.console.browser import traces
from tests.service.following import send
from tests.service.harness import ok
from tests.upsets import SPEC

pytestmark = pytest.mark.slow


def test_modes_are_named_and_followed(server, name, visit):
    server.train(name, server.upload(HISTORY.to_csv(index=False)), SPEC)
    user = visit(server, f"/#/models/{name}/versions/1")
    user.sees("mode 3", user.panel("Operating modes"))
    user.sees("12 more tags", user.panel("The smallest faults that it would flag"))
    user.press("Name them")
    for at in range(3):
        user.page.locator("dialog input").nth(at).fill(f"<b>Rate {at}</b>")
    user.press("Save")
    user.sees("<b>Rate 2</b>", user.panel("Operating modes"))

    ok(server.put_stream(name, name))
    last = send(server, name, list(readings_of(LATER, ())))[-1]["mode"]
    user.open(f"/#/streams/{name}").sees(f"Operating mode: {last}")
    assert sum("Rate" in each.get("name", "") for each in traces(user.chart("History"))) == 3
    user.open("/#/").sees(last)
