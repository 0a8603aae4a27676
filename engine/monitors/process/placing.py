"""Places a sample at a trained mode, or at an operating point that was accepted later."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.fitted.limits import box_limit
from engine.fitted.mewma import EwmaChart, MewmaModel, SlowFeatures
from engine.fitted.modes import Modes
from engine.fitted.stage import Stage
from engine.monitors.process.acceptance import AcceptedShift
from engine.monitors.process.mewma import Mewma
from engine.numerics.arrays import Indices
from engine.numerics.covariance import Covariance
from engine.scoring.answers import Score
from engine.scoring.mixture import FAR, Place
from engine.scoring.modes import WHOLE
from engine.scoring.readings import Readings
from engine.scoring.scorer import Scorer

NEW = -2  # in place of a mode, for an accepted operating point that is near none

_TAIL = 0.002
_CAUSES = 2  # the fewest independent ones that a new point's tags are taken to follow

Accepted = tuple[AcceptedShift, ...]


class Placed(NamedTuple):
    mode: int
    point: int | None  # the accepted operating point, by its place among the accepted shifts
    place: Place
    severity: float
    is_in_change: bool = False  # between two modes, or with lags that reach into another


class Placer:
    def __init__(self, modes: Modes, scorer: Scorer) -> None:
        self._scorer, self.whole = scorer, scorer.prepared(0, scorer.stages[-1]).stage
        model = _tag_by_tag(modes, self.whole, scorer.layout.sensors)
        self.of_new_points = Mewma(self.whole, model, scorer.layout.spec.confidence)

    def place(
        self, score: Score, readings: Readings, accepted: Accepted, first: int | None
    ) -> Placed | None:
        """Tries the point `first`, the trained modes and the other points, and takes the best."""
        if not accepted and readings is score.readings:
            return by_score(score, None)
        tried, points = [], (at for at, each in enumerate(accepted) if each.mode is not None)
        for point in dict.fromkeys([first, None, *points]):
            mode, shifts = (
                None if point is None else accepted[point].mode,
                in_force(accepted, point),
            )
            if mode == NEW:
                severity = self.of_new_points.severity(self.of_new_points.start(), readings, shifts)
                place = Place.NEAR_NONE if severity > FAR else Place.AT_MODE
                found: Placed | None = Placed(NEW, point, place, severity)
            else:
                shifted = self._scorer.score(without_shifts(readings, shifts), score.stage)
                found = by_score(shifted, point)
            if found and mode in (None, found.mode):
                if found.severity <= 1 and found.place == Place.AT_MODE:
                    return found
                tried.append(found)
        return min(tried, key=lambda each: each.severity, default=None)


def in_force(accepted: Accepted, point: int | None) -> Accepted:
    return tuple(each for at, each in enumerate(accepted) if each.mode is None or at == point)


def without_shifts(readings: Readings, accepted: Accepted) -> Readings:
    return replace(readings, features=readings.features - sum(each.shift for each in accepted))


def by_score(score: Score, point: int | None) -> Placed | None:
    if not (found := score.in_mode):
        return None
    is_by_whole = found.view is score.view and found.mode != WHOLE
    is_in_change = is_by_whole or found.place == Place.BETWEEN_MODES
    return Placed(found.mode, point, found.place, score.severity, is_in_change)


def _tag_by_tag(modes: Modes, whole: Stage, sensors: Indices) -> MewmaModel:
    """A chart without correlations, in which each sensor has the widest of its modes' spreads."""
    sensors = sensors[whole.scale.spread[sensors] > 0]
    widest = np.max([mode.stages[-1].scale.spread[sensors] for mode in modes.modes], axis=0)
    noise, count = np.maximum(widest / whole.scale.spread[sensors], 1e-6), len(sensors)
    limit = box_limit(np.array(count), np.array(2 * count * max(count / _CAUSES, 1)), _TAIL)
    chart = EwmaChart(1.0, Covariance.of_factors(np.zeros((count, 0)), noise), float(limit))
    return MewmaModel(sensors, SlowFeatures.none(count), (chart,))
