"""Applies the spec's `ranges` and works out its `calculated` tags, for training and for scoring."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from engine.data.class_columns import numbered
from engine.data.layout import LARGEST_READING
from engine.data.running import Running
from engine.data.sampling import unbroken_runs
from engine.data.table import in_seconds, in_utc, kind_of
from engine.errors import SampleError
from engine.numerics.arrays import Array, Indices, Mask
from engine.numerics.precision import are_sentinels, is_sentinel
from engine.spec.classes import ClassOutputs
from engine.spec.formulas.functions import FUNCTIONS, OPERATORS, Spacing
from engine.spec.formulas.parser import Formula
from engine.spec.schema import Spec
from engine.spec.states import flag_of

HOUR = 3600.0  # in seconds


class Calculated(NamedTuple):
    """Each array has an entry for each row."""

    columns: dict[str, Array]  # the calculated ones, and the raw ones that have lost a reading
    sources: dict[str, Array]  # the raw columns, as the formulas took them
    outside: dict[str, Mask]  # the values that `ranges` has made missing


class Calculator:
    def __init__(
        self, spec: Spec, names: Iterable[str], step: float | None = None, per: float = HOUR
    ) -> None:
        """Serves the columns of those `names`. Rows that have no time lie `step` apart. A rate is
        `per` that much time, or per row if the spec has no time column."""
        self._spec, self._formulas, names = spec, spec.formulas, list(names)
        self._step, self._per = step or math.nan, per
        self.reach = self._formulas.reach(names)  # the earlier rows that a value depends on
        # An idle row is a break, except for the formulas that say which rows are idle.
        self._running = Running(spec) if self.reach and not spec.batches else None
        tested = self._running.columns if self._running else []
        self._first = self._formulas.behind(tested)
        self._tested = [name for name in tested if name not in spec.calculated]
        self.reach += self._formulas.reach(tested)

        self.names = self._formulas.behind([*names, *tested])
        self.sources = self._formulas.sources(self.names)
        used = {*names, *tested, *self.names, *self.sources}
        self._ranges = {
            name: (-math.inf if lower is None else lower, math.inf if upper is None else upper)
            for name, ((_, lower), (_, upper)) in spec.ranges.items()
            if name in used
        }
        self._ranged = [name for name in self._ranges if name not in spec.calculated]
        self._sentinels = {name: spec.sentinels_of(name) for name in used}
        windowed = [name for name in self.names if self._formulas.reach([name])]
        # The raw columns of which earlier rows are needed.
        self.remembered = spec.sources_of([*windowed, *tested, *filter(None, [spec.time_column])])

    def __bool__(self) -> bool:
        return bool(self.names or self._ranges)

    def of_table(
        self, table: Mapping[str, Array], count: int, runs: Sequence[Indices] | None = None
    ) -> Calculated:
        """No window leaves its run of rows. By default the table's times give the `runs`."""
        found = Calculated({}, {}, {})
        for name in dict.fromkeys([*self.sources, *self._ranged]):
            cells = _numbers(name, table[name]) if name in table else np.full(count, np.nan)
            cells = self._cleaned(name, cells, found)
            if name in found.outside:
                found.columns[name] = cells
            if name in self.sources:
                found.sources[name] = cells
        if not self.reach:
            return self._worked_out(found, count, {}, None)

        clock = self._spec.time_column or ""
        times = _numbers(clock, table[clock]) if clock in table else np.full(count, np.nan)
        runs = unbroken_runs(times) if runs is None else runs
        listed = np.concatenate([np.arange(0), *runs])
        order = np.append(listed, np.setdiff1d(np.arange(count), listed, assume_unique=True))
        starts = np.arange(count) >= len(listed)
        starts[np.cumsum([0, *map(len, runs)])[:-1]] = True
        tested = {n: found.columns.get(n, table[n])[order] for n in self._tested if n in table}
        in_order = Calculated({}, {n: cells[order] for n, cells in found.sources.items()}, {})
        self._worked_out(in_order, count, tested, self._spacing(starts, times[order]))
        back = np.argsort(order)
        found.columns.update({name: cells[back] for name, cells in in_order.columns.items()})
        found.outside.update({name: cells[back] for name, cells in in_order.outside.items()})
        return found

    def of_rows(
        self, rows: Sequence[Mapping[str, Any]], wanted: int = 1
    ) -> tuple[list[dict[str, Any]], list[str]]:
        """Takes rows that follow each other without a break. Returns the last `wanted` of them with
        their calculated tags, and the columns that are out of range in the very last."""
        found, count = Calculated({}, {}, {}), len(rows)
        for name in self.sources:
            found.sources[name] = np.array([self.reading(name, row.get(name)) for row in rows])
        spacing, tested = None, {}
        if self.reach:
            clock = self._spec.time_column or ""
            times = np.array([number_of(clock, row.get(clock)) for row in rows])
            spacing = self._spacing(np.arange(count) == 0, times)
            for name in self._tested:
                cells = [None if self._is_outside(name, r.get(name)) else r.get(name) for r in rows]
                tested[name] = np.array(cells, dtype=object)
        if self.names:
            self._worked_out(found, count, tested, spacing)
        filled, outside = [], []
        for place in range(max(count - wanted, 0), count):
            row = rows[place]
            outside = [name for name in self._ranged if self._is_outside(name, row.get(name))]
            values = {name: cells.item(place) for name, cells in found.columns.items()}
            filled.append({**row, **dict.fromkeys(outside), **values})
        return filled, outside + [name for name, rows in found.outside.items() if rows[-1]]

    def reading(self, name: str, value: Any) -> float:
        """One value of a raw column, as a formula takes it."""
        number, sentinels = number_of(name, value), self._sentinels[name]
        is_missing = (sentinels and is_sentinel(number, sentinels)) or self._is_outside(name, value)
        return math.nan if is_missing else number

    def _is_outside(self, name: str, value: Any) -> bool:
        if value is None or name not in self._ranges:
            return False
        (lower, upper), number = self._ranges[name], number_of(name, value)
        return (number < lower or number > upper) and not is_sentinel(number, self._sentinels[name])

    def _cleaned(self, name: str, cells: Array, found: Calculated) -> Array:
        if sentinels := self._sentinels[name]:
            cells = np.where(are_sentinels(cells, sentinels), np.nan, cells)
        if name in self._ranges:
            lower, upper = self._ranges[name]
            if (is_outside := (cells < lower) | (cells > upper)).any():
                found.outside[name], cells = is_outside, np.where(is_outside, np.nan, cells)
        return cells

    def _spacing(self, starts: Mask, times: Array) -> Spacing:
        elapsed = np.ones(len(times))
        if self._spec.time_column:
            elapsed = np.diff(times, prepend=np.nan)
            elapsed = np.where(np.isnan(elapsed), self._step, elapsed) / self._per
        return Spacing(_ages(starts), np.where(elapsed > 0, elapsed, np.nan))

    def _worked_out(
        self, found: Calculated, count: int, tested: dict[str, Array], spacing: Spacing | None
    ) -> Calculated:
        """Adds the calculated columns. The rows are in time order, if there is a `spacing`."""
        known = found.sources.copy()

        def work_out(names: Iterable[str]) -> None:
            for name in names:
                cells = _evaluate(formula := self._formulas.parsed[name], known, count, spacing)
                known[name] = cells if formula.gives_words else self._cleaned(name, cells, found)
                found.columns[name] = known[name]

        with np.errstate(all="ignore"):
            if self._running and spacing:
                work_out(self._first)
                is_idle = self._running.idle_rows(tested | found.columns, np.arange(count), None)
                spacing = spacing._replace(
                    ages=_ages((spacing.ages == 0) | is_idle | np.roll(is_idle, 1))
                )
            work_out(name for name in self.names if name not in known)
        return found


