"""A batch's sensors, when they stop changing or stop reporting. Its own state has the counts."""

from typing import cast

from engine.batches.scorer import BatchScore
from engine.monitors.base import (
    MOST_COLUMNS,
    Activation,
    LimitViolation,
    Monitor,
    Observation,
    Violations,
)


class BatchFlatlineMonitor(Monitor[None]):
    name, kinds, sources = "batch_flatline", ["stuck_sensor"], ["batch"]

    def check(self, state: None, sample: Observation) -> tuple[None, Violations]:
        """A block has one alarm, since a controller's sensors fail together."""
        stuck, found = cast(BatchScore, sample.scores[-1]).stuck_sensors, Violations()
        for block in dict.fromkeys(each.block for each in stuck):
            own = [each for each in stuck if each.block == block]
            tags = tuple(each.tag for each in own[:MOST_COLUMNS])
            found["stuck_sensor", block] = LimitViolation(max(each.severity for each in own), tags)
        return state, found

    def causes(self, activation: Activation) -> tuple[str | None, list[str]]:
        return activation.topic[1], list(activation.columns)
