"""A control limit for whole batches, from the worst value of each held-out batch."""

import numpy as np

from engine.numerics.arrays import Array
from engine.training.limits import stretch

# Shares of the false alarm rate: the unfolded statistics, single rows, phase lengths, each tag's
# running means, and their Mahalanobis distance.
PARTS, ROWS, LENGTHS, RUNNING, DISTANCES = 0.3, 0.3, 0.05, 0.25, 0.1

_FEWEST_IN_TAIL = 25  # the batches used to fit the tail, but at most half of them all
_CENSORED = 0.05  # the share of batches that may be abnormal without moving the limit
_OUTLIER = 3  # a batch beyond this multiple of the limit is an outlier
_MARGIN = 1.5  # an erratic signal's limit, as a multiple of its worst held-out value


def signal_limits(worst: Array, tail: float, far: float) -> Array:
    """Limits that a new batch exceeds anywhere with probability `tail`.

    `worst` is batches x places x signals x tags, and the limits are for all but its first axis.
    Where a signal has gone beyond `far` times its scale, it is erratic. It gets a wide limit there,
    and has no say in the others, which stay sensitive.
    """
    scales = signal_scales(worst)
    ratios = worst / scales
    is_erratic = (highest := ratios.max(axis=0)) > far
    factor = tail_limit((ratios * ~is_erratic).max(axis=(1, 2, 3)), tail)
    return np.asarray(scales * np.maximum(factor, _MARGIN * highest * is_erratic))


def signal_scales(worst: Array) -> Array:
    """The worst that nine batches in ten stay under, or the typical tag's if that is higher."""
    scales = np.quantile(worst.max(axis=1), 0.9, axis=0)
    typical = [np.median(own[own > 0]) if own.any() else 1.0 for own in scales]
    return np.asarray(np.maximum(scales, np.array(typical)[:, None]))


def tail_limit(worst: Array, tail: float) -> float:
    """The value that a new batch exceeds with probability `tail`, by peaks over threshold.

    A history seldom has enough batches to show that quantile, so the largest values are fitted with
    an exponential tail, as suits maxima. The limit allows for the small size of that sample.
    """
    ordered = np.sort(worst[np.isfinite(worst)])[::-1]
    count = len(ordered)
    if count < 3 or not ordered[0]:
        return 1.0
    upper = min(max(_FEWEST_IN_TAIL, round(count * max(0.15, 2 * tail))), count // 2)
    censored = min(round(_CENSORED * count), upper // 3)
    excess = np.minimum(ordered[:upper], ordered[censored]) - ordered[upper]
    trusted, odds = upper - censored, (upper + 1) / (count + 1) / tail
    limit = float(ordered[upper] + excess.sum() * (odds ** (1 / trusted) - 1)) or float(ordered[0])
    inliers = ordered[ordered <= _OUTLIER * limit]
    return limit * max(float(stretch(inliers[:, None] / limit, tail)[0]), 1.0)
