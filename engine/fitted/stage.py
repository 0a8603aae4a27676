"""What a model keeps for one stage."""

from dataclasses import dataclass

from engine.data.standardising import Scale
from engine.fitted.classifier import Classifier
from engine.fitted.limits import Limits
from engine.fitted.monitor import MspcModel
from engine.fitted.regression import CalibratedRegression
from engine.numerics.arrays import Array


@dataclass(frozen=True)
class Stage:
    number: int
    scale: Scale
    monitor: MspcModel
    limits: Limits
    outputs: tuple[CalibratedRegression, ...]
    forecasts: tuple[CalibratedRegression, ...]  # these predict the later process columns
    specified: tuple[str, ...]  # the outputs here that have specification limits
    error_correlation: Array  # specified x specified
    classifiers: tuple[Classifier, ...] = ()  # one for each class output
