"""How far a batch has come, and what it has lacked on the way."""

import math
from collections.abc import Iterator

import numpy as np

from engine.batches.placing import Place
from engine.batches.tracking import Run
from engine.fitted.course import Course
from engine.scoring.results import BatchProgress, Caution, caution
from engine.spec.names import listing

_UNFINISHED = 0.99  # the largest share


def moment_of(course: Course, place: Place, finished: bool) -> int:
    if finished or place.phase < 0:
        return course.starts[-1] if finished else 0
    part = course.phases[place.phase].part_of(_reached(course, place))
    return course.starts[place.phase] + int(part)


def progress_of(course: Course, run: Run, finished: bool) -> BatchProgress:
    name, at, share = None, 0.0, 0.0
    if (index := run.place.phase) >= 0:
        phase, reached = course.phases[index], _reached(course, run.place)
        first, last = phase.edges[[0, -1]].tolist()
        done = min(max(reached - first, 0.0) / (last - first), 1.0) if last > first else 1.0
        lengths = [each.length for each in course.phases]
        name, at = phase.title or None, phase.shown(reached)
        share = min((sum(lengths[:index]) + done * phase.length) / sum(lengths), _UNFINISHED)
    share = 1.0 if finished else share
    return {"phase": name, "at": at, "share": share, "rows": run.rows, "finished": finished}


def sparseness_of(course: Course, run: Run) -> float:
    """How many times farther apart its rows are than the history's; 1 unless it is markedly so."""
    interval = float(np.nansum(run.place.lengths)) / max(run.rows - run.idle_rows, 1)
    return interval / course.step if interval > course.longest_step else 1.0


def cautions_of(course: Course, run: Run, finished: bool) -> Iterator[Caution]:
    phases, place = course.phases, run.place
    if place.strangers:
        names = listing(dict.fromkeys(phase.name for phase in phases))
        message = f"Rows of {listing(place.strangers)} were passed over. "
        yield caution("unknown_phase", f"{message}The phases are, in order, {names}.")
    if place.phase < 0:
        return
    if not place.name and len(phases) > 1:
        yield caution("unknown_phase", f"Rows without a phase count as {phases[0].name!r}.")
    if (sparseness := sparseness_of(course, run)) > 1:
        message = f"The rows are {sparseness:.2g} times as far apart as the history's, so the flag "
        yield caution("sparse_rows", message + "is less keen, and intervals may be too narrow.")
    for phase, reached in zip(phases, place.reached.tolist(), strict=True):
        if phase.direction and reached > 2 * phase.grid[-1] - phase.grid[0]:
            message = f"The maturity has read {phase.shown(reached):g}, far beyond its history. "
            yield caution("wild_maturity", message + "The phase is judged as if at its end.")
    passed = zip(phases if finished else phases[: place.phase], place.lengths, strict=False)
    if lacking := [phase.title for phase, length in passed if math.isnan(length)]:
        yield caution("missing_phase", f"The batch has no rows of {listing(lacking)}.")


def _reached(course: Course, place: Place) -> float:
    """Until the maturity is known, the phase is at its start."""
    reached = float(place.reached[place.phase])
    return float(course.phases[place.phase].grid[0]) if math.isnan(reached) else reached
