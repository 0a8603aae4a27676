"""Follows a plant from one operating mode to the next, so that a change raises no alarm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.fitted.modes import Modes
from engine.monitors.base import Observation, leading
from engine.monitors.process.acceptance import AcceptedShift
from engine.monitors.process.mahalanobis import as_gaps
from engine.monitors.process.mewma import Mewma
from engine.monitors.process.mewma_state import MewmaState, MewmaUpdate
from engine.monitors.process.placing import (
    NEW,
    Accepted,
    Placed,
    Placer,
    by_score,
    in_force,
    without_shifts,
)
from engine.numerics.arrays import Array, Mask, ratio
from engine.scoring.answers import Score
from engine.scoring.mixture import FAR, Place
from engine.scoring.modes import WHOLE
from engine.scoring.readings import Readings
from engine.scoring.scorer import Scorer

_PATIENCE = 3  # times the history's longest change
_SETTLING = 1.5  # times that too
_SHORTEST_PATIENCE, _MOST_DOUBT = 10, 5  # steps
_LEADING = 3  # times the others, by which a single sensor's shift stands out
_LEEWAY = 2  # on the bend, which is greatest as a change begins


class Visit(NamedTuple):
    """The plant's present stay in a mode."""

    mode: int | None = None
    point: int | None = None  # the accepted operating point, by its place among the accepted shifts
    age: float = 0.0  # in steps
    changing: float = 0.0  # the steps in a row that were out of control because of a change
    doubtful: float = 0.0  # and those that may yet prove to begin one
    # Whether the last sample was between two modes, far outside the limits, and near no mode.
    is_between: bool = False
    is_far: bool = False
    is_near_none: bool = False
    has_drifted: bool = False  # that far, while it was in control

    def at_rest(self) -> "Visit":
        return self._replace(changing=0.0, doubtful=0.0)


