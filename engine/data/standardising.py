"""Centres the rows of one fit per grade and autoscales them, using those rows alone.

Every method depends on complete rows only through X'X. So a tall table is read once, into moments
per fold, and each fit gets a few surrogate rows with the same X'X. For a wide table, each block is
instead read once into its kernel XX'.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from engine.data.training_set import TrainingSet
from engine.numerics.arrays import Array, Indices, column_squares, evenly, in_pieces, ratio, root_of
from engine.numerics.memory import give_back
from engine.numerics.threads import in_threads

# A column constant at 101.325 has a standard deviation of 1e-13, not 0.
_CONSTANT = 1e-11
# Missing data rules out moments, so each fold is subsampled to about this many cells.
_FOLD_CELLS = 2_000_000
# A kernel's cost grows with the square of the rows; past these it outweighs what it saves.
_MOST_KERNEL_ROWS = 1500


@dataclass(frozen=True)
class Scale:
    centres: Array  # grades x columns
    spread: Array  # standard deviations within the grades; 0 for a constant

    def standardise(self, values: Array, grades: Indices) -> Array:
        standardised = values - self.centres[0 if len(self.centres) == 1 else grades]
        standardised *= ratio(1.0, self.spread)
        return np.asarray(standardised)

    def leading(self, width: int) -> "Scale":
        return self.of(slice(width))

    def of(self, columns: Indices | slice) -> "Scale":
        return Scale(self.centres[:, columns], self.spread[columns])


@dataclass(frozen=True)
class Standardised:
    scale: Scale
    rows: Array  # rows x columns, or surrogate rows with the same cross-products
    grade_counts: Indices  # the number of real rows in each grade
    kernels: dict[tuple[int, int], Array] = field(default_factory=dict)  # by a block's span
    prepared: dict[Any, Any] = field(default_factory=dict)  # caches what several fits need
    is_spare: bool = False  # nothing else refers to the rows, so a fit may overwrite them

    def kernel(self, spans: Iterable[slice]) -> Array | None:
        """Returns the kernel XX' over those blocks, or None if it was not computed."""
        keys = [(span.start, span.stop) for span in spans]
        if not self.kernels.keys() >= set(keys):
            return None
        return sum((self.kernels[key] for key in keys[1:]), self.kernels[keys[0]])

    @property
    def row_count(self) -> int:
        return int(self.grade_counts.sum())

    @property
    def freedom(self) -> int:
        """Degrees of freedom left once the means are known."""
        return _freedom(self.grade_counts)


@dataclass(frozen=True)
class _Moments:
    counts: Array  # rows per grade
    means: Array  # grades x columns
    scatter: Array  # columns x columns: cross-products about those means


