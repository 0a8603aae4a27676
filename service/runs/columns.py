"""Reads what `columnar.py` has stored. Only the fields that are asked for are unpacked."""

import zlib
from collections import Counter
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from service.datasets.table import Integers, Mask, Numbers
from service.runs.numbers import unpack

Node = list[Any]


class Column:
    """A value of JSON for each document. Values may be shared, and must not be changed.

    A subclass gives `values`, and may have a quicker way to the rest.
    """

    count: int

    def values(self) -> list[Any]:
        raise NotImplementedError

    def objects(self) -> NDArray[Any]:
        return np.fromiter(self.values(), object, self.count)

    def numbers(self) -> Numbers:
        """With NaN for what is not a number."""
        return np.array([v if isinstance(v, int | float) else np.nan for v in self.values()], float)

    def integers(self) -> Integers:
        """Every value must be a whole number."""
        return np.array(self.values(), np.int64)

    def has_items(self) -> Mask:
        """Whether each is a list that is not empty."""
        return np.array([type(each) is list and each != [] for each in self.values()], bool)

    def keys(self) -> list[str]:
        """Those that any value has."""
        return list(dict.fromkeys(k for each in self.values() if type(each) is dict for k in each))

    def under(self, key: str) -> "Column":
        """With None where a value lacks the key."""
        return Listed([each.get(key) if type(each) is dict else None for each in self.values()])


class Leaves(NamedTuple):
    content: memoryview
    edges: list[int]

    def column(self, node: Node, count: int) -> Column:
        column: Column = _KINDS[node[0]](self, count, *node[1:])
        return column

    def leaf(self, number: int) -> memoryview:
        return self.content[self.edges[number] : self.edges[number + 1]]

    def parsed(self, number: int) -> list[Any]:
        found: list[Any] = orjson.loads(zlib.decompress(self.leaf(number)))
        return found


class Listed(Column):
    def __init__(self, values: list[Any]) -> None:
        self._values, self.count = values, len(values)

    def values(self) -> list[Any]:
        return self._values


class _Numbers(Column):
    def __init__(self, leaves: Leaves, count: int, leaf: int) -> None:
        self._content, self.count = leaves.leaf(leaf), count

    def values(self) -> list[Any]:
        return list(unpack(self._content, self.count).tolist())

    def numbers(self) -> Numbers:
        return np.asarray(unpack(self._content, self.count), float)

    def integers(self) -> Integers:
        return np.asarray(unpack(self._content, self.count))


class _Runs(Column):
    """Each of the `distinct` values stands for several documents in a row."""

    def __init__(self, count: int, lengths: Integers | int, distinct: Column) -> None:
        self.count, self._lengths, self._distinct = count, lengths, distinct

    def values(self) -> list[Any]:
        return list(self.objects().tolist())

    def objects(self) -> NDArray[Any]:
        return self._distinct.objects().repeat(self._lengths)

    def numbers(self) -> Numbers:
        return self._distinct.numbers().repeat(self._lengths)

    def integers(self) -> Integers:
        return self._distinct.integers().repeat(self._lengths)

    def has_items(self) -> Mask:
        return self._distinct.has_items().repeat(self._lengths)

    def keys(self) -> list[str]:
        return self._distinct.keys()

    def under(self, key: str) -> Column:
        return _Runs(self.count, self._lengths, self._distinct.under(key))


class _Mixed(Column):
    """Each document has the next value of the part that `kinds` names."""

    def __init__(self, kinds: Integers, parts: list[Column]) -> None:
        self._kinds, self._parts, self.count = kinds, parts, len(kinds)

    def values(self) -> list[Any]:
        return list(self.objects().tolist())

    def objects(self) -> NDArray[Any]:
        return self._merged([part.objects() for part in self._parts])

    def numbers(self) -> Numbers:
        return self._merged([part.numbers() for part in self._parts])

    def has_items(self) -> Mask:
        return self._merged([part.has_items() for part in self._parts])

    def keys(self) -> list[str]:
        return list(dict.fromkeys(chain.from_iterable(part.keys() for part in self._parts)))

    def under(self, key: str) -> Column:
        return _Mixed(self._kinds, [part.under(key) for part in self._parts])

    def _merged(self, parts: list[NDArray[Any]]) -> NDArray[Any]:
        found = np.empty(self.count, parts[0].dtype)
        for kind, part in enumerate(parts):
            found[self._kinds == kind] = part
        return found


