from datetime import timedelta

import pytest
from playwright.sync_api import expect

from tests.service.following import send
from tests.service.harness import ok
from tests.service.late_data import OUTAGE, joined, outage, settled

pytestmark = pytest.mark.slow

HELD, REVISED = "rgba(214, 158, 0, 0.2)", "#2f6690"


def marked(chart, colour):
    """The times from and to which the chart is shaded in that colour."""
    shapes = chart.evaluate("chart => chart.layout.shapes")
    return [(s["x0"][:16], s["x1"][:16]) for s in shapes if s.get("fillcolor") == colour]


def clock(message):
    return message[0]["time"].isoformat()[:16]


def test_an_outage_is_held_then_revised_and_its_alarm_wakes_nobody(start, name, visit):
    messages = outage(server := start(), name)
    user = visit(server, f"/#/streams/{name}")
    chart = user.chart("History")
    assert marked(chart, HELD) == [
        (clock(messages[OUTAGE.start]), clock(messages[OUTAGE.stop - 1]))
    ]
    assert not marked(chart, REVISED)
    user.sees("their last values stand in")

    user.press("Zoom in")  # which stands still, except for a revision
    route = f"**/v1/streams/{name}"
    revising = ok(server.get(f"/v1/streams/{name}")) | {"is_revising": True}
    user.page.route(route, lambda call: call.fulfill(json=revising))  # it is over too soon to see
    user.sees("Late data is being worked in")
    send(server, name, joined(messages[OUTAGE]))
    settled(server, name)
    user.page.unroute(route)
    user.sees("late data has been worked in")
    expect(user.page.get_by_text("is being worked in")).to_have_count(0)
    assert marked(chart, REVISED)
    assert not marked(chart, HELD)
    chart.press("End")
    chart.press("Enter")
    user.sees("x0, x1, x2", user.row("Held", user.panel("What was answered at the time")))
    user.press("Now")

    user.open(f"/#/alarms?stream={name}").choose("Show", "Found late")
    found = user.row("Abnormal operation: x1")
    user.sees("Found late", found)
    expect(found.locator(".alarm, button")).to_have_count(0)
    found.get_by_role("link", name="Abnormal operation").click()
    user.sees("needs no acknowledgement")
    for alarm in server.alarms(is_found_late=False, is_acknowledged=False):
        ok(server.act(alarm, "acknowledge"))
    for view in "unanswered", "missed":
        user.open("/#/models").open(f"/#/alarms?stream={name}&show={view}").sees("There are none")
    user.open("/").sees(name)
    expect(user.page.get_by_text("before anyone acknowledged")).to_have_count(0)


def test_tags_that_have_stopped_are_marked_among_the_latest_values(server, name, visit):
    messages = outage(server, name)
    for reading in (later := joined(messages[500:520])):
        for tag in "x4", "x5":
            reading["values"].pop(tag, None)
    send(server, name, later)
    user = visit(server, f"/#/streams/{name}")
    user.sees("No reading has come for x4, x5.")
    user.press("Tags")
    user.sees("Held", user.row("x4"))
    expect(user.row("x3")).not_to_contain_text("Held")
    user.open("/").sees("From held values", user.row(name))


def test_a_rewind_says_what_it_sets_aside_and_other_pages_follow(server, name, visit):
    messages = outage(server, name, revision_days=9)
    to = messages[469][0]["time"]
    results = [r for r in joined(messages[:500]) if "y" in r["values"] and r["time"] > to]
    watcher, user = (visit(server, f"/#/streams/{name}") for _ in range(2))
    chart = watcher.chart("History")

    def ask():
        user.press("Rewind")
        user.type("Last time to keep (UTC)", to.isoformat()[:16])
        user.press("Continue")
        user.sees(f"This sets aside 29 steps and {len(results)} lab results")

    ask()
    user.press("Cancel")
    assert ok(server.get(f"/v1/streams/{name}"))["steps"] == 499
    ask()
    user.press("Rewind")
    last = to - timedelta(minutes=1)  # since the next reading completes a step on the grid
    for each in user, watcher:
        each.sees(f"Last step: {last:%Y-%m-%d %H:%M}")
    drawn = (
        "([chart, last]) => chart.data.findLast((each) => each.x.length).x.at(-1).startsWith(last)"
    )
    watcher.page.wait_for_function(drawn, arg=[chart.element_handle(), last.isoformat()[:16]])

    user.press("Lab results")
    expect(user.page.get_by_text("Set aside by a rewind")).to_have_count(len(results))
    user.press("Settings")
    user.press("Save")
    user.chart("History")
    assert ok(server.get(f"/v1/streams/{name}"))["revision_days"] == 9
    user.press("Settings")
    user.page.get_by_text("Alarms, gaps, late data and names").click()
    user.type("Late data revises it for (days)", "0")
    user.press("Save")
    user.chart("History")
    assert ok(server.get(f"/v1/streams/{name}"))["revision_days"] == 0
