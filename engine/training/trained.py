"""A finished stage, with the evidence behind it that the report draws on."""

from dataclasses import dataclass, field

import numpy as np

from engine.fitted.stage import Stage
from engine.nonlinear.learning import NonlinearFit
from engine.nonlinear.stacking import Family
from engine.numerics.arrays import Array, Indices
from engine.scoring.output_scales import OutputScale
from engine.training.calibration import Calibration
from engine.training.choice import Choice
from engine.training.fitting import Fit
from engine.training.held_out import Dropped
from engine.training.monitors import MonitorSize


@dataclass(frozen=True)
class TrainedOutput:
    """The errors of the predictor that runs, in the output's own units, or NaN without a result."""

    errors: Array  # cross-validated
    fitted_errors: Array
    interval: float  # the median half-width
    linear_errors: Array  # cross-validated, without any non-linear part
    shares: dict[Family, float] = field(default_factory=dict)
    spread_varies: bool = False
    has_power_law: bool = False

    @classmethod
    def of(
        cls,
        scale: OutputScale,
        results: Array,
        predictions: Array,
        half_widths: Array | float,
        nonlinear: NonlinearFit | None = None,
    ) -> "TrainedOutput":
        """`predictions` are of what is modelled: held out, fitted, and held out but only linear."""
        errors, fitted, linear = results - scale.in_own_units(predictions)
        estimate = scale.estimate(predictions[1], half_widths)
        interval = float(np.nanmedian(estimate["upper"] - estimate["lower"]) / 2)
        if not nonlinear:
            return cls(errors, fitted, interval, linear)
        part = nonlinear.nonlinearity
        kept = nonlinear.shares, bool(part.spread_curves), bool(part.power_law)
        return cls(errors, fitted, interval, linear, *kept)


@dataclass(frozen=True)
class TrainedStage:
    stage: Stage
    method: str
    comparison: dict[str, list[Choice]]  # every method that was cross-validated
    dropped: dict[str, Dropped]
    fits: list[Fit]  # one for each of `choices`; where there are no outputs, the monitor's
    calibration: Calibration
    tested: Indices  # the rows of the training set that outputs were cross-validated on
    outputs: dict[str, TrainedOutput]  # in those rows
    monitor_size: MonitorSize

    @property
    def errors(self) -> dict[str, Array]:
        return {name: each.errors for name, each in self.outputs.items()}

    @property
    def choices(self) -> list[Choice]:
        return self.comparison[self.method]

    @property
    def components(self) -> int:
        return max((fit.projection.components for fit in self.fits), default=0)
