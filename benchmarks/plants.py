"""Plants followed forward in time over HTTP, with `"series": {}`, beside the simple rules."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import at_least, at_most, show
from tests import lines
from tests.data import fit
from tests.service.conftest import running
from tests.service.following import run_split
from tests.service.harness import Server, ok

_RULES = ["Mean", "Grade's mean", "Last result", "Without `series`", "That, with a bias update"]
_PLANTS = {
    "Debutanizer": (lines.debutanizer, None),
    "Gas turbine": (lines.turbine, 0.57),
    "Tablets by grade": (lines.tablets, 0.32),
    "Hidden delay of 70": (lines.hidden_delay, 0.85),
}
_BIAS_GAIN = 0.3


def run() -> None:
    header = ["Plant", *_RULES, "Stream", "Target", "Covered"]
    notes: list[list[str]] = []
    with tempfile.TemporaryDirectory() as folder, running(Path(folder)) as server:
        show(
            "Mean R² over the outputs, about the later rows' own mean", header, _rows(server, notes)
        )
    show("Also", ["Figure", "Found", "Target"], notes)


def _rows(server: Server, notes: list[list[str]]) -> Iterator[list[str]]:
    for number, (title, (load, target)) in enumerate(_PLANTS.items()):
        split, name = load(), f"plant-{number}"
        results = run_split(server, name, split)
        found = {output: lines.estimates(results, output) for output in split.outputs}
        rules = [
            f"{_mean_r2(split, rule):.2f}" if rule is not None else "" for rule in _rules(split)
        ]
        share = _mean_r2(split, {output: each.value for output, each in found.items()})
        covered = np.mean(
            [lines.covered(split.later[output], each) for output, each in found.items()]
        )
        yield [
            title,
            *rules,
            *(at_least(share, target) if target else [f"{share:.3g}", ""]),
            f"{covered:.1%}",
        ]
        if load is lines.debutanizer:
            rmse = lines.rmse(split.later.y, found["y"].value)
            notes.append(["The debutanizer's RMSE", *at_most(rmse, 0.04)])
        if load is lines.hidden_delay:
            (stage,) = ok(server.get(f"/v1/models/{name}/versions/1"))["summary"]["series"][
                "stages"
            ]
            notes.append(
                ["The hidden delay", stage["outputs"]["y"]["delays"][0]["delay_steps"], "70"]
            )


def _mean_r2(split: lines.Split, predicted: pd.DataFrame | dict) -> float:
    return np.mean([lines.r2(split.later[output], predicted[output]) for output in split.outputs])


def _rules(split: lines.Split) -> list[pd.DataFrame | None]:
    """Their predictions of the later rows, from the history and the results revealed so far."""
    earlier, later, outputs = split.earlier, split.later.reset_index(drop=True), split.outputs
    mean, grade = earlier[outputs].mean(), split.spec.get("grade_column")
    by_grade = grade and earlier.groupby(grade)[outputs].mean().reindex(later[grade]).fillna(mean)
    last = _revealed(split).shift(split.late).ffill().fillna(earlier[outputs].ffill().iloc[-1])
    scored = fit(earlier, split.spec, series=None).score_table(later)["predictions"]
    static = pd.DataFrame({output: scored[output]["value"] for output in outputs})
    updated = static + bias_update(split, static)
    return [pd.DataFrame(dict(mean), later.index), by_grade, last, static, updated]


def bias_update(split: lines.Split, predicted: pd.DataFrame) -> pd.DataFrame:
    """An EWMA of the errors that have been revealed so far."""
    errors = _revealed(split) - predicted
    return errors.ewm(alpha=_BIAS_GAIN, ignore_na=True).mean().shift(split.late).fillna(0)


def _revealed(split: lines.Split) -> pd.DataFrame:
    results = split.later.reset_index(drop=True)[split.outputs]
    return results.apply(lambda column: column.dropna()[:: split.every]).reindex(results.index)
