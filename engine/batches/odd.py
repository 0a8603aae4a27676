"""Finds the few training batches that are so unlike the rest that they must not set the limits."""

from collections.abc import Sequence
from functools import reduce
from typing import Protocol

import numpy as np
from scipy.ndimage import maximum_filter1d

from engine.batches.tails import signal_scales
from engine.numerics.arrays import Array, Indices, Mask, ratio
from engine.numerics.robust import medians

FAR = 3.0  # times the worst deviation that nine batches in ten stay under
_MOST = 0.1  # the share of the batches that can be odd. More are a habit of the plant
_BULK = 0.999 - _MOST  # the highest quantile that they cannot reach
_SMOOTHING = 9  # grid points


class ChartTrainer(Protocol):
    """A kind of control chart, on which a batch can be odd."""

    far: float  # `FAR`, on the scale of `held_out`

    def suspicion(self, is_out: Mask) -> Array:
        """Over 1 for a batch that may be odd, also if others are odd in the same way."""

    def held_out(self, is_out: Mask) -> Array:
        """Each batch's worst cross-validated deviation from the batches that are not left out, as
        batches x places x signals x tags."""


def find(trainers: Sequence[ChartTrainer], count: int) -> Mask:
    """Marks those of `count` batches that are odd on any chart. If too many are, the earlier
    charts have the first say."""
    return reduce(_with_more, trainers, np.zeros(count, dtype=bool))


def _with_more(is_known: Mask, trainer: ChartTrainer) -> Mask:
    """A batch can seem far because its like share its fold, so it must still be far once it is left
    out and they are not."""
    is_out, is_odd = _farthest(trainer.suspicion(is_known), is_known), np.ones_like(is_known)
    for _ in range(2):
        worst = trainer.held_out(is_out)
        ratios = (worst / signal_scales(worst[~is_out])).max(axis=(1, 2, 3))
        is_odd = is_odd & _farthest(ratios / trainer.far, is_known)
        if (is_odd == is_out).all():
            break
        is_out = is_odd
    return is_odd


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


def suspicion(distances: Array, least: float | None = None) -> Array:
    """From batches x cells. Each cell is scaled by its bulk, but by no less than `least`, which by
    default is the typical cell's."""
    usual = medians(distances, _BULK)
    usual = np.maximum(usual, np.median(usual) if least is None else least)
    return np.asarray(ratio(distances, usual).max(axis=1) / FAR)


def _farthest(ratios: Array, is_known: Mask) -> Mask:
    """Adds the batches with a ratio over 1, or the worst of them if there are too many."""
    ratios, is_far = np.where(is_known, np.inf, ratios), np.zeros_like(is_known)
    worst = np.argsort(-ratios, kind="stable")[: int(_MOST * len(ratios))]
    is_far[worst] = ratios[worst] > 1
    return is_far
