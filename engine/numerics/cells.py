"""A block with missing data, and the two products that make up every NIPALS iteration."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dger

from engine.numerics.arrays import NEGLIGIBLE, Array

UNSEEN = 1e-10
# If less of the squared weights falls on a row's readings, rescaling would amplify its noise.
SAFE_SHARE = 0.25
_IN_CACHE = 40_000  # cells
# For more cells SciPy's BLAS starts its own threads. They and NumPy's then wait on each other, and
# a training takes over ten times as long.
_MOST_FOR_ONE_THREAD = 8192


class Cells:
    """A working copy of a block. Without gaps, `covary` is X'u and `project` is Xw.

    With gaps, each sum runs over the measured cells and is scaled up for the share it missed.
    """

    def __init__(self, block: Array, overwrite: bool = False) -> None:
        self.values = np.array(block, float, order="F", copy=None if overwrite else True)
        self.width, self._cells = block.shape[1], self.values.ravel(order="F")
        self._where = np.flatnonzero(np.isnan(self._cells))
        self._gaps: Any = None
        if len(self._where):
            columns, rows = np.divmod(self._where, len(block))
            self._gaps = sparse.csc_array((np.ones(len(rows)), (rows, columns)), block.shape)
            if block.size <= 50_000 or len(rows) >= 0.1 * block.size:
                self._gaps = self._gaps.toarray()
            self._gaps_by_column = self._gaps.T
        self._original = self.squares = self._measure()

    @property
    def explained(self) -> float:
        """The share of the block's sum of squares that deflation has removed."""
        return 1 - self.squares / self._original if self._original else 0.0

    @property
    def is_spent(self) -> bool:
        return self.squares <= NEGLIGIBLE * self._original

    def covary(self, scores: Array) -> Array:
        """Cross-products of each column with one score vector, or with several side by side."""
        products: Array = self.values.T.dot(scores)  # for a short result, `@` would hold the GIL
        if self._gaps is not None:
            products /= np.maximum(_share(self._gaps_by_column, scores), UNSEEN)
        return products

    def regress(self, scores: Array) -> Array:
        """The loadings that best rebuild the block from one score vector."""
        size = float(scores.dot(scores))
        return self.covary(scores) / size if size else np.zeros(self.width)

    def seen(self, weights: Array) -> Array | float:
        """The share of the squared weights that falls on each row's measured cells."""
        return 1.0 if self._gaps is None else _share(self._gaps, weights)

    def project(self, weights: Array, least_seen: float = SAFE_SHARE) -> Array:
        sums: Array = self.values.dot(weights)
        if self._gaps is not None:
            sums /= np.maximum(self.seen(weights), least_seen)
        return sums

    def deflate(self, scores: Array, loadings: Array) -> None:
        if 0 < self.values.size <= _MOST_FOR_ONE_THREAD:
            dger(-1.0, scores, loadings, a=self.values, overwrite_a=True)
        else:
            step = max(_IN_CACHE // max(len(scores), 1), 1)  # columns at a time
            for start in range(0, self.width, step):
                self.values.T[start : start + step] -= loadings[start : start + step, None] * scores
        self.squares = self._measure()

    def _measure(self) -> float:
        """The sum of squares of the measured cells, once the others are zero again."""
        if self._gaps is not None:
            self._cells[self._where] = 0.0
        return float(self._cells.dot(self._cells))


def _share(gaps: Any, vectors: Array) -> Array:
    squares = vectors * vectors
    return np.asarray(1 - gaps @ squares / np.maximum(squares.sum(axis=0), 1e-300))
