"""The process features as dynamics see them: standardised by grade, and with no gaps.

A missing reading is held for as long as its column is slow to change. After that it is estimated
from the rest of its own block, since other blocks may hold other material at that moment.
"""

import numpy as np

from engine.data.layout import Layout
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, ratio

_LONGEST_HOLD = 30  # in a column's own usual intervals
_GLIMPSE = 20_000


class Inputs:
    """Of the last stage, which knows every block."""

    def __init__(self, layout: Layout, stage: Stage) -> None:
        self.spans: dict[str, slice] = {}  # of each block, among the inputs
        features: list[int] = []
        for segment in layout.segments:
            if not segment.lag and segment.block.role == "process":
                start = len(features)
                features += range(segment.features.start, segment.features.stop)
                self.spans[segment.block.name] = slice(start, len(features))
        self.stages = {block: layout.network.known_from[block] for block in self.spans}
        self.features = np.array(features)  # where they stand among all features
        self.scale = stage.scale.of(self.features)
        covariance = stage.monitor.covariance
        self.covariances = {n: covariance.among(self.features[s]) for n, s in self.spans.items()}
        # Grades x inputs: what standardising by grade took out.
        self.grade_offsets = ratio(self.scale.centres - self.scale.centres[0], self.scale.spread)


def steps_to_hold(column: Array, ticks: Indices) -> float:
    """Until a reading's correlation with the present has fallen to a half."""
    measured = np.flatnonzero(~np.isnan(column))[-_GLIMPSE:]
    if len(measured) < 3:
        return 0.0
    values = column[measured] - column[measured].mean()
    kept = float(ratio(values[1:] @ values[:-1], values @ values))
    if kept <= 0:
        return 0.0
    intervals = min(np.log(0.5) / np.log(min(kept, 0.999)), _LONGEST_HOLD)
    return float(np.floor(intervals * np.median(np.diff(ticks[measured]))))


def with_held(column: Array, ticks: Indices, ages: Indices, hold: float) -> Array:
    """`ticks` count the steps, and `ages` count them since the run began."""
    source = np.maximum.accumulate(np.where(np.isnan(column), 0, np.arange(len(column))))
    return np.where(ticks - ticks[source] <= np.minimum(hold, ages), column[source], np.nan)
