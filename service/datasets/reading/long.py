"""Long tables, which have one reading a row: a historian's by time, a laboratory's by batch."""

import re
from dataclasses import dataclass

import polars as pl

from engine.hosting import canonical, listing
from service.datasets.reading import quality, vocabulary
from service.datasets.reading.grid import ambiguous
from service.datasets.reading.kinds import Interpreter
from service.datasets.reading.resampling import Signal
from service.datasets.reading.shapes import holds_times
from service.datasets.schemas import ReadOptions
from service.datasets.table import Column, Table, check_size, frame_of
from service.runtime.settings import Settings

_HOUSEKEEPING = r"^\$RT_\w+\$$"  # WinCC logs its own starts and stops
_LOGGER_STOPS = "$RT_OFF$"


@dataclass(frozen=True)
class Parts:
    tags: Column
    values: Column
    index: Column  # the time or the id that a reading belongs to
    is_by_id: bool
    others: list[Column]


def parts_of(table: Table, options: ReadOptions) -> Parts | None:
    if options.shape not in (None, "long"):
        return None

    def pick(given: str | None, pattern: re.Pattern[str]) -> list[Column]:
        if given:
            return [table.find(given, "the file")]
        return [column for column in table.columns if pattern.fullmatch(canonical(column.name))]

    tags = pick(options.tag_column, vocabulary.LONG_TAG)
    tags.sort(key=lambda c: (bool(vocabulary.VAGUE_TAG.fullmatch(canonical(c.name))), _is_id(c)))
    values = pick(options.value_column, vocabulary.LONG_VALUE)
    times = [c for c in pick(options.time_column, vocabulary.LONG_TIME) if c.values.count()]
    times = list(filter(holds_times, times)) or times or list(filter(holds_times, table.columns))
    ids = pick(options.id_column, vocabulary.UNIT_ID)
    if tags and not options.id_column:
        wants_times = options.time_column or options.interval_seconds
        ids = [c for c in ids if not wants_times and _has_each_tag_once(c, tags[0])]
    is_asked = options.shape or options.tag_column or options.value_column or options.id_column
    found = {"tag_column": tags, "time_column": ids or times, "value_column": values}
    if lacking := [f"`{option}`" for option, columns in found.items() if not columns]:
        if is_asked:
            raise ambiguous(f"To read a long table, set {' and '.join(lacking)}.")
        return None
    index = (ids or times)[0]
    typed = [c for c in values if re.match("float|int|string", canonical(c.name))] or values[:1]
    others = [c for c in table.columns if all(c is not part for part in (tags[0], index, *typed))]
    if not is_asked and _may_be_wide(tags[0], others):
        table.notes.append(
            f"If {tags[0].name!r} names the reading in each row, set `shape` to long."
        )
        return None
    if len(typed) > 1:  # Ignition has a column for each type
        typed = [typed[0].holding(pl.select(pl.coalesce(c.as_text() for c in typed)).to_series())]
    return Parts(tags[0], typed[0], index, bool(ids), others)


def _is_id(column: Column) -> bool:
    return canonical(column.name).endswith("id")


def _has_each_tag_once(ids: Column, tags: Column) -> bool:
    pairs = frame_of([ids.values, tags.values]).drop_nulls()
    return ids.values.n_unique() < pairs.n_unique() == len(pairs)


def _may_be_wide(tags: Column, others: list[Column]) -> bool:
    """`Name` and `Result` may be an operator and an assay, among other measurements."""
    if not vocabulary.VAGUE_TAG.fullmatch(canonical(tags.name)):
        return False
    count = tags.values.n_unique()
    return count == len(tags.values) or any(
        frame_of([tags.values, column.values]).n_unique() > count
        for column in others
        if column.as_text().str.contains(r"^-?\d+[.,]\d+$").any()
    )


