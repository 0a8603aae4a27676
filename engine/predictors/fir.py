"""The predictor of `series`: finite impulse responses with dead times, and a bias update."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import repeat
from typing import Any

import numpy as np

from engine.data.sampling import LONGEST_GAP
from engine.fitted.parameters import Submodel
from engine.numerics.arrays import Array, Indices
from engine.predictors.base import Prediction, Predictor, Steps
from engine.predictors.bias_update import BiasUpdate, Corrected, PredictionRecord
from engine.predictors.fir_filter import FirFilter, FirState
from engine.predictors.fir_stretch import Filtered, advance_together
from engine.predictors.intermediates import Intermediates
from engine.predictors.transfer import Transfer
from engine.scoring.answers import Score
from engine.scoring.estimates import by_column, off_spec_chance
from engine.scoring.output_scales import OutputScale, OutputScales
from engine.scoring.readings import Readings
from engine.scoring.results import Caution, Estimate, Explanation, Heading, caution
from engine.scoring.view import Evaluation, View
from engine.series.clock import to_time
from engine.series.inputs import Inputs
from engine.series.kalman import KalmanState

# A stage is warming up while more than this share of a response lies before its run began.
_UNKNOWN = 0.1
# As shares of the usual throughput: nothing is heading anywhere below the first, and a stream that
# starts from stored steps has all of its past down to a third.
_STOPPED, _SLOWEST = 0.01, 3

Listed = tuple[list[float], list[float]]  # one step's values and half widths, by response


class FirPredictor(Predictor):
    name, state_type = "fir", FirState
    bias_update: BiasUpdate

    def __init__(self, *model: Any) -> None:
        super().__init__(*model)
        parameters, dynamics = self.parameters, self.submodel.dynamics
        assert dynamics
        self.inputs = inputs = Inputs(self.layout, self.submodel.stages[-1], dynamics.takes_results)
        limits = parameters.spec.series.bias_limits if parameters.spec.series else {}
        self.bias_update = BiasUpdate(dynamics, parameters.logarithms, limits)
        self.terms, self.scales = self.bias_update.terms, OutputScales(parameters)
        self.filter = FirFilter(inputs, dynamics, self.terms, parameters.trusted_range)
        self.intermediates = Intermediates(inputs, dynamics, self.terms, self.filter)
        self.takes_results = bool(self.intermediates)
        # Before format 5, a sample on its own got a regression that knew nothing of the dynamics.
        self.predicts_alone = not any(stage.outputs for stage in self.submodel.stages)
        # An intermediate result's own prediction looks back as far again.
        lags = self.filter.depth * (1 + len({*inputs.stages.values()}) * bool(inputs.results))
        lags += int(dynamics.holds.max())
        self.reach = lags * (_SLOWEST if dynamics.throughput else 1) + LONGEST_GAP
        # The responses that can be predicted ahead, by stage, each with its index.
        delayed = [
            (index, each) for index, each in enumerate(dynamics.responses) if each.lead.steps
        ]
        self.delayed = sorted(delayed, key=lambda pair: pair[1].stage)
        self.by_stage: dict[int, dict[str, int]] = {}  # stage -> output -> response
        self.warm_up: dict[int, int] = {}  # the steps that each stage needs
        for index, response in enumerate(dynamics.responses):
            self.by_stage.setdefault(response.stage, {})[response.output] = index
            unknown = self.filter.unknown[:, self.terms.owners == index]
            needed = int((unknown > _UNKNOWN).any(axis=1).sum())
            self.warm_up[response.stage] = max(self.warm_up.get(response.stage, 0), needed)

    @classmethod
    def serves(cls, submodel: Submodel) -> bool:
        return submodel.dynamics is not None

    def advance(self, state: FirState | None, steps: Steps) -> tuple[FirState | None, Filtered]:
        grade, parts, start, looks_ahead = steps.grade, list[Filtered](), 0, bool(self.delayed)
        while start < len(steps.readings):
            together = None
            if state and not self.takes_results:  # such inputs rest on each step's own prediction
                together = advance_together(self.filter, state, steps, start, looks_ahead)
            if together:
                state, part = together
            else:
                features, position = steps.readings[start].features, steps.positions[start]
                state = self.take(state, features, grade, position, steps.strides[start])
                part = Filtered.of_last_step(self.filter, state, grade, looks_ahead)
            parts.append(part)
            start += len(part.ticks)
        found = Filtered.joined(parts)
        self.terms.add_nonlinear(found.now, grade)
        if self.terms.travelled:
            found.now[:, self.terms.travelled] = found.travelled
        if found.ahead is not None:
            self.terms.add_nonlinear(found.ahead, grade, [index for index, _ in self.delayed])
        return state, found

    def take(
        self, state: FirState | None, features: Array, grade: int, position: float, stride: float
    ) -> FirState:
        after = self.filter.advance(state, position, features, grade, stride)
        if not self.intermediates:
            return after
        return self.intermediates.advanced(after, state.tick if state else 0, features, grade)

    def revised(
        self, state: FirState, record: PredictionRecord, results: dict[str, Any]
    ) -> FirState:
        return self.intermediates.revised(state, record, results) if self.intermediates else state

    def predict(
        self, steps: Steps, filtered: Filtered, some: slice, bias: KalmanState | None
    ) -> Sequence[Prediction]:
        assert bias
        update, grade, positions = self.bias_update, steps.grade, steps.positions[some]
        is_one = len(positions) == 1  # for which vectors are quicker
        rows = some.start if is_one else some
        at = positions[0] if is_one else np.array(positions)[:, None, None]
        now = update.corrected(bias, terms := filtered.now[rows], at, grade)
        ahead: Iterable[Listed | None] = repeat(None)
        if filtered.ahead is not None:
            ahead = _listed(update.corrected_ahead(bias, filtered.ahead[rows], at, grade))
        numbers = update.numbers(terms, now)
        own = [numbers] if is_one else map(np.array, numbers)  # a view would keep all alive
        parts = own, _listed(now), ahead, filtered.ticks[some], filtered.rates[some]
        return list(map(_FirPrediction, repeat(self), *parts))

    def steady_state(
        self, readings: Readings, position: float, bias: KalmanState | None
    ) -> Prediction:
        assert bias
        grade, update = readings.grade.index, self.bias_update
        self.terms.add_nonlinear(terms := self.steady_terms(readings.features, grade), grade)
        now = update.corrected(bias, terms, position, grade)
        return _FirPrediction(self, update.numbers(terms, None), _listed(now)[0])

    def at_rest(self, view: View, one: Evaluation, fault: bool) -> dict[str, Estimate]:
        if not self.predicts_alone:
            return super().at_rest(view, one, fault)
        terms, responses = self.steady_terms(one.features, one.grade), self.responses_at(view)
        self.terms.add_nonlinear(terms, one.grade, responses.values())
        return self.estimates(responses, self.bias_update.uncorrected(terms, one.grade))

    def transfer(self, stage: int, output: str) -> Transfer:
        if not self.predicts_alone:
            return super().transfer(stage, output)
        return self.response_transfer(stage, output)[0]

    def response_transfer(self, stage: int, output: str) -> tuple[Transfer, Indices]:
        """Also returns where its channels stand among the terms."""
        *_, index = (
            own[output] for s, own in self.by_stage.items() if s <= stage and output in own
        )
        channels, fir = self.terms.uncertain[self.terms.owners == index], self.filter
        transfer = Transfer(
            features=self.inputs.features[known := self.inputs.known_at(stage)],
            edges=fir.edges,
            weights=fir.weights[:, :, channels][known],
            intercepts=fir.steady_intercepts[:, channels],
            nonlinearity=self.terms.parts.get(index),
            scale=OutputScale.of(output, self.parameters.spec, self.parameters.logarithms),
        )
        return transfer, channels

    def explain(self, view: View, one: Evaluation, output: str, value: float) -> Explanation:
        if not self.predicts_alone:
            return super().explain(view, one, output, value)
        transfer = self.transfer(view.stage.number, output)
        terms = self.filter.steady_terms(one.features, one.grade)
        results = self.intermediates.add_steady(terms, one.features, one.grade)
        state = self.filter.advance(None, 0.0, one.features, one.grade, 1.0)
        inputs = np.append(self.filter.inputs_of(state), results)
        parts = inputs[self.inputs.known_at(view.stage.number), None] * transfer.gains
        return transfer.explain(
            self.layout, parts, transfer.intercepts[one.grade], one.grade, value
        )

    def steady_terms(self, features: Array, grade: int) -> Array:
        """Before the non-linear parts are added."""
        terms = self.filter.steady_terms(features, grade)
        self.intermediates.add_steady(terms, features, grade)
        return terms

    def responses_at(self, view: View) -> dict[str, int]:
        return self.by_stage.get(view.stage.number, {})

    def estimates(self, responses: dict[str, int], found: Corrected) -> dict[str, Estimate]:
        return self.scales.chosen(responses, by_column(found.values), by_column(found.half_widths))


def _listed(found: Corrected) -> list[Listed]:
    values, halves = found.values.tolist(), found.half_widths.tolist()
    return [(values, halves)] if found.values.ndim == 1 else list(zip(values, halves, strict=True))


@dataclass
class _FirPrediction(Prediction):
    predictor: FirPredictor
    numbers: Array = field()
    now: Listed = field()
    ahead: Listed | None = None  # each response after its own dead time
    age: int | None = None  # the lags since the last break
    rate: float = 1.0  # lags to a step

    def estimates(self, view: View, one: Evaluation, fault: bool) -> dict[str, Estimate]:
        return self.predictor.scales.chosen(self.predictor.responses_at(view), *self.now)

    def moved(self, shifts: Mapping[str, float], scales: Mapping[str, OutputScale]) -> Prediction:
        def move(found: Listed) -> Listed:
            return self.predictor.bias_update.moved(found[0], shifts), found[1]

        return replace(self, now=move(self.now), ahead=self.ahead and move(self.ahead))

    def heading(self, score: Score, time: int, step_length: float | None) -> list[Heading]:
        if not self.ahead or self.rate < _STOPPED:
            return []
        found, now, stage, predictor = [], to_time(time), score.stage, self.predictor
        specifications = predictor.parameters.spec.specifications
        for index, response in predictor.delayed:
            if response.stage > stage or (name := response.output) not in score.predictions:
                continue
            estimate = predictor.scales.chosen({name: index}, *self.ahead)[name]
            steps = max(round(response.lead.steps / self.rate), 1)
            due = _after(now, steps * step_length) if step_length else None
            heading: Heading = {
                "stage": response.stage,
                "column": name,
                "due": due,
                "steps": steps,
                **estimate,
            }
            if limits := specifications.get(name):
                chance = off_spec_chance(predictor.scales, name, estimate, limits)
                heading["off_spec_probability"] = chance
            found.append(heading)
        return found

    def cautions(self, stage: int) -> list[Caution]:
        if self.age is None or self.age >= (needed := self.predictor.warm_up.get(stage, 0)):
            return []
        message = f"The model looks {needed} steps back, and has {self.age} since the last gap."
        return [caution("warming_up", message)]


def _after(time: datetime, microseconds: float) -> datetime | None:
    try:
        return time + timedelta(0, 0, microseconds)
    except OverflowError:
        return None
