"""The parts of one model that a step runs. They hold nothing of any stream, and read no clock."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast, get_args

from engine.batches.scorer import BatchScorer
from engine.data.layout import Layout
from engine.errors import SampleError
from engine.fitted.parameters import Parameters, Submodel
from engine.monitors import MONITORS
from engine.monitors.base import Source
from engine.monitors.residual import ResidualMonitor
from engine.online.alarms import AlarmEvaluator
from engine.online.events import Parser, Tags
from engine.online.state import State
from engine.predictors import predictor_of
from engine.predictors.base import Prediction, Steps
from engine.predictors.bias_update import BiasState, PredictionRecord
from engine.scoring.scorer import Scorer
from engine.series.clock import SECOND

_LONGEST_BATCH = 3  # times the usual one, for a new version to go over again
# A block has at most so many steps, and so many readings, so that its arrays stay in cache.
_STEPS_AT_ONCE, _READINGS_AT_ONCE = 128, 16_000


class LastRegression(NamedTuple):
    """That of the last stage to predict an output."""

    stage: int
    variance: float  # of its errors, with no input missing


def _last_regressions(submodel: Submodel) -> dict[str, LastRegression]:
    return {
        name: LastRegression(stage.number, deviation**2)
        for stage in submodel.stages
        for each in stage.outputs
        for name, deviation in zip(each.regression.names, each.deviations.tolist(), strict=True)
    }


class OnlineModel:
    def __init__(self, parameters: Parameters, fingerprint: str) -> None:
        self.parameters, self.fingerprint = parameters, fingerprint
        layout = Layout(parameters.spec, parameters.reference_spectra)
        self.predictors = [predictor_of(parameters, each, layout) for each in parameters.submodels]
        self.scorer = scorer = Scorer(parameters, layout, self.predictors)
        self.batches = batches = BatchScorer(parameters, scorer) if parameters.batches else None
        self.parser = Parser(parameters.asked, set(scorer.layout.columns))
        # The raw results that the responses take as inputs.
        dynamics = parameters.submodels[0].dynamics
        self.result_inputs = (
            self.parser.intermediates if dynamics and dynamics.takes_results else []
        )
        self.takes_results = any(each.takes_results for each in self.predictors)
        self.bias_updates = [each.bias_update for each in self.predictors if each.bias_update]
        self.monitors = {kind.name: kind(parameters, scorer, batches) for kind in MONITORS}
        self.residuals = cast(ResidualMonitor, self.monitors[ResidualMonitor.name])
        # For each submodel, by output.
        self.residual_limits = [
            {} if each.batch_limits else {own.output: own for own in each.residual_limits or ()}
            for each in parameters.submodels
        ]
        self.compares_results = bool(self.bias_updates or self.residual_limits[0])
        self.last_regressions = [_last_regressions(each) for each in parameters.submodels]
        self.alarms: dict[Source, AlarmEvaluator] = {
            source: AlarmEvaluator(self.monitors.values(), source) for source in get_args(Source)
        }
        self.at_once = min(max(_READINGS_AT_ONCE // len(layout.readings), 1), _STEPS_AT_ONCE)
        # The earlier steps that an answer can depend on.
        self.reach = max(scorer.layout.lags, *(each.reach for each in self.predictors))
        self.reach += scorer.reader.calculated.reach if scorer.reader.calculated else 0
        seconds = parameters.step_seconds
        if reference := batches and batches.reference:
            seconds = reference.step if reference.unit == "seconds" else None
            usual = sum(phase.length for phase in reference.phases)
            self.reach = round(_LONGEST_BATCH * usual / reference.step)
        self.step_length = seconds * SECOND if seconds else None  # in microseconds

    def started(self, state: State) -> State:
        """A state that no model has used yet becomes this one's."""
        if state.model not in ("", self.fingerprint):
            raise SampleError("The stream's state was made by another model. Start a new one.")
        if state.model:
            return state
        bias = state.bias or tuple(update.start for update in self.bias_updates)
        return state._replace(model=self.fingerprint, bias=bias)

    def stride(self, gap: int | None) -> float:
        """A stream's sampling interval, divided by that of the training data."""
        return gap / self.step_length if gap and self.step_length else 1.0

    def advance(self, states: dict[str, Any], steps: Steps) -> tuple[dict[str, Any], Any]:
        """The predictors' states after more steps of a stream, and what `predict` needs of them."""
        predictor = self.predictors[submodel := (first := steps.readings[0]).grade.submodel]
        if first.is_idle or not predictor.state_type:
            return states, None
        state, filtered = predictor.advance(states.get(key := self._key(submodel)), steps)
        return states | {key: state}, filtered

    def predict(
        self, steps: Steps, filtered: Any, some: slice, times: list[int], bias: Sequence[BiasState]
    ) -> list[tuple[Prediction, PredictionRecord | None]]:
        """Predicts for `some` of the steps that the predictors took, which have those `times`."""
        if (first := steps.readings[0]).is_idle:
            return [(Prediction(), PredictionRecord(time) if bias else None) for time in times]
        submodel, grade = first.grade.submodel, first.grade.index
        current = bias[submodel].current if bias else None
        predictions = self.predictors[submodel].predict(steps, filtered, some, current)
        return [
            (each, None)
            if each.numbers is None
            else (each, PredictionRecord(time, position, submodel, grade, each.numbers))
            for each, time, position in zip(predictions, times, steps.positions[some], strict=True)
        ]

    def revised(
        self, states: dict[str, Any], record: PredictionRecord, results: Tags
    ) -> dict[str, Any]:
        """The predictors' states after results for the step of that record."""
        if not self.takes_results:
            return states
        before = states.get(key := self._key(record.submodel))
        after = before and self.predictors[record.submodel].revised(before, record, results)
        return states if after is before else states | {key: after}

    def _key(self, submodel: int) -> str:
        return f"{self.predictors[submodel].name} {submodel}"
