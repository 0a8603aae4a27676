"""Names that are markup, templates or the names of an object's parts stay text in every chart."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests import batches
from tests.data import block, output
from tests.lines import readings_of
from tests.service.following import send
from tests.service.harness import ok
from tests.upsets import TAGS, plant, shifted

pytestmark = pytest.mark.slow

IMAGE, LINK = '<img src=x onerror="alert(1)">', '<a href="//a.test">x</a>'
TAG, RESULT, BLOCK, GRADE, LOT = "<b>%{x}</b>&amp;", LINK, "<i>$a$</i>", "<sub>A</sub>", "<br>"
NAMES = [TAG, IMAGE, "__proto__", "constructor", *TAGS[4:8]]


def assert_as_text(user, label, *names):
    """Each name is written out in the chart or in what the pointer is shown."""
    chart = user.chart(label)
    chart.scroll_into_view_if_needed()
    chart.evaluate(
        """chart => {
            const curveNumber = chart.data.findIndex((each) => each.hovertext?.length);
            Plotly.Fx.hover(chart, [{ curveNumber, pointNumber: 0 }]);
        }"""
    )
    for name in names:
        expect(chart).to_contain_text(name)
    # What Plotly would have made of tags. It sets the lines of a date in a tspan of their own.
    assert not chart.locator("a, tspan:not(.line)").count()
    assert not user.page.locator("img").count()


def test_in_every_chart_of_a_line(server, name, visit):
    every = plant(900)[[*TAGS[:8], "time"]].rename(columns=dict(zip(TAGS, NAMES, strict=False)))
    every[RESULT] = every[TAG] + 0.1 * np.random.default_rng(0).normal(size=900)
    every["grade"], every["lot"] = GRADE, [f"{LOT}{n}" for n in range(900)]
    every.loc[::2, "grade"] = "B"
    dataset, later = server.upload(every[:800].to_csv(index=False)), every[800:]
    spec = {"blocks": [block(BLOCK, 0, NAMES), output("lab", 0, [RESULT])], "method": "mbpls"}
    server.train(name, dataset, spec | {"series": {}, "grade_column": "grade"})
    faulty = shifted(later.reset_index(drop=True), TAG, 10, slice(60, 100))
    ok(server.put_stream(name, name))
    send(server, name, readings_of(faulty.drop(columns="lot"), [RESULT], 5, 5, "grade"))
    ok(server.report(name, LOT, faulty[NAMES].iloc[-1].to_dict(), grade=GRADE))

    user = visit(server, f"/#/datasets/{dataset['id']}")
    assert_as_text(user, "Trends", TAG, IMAGE, "__proto__", RESULT, f"lot {LOT}0")
    user.open(f"/#/models/{name}/versions/1")
    assert_as_text(user, "Predicted and observed over time", RESULT, LOT)
    assert_as_text(user, f"Observed {RESULT}", RESULT, GRADE, LOT)
    assert_as_text(user, "Score 2 against Score 1", GRADE, LOT)
    for label in ("VIP", "Loading on component 1", "Coefficient"):
        assert_as_text(user, label, *NAMES)
    expect(user.page.locator(".network")).to_contain_text(BLOCK)
    user.open(f"/#/models/{name}/monitor?dataset={dataset['id']}")
    assert_as_text(user, "Control charts", RESULT, LOT)
    assert_as_text(user, "The blocks' statistics", BLOCK)
    user.press("Replay")
    user.press("Replay", user.panel("Run a file"))
    assert_as_text(user, "Replay", RESULT)
    user.open(f"/#/streams/{name}")
    assert_as_text(user, "History of", TAG, IMAGE, RESULT)
    for alarm in server.alarms(model=name, kind="process", is_active=True):
        user.open(f"/#/alarms/{alarm['id']}")
        assert_as_text(user, "This unit" if alarm["unit_id"] else "History of", TAG)
    user.open(f"/#/models/{name}/units")
    user.press(LOT)
    assert_as_text(user, RESULT, RESULT)
    user.press("Monitoring")
    assert_as_text(user, "Control charts", f"Unit {LOT}")


def test_in_spectra_and_in_a_batch(server, name, visit):
    levels = np.random.default_rng(0).normal(size=(30, 1)) + np.linspace(0, 1, 25)
    spectra = pd.DataFrame(levels, columns=[f"<b>{n}</b>" for n in range(25)])
    dataset = server.upload(spectra.assign(sample=IMAGE).to_csv(index=False))
    user = visit(server, f"/#/datasets/{dataset['id']}")
    assert_as_text(user, "Reading", "<b>0</b>", IMAGE)

    table = batches.history(range(30)).rename(columns={"jacket": TAG}).replace("heat", BLOCK)
    tags = block("run", 0, [TAG, "temperature"], trajectory=True)
    spec = {"blocks": [tags], "batches": batches.SPEC["batches"]}
    server.train(name, server.upload(table.to_csv(index=False)), spec)
    rows = [{"phase": BLOCK, "values": {TAG: 60.0 + 9 * n, "temperature": 27.0}} for n in range(4)]
    ok(server.report(name, "B-1", {}, trajectory=rows))
    assert_as_text(user.open(f"/#/models/{name}/units/B-1"), "The batch in its bands", TAG, BLOCK)
