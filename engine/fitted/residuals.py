"""Control limits for an output's residual, which is a result less its prediction.

Everything is on the scale that is modelled, which may be a logarithm, unless it says otherwise.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array, ratio
from engine.numerics.caching import cached_property

DEVIATIONS = 4.0  # from the usual residual to a limit, if the spread were known exactly
# An alarm stands after so many results in a row beyond a limit. It ends after so many in a row
# within the deadband, which is a share of the limit.
ON_RESULTS, _OFF_RESULTS, DEADBAND = 3, 2, 0.75

_ABSURD = 10  # times the largest of the history's results
# What instruments and databases write for "no result": nines, and the ends of 16-bit integers.
_CODES = (999, 999.9, 999.25, 9999, 9999.9, 99_999, 999_999, 32_767, 32_768, 65_535)


class ResidualPoint(NamedTuple):
    """One result on the control chart."""

    time: int
    measured: float  # in the output's own units
    expected: float  # the prediction plus the usual residual at that operating point
    deviation: float  # of the result, from `expected`
    below: float  # from `expected` to the lower limit
    above: float
    is_possible: bool

    def severity(self, shift: float) -> float:
        """As a multiple of the limit, once `shift` has been accepted."""
        severity = max((self.deviation - shift) / self.above, (shift - self.deviation) / self.below)
        # On a logarithmic scale, a negative result is no farther out than the smallest.
        return severity if self.is_possible else max(severity, 2.0)


@dataclass(frozen=True)
class ResidualLimits:
    """The operating point is told by the prediction. Between the knots, the curves are straight."""

    output: str
    knots: Array  # predictions, ascending
    levels: Array  # the median residual at each
    spreads: Array
    below: float  # the distance from the level to the lower limit, in spreads
    above: float
    least: float  # of the history's results, in their own units
    greatest: float

    def point(
        self, time: int, measured: float, modelled: float, predicted: float, extra_variance: float
    ) -> ResidualPoint:
        """`modelled` is the result on that scale. Missing inputs cause `extra_variance`."""
        knots, lines = self._lines
        knot, level, spread, level_slope, spread_slope = lines[bisect_right(knots, predicted)]
        expected = predicted + (level_slope * (predicted - knot) + level)
        spread += spread_slope * (predicted - knot)
        more = DEVIATIONS * math.sqrt(max(extra_variance, 0.0))
        below, above = math.hypot(self.below * spread, more), math.hypot(self.above * spread, more)
        is_possible = self.is_possible(measured)
        return ResidualPoint(
            time, measured, expected, modelled - expected, below, above, is_possible
        )

    def is_possible(self, measured: float) -> bool:
        """It is not if it is absurdly large, or an error code that is far from the history. A
        negative code is far from any history that has no negative result."""
        outside = max(self.least - measured, measured - self.greatest)
        if outside <= self.greatest - self.least and not measured < 0 <= self.least:
            return True
        size, largest = abs(measured), max(-self.least, self.greatest) or math.inf
        is_code = any(math.isclose(size, code, rel_tol=1e-6) for code in _CODES)
        return not is_code and size <= _ABSURD * largest

    @cached_property
    def _lines(self) -> tuple[list[float], list[list[float]]]:
        """The knots; and for each interval, the knot at its start, both values there, and both
        slopes. With these, one point takes a fraction of the time of `np.interp`."""
        points = np.array([self.knots, self.levels, self.spreads])
        slopes = np.zeros((2, len(self.knots) + 1))  # level beyond the outer knots
        slopes[:, 1:-1] = ratio(np.diff(points[1:]), np.diff(self.knots))
        return self.knots.tolist(), np.vstack([np.c_[points[:, 0], points], slopes]).T.tolist()


def next_run(run: int, severity: float) -> int:
    """Counts the results in a row beyond a limit. From `ON_RESULTS` on, the alarm stands, and what
    is above that counts the results in a row within the deadband."""
    if run < ON_RESULTS:
        return run + 1 if severity > 1 else 0
    if severity > DEADBAND:
        return ON_RESULTS
    return (run + 1) % (ON_RESULTS + _OFF_RESULTS)
