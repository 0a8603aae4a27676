"""Documents come back from their columns exactly as JSON would give them back."""

import math
import random
import struct

import numpy as np
import orjson
import pytest

from service.runs.columnar import decode, encode
from service.runs.columns import Listed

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
    fields |= {name: in_runs(rng, make) for name, make in fields.items() if rng.random() < 0.3}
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


def in_runs(rng, make):
    """Neighbours share one object, as the steps between two results share their `residuals`."""
    last, change = [make()], rng.choice([0.05, 0.2])

    def again():
        last[0] = make() if rng.random() < change else last[0]
        return last[0]

    return again


def check(found, expected):
    assert orjson.dumps(found.values()) == orjson.dumps(expected)
    assert orjson.dumps(found.objects().tolist()) == orjson.dumps(expected)
    assert found.has_items().tolist() == [isinstance(v, list) and len(v) > 0 for v in expected]
    np.testing.assert_array_equal(found.numbers(), Listed(expected).numbers())
    keys = {key for each in expected if isinstance(each, dict) for key in each}
    assert set(found.keys()) == keys
    for key in [*keys, "absent"] if keys else ():
        check(found.under(key), [v.get(key) if isinstance(v, dict) else None for v in expected])


@pytest.mark.parametrize("seed", range(8))
def test_any_documents_come_back_whole_and_by_field(seed):
    rng = random.Random(seed)
    for _ in range(25):
        make = source(rng)
        documents = [make() for _ in range(rng.choice([1, 2, 9, 10, 40, 90]))]
        check(decode(encode(documents)), documents)


def test_floats_that_json_lacks_come_back_as_they_were_or_as_null():
    for odd in math.nan, math.inf, -math.inf:
        for values in [odd] * 20, [odd, *np.arange(20.0).tolist()]:
            assert orjson.dumps(decode(encode(values)).values()) == orjson.dumps(values)
