"""Which rows of a table take part in training."""

from collections.abc import Mapping

import numpy as np

from engine.data.table import in_utc, labels_of
from engine.numerics.arrays import Array, Indices, Mask
from engine.spec.names import Names
from engine.spec.schema import Condition, Spec


def select_rows(
    spec: Spec, columns: Mapping[str, Array], count: int, lags: int
) -> tuple[Indices, dict[str, list[str]]]:
    """The rows that the spec selects and whose lagged rows it selects too.

    Also the values that it selects by and each column lacks, since a mistyped id would leave an
    abnormal batch in the training rows.
    """
    chosen = np.ones(count, dtype=bool)
    chosen[np.array(spec.exclude_rows, dtype=int) - 1] = False
    unmatched: dict[str, list[str]] = {}
    for condition in spec.select:
        column = columns[condition.column]
        matches = _in_range(condition, column)
        if condition.values is not None:
            is_listed, lacking = _match_values(condition.values, column)
            matches &= is_listed
            if lacking:
                unmatched.setdefault(condition.column, []).extend(lacking)
        chosen &= matches != condition.exclude
    usable = chosen.copy()
    usable[:lags] = False
    for lag in range(1, lags + 1):
        usable[lag:] &= chosen[:-lag]
    return np.flatnonzero(usable), unmatched


def _match_values(values: list[str], column: Array) -> tuple[Mask, list[str]]:
    """The rows that hold one of the values, and the values that no row holds."""
    labels = labels_of(column)
    names = Names(np.unique(labels).tolist())
    found = {value: names.find(value.strip()) for value in values}
    is_listed = np.isin(labels, [match for match in found.values() if match is not None])
    return is_listed, [value for value in values if found[value] is None]


def _in_range(condition: Condition, column: Array) -> Mask:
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
