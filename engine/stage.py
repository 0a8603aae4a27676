"""What a model keeps for one stage."""

from dataclasses import dataclass

from engine.arrays import Array
from engine.monitoring.limits import Limits
from engine.monitoring.monitor import Monitor
from engine.regression import Predictor
from engine.sample import Scale


@dataclass(frozen=True)
class Stage:
    number: int
    scale: Scale
    monitor: Monitor
    limits: Limits
    outputs: tuple[Predictor, ...]
    forecasts: tuple[Predictor, ...]
    specified: tuple[str, ...]  # the outputs here that have specification limits
    error_correlation: Array  # among those
