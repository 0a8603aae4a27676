"""Predicts and scores a block of a stream's steps, from one laboratory result to the next."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

from engine.monitors.base import Observation
from engine.monitors.residual import ResidualState
from engine.online import residuals
from engine.online.assembly import OnlineModel
from engine.online.samples import StepReadings, for_predictor
from engine.online.state import State
from engine.predictors.base import Prediction, Steps
from engine.predictors.bias_update import PredictionRecord


class Predicted(NamedTuple):
    """One step, before the monitors have checked it."""

    observation: Observation
    prediction: Prediction
    record: PredictionRecord | None
    charts: ResidualState  # as the results before the step have left them


class BlockPrediction:
    """The predictors run ahead of the results, which only move the bias update.

    They wait for them only where intermediate results are their inputs.
    """

    def __init__(
        self, model: OnlineModel, samples: Sequence[StepReadings], stretches: Sequence[slice]
    ) -> None:
        self._model, self._samples = model, samples
        self._ends = [stretch.stop for stretch in stretches]
        self._evaluated = [*model.scorer.evaluate_each([s.readings for s in samples], repeat(None))]
        self._advanced = range(0)  # the steps that the predictors took last
        self._steps = Steps((), (), ())
        self._filtered: Any = None
        self.predicted: list[Predicted] = []

    def up_to(self, state: State, count: int) -> State:
        """Predicts those of the first `count` steps that are not predicted yet."""
        model, predictors, records = self._model, state.predictors, state.records
        if len(self.predicted) == count:
            return state
        while (start := len(self.predicted)) < count:
            if start == self._advanced.stop:
                end = self._ends[bisect_right(self._ends, start)]
                self._advanced = range(
                    start, end := min(end, count) if model.result_inputs else end
                )
                self._steps = for_predictor(model, self._samples[start:end])
                predictors, self._filtered = model.advance(predictors, self._steps)
            found = self._predict(state, start, min(count, self._advanced.stop))
            records = records.extended([each.record for each in found if each.record])
            self.predicted += found
        return state._replace(predictors=predictors, records=records)

    def _predict(self, state: State, start: int, stop: int) -> list[Predicted]:
        model, samples, first = self._model, self._samples[start:stop], self._advanced.start
        some, times = slice(start - first, stop - first), [each.step.time for each in samples]
        predicted = model.predict(self._steps, self._filtered, some, times, state.bias)
        charts, found = residuals.state_of(state), []
        away, is_by_score = charts.away(), model.compares_results and not state.bias
        for (step, readings, _, stride, length), (prediction, record), (view, one) in zip(
            samples, predicted, self._evaluated[start:stop], strict=True
        ):
            if charts.accepted:
                prediction = prediction.moved(charts.shifts(step.time), model.residuals.scales)
            score = model.scorer.score_evaluated(readings, view, one, prediction.estimates)
            if is_by_score:
                unshifted = None if charts.accepted else score
                record = residuals.record_of(model, step.time, readings, unshifted)
            if step.held and record:  # results are compared only with what was measured
                record = PredictionRecord(step.time)
            heading = prediction.heading(score, step.time, length)
            observation = Observation("step", step.time, [score], heading, stride, {}, away)
            found.append(Predicted(observation, prediction, record, charts))
        return found
