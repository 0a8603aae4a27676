"""Tries splines, trees and a kernel on a linear fit's residuals. Start here to follow `nonlinear`.

Their average is kept only if it beats the linear fit on held-out rows, clearly and in most folds.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.data.logarithm import Logarithm
from engine.fitted.nonlinear import Nonlinearity, PowerLaw
from engine.nonlinear.inputs import FEWEST_ROWS, LinearFit, domain_of, pose
from engine.nonlinear.kernel import try_kernel
from engine.nonlinear.power_law import try_power_law
from engine.nonlinear.problem import Problem, Trial
from engine.nonlinear.splines import try_splines
from engine.nonlinear.spread import fit_spread
from engine.nonlinear.stacking import Family, is_proved, stack
from engine.nonlinear.trees import try_trees
from engine.numerics.arrays import Array, Indices, ratio
from engine.numerics.threads import in_threads

MOST_ROWS = 10_000
_FOLDS, _FEW_ROWS = 5, 300
_MOST_ZEROS = 0.1  # as a share of the results that a logarithm is tried on
_FAMILIES: dict[Family, Callable[[Problem], Trial[Any] | None]] = {
    "splines": try_splines,
    "trees": try_trees,
    "kernel": try_kernel,
}
_POWER_LAW_GAIN = 0.3  # it never fades, so it needs far more


@dataclass(frozen=True)
class NonlinearFit:
    nonlinearity: Nonlinearity
    # Its inputs are `candidates @ selection + shifts`, where the last candidate is the prediction.
    selection: Array
    shifts: Array
    shares: dict[Family, float]
    fitted: Array  # each row's whole prediction
    held_out: Array  # the same, without its fold
    spreads: Array  # the factor on each row's standard deviation


def fit_nonlinear(linear: LinearFit, families: Iterable[Family] = _FAMILIES) -> NonlinearFit | None:
    """Returns None unless curvature, or a spread that varies, is proved."""
    if not (posed := pose(linear)):
        return None
    linear, problem, law = _with_power_law(linear, posed[0])
    trials, shares, held_out = _tried(linear, problem, list(families))
    curves = fit_spread(
        problem.held_out_inputs, linear.centred(linear.results - held_out), linear.folds
    )
    if not (shares or curves or law):
        return None
    parts: dict[str, Any] = dict.fromkeys(_FAMILIES) | {f: trials[f].fit(shares[f]) for f in shares}
    zeros = np.zeros(linear.grade_count)
    found = Nonlinearity(domain_of(problem.inputs), zeros, **parts, spread_curves=curves)
    offsets, spreads, _ = found.correction(problem.inputs, 0)
    fitted = linear.predictions[:, -1] + offsets
    if shares or law:
        intercepts = _grade_means(linear.results - fitted, linear.grades, linear.grade_count)
        fitted += intercepts[linear.grades]
        size = float(np.std(fitted - linear.predictions[:, -1]))
        found = replace(found, intercepts=intercepts, size=size, power_law=law)
    return NonlinearFit(found, *posed[1:], shares, fitted, held_out, spreads * np.ones(len(fitted)))


def merged_folds(folds: Indices, results: int) -> Indices:
    """Joins neighbouring folds, since each costs a fit of every family.

    With few results they stay smaller, as a fit to fewer still would overstate the error.
    """
    numbers, ranks = np.unique(folds, return_inverse=True)
    count = _FOLDS if results > _FEW_ROWS else 2 * _FOLDS
    return np.asarray(ranks * min(count, len(numbers)) // len(numbers))


def grade_centred(grades: Indices, values: Array) -> Array:
    member = 1.0 * (np.unique(grades)[:, None] == grades)
    return np.asarray(values - member.T @ (member / member.sum(axis=1, keepdims=True) @ values))


def logarithm_for(results: Array) -> Logarithm | None:
    """A logarithm is worth trying on results that are positive and span at least a factor of 3."""
    if len(results) < FEWEST_ROWS or results.min() < 0 or np.mean(results == 0) > _MOST_ZEROS:
        return None
    least, greatest = float(results[results > 0].min()), float(results.max())
    if greatest < 3 * least:
        return None
    # A zero is a result below the limit of detection, for which half that limit is customary.
    return Logarithm(least / (10 if results.all() else 2), 2 * greatest)


def is_better_transformed(plain: LinearFit, logs: LinearFit, logarithm: Logarithm) -> bool:
    """Compares both fits on held-out rows, after splines have had their turn on each.

    The logarithm must raise the likelihood, with its Jacobian (Box and Cox, 1964). It must also not
    lose in the output's own units, in which a few peaks make most of the error.
    """

    def with_splines(linear: LinearFit) -> Array:
        if not (posed := pose(linear)):
            return linear.held_out
        return _tried(*_with_power_law(linear, posed[0])[:2], ["splines"])[2]

    predicted = with_splines(logs)
    before = plain.centred(plain.results - with_splines(plain))
    after = plain.centred(plain.results - logarithm.inverse(predicted))
    if not plain.results.all():  # a zero has no likelihood to compare
        return is_proved(before, after, plain.folds)
    relative = logs.centred(logs.results - predicted) * np.exp(logs.results.mean())
    is_worse = is_proved(after, before, plain.folds)
    return is_proved(before, relative, plain.folds) and not is_worse


def _with_power_law(
    linear: LinearFit, problem: Problem
) -> tuple[LinearFit, Problem, PowerLaw | None]:
    """If one is proved, it becomes part of the linear fit."""
    if not (found := try_power_law(problem)):
        return linear, problem, None
    better = replace(linear, predictions=linear.predictions + found[1])
    left = replace(problem, residuals=linear.centred(linear.results[:, None] - better.predictions))
    before, after = problem.held_out_residuals, left.held_out_residuals
    if not is_proved(before, after, linear.folds, _POWER_LAW_GAIN):
        return linear, problem, None
    return better, left, found[0]


def _tried(
    linear: LinearFit, problem: Problem, families: list[Family]
) -> tuple[dict[Family, Trial[Any]], dict[Family, float], Array]:
    """Returns the families' trials, their shares, and the held-out predictions with those."""
    tried = zip(families, in_threads(lambda each: _FAMILIES[each](problem), families), strict=True)
    trials = {family: trial for family, trial in tried if trial}
    if not (shares := stack(problem, trials) if trials else {}):
        return trials, shares, linear.held_out
    held_out = linear.held_out + sum(shares[name] * trials[name].held_out for name in shares)
    return trials, shares, held_out + _held_out_intercepts(linear, linear.results - held_out)


def _grade_means(values: Array, grades: Indices, count: int) -> Array:
    sums, counts = (np.bincount(grades, weights, count) for weights in (values, None))
    return ratio(sums, counts, float(values.mean()))


def _held_out_intercepts(linear: LinearFit, errors: Array) -> Array:
    """What each grade's intercept would add, without the row's own fold."""
    found = np.zeros(len(errors))
    for fold in np.unique(linear.folds) if linear.grade_count > 1 else ():
        rows = linear.folds == fold
        means = _grade_means(errors[~rows], linear.grades[~rows], linear.grade_count)
        found[rows] = means[linear.grades[rows]]
    return found
