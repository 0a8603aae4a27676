"""What each column is for, by its name and by its readings."""

import re
from collections.abc import Iterator
from itertools import compress, groupby

import numpy as np
import polars as pl

from engine.hosting import HostedModel, InputLimits
from service.datasets.reading.tags import FASTEST_LABORATORY
from service.datasets.reading.vocabulary import IDENTIFIER
from service.datasets.table import Column, Integers, Numbers
from service.training.proposing import words

FEWEST_READINGS = 5
_FEWEST_ROWS_EACH = 10  # of a batch, or of a grade
_MOST_LABELS = 50
_FEWEST_CHANNELS = 20
_SMOOTH = 0.9  # the correlation between a spectrum's neighbouring channels
_THE_SAME = 0.999
_SAMPLE_SIZE = 2000
_FEWEST_ROWS_PER_RESULT = 3
_STEADY = 0.7
_FEWEST_LEVELS = 6
_CHANNEL = re.compile(r"(\D*)\d+(?:[.,]\d+)?(\D*|\s*cm-1\W?)")


def batch_id(columns: list[Column]) -> Column | None:
    """Only the first column so named counts, since later ones tend to be raw materials' lots."""
    first = next((c for c in _named(columns, words.BATCH) if _is_label(c)), None)
    return first if first and _groups(first, len(first.values)) else None


def label(columns: list[Column], name: re.Pattern[str]) -> Column | None:
    """Finds a column of grades or of phases."""
    return next((c for c in _named(columns, name) if _groups(c, _MOST_LABELS)), None)


def running(columns: list[Column]) -> tuple[Column, list[str]] | None:
    """Finds the plant's running flag and its values. One that is mostly off is a spare pump's."""
    for column in (*_named(columns, words.RUNNING), *_named(columns, words.STATE)):
        if column.values.n_unique() > _MOST_LABELS:
            continue
        texts = column.as_text().drop_nulls()
        states = sorted(texts.unique())
        values = [state for state in states if words.RUNS.fullmatch(state.lower())]
        if states == ["0", "1"] and words.RUNNING.fullmatch(column.name.lower()):
            values = ["1"]
        if values and 2 * texts.is_in(values).sum() > len(texts):
            return column, values
    return None


