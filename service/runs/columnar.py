"""JSON documents stored by column, so that they compress well and a field can be read alone.

The content is a header, a compressed tree of JSON that says how the documents are built, and the
bytes that the tree's leaves point to. Each node of the tree is a list that begins with its kind.
"""

import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any, Protocol

import numpy as np
import orjson

from service.datasets.table import Integers, Mask, Numbers
from service.runs.numbers import Layout, pack_floats, pack_integers, unpack_floats, unpack_integers

Node = list[Any]
_Found = tuple[Node, Integers]  # with the documents that it has values for

_MARK = b"SWC1"
_HEADER = struct.Struct("<4sI")
_FEW = 8  # values, which stand in the tree itself


class Documents(Protocol):
    """What is read may be shared among the documents, and must not be changed."""

    def values(self, *path: str) -> list[Any]:
        """Each document's value under those keys, or None. Without keys, the documents."""

    def numbers(self, *path: str) -> Numbers:
        """The same, with NaN for what is not a number."""

    def integers(self, *path: str) -> Integers:
        """The same, where every document has a whole number."""

    def has_items(self, *path: str) -> Mask:
        """Whether each has a list there that is not empty."""

    def keys(self, *path: str) -> list[str]:
        """The keys that any document has there."""


def encode(documents: Sequence[Any]) -> bytes:
    """Times become text, as in any JSON."""
    encoder = _Encoder()
    tree = zlib.compress(_json([len(documents), encoder.node(documents)]), 1)
    return b"".join([_HEADER.pack(_MARK, len(tree)), tree, *encoder.leaves])


def decode(content: bytes) -> Documents:
    """Also reads a plain list of JSON, which is quicker to write for a few documents."""
    return Columns(content) if content.startswith(_MARK) else Rows(orjson.loads(content))


class Rows:
    def __init__(self, documents: list[Any]) -> None:
        self._documents = documents

    def values(self, *path: str) -> list[Any]:
        found = self._documents
        for key in path:
            found = [each.get(key) if type(each) is dict else None for each in found]
        return found

    def numbers(self, *path: str) -> Numbers:
        return _as_numbers(self.values(*path))

    def integers(self, *path: str) -> Integers:
        return np.array(self.values(*path), np.int64)

    def has_items(self, *path: str) -> Mask:
        return _have_items(self.values(*path))

    def keys(self, *path: str) -> list[str]:
        return _keys_of(self.values(*path))


class Columns:
    def __init__(self, content: bytes) -> None:
        end = _HEADER.size + _HEADER.unpack_from(content)[1]
        self._count, tree = orjson.loads(zlib.decompress(content[_HEADER.size : end]))
        self._leaves = memoryview(content)[end:]
        root = self._unmixed(tree, np.arange(self._count))
        self._found: dict[tuple[str, ...], list[_Found]] = {(): root}

    def values(self, *path: str) -> list[Any]:
        found: list[Any] = [None] * self._count
        for node, rows in self._find(path):
            if len(rows) == self._count:
                return self._values(node, len(rows))
            for row, value in zip(rows.tolist(), self._values(node, len(rows)), strict=True):
                found[row] = value
        return found

    def numbers(self, *path: str) -> Numbers:
        match nodes := self._find(path):
            case [(["floats", *_] as node, rows)] if len(rows) == self._count:
                return self._array(node, len(rows))  # type: ignore[return-value]
        found = np.full(self._count, np.nan)
        for node, rows in nodes:
            if node[0] in ("floats", "integers"):
                found[rows] = self._array(node, len(rows))
            else:
                found[rows] = _as_numbers(self._values(node, 1 if node[0] == "same" else len(rows)))
        return found

    def integers(self, *path: str) -> Integers:
        ((node, _),) = self._find(path)
        return np.asarray(self._indices(node, self._count), np.int64)

    def has_items(self, *path: str) -> Mask:
        found = np.zeros(self._count, bool)
        for node, rows in self._find(path):
            if node[0] == "lists":
                found[rows] = self._indices(node[1], len(rows)) > 0
            else:
                found[rows] = _have_items(self._values(node, 1 if node[0] == "same" else len(rows)))
        return found

    def keys(self, *path: str) -> list[str]:
        found = (
            node[3] if node[0] == "objects" else _keys_of(self._values(node, len(rows)))
            for node, rows in self._find(path)
        )
        return list(dict.fromkeys(chain.from_iterable(found)))

    def _find(self, path: tuple[str, ...]) -> list[_Found]:
        """The nodes under those keys. They are remembered, since fields share their parents."""
        if (found := self._found.get(path)) is None:
            found = self._found[path] = []
            for node, rows in self._find(path[:-1]):
                found += self._under(node, rows, path[-1])
        return found

    def _under(self, node: Node, rows: Integers, key: str) -> list[_Found]:
        match node:
            case ["objects", shapes, shape, fields] if key in fields:
                if len(shapes) > 1 and not all(has_key := [key in keys for keys in shapes]):
                    rows = rows[np.array(has_key)[self._indices(shape, len(rows))]]
                return self._unmixed(fields[key], rows)
            case ["same", value]:
                return [(["same", *Rows([value]).values(key)], rows)]
            case ["few", values]:
                return [(["few", Rows(values).values(key)], rows)]
        return []

    def _unmixed(self, node: Node, rows: Integers) -> list[_Found]:
        if node[0] != "mixed":
            return [(node, rows)]
        kind = self._indices(node[1], len(rows))
        return [(part, rows[kind == index]) for index, part in enumerate(node[2])]

    def _values(self, node: Node, count: int) -> list[Any]:
        match node:
            case ["same", value]:
                return [value] * count
            case ["few", values]:
                return list(values)
            case ["json", start, end]:
                return self._parsed(start, end)
            case ["mixed", kinds, parts]:
                kind = self._values(kinds, count)
                sources = [iter(self._values(p, kind.count(at))) for at, p in enumerate(parts)]
                return [next(sources[index]) for index in kind]
            case ["objects", [keys], _, fields]:
                columns = [self._values(fields[key], count) for key in keys]
                return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
            case ["objects", shapes, shape, fields]:
                own = [shapes[index] for index in self._values(shape, count)]
                counts = Counter(chain.from_iterable(own))
                cells = {key: iter(self._values(fields[key], counts[key])) for key in fields}
                return [{key: next(cells[key]) for key in keys} for keys in own]
            case ["lists", lengths, start, end]:
                length, places = self._indices(lengths, count), self._parsed(start, end)
                reached = (int((length > place).sum()) for place in range(len(places)))
                items = [iter(self._values(*pair)) for pair in zip(places, reached, strict=True)]
                return [list(map(next, items[:each])) for each in length.tolist()]
        return list(self._array(node, count).tolist())

    def _parsed(self, start: int, end: int) -> list[Any]:
        found: list[Any] = orjson.loads(zlib.decompress(self._leaves[start:end]))
        return found

    def _array(self, node: Node, count: int) -> Numbers | Integers:
        kind, start, end, *layout = node
        unpack = unpack_floats if kind == "floats" else unpack_integers
        return unpack(Layout(*layout), self._leaves[start:end], count)

    def _indices(self, node: Node, count: int) -> Any:
        is_packed = node[0] == "integers"
        return self._array(node, count) if is_packed else np.array(self._values(node, count))


