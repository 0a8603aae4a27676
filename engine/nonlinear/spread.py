"""How the spread of a predictor's errors varies with its inputs."""

import numpy as np

from engine.fitted.nonlinear import GRID, SpreadCurve
from engine.numerics.arrays import Array, Indices, evenly

_FEWEST_ROWS, _MOST_ROWS = 200, 4000
_MOST_TRIED, _MOST_CURVES = 10, 2
_ROWS_TO_A_KNOT, _MOST_KNOTS = 80, 10
# The held-out log likelihood must rise by this for each row, and by this in all.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.02, 12.0
_LEAST_SPREAD = 0.05  # of the usual one
_QUANTILE = 0.9  # of the errors' sizes, since it is the tails that set an interval


def fit_spread(inputs: Array, errors: Array, folds: Indices) -> tuple[SpreadCurve, ...]:
    """Adds a curve for the input that explains the errors' sizes best, while that is proved."""
    some, curves = evenly(len(errors), _MOST_ROWS), list[SpreadCurve]()
    inputs, sizes, folds = inputs[some, :_MOST_TRIED], np.abs(errors[some]), folds[some]
    while len(sizes) >= _FEWEST_ROWS and _quantile(sizes) and len(curves) < _MOST_CURVES:
        even = _cost(sizes, np.zeros(len(sizes)))
        gains = [even - _cost(sizes, _held_out(each, sizes, folds)) for each in inputs.T]
        if max(gains) < max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / len(sizes)):
            break
        best = int(np.argmax(gains))
        curves.append(SpreadCurve(best, np.exp(np.interp(GRID, *_knots(inputs[:, best], sizes)))))
        sizes = sizes / np.interp(inputs[:, best], GRID, curves[-1].factors)
    return tuple(curves)


def _knots(places: Array, sizes: Array) -> tuple[Array, Array]:
    """Cuts the rows into equal groups by their place, and gives each one's log spread."""
    count = int(np.clip(len(sizes) // _ROWS_TO_A_KNOT, 2, _MOST_KNOTS))
    edges = np.unique(np.quantile(places, np.arange(1, count) / count))
    groups = np.searchsorted(edges, places)
    members = [each for group in range(len(edges) + 1) if (each := groups == group).sum() >= 20]
    centres = [places[each].mean() for each in members]
    spreads = np.array([_quantile(sizes[each]) for each in members]) / (_quantile(sizes) or 1.0)
    return np.array(centres), np.log(np.maximum(spreads, _LEAST_SPREAD))


def _quantile(sizes: Array) -> float:
    place = int(_QUANTILE * len(sizes))
    return float(np.partition(sizes, place)[place])


def _held_out(places: Array, sizes: Array, folds: Indices) -> Array:
    found = np.zeros(len(sizes))
    for fold in np.unique(folds):
        rows = folds == fold
        if len((knots := _knots(places[~rows], sizes[~rows]))[0]):
            found[rows] = np.interp(places[rows], *knots)
    return found


def _cost(sizes: Array, log_spreads: Array) -> float:
    """Minus the mean log likelihood of Laplace errors, which a few outliers do not sway."""
    return float(np.log(np.mean(sizes * np.exp(-log_spreads))) + log_spreads.mean())
