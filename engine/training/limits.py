"""Sets control limits, from the textbook formulas or from cross-validated statistics."""

import numpy as np
from scipy import special

from engine.fitted.limits import Limits, box_limit
from engine.fitted.monitor import OVERALL, RESIDUAL_T2, SPE, T2, MspcModel
from engine.numerics.arrays import Array, ratio

# The shares of false alarms for T², SPE and residual T². The last detects the most faults.
_SHARES = np.array([0.1, 0.1, 0.8])
_RUNS = 10


def tails_for(confidence: float, calibrated: bool, monitor: MspcModel) -> Array:
    tails = np.full(len(monitor.dimensions), 1 - confidence)
    if calibrated and monitor.dimensions[SPE]:
        tails[:OVERALL] *= _SHARES
    return tails


def textbook_limits(monitor: MspcModel, training: Array, count: int, tails: Array) -> Limits:
    """Uses the F distribution for Hotelling's T², and Box's approximation for the training SPE."""
    values = np.full(len(tails), np.nan)
    for index in np.flatnonzero(monitor.dimensions):
        if index == T2 or (index >= OVERALL and (index - OVERALL) % 2 == 0):
            scores = int(monitor.dimensions[index])
            factor = scores * (count**2 - 1) / (count * (count - scores))
            values[index] = factor * special.fdtri(scores, count - scores, 1 - tails[index])
        elif index != RESIDUAL_T2 and len(statistic := _without_nan(training[:, index])) > 1:
            values[index] = box_limit(statistic.mean(), statistic.var(ddof=1), tails[index])
    return Limits(values, tails)


def robust_limits(monitor: MspcModel, held_out: Array, tails: Array) -> Limits:
    """Fits Box's approximation to the bulk of the held-out statistics, ignoring outliers.

    `held_out` is rows x statistics. Only the first `len(tails)` statistics get a limit.
    """
    values = np.full(len(tails), np.nan)
    for index in np.flatnonzero(monitor.dimensions[: len(tails)]):
        statistic = _without_nan(held_out[:, index])
        if len(statistic) > 1:
            values[index] = _robust_limit(statistic, tails[index])
    return Limits(values, tails)


def calibrated_limits(robust: Limits, held_out: Array, confidence: float) -> Limits:
    """Rescales the robust limits if the held-out rows exceed them too often or too seldom."""
    values = robust.values.copy()
    values[:OVERALL] *= stretch(robust.severity(held_out)[:, None], 1 - confidence)
    values[OVERALL:] *= stretch(held_out[:, OVERALL:] / values[OVERALL:], 1 - confidence)
    return Limits(values, robust.tails)


def calibrated_limit(held_out: Array, tail: float) -> float:
    """Returns the calibrated control limit of a single statistic."""
    limit = _robust_limit(held_out, tail)
    return float(limit * stretch(held_out[:, None] / limit, tail)[0])


def stretch(ratios: Array, tail: float) -> Array:
    """Returns the factor on each column's limit that lets a share `tail` of its values exceed it.

    `ratios` are values over their limit, or NaN. A fitted distribution is steadier than an extreme
    quantile of a few hundred rows. So the factor is 1 unless a binomial test on the number of
    exceedances rejects the limit, and only then is the empirical quantile used.
    """
    counts, crossings = (~np.isnan(ratios)).sum(axis=0), (ratios > 1).sum(axis=0)
    too_often = (crossings > 1) & (special.bdtrc(crossings - 1, counts, tail) < 0.05)
    too_seldom = special.bdtr(crossings, counts, tail) < 0.001
    factors = np.ones(ratios.shape[1])
    for column in np.flatnonzero((too_often | too_seldom) & (counts >= 3)):
        level = 1 - max(tail, 2 / (counts[column] + 1))  # never rest on the single worst row
        values = _without_nan(ratios[:, column])
        factors[column] = np.quantile(values, level, method="weibull") or 1.0
    return factors


def _without_nan(statistic: Array) -> Array:
    return np.asarray(statistic[~np.isnan(statistic)])


def _robust_limit(statistic: Array, tail: float) -> float:
    return _predictive_limit(statistic[statistic <= fence(statistic)], tail)


def fence(statistic: Array, reach: float = 5.0) -> float:
    """Returns an outlier cut-off. A chi-square's cube root is nearly normal (Wilson-Hilferty)."""
    middle, upper = np.cbrt(np.quantile(statistic, [0.5, 0.85]))
    return float(middle + reach * (upper - middle)) ** 3 if upper > middle else np.inf


def _predictive_limit(statistic: Array, tail: float) -> float:
    """Returns Box's limit, widened for the uncertainty in the statistic's mean.

    Autocorrelation makes hundreds of rows worth a few dozen, which the means of long runs reveal.
    The mean is then itself a chi-square estimate, so the quantile comes from the F distribution.
    """
    mean, variance = statistic.mean(), statistic.var(ddof=1) if len(statistic) > 1 else 0.0
    runs = [run.mean() for run in np.array_split(statistic, min(_RUNS, len(statistic)))]
    uncertainty = np.var(runs) / max(len(runs) - 1, 1)
    freedoms = ratio(2 * mean**2, np.array([variance, uncertainty]), 1e9)
    of_statistic, of_mean = np.clip(freedoms, (1e-2, 4), 1e9)
    return float(mean * special.fdtri(of_statistic, of_mean, 1 - tail)) or np.nan
