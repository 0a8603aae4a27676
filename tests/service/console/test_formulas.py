"""Aggregates, formulas and ranges, from two uploads to a version that is scored."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.service.harness import ok

pytestmark = pytest.mark.slow


def test_a_join_with_an_aggregate_and_a_model_with_a_formula(start, visit):
    random, server = np.random.default_rng(0), start()
    arcs = pd.DataFrame({"lot": np.repeat(np.arange(60), 3), "power": random.uniform(1, 2, 180)})
    heats = pd.DataFrame({"lot": range(60), "steel mass": random.uniform(1, 2, 60)})
    heats["lab"] = arcs.groupby("lot")["power"].sum() / heats["steel mass"] + random.normal(
        0, 0.01, 60
    )
    user = visit(server)
    user.press("Upload data")
    user.upload(arcs=arcs.to_csv(index=False), heats=heats.to_csv(index=False))
    user.press("Add an aggregate")
    user.type("New column", "energy")
    user.press("Join")
    user.press("Set up a model")

    user.press("Add a calculated tag")
    user.type("Tag name", "per tonne")
    user.type("Formula", "energy / steel mass")
    user.sees("goes in backticks")
    expect(user.page.locator("mark")).to_have_text("m")
    user.press("Add a range")
    user.type("Formula", "energy / `steel mass`")
    expect(user.page.locator("mark")).to_have_count(0)
    user.choose("Block of per tonne", "process")
    user.choose("Column with a range", "steel mass")
    user.type("Lowest possible", "0")
    user.type("Tag name", "specific energy")
    expect(user.field("Block of specific energy")).to_have_value("0")
    user.type("Model name", "ladle")
    user.train()
    user.sees("specific energy = energy / `steel mass`")
    version = ok(server.get("/v1/models/ladle/versions/1"))
    assert version["spec"]["ranges"] == {"steel mass": {"lower": 0, "upper": None}}
    assert version["summary"]["stages"][-1]["q2"] > 0.99
