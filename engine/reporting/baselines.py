"""Compares a model's errors with those of the baselines: the means and the last result."""

from collections.abc import Iterable, Iterator

import numpy as np

from engine.data.standardising import squares_about_mean
from engine.numerics.arrays import Array, Indices, ratio
from engine.reporting.schemas import Baselines, Notice
from engine.spec.names import listing
from engine.spec.schema import Spec
from engine.training.baselines import held_out_errors
from engine.training.split import Split

SERIES_HINT = ' If the rows are in time order, add `"series": {}` to the spec.'

_CLEARLY_BETTER = 0.98  # a model must get below this share of the best baseline's error
_RULES = {
    "mean": "their mean",
    "grade_mean": "their grade's mean",
    "last_result": "the last result",
}


def as_baselines(spec: Spec, figures: Array) -> Baselines:
    """`figures` must be in the order of the fields of `RuleErrors`."""
    mean, grade_mean, last = (float(each) if np.isfinite(each) else None for each in figures)
    by_grade = grade_mean if spec.grade_column else None
    return Baselines(mean=mean, grade_mean=by_grade, last_result=last)


class BaselineErrors:
    """The baselines' errors in the given rows, cross-validated with the model's own folds."""

    def __init__(self, whole: Split, rows: Indices) -> None:
        data = whole.data
        self._spec = data.spec
        self._rmse: dict[str, Array] = {}
        self._unexplained: dict[str, Array] = {}  # NaN for a constant output
        for block in data.layout.network.outputs:
            for name, column in zip(block.columns, data.targets[block.name], strict=True):
                results = data.results(column)
                errors = np.array(held_out_errors(results, data.grades, whole.folds))[:, rows]
                squares, count = np.nansum(errors**2, axis=1), (~np.isnan(results[rows])).sum()
                self._rmse[name] = np.sqrt(ratio(squares, count, np.nan))
                total = squares_about_mean(results[rows, None])
                self._unexplained[name] = ratio(squares, total, np.nan)

    def rmse(self, output: str) -> Baselines:
        return as_baselines(self._spec, self._rmse[output])

    def q2(self, outputs: Iterable[str]) -> Baselines | None:
        """Pools the outputs in the same way as a stage's Q²."""
        shares = [self._unexplained[name] for name in outputs]
        varying = [share for share in shares if np.isfinite(share).all()]
        return as_baselines(self._spec, 1 - np.mean(varying, axis=0)) if varying else None


def baseline_notices(
    spec: Spec, errors: dict[str, tuple[float | None, Baselines | None]]
) -> Iterator[Notice]:
    """Warns where a baseline is about as good. `errors` holds the model's and their RMSEs."""
    by_rule: dict[str, list[str]] = {}
    for name, (rmse, baselines) in errors.items():
        figures = baselines.model_dump(exclude_none=True) if baselines else {}
        if rmse and figures.get("mean"):
            best = min(figures, key=figures.__getitem__)
            if rmse > _CLEARLY_BETTER * figures[best]:
                by_rule.setdefault(best, []).append(name)
    if not by_rule:
        return
    parts = [f"{listing(names)} than {_RULES[rule]} does" for rule, names in by_rule.items()]
    message = f"The model does not clearly predict better for {', nor for '.join(parts)}."
    if "last_result" in by_rule and not spec.series:
        message += SERIES_HINT
    columns = [name for names in by_rule.values() for name in names]
    yield Notice(code="no_better_than_baseline", message=message, columns=columns)
