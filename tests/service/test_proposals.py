"""The spec that is proposed for a dataset."""

import re

import numpy as np
import pandas as pd
import pytest

from service.training.proposing.prefixes import by_prefix
from tests.data import shared
from tests.service.harness import ok, problem

ROWS = 300


def noise(*names, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(ROWS, len(names))), columns=names)


def proposed(server, table):
    dataset = server.upload(table if isinstance(table, str) else table.to_csv(index=False))
    found = ok(server.get(f"/v1/datasets/{dataset['id']}/proposal"))
    blocks = {b["name"]: (b["stage"], b["role"], b["columns"]) for b in found["spec"]["blocks"]}
    return dataset, found, blocks


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        ("Site/L1/Mill/Speed Site/L1/Mill/Load Site/L1/Kiln/T Site/L1/Kiln/O2", ["mill", "kiln"]),
        ("R1_T r1_P D2.Level D2.Flow ambient", ["r1", "d2", "other"]),
        ("feed_a feed_b speed load torque heat", ["other"]),
        ("x_1 x_2 x_3", ["other"]),
        ("_ . a", ["other"]),
    ],
)
def test_prefixes(names, groups):
    found = by_prefix(names.split(), "other")
    assert list(found) == groups
    assert sorted(name for group in found.values() for name in group) == sorted(names.split())


@pytest.mark.slow
def test_a_historians_export(server, name):
    table = noise("Mill.Speed", "Mill.Load", "Feed.Rate", "Feed.Size", "Kiln.T", "Kiln.O2", "CaO")
    table["CaO"] = table.CaO.where(table.index % 5 == 0)
    table["Time"] = pd.date_range("2026-01-01", periods=ROWS, freq="min")
    table["Kiln running"] = np.where(table.index.isin(range(40, 60)), "Off", "On")
    table["Product"], table["Spare"], table["n"] = ["CEM I", "CEM II"] * 150, 0, range(ROWS)
    dataset, found, blocks = proposed(server, table)
    assert blocks == {
        "feed": (0, "process", ["Feed.Rate", "Feed.Size"]),
        "mill": (1, "process", ["Mill.Speed", "Mill.Load"]),
        "kiln": (2, "process", ["Kiln.T", "Kiln.O2"]),
        "laboratory": (2, "output", ["CaO"]),
    }
    spec = found["spec"]
    assert (spec["series"]["time_column"], spec["grade_column"]) == ("Time", "Product")
    assert all(word in " ".join(found["notes"]) for word in ("'Spare'", "'n'"))
    assert (spec["nonlinear"], spec["series"]["throughput_column"]) == (True, None)
    server.train(name, dataset, spec | {"method": "mbpls"})
    assert ok(server.get(f"/v1/models/{name}/versions/1"))["summary"]["idle_rows"] == 20


