"""A finished stage, with the evidence behind it that the report draws on."""

from dataclasses import dataclass

from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices
from engine.training.calibration import Calibration
from engine.training.choice import Choice
from engine.training.fitting import Fit
from engine.training.held_out import Dropped
from engine.training.monitors import MonitorSize


@dataclass(frozen=True)
class TrainedStage:
    stage: Stage
    method: str
    comparison: dict[str, list[Choice]]  # every method that was cross-validated
    dropped: dict[str, Dropped]
    fits: list[Fit]  # one for each of `choices`; where there are no outputs, the monitor's
    calibration: Calibration
    tested: Indices  # the rows of the training set that outputs were cross-validated on
    errors: dict[str, Array]  # each output's errors in those rows, in its own units, or NaN
    monitor_size: MonitorSize

    @property
    def choices(self) -> list[Choice]:
        return self.comparison[self.method]

    @property
    def components(self) -> int:
        return max((fit.projection.components for fit in self.fits), default=0)
