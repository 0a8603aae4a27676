"""A dataset from a stream's thinned history, its steps as revised, and its laboratory results."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from engine import Spec
from engine.hosting import InputLimits, Names, label, to_instant, to_time
from service.datasets.table import Column, Integers, Table, check_size, with_labels
from service.prediction.classes import names_of, results_column
from service.registry import versions
from service.runs.old_steps import evenly_spaced
from service.runs.parts import Part, Span
from service.runs.steps import THINNED, WITH_THINNED, scan
from service.runtime.database import Database, Row
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings
from service.streams.definitions import find, version_to_read
from service.streams.history import cells_of, column_of, place_results
from service.streams.laboratory import results_during
from service.streams.schemas import Period, StreamDatasetRequest
from service.streams.tables import lab_results
from service.units.tables import units


def as_table(
    request: StreamDatasetRequest, database: Database, settings: Settings
) -> tuple[str, Table]:
    """Makes a row for each step, with all its tags and the current laboratory results."""
    with database.reading() as connection:
        stream = find(connection, request.stream)
        version = version_to_read(connection, stream)
    spec = versions.describe(database, stream.model, version).spec
    steps = _Steps(spec, *_thinning(database, stream.id, request.span))
    for part in scan(database, stream.id, WITH_THINNED, request.span):
        steps.add(part)
        check_size(steps.count, len(steps.names), settings)
    if not steps.count:
        what = "measured step" if steps.held else "step"
        raise InvalidError(
            "empty_table", f"Stream {request.stream!r} has no {what} in that period."
        )

    times, numbers = np.concatenate(steps.times), steps.columns()
    if spec.batches and (ids := numbers.get(spec.batches.id_column)) is not None:
        results = _within_their_batches(database, stream, spec, request, times, ids)
    else:
        results = results_during(database, stream.id, spec, request.span)
    results, left_out = steps.placed(results)
    left_out += place_results(results, times, numbers)
    columns = [
        results_column(spec, name, names_of(spec, name, values))
        if name in spec.classes
        else column_of(name, values, spec)
        for name, values in numbers.items()
        if name not in spec.calculated
    ]
    labels = [Column("time", pl.Series(times).cast(pl.Datetime("us")))]
    if any(steps.grades) and spec.grade_column not in spec.calculated:
        grades = pl.Series(steps.grades, dtype=pl.String)
        labels.append(Column(spec.grade_column or "grade", grades))
    notes = [f"Made from {len(times):,} steps of stream {request.stream!r}.", *steps.notes()]
    notes += [f"Results that {why} were left out: {count:,}." for why, count in left_out.items()]
    return request.name or request.stream, Table(with_labels(columns, labels), notes)


def _thinning(database: Database, stream: int, span: Span) -> tuple[int, int]:
    """The widest spacing in the period's history, or 0, and the last time that was thinned."""
    widest = until = 0
    for part in scan(database, stream, THINNED, span):
        if spacing := int(part.numbers("result", "spacing").max()):
            widest, until = max(widest, spacing), int(part.times[-1])
    return widest, until


