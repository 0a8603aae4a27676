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
from engine.fitted.series import Dynamics, Lead, Response
from engine.numerics.arrays import Array, Indices, excess, ratio
from engine.numerics.gaps import Gap
from engine.predictors.bias_update import TermLayout
from engine.series.inputs import Inputs


class FirState(NamedTuple):
    """The filter's state within one run, which is a stretch of steps without a break."""

    began: float  # the run's first position
    position: float
    tick: int  # whole steps since it began
    earlier: Array  # steps ahead x terms: the effect of the steps before this one
    latest: Array  # stretches of lags x terms: the effect of this one
    held: Array  # each input's last reading, standardised
    held_ticks: Array


class FirFilter:
    def __init__(
        self, inputs: Inputs, dynamics: Dynamics, terms: TermLayout, trusted_range: float
    ) -> None:
        self._trusted_range, self._terms = trusted_range, terms
        self._inputs, self._holds, responses = inputs, dynamics.holds, dynamics.responses
        self._inverse_spread = ratio(1.0, inputs.scale.spread)
        starts = [*terms.predictions.tolist(), terms.variances.start]

        # Between two edges, every weight is the same at each lag.
        ends = (end for r in responses for w in r.windows for end in (w.first, w.last + 1))
        edges = np.array(sorted({0, 1, *ends}))
        self.depth = int(edges[-1])
        self._stretches = np.searchsorted(edges, np.arange(self.depth), "right") - 1
        self._next_stretches = np.roll(self._stretches, -1)
        weights = np.zeros((len(inputs.features), len(edges) - 1, terms.width))
        self._intercepts = np.zeros((len(inputs.grade_offsets), terms.width))
        is_carried, self._kept = np.zeros(terms.width), np.ones(terms.width)
        for response, start, stop in zip(responses, starts, starts[1:], strict=False):
            self._enter(response, edges, weights[:, :, start:stop])
            self._intercepts[:, start:stop] = response.intercepts
            is_carried[start:stop] = response.carries_grade
            self._kept[start:stop] = math.exp(-1 / response.time_constant)
        self._weights = weights.reshape(len(weights), -1)
        self._of_grade = np.tensordot(inputs.grade_offsets, weights, 1) * is_carried

        self._prepare_leads([r.lead for r in responses], terms.counts, edges)

        on_predictions, lengths = weights[:, :, terms.predictions], np.diff(edges)
        self._steady = np.einsum("isr,s->ir", on_predictions, lengths)  # inputs x responses
        self._on_predictions, self._lengths = on_predictions, lengths
        energy = {
            block: (on_predictions[span] ** 2).sum(axis=0) for block, span in inputs.spans.items()
        }
        self._shares = {block: ratio(e, lengths @ e) for block, e in energy.items()}
        by_lag = np.sum(list(energy.values()), axis=0)[self._stretches]
        # Steps since the run began x responses: the share of each that lies further back.
        self.unknown = ratio(_beyond(by_lag), by_lag.sum(axis=0))
        self._first_variances = self.unknown * [response.spread**2 for response in responses]
        self._gaps = lru_cache(maxsize=128)(self._find_gaps)

    def advance(
        self, state: FirState | None, position: float, features: Array, grade: int, stride: float
    ) -> FirState:
        """`stride` is the stream's usual gap, in steps of the model."""
        read = self._standardised(features, grade)
        if state is None or self._is_break(position - state.position, stride):
            # Inputs before the first step are taken to decay from its values to the usual ones.
            latest, of_grade = self._effect(read, grade), self._of_grade[grade][self._stretches]
            earlier = _beyond(latest[self._stretches] - of_grade, self._kept) + _beyond(of_grade)
            earlier[:, self._terms.variances] += self._first_variances
            return FirState(position, position, 0, earlier, latest, read, np.zeros(len(read)))
        tick, earlier = math.floor(position - state.began + 0.5), state.earlier
        if passed := min(tick - state.tick, self.depth):
            earlier = state.latest.take(self._next_stretches, 0)
            earlier[-1] = 0.0
            if passed > 1:  # the held values count for each step that passed
                earlier = np.cumsum(earlier[::-1], axis=0)[::-1].copy()
                earlier[:-passed] -= earlier[passed:]
            earlier[:-passed] += state.earlier[passed:]
        held, held_ticks = read, np.full(len(read), float(tick))
        if True in (absent := np.isnan(read)).tobytes():
            held = np.where(absent, state.held, read)
            held_ticks = np.where(absent, state.held_ticks, held_ticks)
            read = np.where(tick - held_ticks <= self._holds, held, np.nan)
        return FirState(
            state.began, position, tick, earlier, self._effect(read, grade), held, held_ticks
        )

    def terms_now(self, state: FirState, grade: int) -> Array:
        return np.asarray(state.earlier[0] + state.latest[0] + self._intercepts[grade])

    def terms_ahead(self, state: FirState, grade: int) -> Array:
        """Each response's terms, as they are expected to be after its dead time."""
        known = state.earlier.take(self._ahead) + (state.latest * self._counted).sum(axis=0)
        return np.asarray(known + self._intercepts_ahead[grade])

    def steady_terms(self, features: Array, grade: int) -> Array:
        """The terms as if the inputs had always had these values."""
        effect = self._effect(self._standardised(features, grade), grade)
        return np.asarray(np.bincount(self._stretches) @ effect + self._intercepts[grade])

    def _is_break(self, gap: float, stride: float) -> bool:
        """A stream that is sampled slowly has its values held, unless the gap exceeds all lags."""
        return gap >= SHORTEST_BREAK and (gap >= SHORTEST_BREAK * stride or gap >= self.depth)

    def _standardised(self, features: Array, grade: int) -> Array:
        inputs = self._inputs
        centred = features.take(inputs.features) - inputs.scale.centres[grade]
        return np.asarray(centred * self._inverse_spread)

    def _effect(self, read: Array, grade: int) -> Array:
        """One step's effect, as stretches of lags x terms."""
        variances = None
        if True in (absent := np.isnan(read).tobytes()):
            gaps, variances = self._gaps(absent)
            read = read.copy()
            for span, gap in gaps:
                read[span] = gap.fill(read[span])
        effect: Array = (
            read.dot(self._weights).reshape(-1, self._terms.width) + self._of_grade[grade]
        )
        if variances is not None:
            effect[:, self._terms.variances] = variances
        if (beyond := excess(read, self._trusted_range)) is not None:
            # Summed over the lags, these variances make an interval that spans the whole swing.
            swings = np.abs(np.tensordot(beyond, self._on_predictions, 1)) / NORMAL_QUANTILE
            effect[:, self._terms.variances] += swings * (self._lengths @ swings)
        return effect

    def _find_gaps(self, absent: bytes) -> tuple[list[tuple[slice, Gap]], Array]:
        """Returns each block's gap, and the variance that they add, as stretches x responses."""
        gaps, variances = [], np.zeros(next(iter(self._shares.values())).shape)
        for block, span in self._inputs.spans.items():
            if len(missing := np.flatnonzero(np.frombuffer(absent, dtype=bool)[span])):
                gap = self._inputs.covariances[block].gap(missing)
                lost = gap.lost_variance(self._steady[span], np.eye(len(self._terms.predictions)))
                variances += self._shares[block] * np.maximum(lost, 0.0)
                gaps.append((span, gap))
        return gaps, variances

    def _prepare_leads(self, leads: list[Lead], channels: Indices, edges: Indices) -> None:
        """The present step counts fully at the dead time, and in part for each later step."""
        steps, kept, _ = np.array(leads).T
        steps = np.concatenate([steps.repeat(channels), steps, [0]]).astype(int)
        kept = np.concatenate([kept.repeat(channels), np.ones(len(leads) + 1)])
        self._ahead = np.ravel_multi_index(
            (steps, range(self._terms.width)), (self.depth, self._terms.width)
        )
        coming = np.diff(np.minimum(edges[:, None], steps), axis=0)  # stretches x terms
        self._counted = kept * coming + (np.arange(len(coming))[:, None] == self._stretches[steps])
        self._intercepts_ahead = self._intercepts + (1 - kept) * (coming * self._of_grade).sum(1)

    def _enter(self, response: Response, edges: Indices, into: Array) -> None:
        """`into` is inputs x stretches x the response's channels."""
        start = 0
        for window in response.windows:
            span = self._inputs.spans[window.block]
            part = response.weights[start : (start := start + span.stop - span.start)]
            first, stop = np.searchsorted(edges, [window.first, window.last + 1])
            into[span, first:stop] += part[:, None] / window.width


def _beyond(by_lag: Array, kept: Array | float = 1.0) -> Array:
    """For each lag, the sum over all greater lags, discounted by `kept` for each step."""
    sums = np.zeros_like(by_lag)
    for lag in reversed(range(len(by_lag) - 1)):
        sums[lag] = kept * (by_lag[lag + 1] + sums[lag + 1])
    return sums
