"""Reads a batch's rows into arrays, from a table of many batches or from a caller's list."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from engine.data.calculator import HOUR, Calculated, Calculator, number_of
from engine.data.layout import LARGEST_READING
from engine.data.running import Running
from engine.data.table import kind_of, labels_of
from engine.errors import SampleError
from engine.numerics.arrays import Array, Indices, Mask
from engine.numerics.precision import are_sentinels
from engine.scoring.naming import Naming, Namings
from engine.scoring.readings import NOT_A_NUMBER
from engine.scoring.results import TrajectoryRow, Values, caution, out_of_range
from engine.spec.names import label, listing
from engine.spec.schema import Spec, tags_of

MOST_ROWS = 100_000  # of one batch


class BatchRows(NamedTuple):
    """One batch's rows, in time order."""

    values: Array  # rows x tags
    maturity: Array
    times: Array  # in the reference trajectory's unit; NaN where a row has none
    phases: Array  # names; an empty one continues the previous row's phase
    is_idle: Mask

    def take(self, rows: Indices | slice) -> "BatchRows":
        return BatchRows(*(part[rows] for part in self))


class ParsedRows(NamedTuple):
    rows: BatchRows
    constants: Values  # the columns with one value per batch, under the model's names
    naming: Naming


class RowReader:
    def __init__(self, spec: Spec, unit: str, step: float | None = None) -> None:
        assert spec.batches
        self._spec, self.options, self._unit = spec, spec.batches, unit
        self.tags = tags_of(spec)
        constants = [name for name in spec.measurements if name not in self.tags]
        self.constants = spec.sources_of([*constants, *filter(None, [spec.grade_column])])
        # The raw tags of which a row of a trajectory holds readings.
        self.raw_tags = [name for name in spec.sources_of(self.tags) if name not in self.constants]
        self.namings, self.running = Namings(spec, spec.measurements), Running(spec)
        clock = self.options.time_column if unit == "numbers" else None
        self._numeric = [*self.tags, self.options.maturity_column, clock]
        of_rows = [*filter(None, self._numeric), *self.running.columns]
        self.calculator = Calculator(spec, of_rows, step, HOUR if unit == "seconds" else 1)
        read = [*filter(None, self._numeric), *self.calculator.sources, *spec.state_columns]
        self.row_columns = spec.sources_of(read)
        self._sentinels = {
            index: sentinels
            for index, name in enumerate(self._numeric)
            if name and (sentinels := spec.sentinels_of(name))
        }

    def of_list(
        self, rows: Sequence[TrajectoryRow], values: Values, grade: str | None
    ) -> ParsedRows:
        """A per-batch constant may also be given in the rows, as it is in a table."""
        if len(rows) > MOST_ROWS:
            raise SampleError(f"The batch has {len(rows):,} rows; {MOST_ROWS:,} is the most.")
        of_values, spelt = self.namings.find(tuple(values)), [tuple(r["values"]) for r in rows]
        namings = {names: self.namings.find(names) for names in dict.fromkeys(spelt)}
        named = [namings[names].apply(r["values"]) for names, r in zip(spelt, rows, strict=True)]
        values, in_rows = of_values.apply(values), set().union(*named)
        constants = {name: values[name] for name in self.constants if name in values}
        for name in self.constants:
            if name in in_rows and constants.get(name) is None:
                known = (each[name] for each in reversed(named) if each.get(name) is not None)
                constants[name] = next(known, None)
        naming = self._joined([of_values, *namings.values()], values)
        if rows:
            said = {*values, *in_rows, self.options.phase_column or ""}
            naming.cautions.extend(self.namings.missing_state_warnings(said))
        if rows and self.calculator:
            named, of_rows = self._calculated(rows, named, {**values, **constants})
            naming = naming.with_values_of(of_rows)
        return ParsedRows(self._of_named(rows, named, values, grade), constants, naming)

    def _calculated(
        self, rows: Sequence[TrajectoryRow], named: list[Values], values: Values
    ) -> tuple[list[Values], Naming]:
        """A raw tag of a formula that a row lacks may be among the batch's `values`."""
        shared = {
            name: values.get(name) for name in self.calculator.sources if name not in self.tags
        }
        columns: dict[str, Array] = {}
        for name in self.row_columns:
            cells = (row.get(name) for row in named)
            columns[name] = np.fromiter(
                (shared.get(name) if c is None else c for c in cells), object
            )
        times = np.full(len(rows), np.nan)
        if clock := self.options.time_column:
            if self._unit == "seconds":
                columns[clock] = np.array([_seconds(row.get("time")) for row in rows])
            times = np.array([number_of(clock, cell) for cell in columns[clock].tolist()])
        found = self.calculator.of_table(columns, len(rows), [in_order(times)])
        by_name = {name: cells.tolist() for name, cells in found.columns.items()}
        named = [{**row, **{n: c[i] for n, c in by_name.items()}} for i, row in enumerate(named)]
        return named, self.noted(found, slice(None))

    def is_idle(self, values: Values, grade: str | None) -> bool:
        """Whether one row, under the model's names, shows an idle plant."""
        if self.running and self.calculator:
            (values,), _ = self.calculator.of_rows([values])
        return self.running.is_idle(values, grade)

    def noted(self, found: Calculated, rows: Indices | slice) -> Naming:
        """What an answer must say of one batch's rows."""
        outside = [name for name, is_outside in found.outside.items() if is_outside[rows].any()]
        blank = [name for name, cells in found.sources.items() if np.isnan(cells[rows]).any()]
        lacking = {
            tag: [name for name in self._spec.sources_of([tag]) if name in blank]
            for tag in self.tags
            if tag in self._spec.calculated
        }
        return Naming({}, [], [out_of_range(outside)] if outside else [], lacking)

    def _joined(self, namings: list[Naming], values: Values) -> Naming:
        """Merges the ignored names and the spelling hints of `values` and of all the rows."""
        ignored = dict.fromkeys(name for each in namings for name in each.ignored)
        every = (c for each in namings for c in each.cautions)
        hints = {c["message"]: c for c in every if c["code"] == "unknown_column"}
        cautions = list(hints.values())[:5]
        if misplaced := [tag for tag in self.tags if values.get(tag) is not None]:
            message = f"Readings of {listing(misplaced)} belong in the rows of `trajectory`."
            cautions.append(caution("outside_trajectory", message, misplaced))
        return Naming({}, [*ignored, *misplaced], cautions)

    def _of_named(
        self, rows: Sequence[TrajectoryRow], named: list[Values], values: Values, grade: str | None
    ) -> BatchRows:
        names = [name or "" for name in self._numeric]
        numbers = self._numbers([list(map(each.get, names)) for each in named], "trajectory[{}]", 0)
        if self._unit == "seconds":
            numbers[:, -1] = [_seconds(row.get("time")) for row in rows]
        column, phases, is_idle = self.options.phase_column, [""] * len(rows), [False] * len(rows)
        if column:
            pairs = zip(rows, named, strict=True)
            phases = [label(row.get("phase")) or label(own.get(column)) for row, own in pairs]
        if self.running:
            whole = ({**values, **n, column or "": p} for n, p in zip(named, phases, strict=True))
            is_idle = [self.running.is_idle(each, grade) for each in whole]
        return _rows(numbers, np.array(phases, dtype=object), np.array(is_idle, dtype=bool))

    def of_table(self, columns: Mapping[str, Array], count: int, is_idle: Mask) -> BatchRows:
        """Reads all the rows of a table, without splitting them into batches."""
        absent = np.full(count, np.nan)
        by_column = [columns.get(name or "", absent) for name in self._numeric]
        numbers = self._numbers(np.column_stack(by_column), "Row {}", 1)
        times = columns.get(self.options.time_column or "", absent)
        if self._unit == "seconds" and kind_of(times) == "time":
            microseconds = times.astype("datetime64[us]").astype(np.int64)
            numbers[:, -1] = np.where(np.isnat(times), np.nan, microseconds / 1e6)
        phases = labels_by_runs(columns.get(self.options.phase_column or "", np.full(count, "")))
        return _rows(numbers, phases, is_idle)

    def _numbers(self, cells: Any, where: str, first: int) -> Array:
        """Converts cells to rows x (tags, maturity, time). `where` names a row in an error."""
        try:
            numbers = np.array(cells, dtype=float).reshape(len(cells), len(self._numeric))
        except NOT_A_NUMBER:
            numbers = np.array([[_number(cell) for cell in row] for row in cells])
        for index, sentinels in self._sentinels.items():
            numbers[are_sentinels(numbers[:, index], sentinels), index] = np.nan
        for row, index in np.argwhere(np.abs(numbers) > LARGEST_READING)[:1].tolist():
            raise SampleError(
                f"{where.format(row + first)}: The reading of {self._numeric[index]!r} is "
                f"{cells[row][index]!s:.40}; it must be a number within ±{LARGEST_READING:g}, or "
                "null."
            )
        return numbers


def in_order(times: Array) -> Indices:
    """The indices that sort rows by time. The order is kept if any row has no time."""
    return np.arange(len(times)) if np.isnan(times).any() else times.argsort(kind="stable")


def labels_by_runs(column: Array) -> Array:
    """`labels_of` for a column that seldom changes: only the changes are converted to text."""
    starts = changes(column)
    return np.repeat(labels_of(column[starts]).astype(object), np.diff(starts, append=len(column)))


def changes(column: Array) -> Indices:
    """The first row, and those that differ from the one before."""
    return np.flatnonzero(np.append(len(column) > 0, column[1:] != column[:-1]))


def _rows(numbers: Array, phases: Array, is_idle: Mask) -> BatchRows:
    return BatchRows(numbers[:, :-2], numbers[:, -2], numbers[:, -1], phases, is_idle)


def _number(cell: Any) -> float:
    """A cell that is not a number becomes infinite, so that the range check refuses it."""
    try:
        return float("nan" if cell is None else cell)
    except NOT_A_NUMBER:
        return np.inf


def _seconds(time: datetime | None) -> float:
    if time is None or time != time:
        return np.nan
    if not isinstance(time, datetime):
        raise SampleError(f"A row's `time` must be a datetime, not {time!r:.40}.")
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
