"""The columns that a caller hands over."""

from collections.abc import Iterator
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


def kind_of(column: Array) -> str:
    return _KINDS.get(column.dtype.kind, "text")


def labels_of(column: Array) -> Array:
    return np.array([label(value) for value in column.tolist()])
