"""Checks a batch's completed windows, and states what is beyond a limit in the tag's own units."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from engine.batches import running_chart
from engine.batches.flatlines import FLAT
from engine.batches.progress import sparseness_of, time_point_of
from engine.batches.running_chart import NOISE, OFFSET, WindowViolation, violations
from engine.batches.shifts import TagShifts
from engine.batches.tracking import BatchState, Excursion, ExcursionKey
from engine.batches.unfolding import Unfolding
from engine.fitted.batches import RunningChart, interpolate
from engine.numerics.arrays import Array

_REMEMBERED = 256  # running batches
_EXPLAINED = 0.8  # the share of its limits that an error in timing must bring a window under
_LOST_ROWS = 0.75  # steps of doubt about a phase's start, which two lost rows leave
_BENT = 0.25  # the share of a part's variance that a row's error in timing may add


class RunningChecker:
    def __init__(self, chart: RunningChart, unfolding: Unfolding) -> None:
        self.chart, self._unfolding, self._reference = chart, unfolding, unfolding.reference
        self._phases = np.searchsorted(self._reference.starts, chart.windows[:, 1]) - 1
        self._violations = lru_cache(maxsize=_REMEMBERED)(self._check)

    def excursions(self, state: BatchState, finished: bool) -> list[tuple[ExcursionKey, Excursion]]:
        """A window is left aside for a tag that has flatlined, or had left its band by then, since
        that says more. So is one that an error in a phase's start would explain."""
        chart, grade = self.chart, state.grade[1]
        if not (point := time_point_of(self._reference, state.position, finished)):
            return []
        parts = running_chart.subgroups(self._reference, state.sums, chart.floors)
        moved = TagShifts(self._unfolding, state.shift)
        chart = running_chart.with_noise(chart, moved.noise) if state.shift else chart
        shifted = running_chart.less_shift(chart, parts, moved) if state.shift else parts.copy()
        shifted[point:] = np.nan
        if state.flatlines:
            shifted[..., state.flatlines.peaks[FLAT] > 1] = np.nan
        widening = moved.widening * np.sqrt(sparseness_of(self._reference, state))
        doubts = state.position.start_errors / self._reference.step
        # A part that lacks its first rows is not the part that the chart knows.
        shifted[np.array(self._reference.starts[:-1])[doubts > _LOST_ROWS]] = np.nan
        arrays = (e.tobytes() for e in (shifted, moved.noise, widening, moved.is_moved, doubts))
        by_key: dict[ExcursionKey, list[WindowViolation]] = {}
        for each in self._violations(point, grade, *arrays):
            key = each.signal, int(self._phases[each.window]), each.tag
            if key in by_key or not self._is_explained(state, each):
                by_key.setdefault(key, []).append(each)
        return [
            (key, self._excursion(chart, own, parts, shifted, grade, widening[key[2]]))
            for key, own in by_key.items()
        ]

    def _check(
        self,
        point: int,
        grade: int,
        parts: bytes,
        noise: bytes,
        widening: bytes,
        is_moved: bytes,
        doubts: bytes,
    ) -> list[WindowViolation]:
        """Takes its arrays as bytes, so that the answer can be cached until the next part."""
        factors, mask = np.frombuffer(widening), np.frombuffer(is_moved, bool)
        chart = running_chart.with_noise(self.chart, np.frombuffer(noise).reshape(-1, len(mask)))
        subgroups = np.frombuffer(parts).reshape(chart.spreads.shape)
        means = running_chart.standardised(chart, subgroups, grade) / factors
        complete = np.flatnonzero(chart.windows[:, 1] <= point).tolist()
        over = {w: own for w in complete if (own := violations(chart, w, means[w], mask))}
        for change in self._timing_errors(np.frombuffer(doubts)) if over else ():
            means = running_chart.standardised(chart, subgroups - change, grade) / factors
            over = {
                w: o for w, o in over.items() if violations(chart, w, means[w] / _EXPLAINED, mask)
            }
        return [each for own in over.values() for each in own]

    def _timing_errors(self, doubts: Array) -> Iterator[Array]:
        """Any phase may have begun a row early or late, and more where rows were lost there."""
        for index, phase in enumerate(self._reference.phases):
            halves = np.arange(1, np.ceil(2 * doubts[index]) + 1) / 2
            for rows in () if phase.direction else sorted({1.0, *halves.tolist()}):
                yield from (self._timing_error(index, sign * rows) for sign in (1, -1))

    def _timing_error(self, index: int, rows: float) -> Array:
        """What it does to the subgroups if a phase began so many rows earlier. Where the trajectory
        bends sharply, the noise is then unknown."""
        reference, change = self._reference, np.zeros(self.chart.spreads.shape)
        phase, own = reference.phases[index], slice(*reference.starts[index : index + 2])
        at = np.linspace(phase.edges[:-1], phase.edges[1:], 21)[1::2].ravel()
        cells = (phase.grid_index(at + by * reference.step) for by in (rows, 0))
        moved, usual = (interpolate(phase.normal, each) for each in cells)
        rises = (moved - usual).reshape(-1, phase.parts, usual.shape[1])
        variances = np.fmin.reduce(self.chart.centres[:, own, NOISE]) ** 3
        change[own, OFFSET] = rises.mean(axis=0)
        change[own, NOISE] = np.where(rises.var(axis=0) > _BENT * variances, np.nan, 0.0)
        return change

    def _is_explained(self, state: BatchState, violation: WindowViolation) -> bool:
        start, stop = self.chart.windows[violation.window]
        return any(start <= point < stop for point in self._left_band_at(state, violation.tag))

    def _left_band_at(self, state: BatchState, tag: int) -> Iterator[int]:
        starts, phases = self._reference.starts, self._reference.phases
        for (_, phase, own), each in state.excursions:
            if own == tag:
                yield starts[phase] + int(phases[phase].part_of(each.start))

    def _excursion(
        self,
        chart: RunningChart,
        found: list[WindowViolation],
        parts: Array,
        shifted: Array,
        grade: int,
        widening: float,
    ) -> Excursion:
        """The worst of one phase's. A level is the parts' mean, with the chart's weights."""
        violation = max(found, key=lambda each: each.severity)
        reference, (window, signal, tag, *_) = self._reference, violation
        points = np.arange(*chart.windows[window])
        is_used = (chart.spreads[points, signal, tag] > 0) & ~np.isnan(shifted[points, signal, tag])
        cells = points[is_used], signal, tag
        weights = 1 / chart.spreads[cells]
        spread = widening * chart.window_spreads[window, signal, tag] / weights.mean()
        value = np.average(parts[cells], weights=weights)
        offset = np.average(shifted[cells] - chart.centres[grade][cells], weights=weights)
        normal = value - offset + violation.expected * spread
        reach = violation.reach * spread
        numbers = np.array([value, normal, normal - reach, normal + reach])
        if signal == NOISE:
            numbers = np.maximum(numbers, 0.0) ** 1.5
        else:
            numbers += np.average(self._unfolding.levels[points[is_used], tag], weights=weights)
        phase = reference.phases[index := self._phases[window]]
        edges = phase.edges + (0.0 if phase.direction else reference.step / 2)
        worst, last = chart.windows[[window, found[-1].window], 1] - reference.starts[index]
        where = edges[0], edges[last], (edges[worst - 1] + edges[worst]) / 2
        sizes = violation.severity, *numbers, (value - normal) / spread
        return Excursion(*map(float, (*where, *sizes)))
