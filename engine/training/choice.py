"""Chooses the number of components, and the method, from cross-validated errors."""

from dataclasses import dataclass, replace

import numpy as np

from engine.data.standardising import squares_about_mean
from engine.data.training_set import TrainingSet
from engine.methods.ridge import PENALTIES
from engine.numerics.arrays import Array, ratio
from engine.spec.schema import Spec
from engine.training.held_out import Dropped, HeldOut, TaskErrors
from engine.training.plans import Plan
from engine.training.tasks import Task

# A separate fit for each output must gain this much Q², since it gains a little by chance.
_PER_OUTPUT_GAIN = 0.005
# So does a penalty for each output. Ridge regression must take this share off the outputs' RMSE.
_RIDGE_GAIN = 0.02
_NO_ERROR = 1e-5  # methods tie below this share of a column's sum of squares
_CLEARLY_BEHIND = 1.5  # a method is dropped beyond this multiple of the best squared error


@dataclass(frozen=True)
class Choice:
    """The number of components chosen for a task, and the errors behind that choice."""

    task: Task
    errors: TaskErrors
    components: int
    curve: Array  # cross-validated squared error (PRESS) with 1, 2, ... components
    baseline: float  # the same for predicting the mean

    @property
    def squared_error(self) -> float:
        return float(self.curve[self.components - 1])


def choose_components(spec: Spec, tasks: list[Task], held_out: HeldOut) -> list[Choice]:
    errors = held_out.errors
    return [
        _choose_penalty(t, errors[t]) if t.method == "ridge" else _choose(spec, t, errors[t])
        for t in tasks
    ]


def compare_methods(spec: Spec, plan: Plan, held_out: HeldOut) -> dict[str, list[Choice]]:
    """Chooses each method's components. A separate fit per output is used if it is better."""
    comparison = {
        method: choose_components(spec, tasks, held_out)
        for method, tasks in plan.without(held_out.dropped[plan.stage]).candidates.items()
    }
    if per_output := choose_components(spec, plan.per_output, held_out):
        method = per_output[0].task.method
        needed = (pooled_q2(comparison[method]) or 0.0) + _PER_OUTPUT_GAIN
        if (pooled_q2(per_output) or 0.0) > needed:
            comparison[method] = per_output
    return comparison


def clearly_behind(spec: Spec, plan: Plan, errors: dict[Task, TaskErrors]) -> dict[str, Dropped]:
    """Finds the methods that trail the best in every fold so far, even at their best size."""
    by_fold, counts = {}, {}
    for method, tasks in plan.candidates.items():
        squares = [errors[task].squares for task in tasks]
        best = [spec.components or int(each.sum(axis=0).argmin()) + 1 for each in squares]
        by_fold[method] = np.sum([s[:, a - 1] for s, a in zip(squares, best, strict=True)], axis=0)
        counts[method] = max(best, default=0)
    by_fold.pop("ridge", None)  # its many penalties would flatter it in two folds
    leader = min(by_fold, key=lambda method: by_fold[method].sum())
    leading = np.maximum(by_fold[leader], _NO_ERROR)
    return {
        method: Dropped(leader, by_fold[method].sum() / leading.sum(), counts[method], leading.size)
        for method in plan.optional
        if plan.candidates[method] and (by_fold[method] > _CLEARLY_BEHIND * leading).all()
    }


def choose_method(data: TrainingSet, comparison: dict[str, list[Choice]]) -> str:
    """Under `auto`, picks the first method with the best Q², but `ridge` only by a margin."""
    if data.spec.method != "auto":
        return data.spec.method
    q2 = {method: round(pooled_q2(choices) or 0.0, 6) for method, choices in comparison.items()}
    best = max(q2, key=lambda method: q2[method])
    if best != "ridge":
        return best
    # Outputs count alike here. In Q², one that is mostly noise would hide a gain in a precise one.
    second = max((method for method in q2 if method != best), key=lambda method: q2[method])
    ours, theirs = (_shares_left(data, comparison[method]) for method in (best, second))
    gain = np.mean([np.log(theirs[column] / ours[column]) for column in ours]) / 2
    return best if gain > _RIDGE_GAIN else second


def _shares_left(data: TrainingSet, choices: list[Choice]) -> dict[int, float]:
    """Returns each output column's held-out squared error, as a share of its sum of squares."""
    shares: dict[int, float] = {}
    for choice in choices:
        errors = choice.errors
        for place, part in enumerate(errors.folds[0]):
            left = np.nansum(errors.at(data, choice.components, place, slice(None)) ** 2, axis=0)
            share = ratio(left, squares_about_mean(data.cells(errors.rows, part.columns)))
            shares.update(zip(part.columns.tolist(), np.maximum(share, _NO_ERROR), strict=True))
    return shares


def pooled_q2(choices: list[Choice]) -> float | None:
    baseline = sum(choice.baseline for choice in choices)
    return 1 - sum(choice.squared_error for choice in choices) / baseline if baseline else None


def _choose_penalty(task: Task, errors: TaskErrors) -> Choice:
    """Picks the penalty with the least error. The fit with that penalty has one component."""
    curve = errors.squares.sum(axis=0)
    best = int(np.argmin(curve))
    folds = [[part.as_one_step(best + 1) for part in fold] for fold in errors.folds]
    chosen = replace(task, penalty=float(PENALTIES[best]))
    return Choice(chosen, replace(errors, folds=folds), 1, curve[[best]], errors.baseline)


def _choose(spec: Spec, task: Task, errors: TaskErrors) -> Choice:
    """Picks the fewest components whose error is within one standard error of the best."""
    fixed, baseline = None if task.is_forecast else spec.components, errors.baseline
    squares = errors.squares[:, : fixed or errors.most_components]
    curve = squares.sum(axis=0)
    excess = squares - squares[:, [np.argmin(curve)]]
    noise = excess.std(axis=0, ddof=1) * len(squares) ** 0.5 if len(squares) > 1 else 0.0
    good_enough = excess.sum(axis=0) <= noise + 1e-12 * baseline
    return Choice(task, errors, fixed or int(np.argmax(good_enough)) + 1, curve, baseline)
