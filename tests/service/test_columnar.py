"""Documents come back from their columns exactly as JSON would give them back."""

import math
import random
import struct

import numpy as np
import orjson
import pytest

from service.runs.columnar import Rows, decode, encode

NAMES = ["", "same", "objects", "a.b", '"', "\\", "\0", "é", "𝄞", "__proto__", "x" * 300]
ODD_FLOATS = [0.0, -0.0, 5e-324, 2.2e-308, 1.7976931348623157e308, -1e308, 0.1 + 0.2, 1e15, 2.0**53]
ODD_INTEGERS = [0, -1, 2**53 + 1, 2**63 - 1, -(2**63) + 1, -(2**63), 2**63, 2**64 - 1]


def any_float(rng):
    found = struct.unpack("<d", rng.randbytes(8))[0]
    return found if math.isfinite(found) else 0.0


def source(rng, depth=0):
    """A function that makes one column's values."""
    digits, scale = rng.randrange(12), 10.0 ** rng.randint(-30, 30)
    odd = rng.sample(rng.choice([ODD_FLOATS, ODD_INTEGERS]), rng.randint(1, 4))
    alike = rng.choice([[1, 1.0, True], [0.0, -0.0], [0, False], [[0.0], [-0.0]], [[], {}, None]])
    plain = [
        lambda: any_float(rng),
        lambda: round(rng.gauss(0, 3), digits),
        lambda: rng.gauss(0, scale),
        lambda: rng.randrange(-(2**63) + 1, 2**63) >> 5 * digits,
        lambda: rng.choice(odd),
        lambda: rng.choice(alike),
        lambda: rng.choice(NAMES),
        lambda: dict.fromkeys(rng.sample(NAMES[:2], 2), 1),
    ]
    if depth > 2 or (depth and rng.random() < 0.6):
        return rng.choice(plain)
    fields = {name: source(rng, depth + 1) for name in rng.sample(NAMES, rng.randint(1, 5))}
    parts = list(fields.values())
    objects = [
        lambda: {name: make() for name, make in fields.items()},
        lambda: {name: make() for name, make in fields.items() if rng.random() < 0.7},
    ]
    others = [
        lambda: rng.choice(parts)(),
        lambda: [objects[1]() for _ in range(rng.randrange(3))],
        lambda: [rng.choice([*objects, *parts])() for _ in range(rng.randrange(3))],
    ]
    return rng.choice(objects + others * bool(depth))


def paths(rows, path=()):
    yield path
    for key in rows.keys(*path):
        yield from paths(rows, (*path, key))


@pytest.mark.parametrize("seed", range(8))
def test_any_documents_come_back_whole_and_by_field(seed):
    rng = random.Random(seed)
    for _ in range(25):
        make = source(rng)
        documents = [make() for _ in range(rng.choice([1, 2, 9, 10, 40]))]
        found, rows = decode(encode(documents)), Rows(documents)
        for path in [*paths(rows), ("absent", "too")]:
            assert orjson.dumps(found.values(*path)) == orjson.dumps(rows.values(*path))
            assert set(found.keys(*path)) == set(rows.keys(*path))
            np.testing.assert_array_equal(found.numbers(*path), rows.numbers(*path))


def test_floats_that_json_lacks_come_back_as_they_were_or_as_null():
    for odd in math.nan, math.inf, -math.inf:
        for values in [odd] * 20, [odd, *np.arange(20.0).tolist()]:
            assert orjson.dumps(decode(encode(values)).values()) == orjson.dumps(values)
