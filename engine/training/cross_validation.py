"""Cross-validation: fits without each fold in turn, and scores the rows that were held out."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain
from threading import Lock
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from engine.data.folds import grade_is_learnt
from engine.data.standardising import Scale, squares_about_mean
from engine.data.training_set import TrainingSet
from engine.errors import DataError
from engine.fitted.monitor import MspcModel
from engine.fitted.regression import Regression
from engine.numerics.arrays import Array, Indices, evenly, in_pieces, positions_by, ratio
from engine.numerics.threads import in_threads, thread_count
from engine.training.choice import clearly_behind
from engine.training.fitting import options_for
from engine.training.held_out import (
    Dropped,
    FoldPredictions,
    HeldOut,
    TaskErrors,
    condensed,
    squared_errors,
)
from engine.training.monitors import fit_monitor
from engine.training.plans import Plan
from engine.training.split import Split
from engine.training.tasks import Task

# More held-out rows than these would no longer change an error figure.
_OUTPUT_ROWS = 20_000
_FORECAST_ROWS = 4_000
_FEWEST_TRIAL_ROWS = 20  # a fold needs this many rows to count against a method
# Fits to this few cells are mostly Python, and two at once take longer than one after the other.
# So folds take turns at them, and meanwhile the others score their held-out rows.
_SMALL_CELLS = 40_000
_ONE_AT_A_TIME = Lock()


class _TestRows(NamedTuple):
    monitors: Indices
    outputs: Indices
    forecasts: Indices

    def of(self, task: Task) -> Indices:
        return self.forecasts if task.is_forecast else self.outputs


class _Fitted(NamedTuple):
    """One of a task's regressions in a fold."""

    task: Task
    regression: Regression
    weights: Array  # of its columns' squared errors


class _Outcome(NamedTuple):
    """The results for one fold's held-out rows."""

    statistics: dict[int, Array]  # by stage
    predictions: list[list[FoldPredictions]]  # in the order of the plans' tasks


def cross_validate(whole: Split, plans: list[Plan], advance: Callable[[float], None]) -> HeldOut:
    """Runs two trial folds first, and drops any method that is clearly behind in both."""
    tested = _test_rows(whole)
    by_fold = {
        fold: _TestRows(*(rows[whole.folds[rows] == fold] for rows in tested))
        for fold in np.unique(whole.folds[tested.monitors]).tolist()
    }
    weights = _weights(whole.data, plans, tested)
    statistics: dict[int, dict[int, Array]] = {}
    predictions: dict[Task, dict[int, list[FoldPredictions]]] = {task: {} for task in weights}

    def run(folds: list[int], plans: list[Plan]) -> dict[Task, TaskErrors]:
        tasks = [task for plan in plans for task in plan.tasks]
        of_tasks = [weights[task] for task in tasks]
        jobs = (delayed(_test)(whole.without(f), plans, by_fold[f], of_tasks) for f in folds)
        for fold, found in zip(folds, _run_folds(jobs, whole), strict=True):
            statistics[fold] = found.statistics
            for task, own in zip(tasks, found.predictions, strict=True):
                predictions[task][fold] = own
            advance(len(statistics) / len(by_fold))
        done = sorted(statistics)
        return {
            task: TaskErrors(
                [by_fold[fold].of(task) for fold in done],
                [predictions[task][fold] for fold in done],
                float(np.count_nonzero(weights[task][task.columns])),
            )
            for task in tasks
        }

    dropped: dict[int, dict[str, Dropped]] = {plan.stage: {} for plan in plans}
    if trial := _trial_folds(by_fold, plans):
        errors = run(trial, plans)
        dropped = {plan.stage: clearly_behind(whole.data.spec, plan, errors) for plan in plans}
    rest = [fold for fold in by_fold if fold not in trial]
    errors = run(rest, [plan.without(dropped[plan.stage]) for plan in plans])

    order = np.argsort(np.concatenate([rows.monitors for rows in by_fold.values()]), kind="stable")
    every = {  # column-major, since each control limit reads one statistic's values
        stage: np.hstack([statistics[fold][stage].T for fold in by_fold]).take(order, 1).T
        for stage in dropped
    }
    return HeldOut(tested.monitors, every, errors, dropped)


def monitor_statistics(
    data: TrainingSet, rows: Indices, scale: Scale, monitors: dict[int, MspcModel]
) -> dict[int, Array]:
    """Returns rows x statistics for each stage's monitor."""

    def of_chunk(chunk: Indices) -> list[Array]:
        values = scale.standardise(data.take(chunk, len(scale.spread)), data.grades[chunk])
        return [each.statistics(values[:, : len(each.weights)]) for each in monitors.values()]

    by_stage = zip(*in_threads(of_chunk, data.chunks(rows)), strict=True)
    return dict(zip(monitors, map(np.vstack, by_stage), strict=True))


def _test_rows(whole: Split) -> _TestRows:
    data = whole.data
    rows = np.flatnonzero(grade_is_learnt(data, whole.folds))
    with_output = rows[data.has_output[rows]]
    if len(rows) < 3 or (data.spec.outputs and len(with_output) < 3):
        raise DataError("There are too few rows to hold any out. Give more rows, or more folds.")
    outputs = with_output[evenly(len(with_output), _OUTPUT_ROWS)]
    return _TestRows(rows, outputs, forecasts=rows[evenly(len(rows), _FORECAST_ROWS)])


