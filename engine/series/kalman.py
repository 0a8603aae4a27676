"""A Kalman filter on the errors of several responses at once. It runs in time, not per result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.fitted.regression import COVERAGE, NORMAL_QUANTILE
from engine.fitted.series import Drift
from engine.numerics.arrays import Array
from engine.series.drift import LEVELS

_CLIP = 3.0  # deviations: all that one result can claim
# Results that keep to one side are a shift, not chance. At 3.3 deviations of their weighted mean,
# the lasting level is set free by as much as each of the last three bears out.
_LEAN_WEIGHT = 0.2
_SHIFTED = 1.1
_LARGEST_SHIFT = 1000  # deviations; more would leave the covariance to rounding
# A miss widens the interval by this much, and nineteen hits narrow it as much.
_WIDENING = 0.15
_QUANTILES = 0.3, 1e6


class Belief(NamedTuple):
    """After the result at `position`. Each array has a row for each response."""

    position: Array
    means: Array  # of the states
    shortfalls: Array  # how far the states' covariance lies below that of knowing nothing
    # In deviations, what holds 95% of the errors: of the predictions that were given, and of the
    # filter's own. Only the latter moves values, so a withdrawn result leaves no trace in them.
    quantiles: Array
    leans: Array  # the weighted mean of recent surprises
    misses: Array  # the last two errors

    def of(self, responses: slice) -> "Belief":
        return Belief(*[part[responses] for part in self])


@dataclass(frozen=True)
class Filter:
    noise: Array  # for each response
    variances: Array  # responses x states
    rates: Array  # the same, of fading
    quantiles: Array

    @classmethod
    def of(cls, drifts: Sequence[Drift]) -> "Filter":
        return cls(
            np.array([drift.noise for drift in drifts]),
            np.array([drift.variances for drift in drifts]),
            np.array([-1 / drift.lifetimes for drift in drifts]),
            np.array([[drift.quantile] * 2 for drift in drifts]),
        )

    def start(self) -> Belief:
        count, states = self.variances.shape
        return Belief(
            position=np.full((count, 1), -np.inf),
            means=np.zeros((count, states)),
            shortfalls=np.zeros((count, states, states)),
            quantiles=self.quantiles,
            leans=np.zeros(count),
            misses=np.zeros((count, 2)),
        )

    def predict(self, belief: Belief, position: Array | float, loads: Array) -> tuple[Array, Array]:
        """Each response's error and its variance. `loads` say how much each state counts."""
        faded = loads * self._fading(belief, position)
        known = np.vecdot(faded, (belief.shortfalls @ faded[..., None])[..., 0])
        unknown = np.maximum(np.vecdot(loads * loads, self.variances) - known, 0.0)
        return np.vecdot(faded, belief.means), self.noise + unknown

    def learn(
        self, belief: Belief, position: float, loads: Array, errors: Array, told: Array
    ) -> Belief:
        """`told` is the error of the prediction given at the time, in its deviations, or NaN."""
        fading = self._fading(belief, position)
        means = belief.means * fading
        shortfalls = belief.shortfalls * (fading[:, :, None] * fading[:, None, :])
        pulls = self.variances * loads - (shortfalls @ loads[..., None])[..., 0]
        variances = np.maximum(np.vecdot(pulls, loads), 0.0) + self.noise
        misses, deviations = errors - np.vecdot(loads, means), np.sqrt(variances)
        widening = np.maximum(belief.quantiles[:, 1] / NORMAL_QUANTILE, 1.0)

        sizes = np.empty(belief.quantiles.shape)
        sizes[:, 1] = misses / deviations
        sizes[:, 0] = np.where(np.isnan(told), sizes[:, 1], told)
        is_outside = np.abs(sizes) > belief.quantiles
        quantiles = belief.quantiles * np.exp(_WIDENING * (is_outside - (1 - COVERAGE)))

        surprises = _within(sizes[:, 1] / widening, -_CLIP, _CLIP)
        leans = belief.leans + _LEAN_WEIGHT * (surprises - belief.leans)
        latest = np.column_stack([belief.misses, misses])
        if np.abs(leans).max() > _SHIFTED:
            agreed = (latest * np.sign(leans)[:, None]).min(axis=1) * (np.abs(leans) > _SHIFTED)
            freed = _within(agreed, 0.0, _LARGEST_SHIFT * deviations) ** 2
            shortfalls[:, LEVELS - 1, LEVELS - 1] -= freed
            pulls[:, LEVELS - 1] += freed
            variances, leans = variances + freed, leans * (freed == 0)

        most = _CLIP * np.sqrt(variances) * widening
        gains = pulls / variances[:, None]
        return Belief(
            position=np.maximum(belief.position, position),
            means=means + gains * _within(misses, -most, most)[:, None],
            shortfalls=shortfalls
            + pulls[:, :, None] * pulls[:, None, :] / variances[:, None, None],
            quantiles=_within(quantiles, *_QUANTILES),
            leans=leans,
            misses=latest[:, 1:],
        )

    def _fading(self, belief: Belief, position: Array | float) -> Array:
        return np.asarray(np.exp(self.rates * np.maximum(position - belief.position, 0.0)))


def _within(values: Array, least: Array | float, most: Array | float) -> Array:
    """`np.clip` takes four times as long on so few values."""
    return np.asarray(np.minimum(np.maximum(values, least), most))
