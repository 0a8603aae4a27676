"""Tests whether two clusters are distinct, by a valley in the density between them.

A mixture's likelihood also rises when it cuts up a drift or a curve, so it cannot be the proof.
"""

import numpy as np

from engine.numerics.arrays import Array, Mask

_FOLDS = 5
NARROW, WIDE = 0.2, 0.5  # a valley's width, as a share of the distance between the clusters
_CENTRES = np.linspace(-0.25, 1.25, 31)  # of the windows; the clusters lie at 0 and 1
_DEEP = 0.1  # of the lower peak, as between Gaussians that are five standard deviations apart
_LOWEST_PEAK = 15  # rows
_RIDGE = 1e-6


def are_separate(rows: Array, is_first: Mask, window: float = NARROW) -> bool:
    """Whether held-out rows show the valley too. `rows` has both clusters, in time order.

    The folds are contiguous, since one stretch of a drift says little about where the next lies.
    """
    first, second = rows[is_first], rows[~is_first]
    if min(len(first), len(second)) < _LOWEST_PEAK:
        return False
    if not _has_valley(window, *_projected(first, second, first, second)):
        return False
    folds = [np.arange(len(each)) * _FOLDS // len(each) for each in (first, second)]
    held_out = [
        _projected(first[~own], second[~other], first[own], second[other])
        for own, other in ([each == fold for each in folds] for fold in range(_FOLDS))
    ]
    return _has_valley(window, *map(np.concatenate, zip(*held_out, strict=True)))


def _projected(first: Array, second: Array, *clusters: Array) -> list[Array]:
    """Projects on Fisher's discriminant, scaled so that `first` lies at 0 and `second` at 1."""
    start, end = first.mean(axis=0), second.mean(axis=0)
    scatter = _covariance(first - start) + _covariance(second - end)
    direction = np.linalg.solve(scatter + _RIDGE * np.eye(len(start)), end - start)
    direction /= direction @ (end - start) or 1.0
    return [(rows - start) @ direction for rows in clusters]


def _covariance(centred: Array) -> Array:
    return np.asarray(centred.T @ centred / len(centred))


def _has_valley(window: float, first: Array, second: Array) -> bool:
    own, other = _counts(first, window), _counts(second, window)
    start, end = int(own.argmax()), int(other.argmax())
    peak = min(own[start], other[end])
    return bool(
        start < end and peak >= _LOWEST_PEAK and (own + other)[start:end].min() < _DEEP * peak
    )


def _counts(positions: Array, window: float) -> Array:
    ordered = np.sort(positions)
    below, up_to = (ordered.searchsorted(_CENTRES + side * window / 2) for side in (-1, 1))
    return np.asarray(up_to - below)
