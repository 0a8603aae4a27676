"""A stream's sensors, blocks and whole feed, when they stop changing or stop reporting."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.data.flatlines import SHORTEST_FLATLINE
from engine.monitors.base import (
    FEED,
    FEWEST_SKIMMED,
    MOST_COLUMNS,
    LimitViolation,
    Monitor,
    Observation,
    Topic,
    Violations,
    leading,
    silence_of,
)
from engine.numerics.arrays import Array, Indices, Mask
from engine.scoring.answers import Score

_CHANGES = 5  # before a flat line counts, since a stream may be sampled faster than the history
_FROZEN_FEED = 300  # steps, after which a feed is dead even if its sensors have no limit
_USUAL_SILENCE = 1 / 3  # of a sensor's limit, which is as long as it was ever flat in the history
_UNPROVEN = 10  # times its limit, for which a sensor may be flat until it has made those changes
_BEYOND_USUAL = 3  # times its usual gap, or the longest that it has been flat in the stream
_FIRST_READING = 10  # steps, within which a sensor without gaps in the history must report


class FlatlineCounters(NamedTuple):
    """Each array has an entry for each sensor."""

    values: Array  # the last that it gave; NaN before the first
    lengths: Array  # the steps since that changed. A missing reading is no change
    changes: Array  # how often it has changed within its limit
    longest: Array | None = None  # of its earlier lengths, while a sensor has too few changes
    gaps: Array | None = None  # the steps since a reading that is due. None if there is no gap
    stage: int = 0  # the latest that the stream has reached, under any model

    @property
    def shortest(self) -> float:
        """The steps since any sensor changed."""
        return float(self.lengths[self.lengths.argmin()])  # several times as quick as `min`

    def without(self, resting: Indices) -> "FlatlineCounters":
        """A sensor that rests in the plant's mode counts as changing whenever another does."""
        lengths, gaps = self.lengths.copy(), None if self.gaps is None else self.gaps.copy()
        lengths[resting] = self.shortest
        if gaps is not None:
            gaps[resting] = 0.0
        return self._replace(lengths=lengths, gaps=gaps)


