"""The fitted parameters of a dynamic soft sensor: its FIR responses and their error models.

Lags and times are counted in steps. A step is the history's sampling interval, or else one row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.fitted.nonlinear import Nonlinearity
from engine.numerics.arrays import Array, Indices

LEVELS = 5  # bias states, each with its own time constant
_FASTEST_RATE = 10.0


class Window(NamedTuple):
    """The mean of each of a block's features over some lags, both ends included."""

    block: str
    first: int
    last: int

    @property
    def width(self) -> int:
        return self.last - self.first + 1


@dataclass(frozen=True)
class Drift:
    """A state-space model of a response's error: white noise, plus states that decay to zero.

    The states are biases on several time scales, a slope on each score, the error due to missing
    inputs, and a bias for each of some grades.
    """

    noise: float  # a variance
    variances: Array  # of each state
    time_constants: Array  # each state's time constant, in steps
    quantile: float  # 95% of the errors lay within this many predicted standard deviations

    @property
    def variance(self) -> float:
        """That of the error without any result, at the usual readings."""
        return float(self.noise + self.variances[:LEVELS].sum())


class Lead(NamedTuple):
    """How to predict the output ahead, for the material that is now at the stage."""

    steps: int = 0  # the dead time to the output; 0 without one
    kept: float = 0.0  # the regression coefficient of the future inputs' effect on the present one
    extra_variance: float = 0.0  # the error variance due to the unknown future inputs


@dataclass(frozen=True)
class NonlinearResponse:
    """What is added to a response. Its inputs are filtered as the response's own channels are."""

    windows: tuple[Window, ...]
    weights: Array  # the windows' means, side by side -> the inputs of `nonlinearity`
    intercepts: Array  # grades x those inputs
    nonlinearity: Nonlinearity


@dataclass(frozen=True)
class Response:
    """A finite impulse response (FIR) model of one output, from the blocks that one stage knows.

    Its channels are the prediction, followed by the scores whose slopes may drift.
    """

    stage: int
    output: str
    windows: tuple[Window, ...]
    weights: Array  # the windows' means, side by side -> channels
    intercepts: Array  # grades x channels
    carries_grade: bool  # whether a window keeps the difference between the grades' centres
    spread: float  # the standard deviation of the prediction within a grade
    time_constant: float  # the time constant of the prediction's autocorrelation, in steps
    lead: Lead
    drift: Drift
    nonlinear: NonlinearResponse | None = None


class Throughput(NamedTuple):
    """With one, a lag is not a step but the amount that passes in a step at the usual flow."""

    feature: int
    usual: float

    def rates(self, flows: Array) -> Array:
        """The lags that pass in one step, or NaN. A spike must not flush the whole plant."""
        return np.asarray(np.minimum(np.maximum(flows / self.usual, 0.0), _FASTEST_RATE))


@dataclass(frozen=True)
class Dynamics:
    holds: Array  # for each feature, the steps for which the last reading replaces missing ones
    grades_with_bias: Indices  # the grades that have a bias state of their own
    responses: tuple[Response, ...]  # by output, and then by stage
    takes_results: bool = False  # whether intermediate results are inputs, as since format 5
    throughput: Throughput | None = None
