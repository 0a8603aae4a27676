"""A plant's operating modes. Each has a monitor of its own, and all share the predictors."""

from dataclasses import dataclass

from engine.fitted.mewma import MewmaModel
from engine.fitted.stage import Stage
from engine.numerics.arrays import Indices


@dataclass(frozen=True)
class Mode:
    name: str
    stages: tuple[Stage, ...]  # with a scale, a monitor and limits, and no regressions
    share: float  # of the history
    resting: Indices  # the sensors that are constant or absent in it, counted among the sensors
    mewma: MewmaModel | None = None


@dataclass(frozen=True)
class Modes:
    modes: tuple[Mode, ...]  # the commonest first
    features: Indices  # those that tell the modes apart, the best first
    named_from: int = 0  # earlier stages know too little to say which mode the plant is in
    change_steps: int = 0  # of the history's longest change of mode; 0 if they were sudden
    # The squared distance by which a change may stray from the straight line between two modes,
    # as a share of the squared distance along it.
    bend: float = 0.0
    # Whether most of the history's changes led to new levels, as raw-material lots do. The monitor
    # of the whole history then judges a sample that is outside every mode in several tags.
    expects_new: bool = False
