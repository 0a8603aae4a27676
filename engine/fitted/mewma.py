"""The fitted parameters of the multivariate EWMA charts. Steps are as in `fitted.series`."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Array, Indices, column_squares
from engine.numerics.caching import cached_property
from engine.numerics.covariance import Covariance

# Scores are compared with their levels this many steps ago, before a fault could move them.
LEVEL_DELAY = 20
USUAL_CHANGE = 4  # standard deviations

_IN_RANGE = 9  # the squared distance up to which the levels add no leverage
_DRIFTING_SHARE = 0.25  # the share of a feature's variance above which it is reported as drifting


@dataclass(frozen=True)
class SlowFeatures:
    """The directions in which the plant drifts naturally. An EWMA tracks the level of each."""

    rotation: Array  # standardised features -> scores, each of unit variance in the history
    loadings: Array  # scores -> the standardised features that they explain
    gains: Array  # the EWMA weight of each level
    spreads: Array  # of a score about the level that it is compared with
    jumps: Array  # the largest natural change of each level, as between operating modes; or 0
    bounds: Array  # the lowest and the highest score at which a natural jump may end
    rows: int  # the number of rows that the loadings were fitted to

    @classmethod
    def none(cls, width: int) -> "SlowFeatures":
        rotation, nothing = np.zeros((width, 0)), np.zeros(0)
        return cls(rotation, rotation.T, nothing, nothing, nothing, np.zeros((2, 0)), 1)

    def natural_jumps(self, scores: Array) -> Array:
        """The largest change that counts as natural. A jump must end in the history's range."""
        if not self._has_jumps:
            return self.jumps
        is_inside = (self.bounds[0] <= scores) & (scores <= self.bounds[1])
        return np.where(is_inside, self.jumps, USUAL_CHANGE * self.spreads)

    def normal(self, scores: Array, levels: Array) -> Array:
        """The expected standardised features. Jumps like those in the history count as normal."""
        if self._has_jumps:
            changes = scores - levels
            usual = np.minimum(np.maximum(changes, -self.spreads), self.spreads)
            is_natural = np.abs(changes) <= self.natural_jumps(scores)
            levels = levels + (changes - usual) * is_natural
        return np.asarray(levels @ self.loadings)

    def leverage(self, levels: Array) -> float:
        """The distance that errors in the loadings add when the levels are far outside the history.

        It is given as a share of the control limit, which is about twice the mean distance.
        """
        return max(float(levels.dot(levels)) - _IN_RANGE, 0.0) / self.rows / 2

    @cached_property
    def _has_jumps(self) -> bool:
        return bool(self.jumps.any())


@dataclass(frozen=True)
class EwmaChart:
    """An EWMA of the deviations, with the control limit of its squared Mahalanobis distance."""

    weight: float  # lambda, the weight of the newest step; 1 gives a Shewhart chart
    covariance: Covariance
    limit: float

    @property
    def span(self) -> float:
        """The length of the moving average that has the same variance."""
        return (2 - self.weight) / self.weight


@dataclass(frozen=True)
class MewmaModel:
    features: Indices  # the indices of the monitored features
    slow: SlowFeatures
    charts: tuple[EwmaChart, ...]  # the largest weight first

    @property
    def wandering(self) -> Indices:
        return np.asarray(self.features[column_squares(self.slow.loadings) > _DRIFTING_SHARE])
