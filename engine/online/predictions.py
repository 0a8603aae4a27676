"""Predicts and scores a block of a stream's steps, from one laboratory result to the next."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from engine.monitors.base import Observation
from engine.monitors.residual import ResidualState
from engine.online import residuals
from engine.online.alarms import Activations
from engine.online.assembly import OnlineModel
from engine.online.resampler import TimeStep
from engine.online.samples import StepReadings, for_predictor
from engine.online.state import State
from engine.predictors.base import Prediction, Steps
from engine.predictors.bias_update import BiasState, PredictionRecord

_NO_STEPS = Steps((), (), ())


@dataclass(slots=True)
class Predicted:
    """One step on its way through the passes."""

    step: TimeStep
    observation: Observation
    prediction: Prediction
    record: PredictionRecord | None
    charts: ResidualState  # as the results before the step have left them
    alarms: Activations = ()  # after the step, once the monitors have checked it


class BlockPrediction:
    """The predictors run ahead of the results, unless intermediate results are their inputs.

    Only the bias update has to wait for each result.
    """

    def __init__(
        self, model: OnlineModel, samples: Sequence[StepReadings], stretches: Sequence[slice]
    ) -> None:
        self._model, self._samples = model, samples
        self._ends = [stretch.stop for stretch in stretches]
        self._evaluated = [*model.scorer.evaluate_each([s.readings for s in samples], repeat(None))]
        self._advanced = range(0)  # the steps that the predictors took last
        self._steps = _NO_STEPS
        self._filtered: Any = None
        self._reached = 0
        self.predicted: list[Predicted] = []

    def up_to(self, state: State, count: int) -> State:
        """The state after the first `count` steps, with no further result before any of them."""
        if (first := self._reached) == count:
            return state
        model, predictors, charts = self._model, state.predictors, residuals.state_of(state)
        while (start := len(self.predicted)) < count:
            if start == self._advanced.stop:
                end = self._ends[bisect_right(self._ends, start)]
                end = min(end, count) if model.takes_results else end
                self._advanced = range(start, end)
                self._steps = for_predictor(model, self._samples[start:end])
                predictors, self._filtered = model.advance(predictors, self._steps)
            stop = self._advanced.stop
            self._predict(state.bias, charts, start, min(count, stop) if state.bias else stop)
        self._reached, away, records = count, charts.away(), []
        for each in self.predicted[first:count]:
            each.charts, each.observation.residuals = charts, away
            if each.record:
                records.append(each.record)
        return state._replace(predictors=predictors, records=state.records.extended(records))

    def _predict(
        self, bias: Sequence[BiasState], charts: ResidualState, start: int, stop: int
    ) -> None:
        model, samples, first = self._model, self._samples[start:stop], self._advanced.start
        some, times = slice(start - first, stop - first), [each.step.time for each in samples]
        predicted = model.predict(self._steps, self._filtered, some, times, bias)
        is_by_score = model.compares_results and not bias
        for (step, readings, _, stride, length), (prediction, record), evaluated in zip(
            samples, predicted, self._evaluated[start:stop], strict=True
        ):
            if charts.accepted:
                prediction = prediction.moved(charts.shifts(step.time), model.residuals.scales)
            score = model.scorer.score_evaluated(readings, *evaluated, prediction.estimates)
            if is_by_score:
                unshifted = None if charts.accepted else score
                record = residuals.record_of(model, step.time, readings, unshifted)
            if step.held and record:  # results are compared only with what was measured
                record = PredictionRecord(step.time)
            heading = prediction.heading(score, step.time, length)
            observation = Observation("step", step.time, [score], heading, stride)
            self.predicted.append(Predicted(step, observation, prediction, record, charts))
