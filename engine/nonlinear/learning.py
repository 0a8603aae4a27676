"""Tries splines, trees and a kernel on a linear fit's residuals. Start here to follow `nonlinear`.

The families that help are averaged by stacking (Breiman, 1996). Their average is kept only if it
beats the linear fit on held-out rows, clearly and in most folds.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np

from engine.data.logarithm import Logarithm
from engine.fitted.nonlinear import INTERVALS, Domain, Nonlinearity, PowerLaw
from engine.nonlinear.kernel import try_kernel
from engine.nonlinear.power_law import try_power_law
from engine.nonlinear.problem import Problem, Trial
from engine.nonlinear.splines import try_splines
from engine.nonlinear.spread import fit_spread
from engine.nonlinear.trees import try_trees
from engine.numerics.arrays import Array, Indices, column_squares, ratio
from engine.numerics.threads import in_threads

Family = Literal["splines", "trees", "kernel"]

MOST_ROWS = 10_000
_FOLDS, _FEW_ROWS = 5, 300
_FEWEST_ROWS = 50
_MOST_ZEROS = 0.1  # as a share of the results that a logarithm is tried on
_FAMILIES: dict[Family, Callable[[Problem], Trial[Any] | None]] = {
    "splines": try_splines,
    "trees": try_trees,
    "kernel": try_kernel,
}
_MOST_INPUTS = 32
_MARGIN = 0.5  # in standard deviations: how far beyond the history an input is still trusted
# The squared error must fall by this share, and by this many rows' worth.
_LEAST_GAIN, _LEAST_ROWS_GAINED = 0.03, 20
_POWER_LAW_GAIN = 0.3  # it never fades, so it needs far more
_STANDARD_ERRORS = 1.5  # over the folds
_FAMILY_COST = 0.01  # of the squared error, since each family slows `predict`
_NOISE_FLOOR = 0.05  # in standard deviations, so that no tight relation makes every sample far out
_EXACT = 1e-12  # a linear fit that leaves this share of the variance leaves only rounding


@dataclass(frozen=True)
class LinearFit:
    """One output's linear fit, and the inputs from which a non-linear part may choose."""

    results: Array
    predictions: Array  # rows x fits: first the one without each fold, and last the one to all
    folds: Indices  # each row's, counted from 0
    grades: Indices
    grade_count: int
    candidates: Array  # rows x candidates
    centred: Callable[[Array], Array]  # as in `Problem`
    # For a logarithmic output: each candidate's value where its tag reads zero.
    origins: Array | float = np.nan

    @property
    def held_out(self) -> Array:
        return np.asarray(self.predictions[np.arange(len(self.folds)), self.folds])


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
    if not (posed := _pose(linear)):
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
    found = Nonlinearity(_domain(problem.inputs), zeros, **parts, spread_curves=curves)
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
    if len(results) < _FEWEST_ROWS or results.min() < 0 or np.mean(results == 0) > _MOST_ZEROS:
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
        if not (posed := _pose(linear)):
            return linear.held_out
        return _tried(*_with_power_law(linear, posed[0])[:2], ["splines"])[2]

    predicted = with_splines(logs)
    before = plain.centred(plain.results - with_splines(plain))
    after = plain.centred(plain.results - logarithm.inverse(predicted))
    relative = logs.centred(logs.results - predicted) * np.exp(logs.results.mean())
    is_worse = _is_proved(after, before, plain.folds)
    return _is_proved(before, relative, plain.folds) and not is_worse


def _with_power_law(
    linear: LinearFit, problem: Problem
) -> tuple[LinearFit, Problem, PowerLaw | None]:
    """If one is proved, it becomes part of the linear fit."""
    if not (found := try_power_law(problem)):
        return linear, problem, None
    better = replace(linear, predictions=linear.predictions + found[1])
    left = replace(problem, residuals=linear.centred(linear.results[:, None] - better.predictions))
    if not _is_proved(
        problem.held_out_residuals, left.held_out_residuals, linear.folds, _POWER_LAW_GAIN
    ):
        return linear, problem, None
    return better, left, found[0]


def _tried(
    linear: LinearFit, problem: Problem, families: list[Family]
) -> tuple[dict[Family, Trial[Any]], dict[Family, float], Array]:
    """Returns the families' trials, their shares, and the held-out predictions with those."""
    tried = zip(families, in_threads(lambda each: _FAMILIES[each](problem), families), strict=True)
    trials = {family: trial for family, trial in tried if trial}
    if not (shares := _stack(problem, trials) if trials else {}):
        return trials, shares, linear.held_out
    held_out = linear.held_out + sum(shares[name] * trials[name].held_out for name in shares)
    return trials, shares, held_out + _held_out_intercepts(linear, linear.results - held_out)


