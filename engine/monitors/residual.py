"""Measured outputs that keep away from what the inputs predict, before any bias update."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import attrgetter
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from engine.fitted.residuals import DEADBAND, ON_RESULTS, ResidualPoint, next_run
from engine.monitors.base import (
    Activation,
    LimitViolation,
    Monitor,
    Observation,
    Violations,
    leading,
)
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.output_scales import OutputScale
from engine.scoring.results import Contributor, Diagnosis, MeasuredOutput, ResidualCheck
from engine.series.clock import to_time

_KEPT = 9  # results of each output. They can be revised, and a shift is measured from them


class ResidualChart(NamedTuple):
    points: tuple[ResidualPoint, ...] = ()  # the latest, in order of time
    run: int = 0  # as `next_run` counts
    earlier_run: int = 0  # before those points
    settled_until: int | None = None  # the time of the last point that has been dropped


_EMPTY = ResidualChart()


class AcceptedResidual(NamedTuple):
    key: str
    output: str
    since: int  # the time of the first result that it holds for
    shift: float  # on the scale that is modelled


class ResidualState(NamedTuple):
    charts: dict[str, ResidualChart] = {}  # noqa: RUF012 (replaced, never changed)
    accepted: tuple[AcceptedResidual, ...] = ()

    def shift(self, output: str, time: int) -> float:
        if not self.accepted:
            return 0.0
        return sum(a.shift for a in self.accepted if a.output == output and a.since <= time)

    def shifts(self, time: int) -> dict[str, float]:
        return {each.output: self.shift(each.output, time) for each in self.accepted}

    def severity(self, output: str, point: ResidualPoint) -> float:
        return point.severity(self.shift(output, point.time) if self.accepted else 0.0)

    def away(self) -> dict[str, ResidualPoint]:
        """The last result of each output whose results keep away."""
        return {n: c.points[-1] for n, c in self.charts.items() if c.run >= ON_RESULTS and c.points}

    def with_point(self, output: str, time: int, point: ResidualPoint | None) -> "ResidualState":
        """Sets or withdraws the result of that time."""
        chart = self.charts.get(output, _EMPTY)
        if chart.settled_until is not None and time <= chart.settled_until:
            return self
        if point and not (chart.points and time <= chart.points[-1].time):  # the usual case
            points, run = (*chart.points, point), next_run(chart.run, self.severity(output, point))
        else:
            others = [each for each in chart.points if each.time != time]
            points = tuple(sorted([*others, point] if point else others, key=attrgetter("time")))
            if points == chart.points:
                return self
            run = self.run_after(output, chart._replace(points=points), len(points))
        if len(points) > _KEPT:
            earlier = next_run(chart.earlier_run, self.severity(output, points[0]))
            chart = ResidualChart(points[1:], run, earlier, points[0].time)
        else:
            chart = ResidualChart(points, run, chart.earlier_run, chart.settled_until)
        return ResidualState(self.charts | {output: chart}, self.accepted)

    def with_chart(self, output: str, chart: ResidualChart) -> "ResidualState":
        """Counts its run anew."""
        chart = chart._replace(run=self.run_after(output, chart, len(chart.points)))
        return ResidualState(self.charts | {output: chart}, self.accepted)

    def run_after(self, output: str, chart: ResidualChart, count: int) -> int:
        severities = [self.severity(output, each) for each in chart.points[:count]]
        return reduce(next_run, severities, chart.earlier_run)


class ResidualMonitor(Monitor[ResidualState]):
    """Results come at their own pace, so `online/residuals.py` enters them between the checks."""

    name, kinds, sources = "residual", ["residual"], ["step", "unit"]
    state_type = ResidualState

    def __init__(self, *model: Any) -> None:
        super().__init__(*model)
        spec, logarithms = self.parameters.spec, self.parameters.logarithms
        self.scales = {name: OutputScale.of(name, spec, logarithms) for name in spec.outputs}

    def start(self) -> ResidualState:
        return ResidualState()

    def check(self, state: ResidualState, sample: Observation) -> tuple[ResidualState, Violations]:
        if not (away := sample.residuals):
            return state, {}
        if sample.source == "unit":
            away = {n: p for n, p in away.items() if self._is_away(state, n, p)}
        return state, {
            ("residual", name): LimitViolation(
                state.severity(name, point),
                (name,),
                ContributionSums(1, np.array([point.measured, *self._limits(state, name, point)])),
            )
            for name, point in away.items()
        }

    def skim(
        self, state: ResidualState, samples: Sequence[Observation]
    ) -> tuple[ResidualState, int]:
        return state, leading(not sample.residuals for sample in samples)

    def accept_output(
        self, state: ResidualState, key: str, output: str, unit: Observation | None
    ) -> tuple[ResidualState, dict[str, float]]:
        """The shift is the median over the latest results that kept away, or else a unit's own."""
        chart = state.charts.get(output, ResidualChart())
        points = chart.points if chart.run >= ON_RESULTS else ()
        if unit:
            own = unit.residuals.get(output)
            # It may be near already, after another unit's acceptance.
            if not (own and own.is_possible) or state.severity(output, own) <= DEADBAND:
                return state, {}
            points = points or (own,)
        while points and state.severity(output, points[0]) <= DEADBAND:
            points = points[1:]
        away = [p for p in points if p.is_possible and state.severity(output, p) > DEADBAND]
        if not away:  # the alarm was ending, or it rests on impossible results
            until = chart.points[-1].time if chart.points else chart.settled_until
            return state.with_chart(output, ResidualChart(settled_until=until)), {}

        shift = median(each.deviation - state.shift(output, each.time) for each in away)
        since = min(points[0].time, unit.residuals[output].time) if unit else points[0].time
        after = state._replace(
            accepted=(*state.accepted, AcceptedResidual(key, output, since, shift))
        )
        if chart.run >= ON_RESULTS:
            after = after.with_chart(output, ResidualChart(points, 0, 0, points[0].time - 1))
        before, now = (self._limits(each, output, away[-1])[0] for each in (state, after))
        return after, {output: now - before}

    def undo_acceptance(self, state: ResidualState, key: str) -> ResidualState:
        state = state._replace(accepted=tuple(each for each in state.accepted if each.key != key))
        for output, chart in state.charts.items():
            state = state.with_chart(output, chart)
        return state

    def diagnosis(self, activation: Activation) -> Diagnosis | None:
        assert activation.contributions
        (samples, sums), output = activation.contributions, activation.topic[1]
        measured, expected, lower, upper = (sums / samples).tolist()
        block = self.block_of[output]
        itself = Contributor(
            column=output, block=block, lag=0, share=1.0, value=measured, expected=expected
        )
        found = MeasuredOutput(measured=measured, expected=expected, lower=lower, upper=upper)
        return Diagnosis(
            samples=samples, block=block, contributors=[itself], movers=[], residual=found
        )

    def described(
        self, state: ResidualState, points: Mapping[str, ResidualPoint], is_timed: bool
    ) -> dict[str, ResidualCheck]:
        found: dict[str, ResidualCheck] = {}
        times = {time: to_time(time) for time in {p.time for p in points.values() if is_timed}}
        for name, point in points.items():
            expected, lower, upper = self._limits(state, name, point)
            found[name] = {
                "measured": point.measured,
                "expected": expected,
                "lower": lower,
                "upper": upper,
                "time": times.get(point.time),
            }
        return found

    def _is_away(self, state: ResidualState, output: str, point: ResidualPoint) -> bool:
        """A unit that is not on the chart, as without `series`, is judged by itself."""
        chart = state.charts.get(output, ResidualChart())
        severity, times = state.severity(output, point), [each.time for each in chart.points]
        if point.time not in times or not point.is_possible:
            return severity > 1
        run = state.run_after(output, chart, times.index(point.time) + 1)
        return run >= ON_RESULTS and severity > DEADBAND

    def _limits(self, state: ResidualState, output: str, point: ResidualPoint) -> list[float]:
        """What was expected, and the lower and upper limits, in the output's own units."""
        expected = point.expected + state.shift(output, point.time)
        found = expected, expected - point.below, expected + point.above
        return [*map(scale.one_in_own_units, found)] if (scale := self.scales[output]) else [*found]