class _Encoder:
    def __init__(self) -> None:
        self.leaves: list[bytes] = []
        self._size = 0

    def node(self, values: Sequence[Any]) -> Node:
        if values and values[0] == values[-1] and _are_same(values):
            return ["same", values[0]]
        if len(values) <= _FEW:
            return ["few", values]
        if len(kinds := set(map(type, values))) > 1:
            return self._mixed(values)
        if kinds == {float}:
            return self._numbers("floats", *pack_floats(np.array(values, np.float64)))
        if kinds == {int} and max(map(abs, values)) < 2**63:
            return self._numbers("integers", *pack_integers(np.array(values, np.int64)))
        if kinds == {dict}:
            return self._objects(values)
        if kinds == {list} and type(next(chain.from_iterable(values))) is dict:
            lengths = list(map(len, values))
            places = ([each[at] for each in values if len(each) > at] for at in range(max(lengths)))
            # The items' nodes are the bulk of a tree, and most readers have no use for them.
            items = zlib.compress(_json(list(map(self.node, places))), 1)
            return ["lists", self.node(lengths), *self._leaf(items)]
        return ["json", *self._leaf(zlib.compress(_json(values), 1))]

    def _mixed(self, values: Sequence[Any]) -> Node:
        parts = defaultdict(list)
        for value in values:
            parts[type(value)].append(value)
        index = {kind: at for at, kind in enumerate(parts)}
        kinds = self.node([index[type(value)] for value in values])
        return ["mixed", kinds, list(map(self.node, parts.values()))]

    def _objects(self, values: Sequence[dict[str, Any]]) -> Node:
        """A shape is an object's keys, in their order."""
        shapes = list(map(tuple, values))
        if shapes.count(shapes[0]) == len(shapes):
            columns = map(self.node, zip(*map(dict.values, values), strict=True))
            return ["objects", shapes[:1], None, dict(zip(shapes[0], columns, strict=True))]
        index, fields = (
            {keys: at for at, keys in enumerate(dict.fromkeys(shapes))},
            defaultdict(list),
        )
        for each in values:
            for key, value in each.items():
                fields[key].append(value)
        shape = self.node([index[keys] for keys in shapes])
        return ["objects", list(index), shape, {k: self.node(v) for k, v in fields.items()}]

    def _numbers(self, kind: str, layout: Layout, content: bytes) -> Node:
        return [kind, *self._leaf(content), *layout]

    def _leaf(self, content: bytes) -> tuple[int, int]:
        self.leaves.append(content)
        self._size += len(content)
        return self._size - len(content), self._size


def _are_same(values: Sequence[Any]) -> bool:
    """Python also takes 1 for true, 0.0 for -0.0, and keys in any order."""
    if values.count(first := values[0]) < len(values):
        return False
    return first is None or type(first) is str or _json(values) == _json([first] * len(values))


def _json(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_UTC_Z)


def _as_numbers(values: list[Any]) -> Numbers:
    return np.array([each if isinstance(each, int | float) else np.nan for each in values], float)


def _have_items(values: list[Any]) -> Mask:
    return np.array([type(each) is list and each != [] for each in values], bool)


def _keys_of(values: list[Any]) -> list[str]:
    return list(dict.fromkeys(key for each in values if type(each) is dict for key in each))
