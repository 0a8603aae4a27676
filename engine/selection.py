"""Which rows of a table take part in training."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from engine.arrays import Array, Mask
from engine.errors import SpecError
from engine.names import Names, label
from engine.spec import Condition, Spec


def check_excluded(spec: Spec, count: int) -> None:
    if max(spec.exclude_rows, default=0) > count:
        raise SpecError(f"`exclude_rows` names row {max(spec.exclude_rows)} of only {count}.")


def selected_rows(spec: Spec, columns: Mapping[str, Array], count: int, lags: int) -> Mask:
    """The rows that the spec selects and whose lagged rows it selects too."""
    check_excluded(spec, count)
    chosen = np.ones(count, dtype=bool)
    chosen[np.array(spec.exclude_rows, dtype=int) - 1] = False
    for condition in spec.select:
        chosen &= _matches(condition, columns[condition.column]) != condition.exclude
    usable = chosen.copy()
    usable[:lags] = False
    for lag in range(1, lags + 1):
        usable[lag:] &= chosen[:-lag]
    return usable


def unmatched_values(spec: Spec, columns: Mapping[str, Array]) -> dict[str, list[str]]:
    """A mistyped id would leave an abnormal batch in the training rows."""
    unmatched: dict[str, list[str]] = {}
    for condition in spec.select:
        if condition.values:
            found = _found(condition, labels_of(columns[condition.column]))
            for value in (v for v, own in zip(condition.values, found, strict=True) if own is None):
                unmatched.setdefault(condition.column, []).append(value)
    return unmatched


def labels_of(column: Array) -> Array:
    return np.array([label(value) for value in column.tolist()])


def _matches(condition: Condition, column: Array) -> Mask:
    matches = np.ones(len(column), dtype=bool)
    if condition.values is not None:
        labels = labels_of(column)
        matches &= np.isin(labels, [own for own in _found(condition, labels) if own is not None])
    if condition.minimum is not None:
        matches &= column >= condition.minimum
    if condition.maximum is not None:
        matches &= column <= condition.maximum
    if condition.start is not None:
        matches &= column >= _in_utc(condition.start)
    if condition.end is not None:
        matches &= column <= _in_utc(condition.end)
    return matches


def _found(condition: Condition, labels: Array) -> list[str | None]:
    names = Names(np.unique(labels).tolist())
    return [names.find(value.strip()) for value in condition.values or []]


def _in_utc(time: datetime) -> np.datetime64:
    offset = (time if time.tzinfo else time.replace(tzinfo=UTC)).utcoffset()
    return np.datetime64(time.replace(tzinfo=None), "us") - np.timedelta64(offset)
