"""One output's lab results, and the detrending that keeps its drift from biasing a fit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from engine.numerics.arrays import Array, Indices, Mask, evenly, ratio

FOLDS = 10
_NEIGHBOURS = 50
# Removing the whole local mean would leave only fast changes, in which noise dominates.
_MOST_REMOVED = 0.8


@dataclass(frozen=True)
class Target:
    rows: Indices  # of the timeline, ascending
    results: Array
    grades: Indices
    folds: Indices  # contiguous blocks of results, for cross-validation
    removed: float = 0.0  # the share of the local mean that `detrended` removes
    is_logarithm: bool = False

    @classmethod
    def of(cls, results: Array, grades: Indices) -> "Target":
        """`results` has an entry for every row of the timeline, NaN where there is no result."""
        rows = np.flatnonzero(~np.isnan(results))
        return cls(rows, results[rows], grades[rows], rows).refolded()

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, kept: Indices | Mask | slice) -> "Target":
        arrays = self.rows[kept], self.results[kept], self.grades[kept], self.folds[kept]
        return Target(*arrays, self.removed, self.is_logarithm)

    def with_results(self, results: Array) -> "Target":
        return replace(self, results=results)

    def refolded(self) -> "Target":
        folds = np.arange(len(self)) * min(FOLDS, len(self)) // max(len(self), 1)
        return replace(self, folds=folds)

    def thinned(self, at_most: int) -> "Target":
        return self.only(evenly(len(self), at_most))

    def grade_means(self, values: Array, grade_count: int) -> Array:
        """The mean of `values` for each grade. A grade without results gets the overall mean."""
        member = np.asarray(np.arange(grade_count)[:, None] == self.grades, dtype=float)
        member[~member.any(axis=1)] = 1.0
        return np.asarray(member / member.sum(axis=1, keepdims=True) @ values)

    def centred(self, values: Array) -> Array:
        """Subtracts each grade's mean from `values`, which has a row for each result."""
        values = values - values[0]  # so that a constant becomes zero exactly
        means = self.grade_means(values, self.grades.max() + 1)
        values -= means[self.grades[0] if self._has_one_grade else self.grades]
        return np.asarray(values)

    def detrended(self, values: Array) -> Array:
        """Centres, and removes part of the local mean, which the bias update will track anyway."""
        centred = self.centred(values)
        if self.removed:
            local = self._local_means(centred)
            centred -= np.multiply(local, self.removed, out=local)
        return centred

    def with_detrending(self, errors: Array) -> "Target":
        """Sets `removed` so that these errors' local means become no larger than by chance.

        This is generalised least squares for a bias that differs from one period to the next.
        """
        if self._neighbours < 3:
            return self
        local = self._local_means(errors)
        by_chance = np.var(errors - local) / (self._neighbours - 1)
        removed = 1 - np.sqrt(ratio(by_chance, float(np.var(local)), 1.0))
        return replace(self, removed=float(np.clip(removed, 0, _MOST_REMOVED)))

    @property
    def _neighbours(self) -> int:
        return min(_NEIGHBOURS, len(self) // FOLDS)

    @property
    def _has_one_grade(self) -> bool:
        return bool((self.grades == self.grades[0]).all())

    def _local_means(self, values: Array) -> Array:
        means, size = np.empty_like(values), max(self._neighbours, 1)
        if self._has_one_grade:
            return np.asarray(uniform_filter1d(values, size, axis=0, output=means))
        for grade in np.unique(self.grades):
            members = self.grades == grade
            means[members] = uniform_filter1d(values[members], size, axis=0)
        return means