class FlatlineMonitor(Monitor[FlatlineCounters]):
    name, kinds, sources = "flatline", ["silent_feed", "stuck_sensor"], ["step"]
    state_type = FlatlineCounters

    def __init__(self, *model: Any) -> None:
        super().__init__(*model)
        sensors, limits = self.layout.sensors, self.parameters.flatline_limits
        self._limits = np.full(len(sensors), np.inf) if limits is None else limits
        lowest = float(self._limits.min())
        self._feed_limit = max(lowest if lowest < np.inf else 0, _FROZEN_FEED)
        spans = self.layout.spans.items()
        self._of_block = {name: (s.start <= sensors) & (sensors < s.stop) for name, s in spans}
        self._columns = np.array([self.layout.features[index].column for index in sensors])
        blocks = self.layout.network.blocks
        self._stages = np.array([blocks[self.layout.features[i].block].stage for i in sensors])
        modes = self.parameters.modes.modes if self.parameters.modes else ()
        self._resting = {at: mode.resting for at, mode in enumerate(modes) if len(mode.resting)}
        self._first_gaps, self._later_gaps = self._gap_limits()

    def start(self) -> FlatlineCounters:
        """Without `series`, a stream may be sampled much faster than the history was."""
        width, changes = len(self._limits), _CHANGES if self.parameters.spec.series else 0
        return FlatlineCounters(np.full(width, np.nan), np.zeros(width), np.full(width, changes))

    def take_over(self, state: FlatlineCounters) -> FlatlineCounters:
        """Otherwise a last stage whose columns have new names would seem not to be reached yet."""
        return self.start()._replace(stage=state.stage)

    def interrupt(self, state: FlatlineCounters, is_idle: bool) -> FlatlineCounters:
        return state._replace(lengths=0 * state.lengths, gaps=None) if is_idle else state

    def check(
        self, state: FlatlineCounters, sample: Observation
    ) -> tuple[FlatlineCounters, Violations]:
        score, before, steps = sample.scores[-1], state, min(sample.stride, 1.0)
        if score.evaluation:
            state = self._counted(state, score, steps)
        if score.in_mode and score.in_mode.mode in self._resting:
            state = state.without(self._resting[score.in_mode.mode])
        is_stuck, flat_for = self._stuck(state), state.shortest
        has_stopped = is_stuck is not None and state.changes[is_stuck].max() >= _CHANGES
        feed_limit = SHORTEST_FLATLINE / 2 if has_stopped else self._feed_limit
        if not score.evaluation or flat_for > feed_limit:
            return state, {FEED: silence_of(score.view.missing)}

        sample.weight = 0.0 if flat_for else min(before.shortest + steps, 1.0)
        found: Violations = {}
        if is_stuck is not None:
            sample.stuck_columns = self.layout.sources(self.layout.sensors[is_stuck])
            found = self._by_block(is_stuck, state.lengths / self._limits_in_force(state))
        if True in score.readings.absent:
            found = self._with_missing(found, state, score)
        return state, found

    def skim(
        self, state: FlatlineCounters, samples: Sequence[Observation]
    ) -> tuple[FlatlineCounters, int]:
        """Takes steps in which every sensor is read, and none is flat for longer than its limit."""
        scores = [sample.scores[-1] for sample in samples]
        count = leading(
            s.evaluation and not (s.in_mode and s.in_mode.mode in self._resting) for s in scores
        )
        if count < FEWEST_SKIMMED:
            return state, 0
        # Each array's first row is the state's.
        values = np.array([s.readings.features for s in scores[:count]]).take(
            self.layout.sensors, 1
        )
        values = np.concatenate([state.values[None], values])
        if (count := leading(~np.isnan(values).any(axis=1)) - 1) < FEWEST_SKIMMED:
            return state, 0
        is_flat = values[1 : count + 1] == values[:count]
        steps = np.minimum([sample.stride for sample in samples[:count]], 1.0)
        lengths = np.zeros((count + 1, len(self._limits)))
        lengths[0] = state.lengths
        for row in np.flatnonzero(is_flat.any(axis=1)).tolist():
            lengths[row + 1] = (lengths[row] + steps[row]) * is_flat[row]
        shortest, changes, longest = lengths.min(axis=1), state.changes, None
        is_plain = (lengths[1:] <= self._limits).all(axis=1) & (shortest[1:] <= self._feed_limit)
        if is_counting := changes.min() < _CHANGES:  # the skim then ends where the counting does
            so_far = changes + np.cumsum(~is_flat & (lengths[:-1] <= self._limits), axis=0)
            is_plain[1:] &= so_far[:-1].min(axis=1) < _CHANGES
        if not (count := leading(is_plain)):
            return state, 0
        if is_counting:
            changes = so_far[count - 1].copy()
            longest = (lengths[:-1] * ~is_flat)[:count].max(axis=0)
            longest = longest if state.longest is None else np.maximum(longest, state.longest)
        weights = np.minimum(shortest[:-1] + steps, 1.0) * (shortest[1:] == 0)
        for sample, weight in zip(samples, weights[:count].tolist(), strict=False):
            sample.weight = weight
        stage = max(state.stage, *(score.stage for score in scores[:count]))
        last = values[count].copy(), lengths[count].copy()
        return FlatlineCounters(*last, changes, longest, None, stage), count

    def _gap_limits(self) -> tuple[Array, Array]:
        """The steps for which each sensor may be missing: before its first reading, and later."""
        usual, formulas = self.parameters.usual_gaps, self.scorer.reader.calculated
        if usual is None:
            # Only the flatline limit tells of the history's gaps, and a setpoint has none.
            first = np.where(np.isinf(self._limits), _FROZEN_FEED, self._limits)
            later = np.full(len(first), np.inf)
        else:
            first = np.maximum(_BEYOND_USUAL * usual, _FIRST_READING)
            # For all but setpoints, a later gap counts as a flat line.
            later = np.where(np.isinf(self._limits), np.maximum(first, SHORTEST_FLATLINE), np.inf)
        if formulas:  # a formula has no value until its window is full
            first = first + formulas.reach * np.isin(self._columns, [*self.layout.spec.calculated])
        # The model has no use for a column that was constant.
        is_used = self.parameters.submodels[-1].stages[-1].scale.spread[self.layout.sensors] > 0
        return np.where(is_used, first, np.inf), np.where(is_used, later, np.inf)

    def _counted(self, state: FlatlineCounters, score: Score, steps: float) -> FlatlineCounters:
        values = score.readings.features.take(self.layout.sensors)
        is_read, stage, gaps = values == values, max(state.stage, score.stage), None
        if False in is_read.tobytes():
            is_due = ~is_read & (self._stages <= stage)
            if unmeasured := score.readings.grade.unmeasured:
                is_due &= ~np.isin(self._columns, unmeasured)
            gaps = is_due * (steps if state.gaps is None else state.gaps + steps)
        has_changed, changes, longest = (values != state.values) & is_read, state.changes, None
        if changes[changes.argmin()] < _CHANGES:
            changes = changes + (has_changed & (state.lengths <= self._limits))
            longest = state.lengths * (has_changed & (state.values == state.values))
            longest = longest if state.longest is None else np.maximum(longest, state.longest)
        if False not in has_changed.tobytes():
            return FlatlineCounters(values, np.zeros(len(values)), changes, longest, gaps, stage)
        values = np.where(has_changed, values, state.values)
        lengths = (state.lengths + steps) * ~has_changed
        return FlatlineCounters(values, lengths, changes, longest, gaps, stage)

    def _stuck(self, state: FlatlineCounters) -> Mask | None:
        if True not in (state.lengths > self._limits).tobytes():
            return None
        is_stuck = (state.lengths > self._limits_in_force(state)) & ~np.isnan(state.values)
        return is_stuck if True in is_stuck.tobytes() else None

    def _limits_in_force(self, state: FlatlineCounters) -> Array:
        """A sensor that has not kept the history's pace may only be slow, and is given longer."""
        if state.changes[state.changes.argmin()] >= _CHANGES:
            return self._limits
        longest = 0 * state.lengths if state.longest is None else state.longest
        pace = float(np.median(longest))  # for which the stream holds a typical sensor's value
        longer = np.maximum((_UNPROVEN + pace) * self._limits, _BEYOND_USUAL * longest)
        return np.where(state.changes >= _CHANGES, self._limits, longer)

    def _by_block(self, is_faulty: Mask, severities: Array) -> Violations:
        """A block has one alarm, since a controller's sensors fail together."""
        found: Violations = {}
        for name, is_member in self._of_block.items():
            if True in (among := is_faulty & is_member).tobytes():
                columns = self.layout.sources(self.layout.sensors[among])[:MOST_COLUMNS]
                severity = float(severities[among].max())
                found["stuck_sensor", name] = LimitViolation(severity, tuple(columns))
        return found

    def _with_missing(self, found: Violations, state: FlatlineCounters, score: Score) -> Violations:
        """Adds the sensors and the blocks that have been missing unusually long."""
        is_missing = np.isnan(score.readings.features.take(self.layout.sensors))
        if True not in is_missing.tobytes():  # only intermediate results or lags are
            return found
        is_new, due = np.isnan(state.values), {block.name for block in score.dead_blocks}
        limits = np.where(is_new, self._first_gaps, self._later_gaps)
        severities = (0.0 if state.gaps is None else state.gaps) / limits
        is_overdue = np.isinf(self._limits) | (state.lengths > self._limits * _USUAL_SILENCE)
        for name, among in self._of_block.items():
            if True not in (among & is_missing).tobytes():
                continue
            topic: Topic = "stuck_sensor", name
            columns, is_lost = self.layout.network.blocks[name].columns, among & (severities > 1)
            if is_missing[among].all():
                is_expected = name in due or is_lost.any() or not is_new[among].all()
                if is_expected and is_overdue[among].all():
                    found.pop(topic, None)
                    found["silent_feed", name] = silence_of(columns)
            elif is_lost.any():
                lost = self.layout.sources(self.layout.sensors[is_lost])
                absent = set(score.view.missing)  # since a filter spreads a gap over its block
                stuck = found.get(topic, LimitViolation(0.0))
                named = dict.fromkeys([*(each for each in lost if each in absent), *stuck.columns])
                severity = max(float(severities[is_lost].max()), stuck.severity)
                found[topic] = LimitViolation(severity, tuple(named or lost)[:MOST_COLUMNS])
        return found
