"""Converts a caller's names and values to the model's features, for one sample or a table."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum

from engine.data.class_columns import indicator_columns
from engine.data.layout import LARGEST_READING, Layout
from engine.data.running import Running
from engine.data.table import Table, kind_of
from engine.errors import SampleError
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Array, Indices, Mask, positions_by
from engine.numerics.precision import bounds_of
from engine.scoring.calculated import CalculatedTable, CalculatedTags
from engine.scoring.naming import Naming, Namings, with_sources
from engine.scoring.results import Values
from engine.scoring.selector import Grade, SubmodelSelector
from engine.spec.classes import ClassOutputs, without_indicators
from engine.spec.names import label

_ONLY_GRADE = Grade()
_LARGEST = np.array(LARGEST_READING)  # a float would be converted at every comparison
NOT_A_NUMBER = (TypeError, ValueError, OverflowError)


@dataclass(slots=True)
class Readings:
    """The parsed readings of one sample."""

    features: Array  # with NaN for missing data
    absent: bytes  # the mask of the missing readings, as bytes so that it can be a cache key
    grade: Grade
    naming: Naming
    is_idle: bool


@dataclass(frozen=True)
class Rows:
    """The readings of several samples of one grade, which are all idle or all running."""

    features: Array  # samples x features
    absent: Mask  # samples x readings
    grade: Grade
    naming: Naming
    is_idle: bool
    lacking: Array | None = None  # with calculated tags: a `Lacking` for each sample

    def with_sources(self, missing: Array) -> Array:
        """Adds the raw tags that are lacking to each sample's tuple of missing columns."""
        if self.lacking is None or not any(self.lacking):
            return missing
        pairs = zip(np.broadcast_to(missing, len(self.lacking)), self.lacking, strict=True)
        return np.fromiter((tuple(with_sources(*pair)) for pair in pairs), object)

    def only(self, samples: Indices) -> "Rows":
        """Selects samples. The indices must be distinct and ascending."""
        if len(samples) == len(self.absent):
            return self
        features, absent = self.features[samples], self.absent[samples]
        lacking = None if self.lacking is None else self.lacking[samples]
        return replace(self, features=features, absent=absent, lacking=lacking)


@dataclass(frozen=True)
class Columns:
    """The columns of a table that the model knows, under the model's names."""

    arrays: dict[str, Array]
    row_count: int
    naming: Naming
    calculated: CalculatedTable | None = None

    @property
    def readable(self) -> dict[str, Array]:
        """The columns with the calculated ones, and without the readings that are out of range."""
        return self.calculated.columns if self.calculated else self.arrays


