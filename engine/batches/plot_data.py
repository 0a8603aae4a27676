"""The control bands, and the positions of a batch's rows along them, for plotting."""

from typing import Annotated

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from engine.batches.band_chart import LEVEL
from engine.batches.rows import BatchRows, in_order
from engine.batches.scorer import BatchScorer
from engine.batches.shifts import Shift, TagShifts
from engine.fitted.batches import Phase, ReferenceTrajectory
from engine.scoring.selector import Grade
from engine.spec.schema import Spec


class TagBand(TypedDict):
    """A reading outside it is an `outside_band` finding."""

    normal: list[float]
    lower: list[float]
    upper: list[float]


class PhaseBands(TypedDict):
    phase: str | None
    progress_by: Annotated[str, Field(description="`rows`, `seconds`, or a column's name.")]
    at: Annotated[list[float], Field(description="Past the last, the bands go on as they are.")]
    tags: dict[str, TagBand]


def bands(batches: BatchScorer, grade: Grade, shift: Shift) -> list[PhaseBands]:
    found: list[PhaseBands] = []
    charts, shifts = batches.tracker.charts[grade.submodel], TagShifts(batches.unfolding, shift)
    for index, (phase, chart) in enumerate(zip(batches.reference.phases, charts, strict=True)):
        middle, tolerance = chart.middle[grade.index], chart.tolerance[grade.index]
        moved, slack, widening = shifts.of_bands(index, phase.grid)
        spreads = chart.band.spreads[LEVEL] * widening
        below, above = chart.reaches(middle, tolerance, spreads, widening) + tolerance + slack
        curves = chart.band.normal[grade.index], middle - below, middle + above
        normal, lower, upper = ((curve + moved).T for curve in curves)
        tags: dict[str, TagBand] = {
            batches.reader.tags[tag]: {
                "normal": normal[tag].tolist(),
                "lower": lower[tag].tolist(),
                "upper": upper[tag].tolist(),
            }
            for tag in np.flatnonzero(phase.fewest.any(axis=0))
        }
        measure = progress_by(batches.spec, batches.reference, phase)
        at = [*map(phase.shown, phase.grid)]
        found.append({"phase": phase.title or None, "progress_by": measure, "at": at, "tags": tags})
    return found


def positions(batches: BatchScorer, rows: BatchRows) -> list[tuple[str | None, float | None]]:
    """Each row's phase and its progress in it. Both are None for a row that alignment skips."""
    aligner, order = batches.tracker.aligner, in_order(rows.times)
    found: list[tuple[str | None, float | None]] = [(None, None)] * len(order)
    for segment in aligner.align(aligner.start(), rows.take(order))[1]:
        phase = batches.reference.phases[segment.phase]
        for row, at in zip(order[segment.rows].tolist(), segment.progress.tolist(), strict=True):
            found[row] = phase.title or None, phase.shown(at) if at == at else None
    return found


def time_unit(spec: Spec, reference: ReferenceTrajectory) -> str:
    assert spec.batches
    return spec.batches.time_column or "" if reference.unit == "numbers" else reference.unit


def progress_by(spec: Spec, reference: ReferenceTrajectory, phase: Phase) -> str:
    assert spec.batches
    return spec.batches.maturity_column or "" if phase.direction else time_unit(spec, reference)
