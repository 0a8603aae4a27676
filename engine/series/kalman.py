"""A Kalman filter for the bias update of several responses. States decay by time, not per result.

Each state is a first-order Gauss-Markov process. In the textbook's symbols, `observation` is H and
`innovations` are y - Hx. The covariance P is kept as its reduction from the prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.fitted.regression import COVERAGE, NORMAL_QUANTILE
from engine.fitted.series import LEVELS, Drift
from engine.numerics.arrays import Array

_CLIP = 3.0  # standard deviations, to which an innovation is clipped
# An EWMA of the innovations beyond 3.3 of its own standard deviations signals a real shift. The
# slowest bias then gains the square of the smallest of the last three innovations as variance.
_EWMA_WEIGHT = 0.2
_SHIFTED = 1.1
_LARGEST_SHIFT = 1000  # standard deviations; more would ruin the covariance's precision
# A result outside its interval widens the next by about this share; nineteen inside undo that.
_WIDENING = 0.15
_QUANTILES = 0.3, 1e6


class KalmanState(NamedTuple):
    """The state after the result at `position`. Each array has a row for each response."""

    position: Array
    means: Array  # of the states
    reductions: Array  # the states' prior covariance, less their present one
    # The 95% error quantiles, in standard deviations, of the published predictions and of the
    # filter's own. Only the latter affects values, so a withdrawn result leaves no trace in them.
    quantiles: Array
    ewma: Array  # of the standardised innovations
    innovations: Array  # the last two
    runs: Array = np.zeros(0)  # of results beyond the residual limits. The bias update counts them

    def of(self, responses: slice) -> "KalmanState":
        return KalmanState._make([part[responses] for part in self])


@dataclass(frozen=True)
class KalmanFilter:
    noise: Array  # the measurement variance of each response
    variances: Array  # responses x states: the prior
    rates: Array  # responses x states: minus the inverse of the time constants
    quantiles: Array

    @classmethod
    def of(cls, drifts: Sequence[Drift]) -> "KalmanFilter":
        return cls(
            np.array([drift.noise for drift in drifts]),
            np.array([drift.variances for drift in drifts]),
            np.array([-1 / drift.time_constants for drift in drifts]),
            np.array([[drift.quantile] * 2 for drift in drifts]),
        )

    def start(self) -> KalmanState:
        count, states = self.variances.shape
        return KalmanState(
            position=np.full((count, 1), -np.inf),
            means=np.zeros((count, states)),
            reductions=np.zeros((count, states, states)),
            quantiles=self.quantiles,
            ewma=np.zeros(count),
            innovations=np.zeros((count, 2)),
            runs=np.zeros(count),
        )

    def predict(
        self, state: KalmanState, position: Array | float, observation: Array
    ) -> tuple[Array, Array]:
        """Each response's expected error, and the variance of its innovation."""
        decayed = observation * self._decay(state, position)
        known = np.vecdot(decayed, np.matvec(state.reductions, decayed))
        unknown = np.maximum(np.vecdot(observation * observation, self.variances) - known, 0.0)
        return np.vecdot(decayed, state.means), self.noise + unknown

    def update(
        self,
        state: KalmanState,
        position: float,
        observation: Array,
        errors: Array,
        given: Array,
        given_deviations: Array | None = None,
    ) -> KalmanState:
        """`given` is the standardised error of the prediction published at the time, or NaN."""
        decay = self._decay(state, position)
        means = state.means * decay
        reductions = state.reductions * (decay[:, :, None] * decay[:, None, :])
        cross = self.variances * observation - np.matvec(reductions, observation)  # PHᵀ
        variances = np.maximum(np.vecdot(cross, observation), 0.0) + self.noise
        innovations, deviations = errors - np.vecdot(observation, means), np.sqrt(variances)
        widening = np.maximum(state.quantiles[:, 1] / NORMAL_QUANTILE, 1.0)

        sizes = np.empty(state.quantiles.shape)
        sizes[:, 1] = innovations / deviations
        sizes[:, 0] = np.where(np.isnan(given), sizes[:, 1], given)
        changes = _WIDENING * ((np.abs(sizes) > state.quantiles) - (1 - COVERAGE))
        if given_deviations is not None:
            # Results that were awaited together miss together, so each counts for what is new.
            changes[:, 0] *= np.fmin(variances / given_deviations**2, 1.0)
        quantiles = state.quantiles * np.exp(changes)

        clipped = _within(sizes[:, 1] / widening, -_CLIP, _CLIP)
        ewma = state.ewma + _EWMA_WEIGHT * (clipped - state.ewma)
        latest = np.concatenate([state.innovations, innovations[:, None]], 1)
        if True in (np.abs(ewma) > _SHIFTED).tobytes():
            shifts = (latest * np.sign(ewma)[:, None]).min(axis=1) * (np.abs(ewma) > _SHIFTED)
            added = _within(shifts, 0.0, _LARGEST_SHIFT * deviations) ** 2
            reductions[:, LEVELS - 1, LEVELS - 1] -= added
            cross[:, LEVELS - 1] += added
            variances, ewma = variances + added, ewma * (added == 0)

        most = _CLIP * np.sqrt(variances) * widening
        gains = cross / variances[:, None]
        reductions += cross[:, :, None] * cross[:, None, :] / variances[:, None, None]
        return KalmanState(
            position=np.maximum(state.position, position),
            means=means + gains * _within(innovations, -most, most)[:, None],
            reductions=reductions,
            quantiles=_within(quantiles, *_QUANTILES),
            ewma=ewma,
            innovations=latest[:, 1:],
            runs=state.runs,
        )

    def _decay(self, state: KalmanState, position: Array | float) -> Array:
        decay: Array = self.rates * np.maximum(position - state.position, 0.0)
        np.exp(decay, decay)
        return decay


def _within(values: Array, least: Array | float, most: Array | float) -> Array:
    """Replaces `np.clip`, which takes four times as long on so few values."""
    return np.asarray(np.minimum(np.maximum(values, least), most))
