"""The bias update: a Kalman filter corrects each response by the errors of its past predictions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.data.logarithm import Logarithm
from engine.fitted.residuals import next_run
from engine.fitted.series import Dynamics
from engine.numerics.arrays import Array, positions_by
from engine.numerics.caching import cached_property
from engine.predictors.bias_history import BiasHistory, Residual, Update
from engine.predictors.terms import TermLayout
from engine.series.drift import SCORES, TIME_VARYING
from engine.series.kalman import KalmanFilter, KalmanState

_FARTHEST_SCORE = 1e3  # standard deviations; more would ruin the filter's precision


class PredictionRecord(NamedTuple):
    """What is kept of a step, so that a late result can be compared with it."""

    time: int
    position: float = 0.0  # on the model's clock, in steps
    submodel: int = 0
    grade: int = 0
    numbers: Array = np.zeros(0)  # as `BiasUpdate.numbers` gives them; none for an idle step


@dataclass(frozen=True)
class BiasState:
    by_output: dict[str, BiasHistory]

    @classmethod
    def split_from(cls, current: KalmanState, by_output: dict[str, BiasHistory]) -> "BiasState":
        """Spares joining the outputs' parts again."""
        object.__setattr__(state := cls(by_output), "current", current)
        return state

    @cached_property
    def current(self) -> KalmanState:
        return _joined([history.current for history in self.by_output.values()])

    def in_brief(self) -> "BiasState":
        if not any(history.recent for history in self.by_output.values()):
            return self
        return BiasState({output: each.in_brief() for output, each in self.by_output.items()})


class Corrected(NamedTuple):
    """The predictions after the bias update, with an entry for each response."""

    values: Array
    deviations: Array
    half_widths: Array


class Screened(NamedTuple):
    """What the residual alarm makes of a result."""

    shift: float = 0.0  # that has been accepted. The bias update learns only the rest
    severity: float = 0.0  # as a multiple of its limit


_UNSCREENED = Screened()


