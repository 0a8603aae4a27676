"""Follows a plant from one operating mode to the next, so that a change raises no alarm."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.fitted.modes import Modes
from engine.monitors.base import Observation
from engine.monitors.process.acceptance import AcceptedShift
from engine.monitors.process.mahalanobis import as_gaps
from engine.monitors.process.mewma import Mewma, MewmaState, MewmaUpdate
from engine.numerics.arrays import Array, Mask, ratio
from engine.scoring.answers import Score
from engine.scoring.mixture import FAR, Place
from engine.scoring.modes import WHOLE
from engine.scoring.readings import Readings
from engine.scoring.scorer import Scorer

_PATIENCE = 3  # times the history's longest change
_SETTLING = 1.5  # times that too
_SHORTEST_PATIENCE, _MOST_DOUBT = 10, 5  # steps
_LEEWAY = 2  # on the bend, which is greatest as a change begins

Accepted = tuple[AcceptedShift, ...]


class Visit(NamedTuple):
    """The plant's present stay in a mode."""

    mode: int | None = None
    point: int | None = None  # the accepted operating point, by its place among the accepted shifts
    age: float = 0.0  # in steps
    changing: float = 0.0  # the steps in a row that were out of control because of a change
    doubtful: float = 0.0  # and those that may yet prove to begin one
    # Whether the last sample was between two modes, and whether it was far outside the limits.
    is_between: bool = False
    is_far: bool = False
    has_drifted: bool = False  # that far, while it was in control

    def at_rest(self) -> "Visit":
        return self._replace(changing=0.0, doubtful=0.0)

    def in_force(self, accepted: Accepted) -> Accepted:
        return tuple(a for at, a in enumerate(accepted) if a.mode is None or at == self.point)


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
        self.mewmas[WHOLE], self._lines[WHOLE] = whole, np.zeros((0, len(whole.features)))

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
        point, placed = self._placed(visit, score, readings, accepted)
        if not (found := placed.in_mode):
            return visit, chart
        if chart.levels.is_settled and not (chart.disturbance or visit.changing or visit.doubtful):
            visit = visit._replace(has_drifted=visit.is_far)
        visit = visit._replace(
            age=visit.age + stride,
            is_between=found.place == Place.BETWEEN_MODES,
            is_far=placed.severity > FAR,
        )
        is_same = (found.mode, point) == visit[:2]
        if not (is_same or self._stays(visit, chart, placed, readings, accepted)):
            age = _SETTLING * self._modes.change_steps if visit.mode is None else 0.0
            visit = visit._replace(mode=found.mode, point=point, age=age)
            chart = self.mewmas[found.mode].start()
        return visit, self.anchored(visit, chart)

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
        is_early = is_step and visit.doubtful < min(steps // 4, _MOST_DOUBT)
        if is_early and not chart.is_of_one_tag(worst, gaps):
            return visit._replace(doubtful=visit.doubtful + sample.stride), True
        return visit, False

    def _placed(
        self, visit: Visit, score: Score, readings: Readings, accepted: Accepted
    ) -> tuple[int | None, Score]:
        """The accepted operating point that fits best, if any, and the sample's score there."""
        if not accepted and readings is score.readings:
            return None, score
        tried = []
        for point in _points(visit, accepted):
            shifted = without_shifts(readings, Visit(point=point).in_force(accepted))
            found = self._scorer.score(shifted, score.stage)
            if point is None or (found.in_mode and found.in_mode.mode == accepted[point].mode):
                tried.append((point, found))
                if found.status == "normal" and found.in_mode and not found.in_mode.cautions:
                    return point, found
        return min(tried, key=lambda pair: pair[1].severity)

    def _stays(
        self, visit: Visit, chart: MewmaState, placed: Score, readings: Readings, accepted: Accepted
    ) -> bool:
        """With drift or a fault, a plant may come nearer to another mode than to its own."""
        if visit.mode is None or not (placed.in_mode and self._scorer.modes):
            return False
        in_force = visit.in_force(accepted)
        if visit.mode != WHOLE and self.mewmas[visit.mode].fits(chart, readings, in_force):
            return True
        if placed.in_mode.place != Place.NEAR_NONE or WHOLE in (visit.mode, placed.in_mode.mode):
            return False
        own = self._scorer.modes.view(placed.view, visit.mode)
        features = without_shifts(readings, in_force).features
        return own.severity(own.evaluate(features, readings.grade.index)) < FAR * placed.severity


def without_shifts(readings: Readings, accepted: Accepted) -> Readings:
    return replace(readings, features=readings.features - sum(each.shift for each in accepted))


def _points(visit: Visit, accepted: Accepted) -> list[int | None]:
    """The present one comes first, and None stands for the trained modes."""
    points = (at for at, each in enumerate(accepted) if each.mode is not None)
    return list(dict.fromkeys([visit.point, None, *points]))
