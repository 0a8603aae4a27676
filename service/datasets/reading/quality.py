"""Quality columns, which say whether a reading can be trusted."""

from collections.abc import Callable
from dataclasses import replace

import polars as pl

from engine.hosting import canonical, listing
from service.datasets.reading import vocabulary
from service.datasets.reading.grid import ambiguous
from service.datasets.schemas import ReadOptions
from service.datasets.table import Column, Table

_IS_GOOD: dict[str, Callable[[pl.Series], pl.Series]] = {
    "opc_da": lambda code: (code & 0xC0) == 0xC0,
    "opc_ua": lambda code: (code & 0xC000_0000) == 0,
    "proficy": lambda code: code == 3,
    "wincc": lambda code: code == 1,
    "wonderware": lambda code: code == 0,
    "ip21": lambda code: code.is_in([0, 4]),
}
_GOOD_WORD = r"(?i)^(good.*|gut|ok|true|valid|yes)$"
_BAD_WORD = (
    r"(?i)^(bad.*|schlecht|uncertain.*|questionable|suspect|doubtful|stale|error.*|false|invalid"
    r"|no)$"
)


def _codes(text: pl.Series) -> pl.Series:
    hexadecimal = text.str.extract(r"^0[xX]([0-9a-fA-F]{1,8})$").str.to_integer(base=16)
    return text.cast(pl.Int64, strict=False).fill_null(hexadecimal)


def is_quality(column: Column) -> bool:
    text = column.as_text().drop_nulls().head(10_000)
    known = text.str.contains(f"{_GOOD_WORD}|{_BAD_WORD}") | _codes(text).is_not_null()
    return len(text) > 0 and int(known.sum()) >= 0.8 * len(text)


def distrusted(column: Column, scheme: str | None) -> pl.Series:
    """Where the quality is anything but good. An empty cell condemns nothing."""
    text = column.as_text()
    if vocabulary.DOUBT.fullmatch(canonical(column.name)):
        return text.str.contains("(?i)^(true|yes|1)$").fill_null(False)
    codes, is_good = _codes(text), text.str.contains(_GOOD_WORD)
    if codes.count():
        if scheme not in _IS_GOOD:
            seen = listing(codes.drop_nulls().unique().sort().head(5))
            raise ambiguous(
                f"Column {column.name!r} holds quality codes ({seen}), which mean nothing without "
                f"their scheme. Set `quality_scheme` to {', '.join(_IS_GOOD)}, or to ignore."
            )
        is_good = _IS_GOOD[scheme](codes).fill_null(is_good)
    return ~is_good.fill_null(True)


def apply_qualities(columns: list[Column], options: ReadOptions, notes: list[str]) -> list[Column]:
    """In a wide table, `FT-101 Quality` judges `FT-101`, and is then dropped."""
    if options.quality_scheme == "ignore":
        return columns
    tags = {canonical(_without_suffix(c.name)): position for position, c in enumerate(columns)}
    judged: dict[int, Column | None] = dict(enumerate(columns))
    for position, column in enumerate(columns):
        match = vocabulary.QUALITY_OF_TAG.fullmatch(canonical(column.name))
        if not match or match[1] not in tags or not is_quality(column):
            continue
        # `Pump Status` is as likely to be a signal of its own, unless it says good or bad.
        is_vague = match[3] in ("status", "q") and not options.quality_scheme
        if is_vague and not column.as_text().str.contains("(?i)^(good|bad)").any():
            continue
        if target := judged[tags[match[1]]]:
            bad = distrusted(column, options.quality_scheme)
            judged[position], judged[tags[match[1]]] = None, without(bad, target, notes)
    return [column for column in judged.values() if column]


def row_quality(table: Table, options: ReadOptions, is_long: bool) -> Column | None:
    """The column that judges whole rows. In a wide table, `Quality` is more likely an output."""
    if options.quality_scheme == "ignore":
        return None
    if options.quality_column:
        return table.find(options.quality_column, "the file")
    named = [c for c in table.columns if vocabulary.QUALITY.fullmatch(canonical(c.name))]
    if not is_long and not options.quality_scheme:
        table.notes += [
            f"If column {c.name!r} judges the readings of its row, name it in `quality_column`."
            for c in named
            if c.as_text().str.contains("(?i)^bad").any()
        ]
        return None
    # Wonderware writes both Quality and OPCQuality.
    named.sort(
        key=lambda c: (
            canonical(c.name).startswith("opc") != str(options.quality_scheme).startswith("opc")
        )
    )
    judge = next(filter(is_quality, named), None)
    if not judge and (words := [word for c in named for word in c.as_text().drop_nulls()[:1]]):
        table.notes.append(
            f"Column {named[0].name!r} holds words such as {words[0]!r}, which are not known as "
            "qualities. No reading was dropped for its quality."
        )
    return judge


def without(bad: pl.Series, column: Column, notes: list[str]) -> Column:
    if count := column.values.filter(bad).count():
        notes.append(f"In column {column.name!r}, {count} readings of bad quality became missing.")
    every = bad if column.distrusted is None else bad | column.distrusted
    return replace(column, values=column.values.set(bad, None), distrusted=every)


def _without_suffix(name: str) -> str:
    match = vocabulary.VALUE_OF_PAIR.fullmatch(name)
    return match[1] if match else name
