"""Control limits, and how a gap in a sample changes them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from engine.fitted.monitor import VOTERS, Monitor
from engine.numerics.arrays import Array, ratio
from engine.numerics.covariance import Gap


@dataclass(frozen=True)
class Limits:
    values: Array  # one per statistic of the monitor; NaN where there is none
    tails: Array  # the share of normal samples that each is meant to flag

    def severity(self, statistics: Array) -> Array:
        """For each row, its largest voting statistic over the limit. Above 1 is a fault."""
        over = ratio(statistics[:, :VOTERS], self.values[:VOTERS])
        return np.asarray(np.fmax.reduce(over, axis=1, initial=0.0))


def box_limit(mean: Array, variance: Array, tail: Array | float) -> Array:
    """Box's approximation: the quantile of a scaled chi-square with the given two moments."""
    freedom = np.clip(ratio(2 * mean**2, variance, otherwise=1e12), 1e-2, 1e12)
    return np.where(mean > 0, mean / freedom * special.chdtri(freedom, tail), np.nan)


def gap_factors(monitor: Monitor, gap: Gap, tails: Array) -> Array:
    """What a gap multiplies each limit by; NaN for a statistic that it leaves nothing of."""
    complete, (means, variances) = monitor.moments(None), monitor.moments(gap)
    means = np.where(means > 1e-6 * complete[0], means, 0.0)
    return box_limit(means, variances, tails) / box_limit(*complete, tails)
