"""Which rows of a table take part in training."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from engine.arrays import Array, Mask
from engine.errors import SpecError
from engine.names import label
from engine.spec import Condition, Spec


def selected_rows(spec: Spec, columns: Mapping[str, Array], count: int, lags: int) -> Mask:
    """The rows that the spec selects and whose lagged rows it selects too."""
    if max(spec.exclude_rows, default=0) > count:
        raise SpecError(f"`exclude_rows` names row {max(spec.exclude_rows)} of only {count}.")
    chosen = np.ones(count, dtype=bool)
    chosen[np.array(spec.exclude_rows, dtype=int) - 1] = False
    for condition in spec.select:
        chosen &= _matches(condition, columns[condition.column]) != condition.exclude
    usable = chosen.copy()
    usable[:lags] = False
    for lag in range(1, lags + 1):
        usable[lag:] &= chosen[:-lag]
    return usable


def labels_of(column: Array) -> Array:
    return np.array([label(value) for value in column.tolist()])


def _matches(condition: Condition, column: Array) -> Mask:
    matches = np.ones(len(column), dtype=bool)
    if condition.values is not None:
        matches &= np.isin(labels_of(column), [value.strip() for value in condition.values])
    if condition.minimum is not None:
        matches &= column >= condition.minimum
    if condition.maximum is not None:
        matches &= column <= condition.maximum
    if condition.start is not None:
        matches &= column >= _in_utc(condition.start)
    if condition.end is not None:
        matches &= column <= _in_utc(condition.end)
    return matches


def _in_utc(time: datetime) -> np.datetime64:
    offset = (time if time.tzinfo else time.replace(tzinfo=UTC)).utcoffset()
    return np.datetime64(time.replace(tzinfo=None), "us") - np.timedelta64(offset)
