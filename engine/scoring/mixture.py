"""Finds the operating mode that a sample is in, by a Gaussian mixture of the modes' monitors."""

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache

import numpy as np
from scipy import special

from engine.fitted.modes import Modes
from engine.fitted.monitor import RESIDUAL_T2, T2
from engine.numerics.arrays import Array, Indices, in_pieces, positions_by, ratio
from engine.numerics.gaps import as_keys

FAR = 4  # times the control limit
BY_CHANCE = 2  # by which a single sensor may explain a change of mode better than the change does

_MOST_FEATURES = 48  # stored models rely on this number
_MOST_PATTERNS = 64
_TAIL = 0.002
_FEWEST_TO_RECONSTRUCT = 3  # readings; of two, neither can be blamed


class Place(IntEnum):
    AT_MODE = 0  # inside its limits, or outside them as with a fault
    BETWEEN_MODES = 1
    NEAR_NONE = 2


class ModeSelector:
    """Serves one stage. Its methods take samples x features, with NaN for missing data."""

    def __init__(self, modes: Modes, index: int) -> None:
        stages = [mode.stages[index] for mode in modes.modes]
        width, self._bend = len(stages[0].scale.spread), modes.bend
        self._expects_new = modes.expects_new
        self._features = features = modes.features[modes.features < width][:_MOST_FEATURES]
        # A grade moves every mode alike.
        self._origins = stages[0].scale.centres[:, features]
        self._units = ratio(1.0, stages[0].scale.spread[features])
        centres = np.array([each.scale.centres[0, features] for each in stages])
        self._means = (centres - centres[0]) * self._units
        covariances, widenings = [], []
        for stage in stages:
            fitted, spread = stage.monitor.covariance, stage.scale.spread[features] * self._units
            factors, noise = fitted.factors[features], fitted.noise[features]
            covariances.append((factors @ factors.T + np.diag(noise**2)) * spread * spread[:, None])
            by_theory = special.chdtri(max(np.count_nonzero(stage.scale.spread), 1), _TAIL)
            widenings.append(max(np.nansum(stage.limits.values[[T2, RESIDUAL_T2]]) / by_theory, 1))
        self._covariances, self._widenings = np.array(covariances), np.array(widenings)
        self._priors = -2 * np.log([mode.share for mode in modes.modes])
        self._mixture = lru_cache(maxsize=_MOST_PATTERNS)(self._marginal)

    def likeliest_of_one(self, features: Array, grade: int) -> int:
        row = (features.take(self._features) - self._origins[grade]) * self._units
        return self._mixture(np.isnan(row).tobytes()).likeliest(row)

    def costs(self, features: Array, grade: int) -> Array:
        """Returns samples x modes: minus twice the log likelihood."""
        found = np.empty((len(features), len(self._means)))
        for members, mixture, rows in self._by_pattern(features, grade):
            found[members] = mixture.costs(rows)
        return found

    def locate(self, features: Array, grade: int) -> tuple[Indices, Indices]:
        """The nearest mode and the `Place` of samples that their likeliest mode has flagged."""
        modes, places = np.empty((2, len(features)), dtype=np.int64)
        for members, mixture, rows in self._by_pattern(features, grade):
            modes[members], (whole, left), bends = mixture.locate(rows)
            is_far = left > (np.minimum(whole / 2, 1) if self._expects_new else FAR)
            away = np.where(is_far, Place.NEAR_NONE, Place.AT_MODE)
            places[members] = np.where(bends <= self._bend, Place.BETWEEN_MODES, away)
        return modes, places

    def bends(self, features: Array, grade: int) -> Array:
        """The least `Modes.bend` at which each sample would be between two modes, or infinity."""
        found = np.empty(len(features))
        for members, mixture, rows in self._by_pattern(features, grade):
            found[members] = mixture.locate(rows)[2]
        return found

    def _standardised(self, features: Array, grade: int) -> Array:
        return np.asarray((features.take(self._features, -1) - self._origins[grade]) * self._units)

    def _by_pattern(
        self, features: Array, grade: int
    ) -> Iterator[tuple[Indices, "_Mixture", Array]]:
        rows = self._standardised(features, grade)
        gaps = np.isnan(rows)
        groups = positions_by(as_keys(gaps)).values() if gaps.any() else [range(len(rows))]
        for alike in map(np.array, groups):
            for piece in in_pieces(len(alike), self._means.size + len(self._means) ** 2):
                yield alike[piece], self._mixture(gaps[alike[0]].tobytes()), rows[alike[piece]]

    def _marginal(self, gaps: bytes) -> "_Mixture":
        known = np.flatnonzero(~np.frombuffer(gaps, dtype=bool))
        limits = self._widenings * special.chdtri(max(len(known), 1), _TAIL)
        covariances = self._covariances[:, known[:, None], known]
        return _Mixture(known, self._means[:, known], covariances, self._priors, limits)


