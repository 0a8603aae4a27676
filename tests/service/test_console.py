"""In a real Chromium."""

import os
import re
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from service.demo import reactor, simulator
from tests import batches
from tests.data import needed
from tests.peers import nginx
from tests.service.harness import ADMIN_KEY, ok

MARKUP = '<img src=x onerror="alert(1)">'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
QUIET += ["--no-proxy-server", "--host-resolver-rules=MAP plant.test 127.0.0.1"]


@pytest.fixture
def visit():
    """Opens a server's console. At the end, no page may have logged an error or called out."""
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    executable = needed(os.environ.get("CHROMIUM") or next(found, None), "Chromium")
    complaints = []
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)

        def visit(server, address="/", expected_status=None):
            page = browser.new_page()
            is_expected = re.compile(f"status of {expected_status}").search
            page.on(
                "console",
                lambda m: (
                    m.type == "error" and not is_expected(m.text) and complaints.append(m.text)
                ),
            )
            page.on("pageerror", lambda error: complaints.append(str(error)))
            own = (server.url, "data:", "blob:")
            page.on("request", lambda r: r.url.startswith(own) or complaints.append(r.url))
            page.on(
                "dialog",
                lambda d: complaints.append("alert") if d.type == "alert" else d.accept("a test"),
            )
            page.goto(server.url + address)
            return page

        yield visit
    assert not complaints


def press(page, name):
    page.get_by_role("button", name=name, exact=True).or_(
        page.get_by_role("link", name=name, exact=True)
    ).first.click()


def upload(page, name, text):
    page.get_by_label("File").set_input_files(
        {"name": name, "mimeType": "text/csv", "buffer": text.encode()}
    )
    press(page, "Upload")


def test_from_an_upload_to_a_diagnosed_fault(start, visit):
    server = start(api_key=ADMIN_KEY)
    batches = [
        simulator.batch(seed, "poor_lubrication" if seed == 190 else None) for seed in range(200)
    ]
    table = pd.DataFrame(batches).rename(columns={"ejection_force": MARKUP})
    page = visit(server)
    page.get_by_label("API key").fill(ADMIN_KEY)
    press(page, "Continue")
    press(page, "Upload data")
    upload(page, "line.csv", table.to_csv(sep=";", decimal=",", index=False))
    expect(page.get_by_text("The decimal mark is a comma.")).to_be_visible()

    press(page, "Train a model")
    page.get_by_label("Give all 20 to").select_option(label="process")
    for column in simulator.measured_at(0, batches[0]):
        page.get_by_label(f"Block of {column}").select_option(label="materials")
    for column in ("hardness", "dissolution"):
        page.get_by_label(f"Block of {column}").select_option(label="quality")
    page.get_by_label("lower limit of hardness").fill("80")
    page.get_by_label("Model name").fill("line")
    page.get_by_label("Rows to leave out").fill("181-200")
    press(page, "Train")
    expect(page.get_by_role("progressbar")).to_be_visible()
    expect(page.get_by_role("heading", name="line, version 1 (production)")).to_be_visible()
    for title in (
        "Network",
        "What each stage adds",
        "Observed against predicted",
        "Scores",
        "Importance of each column",
        "Loadings",
    ):
        expect(
            page.locator("section", has=page.get_by_role("heading", name=title)).locator("svg")
        ).to_be_visible()
    version = ok(server.get("/v1/models/line/versions/1"))
    assert (version["summary"]["rows"], version["spec"]["specifications"]["hardness"]["lower"]) == (
        180,
        80,
    )

    press(page, "Monitoring")
    expect(page.get_by_text("Nothing to chart yet")).to_be_visible()
    page.get_by_label("Source").select_option(label="line.csv")
    for row, verdict in ((100, "Normal"), (191, "▲ Fault")):
        page.get_by_role("button", name=f"Row {row}: Residual T²").click()
        expect(page.get_by_role("heading", name=f"Row {row} at stage 1: {verdict}")).to_be_visible()
    expect(page.get_by_text(f"In block process, {MARKUP} reads")).to_be_visible()
    assert not page.locator("img").count()


