"""Sets each output's residual limits from its cross-validated errors.

Medians and quantiles are used throughout, since a history holds some of the faults to be caught.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from engine.data.logarithm import Logarithm
from engine.data.training_set import TrainingSet
from engine.fitted.residuals import DEVIATIONS, ResidualLimits
from engine.numerics.arrays import Array, Indices, evenly
from engine.training.trained import TrainedStage

_MOST_RESULTS = 50_000
_FOLDS = 5
_MOST_LEVELS, _MOST_SPREADS = 24, 12  # knots
_PROVED = 0.9  # of the held-out absolute error, which a curve for the level must come below
_TO_A_SPREAD = 50  # independent results
_TAIL = 0.1  # on each side. Faults in fewer of the results than this hardly widen a limit
_LEAST_SPREAD = 0.25  # of the overall one
# A spread from one side's quantile is as certain as a standard deviation from this share of rows.
_EFFICIENCY = 0.27
_FREEDOM_WITH_DRIFT = 8  # degrees, at the least. A limit is then 7.5 spreads out
_FAR = 1000  # times the span of the predictions, to which the level goes on straight


class TrainedResiduals(NamedTuple):
    limits: ResidualLimits
    results: Array  # in their own units
    lower: Array  # the limits that each would have had
    upper: Array


def fit_residual_limits(
    data: TrainingSet, trained: list[TrainedStage], logarithms: Mapping[str, Logarithm]
) -> list[TrainedResiduals]:
    """For each output that is an amount, at the last stage that predicts it."""
    latest = {name: stage for stage in trained for name in stage.outputs}
    found = []
    for name, stage in latest.items():
        every = data.results(data.names.index(name))
        if np.isin(every[~np.isnan(every)], [0, 1]).all():  # a class's indicator, or two states
            continue
        order = np.argsort(stage.tested)
        results, errors = every[stage.tested[order]], stage.errors[name][order]
        known = np.flatnonzero(np.isfinite(errors))
        if len(known := known[evenly(len(known), _MOST_RESULTS)]):
            found.append(_fit(name, results[known], errors[known], logarithms.get(name)))
    return found


def _fit(name: str, results: Array, errors: Array, logarithm: Logarithm | None) -> TrainedResiduals:
    modelled, predicted = results, results - errors
    if logarithm:
        modelled, predicted = logarithm.forward(modelled), logarithm.forward(predicted)
    level = _proved_level(predicted, modelled - predicted)
    expected = predicted + np.interp(predicted, *level)
    residuals = modelled - expected
    count = _independent(residuals)
    spread = _spread(predicted, residuals, count, _least_spread(modelled))
    spreads = np.interp(predicted, *spread)

    # The long side of a skewed output gets more room, but its short side no less.
    sides = np.abs(np.quantile(residuals / spreads, [_TAIL, 1 - _TAIL])) / special.ndtri(1 - _TAIL)
    freedom = max(_EFFICIENCY * count, min(_EFFICIENCY * len(results), _FREEDOM_WITH_DRIFT), 2)
    below, above = np.maximum(sides, 1) * -special.stdtrit(freedom, special.ndtr(-DEVIATIONS))
    knots = np.union1d(level[0], spread[0])
    curves = np.interp(knots, *level), np.interp(knots, *spread)
    numbers = map(float, (below, above, results.min(), results.max()))
    bounds = expected + np.outer([-below, above], spreads)
    lower, upper = logarithm.inverse(bounds) if logarithm else bounds
    return TrainedResiduals(ResidualLimits(name, knots, *curves, *numbers), results, lower, upper)


def _proved_level(predicted: Array, residuals: Array) -> tuple[Array, Array]:
    """A curve must prove itself on contiguous folds, or a drift would pass for one."""
    flat = np.median(predicted, keepdims=True), np.median(residuals, keepdims=True)
    folds, by_curve, by_median = np.arange(len(predicted)) * _FOLDS // len(predicted), 0.0, 0.0
    for fold in range(_FOLDS if len(predicted) >= _FOLDS * 20 else 0):
        out = folds == fold
        curve = _level(predicted[~out], residuals[~out])
        by_curve += np.abs(residuals[out] - np.interp(predicted[out], *curve)).sum()
        by_median += np.abs(residuals[out] - np.median(residuals[~out])).sum()
    return _level(predicted, residuals) if by_curve < _PROVED * by_median else flat


def _level(predicted: Array, residuals: Array) -> tuple[Array, Array]:
    """The groups are smallest at the ends, about 20 results, where a straight line errs most."""
    count = int(np.clip((len(predicted) / 8) ** 0.5, 1, _MOST_LEVELS))
    groups = _groups(predicted, (1 - np.cos(np.pi * np.arange(1, count) / count)) / 2)
    knots = np.array([np.median(predicted[each]) for each in groups])
    levels = np.array([np.median(residuals[each]) for each in groups])
    if len(knots) < 2:
        return knots, levels
    # At a slope of -1 the output has levelled off, and it is never taken to turn back.
    first, last = np.maximum(np.diff(levels) / np.diff(knots), -1)[[0, -1]]
    far = _FAR * (knots[-1] - knots[0])
    return (
        np.r_[knots[0] - far, knots, knots[-1] + far],
        np.r_[levels[0] - far * first, levels, levels[-1] + far * last],
    )


def _spread(predicted: Array, residuals: Array, count: float, least: float) -> tuple[Array, Array]:
    """Robust standard deviations, for as many groups as `count` independent results can bear."""

    def of(some: Array) -> float:
        return float(np.median(np.abs(some)) / special.ndtri(0.75))

    parts = int(np.clip(count // _TO_A_SPREAD, 1, _MOST_SPREADS))
    groups = _groups(predicted, np.arange(1, parts) / parts)
    spreads = np.array([of(residuals[each]) for each in groups])
    knots = np.array([np.median(predicted[each]) for each in groups])
    return knots, np.maximum(spreads, max(_LEAST_SPREAD * of(residuals), least))


def _least_spread(results: Array) -> float:
    """Neither the rounding of results nor a perfect fit may close the limits."""
    if len(levels := np.unique(results)) == 1:
        return 1e-3 * (abs(float(levels[0])) or 1.0)
    return float(max(np.diff(levels).min() / 2, 1e-4 * results.std()))


def _groups(predicted: Array, shares: Array) -> list[Indices]:
    """Cuts the results at those quantiles of their predictions. Equal ones stay together."""
    places = np.searchsorted(np.quantile(predicted, shares), predicted)
    return [np.flatnonzero(places == place) for place in np.unique(places)]


def _independent(residuals: Array) -> float:
    """How many independent results would tell their variance as well, by Bartlett's formula."""
    count, inner = len(residuals), np.clip(residuals, *np.quantile(residuals, [0.05, 0.95]))
    length = 1 << (2 * count - 1).bit_length()  # a length with a large prime factor is slow
    spectrum = np.abs(np.fft.rfft(inner - inner.mean(), length)) ** 2
    covariances = np.fft.irfft(spectrum)[:count]
    if not covariances[0] > 0:
        return count
    correlations = covariances[1 : np.argmax(covariances <= 0)] / covariances[0]
    return float(count / (1 + 2 * correlations @ correlations))
