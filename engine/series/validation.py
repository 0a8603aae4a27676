"""Forward validation: a response is fitted to the earlier results and tested on the later ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.fitted.regression import COVERAGE, NORMAL_QUANTILE
from engine.fitted.series import LEVELS, Drift
from engine.numerics.arrays import Array
from engine.series.fits import ResponseFit, fit_by_ridge
from engine.series.kalman import KalmanFilter
from engine.series.lags import Lags
from engine.series.selection import Selection
from engine.series.shapes import Shape
from engine.series.target import Target
from engine.series.timeline import Timeline

_TRAINING_SHARE = 0.7  # the share of the results that is used for fitting
_MOST_TESTED = 2000


@dataclass(frozen=True)
class ForwardValidation:
    """The predictions are of what is modelled, which may be a logarithm."""

    target: Target
    first: int  # the first of its results that was predicted
    predicted: Array  # with bias updates, if each result is known by the time of the next
    without_feedback: Array
    static: Array  # with neither feedback nor any lag
    gain: float  # the share of an innovation that remains in the bias at the next result
    quantile: float  # the initial half-width of prediction intervals, in standard deviations


def validation_slice(target: Target) -> slice:
    return slice(max(round(_TRAINING_SHARE * len(target)), len(target) - _MOST_TESTED), None)


def validate_forward(
    timeline: Timeline,
    target: Target,
    shape: Shape,
    refit: Callable[[Target], ResponseFit],
    drift: Drift,
    h: Array,
) -> ForwardValidation:
    """`h` is the Kalman filter's observation matrix H for each of the later results."""
    tested = validation_slice(target)
    earlier, later = target.only(slice(tested.start)), target.only(tested)
    predicted, spreads = refit(earlier).predict(later.rows)
    blocks = dict.fromkeys(Lags(lags.block, 0, 0) for lags in shape.design)
    static = fit_by_ridge(timeline, earlier, Shape(tuple(blocks), (), {}, Selection()))
    positions, raw = timeline.clock.positions[target.rows], (later.results - predicted) / spreads
    errors, deviations = _with_feedback(drift, positions[tested], h, raw)
    quantile = np.quantile(np.abs(errors) / deviations, COVERAGE)
    return ForwardValidation(
        target=target,
        first=tested.start,
        predicted=later.results - errors * spreads,
        without_feedback=predicted,
        static=static.predict(later.rows)[0],
        gain=_gain(drift, float(np.median(np.diff(positions)))),
        quantile=float(np.clip(quantile, NORMAL_QUANTILE, 2 * NORMAL_QUANTILE)),
    )


def _with_feedback(drift: Drift, positions: Array, h: Array, raw: Array) -> tuple[Array, Array]:
    """The innovations of the Kalman filter, and their predicted standard deviations."""
    kalman, not_given = KalmanFilter.of([drift]), np.array([np.nan])
    state, found = kalman.start(), []
    for position, row, error in zip(positions, h[:, None], raw[:, None], strict=True):
        found.append(kalman.predict(state, position, row))
        state = kalman.update(state, position, row, error, not_given)
    expected, variances = np.array(found)[:, :, 0].T
    return raw - expected, np.sqrt(variances)


def _gain(drift: Drift, spacing: float) -> float:
    """The steady-state gain of the bias states at this interval between results."""
    variances, decay = drift.variances[:LEVELS], np.exp(-spacing / drift.time_constants[:LEVELS])
    covariance = np.diag(variances)
    for _ in range(200):
        cross = covariance.sum(axis=1)
        gains = cross / (cross.sum() + drift.noise)
        covariance = (covariance - np.outer(gains, cross)) * np.outer(decay, decay)
        covariance += np.diag(variances * (1 - decay**2))
    return float(gains @ decay)
