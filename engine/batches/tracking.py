"""Updates a batch's state as its rows arrive. The state does not grow with the number of rows."""

from typing import NamedTuple

import numpy as np

from engine.batches.alignment import Aligner, PhasePosition, PhaseSegment
from engine.batches.band_chart import JUMP, LAGS, LEVEL, BandChart, sizes
from engine.batches.flatlines import Flatlines
from engine.batches.rows import BatchRows
from engine.batches.shifts import Shift, TagShifts
from engine.batches.unfolding import Sums, Unfolding
from engine.fitted.batches import BatchLimits
from engine.numerics.arrays import Array, ratio
from engine.scoring.selector import Grade

ExcursionKey = tuple[int, int, int]  # a signal, a phase and a tag


class Excursion(NamedTuple):
    """Spans the first to the last row beyond a limit. The other fields describe the worst row."""

    start: float
    end: float
    at: float
    severity: float
    value: float
    normal: float
    lower: float
    upper: float
    deviations: float


class BatchState(NamedTuple):
    """All that is known of a batch's rows so far."""

    position: PhasePosition
    sums: Sums
    recent: Array  # LAGS x tags: the last rows' distances from normal
    excursions: tuple[tuple[ExcursionKey, Excursion], ...] = ()
    grade: tuple[int, int] = 0, 0  # the submodel and grade whose bands were applied
    rows: int = 0
    idle_rows: int = 0
    flatlines: Flatlines | None = None  # None before the first row, and before format 5
    shift: Shift = {}  # noqa: RUF012 (what had been accepted when the batch began; never changed)


class Tracker:
    """Keeps no state of its own, so one tracker serves every batch."""

    def __init__(self, limits: list[BatchLimits], unfolding: Unfolding) -> None:
        self._unfolding, self._reference = unfolding, (reference := unfolding.reference)
        names, directions = zip(*((p.name, p.direction) for p in reference.phases), strict=True)
        self.aligner = Aligner(names, directions, reference.step, reference.longest_step)
        self.charts = [[BandChart(band) for band in each.bands] for each in limits]
        self._no_rows = np.full((LAGS, len(unfolding.tags)), np.nan)

    def start(self, shift: Shift | None = None) -> BatchState:
        position, sums = self.aligner.start(), self._unfolding.start()
        return BatchState(position, sums, self._no_rows, shift=shift or {})

    def advance(self, state: BatchState, rows: BatchRows, grade: Grade) -> BatchState:
        """Rows may come in chunks of any size. A change of grade drops the earlier excursions."""
        if (key := (grade.submodel, grade.index)) != state.grade:
            state = state._replace(grade=key, recent=self._no_rows, excursions=())
        position, segments = self.aligner.align(state.position, rows)
        steps = np.diff(rows.times, prepend=state.position.time) / self._reference.step
        for segment in segments:
            values = rows.values[segment.rows]
            sums = self._unfolding.add(state.sums, segment, values)
            state = self._charted(state, segment, values)._replace(sums=sums)
            state = self._counted(state, segment.phase, values, steps[segment.rows])
        counts = state.rows + len(rows.values), state.idle_rows + int(rows.is_idle.sum())
        return state._replace(position=position, rows=counts[0], idle_rows=counts[1])

    def _counted(self, state: BatchState, phase: int, values: Array, steps: Array) -> BatchState:
        """Rows that come faster than the history's count for less, and a gap for one row."""
        if (limits := self.charts[state.grade[0]][phase].band.flatline_limits) is None:
            return state
        before = state.flatlines or Flatlines.start(values.shape[1])
        after = before.after(values, np.maximum(np.fmin(steps, 1.0), 0.0), limits, phase)
        return state._replace(flatlines=after)

    def _charted(self, state: BatchState, segment: PhaseSegment, values: Array) -> BatchState:
        (submodel, grade), is_aligned = state.grade, ~np.isnan(segment.progress)
        chart, values = self.charts[submodel][segment.phase], values[is_aligned]
        progress, ages = segment.progress[is_aligned], segment.ages[is_aligned]
        phase = self._reference.phases[segment.phase]
        cells, moved, slack, widening = phase.grid_index(progress), np.zeros(values.shape), 0.0, 1.0
        if state.shift:
            shifts = TagShifts(self._unfolding, state.shift)
            moved, slack, widening = shifts.of_bands(segment.phase, progress)
        values = values - moved
        offsets = chart.offsets(values, cells, grade, ages, state.recent)
        offsets = offsets._replace(tolerances=offsets.tolerances * (1 + segment.uncertainty))
        spreads = chart.spreads(cells, offsets) * widening
        limits = np.broadcast_to(chart.band.limits[:, None], spreads.shape).copy()
        reaches = chart.reaches(
            offsets.centres[LEVEL], offsets.tolerances[LEVEL], spreads[LEVEL], widening
        )
        if chart.band.fences is not None:
            reach = np.where(values < offsets.centres[LEVEL], reaches[0], reaches[1])
            limits[LEVEL] = ratio(reach, spreads[LEVEL], 1.0)
        offsets = offsets._replace(tolerances=offsets.tolerances + slack)
        severities = sizes(values, offsets, spreads) / limits
        excursions = dict(state.excursions)
        for signal, tag in np.argwhere((severities > 1).any(axis=1)).tolist():
            over = np.flatnonzero(severities[signal, :, tag] > 1)
            worst = signal, (row := severities[signal, :, tag].argmax()), tag
            centre, value = (
                each + moved[row, tag] for each in (offsets.centres[worst], values[row, tag])
            )
            sides = (
                reaches[:, row, tag] if signal == LEVEL else [limits[worst] * spreads[worst]] * 2
            )
            below, above = offsets.tolerances[worst] + sides
            normal = centre if signal == JUMP else value - offsets.distances[row, tag]
            numbers = *progress[[over[0], over[-1], row]], severities[worst], value, normal
            bounds = centre - below, centre + above, (value - normal) / spreads[worst]
            found, where = Excursion(*map(float, numbers + bounds)), (signal, segment.phase, tag)
            excursions[where] = _joined(excursions.get(where, found), found)
        recent = np.vstack([state.recent, offsets.distances])[-LAGS:]
        return state._replace(recent=recent, excursions=tuple(excursions.items()))


def _joined(earlier: Excursion, later: Excursion) -> Excursion:
    worst = later if later.severity > earlier.severity else earlier
    return worst._replace(start=earlier.start, end=later.end)
