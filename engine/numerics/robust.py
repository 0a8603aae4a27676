"""Each column's level and spread, whatever its gaps and its wildest cells."""

import numpy as np

from engine.numerics.arrays import Array, ratio, zero_filled

_MOST_SHIFTS = 10
_ENOUGH_CELLS = 200_000


def medians(rows: Array, share: float = 0.5) -> Array:
    """Or another of the measured cells' quantiles. NaN for an empty column."""
    places = ((~np.isnan(rows)).sum(axis=0) * share).astype(np.int64)
    return np.asarray(np.sort(rows, axis=0)[places, np.arange(rows.shape[1])])


def root_mean_square(rows: Array) -> Array:
    return np.sqrt(ratio(np.nansum(rows**2, axis=0), (~np.isnan(rows)).sum(axis=0)))


def robust_spread(rows: Array) -> Array:
    """Rousseeuw and Croux's Qn, on some of the pairs. It also sees through two or three levels."""
    shuffled = rows[np.random.RandomState(0).permutation(len(rows))]
    shifts = range(1, 2 + min(_ENOUGH_CELLS // max(rows.size, 1), _MOST_SHIFTS, len(rows) // 2))
    return spread_of_pairs(np.vstack([shuffled - np.roll(shuffled, k, axis=0) for k in shifts]))


def spread_of_pairs(differences: Array) -> Array:
    """The standard deviation that the closest quarter of them implies."""
    return 2.22 * zero_filled(medians(np.abs(differences), 0.25))