def test_a_copy_of_a_result_is_no_input_and_a_materials_lot_no_batch(server):
    table = noise("speed", "viscosity_sp", "api_impurity", "Assay (%)")
    table["content"] = table["Assay (%)"] * 10
    table = table.assign(batch=np.arange(ROWS) * 2, api_batch=np.arange(ROWS) // 30)
    _, found, blocks = proposed(server, table)
    assert blocks == {
        "process": (0, "process", ["speed", "viscosity_sp", "api_impurity"]),
        "laboratory": (0, "output", ["Assay (%)"]),
    }
    assert (found["id_column"], found["spec"]["batches"], found["spec"]["series"]) == (
        "batch",
        None,
        None,
    )


def test_numbered_tags_are_no_spectrum(server):
    _, found, blocks = proposed(server, noise(*(f"TI{n}" for n in range(100, 160))))
    assert (found["spectra"], list(blocks)) == ([], ["process"])


def test_a_table_with_nothing_to_model(server):
    dataset = server.upload("lot,mass\n" + "A,1\n" * 9)
    assert "vary" in problem(server.get(f"/v1/datasets/{dataset['id']}/proposal"), 422)


def test_a_real_dryers_batches(server):
    rows, records = (
        pd.read_csv(shared(f"data/dryer/{n}.csv")) for n in ("trajectories", "batches")
    )
    _, found, blocks = proposed(server, rows.merge(records))
    options = found["spec"]["batches"]
    assert (options["id_column"], options["phase_column"]) == ("batch_id", "phase")
    assert blocks["process"][2] == rows.columns[3:].tolist()
    assert blocks["laboratory"][2] == [column for column in records if column.startswith("Y")]


def in_time(table):
    return table.assign(Zeit=pd.date_range("2026-01-01", periods=ROWS, freq="2min"))


def test_flows_of_material_are_offered_as_the_throughput(server):
    table = in_time(noise("FIC-101.PV", "ore (t/h)", "steam_flow", "flow_sp", "level", "lab") + 9)
    found = proposed(server, table)[1]
    (note,) = (each for each in found["notes"] if "throughput_column" in each)
    assert re.findall("'(.+?)'", note) == ["FIC-101.PV", "ore (t/h)"]
    assert found["spec"]["series"]["throughput_column"] is None
    assert not proposed(server, table.drop(columns="lab"))[1]["spec"]["nonlinear"]


def test_totalisers_are_left_out_with_a_note(server):
    table = in_time(noise("Druck", "Menge"))
    total = (table.Menge + 6).cumsum()
    table = table.assign(Summe=total + 7e4, Schicht=total % 400, Stunden=table.index // 30 + 0.5)
    _, found, blocks = proposed(server, table[::-1])
    assert blocks == {"process": (0, "process", ["Druck", "Menge"])}
    assert any("only rise" in n and "'Summe', 'Schicht', 'Stunden'" in n for n in found["notes"])


def test_a_rate_and_a_sine_and_cosine_stand_for_a_totaliser_and_an_angle(server):
    table = in_time(noise("Druck", "flow", "turn", "lab"))
    table["FQ`1"] = (table.pop("flow") + 6).cumsum() % 500
    table["wind direction"] = 40 * table.pop("turn").cumsum() % 360
    table["lab"] = [f"{10 + value:.2f}%" for value in table["lab"]]
    table["hours"] = np.arange(ROWS) / 30 + 0.01
    dataset, found, blocks = proposed(server, table)
    assert found["spec"]["calculated"] == {
        "FQ`1 rate": "rate(`FQ``1`)",
        "wind direction sin": "sind(`wind direction`)",
        "wind direction cos": "cosd(`wind direction`)",
    }
    assert blocks["process"][2] == ["Druck", *found["spec"]["calculated"]]
    assert [*found["spec"]["ranges"].values()] == [{"lower": 0, "upper": None}]

    def checked(calculated):
        path = f"/v1/datasets/{dataset['id']}/check-formulas"
        return ok(server.post(path, json={"calculated": calculated}))

    assert checked(found["spec"]["calculated"])["formulas"]["FQ`1 rate"]["sources"] == ["FQ`1"]
    fault = checked({"a": "Druck", "b": "a / Druk"})["fault"]
    assert (fault["name"], fault["position"]) == ("b", 4)


def test_falling_and_noisy_counters_are_left_out(server):
    table = in_time(noise("Druck", "Menge"))
    total = (table.Menge + 6).cumsum()
    _, found, blocks = proposed(
        server, table.assign(Rest=7e4 - total, Waage=total + 4 * table.Druck)
    )
    assert blocks == {"process": (0, "process", ["Druck", "Menge"])}
    assert any("only fall" in n and "'Rest', 'Waage'" in n for n in found["notes"])


def test_a_table_sorted_by_a_measurement_keeps_it(server):
    table = noise("size", "mass").assign(size=lambda t: np.exp(t["size"])).sort_values("size")
    assert proposed(server, table)[2] == {"process": (0, "process", ["size", "mass"])}


def test_batches_with_an_idle_id_and_two_kinds_of_total(server):
    table = in_time(noise("heat", "flow"))
    table["batch"] = np.where(table.index % 20 < 16, 300 + table.index // 20, 0)
    fed = (table.flow + 6).groupby(table.batch).cumsum()
    table = table.assign(fed=fed.where(table.batch > 0, 0), meter=(table.flow + 6).cumsum())
    _, found, blocks = proposed(server, table)
    assert found["spec"]["batches"]["idle_ids"] == ["0"]
    assert blocks == {"process": (1, "process", ["heat", "flow", "fed"])}


def test_a_result_that_was_filled_in_is_no_input(server):
    table = in_time(noise("a", "b", "c", "AI-7", "AI-8"))
    table["AI-7"] = table["AI-7"].where(table.index % 15 == 0).ffill()
    table["AI-8"] = np.interp(table.index, table.index[::15] + 0.4, table["AI-8"][::15]).round(3)
    table["demand"] = np.repeat([50, 55, 60, 55, 50] * 4, 15)
    _, found, blocks = proposed(server, table)
    assert blocks["laboratory"] == (0, "output", ["AI-7", "AI-8"])
    assert blocks["process"][2] == ["a", "b", "c", "demand"]
    assert "held or interpolated" in " ".join(found["notes"])