class _Objects(Column):
    """All have the same keys, in the same order."""

    def __init__(self, leaves: Leaves, count: int, fields: dict[str, Node]) -> None:
        self._leaves, self.count, self._fields = leaves, count, fields

    def values(self) -> list[Any]:
        keys = self.keys()
        rows = zip(*(self.under(key).values() for key in keys), strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows]

    def keys(self) -> list[str]:
        return list(self._fields)

    def under(self, key: str) -> Column:
        return self._leaves.column(self._fields.get(key, _NULL), self.count)


class _Shapes(_Objects):
    """Objects of several shapes. A field has values only for those whose shape has its key."""

    def __init__(
        self,
        leaves: Leaves,
        count: int,
        shapes: list[list[str]],
        shape: Node,
        fields: dict[str, Node],
    ) -> None:
        super().__init__(leaves, count, fields)
        self._shapes, self._shape = shapes, leaves.column(shape, count)

    def values(self) -> list[Any]:
        own = [self._shapes[index] for index in self._shape.values()]
        counts, column = Counter(chain.from_iterable(own)), self._leaves.column
        cells = {k: iter(column(node, counts[k]).values()) for k, node in self._fields.items()}
        return [{key: next(cells[key]) for key in keys} for keys in own]

    def under(self, key: str) -> Column:
        has_key = [key in keys for keys in self._shapes]
        if all(has_key) or not any(has_key):
            return super().under(key)
        kinds = np.array(has_key, np.int64)[self._indices]
        count, column = int(kinds.sum()), self._leaves.column
        return _Mixed(kinds, [column(_NULL, self.count - count), column(self._fields[key], count)])

    @cached_property
    def _indices(self) -> Integers:
        return self._shape.integers()


class _Lists(Column):
    """Lists of objects. The leaf has a node for the first items, one for the second, and so on."""

    def __init__(self, leaves: Leaves, count: int, lengths: Node, leaf: int) -> None:
        self._leaves, self.count, self._leaf = leaves, count, leaf
        self._lengths = leaves.column(lengths, count)

    def values(self) -> list[Any]:
        lengths = self._lengths.integers()
        items = [
            iter(self._leaves.column(node, int((lengths > place).sum())).values())
            for place, node in enumerate(self._leaves.parsed(self._leaf))
        ]
        return [list(map(next, items[:length])) for length in lengths.tolist()]

    def has_items(self) -> Mask:
        return self._lengths.numbers() > 0


def _runs(leaves: Leaves, count: int, runs: int, lengths: Node, distinct: Node) -> Column:
    return _Runs(count, leaves.column(lengths, runs).integers(), leaves.column(distinct, runs))


def _mixed(leaves: Leaves, count: int, node: Node, parts: list[Node]) -> Column:
    kinds = leaves.column(node, count).integers()
    return _Mixed(kinds, list(map(leaves.column, parts, np.bincount(kinds).tolist())))


_NULL = ["same", None]
_KINDS: dict[str, Any] = {
    "same": lambda _, count, value: _Runs(count, count, Listed([value])),
    "few": lambda _, __, values: Listed(values),
    "json": lambda leaves, _, leaf: Listed(leaves.parsed(leaf)),
    "numbers": _Numbers,
    "runs": _runs,
    "mixed": _mixed,
    "objects": _Objects,
    "shapes": _Shapes,
    "lists": _Lists,
}
