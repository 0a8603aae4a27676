"""Deciding whether a column holds numbers, times or text, and reading it as that."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from engine.hosting import HostedModel, listing
from service.datasets.reading import vocabulary
from service.datasets.reading.clocks import seconds_of
from service.datasets.reading.grid import ambiguous
from service.datasets.reading.measurements import Measurement, measurements_among
from service.datasets.reading.missing import Sentinels, note_lost_text
from service.datasets.reading.numbers import DECIMAL, FRAGILE, NumberReader
from service.datasets.reading.suffixes import with_units_read
from service.datasets.reading.times import TimeReader
from service.datasets.schemas import Kind, ReadOptions
from service.datasets.table import Column
from service.runtime.errors import InvalidError
from service.values.serials import are_evidently_times, are_unusual_days, may_be_times
from service.values.stamps import looks_like_times

# Why cells that begin like a number or a time are neither.
_REASONS = {
    r"^\d+:\d\d": "goes with no date. `number_columns` reads h:mm:ss as seconds.",
    r"\d.*\d:\d\d|^\d+\D+\d+\D+\d{4}|\d{8}": "is no known form of time. ISO 8601 always is.",
    r"^\d+\pL$": "may be a label. `number_columns` takes its letter as a unit.",
    r"^\W{0,3}\d[\d.,]*(\W|$)": "is not one number. `number_columns` makes it missing.",
}


class Interpreter:
    def __init__(self, numbers: NumberReader, options: ReadOptions, notes: list[str]) -> None:
        self._numbers, self._times = numbers, TimeReader(options, notes)
        self._sentinels, self._notes = Sentinels(options.sentinels, notes), notes

    def read(self, columns: list[Column], kinds: Mapping[str, Kind]) -> list[Column]:
        """Reads each column as the kind given for its name, or else as its cells suggest."""
        measured = measurements_among([c for c in columns if c.name not in kinds], self._numbers)
        return [self._read(c, kinds.get(c.name), measured.get(c.name)) for c in columns]

    def _read(self, column: Column, kind: Kind | None, measured: Measurement | None) -> Column:
        if measured:
            self._notes += measured.notes
            read = column.holding(measured.numbers)
        elif kind == "time" or column.kind == "time":
            return column.holding(self.read_times(column))
        elif kind == "text":
            return column.holding(column.as_text())
        else:
            read = self._read_text(column, kind == "number") if column.kind == "text" else column
        if not kind and read.kind != "time" and (times := self._as_times(column, read)) is not None:
            first = times.drop_nulls()[0]
            self._notes.append(f"Column {column.name!r} holds times as numbers, from {first}.")
            return column.holding(times)
        return self._sentinels.cleared(read) if read.kind == "number" else read

    def read_times(self, column: Column, series: pl.Series | None = None) -> pl.Series:
        cells, name = column.values, column.name
        if column.kind == "time":
            return self._times.in_utc(cells, name, series)
        if column.kind == "text" and looks_like_times(cells):
            times = self._times.from_text(cells, name, series)
        else:
            numbers = cells if column.kind == "number" else self._numbers.read(cells, name, [])
            if (found := self._times.from_numbers(column, numbers, series)) is None:
                raise ambiguous(
                    f"Column {name!r} does not hold times: it starts with "
                    f"{listing(cells.drop_nulls().head(3))}. Check `time_column` and `shape`."
                )
            times = found
        note_lost_text(name, column.as_text().filter(times.is_null()).drop_nulls(), self._notes)
        return times

    def closing_notes(self) -> list[str]:
        notes = ["The decimal mark is a comma."] if self._numbers.used_comma else []
        if self._times.assumed_utc:
            notes.append("Times without an offset were taken as UTC. `timezone` sets their zone.")
        if unmet := self._sentinels.unmet:
            notes.append(f"No cell holds {listing(sorted(unmet))}, named in `sentinels`.")
        return notes

    def _as_times(self, column: Column, read: Column) -> pl.Series | None:
        numbers = read.values if read.kind == "number" else pl.Series([None], dtype=pl.Float64)
        if are_numeric_times(column.name, numbers):
            return self._times.from_numbers(column, numbers)
        if may_be_times(numbers) and not vocabulary.IDENTIFIER.fullmatch(column.name.lower()):
            self._notes.append(f"If column {column.name!r} holds times, name it in `time_columns`.")
        return None

    def _read_text(self, column: Column, must_be_numbers: bool) -> Column:
        cells, name = column.values, column.name
        is_named_time = vocabulary.TIME.fullmatch(name.lower())  # nanoseconds have 19 digits
        if not must_be_numbers and not is_named_time and _are_identifiers(name, cells):
            self._notes.append(f"Column {name!r} looks like identifiers and is kept as text.")
            return column
        if not must_be_numbers and looks_like_times(cells):
            try:
                return column.holding(self.read_times(column))
            except InvalidError as doubt:  # it matters only if somebody uses the column
                self._notes.append(f"{doubt} Until then it is text.")
                return column
        found: list[str] = []
        read = column.holding(self._numbers.read(cells, name, found))
        may_be_numbers = must_be_numbers or not vocabulary.IDENTIFIER.fullmatch(name.lower())
        if read.values.count() < cells.count() and may_be_numbers:
            if (seconds := seconds_of(column, must_be_numbers)) is not None:
                found.append(f"Column {name!r} holds durations, and is now in seconds.")
                read = replace(column, values=seconds, unit="s")
            else:
                numbers, reader = read.values, self._numbers
                read = with_units_read(column, numbers, reader, must_be_numbers, found) or read
        self._notes += found
        return self._settled(column, read, must_be_numbers, is_explained=bool(found))

    def _settled(self, column: Column, read: Column, is_forced: bool, is_explained: bool) -> Column:
        """`read` has the cells that are numbers. The rest are states, missing, or make it text."""
        cells, name, numbers = column.values, column.name, read.values
        others = cells.filter(numbers.is_null()).drop_nulls()
        if others.is_empty():
            return read
        words = others.filter(~others.str.contains(vocabulary.NO_READING))
        if (states := self._read_states(cells, numbers, words, name, is_forced)) is not None:
            numbers, others = states, cells.filter(states.is_null()).drop_nulls()
            read = replace(read, states=_words_for(cells, states))
        elif len(words) and not is_forced and not _is_measurement(name, numbers, words):
            if reason := _why_text(name, numbers, words, is_explained):
                self._notes.append(f"Column {name!r} is kept as text: {reason}")
            return column
        note_lost_text(name, others, self._notes)
        return read.holding(numbers)

    def _read_states(
        self, cells: pl.Series, numbers: pl.Series, words: pl.Series, name: str, is_forced: bool
    ) -> pl.Series | None:
        if words.is_empty() or not numbers.drop_nulls().is_in([0.0, 1.0]).all():
            return None
        lowered = words.str.to_lowercase()
        found = set(lowered.unique().head(3))
        pairs = [pair for pair in HostedModel.state_words if found == set(pair)]
        # The commonest pairs are recognised from one word alone, even among a few stray ones.
        for pair in HostedModel.state_words[:3]:
            if lowered.is_in(pair).sum() > 0.8 * len(words):
                pairs.append(pair)
        if not pairs and is_forced and len(found) == 2 and not numbers.count():
            pairs = [(min(found), max(found))]
        if not pairs or (vocabulary.IDENTIFIER.fullmatch(name.lower()) and not is_forced):
            return None
        low, high = pairs[0]
        self._notes.append(f"In column {name!r}, {low!r} is 0 and {high!r} is 1.")
        states = cells.str.to_lowercase().replace_strict({low: 0.0, high: 1.0}, default=None)
        return states.fill_null(numbers)


def _words_for(cells: pl.Series, states: pl.Series) -> list[str] | None:
    """The commonest spellings of 0 and of 1, if the cells have a known word for each."""
    found = []
    for flag in (0, 1):
        counts = Counter(cells.filter(states == flag).head(1000))
        found += [
            word for word, _ in counts.most_common() if HostedModel.flag_of(word) == str(flag)
        ][:1]
    return found if len(found) == 2 else None


def are_numeric_times(name: str, numbers: pl.Series) -> bool:
    """Judges by name or by content. The numbers may still be out of range for a time."""
    if vocabulary.TIME.fullmatch(name.lower()) and not are_unusual_days(numbers):
        return True
    return are_evidently_times(numbers) and not vocabulary.IDENTIFIER.fullmatch(name.lower())


def _why_text(name: str, numbers: pl.Series, words: pl.Series, is_explained: bool) -> str | None:
    """Explains why a column that nearly held numbers or times is kept as text."""
    example, sample = repr(words[0][:60]), words.head(200)
    if numbers.count():
        return f"it mixes numbers with text such as {example}. `number_columns` makes that missing."
    if is_explained or vocabulary.IDENTIFIER.fullmatch(name.lower()):
        return None
    for pattern, reason in _REASONS.items():
        if 2 * int(sample.str.contains(pattern).sum()) > len(sample):
            return f"{example} {reason}"
    return None


def _are_identifiers(name: str, cells: pl.Series) -> bool:
    """Detects text that would not survive as a number: 00123, a long serial, 2025.10 or 25E01."""
    is_id = vocabulary.UNIT_ID.fullmatch(name.lower())
    if is_id and cells.str.contains(r"^[0-9]+([.,][0-9]*[1-9]0+|[eE][0-9]+)$").any():
        return True
    if cells.head(100).str.contains(DECIMAL).any():
        return False
    fragile = cells.str.contains(FRAGILE)
    return bool(fragile.any()) and not cells.str.contains(r"^-[0-9]|^[0-9]*[.,][0-9]+$").any()


def _is_measurement(name: str, numbers: pl.Series, words: pl.Series) -> bool:
    """Whether it is mostly numbers, or fractional ones mixed with a few site-specific states."""
    if vocabulary.IDENTIFIER.fullmatch(name.lower()):
        return False
    has_fractions = (numbers != numbers.round()).any()
    are_states = words.n_unique() <= 5 and words.str.contains(r"^\W?\d").sum() <= numbers.count()
    return numbers.count() > len(words) or (has_fractions and are_states)