class _Steps:
    """Gathers the rows, oldest first."""

    def __init__(self, spec: Spec, spacing: int, thinned_until: int) -> None:
        self._inputs, self._is_resampled = Names(spec.sample_columns), bool(spec.series and spacing)
        self._spacing, self._thinned_until = spacing, thinned_until
        self.times: list[Integers] = []
        self.grades: list[str | None] = []
        self.names: dict[str, None] = {}
        self._cells: list[dict[str, Any]] = []
        self._outages: list[tuple[int, int]] = []  # from a held step up to the next measured one
        self._is_held = False  # the last step
        self.count = self.held = 0

    def add(self, part: Part) -> None:
        held = part.values("result", "held")
        rows_with: dict[str, list[int]] = {}
        for row, names in enumerate(held):
            for name in names or ():
                rows_with.setdefault(name, []).append(row)
        cells = {name: _cells(part, name) for name in part.keys("values")}
        for name in cells.keys() & rows_with.keys():
            cells[name][rows_with[name]] = None
        is_held = np.array(list(map(bool, held)))
        if rows_with:
            for name in [name for name in cells if self._inputs.find(name)] or cells:
                is_held &= ~_are_known(cells[name])
        self._note_outages(part.times, is_held)
        is_kept = ~is_held
        if self._is_resampled:
            is_kept &= evenly_spaced(part.times, part.numbers("number"), self._spacing)
        self.names |= {
            name: None
            for name, own in cells.items()
            if name not in self.names and _is_sent(part, name, own)
        }
        self._cells.append({name: own[is_kept] for name, own in cells.items()})
        self.times.append(part.times[is_kept])
        self.grades += np.array(part.values("grade"), object)[is_kept].tolist()
        self.count, self.held = self.count + int(is_kept.sum()), self.held + int(is_held.sum())

    def columns(self) -> dict[str, Any]:
        parts = list(zip(self._cells, map(len, self.times), strict=True))
        return {
            name: np.concatenate([cells.pop(name, np.full(n, np.nan)) for cells, n in parts])
            for name in self.names
        }

    def placed(self, results: Sequence[Any]) -> tuple[Sequence[Any], Counter[str]]:
        """The results that have a row, each with a time that finds it, and a count of the rest."""
        edges = np.array(self._outages, np.int64).ravel()
        is_lost = np.searchsorted(edges, [time for time, _, _ in results], "right") % 2
        kept = [result for result, lost in zip(results, is_lost, strict=True) if not lost]
        left_out = Counter({"fall in an outage": len(results) - len(kept)})
        if self._is_resampled:
            count, kept = len(kept), _at_nearest(kept, np.concatenate(self.times), self._spacing)
            left_out["share their row with a nearer one"] = count - len(kept)
        return kept, +left_out

    def notes(self) -> Iterator[str]:
        if self._spacing:
            until = f"{to_time(self._thinned_until):%Y-%m-%d %H:%M:%S} UTC"
            note = f"Up to {until} the history is thinned to a step in {self._spacing / 1e6:g} s"
            yield note + (
                ". `series` needs even steps, so the later ones were thinned alike, and each "
                "result stands at the nearest row. For every step, give a later `since`."
                if self._is_resampled
                else ", and the step of each result. The later steps are all there."
            )
        if self.held:
            yield f"Steps at which every input was only held were left out: {self.held:,}."

    def _note_outages(self, times: Integers, is_held: Any) -> None:
        for row in np.flatnonzero(np.diff(is_held, prepend=self._is_held)).tolist():
            if is_held[row]:
                self._outages.append((int(times[row]), Span().until))
            else:
                self._outages[-1] = self._outages[-1][0], int(times[row])
        self._is_held = bool(is_held[-1])


def _cells(part: Part, name: str) -> Any:
    """Only a column with gaps can hold text."""
    numbers = part.numbers("values", name)
    return cells_of(part.values("values", name)) if np.isnan(numbers).any() else numbers


def _are_known(cells: Any) -> Any:
    return np.not_equal(cells, np.array(None)) if cells.dtype == object else ~np.isnan(cells)


def _is_sent(part: Part, name: str, cells: Any) -> bool:
    """A part may name a tag that only other steps of its block have."""
    return bool(_are_known(cells).any()) or any(name in each for each in part.values("values"))


def _at_nearest(results: Sequence[Any], times: Integers, spacing: int) -> list[Any]:
    """Each row gets the nearest result of an output. One that is far from all stays as it is."""
    given = np.array([time for time, _, _ in results], np.int64)
    nearest = times[np.searchsorted(times[:-1] + np.diff(times) // 2, given)]
    distances = np.abs(nearest - given)
    moved = np.where(distances <= InputLimits.gap_steps * spacing, nearest, given).tolist()
    found = {(moved[at], results[at][1]): results[at][2] for at in np.argsort(-distances).tolist()}
    return [(*key, value) for key, value in found.items()]


def _within_their_batches(
    database: Database, stream: Row, spec: Spec, period: Period, times: Integers, ids: Any
) -> Sequence[Any]:
    """A result whose time lies outside its own batch is moved to that batch's first step."""
    is_own = units.c.model == stream.model, units.c.unit_id == lab_results.c.unit_id
    started = sa.select(units.c.started_at).where(*is_own).scalar_subquery()
    results = results_during(database, stream.id, spec, period.span, lab_results.c.unit_id, started)
    found = []
    for time, output, value, unit_id, began in results:
        row = np.searchsorted(times, time, "right") - 1
        # A unit is named as its batch is, or as "A (2)" where the id came again.
        is_within = row >= 0 and f"{unit_id} (".startswith(f"{label(ids[row])} (")
        found.append((time if is_within or not began else to_instant(began), output, value))
    return found