def is_class(column: Column) -> bool:
    """Whether a column of a few words is named like a result, or holds verdicts such as `fail`."""
    if not (column.kind == "text" or column.states):
        return False
    cells = column.as_written().drop_nulls()
    found = cells.str.strip_chars().str.to_lowercase().unique()
    most = min(InputLimits.classes, len(cells) // FEWEST_READINGS)
    if not 1 < len(found) <= most or found.cast(pl.Float64, strict=False).count():
        return False
    name = column.name.lower()
    is_named = words.RESULT.fullmatch(name) or words.VERDICT.fullmatch(name)
    return bool(is_named) or all(map(words.VERDICTS.fullmatch, found))


def is_idle(column: Column) -> bool:
    """Whether the column is almost empty, or constant."""
    return column.values.count() < FEWEST_READINGS or column.values.min() == column.values.max()


def is_numbering(column: Column) -> bool:
    """Whether the column holds ids, or a row count that may start again with each batch."""
    values = column.values.drop_nulls().to_numpy()
    if (values[:_SAMPLE_SIZE] % 1).any():
        return False
    return bool(IDENTIFIER.fullmatch(column.name.lower()) or np.mean(np.diff(values) == 1) > 0.9)


def in_time_order(count: int, clock: Column | None) -> Integers:
    """The rows that have a time, earliest first. Without a clock, the table's order counts."""
    if not clock:
        return np.arange(count)
    return np.argsort(clock.values.to_numpy(), kind="stable")[: clock.values.count()]


def quiet(columns: list[Column], rows: Integers) -> list[Column]:
    """Those that are worth a closer look as totalisers or as filled-in results."""
    return list(
        compress(columns, ~HostedModel.are_noisy((c.values.to_numpy() for c in columns), rows))
    )


def is_totaliser(column: Column, batches: Integers | None, is_timed: bool) -> bool:
    """A table without times may be sorted by a measurement, but that rises by uneven steps."""
    values = column.values.to_numpy()
    if not HostedModel.is_totaliser(values, batches) or words.RESULT.fullmatch(column.name.lower()):
        return False
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    low, high = np.quantile(steps, [0.4, 0.8])
    return is_timed or bool(high < 2 * low)


def is_filled_result(column: Column, times: Numbers) -> bool:
    """Whether it is held or interpolated between samples that come at a laboratory's pace.

    A set point has few levels, and a tag that is logged on change has no steady pace.
    """
    values = column.values.to_numpy()
    filling = HostedModel.filling_of(values, times)
    if not filling or words.SETTING.fullmatch(column.name.lower()):
        return False
    gaps = np.diff(times[filling.rows])
    usual = np.median(gaps)
    return bool(
        usual >= FASTEST_LABORATORY
        and np.median(np.diff(filling.rows)) >= _FEWEST_ROWS_PER_RESULT
        and np.mean(np.abs(gaps - usual) <= usual / 2) >= _STEADY
        and len(np.unique(values[filling.rows])) >= _FEWEST_LEVELS
    )


def spectra(columns: list[Column]) -> Iterator[list[Column]]:
    """Finds adjacent columns that move together, and whose names differ only in a number."""

    def affixes(column: Column) -> tuple[str, ...] | None:
        return found.groups() if (found := _CHANNEL.fullmatch(column.name)) else None

    for shared, group in groupby(columns, affixes):
        if shared and len(run := list(group)) >= _FEWEST_CHANNELS:
            some = range(0, len(run) - 1, len(run) // _FEWEST_CHANNELS)
            if np.median([_correlation(run[i], run[i + 1]) for i in some]) > _SMOOTH:
                yield run


def results(columns: list[Column], filled: set[str]) -> list[Column]:
    """Finds laboratory results: columns that are named like one, are sparse, or were filled in."""
    fullest = max((column.values.count() for column in columns), default=0)
    return [
        column
        for column in columns
        if words.RESULT.fullmatch(column.name.lower())
        or column.name in filled
        or 3 * column.values.count() <= fullest
    ]


def is_concentration(column: Column) -> bool:
    """Whether its unit is that of a share or a concentration, and it has never been negative."""
    is_share = words.CONCENTRATION.fullmatch((column.unit or "").lower())
    return bool(is_share and not (column.values < 0).any())


def is_flow(column: Column) -> bool:
    """Whether its name or its unit is that of a flow of material, and it is mostly positive."""
    name = column.name.lower()
    is_meant = words.FLOW.fullmatch(name) or words.FLOW_UNIT.search((column.unit or name).lower())
    is_other = words.SETTING.fullmatch(name) or words.UTILITY.search(name)
    return bool(is_meant and not is_other and 2 * (column.values > 0).sum() > column.values.count())


def repeats(column: Column, result: Column) -> bool:
    return abs(_correlation(column, result)) > _THE_SAME


def moves_within(column: Column, batches: Column) -> bool:
    frame = pl.DataFrame({"batch": batches.values, "value": column.values}).drop_nulls()
    counts = frame.group_by("batch").agg(pl.col("value").n_unique())["value"]
    return bool(2 * (counts > 1).sum() > len(counts))


def _named(columns: list[Column], name: re.Pattern[str]) -> Iterator[Column]:
    return (c for c in columns if c.kind != "time" and name.fullmatch(c.name.lower()))


def _is_label(column: Column) -> bool:
    return column.kind == "text" or not (column.values.drop_nulls() % 1 != 0).any()


def _groups(column: Column, at_most: int) -> bool:
    values = column.values.drop_nulls()
    most = min(at_most, len(values) // _FEWEST_ROWS_EACH)
    return _is_label(column) and 1 < values.n_unique() <= most


def _correlation(one: Column, other: Column) -> float:
    rows = (one.values.is_not_null() & other.values.is_not_null()).arg_true()[:_SAMPLE_SIZE]
    if len(rows) < FEWEST_READINGS:
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.corrcoef(one.values[rows], other.values[rows])[0, 1]))
