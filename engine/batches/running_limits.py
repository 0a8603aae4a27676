"""Fits the charts of each tag's running level and noise, calibrated by cross-validation."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from engine.batches import odd, tails
from engine.batches.running_chart import standardised, statistics
from engine.data.folds import runs_by_kind
from engine.fitted.batches import RunningChart
from engine.numerics.arrays import Array, Indices, Mask, column_squares, ratio
from engine.numerics.covariance import Covariance, estimate
from engine.numerics.robust import medians

_FOLDS = 10
_FEWEST_BATCHES = 8  # to chart a part
_WINSORISED = 2.5  # times the 90th percentile of a part's absolute deviations
_LEAST_VARIANCE = 0.005  # of a mean given all the others, since no relation is exact
_MOST_FACTORS = 12
_LEAST_BULK = 0.5  # standard deviations. The means of a tag that hardly varies are all near 0
_ERRATIC = 2.5  # times the worst square that nine batches in ten stay under


class RunningChartTrainer:
    """Works on squares, since a squared normal variable has the exponential tail that the limits
    assume."""

    far = odd.FAR**2

    def __init__(self, parts: Array, windows: Indices, grades: Indices, floors: Array) -> None:
        """`parts` holds the subgroups, as batches x time points x signals x tags, and `floors`
        each tag's resolution."""
        self._parts, self._windows, self._grades, self._floors = parts, windows, grades, floors
        self._validated: dict[bytes, tuple[Array, Array]] = {}

    def suspicion(self, is_out: Mask) -> Array:
        """Odd batches widen a window's spread for all batches, so their ratios to the bulk stay."""
        squares = self.held_out(is_out)
        return odd.suspicion(np.sqrt(squares).reshape(len(squares), -1), _LEAST_BULK)

    def held_out(self, is_out: Mask) -> Array:
        """A signal counts twice: alone, and given the others."""
        return self._cross_validated(is_out)[0]

    def fit(self, is_odd: Mask, tail: float) -> tuple[RunningChart, Array]:
        """Also returns each batch's worst held-out ratio to a limit."""
        squares, distances = self._cross_validated(is_odd)
        of_squares = tails.signal_limits(squares[~is_odd], tails.RUNNING * tail, _ERRATIC)
        limits = np.sqrt(of_squares).reshape(len(self._windows), 2, *self._parts.shape[2:])
        distance_limits = _distance_limits(distances[~is_odd], tails.DISTANCES * tail)
        of_means = np.sqrt((squares / of_squares).max(axis=(2, 3)))
        severities = np.maximum(of_means, distances / distance_limits).max(axis=1)
        chart = _fit(self._parts, self._windows, self._grades, ~is_odd, self._floors)
        return replace(chart, limits=limits, distance_limits=distance_limits), severities

    def _cross_validated(self, is_out: Mask) -> tuple[Array, Array]:
        """The squared means, and each window's Mahalanobis distance."""
        if (key := is_out.tobytes()) in self._validated:
            return self._validated[key]
        parts, windows, grades = self._parts, self._windows, self._grades
        folds = runs_by_kind(np.arange(len(grades)), grades, _FOLDS)
        sizes = np.zeros((len(parts), len(windows), 2, *parts.shape[2:]))
        distances = np.zeros(sizes.shape[:2])
        for own in (folds == fold for fold in np.unique(folds)):
            chart = _fit(parts, windows, grades, ~is_out & ~own, self._floors)
            means = standardised(chart, parts[own], grades[own])
            for window, covariance in enumerate(chart.covariances):
                adjusted, distances[own, window] = statistics(covariance, means[:, window])
                sizes[own, window] = np.nan_to_num(np.stack([means[:, window], adjusted], 1))
        self._validated[key] = (sizes**2).reshape(*distances.shape, -1, parts.shape[-1]), distances
        return self._validated[key]