class _Mixture:
    """The mixture of the `known` columns. Its arrays have the modes as their first axis."""

    def __init__(
        self, known: Indices, means: Array, covariances: Array, priors: Array, limits: Array
    ) -> None:
        roots = np.linalg.cholesky(covariances)
        self._known, self._means, self._limits = known, means, limits
        self._whiteners = np.linalg.inv(roots).transpose(0, 2, 1).copy()
        self._offsets = priors + 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self._precision_diagonals = (self._whiteners**2).sum(axis=2)[:, None]
        self._lines = ((means - means[:, None]) @ self._whiteners).transpose(0, 2, 1)
        self._stacked = self._whiteners.transpose(0, 2, 1).reshape(means.size, len(known)).copy()
        self._whitened_means = (means[:, None] @ self._whiteners).ravel()
        self._ones = np.ones(len(known))
        self._lengths = (self._lines**2).sum(axis=1)[:, None]

    def likeliest(self, row: Array) -> int:
        """For one row, in few calls of NumPy, since each costs more than its arithmetic."""
        whitened = self._stacked.dot(row if len(row) == len(self._known) else row.take(self._known))
        whitened -= self._whitened_means
        whitened *= whitened
        return int((whitened.reshape(self._means.shape).dot(self._ones) + self._offsets).argmin())

    def costs(self, rows: Array) -> Array:
        whitened = self._whitened(rows)
        return np.asarray(np.einsum("mrc,mrc->rm", whitened, whitened) + self._offsets)

    def locate(self, rows: Array) -> tuple[Indices, Array, Array]:
        """Each row's nearest mode, its severity with and without one sensor, and its bend."""
        whitened, each = self._whitened(rows), np.arange(len(rows))
        distances = (whitened**2).sum(axis=2)
        # A failed sensor must not choose the mode, so the worst one is reconstructed.
        gradients = whitened @ self._whiteners.transpose(0, 2, 1)
        worst = (gradients**2 / self._precision_diagonals).max(axis=2, initial=0.0)
        left = distances - worst * (len(self._known) >= _FEWEST_TO_RECONSTRUCT)
        costs = left + self._offsets[:, None] + 2 * np.log1p(distances - left)
        modes = costs.argmin(axis=0)
        severities = np.array([distances[modes, each], left[modes, each]]) / self._limits[modes]
        return modes, severities, self._bends(whitened, distances, (distances - worst)[modes, each])

    def _bends(self, whitened: Array, distances: Array, with_one_sensor: Array) -> Array:
        """A row is judged from the nearer end of each line, and only if the line explains it as
        well as a single sensor would."""
        progress = ratio(whitened @ self._lines, self._lengths)  # modes x rows x modes
        along = progress**2 * self._lengths
        across = distances[..., None] - along
        is_on_way = (progress > 0) & (progress < 0.6)
        is_on_way &= across <= with_one_sensor[:, None] + BY_CHANCE
        bends = ratio(across - self._limits[:, None, None], along, np.inf)
        return np.asarray(np.where(is_on_way, bends, np.inf).min(axis=(0, 2)))

    def _whitened(self, rows: Array) -> Array:
        return np.asarray((rows.take(self._known, 1) - self._means[:, None]) @ self._whiteners)
