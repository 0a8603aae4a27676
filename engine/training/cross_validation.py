"""Fitting without each fold in turn and scoring the rows that were held out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from engine.data.folds import grade_is_learnt
from engine.data.standardising import Scale
from engine.data.training_set import TrainingSet
from engine.errors import DataError
from engine.fitted.monitor import Monitor
from engine.numerics.arrays import Array, Indices, evenly
from engine.training.held_out import FoldErrors, HeldOut, TaskErrors
from engine.training.monitors import fit_monitor
from engine.training.plans import Plan
from engine.training.split import Split

# More held-out rows than these would no longer change an error figure.
_OUTPUT_ROWS = 20_000
_FORECAST_ROWS = 4_000


class _TestRows(NamedTuple):
    monitors: Indices
    outputs: Indices
    forecasts: Indices


def cross_validate(whole: Split, plans: list[Plan], advance: Callable[[float], None]) -> HeldOut:
    tested = _test_rows(whole)
    by_fold = {
        fold: _TestRows(*(rows[whole.folds[rows] == fold] for rows in tested))
        for fold in np.unique(whole.folds[tested.monitors]).tolist()
    }
    jobs = (delayed(_test)(whole.without(fold), plans, rows) for fold, rows in by_fold.items())
    statistics, errors = [], []
    for fold_statistics, fold_errors in Parallel(return_as="generator")(jobs):
        statistics.append(fold_statistics)
        errors.append(fold_errors)
        advance(len(errors) / len(by_fold))

    scored = _TestRows(*map(np.concatenate, zip(*by_fold.values(), strict=True)))
    order = np.argsort(scored.monitors)
    tasks = [task for plan in plans for task in plan.tasks]
    return HeldOut(
        rows=scored.monitors[order],
        statistics={
            plan.stage: np.vstack([fold[plan.stage] for fold in statistics])[order]
            for plan in plans
        },
        errors={
            task: TaskErrors(scored.forecasts if task.is_forecast else scored.outputs, folds)
            for task, *folds in zip(tasks, *errors, strict=True)
        },
    )


def monitor_statistics(
    data: TrainingSet, rows: Indices, scale: Scale, monitors: dict[int, Monitor]
) -> dict[int, Array]:
    """Rows x statistics, for each stage's monitor."""
    found: dict[int, list[Array]] = {stage: [] for stage in monitors}
    for chunk in data.chunks(rows):
        values = scale.standardise(data.take(chunk, len(scale.spread)), data.grades[chunk])
        for stage, monitor in monitors.items():
            found[stage].append(monitor.statistics(values[:, : len(monitor.weights)]))
    return {stage: np.vstack(parts) for stage, parts in found.items()}


def _test_rows(whole: Split) -> _TestRows:
    data = whole.data
    rows = np.flatnonzero(grade_is_learnt(data, whole.folds))
    with_output = rows[data.has_output[rows]]
    if len(rows) < 3 or (data.spec.outputs and len(with_output) < 3):
        raise DataError("There are too few rows to hold any out. Give more rows, or more folds.")
    return _TestRows(
        monitors=rows,
        outputs=with_output[evenly(len(with_output), _OUTPUT_ROWS)],
        forecasts=rows[evenly(len(rows), _FORECAST_ROWS)],
    )


def _test(
    split: Split, plans: list[Plan], held_out: _TestRows
) -> tuple[dict[int, Array], list[list[FoldErrors]]]:
    """One fold's statistics by stage, and its errors in the order of the plans' tasks."""
    data, scale = split.data, split.scale(plans[-1].stage)
    monitors = {plan.stage: fit_monitor(split, plan.stage, plan.monitor) for plan in plans}

    def read(rows: Indices) -> tuple[Array, Indices, Array]:
        values, grades = data.take(rows), data.grades[rows]
        return values, grades, scale.standardise(values[:, : len(scale.spread)], grades)

    for_outputs, for_forecasts = read(held_out.outputs), read(held_out.forecasts)
    errors = []
    for task in (task for plan in plans for task in plan.tasks):
        values, grades, features = for_forecasts if task.is_forecast else for_outputs
        monitor = monitors[task.stage]
        errors.append(
            [
                FoldErrors(
                    regression.columns,
                    values[:, regression.columns] - regression.intercepts[grades],
                    regression.scores(features[:, : len(monitor.weights)], monitor.covariance),
                    regression.terms.loadings,
                    regression.terms.steps,
                )
                for regression in split.fit(task).regressions(data, split.scale(task.stage))
            ]
        )
    return monitor_statistics(data, held_out.monitors, scale, monitors), errors
