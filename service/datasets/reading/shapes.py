"""Long tables and time/value pairs, taken apart into one signal per tag."""

import re
from dataclasses import replace

import polars as pl

from engine.names import fold, listing
from service.datasets.reading import quality, vocabulary
from service.datasets.reading.grid import ambiguous
from service.datasets.reading.kinds import Interpreter
from service.datasets.reading.resampling import Signal
from service.datasets.reading.times import looks_like_times
from service.datasets.schemas import ReadOptions
from service.datasets.table import Column, Table, check_size, frame_of
from service.settings import Settings

_HOUSEKEEPING = r"^\$RT_\w+\$$"  # WinCC logs its own starts and stops


def _holds_times(column: Column) -> bool:
    return column.kind == "time" or (column.kind == "text" and looks_like_times(column.values))


def long_parts(table: Table, options: ReadOptions) -> tuple[Column, Column, Column] | None:
    """The columns of tags, times and values, if the table has one reading a row."""
    if options.shape not in (None, "long"):
        return None

    def pick(given: str | None, pattern: re.Pattern[str]) -> list[Column]:
        if given:
            return [table.find(given, "the file")]
        return [column for column in table.columns if pattern.fullmatch(fold(column.name))]

    times = pick(options.time_column, vocabulary.LONG_TIME)
    times = list(filter(_holds_times, times)) or times or list(filter(_holds_times, table.columns))
    tags = pick(options.tag_column, vocabulary.LONG_TAG)
    parts = {
        "tag_column": sorted(tags, key=lambda column: fold(column.name).endswith("id")),
        "time_column": times,
        "value_column": pick(options.value_column, vocabulary.LONG_VALUE),
    }
    is_asked = options.shape or options.tag_column or options.value_column
    if lacking := [option for option, found in parts.items() if not found]:
        if is_asked:
            raise ambiguous(f"To read a long table, set {' and '.join(f'`{o}`' for o in lacking)}.")
        return None
    tag, time, value = (found[0] for found in parts.values())
    return (tag, time, value) if is_asked or len(table.columns) <= 10 else None


def long_signals(
    table: Table,
    parts: tuple[Column, Column, Column],
    options: ReadOptions,
    interpreter: Interpreter,
    settings: Settings,
) -> list[Signal]:
    notes, judge = table.notes, quality.row_quality(table, options, is_long=True)
    used = {column.name for column in (*parts, judge) if column}
    if unused := [column.name for column in table.columns if column.name not in used]:
        notes.append(f"Columns {listing(unused)} play no part in a long table and were left out.")
    names = parts[0].as_text()
    is_reading = ~names.str.contains(_HOUSEKEEPING).fill_null(True)
    if not is_reading.any():
        raise ambiguous(f"No row names a tag in column {parts[0].name!r}. Check `tag_column`.")
    if skipped := (~is_reading).sum():
        notes.append(f"{skipped} rows have no tag or are the logger's own, and were left out.")
    names = names.filter(is_reading)
    check_size(0, names.n_unique(), settings)
    time, value = (column.holding(column.values.filter(is_reading)) for column in parts[1:])
    times = interpreter.read_times(time, names)
    notes.append(
        f"This is a long table, with tags in {parts[0].name!r} and readings in {value.name!r}."
    )
    bad = pl.repeat(False, len(names), eager=True)
    if judge:
        bad = quality.distrusted(
            judge.holding(judge.values.filter(is_reading)), options.quality_scheme
        )
    frame = frame_of([names, times, value.values, bad])
    return [
        Signal(own["1"], quality.without(own["3"], Column(own["0"][0], own["2"]), notes))
        for own in frame.partition_by("0")
    ]


def has_pairs(table: Table, options: ReadOptions) -> bool:
    times, values = table.columns[::2], table.columns[1::2]
    if options.shape == "pairs" and len(times) != len(values):
        raise ambiguous(
            f"Pairs need an even number of columns, not {len(table.columns)}. Check `shape`."
        )
    if options.shape or len(times) != len(values) or len(times) < 2:
        return options.shape == "pairs"
    if any(map(_holds_times, values)):
        return False
    # `start, temperature, end, pressure` are the columns of one batch, not two signals.
    is_named = all(
        vocabulary.TIME_OF_PAIR.fullmatch(fold(time.name))
        and vocabulary.VALUE_OF_PAIR.fullmatch(value.name)
        for time, value in zip(times, values, strict=True)
    )
    is_an_event = re.compile(r"start|begin|end|finish|stop").search
    return is_named or all(_holds_times(c) and not is_an_event(fold(c.name)) for c in times)


def paired_signals(table: Table, interpreter: Interpreter) -> list[Signal]:
    times, values = table.columns[::2], table.columns[1::2]
    # Read as one column, since a short one may not show whether the day or the month is first.
    runs = pl.int_range(len(table) * len(times), eager=True) // len(table)
    stacked = pl.concat(
        [c.values if c.kind == "time" else c.as_text() for c in times], how="vertical"
    )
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
    if value.name and not vocabulary.LONG_VALUE.fullmatch(fold(value.name)):
        return value.name
    match = vocabulary.TIME_OF_PAIR.fullmatch(time.name.lower())
    return time.name[: match.end(1)] if match else time.name


def time_of_wide(table: Table, options: ReadOptions) -> Column:
    if options.time_column:
        return table.find(options.time_column, "the file")
    for column in table.columns:
        if _holds_times(column) or vocabulary.TIME.fullmatch(fold(column.name)):
            return column
    raise ambiguous("Resampling needs a column of times. Name it in `time_column`.")


def is_index(column: Column) -> bool:
    """A time or an id, which says where a row belongs and has no quality of its own."""
    name = fold(column.name)
    return _holds_times(column) or bool(
        vocabulary.TIME.fullmatch(name) or vocabulary.IDENTIFIER.fullmatch(name)
    )
