"""The finite impulse responses of all outputs, as one filter in transposed form.

Each step's inputs are turned at once into their effect on every later step. So the state's size
does not depend on the number of tags, and a delayed response can be read before it is due.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from engine.data.sampling import SHORTEST_BREAK
from engine.fitted.regression import NORMAL_QUANTILE
from engine.fitted.series import Dynamics, Response, Window
from engine.numerics.arrays import Array, Indices, excess, ratio
from engine.numerics.gaps import Gap
from engine.predictors.bias_update import PredictionRecord
from engine.predictors.terms import TermLayout
from engine.series.inputs import Inputs

MOST_TICKS = 8  # between two steps, that are taken one by one


class FirState(NamedTuple):
    """The filter's state within one run, which is a stretch of steps without a break."""

    began: float  # the run's first position
    position: float
    tick: int  # whole lags since it began
    earlier: Array  # lags ahead x terms: the effect of the steps before this one
    latest: Array  # stretches of lags x terms: the effect of this one
    held: Array  # each process input's last reading, standardised
    held_ticks: Array
    errors: Array = np.zeros(0)  # intermediate results x (the last one's error, and its tick)
    travelled: float = 0.0  # the lags since it began, unrounded
    rate: float = 1.0  # lags to a step, which a throughput changes


class FirFilter:
    def __init__(
        self, inputs: Inputs, dynamics: Dynamics, terms: TermLayout, trusted_range: float
    ) -> None:
        self._trusted_range, self._terms, self._inputs = trusted_range, terms, inputs
        self.throughput = dynamics.throughput
        responses, count = dynamics.responses, inputs.process_count
        self.holds, self._features = dynamics.holds[:count], inputs.features[:count]
        self._centres = list(inputs.scale.centres[:, :count])
        self._inverse_spread, self._zeros = ratio(1.0, inputs.scale.spread[:count]), np.zeros(count)
        # Between two edges, every weight is the same at each lag.
        windows = (w for r in responses for part in (r, r.nonlinear) if part for w in part.windows)
        self.edges = np.array(
            sorted({0, 1, *(end for w in windows for end in (w.first, w.last + 1))})
        )
        self.depth, self.lengths = int(self.edges[-1]), np.diff(self.edges)
        self.stretches = np.searchsorted(self.edges, np.arange(self.depth), "right") - 1
        self._next_stretches = np.roll(self.stretches, -1)
        # Inputs x stretches x terms.
        self.weights = np.zeros((len(inputs.features), len(self.lengths), terms.full_width))
        self.intercepts = np.zeros((len(inputs.grade_offsets), terms.full_width))
        self.is_carried, self.kept = np.zeros(terms.full_width), np.ones(terms.full_width)
        self._ahead = np.zeros(terms.full_width, np.int64), np.ones(terms.full_width)
        for index, response in enumerate(responses):
            self._enter(index, response)
        self._of_grade = np.tensordot(inputs.grade_offsets, self.weights, 1) * self.is_carried
        self._used = np.flatnonzero(self.weights[:count].any(axis=(1, 2)))
        self._of_used = self.weights[self._used].reshape(len(self._used), self.weights[0].size)
        self._steady = self.lengths @ self.weights[:count]
        self.steady_intercepts = self.lengths @ self._of_grade + self.intercepts
        self._prepare_leads()
        self._prepare_variances(responses)
        self._gaps = lru_cache(maxsize=128)(self._find_gaps)

    def advance(
        self, state: FirState | None, position: float, features: Array, grade: int, stride: float
    ) -> FirState:
        """`stride` is the stream's usual gap, in steps of the model."""
        read = self.standardised(features, grade)
        rate = self.rate(features, state.rate if state else 1.0)
        if state is None or self.is_break(position - state.position, stride):
            latest, of_grade = self._effect(read, grade), self._of_grade[grade][self.stretches]
            # Inputs before the first step are taken to decay from its values to the usual ones.
            earlier = _beyond(latest[self.stretches] - of_grade, self.kept) + _beyond(of_grade)
            earlier[:, self._terms.uncertainties] += self._first_variances
            return FirState(position, position, 0, earlier, latest, read, self._zeros, rate=rate)
        travelled = position - state.began
        if self.throughput:
            travelled = state.travelled + rate * (position - state.position)
        tick, earlier = math.floor(travelled + 0.5), state.earlier
        if (passed := min(tick - state.tick, self.depth)) > MOST_TICKS:
            earlier = self._moved_at_once(state, passed)
        for _ in range(passed if passed <= MOST_TICKS else 0):  # the held values count for each
            before, earlier = earlier, state.latest.take(self._next_stretches, 0)
            earlier[-1] = 0.0
            earlier[:-1] += before[1:]
        held, held_ticks = read, self._zeros + tick
        if True in (absent := np.isnan(read)).tobytes():
            held = np.where(absent, state.held, read)
            held_ticks = np.where(absent, state.held_ticks, held_ticks)
            read = np.where(tick - held_ticks <= self.holds, held, np.nan)
        latest, rest = self._effect(read, grade), (state.errors, travelled, rate)
        return FirState(state.began, position, tick, earlier, latest, held, held_ticks, *rest)

    def terms_now(self, state: FirState, grade: int) -> Array:
        return np.asarray(state.earlier[0] + state.latest[0] + self.intercepts[grade])

    def terms_ahead(self, state: FirState, grade: int) -> Array:
        """Each response's terms, as they are expected to be after its dead time."""
        return self.with_latest_ahead(state.earlier.take(self._places_ahead), state.latest, grade)

    def with_latest_ahead(self, earlier: Array, latest: Array, grade: int) -> Array:
        """`earlier` is the effect of the steps before, at each term's dead time."""
        known = earlier + (latest * self._counted).sum(axis=-2)
        return np.asarray(known + self._intercepts_ahead[grade])

    def effects(self, reads: Array, grade: int) -> Array:
        """Each step's effect, as steps x stretches of lags x terms."""
        effects = reads.take(self._used, 1)[:, None] @ self._of_used
        effects = effects.reshape(len(reads), len(self.lengths), -1)
        effects += self._of_grade[grade]
        for row in np.flatnonzero(~(np.abs(reads) <= self._trusted_range).all(axis=1)):
            effects[row] = self._effect(reads[row], grade)
        return np.asarray(effects)

    def steady_terms(self, features: Array, grade: int) -> Array:
        """The terms as if the process inputs had always had these values."""
        read = self.standardised(features, grade)
        if False not in (np.abs(read) <= self._trusted_range).tobytes():
            return np.asarray(read.dot(self._steady) + self.steady_intercepts[grade])
        return np.asarray(self.lengths @ self._effect(read, grade) + self.intercepts[grade])

    def inputs_of(self, state: FirState) -> Array:
        """The standardised process inputs of the state's last step, as held and estimated."""
        is_held = state.tick - state.held_ticks <= self.holds
        return self._filled(np.where(is_held, state.held, np.nan))[0]

    def of_input(self, place: int) -> tuple[Array, Array]:
        """As stretches x terms: the effect of one standard deviation, and of its being unknown."""
        weights = self.weights[place]
        own, shares = weights[:, self._terms.uncertain], np.zeros_like(weights)
        gains = (self.lengths @ own) ** 2
        shares[:, self._terms.uncertainties] = gains * ratio(own**2, self.lengths @ own**2)
        return weights, shares

    def with_effect(self, state: FirState, effect: Array, is_first: bool) -> FirState:
        """Adds to the effect of the state's last step."""
        before = _beyond(effect[self.stretches], self.kept) if is_first else None
        earlier = state.earlier if before is None else state.earlier + before
        return state._replace(earlier=earlier, latest=state.latest + effect)

    def with_past_effect(self, state: FirState, effect: Array, by_age: Array) -> FirState:
        """Adds a multiple of the effect to each tick, starting with the last and going back."""
        sums = np.cumsum([0.0, 0.0, *by_age[1:]])
        ages = (self.edges - np.arange(self.depth)[:, None]).clip(0, len(by_age))
        earlier = state.earlier + np.diff(sums[ages]) @ effect
        latest = state.latest + by_age[0] * effect
        for each in earlier, latest:  # rounding must not leave a negative variance
            each[:, self._terms.uncertainties] = each[:, self._terms.uncertainties].clip(0)
        return state._replace(earlier=earlier, latest=latest)

    def tick_of(self, state: FirState, record: PredictionRecord) -> int:
        """That of an earlier step, which is negative if it came before the state's run."""
        travelled = record.position - state.began
        if self._terms.travelled and travelled >= 0:
            travelled = record.numbers[self._terms.travelled]
        return math.floor(travelled + 0.5)

    def is_break(self, gap: float, stride: float) -> bool:
        """A stream that is sampled slowly has its values held, unless the gap exceeds all lags."""
        return gap >= SHORTEST_BREAK and (gap >= SHORTEST_BREAK * stride or gap >= self.depth)

    def rate(self, features: Array, before: float) -> float:
        if not self.throughput:
            return 1.0
        rate = float(self.throughput.rates(features[self.throughput.feature]))
        return rate if rate == rate else before

    def standardised(self, features: Array, grade: int) -> Array:
        centred = features.take(self._features, -1) - self._centres[grade]
        return np.asarray(centred * self._inverse_spread)

    def _moved_at_once(self, state: FirState, passed: int) -> Array:
        """The effect of earlier steps after many ticks, in each of which the last one was held."""
        earlier = state.latest.take(self._next_stretches, 0)
        earlier[-1] = 0.0
        earlier = np.cumsum(earlier[::-1], axis=0)[::-1].copy()
        earlier[:-passed] -= earlier[passed:]
        earlier[:-passed] += state.earlier[passed:]
        return earlier

    def _filled(self, read: Array) -> tuple[Array, Array | None]:
        """Estimates the missing inputs, and gives the variances that this adds."""
        if True not in (absent := np.isnan(read).tobytes()):
            return read, None
        (gaps, variances), read = self._gaps(absent), read.copy()
        for span, gap in gaps:
            read[span] = gap.fill(read[span])
        return read, variances

    def _effect(self, read: Array, grade: int) -> Array:
        """One step's effect, as stretches of lags x terms."""
        is_plain = False not in (np.abs(read) <= self._trusted_range).tobytes()
        read, variances = (read, None) if is_plain else self._filled(read)
        effect: Array = read.take(self._used).dot(self._of_used).reshape(len(self.lengths), -1)
        effect += self._of_grade[grade]
        if variances is not None:
            effect[:, self._terms.uncertainties] = variances
        if not is_plain and (beyond := excess(read, self._trusted_range)) is not None:
            # Summed over the lags, these variances make an interval that spans the whole swing.
            swings = np.abs(np.tensordot(beyond, self._on_predictions, 1)) / NORMAL_QUANTILE
            effect[:, self._terms.variances] += swings * (self.lengths @ swings)
        return effect

    def _find_gaps(self, absent: bytes) -> tuple[list[tuple[slice, Gap]], Array]:
        """Returns each block's gap, and the variance that they add, as stretches x terms."""
        uncertain = self._terms.uncertain
        gaps, variances = [], np.zeros((len(self.lengths), len(uncertain)))
        for block, span in self._inputs.spans.items():
            if len(missing := np.flatnonzero(np.frombuffer(absent, dtype=bool)[span])):
                gap = self._inputs.covariances[block].gap(missing)
                lost = gap.lost_variance(self._steady[span][:, uncertain], np.eye(len(uncertain)))
                variances += self._shares[block] * np.maximum(lost, 0.0)
                gaps.append((span, gap))
        return gaps, variances

    def _enter(self, index: int, response: Response) -> None:
        start, (steps, kept) = self._terms.predictions[index], self._ahead
        parts = [(response, slice(start, start + self._terms.counts[index]))]
        for part, terms in [*parts, (response.nonlinear, self._terms.inputs.get(index))]:
            if part and terms:
                self._enter_windows(part.windows, part.weights, terms)
                self.intercepts[:, terms] = part.intercepts
                self.is_carried[terms] = response.carries_grade
                self.kept[terms] = math.exp(-1 / response.time_constant)
                steps[terms], kept[terms] = response.lead.steps, response.lead.kept
        is_own = self._terms.owners == index
        steps[self._terms.uncertainties[is_own]] = response.lead.steps

    def _enter_windows(self, windows: tuple[Window, ...], weights: Array, terms: slice) -> None:
        start = 0
        for window in windows:
            span = self._inputs.spans[window.block]
            part = weights[start : (start := start + span.stop - span.start)]
            first, stop = np.searchsorted(self.edges, [window.first, window.last + 1])
            self.weights[span, first:stop, terms] += part[:, None] / window.width

    def _prepare_leads(self) -> None:
        """The present step counts fully at the dead time, and in part for each later step."""
        (steps, kept), width = self._ahead, self._terms.full_width
        self.by_lead = {n: np.flatnonzero(steps == n) for n in np.unique(steps).tolist()}  # terms
        self._places_ahead: Indices = np.ravel_multi_index(
            (steps, range(width)), (self.depth, width)
        )
        coming = np.diff(np.minimum(self.edges[:, None], steps), axis=0)  # stretches x terms
        self._counted = kept * coming + (np.arange(len(coming))[:, None] == self.stretches[steps])
        self._intercepts_ahead = self.intercepts + (1 - kept) * (coming * self._of_grade).sum(1)

    def _prepare_variances(self, responses: tuple[Response, ...]) -> None:
        terms, spans = self._terms, self._inputs.spans
        self._on_predictions = self.weights[: len(self._features), :, terms.predictions]
        squares = self.weights[:, :, terms.uncertain] ** 2
        energy = {block: squares[span].sum(axis=0) for block, span in spans.items()}
        self._shares = {block: ratio(e, self.lengths @ e) for block, e in energy.items()}
        by_lag = np.sum(list(energy.values()), axis=0)[self.stretches]
        # Lags since the run began x uncertain terms: the share of each that lies further back.
        self.unknown = ratio(_beyond(by_lag), by_lag.sum(axis=0))
        spreads = [
            each.nonlinear.nonlinearity.domain.spreads for each in responses if each.nonlinear
        ]
        spreads.insert(0, np.array([each.spread for each in responses]))
        self._first_variances = self.unknown * np.concatenate(spreads) ** 2


def _beyond(by_lag: Array, kept: Array | float = 1.0) -> Array:
    """For each lag, the sum over all greater lags, discounted by `kept` for each step."""
    sums = np.zeros_like(by_lag)
    for lag in reversed(range(len(by_lag) - 1)):
        sums[lag] = kept * (by_lag[lag + 1] + sums[lag + 1])
    return sums
