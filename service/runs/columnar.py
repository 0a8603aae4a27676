"""JSON documents stored by column, so that they compress well and a field can be read alone.

The content is a header, a compressed tree of JSON that says how the documents are built, and the
leaves, which the tree names by their numbers. Each node of the tree is a list that begins with its
kind. `columns.py` has a class that reads each kind.
"""

import struct
import zlib
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, chain, compress
from operator import countOf, is_not, sub
from typing import Any

import numpy as np
import orjson

from service.runs.columns import Column, Leaves, Listed, Node
from service.runs.numbers import pack_floats, pack_integers

_MARK = b"SWC1"
_HEADER = struct.Struct("<4sI")
_FEW = 8  # values, which stand in the tree itself
_SHORTEST_RUN = 4  # on average, for runs to be stored as such


def encode(documents: Sequence[Any]) -> bytes:
    """Times become text, as in any JSON."""
    encoder = _Encoder()
    root, leaves = encoder.node(documents), encoder.leaves()
    tree = _compressed([len(documents), root, [0, *accumulate(map(len, leaves))]])
    return b"".join([_HEADER.pack(_MARK, len(tree)), tree, *leaves])


def decode(content: bytes) -> Column:
    """Also reads a plain list of JSON, which is quicker to write for a few documents."""
    if not content.startswith(_MARK):
        return Listed(orjson.loads(content))
    end = _HEADER.size + _HEADER.unpack_from(content)[1]
    count, root, edges = orjson.loads(zlib.decompress(content[_HEADER.size : end]))
    return Leaves(memoryview(content)[end:], edges).column(root, count)


class _Encoder:
    def __init__(self) -> None:
        self._leaves: list[bytes] = []
        # The leaves that hold numbers and are yet to be packed, by their type and length.
        self._numbers: dict[tuple[type, int], list[int]] = defaultdict(list)

    def node(self, values: Sequence[Any]) -> Node:
        if values and values[0] == values[-1] and _are_same(values):
            return ["same", values[0]]
        if (count := len(values)) <= _FEW:
            return ["few", values]
        if values[0] is values[1] or values[-1] is values[-2]:
            starts = [0, *compress(range(1, count), map(is_not, values, values[1:]))]
            if len(starts) * _SHORTEST_RUN <= count:
                lengths = list(map(sub, [*starts[1:], count], starts))
                distinct = [values[start] for start in starts]
                return ["runs", len(starts), self.node(lengths), self.node(distinct)]
        if countOf(map(type, values), kind := type(values[0])) < count:
            return self._mixed(values)
        if kind is float or (kind is int and min(values) >= -(2**63) and max(values) < 2**63):
            self._numbers[kind, count].append(len(self._leaves))
            content = struct.pack(f"{count}{'d' if kind is float else 'q'}", *values)
            return ["numbers", self._leaf(content)]
        if kind is dict:
            return self._objects(values)
        if kind is list and type(next(chain.from_iterable(values))) is dict:
            lengths = list(map(len, values))
            places = ([each[at] for each in values if len(each) > at] for at in range(max(lengths)))
            # The items' nodes are the bulk of a tree, and most readers have no use for them.
            items = _compressed(list(map(self.node, places)))
            return ["lists", self.node(lengths), self._leaf(items)]
        return ["json", self._leaf(_compressed(values))]

    def leaves(self) -> list[bytes]:
        leaves = self._leaves
        for (kind, count), numbers in self._numbers.items():
            content = b"".join(leaves[number] for number in numbers)
            columns: Any = np.frombuffer(content, kind).reshape(-1, count)
            packed = pack_floats(columns) if kind is float else pack_integers(columns)
            for number, leaf in zip(numbers, packed, strict=True):
                leaves[number] = leaf
        return leaves

    def _mixed(self, values: Sequence[Any]) -> Node:
        parts = defaultdict(list)
        for value in values:
            parts[type(value)].append(value)
        index = {kind: at for at, kind in enumerate(parts)}
        kinds = self.node([index[type(value)] for value in values])
        return ["mixed", kinds, list(map(self.node, parts.values()))]

    def _objects(self, values: Sequence[dict[str, Any]]) -> Node:
        """A shape is an object's keys, in their order."""
        keys, count = list(values[0]), len(values)
        # No object has a key twice, so this also shows that each has all the keys.
        if list(chain.from_iterable(values)) == keys * count:
            cells = list(chain.from_iterable(map(dict.values, values)))
            fields = {key: self.node(cells[at :: len(keys)]) for at, key in enumerate(keys)}
            return ["objects", fields]
        shapes, columns = list(map(tuple, values)), defaultdict(list)
        index = {shape: at for at, shape in enumerate(dict.fromkeys(shapes))}
        for each in values:
            for key, value in each.items():
                columns[key].append(value)
        fields = {key: self.node(column) for key, column in columns.items()}
        return ["shapes", list(index), self.node([index[shape] for shape in shapes]), fields]

    def _leaf(self, content: bytes) -> int:
        self._leaves.append(content)
        return len(self._leaves) - 1


def _are_same(values: Sequence[Any]) -> bool:
    """Python also takes 1 for true, 0.0 for -0.0, and keys in any order."""
    if values.count(first := values[0]) < len(values):
        return False
    if first is None or type(first) is str or first == []:
        return True
    return not any(map(is_not, values, values[1:])) or _json(values) == _json([first] * len(values))


def _json(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_UTC_Z)


def _compressed(value: Any) -> bytes:
    return zlib.compress(_json(value), 1)
