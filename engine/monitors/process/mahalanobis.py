"""The Mahalanobis distance of deviations against one chart's limit, with or without gaps."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from engine.fitted.mewma import EwmaChart
from engine.monitors.base import leading
from engine.numerics.arrays import Array, Mask, ratio, row_squares
from engine.numerics.gaps import Gap
from engine.scoring.mixture import BY_CHANCE

Gaps = bytes | None  # the mask of the missing features, as a key

_MOST_PATTERNS = 64
_SURELY = 0.999  # of a limit. Nearer to it, rounding could decide
_TAIL = 0.002  # the probability at which a limit is rescaled for fewer features


def as_gaps(is_missing: Mask) -> Gaps:
    key = is_missing.tobytes()
    return key if True in key else None


class MahalanobisChart:
    def __init__(self, chart: EwmaChart) -> None:
        self.chart, self.weight = chart, chart.weight
        self._covariance, self._width = chart.covariance, len(chart.covariance.noise)
        self._with_gaps = lru_cache(maxsize=_MOST_PATTERNS)(self._prepare_gaps)
        # A float would be converted at every product.
        self._gain = lru_cache(maxsize=16)(lambda share: np.array(1 - (1 - chart.weight) ** share))

    def filled(self, deviations: Array, gaps: Gaps) -> Array:
        """Replaces the missing deviations by their conditional means."""
        return self._with_gaps(gaps)[0].fill(deviations) if gaps else deviations

    def severity(self, deviations: Array, gaps: Gaps) -> float:
        """The squared distance, divided by its control limit."""
        limit = self.chart.limit
        if gaps:
            gap, limit, _ = self._with_gaps(gaps)
            deviations = gap.fill(deviations)
        whitened = self._covariance.whiten(deviations)
        return float(whitened.dot(whitened)) / limit

    def leading_within(self, rows: Array) -> int:
        """The number of complete rows, from the first on, that are surely within the limit."""
        distances = row_squares(self._covariance.whiten(rows))
        return leading(distances <= _SURELY * self.chart.limit)

    def averaged(self, average: Array, deviations: Array, weight: float) -> Array:
        """`weight` is that of the sample, as a share of an independent one."""
        moved: Array = average + self._gain(weight) * (deviations - average)
        return moved

    def averages(self, average: Array, rows: Array, weights: Sequence[float]) -> Array:
        """The average after each of the rows."""
        pairs = zip(rows, weights, strict=True)
        found = [average := self.averaged(average, row, weight) for row, weight in pairs]
        return np.array(found).reshape(rows.shape)

    def apart_from(self, deviations: Array, directions: Array, gaps: Gaps) -> Array:
        """What is left of the deviations after their best fit along the directions."""
        along = self._whitened(directions, gaps).T
        amounts = np.linalg.lstsq(along, self._whitened(deviations, gaps))[0]
        return np.asarray(deviations - amounts @ directions)

    def is_along(self, deviations: Array, lines: Array, bend: float, gaps: Gaps) -> bool:
        """Whether a step along one of the lines explains the deviations, as no single tag does.

        `bend` is as in `Modes`.
        """
        whitened, lines = self._whitened(deviations, gaps), self._whitened(lines, gaps)
        lengths, total = row_squares(lines), whitened @ whitened
        progress = ratio(lines @ whitened, lengths)
        along, limit = progress**2 * lengths, self._with_gaps(gaps)[1]
        is_close = total - along <= limit + bend * along
        is_close &= along >= self.reconstruct(deviations, gaps)[0].max() - BY_CHANCE
        return bool((is_close & (progress > 0) & (progress < 1)).any())

    def is_of_one_tag(self, deviations: Array, gaps: Gaps) -> bool:
        """Whether the deviations are within the limit once the worst is reconstructed."""
        largest = self.reconstruct(deviations, gaps)[0].max()
        return bool(self.severity(deviations, gaps) - largest / self._with_gaps(gaps)[1] <= 1)

    def reconstruct(self, deviations: Array, gaps: Gaps) -> tuple[Array, Array]:
        """Each feature's reconstruction-based contribution, and its reconstruction error."""
        gradient = self._covariance.solve(self.filled(deviations, gaps))
        errors = gradient * self._with_gaps(gaps)[2]
        return errors * gradient, errors

    def _whitened(self, deviations: Array, gaps: Gaps) -> Array:
        return self._covariance.whiten(self.filled(deviations, gaps))

    def _prepare_gaps(self, gaps: Gaps) -> tuple[Gap, float, Array]:
        is_missing = np.frombuffer(gaps or bytes(self._width), dtype=bool)
        gap = self._covariance.gap(np.flatnonzero(is_missing))
        left, whole = special.chdtri([max(self._width - len(gap.missing), 1), self._width], _TAIL)
        sensitivity = ratio(1.0, gap.precision_diagonal) * ~is_missing
        return gap, float(self.chart.limit * left / whole), sensitivity
