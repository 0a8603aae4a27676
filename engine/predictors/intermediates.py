"""Intermediate results as inputs of the later responses.

Such an input is its own prediction, plus the error that its last result showed, for as long as that
error is held. So the later outputs stay well predicted when those results are rare, late or stop.
"""

from typing import NamedTuple

import numpy as np

from engine.fitted.series import Dynamics
from engine.numerics.arrays import Array, ratio
from engine.predictors.bias_update import PredictionRecord
from engine.predictors.fir_filter import FirFilter, FirState
from engine.predictors.terms import TermLayout
from engine.series.inputs import Inputs


class _Intermediate(NamedTuple):
    name: str
    feature: int
    response: int  # the last one that predicts it
    centres: Array  # for each grade
    spread: float
    hold: float
    variance: float  # of that response's errors
    # Stretches of lags x terms: the effect of one of its units, and of one unit of its variance.
    weights: Array
    shares: Array

    def standardised(self, value: float, grade: int) -> float:
        return (value - self.centres[grade]) / self.spread if self.spread else 0.0

    def unknown(self, ages: Array) -> Array:
        """The share of `variance` that a held error leaves. Correlation halves in `hold`."""
        return np.asarray(2 * (1 - 0.5 ** (ages / max(self.hold, 1.0))))


class Intermediates:
    def __init__(
        self, inputs: Inputs, dynamics: Dynamics, terms: TermLayout, fir: FirFilter
    ) -> None:
        self._terms, self._filter = terms, fir
        latest = {response.output: index for index, response in enumerate(dynamics.responses)}
        self._each: list[_Intermediate] = []  # in order of their stages, so that they can chain
        for place, name in enumerate(inputs.results, inputs.process_count):
            drift, spread = dynamics.responses[latest[name]].drift, inputs.scale.spread[place]
            weights, shares = fir.of_input(place)
            each = _Intermediate(
                name=name,
                feature=inputs.features[place],
                response=latest[name],
                centres=inputs.scale.centres[:, place],
                spread=spread,
                hold=dynamics.holds[place],
                variance=drift.variance,
                weights=ratio(weights, spread),
                shares=ratio(shares, spread**2),
            )
            self._each.append(each)

    def __bool__(self) -> bool:
        return bool(self._each)

    def advanced(self, state: FirState, before: int, features: Array, grade: int) -> FirState:
        """Adds their effect to a step that the filter has just taken, from the tick `before`."""
        is_first = not len(state.errors)
        errors = np.full((len(self._each), 2), np.nan) if is_first else state.errors.copy()
        for each, error in zip(self._each, errors, strict=True):
            if before <= (end := error[1] + each.hold) < state.tick - 1:
                # The filter has held the error through the ticks between, also beyond its end.
                signs = -np.sign(np.arange(min(state.tick - end, self._filter.depth)))
                state = self._filter.with_past_effect(state, error[0] * each.weights, signs)
            value, variance = self._expected(each, self._filter.terms_now(state, grade), grade)
            if not np.isnan(result := features[each.feature]):
                error[:] = result - value, state.tick
            if (age := state.tick - error[1]) <= each.hold:
                value, variance = value + error[0], each.variance * float(each.unknown(age))
            effect = (value - each.centres[grade]) * each.weights + variance * each.shares
            state = self._filter.with_effect(state, effect, is_first)
        return state._replace(errors=errors)

    def add_steady(self, terms: Array, features: Array, grade: int) -> list[float]:
        """Adds their effect in place, and returns what each was taken to be, standardised."""
        found = []
        for each in self._each:
            value, variance = features[each.feature], 0.0
            if np.isnan(value):
                value, variance = self._expected(each, terms, grade)
            effect = (value - each.centres[grade]) * each.weights + variance * each.shares
            terms += self._filter.lengths @ effect
            found.append(each.standardised(value, grade))
        return found

    def values(self, state: FirState, grade: int) -> list[float]:
        """What each input was taken to be in the state's last step, standardised."""
        terms, found = self._filter.terms_now(state, grade), []
        for each, (error, tick) in zip(self._each, state.errors, strict=True):
            held = error if state.tick - tick <= each.hold else 0.0
            found.append(each.standardised(self._expected(each, terms, grade)[0] + held, grade))
        return found

    def revised(
        self, state: FirState, record: PredictionRecord, results: dict[str, float | None]
    ) -> FirState:
        """Takes in late results, as if they had come with their step. None withdraws."""
        tick = self._filter.tick_of(state, record)
        for index, each in enumerate(self._each):
            since = state.errors[index, 1]
            if each.name not in results or tick < 0 or tick < since:
                continue
            errors, result = state.errors.copy(), results[each.name]
            if result is None and tick != since:
                continue
            if since + each.hold >= tick:
                state = self._with_error(state, each, errors[index], tick, -1)
            errors[index] = np.nan
            if result is not None:
                error = result - record.numbers[self._terms.predictions[each.response]]
                errors[index] = error, tick
                state = self._with_error(state, each, errors[index], tick, 1)
            state = state._replace(errors=errors)
        return state

    def _with_error(
        self, state: FirState, each: _Intermediate, held: Array, first: int, sign: int
    ) -> FirState:
        """Adds or takes away an error that is held since some tick, from the tick `first` on."""
        (error, since), fir = held, self._filter
        ages = np.arange(state.tick, max(first - 1, state.tick - fir.depth), -1) - since
        signs = sign * (ages <= each.hold).astype(float)
        state = fir.with_past_effect(state, error * each.weights, signs)
        known = each.variance * (1 - each.unknown(ages))
        return fir.with_past_effect(state, each.shares, -signs * known)

    def _expected(self, each: _Intermediate, terms: Array, grade: int) -> tuple[float, float]:
        terms, layout = terms.copy(), self._terms
        layout.add_nonlinear(terms, grade, [each.response])
        extra = terms[layout.variances.start + each.response]
        return terms[layout.predictions[each.response]], each.variance + extra
