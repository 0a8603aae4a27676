"""All that a model needs to score."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from engine.data.logarithm import Logarithm
from engine.fitted.batches import BatchLimits, BatchModel
from engine.fitted.mewma import MewmaModel
from engine.fitted.modes import Modes
from engine.fitted.residuals import ResidualLimits
from engine.fitted.series import Dynamics
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array
from engine.spec.classes import without_indicators
from engine.spec.schema import Spec


@dataclass(frozen=True)
class Submodel:
    """A complete model for some of the samples. `SubmodelSelector` picks each sample's."""

    stages: tuple[Stage, ...]
    dynamics: Dynamics | None = None  # with `series` and outputs
    mewma: MewmaModel | None = None  # with `series` and a history that is long enough
    batch_limits: BatchLimits | None = None  # with `batches`
    # For each output that is an amount, but for none with `batches`. None before format 5.
    residual_limits: tuple[ResidualLimits, ...] | None = None
    modes: Modes | None = None  # if there are several


@dataclass(frozen=True)
class Parameters:
    spec: Spec
    grades: tuple[str, ...]  # the grades with their own means; one empty name without grades
    unmeasured_by_grade: dict[str, list[str]]  # columns that a grade can neither use nor predict
    # The first serves `grades`. With a grade column, a second one serves all other grades.
    submodels: tuple[Submodel, ...]
    step_seconds: float | None = None  # the history's sampling interval, if it was steady
    # For each sensor, the steps for which it may stay constant. None in formats 1 and 2.
    flatline_limits: Array | None = None
    two_state: tuple[str, ...] = ()  # columns that only ever read 0 or 1
    # In standard deviations. What an input adds to a prediction beyond this widens its interval.
    trusted_range: float = math.inf
    batches: BatchModel | None = None  # with it, `spec` describes the unfolded table
    reference_spectra: dict[str, Array] = field(default_factory=dict)  # for MSC and EMSC, by block
    logarithms: dict[str, Logarithm] = field(default_factory=dict)  # outputs that are modelled so
    # For each sensor, the steps for which it usually has no reading. None before format 5.
    usual_gaps: Array | None = None

    @property
    def batch_limits(self) -> list[BatchLimits]:
        return [each.batch_limits for each in self.submodels if each.batch_limits]

    @property
    def modes(self) -> Modes | None:
        """The submodel for other grades has none, since a grade's levels would hide them."""
        return self.submodels[0].modes

    @cached_property
    def asked(self) -> Spec:
        return without_indicators(self.batches.spec if self.batches else self.spec)