def with_calculated(
    spec: Spec, table: Mapping[str, Array], names: Iterable[str]
) -> dict[str, Array]:
    """Those columns as the model takes them, unless the table lacks all their raw tags."""
    sources = {name: spec.sources_of([name]) for name in names}
    names = [name for name, own in sources.items() if not (own and table.keys().isdisjoint(own))]
    count = max(map(len, table.values()), default=0)
    found = Calculator(spec, names).of_table(table, count).columns
    columns = {name: found[name] if name in found else table[name] for name in names}
    return numbered(ClassOutputs(spec), columns)


def number_of(name: str, value: Any) -> float:
    """A time counts in seconds since 1970. It may be given as that number, or as ISO 8601 text."""
    number = value
    if type(value) is not float:
        try:
            number = _converted(value)
        except (TypeError, ValueError, OverflowError):
            number = math.inf
    if abs(number) > LARGEST_READING:
        raise SampleError(
            f"The reading of {name!r} is {value!r:.40}; "
            f"it must be a number within ±{LARGEST_READING:g}, or null."
        )
    return number  # type: ignore[no-any-return]


def _converted(value: Any) -> float:
    if isinstance(value, str):
        with suppress(ValueError):
            return float(flag_of(value) or value.strip() or "nan")
        value = datetime.fromisoformat(value.strip())
    if value is None or value != value:
        return math.nan
    if isinstance(value, datetime):
        value = in_utc(value)
    return float(in_seconds(np.array(value)) if isinstance(value, np.datetime64) else value)


def _numbers(name: str, cells: Array) -> Array:
    if (kind := kind_of(cells)) == "time":
        return in_seconds(cells)
    if kind == "number" and not (np.abs(cells) > np.float64(LARGEST_READING)).any():
        return cells.astype(float, copy=False)
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells.tolist()):
        try:
            numbers[row] = number_of(name, cell)
        except SampleError as error:
            raise SampleError(f"Row {row + 1}: {error}") from None
    return numbers


def _ages(starts: Mask) -> Indices:
    rows = np.arange(len(starts))
    return np.asarray(rows - np.maximum.accumulate(np.where(starts, rows, 0)))


def _evaluate(
    formula: Formula, known: Mapping[str, Array], count: int, spacing: Spacing | None
) -> Array:
    """A word stands on the stack as its number in `words`."""
    stack: list[Array] = []
    words: list[str | None] = [None]
    for kind, text, _, arity, window in formula.operations:
        if kind == "column":
            stack.append(known[text])
        elif not arity:
            stack.append(np.full(count, float(text if kind == "number" else len(words))))
            words += [text] * (kind == "word")
        else:
            apply = (FUNCTIONS if kind == "function" else OPERATORS)[text].apply
            result = apply(spacing, stack[-1], window) if window else apply(*stack[-arity:])
            stack[-arity:] = [np.where(np.abs(result) <= LARGEST_READING, result, np.nan)]
    if formula.gives_words:
        return np.take(np.array(words, dtype=object), np.nan_to_num(stack[0]).astype(int))
    return stack[0]
