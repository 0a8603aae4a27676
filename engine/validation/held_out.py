"""Fitting without each fold in turn and scoring the rows that were held out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from engine.arrays import Array, Indices, column_squares, evenly
from engine.design import Design
from engine.errors import DataError
from engine.learner import Learner, MonitorPlan, Study
from engine.monitoring.monitor import Monitor
from engine.sample import Scale
from engine.tasks import Task
from engine.validation.folds import grade_is_learnt

# More held-out rows than these would no longer change an error figure.
_OUTPUT_ROWS = 20_000
_FORECAST_ROWS = 4_000


@dataclass(frozen=True)
class _Attempt:
    """One regression's predictions for one fold, for every number of components at once."""

    deviations: Array  # rows x columns: observed minus intercept
    scores: Array
    loadings: Array
    steps: Indices

    def errors(self, components: int) -> Array:
        kept = self.steps <= components
        return np.asarray(self.deviations - self.scores[:, kept] @ self.loadings[kept])

    def squares(self, most: int, weights: Array) -> Array:
        """The weighted sum of squared errors with 1 to `most` components."""
        if np.isnan(self.deviations.sum()):
            counts = range(1, most + 1)
            return np.array([np.nansum(self.errors(a) ** 2, axis=0) @ weights for a in counts])
        weighted = self.loadings * weights
        gains = ((self.scores.T @ self.deviations) * weighted).sum(axis=1)
        overlaps = (self.scores.T @ self.scores) * (weighted @ self.loadings.T)
        used = self.steps <= np.arange(1, most + 1)[:, None]
        total = column_squares(self.deviations) @ weights
        return np.asarray(total - 2 * used @ gains + ((used @ overlaps) * used).sum(axis=1))


@dataclass(frozen=True)
class Trial:
    """How one task did on held-out rows."""

    rows: Indices
    columns: Indices
    folds: list[list[_Attempt]]

    def errors(self, components: int) -> Array:
        """Observed minus predicted, rows x columns."""
        return np.vstack([np.hstack([a.errors(components) for a in fold]) for fold in self.folds])

    def squares(self, most: int, weights: Array) -> Array:
        """Folds x component counts: the squared errors, weighted by column."""
        edges = np.cumsum([attempt.deviations.shape[1] for attempt in self.folds[0]])[:-1]
        parts = np.split(weights, edges)
        return np.array(
            [sum(a.squares(most, w) for a, w in zip(f, parts, strict=True)) for f in self.folds]
        )


@dataclass(frozen=True)
class HeldOut:
    rows: Indices  # those that could be scored
    statistics: dict[int, Array]  # stage -> those rows x statistics
    trials: dict[Task, Trial]


def cross_validate(
    study: Study, plans: dict[int, MonitorPlan], tasks: list[Task], advance: Callable[[float], None]
) -> HeldOut:
    design = study.design
    rows = np.flatnonzero(grade_is_learnt(design, study.folds))
    labelled = rows[design.labelled[rows]]
    if len(rows) < 3 or (design.spec.outputs and len(labelled) < 3):
        raise DataError("There are too few rows to hold any out. Give more rows, or more folds.")
    chosen = (
        rows,
        labelled[evenly(len(labelled), _OUTPUT_ROWS)],
        rows[evenly(len(rows), _FORECAST_ROWS)],
    )
    folds = np.unique(study.folds[rows]).tolist()
    members = [[own[study.folds[own] == fold] for own in chosen] for fold in folds]
    jobs = (
        delayed(_hold_out)(study, fold, plans, tasks, *own)
        for fold, own in zip(folds, members, strict=True)
    )
    results = []
    for result in Parallel(return_as="generator")(jobs):
        results.append(result)
        advance(len(results) / len(folds))

    scored = np.concatenate([own[0] for own in members])
    order = np.argsort(scored)
    trials = {}
    for index, task in enumerate(tasks):
        task_rows = np.concatenate([own[2 if task.is_forecast else 1] for own in members])
        attempts = [attempts[index] for _, attempts in results]
        trials[task] = Trial(task_rows, attempts[0][0], [attempt for _, attempt in attempts])
    statistics = {stage: np.vstack([own[stage] for own, _ in results])[order] for stage in plans}
    return HeldOut(scored[order], statistics, trials)


def monitor_statistics(
    design: Design, rows: Indices, scale: Scale, monitors: dict[int, Monitor]
) -> dict[int, Array]:
    found: dict[int, list[Array]] = {stage: [] for stage in monitors}
    for chunk in design.chunks(rows):
        values = scale.standardise(design.take(chunk, len(scale.spread)), design.grades[chunk])
        for stage, monitor in monitors.items():
            found[stage].append(monitor.statistics(values[:, : len(monitor.weights)]))
    return {stage: np.vstack(parts) for stage, parts in found.items()}


def _hold_out(
    study: Study,
    fold: int,
    plans: dict[int, MonitorPlan],
    tasks: list[Task],
    rows: Indices,
    output_rows: Indices,
    forecast_rows: Indices,
) -> tuple[dict[int, Array], list[tuple[Indices, list[_Attempt]]]]:
    design, learner = study.design, Learner(study, without=fold)
    monitors = {stage: learner.monitor(stage, plan) for stage, plan in plans.items()}
    scale = learner.scale(max(plans))
    tested = []
    for own in (output_rows, forecast_rows):
        values, grades = design.take(own), design.grades[own]
        tested.append((values, grades, scale.standardise(values[:, : len(scale.spread)], grades)))
    outcomes = []
    for task in tasks:
        values, grades, standardised = tested[task.is_forecast]
        monitor = monitors[task.stage]
        regressions = learner.solve(task).regressions(design, learner.scale(task.stage))
        attempts = [
            _Attempt(
                values[:, regression.columns] - regression.intercepts[grades],
                regression.scores(standardised[:, : len(monitor.weights)], monitor.covariance),
                regression.terms.loadings,
                regression.terms.steps,
            )
            for regression in regressions
        ]
        outcomes.append((np.concatenate([r.columns for r in regressions]), attempts))
    return monitor_statistics(design, rows, scale, monitors), outcomes
