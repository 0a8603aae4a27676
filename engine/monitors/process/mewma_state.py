"""What the multivariate EWMA charts remember, and what one sample does to them."""

from typing import NamedTuple

from engine.monitors.process.disturbance import Disturbance
from engine.monitors.process.levels import SlowLevels
from engine.monitors.process.mahalanobis import Gaps
from engine.numerics.arrays import Array, Mask

# The operating point, its distance and the steps since it was updated, as `MewmaState` has them.
OperatingPoint = tuple[Array, float, float]


class MewmaState(NamedTuple):
    """The state of one submodel's charts, in standardised units."""

    levels: SlowLevels
    averages: tuple[Array, ...]  # for each chart but the first, which takes single samples
    disturbance: Disturbance | None
    operating_point: Array  # relative to the training's centre, whatever has been accepted
    distance: float  # of that point, as a multiple of the control limit
    waited: float  # the steps since it was updated

    def without_averages(self) -> "MewmaState":
        return self._replace(averages=tuple(0 * each for each in self.averages), disturbance=None)


class Deviations(NamedTuple):
    """One sample, over the monitored features."""

    values: Array
    deviations: Array  # from what is normal now, with the gaps filled
    is_missing: Mask
    gaps: Gaps
    from_centre: Array  # from the training's centre, apart from accepted shifts


class MewmaUpdate(NamedTuple):
    sample: Deviations
    severities: list[float]  # for each chart
    state: MewmaState  # after the sample
