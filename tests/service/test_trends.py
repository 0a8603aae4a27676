"""Thinned histories, normal ranges and the overview."""

import numpy as np
import pandas as pd
import pytest

from service.demo import reactor, simulator
from service.trends.thinning import thinned
from tests import batches, lines
from tests.data import block
from tests.lines import readings_of
from tests.service.following import send
from tests.service.harness import frame, ok, problem
from tests.upsets import TAGS, plant, shifted

pytestmark = pytest.mark.database

WATCHING = {"blocks": [block("line", 0, TAGS[:8])]}


def trends(server, dataset, **request):
    return server.post(f"/v1/datasets/{dataset['id']}/trends", json=request)


def times_of(found):
    return pd.to_datetime(found["times"]).tz_localize(None).tolist()


@pytest.mark.parametrize("seed", range(20))
def test_thinning_keeps_the_extremes_of_any_stretch_to_within_a_span(seed):
    random = np.random.default_rng(seed)
    places = np.cumsum(random.choice([0, 1, 1, 1, 500], 20_000, p=[0.1, 0.3, 0.3, 0.299, 0.001]))
    series = random.standard_cauchy((3, 20_000)).round(seed % 3)
    series[random.random(series.shape) < [[0], [0.3], [0.999]]] = np.nan
    kept = thinned(places, list(series), 1000)
    assert len(kept) <= 1000
    assert (kept[0], kept[-1]) == (0, 19_999)
    span = (places[-1] - places[0]) / 160
    for first in random.integers(0, 19_000, 10):
        inside = slice(first, first + 1000)
        near = kept[
            (places[kept] >= places[first] - span) & (places[kept] <= places[inside][-1] + span)
        ]
        for values in (*series, *-series):
            highest = np.nanmax(values[inside], initial=-np.inf)
            assert np.nanmax(values[near], initial=-np.inf) >= highest


def test_a_long_history_keeps_its_spikes_and_its_names(server):
    table = plant(30_000)[["time", *TAGS[:2]]].assign(lot=np.arange(30_000) + 7, state="on-line")
    table.loc[12_345, TAGS[0]], table.loc[23_456, TAGS[1]] = 1e4, -1e4
    shuffled = table.sample(frac=1, random_state=0, ignore_index=True)
    dataset = server.upload(shuffled.to_csv(index=False))
    found = ok(trends(server, dataset, columns=[TAGS[0].upper(), TAGS[1], "state"], points=500))
    assert (found["total"], found["time_column"], found["id_column"]) == (30_000, "time", "lot")
    shown = shuffled.iloc[np.array(found["rows"]) - 1]
    assert len(shown) <= 500
    assert times_of(found) == sorted(shown.time)
    assert found["ids"] == shown.lot.astype(str).tolist()
    assert found["values"] == {tag: shown[tag].tolist() for tag in TAGS[:2]}
    assert set(found["texts"]["state"]) == {"on-line"}
    assert {"12352", "23463"} <= set(found["ids"])

    period = {"since": table.time[100].isoformat(), "until": table.time[150].isoformat()}
    assert times_of(ok(trends(server, dataset, **period))) == table.time[100:150].tolist()
    assert ok(trends(server, dataset, rows=[30_000]))["ids"] == [str(shuffled.lot[29_999])]
    assert ok(trends(server, dataset, since="2200-01-01T00:00:00Z"))["rows"] == []


def test_what_a_dataset_cannot_give_is_named(server):
    dataset = server.upload("a,b\n1,\n2,5\n3,6\n")
    found = ok(trends(server, dataset, columns=["b"], last_row=2))
    assert (found["times"], found["ids"], found["values"]) == (None, None, {"b": [None, 5]})
    assert "'bb'" in problem(trends(server, dataset, columns=["bb"]), 422, "column_not_found")
    assert "row 4" in problem(trends(server, dataset, rows=[4]), 422)
    problem(trends(server, dataset, since="2026-01-01T00:00:00Z"), 422, "no_time_column")
    problem(trends(server, dataset, time_column="a"), 422, "no_time_column")


def test_scores_are_those_of_the_download_and_no_fault_is_thinned_away(server, line):
    faults = {700: "poor_lubrication", 5200: "torque_sensor"}
    table = pd.DataFrame([simulator.batch(seed, faults.get(seed)) for seed in range(5500)])
    asked, address = (
        {"dataset_id": server.upload(table.to_csv(index=False))["id"]},
        f"/v1/models/{line}/versions/1",
    )
    whole = frame(server.get(f"{address}/scores", params=asked)).set_index("row")
    found = ok(server.post(f"{address}/trends", json=asked | {"points": 1000, "first_row": 301}))
    rows = whole.loc[found["rows"]]
    assert (found["total"], found["rows"][0], len(rows) <= 1000) == (5200, 301, True)
    assert {701, 5201} <= set(rows.index[rows.status == "fault"])
    assert found["statuses"] == rows.status.tolist()
    assert found["statistics"]["spe"]["limits"] == pytest.approx(rows.spe_limit.tolist())
    assert found["predictions"]["hardness"]["lower"] == pytest.approx(rows.hardness_lower.tolist())
    assert found["values"]["hardness"] == pytest.approx(rows.hardness_observed.tolist())
    assert ok(server.post(f"{address}/trends", json=asked | {"first_row": 6000}))["statuses"] == []


