"""A limit for whole batches, from the worst that each held-out batch ever showed."""

import numpy as np

from engine.numerics.arrays import Array
from engine.training.limits import stretch

# How the false alarms are shared: by the parts' statistics, single rows, and phases' lengths.
PARTS, ROWS, LENGTHS = 0.5, 0.4, 0.1

_FEWEST_IN_TAIL = 25  # batches, or half of them all
_DOUBTED = 0.05  # of the batches, which may be abnormal without moving the limit
_WILD = 3  # times the limit


def far_limit(worst: Array, tail: float) -> float:
    """What a further batch exceeds with the chance `tail`.

    A history seldom has batches enough to show that quantile, so the upper ones are taken to thin
    out exponentially, as maxima do. The limit allows for how few they are.
    """
    ordered = np.sort(worst[np.isfinite(worst)])[::-1]
    count = len(ordered)
    if count < 3 or not ordered[0]:
        return 1.0
    upper = min(max(_FEWEST_IN_TAIL, round(count * max(0.15, 2 * tail))), count // 2)
    doubted = min(round(_DOUBTED * count), upper // 3)
    excess = np.minimum(ordered[:upper], ordered[doubted]) - ordered[upper]
    trusted, odds = upper - doubted, (upper + 1) / (count + 1) / tail
    limit = float(ordered[upper] + excess.sum() * (odds ** (1 / trusted) - 1)) or float(ordered[0])
    tame = ordered[ordered <= _WILD * limit]
    return limit * max(float(stretch(tame[:, None] / limit, tail)[0]), 1.0)
