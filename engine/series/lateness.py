"""Chooses the slopes that stay good however late the results come, and when they stop.

Detrending gives the best slopes for a bias update with fresh results. But it fits only the fast
changes, and without results the slow ones count too.
"""

from dataclasses import replace

import numpy as np

from engine.numerics.arrays import Array
from engine.series.fits import fit_by_ridge
from engine.series.shapes import Shape
from engine.series.slow_features import smoothed
from engine.series.target import Target
from engine.series.timeline import Timeline

_LATENESSES = 1, 10  # in results; the third case is that none comes
_LEAST_GAIN = 0.05  # of the squared error, as the mean over the three cases
_WEIGHTS = 1.0, 0.3, 0.1, 0.03, 0.01  # of the EWMA that stands in for the bias update


def with_best_detrending(timeline: Timeline, every: Target, shape: Shape) -> Target:
    """Tries the target's own detrending, half of that, and none."""
    if not every.removed:
        return every

    def cost(target: Target) -> float:
        fit = fit_by_ridge(timeline, target, shape)
        fitted = shape.selection.straightened(timeline, fit.target)
        errors = fitted.centred(fitted.results - fit.held_out(fitted.rows)[0])
        squares = [float(errors @ errors), *(_with_updates(errors, late) for late in _LATENESSES)]
        return float(np.log(np.add(squares, 1e-300)).mean())

    less = [replace(every, removed=share * every.removed) for share in (0.5, 0)]
    costs = [cost(every) - _LEAST_GAIN, *map(cost, less)]
    return [every, *less][int(np.argmin(costs))]


def _with_updates(errors: Array, late: int) -> float:
    """The least sum of squares that a bias update from results so late can leave."""
    known = np.append(np.zeros(late), errors)[: len(errors)]
    return float(min(np.square(errors - smoothed(known, w)).sum() for w in (*_WEIGHTS, 0.0)))