def _fit(
    parts: Array, windows: Indices, grades: Indices, is_used: Mask, floors: Array
) -> RunningChart:
    """The caller fills in the limits."""
    shape, count = parts.shape[1:], grades.max() + 1
    parts, grades = parts[is_used], grades[is_used]
    centres, variances = _moments(parts.reshape(len(parts), -1), grades, count)
    least = np.array([floors, np.cbrt(floors**2 / 3) / 2])
    spreads = np.nan_to_num(np.maximum(np.sqrt(variances).reshape(shape), least))
    nothing, unit = np.zeros(0), np.ones((len(windows), *shape[1:]))
    centres = centres.reshape(count, *shape)
    chart = RunningChart(windows, floors, centres, spreads, unit, (), nothing, nothing)

    means = standardised(chart, parts, grades)
    counts = np.array([(spreads[start:stop] > 0).sum(axis=0) for start, stop in windows])
    variances = ratio(np.nansum(means**2, axis=0), (~np.isnan(means)).sum(axis=0) - 1)
    # A mean is taken to vary at least as much as one of independent parts.
    window_spreads = np.sqrt(np.maximum(variances, ratio(1.0, counts)))
    scaled = np.nan_to_num(ratio(means, window_spreads))
    covariances = tuple(_covariance(scaled[:, window]) for window in range(len(windows)))
    return replace(chart, window_spreads=window_spreads, covariances=covariances)


def _moments(cells: Array, grades: Indices, count: int) -> tuple[Array, Array]:
    """Each column's winsorised mean for each grade, and its variance, or NaN for too few values."""
    centres = np.tile(medians(cells), (count, 1))
    for grade in np.unique(grades) if count > 1 else ():
        centres[grade] = medians(cells[grades == grade])
    offsets = cells - centres[grades]
    bound = _WINSORISED * medians(np.abs(offsets), 0.9)
    bound[bound == 0] = np.inf
    member, is_known = 1.0 * (np.arange(count)[:, None] == grades), ~np.isnan(offsets)
    offsets = np.where(is_known, np.clip(offsets, -bound, bound), 0.0)
    means = ratio(member @ offsets, counts := member @ is_known)
    squares, total = column_squares((offsets - means[grades]) * is_known), counts.sum(axis=0)
    freedom = (total - (counts > 0).sum(axis=0)) * (total >= _FEWEST_BATCHES)
    return centres + means, ratio(squares, freedom, np.nan)


def _covariance(means: Array) -> Covariance:
    """Of batches x signals x tags. Ties between levels and noise are left out, as a history is too
    short for so many. A column that varied by less than its resolution gets the rest of its
    variance as noise."""
    freedom, factors, noise = max(len(means) - 1, 1), [], []
    for rows in means.transpose(1, 0, 2):
        variances, own = column_squares(rows) / freedom, np.zeros(rows.shape[1])
        factors.append(np.zeros((len(own), 0)))
        if varying := int(np.count_nonzero(variances)):
            count = (
                0
                if 1.5 * varying < freedom
                else max(min(varying // 4, freedom // 8, _MOST_FACTORS), 1)
            )
            found = estimate(rows, freedom, count)
            factors[-1], own = found.factors, found.noise**2
        noise.append(np.sqrt(own + np.maximum(1 - variances, _LEAST_VARIANCE)))
    return Covariance.of_factors(block_diag(*factors), np.concatenate(noise))


def _distance_limits(distances: Array, tail: float) -> Array:
    """Windows differ in their tags, so each is scaled by its own held-out distances."""
    middle, upper = np.quantile(distances**2, [0.5, 0.9], axis=0)
    # One window's quantiles are uncertain, so none is trusted to be narrower than is typical.
    has_spread = upper > middle
    if not has_spread.any():
        return np.full(len(middle), np.inf)
    widths = np.maximum(upper - middle, np.median((upper - middle)[has_spread]))
    worst = np.maximum((distances**2 - middle) / widths, 0.0).max(axis=1)
    return np.asarray(np.sqrt(middle + widths * tails.tail_limit(worst, tail)))
