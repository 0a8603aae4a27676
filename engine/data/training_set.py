"""The training table as one matrix: the features, then the targets that are not features."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from engine.data.calculator import Calculated, Calculator
from engine.data.class_columns import indicator_columns
from engine.data.layout import LARGEST_READING, Layout
from engine.data.logarithm import Logarithm
from engine.data.selection import select_rows, unmatched_in_words
from engine.data.table import Table, as_array, as_times, kind_of, labels_of
from engine.errors import DataError, SampleError
from engine.numerics.arrays import (
    Array,
    Indices,
    Mask,
    column_squares,
    evenly,
    in_pieces,
    is_run,
    rows_of,
)
from engine.numerics.caching import cached_property
from engine.numerics.precision import are_sentinels, unify_levels
from engine.numerics.threads import in_threads
from engine.spec.checks import check_excluded, check_spec
from engine.spec.classes import ClassOutputs
from engine.spec.names import listing
from engine.spec.schema import Spec

FEWEST_ROWS = 5
RARE = 0.15  # of the rows
_FULL_SUPPORT = 30  # results
_BULKY_CELLS = 5_000_000


class LeftOut(NamedTuple):
    """The whole rows and the single cells to leave out. Table rows are counted from 0."""

    rows: Indices = np.arange(0)
    cells: dict[str, Indices] = {}  # noqa: RUF012 (never changed)


@dataclass(frozen=True)
class TrainingSet:
    layout: Layout
    values: Array  # rows x columns, with NaN for missing data
    names: list[str]  # one for each column
    targets: dict[str, Indices]  # block -> the indices of its raw columns
    process_width: int  # the columns from here on are outputs that are never inputs
    row_numbers: Indices  # in the table, counted from 1
    has_output: Mask  # rows with at least one output
    gappy: Mask  # columns with missing data
    grades: Indices  # each row's index into `grade_names`
    grade_names: list[str]
    modes: Indices  # each row's operating mode; all 0 unless screening found distinct modes
    groups: Array | None  # each row's group, which cross-validation holds out whole
    times: Array | None  # each row's time, if the spec is a series with a time column
    unmatched: dict[str, list[str]]  # values that the spec selects by and the table lacks
    idle_row_numbers: Indices  # the rows that the `running` conditions left out
    logarithms: dict[str, Logarithm] = field(default_factory=dict)  # outputs that `values` has so

    @property
    def spec(self) -> Spec:
        return self.layout.spec

    @property
    def is_large(self) -> bool:
        """Whether the table is large enough to trade some speed for fewer copies."""
        return self.values.size > _BULKY_CELLS

    def take(self, rows: Indices, width: int | None = None) -> Array:
        """Returns the ascending `rows` of the leading columns, as a view if contiguous."""
        return rows_of(self.values[:, :width], rows)

    def cells(self, rows: Indices, columns: Indices) -> Array:
        """Returns those rows and columns. The result may be a view."""
        if is_run(columns):
            return rows_of(self.values[:, columns[0] : columns[-1] + 1], rows)
        return np.asarray(self.values.T[columns[:, None], rows].T)

    def results(self, column: int) -> Array:
        """An output's column, in its own units."""
        return self.in_own_units(column, self.values[:, column])

    def in_own_units(self, column: int, values: Array) -> Array:
        logarithm = self.logarithms.get(self.names[column])
        return logarithm.inverse(values) if logarithm else values

    def transformed(self, logarithms: dict[str, Logarithm]) -> "TrainingSet":
        """Takes those outputs' logarithms in place, since a copy of the table could be large."""
        for name, logarithm in logarithms.items():
            column = self.values[:, self.names.index(name)]
            column[:] = logarithm.forward(column)
        return replace(self, logarithms=logarithms)

    def gaps_in(self, rows: Indices, columns: Indices) -> Mask:
        found = np.zeros((len(columns), len(rows)), dtype=bool)
        picked = slice(rows[0], rows[-1] + 1) if is_run(rows) else rows
        for place in np.flatnonzero(self.gappy[columns]).tolist():
            found[place] = np.isnan(self.values[:, columns[place]])[picked]
        return found.T

    def chunks(self, rows: Indices, at_least: int = 20) -> list[Indices]:
        return [rows[piece] for piece in in_pieces(len(rows), self.values.shape[1], at_least)]

    def unmeasured_by_grade(self) -> dict[str, list[str]]:
        """Lists, for each grade, the columns with too few readings to give it a mean."""
        sources = [[feature.column] for feature in self.layout.features]
        for segment in self.layout.segments:
            if segment.filters:
                sources[segment.features] = [segment.block.columns] * len(segment.filters.names)
        sources += [[name] for name in self.names[len(sources) :]]
        found: dict[str, dict[str, None]] = {}
        for column in np.flatnonzero(self.gappy) if self.spec.grade_column else []:
            seen = self.grades[~np.isnan(self.values[:, column])]
            for grade in np.flatnonzero(np.bincount(seen, minlength=len(self.grade_names)) < 2):
                found.setdefault(self.grade_names[grade], {}).update(dict.fromkeys(sources[column]))
        return {grade: list(columns) for grade, columns in found.items()}

    def two_state_columns(self) -> tuple[str, ...]:
        """Names the columns that only ever read 0 or 1."""
        subset = self.values[evenly(len(self.values), 20)]
        likely = np.flatnonzero((np.isin(subset, (0, 1)) | np.isnan(subset)).all(axis=0))
        columns = {self.names[position]: self.values[:, position] for position in likely}
        return tuple(n for n, c in columns.items() if np.isin(c[~np.isnan(c)], (0, 1)).all())

    @cached_property
    def resting_values(self) -> dict[int, float]:
        """The features that have one value in most rows, each with that value."""
        width = len(self.layout.features)
        subset = self.take(evenly(len(self.values), 101), width)
        usual = np.sort(subset, axis=0)[(~np.isnan(subset)).sum(axis=0) // 2, np.arange(width)]
        return {f: usual[f] for f in np.flatnonzero((subset == usual).mean(axis=0) > 0.5).tolist()}

    @cached_property
    def support(self) -> Array:
        """For each column, 1, or less if few results saw that sensor away from its resting value.

        Autoscaling would weigh it like any other, and its slope would follow those results' noise.
        """
        found, results = np.ones(len(self.names)), np.count_nonzero(self.has_output)
        for feature in self.resting_values.keys() & self.layout.sensors.tolist():
            moves = self.values[self.has_output, feature] - self.resting_values[feature]
            if 0 < (count := np.count_nonzero(np.abs(moves) > 0)) < RARE * results:
                found[feature] = min(count / _FULL_SUPPORT, 1.0) ** 0.5
        return found

    def pooled(self) -> "TrainingSet":
        """Returns the same rows, treated as a single grade."""
        return replace(self, grades=np.zeros_like(self.grades), grade_names=[""])

    def common_grades(self) -> "TrainingSet":
        """Keeps only the grades that have enough rows for a mean of their own."""
        counted = self.grades[self.has_output] if self.spec.outputs else self.grades
        common = np.bincount(counted, minlength=len(self.grade_names)) >= FEWEST_ROWS
        common &= np.array(self.grade_names) != ""
        if not common.any():
            raise DataError(
                f"No grade in column {self.spec.grade_column!r} has {FEWEST_ROWS} usable rows."
            )
        rows = np.flatnonzero(common[self.grades])
        return replace(
            self,
            values=self.take(rows),
            row_numbers=self.row_numbers[rows],
            has_output=self.has_output[rows],
            grades=(np.cumsum(common) - 1)[self.grades[rows]],
            grade_names=[name for name, kept in zip(self.grade_names, common, strict=True) if kept],
            modes=self.modes[rows],
            groups=None if self.groups is None else self.groups[rows],
            times=None if self.times is None else self.times[rows],
        )


def read_training_set(table: Table, spec: Spec, left_out: LeftOut | None = None) -> TrainingSet:
    """Check the spec against the table, select the rows, and turn readings into features."""
    spec, columns = read_columns(table, spec)
    layout = Layout(spec)
    count = len(columns[spec.columns[0]])
    check_excluded(spec, count)
    set_aside, blanks = left_out or LeftOut()
    rows, idle, unmatched = select_rows(spec, columns, count, layout.lags, set_aside)
    if len(rows) < FEWEST_ROWS:
        detail = f"Training needs {FEWEST_ROWS} rows; the spec leaves {len(rows)} of {count}."
        if len(idle):
            detail += f" By `running`, {len(idle)} are idle."
        raise DataError(detail + unmatched_in_words(unmatched))
    for name, blank in blanks.items():
        columns[name] = columns[name].astype(float)  # a copy
        columns[name][blank] = np.nan

    names, targets, process_width = _place_targets(layout)
    values = np.empty((len(rows), len(names)), order="F")
    for segment in layout.segments:
        raw = values[:, segment.features]
        if segment.filters:
            raw = np.empty((len(rows), len(segment.block.columns)), order="F")
        _fill(raw, segment.block.columns, columns, rows - segment.lag, spec)
        if segment.filters:
            values[:, segment.features] = segment.filters.learn(raw)
    extra = len(layout.features)
    _fill(values[:, extra:], names[extra:], columns, rows, spec)

    gappy = _find_gaps(values, names, rows)
    has_output = np.zeros(len(rows), dtype=bool)
    for block in layout.network.outputs:
        measured = ~np.isnan(values[:, targets[block.name]])
        has_output |= measured.any(axis=1)
        for name, readings in zip(block.columns, measured.sum(axis=0), strict=True):
            if readings < FEWEST_ROWS:
                raise DataError(f"Training needs {FEWEST_ROWS} rows with {name!r}, not {readings}.")

    grade_names, grades = [""], np.zeros(len(rows), dtype=np.int64)
    if spec.grade_column:
        found, grades = np.unique(labels_of(columns[spec.grade_column][rows]), return_inverse=True)
        grade_names = found.tolist()
    group_column = spec.cross_validation.group_column
    time_column = spec.series.time_column if spec.series else None
    return TrainingSet(
        layout=layout,
        values=values,
        names=names,
        targets=targets,
        process_width=process_width,
        row_numbers=rows + 1,
        has_output=has_output,
        gappy=gappy,
        grades=grades,
        grade_names=grade_names,
        modes=np.zeros(len(rows), dtype=np.int64),
        groups=labels_of(columns[group_column][rows]) if group_column else None,
        times=columns[time_column][rows].astype("datetime64[us]") if time_column else None,
        unmatched=unmatched,
        idle_row_numbers=idle + 1,
    )


def read_columns(table: Table, spec: Spec) -> tuple[Spec, dict[str, Array]]:
    """Checks the spec against the table, and returns the columns under the spec's names.

    The calculated tags are among them, and a reading outside its range is missing.
    """
    spec, columns, calculated = _read_and_calculate(table, spec)
    columns |= calculated.columns
    # A formula may give two states in words, where their indicator is to be fitted.
    return spec, columns | indicator_columns(ClassOutputs(spec, spec.calculated), columns)


def count_out_of_range(table: Table, spec: Spec) -> dict[str, int]:
    outside = _read_and_calculate(table, spec)[2].outside
    return {name: int(rows.sum()) for name, rows in outside.items()}


def _read_and_calculate(table: Table, spec: Spec) -> tuple[Spec, dict[str, Array], Calculated]:
    arrays = {str(name): as_array(table[name]) for name in table}
    if spec.series or spec.batches or spec.calculated:
        arrays = {name: as_times(array) for name, array in arrays.items()}
    kinds = {name: kind_of(array) for name, array in arrays.items()}
    spec, matches = check_spec(spec, kinds)
    columns = {name: arrays[found] for name, found in matches.items()}
    first = spec.columns[0]
    for name, column in columns.items():
        if column.ndim != 1 or len(column) != len(columns[first]):
            raise DataError(f"Columns {name!r} and {first!r} must be lists of one length.")
    try:
        calculator = Calculator(spec, spec.named_columns)
        return spec, columns, calculator.of_table(columns, len(columns[first]))
    except SampleError as error:  # the calculator is shared with scoring
        raise DataError(str(error)) from None


def _place_targets(layout: Layout) -> tuple[list[str], dict[str, Indices], int]:
    names = [str(feature) for feature in layout.features]
    targets = {
        segment.block.name: np.arange(segment.features.start, segment.features.stop)
        for segment in layout.segments
        if not segment.lag and not segment.filters
    }
    first_stage = layout.network.stages[0]
    process_width = 0
    for role in ("process", "output"):
        process_width = len(names)
        for block in layout.network.unknown(first_stage, role):
            if block.name not in targets:
                targets[block.name] = np.arange(len(block.columns)) + len(names)
                names += block.columns
    return names, targets, process_width


def _fill(
    into: Array, names: list[str], columns: dict[str, Array], rows: Indices, spec: Spec
) -> None:
    picked = slice(rows[0], rows[-1] + 1) if is_run(rows) else rows

    def fill(piece: slice) -> None:
        for column, name in zip(into[:, piece].T, names[piece], strict=True):
            column[:] = columns[name][picked]
            if sentinels := spec.sentinels_of(name):
                column[are_sentinels(column, sentinels)] = np.nan
        unify_levels(into[:, piece])

    list(in_threads(fill, in_pieces(len(names), len(rows), 8)))


def _find_gaps(values: Array, names: list[str], rows: Indices) -> Mask:
    """Finds the columns with missing data. Raises if one is empty or holds a huge number."""
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = ~(column_squares(values) < LARGEST_READING**2)
    gappy = np.zeros(len(names), dtype=bool)
    empty = []
    for position in np.flatnonzero(suspect):
        column = values[:, position]
        absurd = np.flatnonzero(np.abs(column) > LARGEST_READING)
        if len(absurd):
            raise DataError(
                f"Column {names[position]!r} holds {column[absurd[0]]:g} in row "
                f"{rows[absurd[0]] + 1}; readings must lie within ±{LARGEST_READING:g}."
            )
        gaps = np.isnan(column)
        gappy[position] = gaps.any()
        if gaps.all():
            empty.append(names[position])
    if empty:
        raise DataError(f"There is no reading of {listing(empty)} in the training rows.")
    return gappy
