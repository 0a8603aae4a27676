"""Whether a step is as the plant now normally is: in its levels, and with the accepted shifts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from engine.alarms.acceptance import SETTLING_STEPS, Accepted, fewest_columns
from engine.alarms.disturbance import Disturbance
from engine.alarms.gauge import Gaps, Gauge, as_gaps
from engine.alarms.levels import Levels
from engine.fitted.monitor import RESIDUAL_T2, T2
from engine.fitted.stage import Stage
from engine.fitted.watch import Smoother, Wander, Watch
from engine.numerics.arrays import Array, Mask, ratio
from engine.numerics.caching import cached_property
from engine.scoring.diagnosis import Evidence

# Where the plant stands is a mean over about a hundred steps, which is renewed at every fifth.
_PLACE_EVERY, _PLACE_WEIGHT = 5, 0.05


class Baseline(NamedTuple):
    """What a watcher knows of one stream, or of one version's units. All is standardised."""

    levels: Levels
    means: tuple[Array, ...]  # for each smoother but the first
    disturbance: Disturbance | None
    place: Array  # from the history's centre, with no allowance for anything
    moved: float  # its distance, over the flag's limit
    waited: float  # since it was renewed

    def calmed(self) -> "Baseline":
        return self._replace(means=tuple(0 * mean for mean in self.means), disturbance=None)


class Seen(NamedTuple):
    """One step, over the watched features."""

    values: Array
    grade: int
    deviations: Array  # from what is normal now, with the gaps filled
    is_missing: Mask
    gaps: Gaps


class Look(NamedTuple):
    seen: Seen
    severities: list[float]  # for each smoother
    baseline: Baseline  # after the step


