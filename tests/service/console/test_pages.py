"""One page or another, in a real Chromium."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from service.demo import reactor, simulator
from tests import batches, lines
from tests.data import block
from tests.lines import readings_of
from tests.peers import nginx
from tests.service.console.browser import traces
from tests.service.following import send
from tests.service.harness import ADMIN_KEY, QUICK_SPEC, eventually, ok
from tests.upsets import SPEC, TAGS, plant, shifted

slow = pytest.mark.slow  # a browser takes seconds to start

WATCHING = {"blocks": [block("line", 0, TAGS[:8])]}


def spec_of(server, name, version):
    return ok(server.get(f"/v1/models/{name}/versions/{version}"))["spec"]


@slow
def test_a_stream_is_told_how_its_messages_are_written(server, name, visit):
    table = plant(300)[["time", *TAGS[:8]]]
    server.train(name, server.upload(table.to_csv(index=False)), WATCHING | {"series": {}})
    ok(server.put_stream(name, name, good_qualities=["Bon"], quality_scheme="opc_da"))
    message = {"quand": "2026-03-01T09:00:00"} | dict.fromkeys(TAGS[:8], 50)
    ok(server.post(f"/v1/streams/{name}/messages", json=message))
    user = visit(server, f"/#/streams/{name}/tags")
    user.sees("name it in “Path to the time”")
    user.press("Settings")
    user.page.get_by_text("How messages are written").click()
    user.type("Path to the time", "quand")
    user.type("Time zone", "Europe/Paris")
    user.type("Good qualities", "")
    user.press("Save")
    user.sees("Distance from normal")
    found = ok(server.get(f"/v1/streams/{name}"))
    assert (found["payload"]["time"], found["timezone"]) == ("quand", "Europe/Paris")
    assert (found["good_qualities"], found["quality_scheme"]) == ([], "opc_da")


@slow
def test_a_period_and_all_points_in_a_lasso_are_left_out(server, name, visit):
    table = plant(20_000)[["time", *TAGS[:3]]]
    table.loc[2000:2999, TAGS[0]] += 100  # far more points than the thinned chart shows of them
    dataset = server.upload(table.to_csv(index=False))
    user = visit(server, f"/#/datasets/{dataset['id']}", timezone_id="Asia/Tokyo")
    user.choose("Times in", "Asia/Tokyo")
    user.sees("Time (Asia/Tokyo)")
    user.sees("20,000 rows, thinned")
    user.choose("Drag to", "Lasso points to leave out")
    user.drag(user.chart("Trends"), (0.05, 0.4), (0.3, 0.4), (0.3, 0), (0.05, 0))
    local = table.time[2000] + pd.Timedelta(hours=9)
    user.sees(f"Leave out 1,000 rows: {local:%Y-%m-%d %H:%M}")
    user.choose("Drag to", "Leave out a period")
    user.drag(user.chart("Trends"), (0.5, 0.5), (0.75, 0.5))
    user.sees("Leave out time from")

    user.press("Set up a model")
    expect(user.field("Rows left out")).to_have_value("2001-3000")
    user.type("Model name", name)
    user.page.reload()
    user.sees("This has the changes that you made earlier.")
    user.train()
    spec = spec_of(server, name, 1)
    assert len(spec["select"]) == 1
    assert spec["exclude_rows"] == list(range(2001, 3001))
    ends = pd.to_datetime([spec["select"][0][end] for end in ("start", "end")], format="ISO8601")
    assert table.time.searchsorted(ends.tz_localize(None)) == pytest.approx(
        [10_000, 15_000], abs=100
    )


@slow
def test_training_again_takes_every_abnormal_row_and_shows_what_it_keeps(server, name, visit):
    table, wild = plant(8000)[TAGS], np.arange(7, 8000, 60)
    table.iloc[wild] += np.random.default_rng(1).normal(0, 3, (len(wild), len(TAGS)))
    table.insert(0, "lot", [f"L{n + 500}" for n in range(8000)])
    spec = SPEC | {"set_aside": False, "cross_validation": {"folds": 4}, "limits": "textbook"}
    server.train(name, server.upload(table.to_csv(index=False)), spec)
    report = ok(server.get(f"/v1/models/{name}/versions/1/report"))
    abnormal = report["stages"][-1]["monitor"]["abnormal_rows"]
    abnormal = {*abnormal, *report["stages"][0]["monitor"]["abnormal_rows"]}
    assert set(wild + 1) <= abnormal

    user = visit(server, f"/#/models/{name}/versions/1")
    marked = traces(user.chart("against"))[-1]
    assert set(marked["customdata"]) == abnormal & set(report["rows"]) != set()
    assert marked["hovertext"][0].startswith(f"lot L{marked['customdata'][0] + 499}, abnormal")
    user.press(f"Train again without the {len(abnormal)} abnormal rows")
    user.sees("Alarm limits: textbook")
    user.page.get_by_label("Cross-validation: scheme contiguous, folds 4").uncheck()
    user.train()
    user.sees(f"{len(abnormal)}: lot L{min(abnormal) + 499}")
    spec = spec_of(server, name, 2)
    assert spec["exclude_rows"] == sorted(abnormal)
    assert (spec["limits"], spec["cross_validation"]["folds"]) == ("textbook", 10)


@slow
def test_a_file_is_charted_diagnosed_and_downloaded_by_the_keyboard(server, line, visit):
    rows = [
        simulator.batch(seed, "poor_lubrication" if seed == 190 else None) for seed in range(200)
    ]
    table = pd.DataFrame(rows).assign(batch=range(900, 1100))
    table["made"] = pd.date_range("2026-01-01", periods=50).repeat(4)  # rows that share a time
    dataset = server.upload(table.to_csv(index=False))
    user = visit(server, f"/#/models/{line}/monitor?dataset={dataset['id']}")
    chart = user.chart("Control charts")
    for key in ("End", *["ArrowLeft"] * 9, "Enter"):
        chart.press(key)
    user.sees("batch 1090, 2026-02-17 00:00, at stage 2: ▲ Fault")
    user.sees("In block press, ejection_force reads")
    chart.press("+")
    expect(chart.locator(".xtick").first).to_contain_text("Feb")  # the last quarter
    chart.locator(".point").first.click(force=True)
    expect(user.page.get_by_role("heading", name="at stage 2")).not_to_contain_text("1090")
    assert len(pd.read_csv(user.download("Download predictions"))) == 200


@slow
def test_a_replay_takes_other_spellings_and_tells_of_repeated_times(server, name, visit):
    table, spec = lines.line(400, (0,), tags=2, every=10)
    table = table.drop(columns=["signal", "truth"]).rename(columns={"x0": "730", "x1": "732"})
    spec["blocks"][0]["columns"] = ["730", "732"]
    server.train(name, server.upload(table[:300].to_csv(index=False)), spec | {"method": "mbpls"})
    later = table[300:].rename(columns={"730": "730.0", "732": "732.0"})
    later = server.upload(later.assign(time=later.time.dt.floor("5min")).to_csv(index=False))
    user = visit(server, f"/#/models/{name}/replay")
    expect(user.field("Dataset")).to_have_value(later["id"])
    user.press("Replay", user.panel("Run a file"))
    user.sees("as on a stream: 80 rows")


@slow
def test_two_versions_side_by_side_and_a_promotion(server, name, visit):
    table, spec = lines.line(2400, (20,), tags=6, every=10)
    table = table.drop(columns=["signal", "truth"])
    earlier, later = (
        server.upload(part.to_csv(index=False)) for part in (table[:1800], table[1800:])
    )
    for longest in (0, 40):
        server.train(
            name, earlier, spec | {"method": "mbpls", "series": {"max_delay_steps": longest}}
        )
    user = visit(server, f"/#/models/{name}/versions/2")
    user.press("Compare with version 1")
    expect(user.field("Dataset")).to_have_value(later["id"])
    user.press("Replay", user.panel("Run a file"))
    cells = user.row("typical error").get_by_role("cell")
    expect(cells).to_have_count(3)
    blind, aware = (float(text.split(",")[0]) for text in cells.all_inner_texts()[1:])
    saved = pd.read_csv(user.download("Download version 2's predictions"))
    assert aware == pytest.approx(
        np.sqrt(((saved.y_observed - saved.y_predicted) ** 2).mean()), 0.01
    )
    assert aware < blind / 2

    user.press("Promote version 2")
    user.type("Reason, for the record", "It knows the delay")
    user.press("Put into production")
    expect(user.row("1 → 2")).to_contain_text("It knows the delay")
    assert server.predict(name, {})["version"] == 2
    user.press("Roll back")
    user.press("Undo it")
    user.sees("2 → 1 (rollback)")
    assert server.predict(name, {})["version"] == 1


@slow
def test_units_advice_and_retraining_on_the_normal_ones(server, history, name, visit):
    server.train(name, history)
    lot, first = "7/a?#%", simulator.SPEC["blocks"][0]["columns"]
    ok(server.report(name, lot, simulator.batch(5000, "torque_sensor")))
    ok(server.report(name, "early", simulator.measured_at(0, simulator.batch(5001))))
    ok(
        server.report(
            name, "blind", {k: v for k, v in simulator.batch(5000).items() if k not in first}
        )
    )
    user = visit(server, f"/#/models/{name}/units")
    expect(user.row("blind")).to_contain_text("A block has no readings")
    user.press(lot)
    user.sees("In block granulator, impeller_torque reads")
    widths = traces(user.chart("hardness"))[0]["error_y"]["array"]
    assert widths[0] > widths[2] > 0

    user.press("Units")
    user.press("early")
    user.field("Adjust compression_force").check()
    user.type("Target for hardness", "100")
    user.press("Advise")
    user.sees("These settings are predicted to meet the targets.")

    user.press("Overview")
    user.press("Retrain on the 2 normal units")
    user.sees(f"From {name}, version 1")
    made = ok(server.get(f"/v1/datasets/{re.search('datasets/([^/]+)', user.page.url)[1]}"))
    assert server.table(made).unit_id.tolist() == ["early", "blind"]


@slow
def test_an_operator_answers_alarms_and_is_told_when_the_page_is_stale(start_process, visit):
    server, table = start_process(api_key=ADMIN_KEY), plant(700)[["time", *TAGS[:8]]]
    server.train("plant", server.upload(table[:600].to_csv(index=False)), WATCHING)
    later = table[600:].reset_index(drop=True)
    for stream, rows in (("a-calm", later), ("b-upset", shifted(later, "x3", 10, slice(50, 100)))):
        ok(server.put_stream(stream, "plant", silence_seconds=1e9))
        send(server, stream, readings_of(rows, ()))
    key = ok(server.post("/v1/keys", json={"name": "panel", "scope": "predict"}), 201)["secret"]
    user = visit(server, expected="status of 403|net::ERR_")
    user.type("API key", key)
    user.press("Continue")
    rows = user.page.locator("main > section").first.get_by_role("row")
    expect(rows).to_have_text([*map(re.compile, ["^Status", "^▲ Alarmb-upset", "^Normala-calm"])])
    expect(user.chart("History of b-upset")).to_contain_text("x3")

    user.press("Alarms")
    user.sees("Alarms", user.page.locator("h1"))
    user.press("Shelve")
    user.page.go_back()
    expect(user.page.get_by_role("dialog")).to_have_count(0)
    user.press("Shelve")
    user.choose("For", "8 h")
    user.type("Reason, for the record (optional)", "The fitter is on the way")
    user.page.keyboard.press("Enter")
    user.sees("△ Alarm, shelved")
    user.press("Alarms")
    user.sees("Shelved until")
    user.press("Unshelve")
    user.sees("▲ New")
    user.press("Accept")
    user.type("Reason, for the record", "A new pump")
    user.press("Accept")
    expect(user.page.get_by_role("alert")).to_contain_text("train")  # the scope that it needs
    user.press("Cancel")

    user.press("Change key")
    user.type("API key", ADMIN_KEY)
    user.press("Continue")
    user.press("Accept")
    user.type("Reason, for the record", "A new pump")
    user.press("Accept")
    expect(user.row("b-upset")).to_contain_text("Normal")

    server.process.kill()
    user.sees("Stale: this is how things stood at")
    server.start()
    user.sees("Live, as of")


@slow
def test_a_dataset_is_sent_to_a_stream_whose_settings_are_then_changed(server, name, visit):
    table = plant(500)[["time", *TAGS[:8]]]
    earlier = server.upload(table[:400].rename(columns={"time": "Date"}).to_csv(index=False))
    period = {"column": "Date", "start": table.time[450].isoformat(), "exclude": True}
    server.train(name, earlier, WATCHING | {"select": [period]})
    later = server.upload(table[400:].to_csv(index=False))
    ok(server.put_stream(name, name, tags={"TI-1": TAGS[0]}))
    user = visit(server, f"/#/streams/{name}/tags")
    user.press("Send a dataset")
    user.field("Dataset").select_option(later["id"])
    user.press("Send")
    assert traces(user.chart("History of"))[-2]["y"] == pytest.approx(table[TAGS[1]][400:].tolist())

    user.press("Settings")
    user.page.get_by_text("Alarms, gaps, late data and names").click()
    user.type("Steps that raise an alarm", "4")
    user.press("Save")
    user.sees("Retrain on its history")
    stream = ok(server.get(f"/v1/streams/{name}"))
    assert (stream["on_delay_steps"], stream["tags"], stream["steps"]) == (
        4,
        {"TI-1": TAGS[0]},
        100,
    )

    user.press("Retrain on its history")
    user.train()
    assert ok(server.get(f"/v1/models/{name}/versions/2"))["summary"]["rows"] == 50
    user.press("Delete")
    user.press("Delete")
    user.sees("In production")
    assert server.get(f"/v1/models/{name}/versions/2").status_code == 404


@pytest.mark.slow
def test_messages_name_what_the_page_shows(server, visit):
    user = visit(server, "/#/datasets", expected="status of 422")
    user.upload(doubt="a;b\n1,234;1\n")
    expect(user.page.get_by_role("alert")).to_contain_text("Set “Decimal mark”")
    user.choose("Decimal mark", "Comma")
    user.press("Upload")
    expect(user.page.get_by_role("cell", name="1.234")).to_be_visible()


@slow
def test_a_warning_names_the_lot_and_no_field(server, name, visit):
    table = pd.DataFrame([simulator.batch(seed) for seed in range(200)]).assign(lot=range(700, 900))
    table.loc[33, "hardness"] *= 10
    server.train(name, server.upload(table.to_csv(index=False)), QUICK_SPEC)
    warnings = visit(server, f"/#/models/{name}/versions/1").panel("Worth knowing")
    expect(warnings).to_contain_text("'hardness' is far from its prediction in lot 733, enough")
    expect(warnings).not_to_contain_text(re.compile("`|exclude_rows"))


@slow
def test_a_batch_shows_the_fault_that_its_rows_had(server, name, visit):
    server.train(name, server.upload(batches.history(range(60)).to_csv(index=False)), batches.SPEC)
    batch = reactor.batch(9001, "torque_spike")
    ok(server.report(name, "B-1", batch.materials, trajectory=batch.rows, finished=True))
    user = visit(server)
    for address in ("units/B-1", "monitor"):
        expect(user.open(f"/#/models/{name}/{address}").row("jump")).to_contain_text(
            "react, row 25"
        )


@slow
def test_a_running_batchs_findings_are_marked_and_dated_as_they_come(server, name, visit):
    table = batches.table_of({seed: batches.etcher(seed) for seed in range(40)})
    server.train(name, server.upload(table.to_csv(index=False)), batches.ETCHER_SPEC)
    rows = batches.timed(batches.shifted(batches.etcher(9000), "x11", 40, slice(30, 31))).rows
    rows = [row | {"time": row["time"].isoformat()} for row in rows]
    ok(server.report(name, "B-1", {}, trajectory=rows[:20]))
    user = visit(server, f"/#/models/{name}/units/B-1", timezone_id="UTC")
    chart = user.chart("The batch in its bands")
    ok(server.report(name, "B-1", {}, trajectory=rows[20:31]))
    expect(user.row("A jump")).to_contain_text("main, row 30 (from 2026-03-02 00:30")
    rings = [t["y"] for t in traces(chart) if t.get("marker", {}).get("symbol") == "circle-open"]
    assert rings == [[rows[30]["values"]["x11"]]]
    user.open(f"/#/models/{name}/versions/1")
    expect(user.row("x11", user.panel("What the batch limits would catch"))).to_contain_text("SD")


@slow
def test_the_api_page_needs_nothing_from_outside(server, visit):
    visit(server, "/docs").sees("/v1/models/{name}/predict-batch")


def test_a_script_is_sent_once(server):
    first = server.get("/static/plotly.min.js")
    again = server.get("/static/plotly.min.js", headers={"If-None-Match": first.headers["etag"]})
    assert (first.status_code, again.status_code, again.content) == (200, 304, b"")
    assert server.get("/static/..%2Froutes.py").status_code == 404


@pytest.mark.slow
def test_behind_nginx_under_a_prefix(server, visit):
    """Over plain HTTP and by a name, a browser sends no `Sec-Fetch-Site`."""
    with nginx(server.port, "/quality/") as port:
        user = visit(SimpleNamespace(url=f"http://plant.test:{port}/quality"), "/docs")
        user.page.get_by_text("/health/live").click()
        user.press("Try it out")
        user.press("Execute")
        expect(user.page.locator(".live-responses-table")).to_contain_text('"ok"')
        user.open("/#/datasets").upload(proxied="lot,mass\nA,1.5 kg\nB,2.5 kg\n")
        user.sees("'kg' was taken from the cells")
        user.chart("Trends")


@slow
def test_a_stream_whose_model_is_out_of_production_says_so_and_can_be_read(server, name, visit):
    table = plant(700)
    server.train(name, server.upload(table[:600].to_csv(index=False)), WATCHING)
    ok(server.put_stream(name, name))
    faulty = shifted(table[600:], TAGS[1], 20, slice(90, None))
    alarm = send(server, name, readings_of(faulty, ()))[-1]["alarm"]
    user = visit(server, f"/#/models/{name}")
    user.press("Take out of production")
    user.press("Take it out")
    eventually(lambda: ok(server.get(f"/v1/streams/{name}"))["stop_reason"])
    user.open("/#/")
    expect(user.row("no longer has the alias")).to_contain_text("Stopped")
    user.open(f"/#/streams/{name}")
    user.sees("no longer has the alias 'production'", user.panel("It refuses readings"))
    expect(user.chart(f"History of {name}")).to_contain_text("Distance from normal")
    user.open(f"/#/alarms/{alarm['id']}")
    user.sees(TAGS[1])
