"""Which of a block's columns a non-linear part may choose from."""

import numpy as np

from engine.data.standardising import Scale
from engine.numerics.arrays import Array, evenly, principal_axes, ratio, sum_of_squares

_WIDE = 32
_SCORES = 10
_WELL_DESCRIBED = 0.9  # the share of a wide block's variance that its scores must hold
_SAMPLE_ROWS = 1000


def candidate_basis(rows: Array) -> Array:
    """Maps a block to its columns, or a spectrum or the like to its principal scores."""
    if rows.shape[1] > _WIDE:
        sample = rows[evenly(len(rows), _SAMPLE_ROWS)]
        sample = sample - sample.mean(axis=0)
        squares, axes = principal_axes(sample, _SCORES)
        if squares.sum() >= _WELL_DESCRIBED * sum_of_squares(sample) > 0:
            return np.asarray(axes * np.sqrt(len(sample) / squares))
    return np.eye(rows.shape[1])


def origins_of(scale: Scale, basis: Array) -> Array:
    """Each candidate's value where its tag reads zero, or NaN if it rests on several tags."""
    origins = -ratio(scale.centres[0], scale.spread) @ basis
    return np.where(np.count_nonzero(basis, axis=0) == 1, origins, np.nan)