class Watcher:
    """For the grades with centres of their own, or for all grades pooled.

    Without a `watch`, it has only the last stage's covariance, and serves to explain the flag.
    """

    def __init__(self, stage: Stage, watch: Watch | None, confidence: float) -> None:
        self._stage, self._confidence, self._width = stage, confidence, len(stage.scale.spread)
        self.has_watch = watch is not None
        self.watch = watch or Watch(
            np.arange(self._width), Wander.none(self._width), (self._as_trained(self._width),)
        )
        self.features, self._wander = self.watch.features, self.watch.wander
        self.scale = stage.scale.of(self.features)
        self._inverse_spread, self._centres = (
            ratio(1.0, self.scale.spread),
            list(self.scale.centres),
        )
        self._gauges = [Gauge(smoother) for smoother in self.watch.smoothers]

    def start(self) -> Baseline:
        zeros = np.zeros(len(self.features))
        return Baseline(Levels(), (zeros,) * (len(self._gauges) - 1), None, zeros, 0.0, 0.0)

    def look(
        self,
        baseline: Baseline,
        features: Array,
        grade: int,
        accepted: tuple[Accepted, ...],
        stride: float = 1.0,
        news: float = 1.0,
        is_standing: bool = False,
    ) -> Look:
        """A step lasts `stride` of the history's, and tells as much as `news` of one of those."""
        values = features.take(self.features)
        as_trained = rows = (values - self._centres[grade]) * self._inverse_spread
        for each in accepted:
            rows = rows - each.shift[self.features] * self._inverse_spread
        is_missing = np.isnan(rows)
        gaps, levels, position = as_gaps(is_missing), baseline.levels, None
        if len(self._wander.gains):
            rows = self._completed(rows, gaps, levels)
            position = rows.dot(self._wander.rotation)
            if not levels.is_settled:
                levels = levels.found_from(position, self._wander, stride)
            rows = rows - self._wander.normal(position, levels.recent[0])
            if not baseline.levels.is_settled:  # so they may be whatever fits best
                rows = self._gauges[0].apart_from(rows, self._wander.loadings, gaps)
        seen = Seen(values, grade, self._gauges[0].filled(rows, gaps), is_missing, gaps)

        severities, means = self._smoothed(baseline.means, seen, news)
        if position is not None and (leverage := self._wander.leverage(levels.recent[0])):
            pairs = zip(severities, self.watch.smoothers, strict=True)
            severities = [severity / (1 + leverage * each.span) for severity, each in pairs]
        look = Look(seen, severities, Baseline(levels, means, *baseline[2:]))
        if position is not None:
            levels = self._followed(look, baseline.levels, position, stride, is_standing)
        place = self._place_after(baseline, as_trained, gaps, stride)
        return Look(seen, severities, Baseline(levels, means, baseline.disturbance, *place))

    def evidence(self, look: Look) -> Evidence:
        """Over all the model's features. All steps have the same say, so that no spike leads."""
        seen, spread = look.seen, self.scale.spread
        gauge, worst = self._worst(look)
        falls = gauge.reconstruct(worst, seen.gaps)[0] / max(*look.severities, 1.0)
        offsets = self._gauges[0].reconstruct(seen.deviations, seen.gaps)[1] * spread
        normal = seen.values - seen.deviations * spread
        parts = np.ones(len(spread)), seen.values, normal, seen.deviations, falls, offsets
        sums = np.zeros((len(parts), self._width))
        sums[:, self.features] = np.where(seen.is_missing | (spread == 0), 0.0, parts)
        return Evidence(1, sums)

    def disturbed(self, look: Look, is_cause: Mask, news: float) -> tuple[Baseline, int | None]:
        """Also the feature that has just joined the causes. Both are among all the model's."""
        seen, before, joined = look.seen, look.baseline.disturbance, None
        if before:
            after, joined = before.after(
                seen.deviations, seen.is_missing, is_cause[self.features], self._gauges[0], news
            )
        else:
            after = Disturbance.of(seen.deviations, seen.is_missing)
        baseline = look.baseline._replace(disturbance=after)
        return baseline, None if joined is None else int(self.features[joined])

    def accept(self, baseline: Baseline, key: str) -> tuple[Baseline, Accepted]:
        disturbance = baseline.disturbance or Disturbance(*np.zeros((2, len(self.features))))
        have_followed = self._have_followed(baseline.levels, disturbance)
        shift = np.zeros(self._width)
        shift[self.features] = fewest_columns(self.watch, disturbance, have_followed)
        after = baseline.calmed()
        if have_followed:
            after = after._replace(levels=Levels())
        return after, Accepted(
            key, shift * self._stage.scale.spread, float(disturbance.counts.max())
        )

    def settled(self, accepted: tuple[Accepted, ...], seen: Seen) -> tuple[Accepted, ...]:
        """The last shift, measured once more. A few steps in alarm give only a rough one."""
        if not accepted or (last := accepted[-1]).steps >= SETTLING_STEPS:
            return accepted
        is_free = (last.shift[self.features] != 0) | seen.is_missing
        left = seen.deviations - self._gauges[0].filled(seen.deviations, as_gaps(is_free))
        shift = last.shift.copy()
        shift[self.features] += left * ~seen.is_missing * self.scale.spread / (last.steps + 1)
        return (*accepted[:-1], Accepted(last.key, shift, last.steps + 1))

    def _have_followed(self, levels: Levels, disturbance: Disturbance) -> bool:
        """The levels take in their part of any disturbance but a jump of theirs."""
        if not levels.is_settled:
            return len(self._wander.gains) > 0
        position = levels.recent[-1] + disturbance.means @ self._wander.rotation
        return not (levels.is_held or levels.has_jumped(position, self._wander, 1.0))

    def _completed(self, rows: Array, gaps: Gaps, levels: Levels) -> Array:
        if not gaps:
            return rows
        normal = levels.recent[-1] @ self._wander.loadings if levels.recent else 0.0
        return np.asarray(normal + self._trained.filled(rows - normal, gaps))

    def _smoothed(
        self, before: tuple[Array, ...], seen: Seen, news: float
    ) -> tuple[list[float], tuple[Array, ...]]:
        """A mean takes no more of a step than the quicker ones would let pass. So a spike raises
        no alarm, and a gross fault leaves no long tail."""
        severities, means = [self._gauges[0].severity(seen.deviations, seen.gaps)], []
        deviations = seen.deviations
        if severities[0] > 1:
            deviations = deviations / severities[0] ** 0.5
        for gauge, mean in zip(self._gauges[1:], before, strict=True):
            if len(severities) == 1 or max(severities) <= 1:
                mean = mean + (1 - (1 - gauge.weight) ** news) * (deviations - mean)
            means.append(mean)
            severities.append(gauge.severity(mean, seen.gaps))
        return severities, tuple(means)

    def _followed(
        self, look: Look, before: Levels, position: Array, stride: float, is_standing: bool
    ) -> Levels:
        """A fault that shows elsewhere makes the levels unknown, and loses nothing by it. One that
        shows only in a jump of theirs leaves them where they were, whatever else comes."""
        levels = look.baseline.levels
        if max(look.severities) > 1:
            if not before.is_settled:
                return levels.unknown()
            has_jumped = levels.has_jumped(position, self._wander, stride)
            if has_jumped and levels.is_held:
                return levels
            if is_standing and self._shows_elsewhere(look):
                return levels.unknown()
            if has_jumped:
                return levels._replace(is_held=is_standing)
        return levels.followed_to(position, self._wander, stride) if before.is_settled else levels

    def _shows_elsewhere(self, look: Look) -> bool:
        (gauge, worst), gaps = self._worst(look), look.seen.gaps
        elsewhere = gauge.apart_from(worst, self._wander.loadings, gaps)
        return gauge.severity(elsewhere, gaps) > gauge.severity(worst, gaps) / 2

    def _worst(self, look: Look) -> tuple[Gauge, Array]:
        index = look.severities.index(max(look.severities))
        return self._gauges[index], (look.seen.deviations, *look.baseline.means)[index]

    def _place_after(
        self, baseline: Baseline, rows: Array, gaps: Gaps, stride: float
    ) -> tuple[Array, float, float]:
        """No step pulls harder than one at the limit, so only what lasts can move it that far."""
        place, moved, waited = baseline.place, baseline.moved, baseline.waited + stride
        if waited < _PLACE_EVERY or not self.has_watch:
            return place, moved, waited
        pull = self._trained.filled(rows - place, gaps)
        pull /= max(self._trained.severity(pull, None), 1.0) ** 0.5
        place = place + _PLACE_WEIGHT * pull
        return place, self._trained.severity(place, None) ** 0.5, 0.0

    @cached_property
    def _trained(self) -> Gauge:
        smoother = self._as_trained(len(self.features))
        return Gauge(Smoother(1.0, smoother.covariance.among(self.features), smoother.limit))

    def _as_trained(self, width: int) -> Smoother:
        """T² and residual T² add up to about the whole distance."""
        limit = float(self._stage.limits.values[[T2, RESIDUAL_T2]].sum())
        by_theory = float(special.chdtri(width, 1 - self._confidence))
        return Smoother(1.0, self._stage.monitor.covariance, limit if limit > 0 else by_theory)
