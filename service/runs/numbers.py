"""A column of numbers as few bytes, without loss.

Whole numbers are stored as their distance from the least, or from the one before, in units of their
greatest common divisor. Decimals are scaled to whole numbers, and other floats are taken by their
bits. The bytes are then ordered by significance, and only those that are not noise are compressed.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np

from service.datasets.table import Integers, Numbers

_DIGITS = 15  # that a double always holds
_LARGEST_EXACT_POWER = 22  # of ten
_REPEATS = 0.05  # the share of bytes that equal the one before, under which they are noise


class Layout(NamedTuple):
    first: int | None  # the first number, if the rest are differences
    least: int
    unit: int
    noisy: int  # bytes of each number that are left as they are
    width: int  # bytes of each number in all
    decimals: int | None = None  # of floats that were scaled


def pack_integers(numbers: Integers) -> tuple[Layout, bytes]:
    first, differences = None, numbers[1:] - numbers[:-1]
    if len(differences) and _span(differences) < _span(numbers):
        first, numbers = int(numbers[0]), differences
    least = numbers.min()
    rest = (numbers - least).view(np.uint64)  # an overflow wraps round, and later wraps back
    if (unit := int(np.gcd.reduce(rest)) or 1) > 1:
        rest //= unit
    width = (int(rest.max()).bit_length() + 7) // 8
    planes = rest.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8).T[:width].copy()
    repeats = (planes[:, 1:] == planes[:, :-1]).sum(axis=1).tolist()
    noisy = next((at for at, count in enumerate(repeats) if count > _REPEATS * len(rest)), width)
    content = planes[:noisy].tobytes() + (
        zlib.compress(planes[noisy:], 1) if noisy < width else b""
    )
    return Layout(first, int(least), unit, noisy, width), content


def pack_floats(numbers: Numbers) -> tuple[Layout, bytes]:
    if 0 < (largest := float(np.abs(numbers).max())) < 10**_DIGITS:
        decimals = min(_DIGITS - 1 - math.floor(math.log10(largest)), _LARGEST_EXACT_POWER)
        scaled = np.rint(numbers * 10.0**decimals).astype(np.int64)
        if (scaled / 10.0**decimals).tobytes() == numbers.tobytes():  # which tells -0.0 from 0.0
            layout, content = pack_integers(scaled)
            return layout._replace(decimals=decimals), content
    return pack_integers(numbers.view(np.int64))


def unpack_integers(layout: Layout, content: bytes | memoryview, count: int) -> Integers:
    first, least, unit, noisy, width, _ = layout
    cells, start = np.zeros((count, 8), np.uint8), int(first is not None)
    end = noisy * (count := count - start)
    if noisy:
        cells.T[:noisy, start:] = np.ndarray((noisy, count), np.uint8, content)
    if noisy < width:
        planes = zlib.decompress(content[end:])
        cells.T[noisy:width, start:] = np.ndarray((width - noisy, count), np.uint8, planes)
    numbers: Integers = cells.view("<i8").ravel()
    if unit > 1:
        numbers.view("<u8")[:] *= unit
    numbers += least
    if first is None:
        return numbers
    numbers[0] = first
    return np.add.accumulate(numbers, out=numbers)


def unpack_floats(layout: Layout, content: bytes | memoryview, count: int) -> Numbers:
    whole = unpack_integers(layout, content, count)
    return whole.view(np.float64) if layout.decimals is None else whole / 10.0**layout.decimals


def _span(numbers: Integers) -> int:
    return int(numbers.max()) - int(numbers.min())
