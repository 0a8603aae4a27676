"""What a model keeps for one stage."""

from dataclasses import dataclass

from engine.data.standardising import Scale
from engine.fitted.classifier import Classifier
from engine.fitted.limits import Limits
from engine.fitted.monitor import MspcModel
from engine.fitted.nonlinear import Nonlinearity
from engine.fitted.regression import CalibratedRegression, Regression
from engine.numerics.arrays import Array


@dataclass(frozen=True)
class NonlinearOutput:
    """What is added to one output's regression."""

    output: str
    inputs: Regression  # features -> the inputs of `nonlinearity`
    nonlinearity: Nonlinearity
    deviation: float  # it replaces the regression's


@dataclass(frozen=True)
class Stage:
    number: int
    scale: Scale
    monitor: MspcModel
    limits: Limits
    outputs: tuple[CalibratedRegression, ...]  # since format 5, none where there are dynamics
    forecasts: tuple[CalibratedRegression, ...]  # these predict the later process columns
    specified: tuple[str, ...]  # the outputs here that have specification limits
    error_correlation: Array  # specified x specified
    classifiers: tuple[Classifier, ...] = ()  # one for each class output
    nonlinear: tuple[NonlinearOutput, ...] = ()