class Reader:
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        self._layout, self._grade_column = layout, layout.spec.grade_column
        self._namings = Namings(
            without_indicators(layout.spec), layout.classes.own_columns(layout.columns)
        )
        self._classes = ClassOutputs(layout.spec, layout.columns)  # those that are inputs too
        self._running = Running(layout.spec) or None
        self.calculated = CalculatedTags(parameters, layout) or None
        self._grade = lru_cache(maxsize=256)(SubmodelSelector(parameters, layout).find)
        self._names = [reading.column for reading in layout.readings]
        self._none_absent = bytes(len(self._names))
        sentinels = map(layout.spec.sentinels_of, self._names)
        rows = zip_longest(*sentinels, fillvalue=np.nan)
        self._sentinels = [np.array([bounds_of(each) for each in row]).T.copy() for row in rows]

    def read(self, values: Values, grade_name: str | None, history: Sequence[Values]) -> Readings:
        naming = self._namings.find(tuple(values))
        values, grade = naming.apply(values), _ONLY_GRADE
        if self.calculated is not None:
            history = self._last(history, self.calculated.reach)
            values, history, naming = self.calculated.of_sample(values, history, naming)
        elif history:
            history = self._last(history, self._layout.lags)
        if self._grade_column:
            named = values.get(self._grade_column) if grade_name is None else grade_name
            grade = self._grade(label(named))
        cells = self._cells(values, history)
        try:
            readings = np.fromiter(cells, float, len(self._names))
        except NOT_A_NUMBER:
            cells = list(self._cells(values, history))
            position = _first_unreadable(cells)
            raise self._refusal(position, cells[position]) from None
        if grade.unusable is not None:
            readings[grade.unusable] = np.nan
        if self._sentinels:
            self._clear_sentinels(readings)
        absent = self._none_absent
        if not dasum(readings) <= LARGEST_READING:  # one quick call clears a complete sample
            # Search the masks as bytes, since NumPy's `any` and `sum` would take far longer.
            absent = np.isnan(readings).tobytes()
            if (position := _first_too_large(readings)) >= 0:
                raise self._refusal(position, list(self._cells(values, history))[position])
        is_idle = self._running is not None and self._running.is_idle(values, grade_name)
        return Readings(self._layout.features_of(readings), absent, grade, naming, is_idle)

    def grade_of(self, name: str | None) -> Grade:
        return self._grade(label(name)) if self._grade_column else _ONLY_GRADE

    def columns_of(self, table: Table) -> Columns:
        given = {str(name): table[name] for name in table}
        naming = self._namings.find(tuple(given))
        ignored = set(naming.ignored)
        # A table with none of the model's columns still has rows, and each has too little data.
        used = [name for name in given if name not in ignored] or list(given)[:1]
        arrays = {naming.renamed.get(name, name): _column(name, given[name]) for name in used}
        counts = [len(array) for array in arrays.values()]
        for name, count in zip(used, counts, strict=True):
            if count != counts[0]:
                raise SampleError(f"Columns {name!r} and {used[0]!r} must be lists of one length.")
        for name in self._names:
            if name in arrays and kind_of(arrays[name]) == "time":
                raise SampleError(f"Column {name!r} holds time, not numbers.")
        count = max(counts, default=0)
        return Columns(
            arrays, count, naming, self.calculated and self.calculated.of_table(arrays, count)
        )

    def read_rows(
        self, columns: Columns, rows: Indices, grade_name: str | None
    ) -> Iterator[tuple[Indices, Rows]]:
        """Yields groups of the same grade and running state, with their positions in `rows`."""
        readings, grades = self._gather(columns, rows), self._grades(columns, rows, grade_name)
        for grade, members in positions_by(grades).items():
            if grade.unusable is not None:
                readings[np.array(members)[:, None], grade.unusable] = np.nan
        self._clear_sentinels(readings)
        if (cell := _first_too_large(readings)) >= 0:
            row, position = divmod(cell, len(self._names))
            raise self._refusal(position, readings.item(cell), rows[row])
        features, absent = self._layout.features_of(readings), np.isnan(readings)
        idle = [False] * len(rows)
        if self._running:
            idle = self._running.idle_rows(columns.readable, rows, grade_name).tolist()
        keys: list[list[Any]] = [grades, idle]
        lacking, naming = None, columns.naming
        if found := columns.calculated:
            keys += [found.is_outside[rows].tolist(), found.is_too_early[rows].tolist()]
            lacking = found.lacking[rows]
        for (grade, is_idle, *flags), members in positions_by(zip(*keys, strict=True)).items():
            if found:
                naming = naming._replace(cautions=columns.naming.cautions + found.cautions(*flags))
            alike = np.array(members)
            yield alike, Rows(features, absent, grade, naming, is_idle, lacking).only(alike)

    def _last(self, history: Sequence[Values], count: int) -> list[Values]:
        """The last rows of a caller's history, under the model's names."""
        rows = history[max(len(history) - count, 0) :]
        return [self._namings.find(tuple(row)).apply(row) for row in rows]

    def _cells(self, values: Values, history: Sequence[Values]) -> Iterable[float | None]:
        if self._classes:
            values = self._classes.indicated(values)
        if not (lags := self._layout.lags):
            return map(values.get, self._names)
        if self._classes:
            history = list(map(self._classes.indicated, history))
        rows = [values, *reversed(history), *[{}] * lags]
        return [rows[lag].get(column) for column, _, lag in self._layout.readings]

    def _gather(self, columns: Columns, rows: Indices) -> Array:
        """Returns rows x readings. Lagged readings come from the table's earlier rows."""
        by_reading = np.full((len(self._names), len(rows)), np.nan)
        arrays = columns.readable | indicator_columns(self._classes, columns.readable)
        for position, (name, _, lag) in enumerate(self._layout.readings):
            if name in arrays:
                cells = arrays[name][np.maximum(rows - lag, 0) if lag else rows]
                try:
                    by_reading[position] = cells
                except NOT_A_NUMBER:
                    row = _first_unreadable(cells.tolist())
                    raise self._refusal(position, cells.item(row), rows[row]) from None
                if lag:
                    by_reading[position, rows < lag] = np.nan
        return np.ascontiguousarray(by_reading.T)

    def _grades(self, columns: Columns, rows: Indices, name: str | None) -> list[Grade]:
        if not self._grade_column:
            return [_ONLY_GRADE] * len(rows)
        if name is None and self._grade_column in columns.readable:
            cells = columns.readable[self._grade_column][rows].tolist()
            return [self._grade(label(cell)) for cell in cells]
        return [self._grade(label(name))] * len(rows)

    def _clear_sentinels(self, readings: Array) -> None:
        for least, greatest in self._sentinels:
            readings[(least <= readings) & (readings <= greatest)] = np.nan

    def _refusal(self, position: int, cell: object, row: int | None = None) -> SampleError:
        where = "" if row is None else f"Row {row + 1}: "
        return SampleError(
            f"{where}The reading of {str(self._layout.readings[position])!r} is {cell!r:.40}; "
            f"it must be a number within ±{LARGEST_READING:g}, or null."
        )


def _column(name: str, cells: Any) -> Array:
    with suppress(ValueError):  # rows of several lengths
        if (array := np.asarray(cells)).ndim == 1:
            return array
    raise SampleError(f"Column {name!r} must be a list of readings.")


def _first_too_large(readings: Array) -> int:
    """Returns the row-major index of the first reading that is too large, or -1."""
    return (np.abs(readings) > _LARGEST).tobytes().find(True)


def _first_unreadable(cells: list[Any]) -> int:
    for position, cell in enumerate(cells):
        try:
            np.fromiter([cell], float)
        except NOT_A_NUMBER:
            return position
    return 0
