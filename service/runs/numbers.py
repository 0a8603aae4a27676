"""Columns of numbers as few bytes, without loss. Columns of one length are packed together.

Whole numbers are stored as their distance from the least, or from the one before, in units of their
greatest common divisor. Decimals are scaled to whole numbers, and other floats are taken by their
bits. The bytes are then ordered by significance, and only those that are not noise are compressed.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from service.datasets.table import Integers, Numbers

_DIGITS = 15  # that a double always holds
_POWERS = np.array([float(10**power) for power in range(23)])  # of ten, while they are exact
_AS_BITS, _WHOLE = -1, -2  # in place of a number of decimals
_REPEATS = 0.05  # the share of bytes that equal the one before, under which they are noise
# A column begins with: its decimals; whether it holds differences; its first number; the least;
# the unit; and how many bytes each number has in all, and how many of those are left as they are.
_HEADER = struct.Struct("<b?qqQBB")


def pack_floats(columns: Numbers) -> Iterator[bytes]:
    """Each row of the array is a column."""
    with np.errstate(all="ignore"):  # what cannot be scaled is found by scaling it back
        decimals = _DIGITS - 1 - np.floor(np.log10(np.abs(columns).max(axis=1)))
        decimals = decimals.astype(np.int64).clip(0, len(_POWERS) - 1)
        scaled = np.rint(columns * (scales := _POWERS[decimals, None])).astype(np.int64)
    bits = columns.view(np.int64)  # which tell -0.0 from 0.0
    is_exact = ((scaled / scales).view(np.int64) == bits).all(axis=1)
    return pack_integers(
        np.where(is_exact[:, None], scaled, bits), np.where(is_exact, decimals, _AS_BITS)
    )


def pack_integers(columns: Integers, decimals: Integers | int = _WHOLE) -> Iterator[bytes]:
    """An overflow wraps round here, and wraps back in unpacking. A column has two or more."""
    differences = np.empty_like(columns)
    np.subtract(columns[:, 1:], columns[:, :-1], out=differences[:, 1:])
    differences[:, 0] = differences[:, 1]  # which is never used
    are_differences = _spans(differences) < _spans(columns)
    rest = np.where(are_differences[:, None], differences, columns)
    least = rest.min(axis=1)
    rest = (rest - least[:, None]).view(np.uint64)
    units = np.maximum(np.gcd.reduce(rest, axis=1), 1)
    rest //= units[:, None]

    planes = rest.astype("<u8", copy=False).view(np.uint8).reshape(*rest.shape, 8).mT.copy()
    widths = (planes.any(axis=2) * np.arange(1, 9)).max(axis=1)
    repeats = (planes[..., 1:] == planes[..., :-1]).sum(axis=2, dtype=np.uint32)
    is_noise = repeats <= _REPEATS * rest.shape[1]
    noisy = np.minimum(np.logical_and.accumulate(is_noise, axis=1).sum(axis=1), widths)
    about = np.broadcast_arrays(decimals, are_differences, columns[:, 0], least, units)
    for own, width, plain, *header in zip(
        planes, *(each.tolist() for each in (widths, noisy, *about)), strict=True
    ):
        compressed = zlib.compress(own[plain:width], 1) if plain < width else b""
        yield _HEADER.pack(*header, width, plain) + own[:plain].tobytes() + compressed


def unpack(content: memoryview, count: int) -> Any:
    """Returns floats or whole numbers, whichever were packed."""
    decimals, are_differences, first, least, unit, width, plain = _HEADER.unpack_from(content)
    cells, end = np.zeros((count, 8), np.uint8), _HEADER.size + plain * count
    if plain:
        cells.T[:plain] = np.ndarray((plain, count), np.uint8, content, _HEADER.size)
    if plain < width:
        planes = zlib.decompress(content[end:], bufsize=(width - plain) * count)
        cells.T[plain:width] = np.ndarray((width - plain, count), np.uint8, planes)
    numbers = cells.view("<i8").ravel()
    if unit > 1:
        numbers.view("<u8")[:] *= unit
    numbers += least
    if are_differences:
        numbers[0] = first
        np.add.accumulate(numbers, out=numbers)
    if decimals == _WHOLE:
        return numbers
    return numbers.view(np.float64) if decimals == _AS_BITS else numbers / _POWERS[decimals]


def _spans(columns: Integers) -> Any:
    return (columns.max(axis=1) - columns.min(axis=1)).view(np.uint64)
