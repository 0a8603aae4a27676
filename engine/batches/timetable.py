"""When in a batch each feature becomes known, and at which moments each stage can be asked."""

import numpy as np

from engine.batches.unfolding import Unfolding
from engine.data.layout import Layout
from engine.numerics.arrays import Mask


class Timetable:
    def __init__(self, unfolding: Unfolding, layout: Layout) -> None:
        """`layout` is that of the table with a row to a batch."""
        self._layout = layout
        places = {feature.column: index for index, feature in enumerate(layout.features)}
        self.features = np.array([places[column.name] for column in unfolding.columns])
        self.due = np.zeros(len(layout.features), dtype=np.int64)
        self.due[self.features] = [column.due for column in unfolding.columns]
        begins: dict[int, int] = {}
        for column in unfolding.columns:
            stage = layout.network.known_from[column.block]
            begins.setdefault(stage, unfolding.course.starts[column.phase])
        self.followed = set(begins)  # the stages that have trajectories of their own
        self.moments: dict[int, range] = {}  # from a stage's first row until it lacks nothing
        begin = 0
        for stage in layout.network.stages:
            end = int(self.due[: layout.width(stage)].max())
            begin = max(begin, begins.get(stage, end))
            self.moments[stage] = range(begin, max(begin, end) + 1)
        self.looks = [(stage, moment) for stage, own in self.moments.items() for moment in own]

    def pending(self, stage: int, moment: int) -> Mask:
        """Those of the stage's features that are still to come."""
        return np.asarray(self.due[: self._layout.width(stage)] > moment)

    def is_on_the_way(self, stage: int, moment: int) -> bool:
        """False where a later stage has long begun, so that no running batch is answered so."""
        later = (own.start for number, own in self.moments.items() if number > stage)
        return moment <= min(later, default=moment)
