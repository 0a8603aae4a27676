"""The inputs of the dynamic models: features, standardised by grade and imputed.

The last reading replaces a missing one for as long as the two stay correlated. After that it is
estimated from its own block alone, since other blocks may hold different material at that time.
"""

import numpy as np

from engine.data.layout import Layout
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, ratio

_LONGEST_HOLD = 30  # in the column's own sampling intervals
_SAMPLE_ROWS = 20_000


class Inputs:
    """Built from the last stage, which knows every block."""

    def __init__(self, layout: Layout, stage: Stage, takes_results: bool = True) -> None:
        self.spans: dict[str, slice] = {}  # each block's slice of the inputs
        features: list[int] = []
        self.results: list[str] = []  # the intermediate ones, which follow the process inputs
        for role in ("process", "output") if takes_results else ("process",):
            for segment in layout.segments:
                if not segment.lag and segment.block.role == role:
                    start = len(features)
                    features += range(segment.features.start, segment.features.stop)
                    self.spans[segment.block.name] = slice(start, len(features))
                    self.results += segment.block.columns if role == "output" else []
        self.process_count = len(features) - len(self.results)
        self.names = [layout.features[feature].column for feature in features]
        self.stages = {block: layout.network.known_from[block] for block in self.spans}
        self.features = np.array(features)  # the inputs' indices among all features
        self.scale = stage.scale.of(self.features)
        covariance = stage.monitor.covariance
        self.covariances = {n: covariance.among(self.features[s]) for n, s in self.spans.items()}
        # Grades x inputs: each grade's centre less the first grade's, in standard deviations.
        self.grade_offsets = ratio(self.scale.centres - self.scale.centres[0], self.scale.spread)

    def known_at(self, stage: int) -> Indices:
        spans = (span for block, span in self.spans.items() if self.stages[block] <= stage)
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])


def steps_to_hold(column: Array, ticks: Indices) -> float:
    """The steps in which the column's autocorrelation falls to a half, by an AR(1) model."""
    measured = np.flatnonzero(~np.isnan(column))[-_SAMPLE_ROWS:]
    if len(measured) < 3:
        return 0.0
    values = column[measured] - column[measured].mean()
    correlation = float(ratio(values[1:] @ values[:-1], values @ values))
    if correlation <= 0:
        return 0.0
    intervals = min(np.log(0.5) / np.log(min(correlation, 0.999)), _LONGEST_HOLD)
    return float(np.floor(intervals * np.median(np.diff(ticks[measured]))))


def with_held(column: Array, ticks: Indices, ages: Indices, hold: float) -> Array:
    """Fills gaps by zero-order hold. `ticks` count all steps, and `ages` those of each run."""
    source = np.maximum.accumulate(np.where(np.isnan(column), 0, np.arange(len(column))))
    return np.where(ticks - ticks[source] <= np.minimum(hold, ages), column[source], np.nan)
