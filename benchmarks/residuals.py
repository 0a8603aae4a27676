"""The residual alarm on real plants, beside one fixed limit on the same model's errors."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import show
from engine import Model
from engine.numerics.arrays import runs
from tests import lines
from tests import soft_sensors as plants
from tests.data import fit

_VERSIONS = {
    "Defaults": {"series": None},
    "`nonlinear`": {"series": None, "nonlinear": True},
    "`series`": {"series": {}},
    "Both": {"series": {}, "nonlinear": True},
}
_DRIFTING = {"Debutanizer": lines.debutanizer, "Gas turbine": lines.turbine}


def run() -> None:
    header = ["Version", "Rule", "Losses caught", "Their steps", "Sound steps", "Starts"]
    show("The wind turbine. Targets: all losses, and 1% of sound steps", header, _wind_turbine())
    header = ["Plant", "Version", "Steps in alarm", "Starts", "Smallest shift, in deviations"]
    show("Drifting plants, with nothing accepted", header, _drifting())


def _wind_turbine() -> Iterator[list[object]]:
    split = plants.wind_turbine().split
    losses, is_sound = plants.wind_losses(split.later)
    for title, options in _VERSIONS.items():
        model = fit(split.earlier, split.spec, **options)
        rules = {
            "3 deviations": _beyond_three(model, split),
            "`residual`": plants.in_residual_alarm(model.replay(split.later)),
        }
        for rule, shown in rules.items():
            caught = f"{sum(shown[each].any() for each in losses)} of {len(losses)}"
            steps = np.concatenate([shown[each] for each in losses]).mean()
            shares = f"{steps:.0%}", f"{shown[is_sound].mean():.1%}"
            yield [title, rule, caught, *shares, len(runs(shown))]


def _beyond_three(model: Model, split: lines.Split) -> np.ndarray:
    """Three errors in a row beyond three standard deviations of those in training."""
    earlier, later = (
        table.power - model.score_table(table)["predictions"]["power"]["value"]
        for table in (split.earlier, split.later)
    )
    return ((later.abs() > 3 * earlier.std()).rolling(3).sum() == 3).to_numpy()


def _drifting() -> Iterator[list[object]]:
    for plant, load in _DRIFTING.items():
        split = load()
        late = {"result_delay_steps": split.late, "result_every": split.every}
        for title in "Defaults", "`series`", "Both":
            model = fit(split.earlier, split.spec, **_VERSIONS[title])
            shown = plants.in_residual_alarm(model.replay(split.later, **late))
            found = model.summary.residual_sensitivity.items()
            shifts = ", ".join(f"{name} {each.deviations:.1f}" for name, each in found)
            yield [plant, title, f"{shown.mean():.1%}", len(runs(shown)), shifts]
