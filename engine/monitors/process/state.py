"""What the process monitor knows of a stream, or of a version's units."""

from typing import NamedTuple

from engine.monitors.process.acceptance import AcceptedShift
from engine.monitors.process.mewma_state import MewmaState
from engine.monitors.process.modes import Visit


class ProcessState(NamedTuple):
    charts: tuple[MewmaState, ...]  # for each submodel
    accepted: tuple[AcceptedShift, ...] = ()
    submodel: int = 0  # of the last sample
    grade: int = 0
    visit: Visit = Visit()  # with several modes, the first submodel's charts are of this one's

    @property
    def chart(self) -> MewmaState:
        return self.charts[self.submodel]

    def with_chart(self, submodel: int, chart: MewmaState) -> "ProcessState":
        charts = *self.charts[:submodel], chart, *self.charts[submodel + 1 :]
        return ProcessState(charts, *self[1:])

    def without_averages(self) -> "ProcessState":
        return self._replace(charts=tuple(chart.without_averages() for chart in self.charts))

    def at_rest(self) -> "ProcessState":
        """After a sample that is in control, no change of mode is under way."""
        visit = self.visit
        return self._replace(visit=visit.at_rest()) if visit.changing or visit.doubtful else self

    def without_acceptance(self, key: str) -> "ProcessState":
        kept = [at for at, each in enumerate(self.accepted) if each.key != key]
        point = kept.index(self.visit.point) if self.visit.point in kept else None
        accepted = tuple(self.accepted[at] for at in kept)
        return self._replace(accepted=accepted, visit=self.visit._replace(point=point))
