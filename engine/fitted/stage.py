"""What a model keeps for one stage."""

from dataclasses import dataclass

from engine.data.standardising import Scale
from engine.fitted.limits import Limits
from engine.fitted.monitor import Monitor
from engine.fitted.regression import Predictor
from engine.numerics.arrays import Array


@dataclass(frozen=True)
class Stage:
    number: int
    scale: Scale
    monitor: Monitor
    limits: Limits
    outputs: tuple[Predictor, ...]
    forecasts: tuple[Predictor, ...]  # of the process columns still to come
    specified: tuple[str, ...]  # the outputs here that have specification limits
    error_correlation: Array  # specified x specified
