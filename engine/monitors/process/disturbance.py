"""The mean deviations during an alarm, and whether a second fault has joined the first."""

from typing import NamedTuple

import numpy as np

from engine.monitors.process.mahalanobis import MahalanobisChart, as_gaps
from engine.numerics.arrays import Array, Mask

_RECENT_STEPS = 48
_OUTLYING = 2  # times the limit, since the mean that a step is compared with may be of one step
_LASTING = 3  # outlying steps in a row; fewer are a spike
_STEADY = 10  # steps, after which a change is no longer the fault's own onset


class Disturbance(NamedTuple):
    """The mean deviation of each monitored feature over its last steps, since it last changed."""

    means: Array
    counts: Array
    outliers: float = 0.0  # the latest consecutive steps that were too far out to be averaged in
    has_lost: bool = False  # whether a feature that it began with has gone missing

    @classmethod
    def of(cls, deviations: Array, is_missing: Mask) -> "Disturbance":
        return cls(np.where(is_missing, 0.0, deviations), 1.0 * ~is_missing)

    def loses(self, is_missing: Mask) -> bool:
        return bool((is_missing & (self.counts > 0)).any())

    def after(
        self,
        deviations: Array,
        is_missing: Mask,
        is_cause: Mask,
        chart: MahalanobisChart,
        weight: float,
    ) -> tuple["Disturbance", int | None]:
        """Adds a step, and returns the feature of any second fault that is no known cause."""
        change, counts = deviations - self.means, self.counts
        is_unknown, has_lost = is_missing | (counts == 0), self.has_lost or self.loses(is_missing)
        if chart.severity(change, as_gaps(is_unknown)) > _OUTLYING:
            elsewhere = as_gaps(is_unknown | is_cause)
            if chart.severity(change, elsewhere) <= _OUTLYING:
                counts = counts * ~(is_cause & ~is_missing)
            elif self.outliers + weight < _LASTING:
                return self._replace(outliers=self.outliers + weight, has_lost=has_lost), None
            else:
                first = int(chart.reconstruct(change, elsewhere)[0].argmax())
                has_left = abs(deviations[first]) > abs(self.means[first])
                has_joined = has_left and counts.max() >= _STEADY
                begun = self.of(deviations, is_missing)._replace(has_lost=has_lost)
                return begun, first if has_joined else None
        counts = np.minimum(counts + ~is_missing, _RECENT_STEPS)
        # A weighted sum, since adding the change to a huge mean would lose precision.
        share = ~is_missing / np.maximum(counts, 1)
        return Disturbance(
            (1 - share) * self.means + share * deviations, counts, 0.0, has_lost
        ), None
