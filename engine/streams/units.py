"""Feedback for units, each of which counts as one step.

A unit carries its own material's readings, so no delay applies to it.
"""

from collections.abc import Sequence

from engine.scoring.results import Result, Values
from engine.streams.follower import Follower
from engine.streams.past import Mark
from engine.streams.readings import Numbers
from engine.streams.track import Feedback

Feedbacks = tuple[Feedback, ...]  # for each track


class CorrectedUnit:
    """A unit under the results of those with lower numbers."""

    def __init__(
        self,
        follower: Follower,
        feedbacks: Feedbacks,
        number: int,
        values: Values,
        grade: str | None,
        history: Sequence[Values],
    ) -> None:
        self._follower, self._feedbacks = follower, feedbacks
        self._readings = follower.scorer.reader.read(values, grade, history)
        which, index = self._readings.grade.is_pooled, self._readings.grade.index
        track = follower.tracks[which]
        total = track.transit.steady_total(self._readings.features, index)
        belief = track.belief_before(feedbacks[which], number)
        self._estimating = track.by_stages(track.predict(belief, total, number, index))
        self._mark = Mark(number, number, which, index, track.numbers_for_mark(total, None))

    def score(self, stage: int | None = None) -> Result:
        return self._follower.scorer.score(self._readings, stage, (), self._estimating)

    def teach(self, results: Numbers) -> Feedbacks | None:
        """With these as its results, in place of any that it had; None if that changes nothing."""
        feedbacks, mark = list(self._feedbacks), self._mark
        for which, track in enumerate(self._follower.tracks):
            # A corrected grade can have moved the unit to the other track.
            given = results if which == mark.is_pooled else dict.fromkeys(results)
            feedbacks[which] = track.revised(feedbacks[which], mark.time, mark, given)
        is_same = all(new is old for new, old in zip(feedbacks, self._feedbacks, strict=True))
        return None if is_same else tuple(feedbacks)