@pytest.mark.slow
def test_a_stream_gives_what_it_answered_with_its_results(server, name):
    table, spec = lines.line(3200, (5,), tags=6, every=10)
    table = table.drop(columns=["signal", "truth"])
    server.train(name, server.upload(table[:1000].to_csv(index=False)), spec | {"method": "mbpls"})
    ok(server.put_stream(name, name))

    def asked(**request):
        return server.post(f"/v1/streams/{name}/trends", json=request)

    assert ok(asked(columns=["x0"]))["values"] == {"x0": [], "y": []}
    later = shifted(table[1000:].reset_index(drop=True), "x0", 30, slice(1500, 1504))
    results = send(server, name, readings_of(later.rename(columns={"x0": "X0"}), late=3))
    for request in ({"points": 1000}, {"since": later.time[1450].isoformat()}):  # a child, a thread
        found = ok(asked(columns=["x0"], **request))
        steps = np.array(found["rows"]) - 1
        assert times_of(found) == later.time[steps].tolist()
        assert found["values"]["x0"] == later.x0[steps].tolist()
        assert np.array(found["values"]["y"], float) == pytest.approx(later.y[steps], nan_ok=True)
        assert found["statistics"]["t2"]["values"] == [results[n]["t2"]["value"] for n in steps]
        assert found["is_in_alarm"] == [bool(results[n]["alarms"]) for n in steps]
        assert any(found["is_in_alarm"][at] for at, n in enumerate(steps) if 1500 <= n < 1510)
    problem(asked(columns=["x99"]), 422, "column_not_found")


def test_ranges_are_each_grades_mean_and_the_normal_quantile(server, name):
    table = plant(600)[TAGS[:8]].assign(grade=["A", "B"] * 300)
    table.loc[table.grade == "B", TAGS[0]] += 50
    spec = WATCHING | {"grade_column": "grade", "set_aside": False}
    server.train(name, server.upload(table.to_csv(index=False)), spec)
    values, by_grade = table[TAGS[0]], table.groupby("grade")[TAGS[0]]
    within = by_grade.var().mean() ** 0.5
    for query, mean, spread in (
        ("?grade=B", by_grade.mean().B, within),
        ("", values.mean(), values.std()),
    ):
        found = ok(server.get(f"/v1/models/{name}/versions/1/ranges{query}"))["columns"][TAGS[0]]
        expected = {
            "normal": mean,
            "lower": mean - 2.5758 * spread,
            "upper": mean + 2.5758 * spread,
        }
        assert found == pytest.approx(expected, abs=1e-3 * spread)


@pytest.mark.slow
def test_the_overview_has_what_runs_with_the_worst_first(start):
    server, table = start(), plant(700)[["time", *TAGS[:8]]]
    server.train("plant", server.upload(table[:600].to_csv(index=False)), WATCHING)
    later = table[600:].reset_index(drop=True)
    for stream, shift in {"a-calm": 0, "b-answered": 30, "c-small": 10, "d-large": 20}.items():
        ok(server.put_stream(stream, "plant", silence_seconds=1e9))
        send(server, stream, readings_of(shifted(later, "x3", shift, slice(50, 100)), ()))
    ok(server.put_stream("e-new", "plant"))
    ok(server.act(server.alarms(stream="b-answered", is_active=True)[0], "acknowledge"))
    server.train("tablets")
    ok(server.report("tablets", "done", simulator.batch(5002)))
    ok(server.report("tablets", "running", simulator.measured_at(0, simulator.batch(5002))))
    ok(server.report("tablets", "faulty", simulator.batch(5000, "torque_sensor")))
    server.train(
        "reactor", server.upload(batches.history(range(30)).to_csv(index=False)), batches.SPEC
    )
    batch = reactor.batch(3)
    ok(server.report("reactor", "over", batch.materials, trajectory=batch.rows, finished=True))
    ok(server.report("reactor", "reacting", batch.materials, trajectory=batch.rows[:45]))

    def listed():
        return {i["stream"] or i["unit_id"]: i for i in ok(server.get("/v1/overview"))["items"]}

    items = listed()
    assert list(items) == [
        *("d-large", "c-small", "faulty", "b-answered", "e-new", "a-calm", "reacting", "running")
    ]
    assert items["a-calm"]["distance"] < 1 < items["d-large"]["distance"]
    assert (items["reacting"]["phase"], set(items["running"]["predictions"])) == (
        "react",
        {"hardness", "dissolution"},
    )
    for alarm in items["faulty"]["alarms"]:
        ok(server.act(alarm, "acknowledge"))
    assert "faulty" not in listed()
