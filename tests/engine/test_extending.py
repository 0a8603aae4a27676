"""The examples of docs/development.md work, each as one new file in a copy of the engine."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from tests.data import ROOT, fit
from tests.lines import line

EXAMPLE = re.compile(r"(?ms)^```python\n# (engine/\S+)\n(.*?)^```")
# What the page says to list: the file, the text in it, and what is put before that text.
LISTED = [
    ("monitors/base.py", '"silent_feed", "process", "stuck', '"rate_of_change", '),
    ("monitors/__init__.py", "BatchMonitor,", "rate_of_change.RateOfChangeMonitor, "),
    ("monitors/__init__.py", "# They run", "from engine.monitors import rate_of_change\n"),
    ("predictors/__init__.py", "Predictor]\n", "non_negative.NonNegativePredictor, "),
    ("predictors/__init__.py", "# A submodel", "from engine.predictors import non_negative\n"),
]
# The state is stored and read back at every step, as the service does.
FOLLOW = """
import json, sys
from datetime import datetime
from engine import Model, StreamState

model, state = Model.from_bytes(open("model", "rb").read()), StreamState(on_delay_steps=1)
for minute, values in enumerate(json.load(sys.stdin)):
    state, outcome = model.step(state, {"time": datetime(2025, 1, 1, 0, minute), "values": values})
    state = StreamState.from_bytes(state.to_bytes())
    print(json.dumps(outcome["results"][0], default=str))
"""


@pytest.fixture(scope="module")
def plant():
    """A model without dynamics whose output has a mean of zero, and some later samples."""
    table, spec = line(220, [0], tags=6)
    table["y"] -= table.y[200:].mean()
    return fit(table[:200], {"blocks": spec["blocks"]}), table[200:].filter(like="x")


@pytest.fixture(scope="module")
def results(plant, tmp_path_factory):
    """What the extended engine gives those samples, of which the last has a jump in `x2`."""
    folder, (model, later) = tmp_path_factory.mktemp("extended"), plant
    shutil.copytree(ROOT / "engine", folder / "engine")
    for path, code in EXAMPLE.findall((ROOT / "docs" / "development.md").read_text("utf-8")):
        (folder / path).write_text(code, "utf-8")
    for name, text, added in LISTED:
        file = folder / "engine" / name
        file.write_text(file.read_text("utf-8").replace(text, added + text), "utf-8")
    (folder / "model").write_bytes(model.to_bytes())
    samples = later.to_dict("records")
    samples[-1]["x2"] += 50
    command = [sys.executable, "-c", FOLLOW]
    printed = subprocess.check_output(command, cwd=folder, input=json.dumps(samples), text=True)
    return [json.loads(each) for each in printed.splitlines()]


def test_one_file_adds_a_monitor(results):
    named = [[a["columns"] for a in r["alarms"] if a["kind"] == "rate_of_change"] for r in results]
    assert named == [[]] * 19 + [[["x2"]]]


def test_one_file_adds_a_predictor(plant, results):
    model, later = plant
    plain = [model.score(each)["predictions"]["y"]["value"] for each in later.to_dict("records")]
    assert min(plain[:-1]) < 0 < max(plain[:-1])
    found = [each["predictions"]["y"]["value"] for each in results]
    assert found[:-1] == pytest.approx([max(value, 0) for value in plain[:-1]])
