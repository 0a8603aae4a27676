"""The table of columns that a caller passes in, and its conversion to arrays."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, Protocol

import numpy as np

from engine.numerics.arrays import Array
from engine.spec.names import label

_KINDS = {"f": "number", "i": "number", "u": "number", "b": "number", "M": "time"}


class Table(Protocol):
    """Columns by name: a dict of arrays or lists, or a pandas frame."""

    def __iter__(self) -> Iterator[Any]: ...
    def __getitem__(self, name: str, /) -> Any: ...


def as_array(column: Any) -> Array:
    """Numbers with None among them become floats with NaN."""
    array = np.asarray(column)
    if array.dtype == object and all(v is None or isinstance(v, int | float) for v in array):
        return array.astype(float)
    return array


def as_times(column: Array) -> Array:
    """Converts datetime objects, which pandas gives for a zoned column, to datetime64."""
    if column.dtype != object or not all(v is None or isinstance(v, datetime) for v in column):
        return column
    return np.array([in_utc(v) if v and v == v else "NaT" for v in column], "datetime64[us]")


def in_utc(time: datetime) -> np.datetime64:
    """A time without a zone is taken as UTC."""
    offset = (time if time.tzinfo else time.replace(tzinfo=UTC)).utcoffset()
    return np.datetime64(time.replace(tzinfo=None), "us") - np.timedelta64(offset)


def in_seconds(times: Array) -> Array:
    """Seconds since 1970, with NaN for no time."""
    return np.asarray((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def kind_of(column: Array) -> str:
    return _KINDS.get(column.dtype.kind, "text")


def labels_of(column: Array) -> Array:
    return np.array([label(value) for value in column.tolist()])
