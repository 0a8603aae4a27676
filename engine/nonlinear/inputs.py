"""Picks and scales the inputs of a non-linear part, and finds where the history lay in them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.fitted.nonlinear import INTERVALS, Domain
from engine.nonlinear.problem import Problem
from engine.numerics.arrays import Array, Indices, column_squares, ratio

FEWEST_ROWS = 50
_MOST_INPUTS = 32
_MARGIN = 0.5  # in standard deviations: how far beyond the history an input is still trusted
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


def pose(linear: LinearFit) -> tuple[Problem, Array, Array] | None:
    """Picks and scales the inputs. Returns None where there is nothing to learn, or too little."""
    count = len(linear.results)
    if count < FEWEST_ROWS or np.bincount(linear.folds).max() > 0.7 * count:
        return None
    residuals = linear.centred(linear.results[:, None] - linear.predictions)
    variance = max(linear.results.var(), _EXACT * linear.results[0] ** 2)
    if residuals[:, -1].var() <= _EXACT * variance:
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


def domain_of(inputs: Array) -> Domain:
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
