"""What one output's results have taught, in a form from which a recent one can be taken back."""

from collections.abc import Callable
from operator import is_
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array
from engine.series.kalman import Belief

# At least this many of the latest results, and under twice as many, can be revised.
REVISABLE = 50


class Evidence(NamedTuple):
    """One result, set against the step that it belongs to."""

    time: int
    position: float
    grade: int
    numbers: Array  # a row for each of the output's responses, as its track lays them out


Learn = Callable[[Belief, Evidence], Belief]


class Lessons(NamedTuple):
    settled_until: int | None  # the time of the last result that can no longer be revised
    settled: Belief
    recent: tuple[Evidence, ...]  # in order of time
    halfway: Belief  # after the first `REVISABLE` of those, once there are as many
    current: Belief

    @classmethod
    def starting(cls, belief: Belief, after: int | None = None) -> "Lessons":
        return cls(after, belief, (), belief, belief)

    @property
    def is_brief(self) -> bool:
        return not self.recent

    def in_brief(self) -> "Lessons":
        """It predicts the same from now on, but none of its results can be revised."""
        return self if self.is_brief else Lessons.starting(self.current, self.recent[-1].time)

    def is_settled(self, time: int) -> bool:
        return self.settled_until is not None and time <= self.settled_until

    def ends_before(self, time: int) -> bool:
        return time > self.recent[-1].time if self.recent else not self.is_settled(time)

    def followed_by(self, evidence: Evidence, belief: Belief) -> "Lessons":
        """By a later result, and what it makes of the current belief."""
        settled_until, settled, recent, halfway, _ = self
        recent = (*recent, evidence)
        if len(recent) == 2 * REVISABLE:
            settled_until, settled, recent = recent[REVISABLE - 1].time, halfway, recent[REVISABLE:]
        if len(recent) == REVISABLE:
            halfway = belief
        return Lessons(settled_until, settled, recent, halfway, belief)

    def revised(self, time: int, evidence: Evidence | None, learn: Learn) -> "Lessons":
        """With this as the result of that time, or with none. If that is no news, itself."""
        if self.is_settled(time):
            return self
        if self.ends_before(time):
            return self.followed_by(evidence, learn(self.current, evidence)) if evidence else self
        before = next((each for each in self.recent if each.time == time), None)
        if before is evidence or (before and evidence and _is_same(before, evidence)):
            return self
        others = [each for each in self.recent if each is not before]
        return self._again(sorted([*others, *filter(None, [evidence])], key=_time_of), learn)

    def before(self, time: int, learn: Learn) -> Belief | None:
        """From the earlier results alone; None if they can no longer be told from later ones."""
        if self.is_settled(time):
            return None
        if self.ends_before(time):
            return self.current
        return self._again([each for each in self.recent if each.time < time], learn).current

    def _again(self, recent: list[Evidence], learn: Learn) -> "Lessons":
        lessons, early = Lessons.starting(self.settled, self.settled_until), self.recent[:REVISABLE]
        if sum(map(is_, early, recent)) == REVISABLE:  # so `halfway` still holds
            lessons = lessons._replace(recent=early, halfway=self.halfway, current=self.halfway)
        for evidence in recent[len(lessons.recent) :]:
            lessons = lessons.followed_by(evidence, learn(lessons.current, evidence))
        return lessons


def _time_of(evidence: Evidence) -> int:
    return evidence.time


def _is_same(one: Evidence, other: Evidence) -> bool:
    return one.grade == other.grade and np.array_equal(one.numbers, other.numbers, equal_nan=True)