def test_units_advice_promotion_and_rollback(server, history, name, visit):
    for _ in range(2):
        server.train(name, history)
    lot = f"7/{MARKUP}?#"
    ok(server.report(name, lot, simulator.batch(5000, "torque_sensor")))
    ok(server.report(name, "early", simulator.measured_at(0, simulator.batch(5001))))
    page = visit(server, f"/#/models/{name}/units")
    press(page, lot)
    expect(page.get_by_text("In block granulator, impeller_torque reads")).to_be_visible()
    widths = page.locator("svg[aria-label^=hardness] .interval").evaluate_all(
        "all => all.map(own => own.getBBox().height)"
    )
    assert widths[0] > widths[2] > 0

    press(page, "Units")
    press(page, "early")
    page.get_by_label("Adjust compression_force").check()
    page.get_by_label("Target for hardness").fill("100")
    press(page, "Advise")
    expect(page.get_by_text("These settings are predicted to meet the targets.")).to_be_visible()

    press(page, "Overview")
    press(page, "Promote")
    expect(page.get_by_role("row", name=re.compile("1 → 2.*a test"))).to_be_visible()
    assert server.predict(name, {})["version"] == 2
    press(page, "Roll back")
    expect(page.get_by_text("2 → 1 (rollback)")).to_be_visible()
    assert server.predict(name, {})["version"] == 1


def test_a_question_about_a_file_can_be_answered_on_the_page(server, visit):
    page = visit(server, "/#/datasets", expected_status=422)
    upload(page, "doubt.csv", "a;b\n1,234;1\n")
    expect(page.get_by_role("alert")).to_contain_text("Set `decimal`")
    page.get_by_label("decimal").select_option(label="Comma")
    press(page, "Upload")
    expect(page.get_by_role("cell", name="1.234")).to_be_visible()


def test_the_api_page_needs_nothing_from_outside(server, visit):
    expect(visit(server, "/docs").get_by_text("/v1/models/{name}/predict-batch")).to_be_visible()


def test_behind_nginx_under_a_prefix(server, visit):
    """Over plain HTTP and by a name, a browser sends no `Sec-Fetch-Site`."""
    with nginx(server.port, "/quality/") as port:
        proxied = SimpleNamespace(url=f"http://plant.test:{port}/quality")
        page = visit(proxied, "/docs")
        page.get_by_text("/health/live").click()
        press(page, "Try it out")
        press(page, "Execute")
        expect(page.locator(".live-responses-table")).to_contain_text('"ok"')
        page = visit(proxied, "/#/datasets")
        upload(page, "proxied.csv", "lot,mass\nA,1.5 kg\nB,2.5 kg\n")
        expect(page.get_by_text("'kg' was taken from the cells")).to_be_visible()


def test_a_unit_with_a_dead_block_is_not_shown_as_normal(server, history, name, visit):
    server.train(name, history)
    first = simulator.SPEC["blocks"][0]["columns"]
    ok(
        server.report(
            name, "u1", {k: v for k, v in simulator.batch(5000).items() if k not in first}
        )
    )
    page = visit(server, f"/#/models/{name}/units")
    expect(page.get_by_role("cell", name="A block has no readings")).to_be_visible()


def test_a_batch_shows_the_fault_that_its_rows_had(server, name, visit):
    server.train(name, server.upload(batches.history(range(60)).to_csv(index=False)), batches.SPEC)
    batch = reactor.batch(9001, "torque_spike")
    ok(server.report(name, "B-1", batch.materials, trajectory=batch.rows, finished=True))
    for address in ("units/B-1", "monitor"):
        page = visit(server, f"/#/models/{name}/{address}")
        expect(page.get_by_role("row").filter(has_text="jump")).to_contain_text("react, 25 to")
    expect(visit(server, f"/#/models/{name}/versions/1").get_by_text("Network")).to_be_visible()
