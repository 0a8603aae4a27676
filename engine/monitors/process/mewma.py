"""Multivariate EWMA charts on a sample's deviations from what is normal now.

What is normal is the training's centre, moved by the slow features' levels and by accepted shifts.
See Lowry, Woodall, Champ and Rigdon (1992) for the chart.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from engine.fitted.mewma import LEVEL_DELAY, EwmaChart, MewmaModel, SlowFeatures
from engine.fitted.monitor import RESIDUAL_T2, T2
from engine.fitted.stage import Stage
from engine.monitors.base import FEWEST_SKIMMED, Observation, leading
from engine.monitors.process.acceptance import SETTLING_STEPS, AcceptedShift, fewest_columns
from engine.monitors.process.disturbance import Disturbance
from engine.monitors.process.levels import SlowLevels
from engine.monitors.process.mahalanobis import Gaps, MahalanobisChart, as_gaps
from engine.monitors.process.mewma_state import Deviations, MewmaState, MewmaUpdate, OperatingPoint
from engine.numerics.arrays import Array, Mask, ratio
from engine.numerics.caching import cached_property
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.readings import Readings

# The operating point is a mean over about a hundred steps, which is updated at every fifth.
_UPDATE_EVERY, _UPDATE_WEIGHT = 5, 0.05


class Mewma:
    """Where no charts were fitted, the last stage's covariance serves to diagnose T² and SPE."""

    def __init__(self, stage: Stage, model: MewmaModel | None, confidence: float) -> None:
        self._stage, self._confidence = stage, confidence
        self._width = width = len(self._stage.scale.spread)
        self.is_fitted = model is not None
        self._model = model or MewmaModel(
            np.arange(width), SlowFeatures.none(width), (self._as_trained(width),)
        )
        self.features, self._slow = self._model.features, self._model.slow
        self.scale = self._stage.scale.of(self.features)
        self._inverse_spread = ratio(1.0, self.scale.spread)
        self._centres = list(self.scale.centres)
        self._charts = [MahalanobisChart(chart) for chart in self._model.charts]

    def start(self) -> MewmaState:
        zeros = np.zeros(len(self.features))
        return MewmaState(SlowLevels(), (zeros,) * (len(self._charts) - 1), None, zeros, 0.0, 0.0)

    def taking_over(self, other: "Mewma", state: MewmaState) -> MewmaState:
        """A fresh state after another mode's. A sensor's fault stays, so the disturbance does."""
        if not (state.disturbance and np.array_equal(self.features, other.features)):
            return self.start()
        means = state.disturbance.means * other.scale.spread * self._inverse_spread
        return self.start()._replace(disturbance=state.disturbance._replace(means=means))

    def with_trained_levels(self, state: MewmaState) -> MewmaState:
        centre = np.zeros(len(self._slow.gains))
        return (
            state._replace(levels=SlowLevels((centre,), LEVEL_DELAY, True))
            if len(centre)
            else state
        )

    def fits(
        self, state: MewmaState, readings: Readings, accepted: tuple[AcceptedShift, ...]
    ) -> bool:
        """Whether a sample is in control by itself. Levels that are not settled would fit any."""
        if not self.is_fitted or (len(self._slow.gains) and not state.levels.is_settled):
            return False
        return self.severity(state, readings, accepted) <= 1

    def severity(
        self, state: MewmaState, readings: Readings, accepted: tuple[AcceptedShift, ...]
    ) -> float:
        return self.update(state, readings, accepted, 1.0, 0.0, False).severities[0]

    def update(
        self,
        state: MewmaState,
        readings: Readings,
        accepted: tuple[AcceptedShift, ...],
        stride: float,
        weight: float,
        is_in_alarm: bool,
    ) -> MewmaUpdate:
        """`stride` and `weight` are those of the `Observation`."""
        values = readings.features.take(self.features)
        as_trained, rows = self._standardised(values, readings.grade.index, accepted)
        from_centre, is_missing = rows, np.isnan(rows)
        gaps, levels, scores = as_gaps(is_missing), state.levels, None
        if len(self._slow.gains):
            rows = self._completed(rows, gaps, levels)
            scores = rows.dot(self._slow.rotation)
            if not levels.is_settled:
                levels = levels.estimated_from(scores, self._slow, stride)
            rows = rows - self._slow.normal(scores, levels.recent[0])
            if not state.levels.is_settled:  # so the levels may be whatever fits best
                rows = self._charts[0].apart_from(rows, self._slow.loadings, gaps)
        sample = Deviations(
            values, self._charts[0].filled(rows, gaps), is_missing, gaps, from_centre
        )

        severities, averages = self._averaged(state.averages, sample, weight)
        if scores is not None:
            if leverage := self._slow.leverage(levels.recent[0]):
                pairs = zip(severities, self._model.charts, strict=True)
                severities = [severity / (1 + leverage * each.span) for severity, each in pairs]
            so_far = MewmaUpdate(sample, severities, MewmaState(levels, averages, *state[2:]))
            levels = self._next_levels(so_far, state.levels, scores, stride, is_in_alarm)
        point = self._next_operating_point(state[3:], as_trained, gaps, stride)
        after = MewmaState(levels, averages, state.disturbance, *point)
        return MewmaUpdate(sample, severities, after)

    def skim(
        self, state: MewmaState, samples: Sequence[Observation], accepted: tuple[AcceptedShift, ...]
    ) -> tuple[MewmaState, list[OperatingPoint]]:
        """What `update` does for the first samples that are complete and within every limit.

        Nothing is clipped, frozen or held then. Also returns the operating point after each.
        """
        slow, readings = self._slow, [sample.scores[0].readings for sample in samples]
        if state.disturbance or (len(slow.gains) and not state.levels.is_settled):
            return state, []
        values = np.array([each.features for each in readings]).take(self.features, 1)
        if (count := leading(~np.isnan(values).any(axis=1))) < FEWEST_SKIMMED:
            return state, []
        as_trained, rows = self._standardised(values[:count], readings[0].grade.index, accepted)
        strides, levels = [sample.stride for sample in samples[:count]], state.levels
        if len(slow.gains):
            # Each row is multiplied on its own, so that it is rounded as a single sample is.
            scores = rows[:, None] @ slow.rotation
            levels, compared = levels.followed_through(scores[:, 0], slow, strides)
            rows = rows - slow.normal(scores, np.array(compared)[:, None])[:, 0]
        count, averages = self._charts[0].leading_within(rows), []
        for chart, average in zip(self._charts[1:], state.averages, strict=True):
            weights = [sample.weight for sample in samples[:count]]
            averages.append(chart.averages(average, rows[:count], weights))
            count = chart.leading_within(averages[-1])
        if not count:
            return state, []
        if len(slow.gains) and count < len(rows):
            levels = state.levels.followed_through(scores[:, 0], slow, strides[:count])[0]
        point, points = state[3:], []
        for row, stride in zip(as_trained[:count], strides, strict=False):
            points.append(point := self._next_operating_point(point, row, None, stride))
        last = tuple(each[count - 1].copy() for each in averages)
        return MewmaState(levels, last, None, *point), points

    def worst(self, update: MewmaUpdate) -> tuple[MahalanobisChart, Array]:
        """The chart that is farthest over its limit, and the deviations that it shows."""
        index = update.severities.index(max(update.severities))
        return self._charts[index], (update.sample.deviations, *update.state.averages)[index]

    def contributions(self, update: MewmaUpdate) -> ContributionSums:
        """One step's contributions, scaled by its severity so that no spike dominates a sum."""
        sample, spread = update.sample, self.scale.spread
        chart, worst = self.worst(update)
        rbc = chart.reconstruct(worst, sample.gaps)[0] / max(*update.severities, 1.0)
        offsets = self._charts[0].reconstruct(sample.deviations, sample.gaps)[1] * spread
        normal = sample.values - sample.deviations * spread
        parts = np.ones(len(spread)), sample.values, normal, sample.deviations, rbc, offsets
        sums = np.zeros((len(parts), self._width))
        sums[:, self.features] = np.where(sample.is_missing | (spread == 0), 0.0, parts)
        return ContributionSums(1, sums)

    def disturbed(
        self, update: MewmaUpdate, is_cause: Mask, weight: float
    ) -> tuple[MewmaState, int | None]:
        """Adds the sample to the disturbance. Also returns the feature of any second fault."""
        (_, deviations, is_missing, *_), before = update.sample, update.state.disturbance
        if before:
            known = is_cause[self.features]
            after, joined = before.after(deviations, is_missing, known, self._charts[0], weight)
        else:
            after, joined = Disturbance.of(deviations, is_missing), None
        feature = None if joined is None else int(self.features[joined])
        return update.state._replace(disturbance=after), feature

    def is_still_there(self, update: MewmaUpdate, state: MewmaState, is_cause: Mask) -> bool:
        """Whether a sensor has been lost, and the trained covariance still shows the causes' fault.

        With fewer sensors, the slow features' levels could take that fault in.
        """
        sample = update.sample
        if not (sample.gaps and state.disturbance and state.disturbance.has_lost):
            return False
        others = as_gaps(sample.is_missing | is_cause[self.features])
        severity = self._trained.severity(sample.from_centre, sample.gaps)
        return severity > max(2 * self._trained.severity(sample.from_centre, others), 1)

    def accept(self, state: MewmaState, key: str) -> tuple[MewmaState, AcceptedShift]:
        disturbance = state.disturbance or Disturbance(*np.zeros((2, len(self.features))))
        have_followed = self._have_followed(state.levels, disturbance)
        shift, steps = np.zeros(self._width), float(disturbance.counts.max())
        shift[self.features] = fewest_columns(self._model, disturbance, have_followed)
        levels = SlowLevels() if have_followed else state.levels
        after = state.without_averages()._replace(levels=levels)
        return after, AcceptedShift(key, shift * self._stage.scale.spread, steps)

    def refined(
        self, accepted: tuple[AcceptedShift, ...], sample: Deviations
    ) -> tuple[AcceptedShift, ...]:
        """Averages the sample into the last shift, which a short alarm estimates only roughly."""
        if (last := accepted[-1]).steps >= SETTLING_STEPS:
            return accepted
        is_free = (last.shift[self.features] != 0) | sample.is_missing
        left = sample.deviations - self._charts[0].filled(sample.deviations, as_gaps(is_free))
        shift = last.shift.copy()
        shift[self.features] += left * ~sample.is_missing * self.scale.spread / (last.steps + 1)
        return (*accepted[:-1], last._replace(shift=shift, steps=last.steps + 1))

    def _standardised(
        self, values: Array, grade: int, accepted: tuple[AcceptedShift, ...]
    ) -> tuple[Array, Array]:
        """From the training's centre, and the same apart from the accepted shifts."""
        as_trained = rows = (values - self._centres[grade]) * self._inverse_spread
        for each in accepted:
            rows = rows - each.shift[self.features] * self._inverse_spread
        return as_trained, rows

    def _have_followed(self, levels: SlowLevels, disturbance: Disturbance) -> bool:
        """The levels absorb their part of any disturbance, unless it made them jump."""
        if not levels.is_settled:
            return len(self._slow.gains) > 0
        scores = levels.recent[-1] + disturbance.means @ self._slow.rotation
        return not (levels.is_held or levels.has_jumped(scores, self._slow, 1.0))

    def _completed(self, rows: Array, gaps: Gaps, levels: SlowLevels) -> Array:
        if not gaps:
            return rows
        normal = levels.recent[-1] @ self._slow.loadings if levels.recent else 0.0
        return np.asarray(normal + self._trained.filled(rows - normal, gaps))

    def _averaged(
        self, before: tuple[Array, ...], sample: Deviations, weight: float
    ) -> tuple[list[float], tuple[Array, ...]]:
        """A sample is clipped to its limit, and an average is frozen while a quicker chart signals.
        So a spike raises no alarm, and the alarm of a gross fault ends soon after it."""
        severities, averages = [self._charts[0].severity(sample.deviations, sample.gaps)], []
        deviations = sample.deviations
        if severities[0] > 1:
            deviations = deviations / severities[0] ** 0.5
        for chart, average in zip(self._charts[1:], before, strict=True):
            if len(severities) == 1 or max(severities) <= 1:
                average = chart.averaged(average, deviations, weight)
            averages.append(average)
            severities.append(chart.severity(average, sample.gaps))
        return severities, tuple(averages)

    def _next_levels(
        self,
        update: MewmaUpdate,
        before: SlowLevels,
        scores: Array,
        stride: float,
        is_in_alarm: bool,
    ) -> SlowLevels:
        """A fault that shows only as a jump in the slow features holds their levels, or it would
        vanish. One that shows in other directions too lets the levels be estimated afresh."""
        levels = update.state.levels
        if max(update.severities) > 1:
            if not before.is_settled:
                return levels.unknown()
            has_jumped = levels.has_jumped(scores, self._slow, stride)
            if has_jumped and levels.is_held:
                return levels
            if is_in_alarm and self._shows_elsewhere(update):
                return levels.unknown()
            if has_jumped:
                return levels._replace(is_held=is_in_alarm)
        return levels.followed_to(scores, self._slow, stride) if before.is_settled else levels

    def _shows_elsewhere(self, update: MewmaUpdate) -> bool:
        (chart, worst), gaps = self.worst(update), update.sample.gaps
        elsewhere = chart.apart_from(worst, self._slow.loadings, gaps)
        return chart.severity(elsewhere, gaps) > chart.severity(worst, gaps) / 2

    def _next_operating_point(
        self, before: OperatingPoint, rows: Array, gaps: Gaps, stride: float
    ) -> OperatingPoint:
        """Each sample is clipped to the limit, so only a lasting move takes the point that far."""
        point, waited = before[0], before[2] + stride
        if waited < _UPDATE_EVERY or not self.is_fitted:
            return point, before[1], waited
        change = self._trained.filled(rows - point, gaps)
        change /= max(self._trained.severity(change, None), 1.0) ** 0.5
        point = point + _UPDATE_WEIGHT * change
        return point, self._trained.severity(point, None) ** 0.5, 0.0

    @cached_property
    def _trained(self) -> MahalanobisChart:
        chart = self._as_trained(len(self.features))
        return MahalanobisChart(EwmaChart(1.0, chart.covariance.among(self.features), chart.limit))

    def _as_trained(self, width: int) -> EwmaChart:
        """T² and residual T² add up to about the whole Mahalanobis distance."""
        limit = float(self._stage.limits.values[[T2, RESIDUAL_T2]].sum())
        by_theory = float(special.chdtri(width, 1 - self._confidence))
        return EwmaChart(1.0, self._stage.monitor.covariance, limit if limit > 0 else by_theory)
