"""What a model keeps in order to raise alarms. Steps are the history's, as in `series`."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Array, Indices, column_squares
from engine.numerics.caching import cached_property
from engine.numerics.covariance import Covariance

# A step is set against the wandering levels of so many steps ago, which a fault has not yet moved.
LEVEL_DELAY = 20
USUAL_SURPRISE = 4  # standard deviations

_FAMILIAR = 9  # as a squared distance
_NOTICEABLE = 0.25  # of a feature's variance


@dataclass(frozen=True)
class Wander:
    """The directions in which the plant wanders by nature. Each has a level that is followed."""

    rotation: Array  # standardised features -> positions, each of unit variance in the history
    loadings: Array  # positions -> the standardised features that they explain
    gains: Array  # the share of the way from its level to its position that a step takes
    spreads: Array  # of a position about the level that it is set against
    leaps: Array  # how far it has leapt in the history, as from one mode to another; else 0
    bounds: Array  # the lowest and the highest position that a natural leap may land on
    rows: int  # that the loadings rest on

    @classmethod
    def none(cls, width: int) -> "Wander":
        rotation, nothing = np.zeros((width, 0)), np.zeros(0)
        return cls(rotation, rotation.T, nothing, nothing, nothing, np.zeros((2, 0)), 1)

    def natural_leaps(self, positions: Array) -> Array:
        """None is natural that lands where the history has never been."""
        if not self._has_leapt:
            return self.leaps
        is_inside = (self.bounds[0] <= positions) & (positions <= self.bounds[1])
        return np.where(is_inside, self.leaps, USUAL_SURPRISE * self.spreads)

    def normal(self, positions: Array, levels: Array) -> Array:
        """The standardised features that are normal now. A leap that the history has shown is."""
        if self._has_leapt:
            surprises = positions - levels
            usual = np.minimum(np.maximum(surprises, -self.spreads), self.spreads)
            is_natural = np.abs(surprises) <= self.natural_leaps(positions)
            levels = levels + (surprises - usual) * is_natural
        return np.asarray(levels.dot(self.loadings))

    def leverage(self, levels: Array) -> float:
        """What the loadings' errors add to a step's distance, far beyond the history's levels.

        It is a share of the limit, which is about twice the mean distance.
        """
        return max(float(levels.dot(levels)) - _FAMILIAR, 0.0) / self.rows / 2

    @cached_property
    def _has_leapt(self) -> bool:
        return bool(self.leaps.any())


@dataclass(frozen=True)
class Smoother:
    """An exponentially weighted mean of the deviations, and the limit of its squared distance."""

    weight: float  # of the newest step; 1 for that step alone
    covariance: Covariance
    limit: float

    @property
    def span(self) -> float:
        """The number of steps whose plain mean is as steady."""
        return (2 - self.weight) / self.weight


@dataclass(frozen=True)
class Watch:
    features: Indices  # where the watched ones stand among all
    wander: Wander
    smoothers: tuple[Smoother, ...]  # the quickest first

    @property
    def wandering(self) -> Indices:
        return np.asarray(self.features[column_squares(self.wander.loadings) > _NOTICEABLE])


@dataclass(frozen=True)
class Watching:
    patience: Array  # for each sensor, the steps for which it may stand still
    step_seconds: float | None = None
    watch: Watch | None = None  # with `series`
    pooled_watch: Watch | None = None
