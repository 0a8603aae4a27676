"""Whole jobs, in which the engineer uses nothing but the console. The plant posts its readings."""

import io
import re
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from service.demo import polymer, reactor
from tests.service.console.browser import traces
from tests.service.following import send
from tests.service.harness import ADMIN_KEY, ok

pytestmark = pytest.mark.slow

RED = "#c4201d"
HISTORIAN_NAMES = {
    **{"monomer_flow": "FEED.Monomer", "hydrogen_flow": "FEED.Hydrogen"},
    **{"feed_moisture": "FEED.Moisture", "bed_temperature": "REACTOR.Temperature"},
    **{"pressure": "REACTOR.Pressure", "cooling_duty": "REACTOR.Cooling"},
}


def test_from_raw_exports_to_an_acknowledged_alarm(start_process, visit):
    first = polymer.minute_of(datetime(2026, 3, 2, tzinfo=UTC))
    history, live = range(first, first + 7 * 1440), range(first + 7 * 1440, first + 7 * 1440 + 300)
    export = pd.read_csv(io.StringIO(polymer.historian_csv(history))).rename(
        columns=HISTORIAN_NAMES
    )
    at_rest = np.random.default_rng(0).normal([0, 0, 0.3, 25, 1, 0], 0.02, (360, 6))
    export.iloc[3000:3360, 1:] = at_rest.round(3)  # 4 March, 02:00 to 08:00
    server = start_process(api_key=ADMIN_KEY)

    user = visit(server)
    user.type("API key", ADMIN_KEY)
    user.press("Continue")
    user.press("Upload data")
    user.upload(
        historian=export.to_csv(sep=";", decimal=",", index=False),
        laboratory=polymer.laboratory_csv(history),
    )
    user.press("Join")
    user.press("Set up a model")
    user.train()
    for block, delay in (("feed", polymer.FEED_DELAY), ("reactor", polymer.REACTOR_DELAY)):
        found = user.row(block, user.panel("Delays found")).locator("strong").inner_text()
        assert abs(int(found.removesuffix(" min")) - delay) <= 3
    expect(user.row("Shutdown")).to_contain_text(re.compile("03-04 02:00.*03-04 07:59"))
    expect(user.row("Forward in time")).to_contain_text("less error")
    user.press("Go live")
    user.press("Create the stream")

    def readings(minutes, leak=0):
        """The gateway has a name of its own for one tag."""
        names = HISTORIAN_NAMES | {"pressure": "REACTOR.Pressure_PV"}
        for reading in polymer.readings(minutes):
            values = {n: v - leak * (n == "pressure") for n, v in reading["values"].items()}
            yield reading | {"values": {names.get(n, n): v for n, v in values.items()}}

    user.sees("Nothing has come yet.")
    send(server, "historian", [*readings(live[:2])])
    user.press("Map to REACTOR.Pressure")
    expect(user.field("Name at its source")).to_have_value("REACTOR.Pressure_PV")
    user.press("Live")
    user.sees("Distance from normal")
    send(server, "historian", [*readings(live[2:240]), *readings(live[240:], leak=3)])
    user.sees("▲ Alarm")  # by itself

    user.press(re.compile("^Abnormal operation: REACTOR.Pressure"))
    user.sees("In block reactor, REACTOR.Pressure reads")
    band, line = traces(user.chart("History of historian"))[:2]
    assert line["y"][-1] < min(filter(None, band["y"])) < 21 < max(filter(None, band["y"]))
    user.press("Acknowledge")
    user.sees("△ Acknowledged")
    (alarm,) = server.alarms(kind="process", is_active=True)
    assert alarm["is_acknowledged"]
    assert user.clicks <= 25


def test_spectra_with_preprocessing(server, name, visit):
    """Scatter scales and shifts each spectrum, which only SNV undoes."""
    random, channels = np.random.default_rng(0), np.arange(1100, 1700, 5)
    assay = random.uniform(8, 12, 90)
    active, filler = (np.exp(-(((channels - centre) / 40) ** 2)) for centre in (1300, 1500))
    spectra = np.outer(assay / 10, active) + 3 * filler + random.normal(0, 0.002, (90, 120))
    spectra = spectra * random.uniform(0.5, 1.5, (90, 1)) + random.uniform(0, 2, (90, 1))
    table = pd.DataFrame(spectra, columns=[f"{each} nm" for each in channels])
    table.insert(0, "tablet", [f"T{n:03}" for n in range(90)])

    user = visit(server, "/#/datasets")
    user.upload(spectra=table.assign(content=assay).to_csv(index=False))
    drawn = traces(user.chart("Reading"))
    assert drawn[0]["x"] == channels.tolist()
    assert drawn[0]["y"] == pytest.approx(spectra[0])
    assert drawn[0]["hovertext"][0].startswith("tablet T000, 1100 nm")

    user.press("Set up a model")
    user.choose("From column", "1605 nm")
    user.choose("To column", "1695 nm")
    user.press("Assign")  # to no block
    user.press("Preprocessing of block 1")
    user.press("Add a step")
    user.press("Add a step")
    user.type("Window", "7")
    user.press("Keep")
    user.type("Model name", name)
    user.train()
    user.sees("Standard normal variate, then Savitzky–Golay (window 7, degree 2, derivative 1)")
    assert len(traces(user.chart("Loading on component 1"))[0]["x"]) == 101
    user.sees("For spectrum, they apply after Standard normal variate.")
    assert len(traces(user.chart("Coefficient"))[0]["x"]) == 101
    version = ok(server.get(f"/v1/models/{name}/versions/1"))
    assert version["spec"]["blocks"][0]["columns"][-1] == "1600 nm"
    assert version["spec"]["blocks"][0]["scale_as_whole"]
    assert version["summary"]["stages"][0]["outputs"]["content"]["q2"] > 0.99


def test_following_a_batch(server, name, visit):
    user, seeds = visit(server, "/#/datasets"), range(50)
    user.upload(historian=reactor.historian_csv(seeds), records=reactor.records_csv(seeds))
    expect(user.field("First table")).to_contain_text("historian.csv")
    expect(user.field("Match rows by")).to_have_value("batch")
    user.press("Join")
    user.press("Set up a model")
    user.press("Split by phase")
    user.sees("and 2 more")
    user.choose("Method", "Multiblock PLS")
    user.type("Model name", name)
    user.train()
    user.sees("Trajectory in react")
    user.press("Go live")
    user.press("Create the stream")
    user.press("Trends")
    user.sees("No reading has come yet")

    batch = reactor.batch(9001, "drifting_probe")
    readings = [
        {
            "time": polymer.time_of(29_000_000 + minute),
            "states": {"batch": "R-77", "phase": row["phase"]},
            "values": row["values"] | batch.materials,
        }
        for minute, row in enumerate(batch.rows)
    ]

    def outside():
        found = traces(user.chart("The batch in its bands"))
        return [
            t for each in found if each.get("marker", {}).get("color") == RED for t in each["y"]
        ]

    send(server, name, readings[: batch.onset])
    user.sees("Batch R-77")
    assert not outside()
    send(server, name, readings[batch.onset : batch.onset + 25])
    expect(user.chart("The batch in its bands").locator(".point").first).to_be_visible()
    assert outside()[-1] == batch.rows[batch.onset + 24]["values"]["temperature"]

    user.press("R-77")
    user.sees("Running, in react")
    expect(user.row("Outside its band")).to_contain_text(re.compile(r"temperature.*react, \d+ min"))
