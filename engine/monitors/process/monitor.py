"""Whether a step or a unit is in control: by the MEWMA charts, or else by T² and SPE."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial, reduce
from operator import add
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from engine.monitors.base import (
    MOST_COLUMNS,
    PROCESS,
    Activation,
    LimitViolation,
    Monitor,
    Observation,
    Violations,
    leading,
)
from engine.monitors.process.acceptance import SETTLING_STEPS, AcceptedShift
from engine.monitors.process.mewma import Mewma
from engine.monitors.process.mewma_state import MewmaUpdate, OperatingPoint
from engine.monitors.process.modes import ModeTracker
from engine.monitors.process.placing import NEW, in_force, without_shifts
from engine.monitors.process.state import ProcessState
from engine.scoring.diagnosis import ContributionSums, movers
from engine.scoring.readings import Readings
from engine.scoring.results import Caution, Mover, caution
from engine.spec.names import listing

# The deadband: after so many steps over its limit, an alarm ends only below this share of it.
_LASTING, _DEADBAND = 3, 0.8


class Movement(TypedDict):
    """How far the plant has moved from its training, over about the last hundred steps."""

    distance: Annotated[
        float, Field(description="Above 1, the average step lies outside the trained limits.")
    ]
    movers: list[Mover]


class ProcessMonitor(Monitor[ProcessState]):
    name, kinds, sources = "process", ["process"], ["step", "unit"]
    state_type = ProcessState

    def __init__(self, *model: Any) -> None:
        super().__init__(*model)
        confidence, modes = self.parameters.spec.confidence, self.parameters.modes
        self._mewmas = [Mewma(s.stages[-1], s.mewma, confidence) for s in self.parameters.submodels]
        self._modes = ModeTracker(modes, self._mewmas[0], self.scorer) if modes else None
        if self._modes:
            self._mewmas[0] = self._modes.mewmas[0]
        # Before format 5, a lost sensor could end an alarm or take it over. Those versions stay so.
        self._outlasts_sensors = self.parameters.usual_gaps is not None
        self._columns = np.array([feature.column for feature in self.layout.features])
        self._among = lru_cache(maxsize=64)(partial(np.isin, self._columns))  # of some names

    def start(self) -> ProcessState:
        return ProcessState(tuple(mewma.start() for mewma in self._mewmas))

    def check(self, state: ProcessState, sample: Observation) -> tuple[ProcessState, Violations]:
        if sample.source == "unit":
            state, _, violation = self._check_unit(state, sample)
        else:
            state, readings = self._placed(state, sample)
            state, violation = self._check(state, sample, readings, sample.weight)
        return state, {PROCESS: violation} if violation else {}

    def skim(self, state: ProcessState, samples: Sequence[Observation]) -> tuple[ProcessState, int]:
        """Takes steps that are in control, while the plant stays in its grade and mode."""
        grade = samples[0].scores[0].readings.grade
        mewma, accepted = self._mewma(state), state.accepted
        if (grade.submodel, grade.index) != (state.submodel, state.grade):
            return state, 0
        if accepted and (self._modes or not mewma.is_fitted or accepted[-1].steps < SETTLING_STEPS):
            return state, 0
        samples = samples[: leading(not sample.stuck_columns for sample in samples)]
        if modes := None if state.submodel else self._modes:
            samples = samples[: modes.staying(state.visit, samples)]
        if not samples or state.chart.disturbance:
            return state, 0
        if mewma.is_fitted:
            chart, points = mewma.skim(state.chart, samples, accepted)
            self._add_cautions(state, samples, points)
            state, count = state.with_chart(state.submodel, chart), len(points)
        else:
            count = leading(sample.scores[0].severity <= 1 for sample in samples)
        if modes:
            age = reduce(add, (sample.stride for sample in samples[:count]), state.visit.age)
            state = state._replace(visit=state.visit._replace(age=age))
        return state.at_rest() if count else state, count

    def interrupt(self, state: ProcessState, is_idle: bool) -> ProcessState:
        """The levels may have drifted anywhere meanwhile. But a break does not mend a fault."""
        if not is_idle and state.chart.levels.is_held:
            return state
        state = state.without_averages() if is_idle else state
        charts = tuple(chart._replace(levels=chart.levels.unknown()) for chart in state.charts)
        return state._replace(charts=charts)

    def accept(
        self, state: ProcessState, key: str, unit: Observation | None
    ) -> tuple[ProcessState, dict[str, float]]:
        if unit:
            _, state, violation = self._check_unit(state, unit)
            if not violation:  # another unit's acceptance has made it normal
                return state, {}
        modes, visit = None if state.submodel else self._modes, state.visit
        chart = modes.anchored(visit, state.chart) if modes else state.chart
        chart, accepted = self._mewma(state).accept(chart, key)
        names, shift = self.layout.features, accepted.shift
        if modes and modes.is_a_point(visit, shift):
            visit, accepted = modes.as_point(visit, accepted, state.accepted)
            chart = chart if visit.mode == state.visit.mode else modes.mewmas[NEW].start()
        state = state.with_chart(state.submodel, chart)
        state = state._replace(accepted=(*state.accepted, accepted), visit=visit)
        return state, {str(names[index]): float(shift[index]) for index in np.flatnonzero(shift)}

    def undo_acceptance(self, state: ProcessState, key: str) -> ProcessState:
        return state.without_acceptance(key)

    def cautions(self, state: ProcessState) -> list[Caution]:
        if not (state.chart.distance > 1 and (movement := self.movement(state))):
            return []
        columns = [mover["column"] for mover in movement["movers"]]
        message = f"The plant has moved from its training, farthest in {listing(columns[:3])}."
        return [caution("plant_moved", message, columns)]

    def causes(self, activation: Activation) -> tuple[str | None, list[str]]:
        leaders = self._leaders(activation.contributions)
        columns = list(dict.fromkeys([*activation.columns, *leaders]))
        return self.block_of[columns[0]] if columns else None, columns

    def movement(self, state: ProcessState) -> Movement | None:
        mewma, offset = self._mewma(state), state.chart.operating_point
        if not mewma.is_fitted:
            return None
        names = [self.layout.features[index] for index in mewma.features]
        normal, spread = mewma.scale.centres[state.grade], mewma.scale.spread
        farthest = movers(names, np.flatnonzero(spread), normal + offset * spread, normal, offset)
        return {"distance": state.chart.distance, "movers": farthest}

    def _add_cautions(
        self, state: ProcessState, samples: Sequence[Observation], points: list[OperatingPoint]
    ) -> None:
        worded, cautions = None, list[Caution]()
        for sample, (point, distance, _) in zip(samples, points, strict=False):
            if distance > 1:
                if point is not worded:
                    chart = state.chart._replace(operating_point=point, distance=distance)
                    worded, cautions = point, self.cautions(state.with_chart(state.submodel, chart))
                sample.cautions = [*sample.cautions, *cautions]

    def _mewma(self, state: ProcessState) -> Mewma:
        if self._modes and not state.submodel:
            return self._modes.mewmas[state.visit.mode or 0]
        return self._mewmas[state.submodel]

    def _placed(self, state: ProcessState, sample: Observation) -> tuple[ProcessState, Readings]:
        """Moves the state to the sample's grade and mode. Also returns the readings to judge."""
        readings = sample.scores[0].readings
        readings = self._without_stuck(sample) if sample.stuck_columns else readings
        submodel, grade = readings.grade.submodel, readings.grade.index
        if (submodel, grade) != (state.submodel, state.grade):
            state = state._replace(submodel=submodel, grade=grade)
        if self._modes and not submodel:
            score = next(each for each in reversed(sample.scores) if each.evaluation)
            visit, chart = self._modes.follow(
                state.visit, state.chart, score, readings, state.accepted, sample.stride
            )
            state = state.with_chart(submodel, chart)._replace(visit=visit)
        return state, readings

    def _check(
        self, state: ProcessState, sample: Observation, readings: Readings, weight: float
    ) -> tuple[ProcessState, LimitViolation | None]:
        mewma, submodel, accepted = self._mewma(state), state.submodel, state.accepted
        if self._modes:
            accepted = in_force(accepted, None if submodel else state.visit.point)
            weight = 0.0 if self._modes.is_settling(state.visit) and not submodel else weight
        alarm = next((each for each in sample.active if each.topic == PROCESS), None)
        if not mewma.is_fitted:
            severity = self._by_t2_and_spe(sample, readings, accepted)
            if not (severity > 1 or alarm or accepted or state.chart.disturbance):
                return state.at_rest(), None
        update = mewma.update(state.chart, readings, accepted, sample.stride, weight, bool(alarm))
        if mewma.is_fitted:
            severity = max(update.severities)
        if severity > 1 or alarm:
            return self._violation(state, sample, update, severity, weight, alarm)
        if accepted and weight and accepted[-1] is state.accepted[-1]:
            state = state._replace(accepted=mewma.refined(state.accepted, update.sample))
        if (chart := update.state).disturbance:
            chart = chart._replace(disturbance=None)
        return state.with_chart(submodel, chart).at_rest(), None

    def _violation(
        self,
        state: ProcessState,
        sample: Observation,
        update: MewmaUpdate,
        severity: float,
        weight: float,
        alarm: Activation | None,
    ) -> tuple[ProcessState, LimitViolation | None]:
        """For a sample that is over a limit, or that comes during an alarm."""
        mewma, submodel = self._mewma(state), state.submodel
        stuck = sample.stuck_columns if self._outlasts_sensors else ()
        causes = [c for c in self.causes(alarm)[1] if c not in stuck] if alarm else []
        columns = tuple(c for c in alarm.columns if c not in stuck) if alarm else ()
        is_cause = self._among(tuple(causes))
        # The alarm stands, but a sample that cannot show its fault adds nothing to its diagnosis.
        held = LimitViolation(1.0, columns, ContributionSums.none(len(is_cause))) if alarm else None
        if self._modes and not submodel:
            visit, is_excused = self._modes.excused(state.visit, update, severity, is_cause, sample)
            state = state._replace(visit=visit)
            if is_excused:
                return state.with_chart(submodel, update.state), held

        chart, joined = mewma.disturbed(update, is_cause, weight)
        state = state.with_chart(submodel, chart)
        if self._outlasts_sensors and (before := update.state.disturbance):
            # The loss of a sensor moves the others' deviations, and that is no second fault.
            joined = None if before.loses(update.sample.is_missing) else joined
        if alarm and joined is not None:
            columns = (str(self._columns[joined]), *causes)[:MOST_COLUMNS]
        elif alarm and self._outlasts_sensors and mewma.is_still_there(update, chart, is_cause):
            return state, held
        has_lasted = alarm and alarm.contributions and alarm.contributions.samples >= _LASTING
        if severity > (_DEADBAND if has_lasted and mewma.is_fitted else 1):
            return state, LimitViolation(severity, columns, mewma.contributions(update))
        return state, None

    def _check_unit(
        self, state: ProcessState, unit: Observation
    ) -> tuple[ProcessState, ProcessState, LimitViolation | None]:
        """Returns the state for later units, the state for an acceptance, and any violation.

        A unit that is out of control by itself stays out of the averages, or it would taint others.
        """
        if not any(score.evaluation for score in unit.scores):
            return state, state, None
        state, readings = self._placed(state, unit)
        faulty, violation = self._check(state.without_averages(), unit, readings, weight=0.0)
        if violation:
            before = state.charts[faulty.submodel]
            chart = faulty.chart._replace(averages=before.averages, disturbance=before.disturbance)
            state = state.with_chart(faulty.submodel, chart)
        else:
            state, violation = self._check(state, unit, readings, weight=1.0)
            faulty = state
        first = tuple(self._leaders(violation.contributions)[:1]) if violation else ()
        return state, faulty, violation and violation._replace(columns=first)

    def _by_t2_and_spe(
        self, sample: Observation, readings: Readings, accepted: tuple[AcceptedShift, ...]
    ) -> float:
        """The worst severity over the sample's stages."""
        scores = sample.scores
        if accepted or sample.stuck_columns:
            shifted = without_shifts(readings, accepted)
            scores = [self.scorer.score(shifted, score.stage) for score in scores]
        return max(score.severity for score in scores)

    def _without_stuck(self, sample: Observation) -> Readings:
        """A stuck sensor has its own alarm, and must not hide the rest of the process."""
        readings, stuck = sample.scores[0].readings, set(sample.stuck_columns)
        absent = np.frombuffer(readings.absent, dtype=bool)
        absent = absent | [reading.column in stuck for reading in self.layout.readings]
        lost = self.layout.features_of(np.where(absent, np.nan, 0.0))
        features = np.where(np.isnan(lost), np.nan, readings.features)
        return replace(readings, features=features, absent=absent.tobytes())

    def _leaders(self, contributions: ContributionSums | None) -> list[str]:
        return self._columns[contributions.leaders()].tolist() if contributions else []
