"""The predictor of `series`: finite impulse responses with dead times, and a bias update."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, cast

from engine.data.sampling import LONGEST_GAP
from engine.fitted.parameters import Submodel
from engine.numerics.arrays import Array
from engine.predictors.base import Prediction, Predictor
from engine.predictors.bias_update import BiasUpdate, Corrected
from engine.predictors.fir_filter import FirFilter, FirState
from engine.scoring.answers import Score
from engine.scoring.estimates import off_spec_chance
from engine.scoring.readings import Readings
from engine.scoring.results import Caution, Estimate, Heading, caution
from engine.scoring.view import Evaluation, View
from engine.series.clock import to_time
from engine.series.inputs import Inputs
from engine.series.kalman import KalmanState

# A stage is warming up while more than this share of a response lies before its run began.
_UNKNOWN = 0.1


class FirPredictor(Predictor):
    name, state_type = "fir", FirState
    bias_update: BiasUpdate

    def __init__(self, *model: Any) -> None:
        super().__init__(*model)
        dynamics, inputs = self.submodel.dynamics, Inputs(self.layout, self.submodel.stages[-1])
        assert dynamics
        self.bias_update = BiasUpdate(dynamics)
        terms, trusted_range = self.bias_update.terms, self.parameters.trusted_range
        self._filter = FirFilter(inputs, dynamics, terms, trusted_range)
        self.reach = self._filter.depth + int(dynamics.holds.max()) + LONGEST_GAP
        # The responses that can be predicted ahead, by stage, each with its index.
        delayed = [
            (index, each) for index, each in enumerate(dynamics.responses) if each.lead.steps
        ]
        self.delayed = sorted(delayed, key=lambda pair: pair[1].stage)
        self.by_stage: dict[int, dict[str, int]] = {}  # stage -> output -> response
        self.warm_up: dict[int, int] = {}  # the steps that each stage needs
        for index, response in enumerate(dynamics.responses):
            self.by_stage.setdefault(response.stage, {})[response.output] = index
            needed = int((self._filter.unknown[:, index] > _UNKNOWN).sum())
            self.warm_up[response.stage] = max(self.warm_up.get(response.stage, 0), needed)

    @classmethod
    def serves(cls, submodel: Submodel) -> bool:
        return submodel.dynamics is not None

    def advance(
        self, state: FirState | None, readings: Readings, position: float, stride: float
    ) -> FirState:
        grade = readings.grade.index
        return self._filter.advance(state, position, readings.features, grade, stride)

    def predict(self, state: FirState, readings: Readings, bias: KalmanState | None) -> Prediction:
        assert bias
        grade, update, ahead = readings.grade.index, self.bias_update, None
        terms = self._filter.terms_now(state, grade)
        now = update.corrected(bias, terms, state.position, grade)
        if self.delayed:
            later = self._filter.terms_ahead(state, grade)
            ahead = update.corrected_ahead(bias, later, state.position, grade)
        return _FirPrediction(self, update.numbers(terms, now), now, ahead, state.tick)

    def steady_state(
        self, readings: Readings, position: float, bias: KalmanState | None
    ) -> Prediction:
        assert bias
        grade, update = readings.grade.index, self.bias_update
        terms = self._filter.steady_terms(readings.features, grade)
        now = update.corrected(bias, terms, position, grade)
        return _FirPrediction(self, update.numbers(terms, None), now)


@dataclass
class _FirPrediction(Prediction):
    predictor: FirPredictor
    numbers: Array = field()
    now: Corrected = field()
    ahead: Corrected | None = None  # each response after its own dead time
    age: int | None = None  # the steps since the last break

    def estimates(self, view: View, one: Evaluation, fault: bool) -> dict[str, Estimate]:
        responses = self.predictor.by_stage.get(view.stage.number, {})
        return dict(zip(responses, self.now.estimates(responses.values()), strict=True))

    def heading(self, score: Score, time: int, step_length: float | None) -> list[Heading]:
        if not self.ahead:
            return []
        due = {
            index: each
            for index, each in self.predictor.delayed
            if each.stage <= score.stage and each.output in score.predictions
        }
        found, now = [], to_time(time)
        for response, estimate in zip(due.values(), self.ahead.estimates(due), strict=True):
            about = {"stage": response.stage, "column": response.output, "due": None}
            heading = cast(Heading, about | {"steps": response.lead.steps, **estimate})
            if step_length:
                with suppress(OverflowError):
                    heading["due"] = now + timedelta(microseconds=heading["steps"] * step_length)
            if limits := self.predictor.parameters.spec.specifications.get(response.output):
                heading["off_spec_probability"] = off_spec_chance(estimate, limits)
            found.append(heading)
        return found

    def cautions(self, stage: int) -> list[Caution]:
        if self.age is None or self.age >= (needed := self.predictor.warm_up.get(stage, 0)):
            return []
        message = f"The model looks {needed} steps back, and has {self.age} since the last gap."
        return [caution("warming_up", message)]
