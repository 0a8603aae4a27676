"""Taking a shift as the new normal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.fitted.mewma import EwmaChart, MewmaModel
from engine.monitors.process.disturbance import Disturbance
from engine.monitors.process.mahalanobis import MahalanobisChart, as_gaps
from engine.numerics.arrays import Array
from engine.numerics.covariance import Covariance

SETTLING_STEPS = 200  # in which an accepted shift is still being measured

_MOST_SINGLED_OUT = 5  # past these, all columns move
_LEFT_OVER = 0.6  # of a limit, which the columns that do not move may still show
_BY_CHANCE = 12  # the contribution that one column among hundreds can have by chance
_FREELY = 100  # standard deviations, which leave a direction unconstrained


class AcceptedShift(NamedTuple):
    key: str
    shift: Array  # of every feature, in its own units
    steps: float  # how many steps it is the mean of
    mode: int | None = (
        None  # if it leads from that mode to a new operating point, and holds only there
    )


def fewest_columns(model: MewmaModel, disturbance: Disturbance, levels_followed: bool) -> Array:
    """The standardised shift in the fewest columns that explains a disturbance.

    Where the slow features' levels have followed it, its part along them does not count.
    """
    means, steps = disturbance.means, max(float(disturbance.counts.max()), 1.0)
    ewma = [each for each in model.charts if each.span <= steps][-1]
    chart = MahalanobisChart(_with_levels_free(ewma, model) if levels_followed else ewma)
    by_chance = _BY_CHANCE * max(ewma.span / steps, 0.25)
    is_unseen = disturbance.counts == 0
    is_free = is_unseen.copy()
    for moved in range(_MOST_SINGLED_OUT + 1):
        gaps = as_gaps(is_free)
        rbc = chart.reconstruct(means, gaps)[0]
        if moved and rbc.max() <= by_chance and chart.severity(means, gaps) <= _LEFT_OVER:
            break
        is_free[np.argmax(np.where(is_free, -1.0, rbc))] = True
    else:
        is_free[:] = True
    return np.where(is_unseen, 0.0, means - chart.filled(means, as_gaps(is_free)))


def _with_levels_free(chart: EwmaChart, model: MewmaModel) -> EwmaChart:
    factors = np.hstack([chart.covariance.factors, _FREELY * model.slow.loadings.T])
    return replace(chart, covariance=Covariance.of_factors(factors, chart.covariance.noise))