class BiasUpdate:
    """Corrects all of a submodel's responses at once.

    The filter follows the error of what is modelled, which may be a logarithm. Where the spread
    varies, it follows that error as a multiple of the spread.
    """

    def __init__(
        self, dynamics: Dynamics, logarithms: Mapping[str, Logarithm], limits: Mapping[str, float]
    ) -> None:
        """`limits` has the most that some outputs may be corrected by, in their own units."""
        self._limits = limits
        self._logarithms = logarithms
        self._keeps_deviations = dynamics.takes_results  # older versions keep their intervals
        responses, self.terms = dynamics.responses, (terms := TermLayout(dynamics))
        self._filter = KalmanFilter.of([response.drift for response in responses])
        self._greatest_deviations = _FARTHEST_SCORE * np.sqrt(self._filter.noise)
        self._rows = {
            output: slice(rows[0], rows[-1] + 1)
            for output, rows in positions_by(response.output for response in responses).items()
        }
        self._updates: dict[str, Update] = {
            output: partial(
                self._screened_update, KalmanFilter.of([r.drift for r in responses[rows]])
            )
            for output, rows in self._rows.items()
        }
        self._leads = np.array([[response.lead.steps] for response in responses], dtype=float)
        self._extra_variances = np.array([response.lead.extra_variance for response in responses])

        # Responses x moving states: where each coefficient of H stands among the terms.
        scores = terms.predictions[:, None] + 1 + np.arange(SCORES)
        scores[np.arange(SCORES) >= terms.counts[:, None] - 1] = terms.width - 1
        self._moving = np.column_stack([scores, np.arange(terms.width)[terms.variances]])
        # Grades x responses x states: the rest of H, in which a grade has its own level.
        self._fixed = np.ones((len(responses[0].intercepts), *self._filter.variances.shape))
        is_its_level = np.arange(len(self._fixed))[:, None] == dynamics.grades_with_bias
        self._fixed[:, :, TIME_VARYING.stop :] = is_its_level[:, None]
        self._unaided = self._filter.noise + np.vecdot(
            np.delete(self._fixed, TIME_VARYING, -1),
            np.delete(self._filter.variances, TIME_VARYING, -1),
        )
        prior = self._filter.start()
        self.start = BiasState({name: BiasHistory(prior.of(r)) for name, r in self._rows.items()})

    def corrected(
        self,
        bias: KalmanState,
        terms: Array,
        position: Array | float,
        grade: int,
        extra_variances: Array | float = 0.0,
    ) -> Corrected:
        """`terms` may have a row for each step. `position` is then steps x 1 x 1."""
        spreads, fixed = self.terms.spreads(terms), self._fixed[grade]
        observation = np.empty(terms.shape[:-1] + fixed.shape)
        observation[...] = fixed
        observation[..., TIME_VARYING] = self._coefficients(terms, spreads)
        errors, variances = self._filter.predict(bias, position, observation)
        if spreads is not None:
            errors, variances = errors * spreads, variances * spreads**2
        values = (predicted := terms.take(self.terms.predictions, -1)) + errors
        if self._limits:
            wanted, values = values, self._within_limits(predicted, values)
            variances = variances + (wanted - values) ** 2
        deviations = np.sqrt(variances + extra_variances)
        return Corrected(values, deviations, deviations * bias.quantiles[:, 0])

    def uncorrected(self, terms: Array, grade: int) -> Corrected:
        """What `corrected` gives before any result. `terms` may have a row for each step."""
        spreads, kalman = self.terms.spreads(terms), self._filter
        squares = np.square(self._coefficients(terms, spreads))
        variances = self._unaided[grade] + np.vecdot(squares, kalman.variances[:, TIME_VARYING])
        deviations = np.sqrt(variances) if spreads is None else np.sqrt(variances) * spreads
        values = terms.take(self.terms.predictions, -1)
        return Corrected(values, deviations, deviations * kalman.quantiles[:, 0])

    def corrected_ahead(
        self, bias: KalmanState, terms: Array, position: Array | float, grade: int
    ) -> Corrected:
        """Corrects each response as it will be after its own dead time."""
        return self.corrected(bias, terms, position + self._leads, grade, self._extra_variances)

    def numbers(self, terms: Array, given: Corrected | None) -> Array:
        """The terms, and then the predictions that were given and their deviations, or NaN."""
        answer = given[:2] if given else [np.full(2 * len(self._moving), np.nan)]
        return np.concatenate([terms[..., : self.terms.width], *answer], -1)

    def revised(
        self,
        state: BiasState,
        time: int,
        record: PredictionRecord,
        results: Mapping[str, float | None],
        screened: Mapping[str, Screened],
    ) -> BiasState:
        """Sets the results of that time, where None withdraws. Returns `state` if none is new."""
        whole, changed = self._residual(time, record, results, screened), {}
        # One update of all responses costs little more than one of an output's.
        together, taken = None, 0
        if whole and sum([state.by_output[output].ends_before(time) for output in results]) > 1:
            together = self._update(self._filter, state.current, whole)
        for output, result in results.items():
            history, rows, residual = state.by_output[output], self._rows[output], None
            if whole and result is not None:
                severity = screened.get(output, _UNSCREENED).severity
                residual = Residual(
                    time, whole.position, whole.grade, whole.numbers[rows], severity
                )
            if together and residual and history.ends_before(time):
                updated = _unless_held(history.current, own := together.of(rows), residual)
                changed[output] = history.followed_by(residual, updated)
                taken += updated is own
            elif (new := history.revised(time, residual, self._updates[output])) is not history:
                changed[output] = new
        if not changed:
            return state
        if together and taken == len(self._rows):
            return BiasState.split_from(together, state.by_output | changed)
        return BiasState(state.by_output | changed)

    def restarted(self, state: BiasState, output: str) -> BiasState:
        history = state.by_output[output].restarted(self.start.by_output[output].current)
        return BiasState(state.by_output | {output: history})

    def without_bias(self, record: PredictionRecord, output: str) -> tuple[float, float]:
        """The last stage's prediction, and what missing inputs add to its variance."""
        index, numbers = self._rows[output].stop - 1, record.numbers
        places = self.terms.predictions[index], self.terms.variances.start + index
        return numbers.item(places[0]), numbers.item(places[1])

    def moved(self, values: list[float], shifts: Mapping[str, float]) -> list[float]:
        values = values.copy()
        for output, shift in shifts.items():
            values[self._rows[output]] = [value + shift for value in values[self._rows[output]]]
        return values

    def before(self, state: BiasState, time: int) -> KalmanState:
        """The filter's state from the results before that time alone."""
        found = {
            name: each.before(time, self._updates[name]) for name, each in state.by_output.items()
        }
        return _joined([each or self.start.by_output[name].current for name, each in found.items()])

    def _within_limits(self, predicted: Array, corrected: Array) -> Array:
        values = corrected.copy()
        for output, most in self._limits.items():
            own = predicted[..., (rows := self._rows[output])]
            lower, upper = own - most, own + most
            if most and (logarithm := self._logarithms.get(output)):
                in_own_units = logarithm.inverse(own)
                lower, upper = logarithm.forward(
                    np.array([in_own_units - most, in_own_units + most])
                )
            values[..., rows] = corrected[..., rows].clip(np.minimum(lower, own), upper)
        return values

    def _coefficients(self, terms: Array, spreads: Array | None) -> Array:
        """The moving states' entries of H. The extra variance enters as a standard deviation."""
        moving = terms.take(self._moving, -1)
        extra = moving[..., -1]
        np.sqrt(extra if spreads is None else extra / spreads**2, out=extra)
        return moving

    def _residual(
        self,
        time: int,
        record: PredictionRecord,
        results: Mapping[str, float | None],
        screened: Mapping[str, Screened],
    ) -> Residual | None:
        """For each response: the coefficients, the error before the bias update, and the
        standardised error of the prediction that was given. Model format 5 adds its deviation."""
        if all(result is None for result in results.values()):
            return None
        predicted = record.numbers.take(self.terms.predictions)
        given, deviations = record.numbers[self.terms.width :].reshape(2, -1)
        observed = predicted.copy()
        for output, result in results.items():
            if result is not None:
                logarithm = self._logarithms.get(output)
                modelled = logarithm.forward(result) if logarithm else result
                observed[self._rows[output]] = modelled - screened.get(output, _UNSCREENED).shift
        end, spreads = self._moving.shape[1], self.terms.spreads(record.numbers)
        found = np.empty((len(given), end + 2 + self._keeps_deviations))
        found[:, :end] = self._coefficients(record.numbers, spreads)
        scores = found[:, :SCORES]
        np.minimum(np.maximum(scores, -_FARTHEST_SCORE), _FARTHEST_SCORE, out=scores)
        found[:, SCORES] *= found[:, SCORES] < self._greatest_deviations
        found[:, end], found[:, end + 1] = observed - predicted, (observed - given) / deviations
        found[:, end + 2 :] = deviations[:, None]
        if spreads is not None:
            found[:, end::2] /= spreads[:, None]
        return Residual(time, record.position, record.grade, found)

    def _screened_update(
        self, kalman: KalmanFilter, state: KalmanState, residual: Residual
    ) -> KalmanState:
        return _unless_held(state, self._update(kalman, state, residual), residual)

    def _update(self, kalman: KalmanFilter, state: KalmanState, residual: Residual) -> KalmanState:
        numbers, end = residual.numbers, self._moving.shape[1]
        observation = self._fixed[residual.grade, : len(numbers)].copy()
        observation[:, TIME_VARYING] = numbers[:, :end]
        return kalman.update(state, residual.position, observation, *numbers[:, end:].T)


def _unless_held(before: KalmanState, after: KalmanState, residual: Residual) -> KalmanState:
    """From the second result in a row beyond the residual limits, and until the alarm has ended,
    results only widen the interval. A lone one is clipped like any other.

    The run is counted here too, so that it is revised with the results that it rests on.
    """
    earlier = int(before.runs[0]) if len(before.runs) else 0
    if not ((run := next_run(earlier, residual.severity)) or earlier):
        return after
    if run > 1:
        quantiles = np.column_stack([after.quantiles[:, 0], before.quantiles[:, 1]])
        after = before._replace(quantiles=quantiles)
    elif earlier > 1:  # the interval would otherwise take hundreds of results to narrow again
        after = after._replace(quantiles=np.minimum(after.quantiles, after.quantiles[:, 1:]))
    return after._replace(runs=np.full(len(after.ewma), float(run)))


def _joined(states: list[KalmanState]) -> KalmanState:
    if len(states) == 1:
        return states[0]
    return KalmanState(*map(np.concatenate, zip(*states, strict=True)))
