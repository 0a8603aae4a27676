"""Choosing the number of components from held-out errors."""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Array, ratio
from engine.sample import squares_about_mean
from engine.tasks import Task
from engine.validation.held_out import Trial


@dataclass(frozen=True)
class Choice:
    task: Task
    trial: Trial
    components: int
    curve: Array  # held-out squared error with 1, 2, ... components
    baseline: float  # the same for predicting the mean

    @property
    def error(self) -> float:
        return float(self.curve[self.components - 1])


def choose(task: Task, trial: Trial, fixed: int | None, observed: Array) -> Choice:
    """The fewest components whose error is within one standard error of the best.

    Every column counts alike: its errors are taken over its own sum of squares.
    """
    weights = ratio(1.0, squares_about_mean(observed))
    most = max(int(attempt.steps.max(initial=1)) for fold in trial.folds for attempt in fold)
    squares = trial.squares(fixed or most, weights)
    curve = squares.sum(axis=0)
    excess = squares - squares[:, [np.argmin(curve)]]
    noise = excess.std(axis=0, ddof=1) * len(squares) ** 0.5 if len(squares) > 1 else 0.0
    baseline = float(np.count_nonzero(weights))
    good_enough = excess.sum(axis=0) <= noise + 1e-12 * baseline
    return Choice(task, trial, fixed or int(np.argmax(good_enough)) + 1, curve, baseline)


def pooled_q2(choices: list[Choice]) -> float | None:
    baseline = sum(choice.baseline for choice in choices)
    return 1 - sum(choice.error for choice in choices) / baseline if baseline else None