def _weights(data: TrainingSet, plans: list[Plan], tested: _TestRows) -> dict[Task, Array]:
    """Weights each of the training set's columns by 1 / its sum of squares in the task's rows."""
    found: dict[Task, Array] = {}
    for is_forecast in (False, True):
        tasks = [task for plan in plans for task in plan.tasks if task.is_forecast == is_forecast]
        if tasks:
            rows, columns = tested.of(tasks[0]), np.unique(np.hstack([t.columns for t in tasks]))
            weights = np.zeros(len(data.names))
            for piece in in_pieces(len(columns), len(rows)):
                squares = squares_about_mean(data.cells(rows, columns[piece]))
                weights[columns[piece]] = ratio(1.0, squares)
            found |= dict.fromkeys(tasks, weights)
    return found


def _trial_folds(by_fold: dict[int, _TestRows], plans: list[Plan]) -> list[int]:
    """Picks one fold from each half of the history, or none if a trial is not worthwhile."""
    folds = [fold for fold, rows in by_fold.items() if len(rows.outputs) >= _FEWEST_TRIAL_ROWS]
    if len(folds) < 4 or not any(plan.optional for plan in plans):
        return []
    return [folds[len(folds) // 4], folds[3 * len(folds) // 4]]


def _run_folds(jobs: Iterator[object], whole: Split) -> Iterator[_Outcome]:
    """Runs the folds. If each copies a large table, they run singly with stages in parallel."""
    one_at_a_time = whole.folds_are_large and thread_count() > 1
    found: Iterator[_Outcome] = Parallel(1 if one_at_a_time else None, return_as="generator")(jobs)
    return found


def _test(split: Split, plans: list[Plan], held_out: _TestRows, weights: list[Array]) -> _Outcome:
    data, scale = split.data, split.scale(plans[-1].stage)
    tasks = [task for plan in plans for task in plan.tasks]
    split.prepare()
    fitted = in_threads(lambda plan: fit_monitor(split, plan.stage, plan.monitor), plans[::-1])
    monitors = {plan.stage: monitor for plan, monitor in zip(plans[::-1], fitted, strict=True)}
    with _ONE_AT_A_TIME if split.modelled.rows.size <= _SMALL_CELLS else nullcontext():
        regressions = list(in_threads(split.regressions, tasks))
    fits = [
        _Fitted(task, each, of_columns[each.columns])
        for task, own, of_columns in zip(tasks, regressions, weights, strict=True)
        for each in own
    ]
    for_outputs = for_forecasts = _FoldPredictor(data, held_out.outputs, scale, monitors)
    if not np.array_equal(held_out.outputs, held_out.forecasts):
        for_forecasts = _FoldPredictor(data, held_out.forecasts, scale, monitors)

    def predictor(task: Task) -> _FoldPredictor:
        return for_forecasts if task.is_forecast else for_outputs

    def predict(places: list[int]) -> list[FoldPredictions]:
        return predictor(fits[places[0]].task).predictions([fits[place] for place in places])

    keys = ((predictor(task), task.stage, each.inputs.tobytes()) for task, each, _ in fits)
    alike = list(positions_by(keys).values())
    by_place = dict(zip(chain(*alike), chain(*in_threads(predict, alike)), strict=True))
    of_tasks = positions_by(fit.task for fit in fits)
    predictions = [[by_place[place] for place in of_tasks.get(task, [])] for task in tasks]
    return _Outcome(monitor_statistics(data, held_out.monitors, scale, monitors), predictions)


class _FoldPredictor:
    """Predicts some of a fold's held-out rows."""

    def __init__(
        self, data: TrainingSet, rows: Indices, scale: Scale, monitors: dict[int, MspcModel]
    ) -> None:
        self._spec, self._monitors = data.spec, monitors
        self._values, self._grades = data.take(rows), data.grades[rows]
        self._features = scale.standardise(self._values[:, : len(scale.spread)], self._grades)

    def predictions(self, fits: list[_Fitted]) -> list[FoldPredictions]:
        """For fits with the same stage and inputs, which share imputation and a matrix product."""
        monitor, regressions = self._monitors[fits[0].task.stage], [f.regression for f in fits]
        features = self._features[:, : len(monitor.weights)]
        inputs = rows = regressions[0].completed_inputs(features, monitor.covariance)
        deviations = [self._deviations(each) for each in regressions]
        rotations = np.vstack([each.terms.rotation.T for each in regressions])
        # With more terms than columns, the columns' cross-products cost less than every score.
        width = inputs.shape[1] + sum(each.shape[1] for each in deviations)
        if is_tall := width < min(len(rotations), len(inputs) // 2):
            rows, *deviations = condensed([inputs, *deviations])
        ends = np.cumsum([len(each.terms.steps) for each in regressions[:-1]], dtype=int)
        scores, found = np.split(rotations @ rows.T, ends), []
        for (task, each, weights), own, observed in zip(fits, scores, deviations, strict=True):
            most = options_for(task, self._spec, None, in_fold=True).components
            of_rows = replace(each.terms, rotation=own.T)
            squares = squared_errors(observed, of_rows, most, weights)
            kept, terms = (inputs, each.terms) if is_tall else (None, of_rows)
            found.append(FoldPredictions(each.columns, each.intercepts, kept, terms, squares))
        return found

    def _deviations(self, regression: Regression) -> Array:
        intercepts = regression.intercepts
        levels = intercepts[0 if len(intercepts) == 1 else self._grades]
        return np.asarray(self._values[:, regression.columns] - levels)
