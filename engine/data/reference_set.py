"""Measures each row's Mahalanobis distance from a reference set of presumably normal rows."""

from typing import NamedTuple

import numpy as np

from engine.data.training_set import TrainingSet
from engine.numerics.arrays import Array, Indices, Mask, ratio, row_squares, zero_filled
from engine.numerics.caching import cached_property
from engine.numerics.completion import without_gaps
from engine.numerics.covariance import estimate, factor_count
from engine.numerics.robust import medians, robust_spread, root_mean_square, spread_of_pairs
from engine.numerics.threads import in_threads

_FITTED_CELLS = 400_000
_FEWEST_FITTED, _MOST_FITTED = 150, 3000  # rows
_NOISE_FLOOR = 0.03  # noise floor in standard deviations, so tight correlations make no outliers
_CLIP = 1e50  # values are clipped to this, so that their squares stay finite


class TagBehaviour(NamedTuple):
    """Robust statistics of each tag over a set of rows."""

    level: Array
    spread: Array  # 0 for a tag that often repeats itself
    noise: Array  # the short-term standard deviation, from differences between successive rows


class SensorData:
    """The current readings of a training set's process tags."""

    def __init__(self, data: TrainingSet, as_logarithms: Mask | None = None) -> None:
        self._as_logarithms = as_logarithms
        self.data, self.count, self.features = data, len(data.grades), data.layout.sensors
        wanted = _FITTED_CELLS // len(self.features)
        self._most = min(max(wanted, _FEWEST_FITTED), _MOST_FITTED)

    def subset(self, is_among: Mask) -> Indices:
        """Returns the masked rows, subsampled to as many as a fit needs."""
        rows = np.flatnonzero(is_among)
        if len(rows) <= self._most:
            return rows
        # Sample at random, since a fixed stride could alias with a cycle such as weekends.
        return np.sort(np.random.RandomState(0).choice(rows, self._most, replace=False))

    def readings(self, rows: Indices) -> Array:
        leading = self.data.take(rows, self.features[-1] + 1)
        found = leading if leading.shape[1] == len(self.features) else leading[:, self.features]
        if self._as_logarithms is None:
            return found
        return np.where(self._as_logarithms, np.log(np.maximum(found, 1 / _CLIP)), found)

    def behaviour(self, is_among: Mask) -> TagBehaviour:
        rows = self.subset(is_among)
        readings = self.readings(rows)
        noise = spread_of_pairs(self._changes(rows))
        return TagBehaviour(medians(readings), robust_spread(readings), noise)

    def moving(self) -> Mask:
        """Subsamples the rows, and drops those in which unusually few tags change."""
        rows = self.subset(np.ones(self.count, dtype=bool))
        changed = (np.abs(self._changes(rows)) > 0).sum(axis=1)
        return self._mask_of(rows[changed >= np.quantile(changed, 0.9) / 10])

    def central_half(self, is_among: Mask) -> Mask:
        """Picks the half nearest the tags' medians. A joint fit would be biased by a shutdown."""
        rows = self.subset(is_among)
        centred = self.centred(rows, self.centres(is_among))
        scaled = np.clip(ratio(centred, robust_spread(centred)), -_CLIP, _CLIP)
        sizes = row_squares(zero_filled(scaled))
        return self._mask_of(rows[sizes <= np.median(sizes)])

    def centres(self, is_among: Mask) -> Array:
        """Returns medians as grades x tags. A grade with no masked row uses all its rows."""
        centres = []
        for grade in range(len(self.data.grade_names)):
            of_grade = self.data.grades == grade
            among = of_grade & is_among
            centres.append(medians(self.readings(self.subset(among if among.any() else of_grade))))
        return np.array(centres)

    def centred(self, rows: Indices, centres: Array) -> Array:
        of_rows = centres[0 if len(centres) == 1 else self.data.grades[rows]]
        return np.asarray(self.readings(rows) - of_rows)

    def _changes(self, rows: Indices) -> Array:
        return np.asarray(self.readings(rows) - self.data.cells(np.abs(rows - 1), self.features))

    def _mask_of(self, rows: Indices) -> Mask:
        return np.bincount(rows, minlength=self.count) > 0


class ReferenceSet:
    """The medians and covariance of the member rows, against which every row is measured."""

    def __init__(self, history: SensorData, is_member: Mask) -> None:
        self._history, self._is_member = history, is_member
        self._centres, rows = history.centres(is_member), history.subset(is_member)
        centred = history.centred(rows, self._centres)
        self._rms = root_mean_square(centred)
        # A tag that mostly has one value is a discrete state, so it gets no weight.
        self._scale = np.where((centred == 0).mean(axis=0) > 0.5, 0.0, ratio(1.0, self._rms))
        factors = factor_count(len(rows), int(np.count_nonzero(self._scale)))
        scaled = without_gaps(self._scaled(rows), len(rows), factors)
        if not factors:
            scaled = np.vstack([scaled, _NOISE_FLOOR * len(rows) ** 0.5 * np.eye(len(self._scale))])
        self._covariance = estimate(scaled, len(rows), factors)
        self._median_square = float(np.median(self._squares(rows)))

    @cached_property
    def behaviour(self) -> TagBehaviour:
        return self._history.behaviour(self._is_member)

    def positions(self, rows: Indices) -> Array:
        """Whitens rows, scaled so that half of the members lie within 1 of the origin."""
        return np.asarray(self._whitened(rows) * ratio(1.0, self._median_square**0.5))

    def distances(self) -> Array:
        """Returns every row's squared distance, as a multiple of the members' median."""
        chunks = self._history.data.chunks(np.arange(self._history.count))
        squares = np.concatenate(list(in_threads(self._squares, chunks)))
        return ratio(squares, self._median_square)

    def deviations(self, rows: Indices) -> Array:
        """Returns each tag's median absolute deviation in those rows, over its usual RMS."""
        sizes = medians(np.abs(self._history.centred(rows, self._centres)))
        return zero_filled(ratio(sizes, self._rms))

    def explained(self, tag: int) -> float:
        """The share of a tag's variance that the other tags account for."""
        unit = np.eye(1, len(self._scale), tag)
        return 1 - float(ratio(1.0, row_squares(self._covariance.whiten(unit)))[0])

    def _scaled(self, rows: Indices) -> Array:
        scaled = self._history.centred(rows, self._centres)
        scaled *= self._scale
        scaled[:, self._scale == 0] = 0.0
        return np.asarray(np.clip(scaled, -_CLIP, _CLIP, out=scaled))

    def _squares(self, rows: Indices) -> Array:
        return self._covariance.distances(self._covariance.complete(self._scaled(rows)))

    def _whitened(self, rows: Indices) -> Array:
        return self._covariance.whiten(self._covariance.complete(self._scaled(rows)))
