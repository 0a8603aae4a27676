"""One output's bias update with its recent results, so that one of those can still be revised."""

from collections.abc import Callable
from operator import attrgetter, is_
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array
from engine.series.kalman import KalmanState

# At least this many of the latest results, and under twice as many, can be revised.
REVISABLE = 50


class Residual(NamedTuple):
    """One result, compared with the step that it belongs to."""

    time: int
    position: float
    grade: int
    numbers: Array  # a row for each of the output's responses, as `BiasUpdate` lays them out
    severity: float = 0.0  # as a multiple of the residual limit


Update = Callable[[KalmanState, Residual], KalmanState]


class BiasHistory(NamedTuple):
    current: KalmanState
    settled_until: int | None = None  # the time of the last result that can no longer be revised
    recent: tuple[Residual, ...] = ()  # in order of time
    # The filter's state before those, and after the first `REVISABLE` if there are as many.
    checkpoints: tuple[KalmanState, ...] = ()

    def in_brief(self) -> "BiasHistory":
        """Drops the recent results. Predictions stay the same, but no result can be revised."""
        return BiasHistory(self.current, self.recent[-1].time) if self.recent else self

    def restarted(self, prior: KalmanState) -> "BiasHistory":
        """Forgets what the results so far have taught. They can no longer be revised."""
        return BiasHistory(prior, self.in_brief().settled_until)

    def is_settled(self, time: int) -> bool:
        return self.settled_until is not None and time <= self.settled_until

    def ends_before(self, time: int) -> bool:
        return time > self.recent[-1].time if self.recent else not self.is_settled(time)

    def followed_by(self, residual: Residual, updated: KalmanState) -> "BiasHistory":
        """Adds a later result, with the state that the filter has after it."""
        until, recent = self.settled_until, (*self.recent, residual)
        checkpoints = self.checkpoints or (self.current,)
        if len(recent) == 2 * REVISABLE:
            until, recent = recent[REVISABLE - 1].time, recent[REVISABLE:]
            checkpoints = checkpoints[1:]
        if len(recent) == REVISABLE:
            checkpoints = *checkpoints, updated
        return BiasHistory(updated, until, recent, checkpoints)

    def revised(self, time: int, residual: Residual | None, update: Update) -> "BiasHistory":
        """Sets or withdraws the result of that time. Returns itself if nothing changes."""
        if self.is_settled(time):
            return self
        if self.ends_before(time):
            return self.followed_by(residual, update(self.current, residual)) if residual else self
        before = next((each for each in self.recent if each.time == time), None)
        if before is residual or (before and residual and _is_same(before, residual)):
            return self
        recent = [each for each in (*self.recent, residual) if each and each is not before]
        return self._refiltered(sorted(recent, key=attrgetter("time")), update)

    def before(self, time: int, update: Update) -> KalmanState | None:
        """The filter's state from earlier results alone, or None if that is no longer known."""
        if self.is_settled(time):
            return None
        if self.ends_before(time):
            return self.current
        return self._refiltered([each for each in self.recent if each.time < time], update).current

    def _refiltered(self, recent: list[Residual], update: Update) -> "BiasHistory":
        """Runs the filter from the last checkpoint that still holds."""
        history = BiasHistory(self.checkpoints[0], self.settled_until)
        early = self.recent[:REVISABLE]
        if sum(map(is_, early, recent)) == REVISABLE:
            history = self._replace(current=self.checkpoints[1], recent=early)
        for residual in recent[len(history.recent) :]:
            history = history.followed_by(residual, update(history.current, residual))
        return history


def _is_same(one: Residual, other: Residual) -> bool:
    return one.grade == other.grade and np.array_equal(one.numbers, other.numbers, equal_nan=True)