def _pose(linear: LinearFit) -> tuple[Problem, Array, Array] | None:
    """Picks and scales the inputs. Returns None where there is nothing to learn, or too little."""
    if len(linear.results) < _FEWEST_ROWS or np.bincount(linear.folds).max() > 0.7 * len(
        linear.folds
    ):
        return None
    residuals = linear.centred(linear.results[:, None] - linear.predictions)
    if residuals[:, -1].var() <= _EXACT * max(
        linear.results.var(), _EXACT * linear.results[0] ** 2
    ):
        return None
    candidates = np.column_stack([linear.candidates, linear.predictions[:, -1]])
    if not len(chosen := _ranked(candidates, residuals[:, -1])):
        return None
    values = candidates[:, chosen]
    lowest = values.min(axis=0) - _MARGIN * values.std(axis=0)
    factors = INTERVALS / (values.max(axis=0) + _MARGIN * values.std(axis=0) - lowest)
    selection = (np.arange(candidates.shape[1])[:, None] == chosen) * factors
    origins = np.full(candidates.shape[1], np.nan)
    origins[:-1] = linear.origins
    inputs, origins = ((each - lowest) * factors for each in (values, origins[chosen]))
    unseen = inputs
    if (is_prediction := chosen == candidates.shape[1] - 1).any():
        changes = (linear.held_out - linear.predictions[:, -1])[:, None] * factors * is_prediction
        unseen = np.clip(inputs + changes, 0, INTERVALS)
    problem = Problem(inputs, unseen, linear.folds, residuals, linear.centred, origins)
    return problem, selection, -lowest * factors


def _domain(inputs: Array) -> Domain:
    centre, spreads = inputs.mean(axis=0), inputs.std(axis=0)
    standard = (inputs - centre) / spreads
    correlation = standard.T @ standard / len(inputs) + _NOISE_FLOOR**2 * np.eye(len(centre))
    whitening = np.linalg.inv(np.linalg.cholesky(correlation)).T / spreads[:, None]
    farthest = np.linalg.norm((inputs - centre) @ whitening, axis=1).max()
    return Domain(spreads, whitening, centre @ whitening, float(farthest + _MARGIN))


def _ranked(candidates: Array, residuals: Array) -> Indices:
    """Ranks by what each explains of the residuals, of their sizes, and of the linear prediction.

    An input that acts only in a product explains no residual, but does explain their sizes.
    """
    spreads = candidates.std(axis=0)
    varying = np.flatnonzero(spreads > 1e-9 * np.abs(candidates).max(axis=0))
    lines = (candidates[:, varying] - candidates[:, varying].mean(axis=0)) / spreads[varying]
    bends = np.abs(lines) - np.abs(lines).mean(axis=0)

    def explained(columns: Array, target: Array) -> Array:
        target = target - target.mean()
        return ratio((target @ columns) ** 2, column_squares(columns) * (target @ target))

    sizes, of_prediction = np.abs(residuals), explained(lines, candidates[:, -1])
    scores = explained(bends, residuals) + explained(bends, sizes) + explained(lines, sizes)
    scores += 0.05 * of_prediction
    # A prediction that follows one input adds nothing to it.
    if candidates.shape[1] - 1 in varying and of_prediction[:-1].max(initial=0) > 0.999:
        varying, scores = varying[:-1], scores[:-1]
    return np.asarray(varying[np.argsort(-scores, kind="stable")[:_MOST_INPUTS]])


def _stack(problem: Problem, trials: dict[Family, Trial[Any]]) -> dict[Family, float]:
    """The share of each family in their best average, or nothing if that is not proved."""
    from scipy.optimize import nnls  # slow to import, and serving never needs it

    before = problem.centred(problem.held_out_residuals)
    columns = {family: problem.centred(trial.held_out) for family, trial in trials.items()}
    options: list[tuple[float, dict[Family, float], Array]] = []
    for count in range(1, len(trials) + 1):
        for families in combinations(trials, count):
            stacked = np.column_stack([columns[family] for family in families])
            weights = nnls(stacked, before)[0]
            weights /= max(weights.sum(), 1.0)
            after = before - stacked @ weights
            shares = {f: float(w) for f, w in zip(families, weights, strict=True) if w > 0}
            # What a family has tuned on all rows flatters its held-out errors.
            after *= np.exp(sum(trials[f].tuned * shares[f] for f in shares) / len(after) / 2)
            options.append((after @ after * (1 + _FAMILY_COST) ** count, shares, after))
    _, shares, after = min(options, key=lambda option: option[0])
    return shares if _is_proved(before, after, problem.folds) else {}


def _is_proved(before: Array, after: Array, folds: Indices, least: float = _LEAST_GAIN) -> bool:
    """Whether the held-out errors `after` are smaller, by more than chance would make them."""
    old, new = (np.bincount(folds, each**2) + 1e-300 for each in (before, after))
    gains, needed = np.log(old / new), max(least, _LEAST_ROWS_GAINED / len(folds))
    is_consistent = gains.mean() > _STANDARD_ERRORS * gains.std() / (len(gains) - 1) ** 0.5
    return bool(is_consistent and np.log(old.sum() / new.sum()) > needed)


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
