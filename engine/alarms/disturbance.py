"""What a standing fault looks like by now, and whether another has joined it."""

from typing import NamedTuple

import numpy as np

from engine.alarms.gauge import Gauge, as_gaps
from engine.numerics.arrays import Array, Mask

_RECENT_STEPS = 48
_ODD = 2  # times the limit, since the mean that a step is set against may be of one step
_LASTING = 3  # odd steps in a row; fewer are a spike
_STEADY = 10  # steps, after which a change is no longer the fault's own onset


class Disturbance(NamedTuple):
    """The mean deviation of each watched feature over its last steps, since it last changed."""

    means: Array
    counts: Array
    odd: float = 0.0  # the last steps in a row, which lay far from the means and are not in them

    @classmethod
    def of(cls, deviations: Array, is_missing: Mask) -> "Disturbance":
        return cls(np.where(is_missing, 0.0, deviations), 1.0 * ~is_missing)

    def after(
        self, deviations: Array, is_missing: Mask, is_cause: Mask, gauge: Gauge, news: float
    ) -> tuple["Disturbance", int | None]:
        """Also the feature that has just joined the known causes, which may do as they like."""
        change, counts = deviations - self.means, self.counts
        is_unknown = is_missing | (counts == 0)
        if gauge.severity(change, as_gaps(is_unknown)) > _ODD:
            elsewhere = as_gaps(is_unknown | is_cause)
            if gauge.severity(change, elsewhere) <= _ODD:
                counts = counts * ~(is_cause & ~is_missing)
            elif self.odd + news < _LASTING:
                return self._replace(odd=self.odd + news), None
            else:
                first = int(gauge.reconstruct(change, elsewhere)[0].argmax())
                has_left = abs(deviations[first]) > abs(self.means[first])
                has_joined = has_left and counts.max() >= _STEADY
                return self.of(deviations, is_missing), first if has_joined else None
        counts = np.minimum(counts + ~is_missing, _RECENT_STEPS)
        # Weighed, since adding the change back would lose the digits that a wild mean has taken.
        share = ~is_missing / np.maximum(counts, 1)
        return Disturbance((1 - share) * self.means + share * deviations, counts), None
