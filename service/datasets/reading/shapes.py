"""Where a table has its times: in one column, in two, or beside each column of readings."""

import re
from dataclasses import replace

import polars as pl

from engine.hosting import canonical
from service.datasets.reading import vocabulary
from service.datasets.reading.grid import ambiguous
from service.datasets.reading.kinds import Interpreter
from service.datasets.reading.resampling import Signal
from service.datasets.reading.times import looks_like_times
from service.datasets.schemas import ReadOptions
from service.datasets.table import Column, Table


def holds_times(column: Column) -> bool:
    return column.kind == "time" or (column.kind == "text" and looks_like_times(column.values))


def with_clocks_joined(table: Table) -> Table:
    """A column of dates takes in the column of times of day that follows it."""
    columns = table.columns[:1]
    for column in table.columns[1:]:
        dates = columns[-1]
        if (
            vocabulary.CLOCK.fullmatch(canonical(column.name))
            and column.kind == dates.kind == "text"
            and _begins_with(column, r"^\d\d?:\d\d")
            and _begins_with(dates, r"^[^:]+$")
            and looks_like_times(dates.values)
        ):
            columns[-1] = dates.holding(
                (dates.values + " " + column.values).fill_null(dates.values)
            )
            table.notes.append(f"The times of day in {column.name!r} were added to {dates.name!r}.")
        else:
            columns.append(column)
    return Table(columns, table.notes)


def _begins_with(column: Column, pattern: str) -> bool:
    sample = column.values.drop_nulls().head(200)
    return len(sample) > 0 and bool(sample.str.contains(pattern).all())


def oldest_first(columns: list[Column], notes: list[str]) -> list[Column]:
    """Lags and folds take a row's place for its place in time."""
    time = next((column for column in columns if column.kind == "time"), None)
    steps = time.values.drop_nulls().to_physical().diff().drop_nulls() if time else pl.Series([])
    if not time or (steps >= 0).all():
        return columns
    if (steps > 0).any() or (steps < 0).sum() < 2:
        notes.append(f"The rows are not in order of {time.name!r}. Lags follow the file's order.")
        return columns
    notes.append(f"The rows were newest first by {time.name!r}, and are now oldest first.")
    return [column.holding(column.values.reverse()) for column in columns]


def has_pairs(table: Table, options: ReadOptions) -> bool:
    times, values = table.columns[::2], table.columns[1::2]
    if options.shape == "pairs" and len(times) != len(values):
        raise ambiguous(
            f"Pairs need an even number of columns, not {len(table.columns)}. Check `shape`."
        )
    if options.shape or len(times) != len(values) or len(times) < 2:
        return options.shape == "pairs"
    if any(map(holds_times, values)):
        return False
    # `start, temperature, end, pressure` are the columns of one batch, not two signals.
    is_named = all(
        vocabulary.TIME_OF_PAIR.fullmatch(canonical(time.name))
        and vocabulary.VALUE_OF_PAIR.fullmatch(value.name)
        for time, value in zip(times, values, strict=True)
    )
    time_names, value_names = ({re.sub(r"[\W\d_]", "", c.name) for c in s} for s in (times, values))
    is_alike = len(time_names) == 1 or value_names <= {"", "Value", "value"}
    is_after_tags = all(v.name in t.name for t, v in zip(times, values, strict=True))
    return is_named or ((is_alike or is_after_tags) and all(map(holds_times, times)))


def paired_signals(table: Table, interpreter: Interpreter) -> list[Signal]:
    times, values = table.columns[::2], table.columns[1::2]
    # Read as one column, since a short one may not show whether the day or the month is first.
    runs = pl.int_range(len(table) * len(times), eager=True) // len(table)
    is_mixed = len({column.values.dtype for column in times}) > 1
    stacked = pl.concat([c.values.cast(pl.String) if is_mixed else c.values for c in times])
    moments = interpreter.read_times(Column(times[0].name or "time", stacked), runs)
    table.notes.append("The table has a column of times for each column of readings.")
    return [
        Signal(
            moments.slice(index * len(table), len(table)), replace(value, name=_tag(time, value))
        )
        for index, (time, value) in enumerate(zip(times, values, strict=True))
    ]


def _tag(time: Column, value: Column) -> str:
    if match := vocabulary.VALUE_OF_PAIR.fullmatch(value.name):
        return match[1]
    if value.name and not vocabulary.LONG_VALUE.fullmatch(canonical(value.name)):
        return value.name
    match = vocabulary.TIME_OF_PAIR.fullmatch(time.name.lower())
    return time.name[: match.end(1)] if match else time.name


def time_of_wide(table: Table, options: ReadOptions) -> Column:
    if options.time_column:
        return table.find(options.time_column, "the file")
    for column in table.columns:
        if holds_times(column) or vocabulary.TIME.fullmatch(canonical(column.name)):
            return column
    raise ambiguous("Resampling needs a column of times. Name it in `time_column`.")


def is_index(column: Column) -> bool:
    """A time or an id, which says where a row belongs and has no quality of its own."""
    name = canonical(column.name)
    return holds_times(column) or bool(
        vocabulary.TIME.fullmatch(name) or vocabulary.IDENTIFIER.fullmatch(name)
    )