class ModeTracker:
    def __init__(self, modes: Modes, whole: Mewma, scorer: Scorer) -> None:
        self._modes, self._scorer, confidence = modes, scorer, scorer.layout.spec.confidence
        self.mewmas = {
            index: Mewma(mode.stages[-1], mode.mewma, confidence)
            for index, mode in enumerate(modes.modes)
        }
        centres = np.array([mode.stages[-1].scale.centres[0] for mode in modes.modes])
        self._lines: dict[int, Array] = {
            mode: ratio((centres - centres[mode])[:, own.features], own.scale.spread)
            for mode, own in self.mewmas.items()
        }
        self._placer = Placer(modes, scorer)
        for mode, own in ((WHOLE, whole), (NEW, self._placer.of_new_points)):
            self.mewmas[mode], self._lines[mode] = own, np.zeros((0, len(own.features)))

    def follow(
        self,
        visit: Visit,
        chart: MewmaState,
        score: Score,
        readings: Readings,
        accepted: Accepted,
        stride: float,
    ) -> tuple[Visit, MewmaState]:
        """Returns the visit that the sample belongs to, with the state of that mode's charts."""
        # A new point's limits are wide, so the trained modes are tried before it.
        first = None if visit.mode == NEW else visit.point
        if not (placed := self._placer.place(score, readings, accepted, first)):
            return visit, chart
        if chart.levels.is_settled and not (chart.disturbance or visit.changing or visit.doubtful):
            visit = visit._replace(has_drifted=visit.is_far)
        visit = visit._replace(
            age=visit.age + stride,
            is_between=placed.is_in_change,
            is_far=placed.severity > FAR,
            is_near_none=placed.place == Place.NEAR_NONE,
        )
        mewma, shifts = self.mewmas[placed.mode], in_force(accepted, visit.point)
        entered = visit._replace(mode=placed.mode, point=placed.point, age=0.0)
        if visit.mode is None:
            visit, chart = entered._replace(age=_SETTLING * self._modes.change_steps), mewma.start()
        elif not self._stays(visit, chart, placed, score, readings, shifts):
            visit, chart = entered, mewma.taking_over(self.mewmas[visit.mode or 0], chart)
        return visit, self.anchored(visit, chart)

    def staying(self, visit: Visit, samples: Sequence[Observation]) -> int:
        """The number of samples, from the first on, that change nothing but the visit's age."""
        if visit != Visit(visit.mode, None, visit.age) or self.is_settling(visit):
            return 0
        placed = (by_score(sample.scores[-1], None) for sample in samples)
        at_mode = visit.mode, None, Place.AT_MODE
        return leading(
            p and p[:3] == at_mode and p.severity <= FAR and not p.is_in_change for p in placed
        )

    def is_a_point(self, visit: Visit, shift: Array) -> bool:
        """Whether several tags have moved. One tag's shift is its sensor's, in every mode."""
        own, features = self.mewmas[visit.mode or 0], self._scorer.layout.features
        sizes = ratio(np.abs(shift[own.features]), own.scale.spread)
        moved = own.features[sizes > sizes.max() / _LEADING]
        return len({features[index].column for index in moved}) > 1

    def as_point(
        self, visit: Visit, accepted: AcceptedShift, before: Accepted
    ) -> tuple[Visit, AcceptedShift]:
        """Makes an operating point of a shift from where the plant was, to follow those `before`.

        One that is near no mode may have correlations of its own, so it is watched tag by tag.
        """
        mode, shift = visit.mode or 0, accepted.shift
        shift = shift if visit.point is None else shift + before[visit.point].shift
        if visit.is_near_none and mode >= 0:
            own, whole = self._modes.modes[mode].stages[-1].scale, self._placer.whole.scale
            mode, shift = NEW, shift + own.centres[0] - whole.centres[0]
        visit = visit._replace(mode=mode, point=len(before))
        return visit, accepted._replace(shift=shift, mode=mode)

    def anchored(self, visit: Visit, chart: MewmaState) -> MewmaState:
        """Unknown levels are estimated afresh, but must not take in a jump far from the mode."""
        if chart.levels.is_settled or visit.has_drifted or visit.is_between or not visit.is_far:
            return chart
        return self.mewmas[visit.mode or 0].with_trained_levels(chart)

    def is_settling(self, visit: Visit) -> bool:
        """Whether the end of a change could still show in an average."""
        return visit.age < _SETTLING * self._modes.change_steps

    def excused(
        self,
        visit: Visit,
        update: MewmaUpdate,
        severity: float,
        is_cause: Mask,
        sample: Observation,
    ) -> tuple[Visit, bool]:
        """Whether a change of mode explains a violation, apart from an alarm's known causes.

        A stream is given some time for any change. A unit is seen only once, so it gets none.
        """
        is_step, steps = sample.source == "step", self._modes.change_steps
        mewma = self.mewmas[mode := visit.mode or 0]
        chart, worst = mewma.worst(update)
        gaps = as_gaps(update.sample.is_missing | is_cause[mewma.features])
        is_known = severity <= 1 or (is_cause.any() and chart.severity(worst, gaps) <= 1)
        if is_known and not visit.is_between:
            return visit.at_rest(), False
        patience = _PATIENCE * steps + max(chart.chart.span, _SHORTEST_PATIENCE)
        if visit.changing >= patience or not (is_step or steps):
            return visit, False
        is_under_way = visit.is_between or (is_step and (visit.changing or visit.age < steps))
        bend = _LEEWAY * self._modes.bend
        if is_under_way or chart.is_along(worst, self._lines[mode], bend, gaps):
            return visit._replace(changing=visit.changing + sample.stride), True
        # The quickest tags move first, so a change may set off in any direction.
        is_early = (
            is_step and visit.doubtful < min(steps // 4, _MOST_DOUBT) + self._scorer.layout.lags
        )
        if is_early and not chart.is_of_one_tag(worst, gaps):
            return visit._replace(doubtful=visit.doubtful + sample.stride), True
        return visit, False

    def _stays(
        self,
        visit: Visit,
        chart: MewmaState,
        placed: Placed,
        score: Score,
        readings: Readings,
        shifts: Accepted,
    ) -> bool:
        """With drift or a fault, a plant may come nearer to another mode than to its own."""
        if placed[:2] == visit[:2]:
            return True
        if visit.mode is None or visit.mode < 0 or not self._scorer.modes:
            return False
        if self.mewmas[visit.mode].fits(chart, readings, shifts):
            return True
        if placed.place != Place.NEAR_NONE or placed.mode == WHOLE:
            return False
        own = self._scorer.modes.view(score.view, visit.mode)
        features = without_shifts(readings, shifts).features
        return own.severity(own.evaluate(features, readings.grade.index)) < FAR * placed.severity