class Standardiser:
    """Standardises the given rows and leading columns, with any folds held out."""

    def __init__(self, data: TrainingSet, rows: Indices, width: int, folds: Indices) -> None:
        self._data, self._rows, self._width, self.folds = data, rows, width, folds[rows]
        self.has_gaps = any(
            np.isnan(data.values[:, column])[rows].any()
            for column in np.flatnonzero(data.gappy[:width])
        )
        self._moments: dict[int, _Moments] = {}
        numbers = np.unique(self.folds).tolist()
        if not self.has_gaps and len(rows) >= max(len(numbers), 2) * width:
            found = in_threads(self._moments_of, [rows[self.folds == fold] for fold in numbers])
            self._moments = dict(zip(numbers, found, strict=True))
        self._most_in_fold = max(_FOLD_CELLS // width, 10 * width) if self.has_gaps else len(rows)

    @property
    def fold_cells(self) -> int:
        """Estimates how many cells each fold copies."""
        return self._width * (self._width if self._moments else self._most_in_fold)

    def without(self, held_out: tuple[int, ...]) -> Standardised:
        if self._moments:
            kept = [moments for fold, moments in self._moments.items() if fold not in held_out]
            return _surrogate_rows(_merge(kept))
        if not held_out:
            return self._standardised(self._rows)
        rows = self._rows[~np.isin(self.folds, held_out)]
        return self._standardised(rows[evenly(len(rows), self._most_in_fold)])

    def _membership(self, rows: Indices) -> Array:
        grades = np.arange(len(self._data.grade_names))
        return np.asarray(grades[:, None] == self._data.grades[rows], dtype=float)

    def _moments_of(self, rows: Indices) -> _Moments:
        return _merge([self._measure(chunk) for chunk in self._data.chunks(rows, at_least=500)])

    def _measure(self, rows: Indices) -> _Moments:
        values, member = self._data.take(rows, self._width), self._membership(rows)
        counts = member.sum(axis=1)
        means = ratio(member @ values, counts[:, None])
        centred = values - (means[0] if len(means) == 1 else means[self._data.grades[rows]])
        return _Moments(counts, means, centred.T @ centred)

    def _standardised(self, rows: Indices) -> Standardised:
        """Works on a few columns at a time, so that they stay in cache through every step."""
        if self._data.is_large and 2 * len(rows) > len(self._rows):
            give_back()
        member, grades = self._membership(rows), self._data.grades[rows]
        counts, values = member.sum(axis=1), np.empty((len(rows), self._width), order="F")
        scale = Scale(np.empty((len(counts), self._width)), np.empty(self._width))

        def standardise(piece: slice) -> None:
            source, own = self._data.values[:, : self._width][:, piece], values[:, piece]
            source.T.take(rows, axis=1, out=own.T, mode="clip")  # the default mode would buffer
            cells = own.ravel(order="F")
            gaps = np.flatnonzero(np.isnan(cells) if self.has_gaps else [])
            cells[gaps] = 0.0
            columns, gappy_rows = np.divmod(gaps, len(rows))
            seen = np.repeat(counts[:, None], own.shape[1], axis=1)
            np.subtract.at(seen, (grades[gappy_rows], columns), 1)
            sums = member @ own
            overall = ratio(sums.sum(axis=0), seen.sum(axis=0))
            for column in np.flatnonzero(seen.sum(axis=0) == 0):  # all its readings are held out
                overall[column] = np.nanmean(source[:, column])
            scale.centres[:, piece] = centres = np.where(seen > 0, ratio(sums, seen), overall)
            own -= centres[0] if len(centres) == 1 else centres[grades]
            cells[gaps] = 0.0
            freedom = seen.sum(axis=0) - (seen > 0).sum(axis=0)
            scale.spread[piece] = spread = _spread(column_squares(own), freedom, centres)
            own *= ratio(1.0, spread)
            cells[gaps[spread[columns] > 0]] = np.nan

        list(in_threads(standardise, in_pieces(self._width, len(rows))))
        kernels = {} if self.has_gaps else self._kernels(values)
        return Standardised(scale, values, counts.astype(np.int64), kernels)

    def _kernels(self, rows: Array) -> dict[tuple[int, int], Array]:
        spans = [span for span in self._data.layout.spans.values() if span.stop <= self._width]
        if len(rows) > _MOST_KERNEL_ROWS or self._width < len(spans) * len(rows):
            return {}
        kernels = in_threads(lambda span: rows[:, span] @ rows[:, span].T, spans)
        return dict(zip([(span.start, span.stop) for span in spans], kernels, strict=True))


def squares_about_mean(values: Array) -> Array:
    """Each column's sum of squares over its measured cells; 0 for a constant."""
    counts = (~np.isnan(values)).sum(axis=0)
    means = ratio(np.nansum(values, axis=0), counts)
    squares = np.nansum((values - means) ** 2, axis=0)
    return np.where(_spread(squares, counts, means[None]) > 0, squares, 0.0)


def _freedom(counts: Array) -> int:
    return max(int(counts.sum() - np.count_nonzero(counts)), 1)


def _spread(squares: Array, freedom: Array | float, centres: Array) -> Array:
    spread = np.sqrt(ratio(squares, freedom))
    return np.where(spread > _CONSTANT * np.abs(centres).max(axis=0), spread, 0.0)


def _merge(parts: list[_Moments]) -> _Moments:
    """Pools moments. Subtracting a fold from the total would lose precision to an outlier."""
    counts = np.sum([part.counts for part in parts], axis=0)
    totals = np.sum([part.counts[:, None] * part.means for part in parts], axis=0)
    means = ratio(totals, counts[:, None])
    offsets = np.vstack([np.sqrt(part.counts)[:, None] * (part.means - means) for part in parts])
    return _Moments(counts, means, sum((part.scatter for part in parts), offsets.T @ offsets))


def _surrogate_rows(moments: _Moments) -> Standardised:
    spread = _spread(np.diag(moments.scatter), _freedom(moments.counts), moments.means)
    inverse = ratio(1.0, spread)
    rows = root_of(moments.scatter * inverse * inverse[:, None])
    return Standardised(Scale(moments.means, spread), rows, moments.counts.astype(np.int64))
