"""The time point at which each feature becomes known, and those at which each stage applies."""

from collections.abc import Iterable

import numpy as np

from engine.batches.unfolding import Unfolding
from engine.data.layout import Feature, Layout
from engine.numerics.arrays import Indices, Mask
from engine.scoring.diagnosis import summed_by_name
from engine.scoring.results import Caution


class FeatureSchedule:
    def __init__(self, unfolding: Unfolding, layout: Layout) -> None:
        """`layout` describes the unfolded table, which has one row per batch."""
        self.layout = layout
        # The indices of the unfolded columns among the layout's features, and among its readings.
        names = [column.name for column in unfolding.columns]
        self.features = _indices(names, layout.features)
        self.readings = _indices(names, layout.readings)
        self._sources = {column.name: column.source for column in unfolding.columns}
        self.due = np.zeros(len(layout.features), dtype=np.int64)
        self.due[self.features] = [column.due for column in unfolding.columns]
        begins: dict[int, int] = {}
        for column in unfolding.columns:
            stage = layout.network.known_from[column.block]
            begins.setdefault(stage, unfolding.reference.starts[column.phase])
        self.followed = set(begins)  # the stages that have trajectories of their own
        self.time_points: dict[int, range] = {}  # from a stage's start until it is complete
        begin = 0
        for stage in layout.network.stages:
            end = int(self.due[: layout.width(stage)].max())
            begin = max(begin, begins.get(stage, end))
            self.time_points[stage] = range(begin, max(begin, end) + 1)
        self.keys = [(stage, point) for stage, own in self.time_points.items() for point in own]

    def pending(self, stage: int, point: int) -> Mask:
        """Marks the stage's features that are not yet known at this time point."""
        return np.asarray(self.due[: self.layout.width(stage)] > point)

    def in_tags(self, warning: Caution) -> Caution:
        return warning | {"columns": self.tags_of(warning["columns"])}

    def tags_of(self, columns: Iterable[str]) -> list[str]:
        """Replaces the names of unfolded columns by their tags, and drops phase lengths."""
        kept = (name for name in columns if self._sources.get(name) != name)
        return list(dict.fromkeys(self._sources.get(name, name) for name in kept))

    def by_tag(self, parts: dict[str, float]) -> dict[str, float]:
        """Adds up the parts of each tag's unfolded columns. The largest comes first."""
        return summed_by_name([self._sources.get(name, name) for name in parts], parts.values())

    def has_no_new_data(self, stage: int, point: int) -> bool:
        """Whether all the stage's own columns are pending, so the previous one predicts better."""
        stages = self.layout.network.stages
        before = stages[max(stages.index(stage) - 1, 0)]
        own = slice(self.layout.width(before), None)
        return stage != before and bool(self.pending(stage, point)[own].all())

    def is_default(self, stage: int, point: int) -> bool:
        """Whether this stage predicts at this time point when the caller names no stage."""
        later = (own.start for number, own in self.time_points.items() if number > stage)
        return point <= min(later, default=point) and not self.has_no_new_data(stage, point)


def _indices(names: list[str], among: list[Feature]) -> Indices:
    indices = {feature.column: index for index, feature in enumerate(among)}
    return np.array([indices[name] for name in names])
