"""A batch as a fold over its rows. What is kept of it does not grow with them."""

from typing import NamedTuple

import numpy as np

from engine.batches.gauge import JUMP, LAGS, Gauge, sizes
from engine.batches.placing import Place, Placer, Stint
from engine.batches.rows import Rows
from engine.batches.unfolding import Sums, Unfolding
from engine.fitted.course import Batches
from engine.numerics.arrays import Array
from engine.scoring.grades import Grade

Where = tuple[int, int, int]  # a signal, a phase and a tag


class Excursion(NamedTuple):
    """From the first row beyond a limit to the last. The rest is of the worst among them."""

    start: float
    end: float
    at: float
    severity: float
    value: float
    normal: float
    lower: float
    upper: float
    deviations: float


class Run(NamedTuple):
    """All that is known of a batch's rows so far."""

    place: Place
    sums: Sums
    recent: Array  # LAGS x tags: the last rows' distances from normal
    excursions: dict[Where, Excursion]
    grade: tuple[bool, int] = False, 0  # that the rows were judged by
    rows: int = 0
    idle_rows: int = 0


class Tracker:
    """It holds nothing of any batch."""

    def __init__(self, batches: Batches, unfolding: Unfolding) -> None:
        self._unfolding, self._course = unfolding, (course := batches.course)
        names, directions = zip(*((p.name, p.direction) for p in course.phases), strict=True)
        self.placer = Placer(names, directions, course.step, course.longest_step)
        self.gauges = [[Gauge(band) for band in norms.bands] for norms in batches.norms]
        self._no_rows = np.full((LAGS, len(unfolding.tags)), np.nan)

    def start(self) -> Run:
        return Run(self.placer.start(), self._unfolding.start(), self._no_rows, {})

    def advance(self, run: Run, rows: Rows, grade: Grade) -> Run:
        """The same however the rows are split up. What another grade's bands found is dropped."""
        if (judged_by := (grade.is_pooled, grade.index)) != run.grade:
            run = run._replace(grade=judged_by, recent=self._no_rows, excursions={})
        place, stints = self.placer.place(run.place, rows)
        for stint in stints:
            values = rows.values[stint.rows]
            sums = self._unfolding.add(run.sums, stint, values)
            run = self._gauged(run, stint, values)._replace(sums=sums)
        counts = run.rows + len(rows.values), run.idle_rows + int(rows.is_idle.sum())
        return run._replace(place=place, rows=counts[0], idle_rows=counts[1])

    def _gauged(self, run: Run, stint: Stint, values: Array) -> Run:
        (is_pooled, grade), is_placed = run.grade, ~np.isnan(stint.progress)
        gauge, values = self.gauges[is_pooled][stint.phase], values[is_placed]
        progress, ages = stint.progress[is_placed], stint.ages[is_placed]
        cells = self._course.phases[stint.phase].cells_of(progress)
        offsets = gauge.offsets(values, cells, grade, ages, run.recent)
        if stint.doubt:
            offsets = offsets._replace(leeways=offsets.leeways * (1 + stint.doubt))
        spreads, limits = gauge.spreads(cells, offsets), gauge.band.limits
        severities = sizes(values, offsets, spreads) / limits[:, None]
        excursions = run.excursions
        for signal, tag in np.argwhere((severities > 1).any(axis=1)).tolist():
            over = np.flatnonzero(severities[signal, :, tag] > 1)
            worst = signal, (row := severities[signal, :, tag].argmax()), tag
            centre, value = offsets.centres[worst], values[row, tag]
            reach = offsets.leeways[worst] + limits[signal, tag] * spreads[worst]
            normal = centre if signal == JUMP else value - offsets.distances[row, tag]
            numbers = *progress[[over[0], over[-1], row]], severities[worst], value, normal
            bounds = centre - reach, centre + reach, (value - normal) / spreads[worst]
            found, where = Excursion(*map(float, numbers + bounds)), (signal, stint.phase, tag)
            excursions = excursions | {where: _joined(excursions.get(where, found), found)}
        recent = np.vstack([run.recent, offsets.distances])[-LAGS:]
        return run._replace(recent=recent, excursions=excursions)


def _joined(earlier: Excursion, later: Excursion) -> Excursion:
    worst = later if later.severity > earlier.severity else earlier
    return worst._replace(start=earlier.start, end=later.end)
