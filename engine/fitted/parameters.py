"""All that a model needs to score."""

import math
from dataclasses import dataclass

from engine.fitted.course import Batches
from engine.fitted.series import Series
from engine.fitted.stage import Stage
from engine.fitted.watch import Watching
from engine.spec.schema import Spec


@dataclass(frozen=True)
class Parameters:
    spec: Spec
    grades: tuple[str, ...]  # those with centres of their own; one empty name without grades
    unmeasured_by_grade: dict[str, list[str]]  # columns that a grade can neither use nor predict
    stages: tuple[Stage, ...]
    pooled_stages: tuple[Stage, ...]  # for unknown grades; empty without a grade column
    series: Series | None = None
    watching: Watching | None = None  # None in formats 1 and 2
    two_state: tuple[str, ...] = ()  # columns that only ever read 0 or 1
    # In standard deviations. What an input adds to a prediction beyond this widens its interval.
    trusted_range: float = math.inf
    batches: Batches | None = None  # with it, `spec` is that of the table with a row to a batch

    @property
    def asked(self) -> Spec:
        return self.batches.spec if self.batches else self.spec
