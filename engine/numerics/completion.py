"""Complete stand-ins for training rows with gaps, by expectation-maximisation (EM)."""

import numpy as np

from engine.numerics.arrays import NEGLIGIBLE, Array, ratio, root_of, sum_of_squares, zero_filled
from engine.numerics.covariance import Covariance, estimate
from engine.numerics.gaps import patterns_of

_MOST_CYCLES = 30
_CLOSE_ENOUGH = 0.02  # in whitened covariances, so that a tight relation counts like any other
_COMMON = 30  # rows, from which a pattern of gaps is worth solving once for all
_BATCH = 5000


def without_gaps(rows: Array, freedom: int, factors: int) -> Array:
    """Complete rows with the cross-products that EM gives to these."""
    if not np.isnan(rows.sum()):
        return rows
    if factors:
        filled = zero_filled(rows)
        for _ in range(3):
            filled = estimate(filled, freedom, factors).complete(rows)
        return filled
    step = _Step(rows, freedom)
    scatter = step.start
    for _ in range(_MOST_CYCLES):
        once, distance = step(scatter)
        if distance < _CLOSE_ENOUGH:
            break
        scatter = _extrapolated(scatter, once, step(once)[0])
    return root_of(once * step.varying * step.varying[:, None])


class _Step:
    """From a guess at the cross-products to those that the rows imply under it."""

    def __init__(self, rows: Array, freedom: int) -> None:
        self._rows, self._freedom = rows, freedom
        gaps = np.isnan(rows)
        is_rare = np.asarray(gaps.any(axis=1))
        self._fixed = self._scatter(np.flatnonzero(~is_rare))
        self.start = self._fixed + self._scatter(np.flatnonzero(is_rare))
        self.varying = np.diag(self.start) > 0
        self.start += np.diag(gaps.sum(axis=0))
        self._least_seen = max(1 - float(gaps.mean(axis=0).max()), 1 / len(rows))
        self._common = []
        for missing, members in patterns_of(gaps, at_least=_COMMON):
            is_tall = len(members) > rows.shape[1]
            stand_ins = root_of(self._scatter(members)) if is_tall else rows[members]
            self._common.append((missing, stand_ins, len(members)))
            is_rare[members] = False
        self._rare = _batches(np.flatnonzero(is_rare))

    def __call__(self, scatter: Array) -> tuple[Array, float]:
        """Also how far the guess is from the end. A column that is seldom seen moves slowly."""
        covariance = estimate(root_of(scatter), self._freedom, 0)
        implied = self._implied(covariance)
        change = (implied - scatter) * self.varying * self.varying[:, None] / self._freedom
        whitened = covariance.whiten(covariance.whiten(change).T)
        return implied, float(np.abs(whitened).max()) / self._least_seen

    def _implied(self, covariance: Covariance) -> Array:
        scatter = self._fixed.copy()
        for missing, rows, count in self._common:
            gap = covariance.gap(missing)
            filled = gap.fill(rows)
            scatter += filled.T @ filled
            scatter[np.ix_(missing, missing)] += count * gap.spill @ gap.spill.T
        for members in self._rare:
            filled = covariance.complete(self._rows[members], scatter)
            scatter += filled.T @ filled
        return scatter

    def _scatter(self, members: Array) -> Array:
        filled = (zero_filled(self._rows[batch]) for batch in _batches(members))
        return np.asarray(sum(rows.T @ rows for rows in filled))


def _batches(members: Array) -> list[Array]:
    return np.array_split(members, len(members) // _BATCH + 1)


def _extrapolated(start: Array, once: Array, twice: Array) -> Array:
    """SQUAREM (Varadhan and Roland): many steps at once, along the curve that two have traced.

    EM never recovers a variance that has reached zero, so none may fall by more than half.
    """
    first, bend = once - start, twice - 2 * once + start
    stride = min(float(ratio(sum_of_squares(first), sum_of_squares(bend))) ** 0.5, 1000)
    while stride > 1.1:
        ahead = start + 2 * stride * first + stride**2 * bend
        if np.linalg.eigvalsh(ahead - twice / 2)[0] > -NEGLIGIBLE * np.trace(twice):
            return np.asarray(ahead)
        stride = (stride + 1) / 2
    return twice
