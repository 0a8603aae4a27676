"""Choosing the number of components, and the method, from held-out errors."""

from dataclasses import dataclass

import numpy as np

from engine.data.standardising import squares_about_mean
from engine.data.training_set import TrainingSet
from engine.numerics.arrays import Array, ratio
from engine.spec.schema import Spec
from engine.training.held_out import HeldOut, TaskErrors
from engine.training.plans import Plan
from engine.training.tasks import Task

# Choosing a count for every output gains a little Q² by luck alone.
_WORTH_FITS_ALONE = 0.005


@dataclass(frozen=True)
class Choice:
    """How many components a task gets, and why."""

    task: Task
    errors: TaskErrors
    components: int
    curve: Array  # held-out squared error with 1, 2, ... components
    baseline: float  # the same for predicting the mean

    @property
    def squared_error(self) -> float:
        return float(self.curve[self.components - 1])


def choose_components(data: TrainingSet, tasks: list[Task], held_out: HeldOut) -> list[Choice]:
    return [_choose(data, task, held_out.errors[task]) for task in tasks]


def compare_methods(data: TrainingSet, plan: Plan, held_out: HeldOut) -> dict[str, list[Choice]]:
    """Each candidate at its best. That can be with a fit for each output."""
    comparison = {
        method: choose_components(data, tasks, held_out)
        for method, tasks in plan.candidates.items()
    }
    if alone := choose_components(data, plan.alone, held_out):
        method = alone[0].task.method
        if (pooled_q2(alone) or 0.0) > (pooled_q2(comparison[method]) or 0.0) + _WORTH_FITS_ALONE:
            comparison[method] = alone
    return comparison


def choose_method(spec: Spec, comparison: dict[str, list[Choice]]) -> str:
    """Under `auto` the best by Q², and of equals the first. Otherwise the spec's own."""
    if spec.method != "auto":
        return spec.method
    return max(comparison, key=lambda method: round(pooled_q2(comparison[method]) or 0.0, 6))


def pooled_q2(choices: list[Choice]) -> float | None:
    baseline = sum(choice.baseline for choice in choices)
    return 1 - sum(choice.squared_error for choice in choices) / baseline if baseline else None


def _choose(data: TrainingSet, task: Task, errors: TaskErrors) -> Choice:
    """The fewest components whose error is within one standard error of the best.

    Every column counts alike: its errors are taken over its own sum of squares.
    """
    fixed = None if task.is_forecast else data.spec.components
    weights = ratio(1.0, squares_about_mean(data.cells(errors.rows, errors.columns)))
    squares = errors.squares(fixed or errors.most_components, weights)
    curve = squares.sum(axis=0)
    excess = squares - squares[:, [np.argmin(curve)]]
    noise = excess.std(axis=0, ddof=1) * len(squares) ** 0.5 if len(squares) > 1 else 0.0
    baseline = float(np.count_nonzero(weights))
    good_enough = excess.sum(axis=0) <= noise + 1e-12 * baseline
    return Choice(task, errors, fixed or int(np.argmax(good_enough)) + 1, curve, baseline)