def signals_of(
    table: Table, parts: Parts, options: ReadOptions, interpreter: Interpreter, settings: Settings
) -> list[Signal]:
    readings = _readings(table, parts, options, settings)
    stops = parts.index.values.filter(parts.tags.as_text().eq_missing(_LOGGER_STOPS))
    stamps = parts.index.holding(pl.concat([readings["index"], stops]))
    runs = readings["tag"].extend_constant(_LOGGER_STOPS, len(stops))
    times = interpreter.read_times(stamps, runs)
    readings, stops = readings.with_columns(index=times[: len(readings)]), times[len(readings) :]
    stops = stops.filter((stops > readings["index"].min()) & (stops < readings["index"].max()))
    signals = []
    for of_tag in readings.partition_by("tag"):
        column = Column(of_tag["tag"][0], of_tag["value"])
        column = quality.without(of_tag["bad"], column, table.notes)
        # While the logger is off, the last reading no longer holds.
        ended = column.holding(pl.concat([column.values.clear(len(stops)), column.values]))
        signals.append(Signal(pl.concat([stops, of_tag["index"]]), ended))
    return signals


def pivoted(table: Table, parts: Parts, options: ReadOptions, settings: Settings) -> list[Column]:
    """A row for each id. Columns that say one thing of each id, such as its date, are kept."""
    pairs = frame_of([parts.index.values]).with_row_index().drop_nulls()
    firsts = pairs.unique("0", keep="first", maintain_order=True)["index"]
    kept = [
        c
        for c in (parts.index, *parts.others)
        if frame_of([parts.index.values, c.values]).n_unique() == parts.index.values.n_unique()
        and not vocabulary.QUALITY.fullmatch(canonical(c.name))
    ]
    columns = [column.holding(column.values.gather(firsts)) for column in kept]
    readings = _readings(table, parts, options, settings, kept)
    check_size(len(firsts), readings["tag"].n_unique() + len(kept), settings)
    if nameless := readings["index"].null_count():
        table.notes.append(f"{nameless} readings have no {parts.index.name!r} and were left out.")
    ids = columns[0].values.to_frame("index")
    for of_tag in readings.drop_nulls("index").partition_by("tag"):
        tag, last = of_tag["tag"][0], of_tag.unique("index", keep="last")
        if repeats := len(of_tag) - len(last):
            table.notes.append(f"{repeats} readings of {tag!r} have a later one, which was kept.")
        found = ids.join(last, on="index", how="left", maintain_order="left")
        bad = found["bad"].fill_null(False)
        columns.append(quality.without(bad, Column(tag, found["value"]), table.notes))
    return columns


def _readings(
    table: Table,
    parts: Parts,
    options: ReadOptions,
    settings: Settings,
    kept: list[Column] | None = None,
) -> pl.DataFrame:
    """The rows that are readings: their tag, index and value, and whether their quality is bad."""
    notes, judge = table.notes, quality.row_quality(table, options, is_long=True)
    tags = parts.tags.as_text()
    is_reading = ~tags.str.contains(_HOUSEKEEPING).fill_null(True)
    if not is_reading.any():
        raise ambiguous(f"No row names a tag in column {parts.tags.name!r}. Check `tag_column`.")
    notes.append(
        f"This is a long table by {parts.index.name!r}, with tags in {parts.tags.name!r} and "
        f"readings in {parts.values.name!r}."
    )
    if skipped := (~is_reading).sum():
        notes.append(f"{skipped} rows have no tag or are the logger's own, and were left out.")
    used = [judge, *(kept or [])]
    unused = [column for column in parts.others if all(column is not part for part in used)]
    for asset in [c for c in unused if vocabulary.ASSET.fullmatch(canonical(c.name))]:
        if frame_of([asset.values, tags]).n_unique() > tags.n_unique():
            tags = (asset.as_text() + " " + tags).fill_null(tags)
            unused = [column for column in unused if column is not asset]
            notes.append(f"Tags repeat across {asset.name!r}, so their names start with it.")
    if unused:
        names = listing(column.name for column in unused)
        notes.append(f"Columns {names} play no part in a long table and were left out.")
    check_size(0, tags.n_unique(), settings)
    frame = pl.DataFrame({"tag": tags, "index": parts.index.values, "value": parts.values.values})
    if not judge:
        return frame.filter(is_reading).with_columns(bad=False)
    judge = judge.holding(judge.values.filter(is_reading))
    return frame.filter(is_reading).with_columns(
        bad=quality.distrusted(judge, options.quality_scheme)
    )
