"""Finds the few training batches that are so unlike the rest that they must not set the limits."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d

from engine.batches.tails import signal_scales
from engine.numerics.arrays import Array, Indices, Mask, ratio
from engine.numerics.robust import medians

_FAR = 3  # times the worst deviation that nine batches in ten stay under
_MOST = 0.1  # the share of the batches that can be odd. More are a habit of the plant
_BULK = 0.999 - _MOST  # the highest quantile that they cannot reach
_SMOOTHING = 9  # grid points


def find(distances: Array, held_out: Callable[[Mask], Array]) -> tuple[Mask, Array]:
    """Marks the odd batches. Also returns `held_out` without them, which is each batch's worst
    cross-validated deviation, as batches x phases x signals x tags.

    A batch can seem far because its like share its fold, so it must still be far once it is left
    out and they are not.
    """
    is_out = _suspects(distances)
    worst, is_odd = held_out(is_out), np.ones(len(is_out), dtype=bool)
    for _ in range(2):
        is_odd = is_odd & _farthest((worst / signal_scales(worst[~is_out])).max(axis=(1, 2, 3)))
        if (is_odd == is_out).all():
            break
        worst, is_out = held_out(is_odd), is_odd
    return is_odd, worst


def distances_from_bulk(curves: Array, grades: Indices, floors: Array) -> Array:
    """Each batch's worst deviation in a phase, as batches x tags, from batches x grid x tags.

    It uses quantiles, since batches that are odd alike hide each other from a standard deviation.
    """
    cells = curves.reshape(len(curves), -1).copy()
    for grade in np.unique(grades):
        cells[grades == grade] -= medians(cells[grades == grade])
    np.abs(cells, out=cells)
    bulk = np.nan_to_num(medians(cells, _BULK)).reshape(curves.shape[1:])
    bulk = maximum_filter1d(bulk, _SMOOTHING, axis=0)
    bulk = np.maximum(bulk, np.maximum(np.median(bulk, axis=0) / 4, floors))
    return np.asarray(np.nan_to_num(ratio(cells.reshape(curves.shape), bulk)).max(axis=1))


def _suspects(distances: Array) -> Mask:
    """The batches that may be odd, from their distances as batches x tags."""
    usual = medians(distances, _BULK)
    return _farthest(ratio(distances, np.maximum(usual, np.median(usual))).max(axis=1))


def _farthest(ratios: Array) -> Mask:
    """Marks the batches whose ratio is far, or the worst of them if too many are."""
    is_far = np.zeros(len(ratios), dtype=bool)
    worst = np.argsort(-ratios, kind="stable")[: int(_MOST * len(ratios))]
    is_far[worst] = ratios[worst] > _FAR
    return is_far
