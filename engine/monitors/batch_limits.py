"""A batch's `process` alarm. Its limits hold for the whole batch, so it needs no state."""

from collections.abc import Sequence
from typing import cast

from engine.batches.findings import leading
from engine.batches.scorer import BatchScore
from engine.monitors.base import (
    PROCESS,
    Activation,
    LimitViolation,
    Monitor,
    Observation,
    Violations,
)
from engine.numerics.arrays import Indices
from engine.numerics.caching import cached_property
from engine.scoring.results import Diagnosis


class BatchMonitor(Monitor[None]):
    name, kinds, sources = "batch", ["process"], ["batch"]

    def check(self, state: None, sample: Observation) -> tuple[None, Violations]:
        """Reports the latest stage that has a fault in a column which has not been accepted."""
        for score in reversed(cast(Sequence[BatchScore], sample.scores)):
            if score.status == "fault":
                named = [*score.diagnosis["contributors"][:1], *score.findings]
                if causes := [c for each in named if (c := each["column"]) not in sample.accepted]:
                    severity = max([score.severity, *(each["severity"] for each in score.findings)])
                    violation = LimitViolation(severity, (causes[0],), score.contributions)
                    return state, {PROCESS: violation}
        return state, {}

    def causes(self, activation: Activation) -> tuple[str | None, list[str]]:
        diagnosis = self.diagnosis(activation)
        ranked = diagnosis["contributors"]
        leaders = [each["column"] for each in leading(ranked)]
        columns = list(dict.fromkeys([*activation.columns, *leaders]))
        blocks = (each["block"] for each in ranked if each["column"] == columns[0])
        return next(blocks, diagnosis["block"]), columns

    def diagnosis(self, activation: Activation) -> Diagnosis:
        assert self.batches
        assert activation.contributions
        return self.batches.diagnoser.diagnosis(activation.contributions)

    @cached_property
    def feature_groups(self) -> tuple[list[str], Indices]:
        """All parts of a trajectory count for its tag, since versions cut them differently."""
        assert self.batches
        return self.batches.diagnoser.sources.tolist(), self.batches.diagnoser.groups
