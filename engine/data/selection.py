"""Selects the rows of a table that are used for training."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from engine.data.table import in_utc, kind_of, labels_of
from engine.numerics.arrays import Array, Indices, Mask
from engine.spec.names import Labels, listing
from engine.spec.schema import Condition, Spec
from engine.spec.states import flag_meant, flag_of


class Selection(NamedTuple):
    rows: Indices  # selected rows whose lagged rows are selected too
    idle: Indices  # rows left out only because they fail `running`
    # Condition values that the column never holds. A mistyped id would leave a bad batch in.
    unmatched: dict[str, list[str]]


def select_rows(
    spec: Spec, columns: Mapping[str, Array], count: int, lags: int, set_aside: Indices
) -> Selection:
    unmatched: dict[str, list[str]] = {}
    chosen = _meeting(spec.select, columns, count, unmatched)
    chosen[np.array(spec.exclude_rows, dtype=int) - 1] = chosen[set_aside] = False
    is_idle = chosen & ~_meeting(spec.running, columns, count, unmatched)
    chosen &= ~is_idle
    usable = chosen.copy()
    usable[:lags] = False
    for lag in range(1, lags + 1):
        usable[lag:] &= chosen[:-lag]
    return Selection(np.flatnonzero(usable), np.flatnonzero(is_idle), unmatched)


def unmatched_in_words(unmatched: dict[str, list[str]]) -> str:
    """Returns sentences to append to an error that says too few rows were selected."""
    return "".join(f" Column {c!r} does not hold {listing(v)}." for c, v in unmatched.items())


def _meeting(
    conditions: list[Condition],
    columns: Mapping[str, Array],
    count: int,
    unmatched: dict[str, list[str]],
) -> Mask:
    chosen = np.ones(count, dtype=bool)
    for condition in conditions:
        column = columns[condition.column]
        matches = in_range(condition, column)
        if condition.values is not None:
            is_listed, lacking = _match_values(condition.values, column)
            matches &= is_listed
            if lacking:
                unmatched.setdefault(condition.column, []).extend(lacking)
        chosen &= matches != condition.exclude
    return chosen


def _match_values(values: list[str], column: Array) -> tuple[Mask, list[str]]:
    """The rows that hold one of the values, and the values that no row holds."""
    is_mask = column.dtype == bool
    labels = labels_of(column.astype(int) if is_mask else column)
    held = np.unique(labels).tolist()
    is_binary = kind_of(column) == "number" and set(held) <= {"", "0", "1"}
    are_flags = is_mask or (is_binary and flag_meant(values))
    names = Labels(held)
    found = {
        value: names.find((flag_of(value) if are_flags else None) or value.strip())
        for value in values
    }
    is_listed = np.isin(labels, [match for match in found.values() if match is not None])
    return is_listed, [value for value in values if found[value] is None]


def in_range(condition: Condition, column: Array) -> Mask:
    inside = np.ones(len(column), dtype=bool)
    if condition.minimum is not None:
        inside &= column >= condition.minimum
    if condition.maximum is not None:
        inside &= column <= condition.maximum
    if condition.start is not None:
        inside &= column >= in_utc(condition.start)
    if condition.end is not None:
        inside &= column <= in_utc(condition.end)
    return inside
