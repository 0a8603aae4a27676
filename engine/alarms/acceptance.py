"""Taking a shift as the new normal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.alarms.disturbance import Disturbance
from engine.alarms.gauge import Gauge, as_gaps
from engine.fitted.watch import Smoother, Watch
from engine.numerics.arrays import Array
from engine.numerics.covariance import Covariance

SETTLING_STEPS = 200  # in which an accepted shift is still being measured

_MOST_SINGLED_OUT = 5  # past these, all columns move
_LEFT_OVER = 0.6  # of a limit, which the columns that do not move may still show
_BY_CHANCE = 12  # a fall in the distance that one column of hundreds shows by chance
_FREELY = 100  # standard deviations


class Accepted(NamedTuple):
    key: str
    shift: Array  # of every feature, in its own units
    steps: float  # that it is the mean of


def fewest_columns(watch: Watch, disturbance: Disturbance, levels_followed: bool) -> Array:
    """The standardised shift in the fewest columns that explains a disturbance.

    Where the wandering levels have followed it, what lies in their directions does not count.
    """
    means, steps = disturbance.means, max(float(disturbance.counts.max()), 1.0)
    smoother = [each for each in watch.smoothers if each.span <= steps][-1]
    gauge = Gauge(_with_levels_free(smoother, watch) if levels_followed else smoother)
    by_chance = _BY_CHANCE * max(smoother.span / steps, 0.25)
    is_unseen = disturbance.counts == 0
    is_free = is_unseen.copy()
    for moved in range(_MOST_SINGLED_OUT + 1):
        gaps = as_gaps(is_free)
        falls = gauge.reconstruct(means, gaps)[0]
        if moved and falls.max() <= by_chance and gauge.severity(means, gaps) <= _LEFT_OVER:
            break
        is_free[np.argmax(np.where(is_free, -1.0, falls))] = True
    else:
        is_free[:] = True
    return np.where(is_unseen, 0.0, means - gauge.filled(means, as_gaps(is_free)))


def _with_levels_free(smoother: Smoother, watch: Watch) -> Smoother:
    factors = np.hstack([smoother.covariance.factors, _FREELY * watch.wander.loadings.T])
    return replace(smoother, covariance=Covariance.of_factors(factors, smoother.covariance.noise))
