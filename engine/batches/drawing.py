"""The normal bands as numbers to draw, and where a batch's rows lie against them."""

from typing import Annotated

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from engine.batches.gauge import LEVEL
from engine.batches.judge import Judge
from engine.batches.rows import Rows, in_order
from engine.fitted.course import Course, Phase
from engine.scoring.grades import Grade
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


def bands(judge: Judge, grade: Grade) -> list[PhaseBands]:
    found: list[PhaseBands] = []
    for phase, gauge in zip(
        judge.course.phases, judge.tracker.gauges[grade.is_pooled], strict=True
    ):
        band, middle = gauge.band, gauge.middle[grade.index]
        reach = gauge.leeway[grade.index] + band.limits[LEVEL] * band.spreads[LEVEL]
        normal, lower, upper = band.normal[grade.index].T, (middle - reach).T, (middle + reach).T
        tags: dict[str, TagBand] = {
            judge.reader.tags[tag]: {
                "normal": normal[tag].tolist(),
                "lower": lower[tag].tolist(),
                "upper": upper[tag].tolist(),
            }
            for tag in np.flatnonzero(phase.fewest.any(axis=0))
        }
        measure, at = progress_by(judge.spec, judge.course, phase), [*map(phase.shown, phase.grid)]
        found.append({"phase": phase.title or None, "progress_by": measure, "at": at, "tags": tags})
    return found


def positions(judge: Judge, rows: Rows) -> list[tuple[str | None, float | None]]:
    """Each row's phase, and its progress there. Both are None for one that is passed over."""
    placer, order = judge.tracker.placer, in_order(rows.times)
    found: list[tuple[str | None, float | None]] = [(None, None)] * len(order)
    for stint in placer.place(placer.start(), rows.take(order))[1]:
        phase = judge.course.phases[stint.phase]
        for row, at in zip(order[stint.rows].tolist(), stint.progress.tolist(), strict=True):
            found[row] = phase.title or None, phase.shown(at) if at == at else None
    return found


def time_unit(spec: Spec, course: Course) -> str:
    assert spec.batches
    return spec.batches.time_column or "" if course.unit == "numbers" else course.unit


def progress_by(spec: Spec, course: Course, phase: Phase) -> str:
    assert spec.batches
    return spec.batches.maturity_column or "" if phase.direction else time_unit(spec, course)
