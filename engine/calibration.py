"""From held-out results to a stage's limits and intervals, allowing for gaps in training rows."""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Array, Indices, ratio, zero_filled
from engine.covariance import Covariance, patterns_of
from engine.design import Design
from engine.learner import Learner
from engine.monitoring import limits
from engine.monitoring.limits import Limits
from engine.monitoring.monitor import VOTERS, Monitor
from engine.regression import Predictor, Regression
from engine.validation.held_out import HeldOut, monitor_statistics

# Each pattern of gaps costs a few matrix products. Rows with rarer ones are not calibrated on.
_MOST_PATTERNS = 1000


@dataclass(frozen=True)
class Calibration:
    limits: Limits
    rows: Indices
    statistics: Array  # of those rows when held out, restated as if they had no gaps
    alarm_rate: float
    abnormal: Indices  # rows, the worst first


def calibrate(learner: Learner, stage: int, monitor: Monitor, held_out: HeldOut) -> Calibration:
    design, spec = learner.design, learner.design.spec
    tails = limits.tails_for(spec.confidence, spec.limits == "calibrated", monitor)
    factors = _gap_factors(design, held_out.rows, monitor, tails)
    usable = np.asarray(~np.isnan(factors).all(axis=1))
    restated = held_out.statistics[stage] / np.where(usable[:, None], factors, 1.0)
    rows, statistics = held_out.rows[usable], restated.T.compress(usable, axis=1).T

    robust = limits.robust_limits(monitor, statistics, tails)
    if spec.limits == "calibrated":
        chosen = limits.calibrated_limits(robust, statistics, spec.confidence)
    else:
        own = monitor_statistics(design, held_out.rows, learner.scale(stage), {stage: monitor})
        chosen = limits.textbook_limits(monitor, own[stage] / factors, len(design.grades), tails)

    # Abnormal is what normal data of this length would show only once in twenty trainings.
    once = limits.tails_for(1 - 0.05 / len(held_out.rows), True, monitor)[:VOTERS]
    severity = limits.robust_limits(monitor, statistics, once).severity(restated)
    worst = np.flatnonzero(severity > 1)
    alarm_rate = float((chosen.severity(statistics) > 1).mean()) if len(rows) else 0.0
    abnormal = held_out.rows[worst[np.argsort(-severity[worst])]]
    return Calibration(chosen, rows, statistics, alarm_rate, abnormal)


def with_intervals(
    regression: Regression, design: Design, covariance: Covariance, rows: Indices, errors: Array
) -> Predictor:
    lost = None
    if design.gappy[regression.inputs].any():
        own, terms = covariance.among(regression.inputs), regression.terms
        gaps = np.isnan(design.cells(rows, regression.inputs))
        patterns, lost, errors = patterns_of(gaps), np.zeros_like(errors), errors.copy()
        for missing, members in patterns[:_MOST_PATTERNS]:
            lost[members] = own.gap(missing).lost_variance(terms.rotation, terms.loadings)
        for _, members in patterns[_MOST_PATTERNS:]:
            errors[members] = np.nan
    return Predictor(regression, limits.error_deviations(errors, lost))


def correlation_of(errors: Array) -> Array:
    """Of columns with gaps. The zeros put there keep it a valid correlation matrix."""
    filled = zero_filled(errors)
    scaled = ratio(filled, np.linalg.norm(filled, axis=0))
    correlation = scaled.T @ scaled
    np.fill_diagonal(correlation, 1.0)
    return np.asarray(correlation)


def _gap_factors(design: Design, rows: Indices, monitor: Monitor, tails: Array) -> Array:
    """Rows x statistics; all NaN for a row that would not be judged, or has a rare pattern."""
    width = len(monitor.weights)
    factors = np.ones((len(rows), len(tails)))
    if design.gappy[:width].any():
        gaps = np.isnan(design.values[:, :width])[rows] & (monitor.weights > 0)
        factors[gaps.any(axis=1)] = np.nan
        judged = (pattern for pattern in patterns_of(gaps) if 2 * len(pattern[0]) <= width)
        for _, (missing, members) in zip(range(_MOST_PATTERNS), judged, strict=False):
            factors[members] = limits.gap_factors(monitor, monitor.covariance.gap(missing), tails)
    return factors
