"""Measuring deviations against one smoother's covariance and limit, whatever is missing."""

from functools import lru_cache

import numpy as np
from scipy import special

from engine.fitted.watch import Smoother
from engine.numerics.arrays import Array, Mask, ratio
from engine.numerics.gaps import Gap

Gaps = bytes | None  # the mask of the missing features, as a key

_MOST_PATTERNS = 64
_TAIL = 0.002  # at which a limit is scaled for the features that are left


def as_gaps(is_missing: Mask) -> Gaps:
    key = is_missing.tobytes()
    return key if True in key else None


class Gauge:
    def __init__(self, smoother: Smoother) -> None:
        self.smoother, self.weight = smoother, smoother.weight
        self._covariance, self._width = smoother.covariance, len(smoother.covariance.noise)
        self._seen_through = lru_cache(maxsize=_MOST_PATTERNS)(self._see_through)

    def filled(self, deviations: Array, gaps: Gaps) -> Array:
        """With what the others imply in place of those that are missing."""
        return self._seen_through(gaps)[0].fill(deviations) if gaps else deviations

    def severity(self, deviations: Array, gaps: Gaps) -> float:
        """The squared distance over its limit."""
        limit = self.smoother.limit
        if gaps:
            gap, limit, _ = self._seen_through(gaps)
            deviations = gap.fill(deviations)
        whitened = self._covariance.whiten(deviations)
        return float(whitened.dot(whitened)) / limit

    def apart_from(self, deviations: Array, directions: Array, gaps: Gaps) -> Array:
        """Less so much of each direction as leaves the least distance."""
        along = self._whitened(directions, gaps).T
        amounts = np.linalg.lstsq(along, self._whitened(deviations, gaps))[0]
        return np.asarray(deviations - amounts @ directions)

    def reconstruct(self, deviations: Array, gaps: Gaps) -> tuple[Array, Array]:
        """For each feature, how far the distance falls if it is as the others imply; and how far
        it is from that."""
        gradient = self._covariance.solve(self.filled(deviations, gaps))
        surprise = gradient * self._seen_through(gaps)[2]
        return surprise * gradient, surprise

    def _whitened(self, deviations: Array, gaps: Gaps) -> Array:
        return self._covariance.whiten(self.filled(deviations, gaps))

    def _see_through(self, gaps: Gaps) -> tuple[Gap, float, Array]:
        is_missing = np.frombuffer(gaps or bytes(self._width), dtype=bool)
        gap = self._covariance.gap(np.flatnonzero(is_missing))
        left, whole = special.chdtri([max(self._width - len(gap.missing), 1), self._width], _TAIL)
        sensitivity = ratio(1.0, gap.precision_diagonal) * ~is_missing
        return gap, float(self.smoother.limit * left / whole), sensitivity
