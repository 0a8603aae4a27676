"""Ridge regression, assessed by blocked cross-validation or by its marginal likelihood."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from engine.numerics.arrays import Array, Indices, spectrum, sum_of_squares

# Penalties per result. The smallest damps directions below 1% of an input's standard deviation.
PENALTIES = 10.0 ** np.arange(-4, 2.1, 0.5)
_TINY = 1e-300


@dataclass(frozen=True)
class CvErrors:
    """The held-out squared errors of one design, in each fold, at its best penalty."""

    squares: Array

    @property
    def total(self) -> float:
        return float(self.squares.sum())

    def beats(self, other: "CvErrors", errors: float, share: float = 0.02) -> bool:
        """Whether it wins by `share` of the total, and by `errors` standard errors over folds."""
        gains = np.log(other.squares + _TINY) - np.log(self.squares + _TINY)
        is_consistent = gains.mean() > errors * gains.std() / max(len(gains) - 1, 1) ** 0.5
        return bool(self.total < (1 - share) * other.total and is_consistent)


class Ridge:
    """The columns and the results must already be centred."""

    def __init__(self, columns: Array, results: Array, folds: Indices) -> None:
        self._count, self.folds = len(results), np.unique(folds)
        edges = [0, *np.searchsorted(folds, self.folds[1:]), len(folds)]
        parts = (np.column_stack([columns[a:b], results[a:b]]) for a, b in pairwise(edges))
        self._moments = np.array([part.T @ part for part in parts])
        self._total = self._moments.sum(axis=0)

    def cv_errors(self, widths: list[int]) -> list[CvErrors]:
        """Cross-validates the nested models that use the first `width` columns, for each width."""
        squares = self._squares(widths, PENALTIES[::2])
        best = squares.sum(axis=0).argmin(axis=0)
        return [CvErrors(squares[:, penalty, index]) for index, penalty in enumerate(best)]

    def penalty(self) -> float:
        """The largest penalty whose error is within half a standard error of the best."""
        squares = self._squares([len(self._total) - 1], PENALTIES)[:, :, 0]
        excess = squares - squares[:, [squares.sum(axis=0).argmin()]]
        is_close = excess.sum(axis=0) <= 0.5 * excess.std(axis=0) * len(squares) ** 0.5
        return float(PENALTIES[is_close][-1])

    def slopes(self, penalty: float, without: Collection[int] = ()) -> Array:
        moments = self._total - self._moments[np.isin(self.folds, list(without))].sum(axis=0)
        return np.asarray(cho_solve((self._root(moments, penalty), True), moments[:-1, -1]))

    def _root(self, moments: Array, penalty: float) -> Array:
        penalised = moments[:-1, :-1].copy()
        penalised.flat[:: len(penalised) + 1] += penalty * self._count
        return np.linalg.cholesky(penalised)

    def _squares(self, widths: list[int], penalties: Array) -> Array:
        """Held-out squares as folds x penalties x widths. One Cholesky factor serves all widths."""
        is_used = np.arange(len(self._total) - 1)[:, None] < widths
        squares = np.empty((len(self._moments), len(penalties), len(widths)))
        for fold, held_out in enumerate(self._moments):
            training = self._total - held_out
            for index, penalty in enumerate(penalties):
                root = self._root(training, penalty)
                halfway = solve_triangular(root, training[:-1, -1:], lower=True, check_finite=False)
                slopes = solve_triangular(root.T, halfway * is_used, check_finite=False)
                to_errors = np.vstack([-slopes, np.ones(len(widths))])
                squares[fold, index] = (held_out @ to_errors * to_errors).sum(axis=0)
        return np.maximum(squares, 0.0)


def fit_by_likelihood(columns: Array, results: Array) -> tuple[float, Array]:
    """Minus twice the log marginal likelihood at the best penalty, and the errors of that fit.

    It ranks designs much as cross-validation does, at a fraction of the cost.
    """
    count = len(results)
    if columns.shape[1] > count:
        strengths, basis = spectrum(columns @ columns.T)
        rotation = np.eye(len(strengths))
    else:  # the orthonormal directions are basis @ turn, which is never formed
        basis, (strengths, axes) = columns, spectrum(columns.T @ columns)
        rotation = axes / np.sqrt(strengths)
    along, penalties = results @ basis @ rotation, count * PENALTIES[:, None]
    kept = strengths / (strengths + penalties)
    left = np.maximum(sum_of_squares(results) - kept @ along**2, _TINY)
    costs = count * np.log(left) + np.log1p(strengths / penalties).sum(axis=1)
    return float(costs.min()), results - basis @ (rotation @ (kept[costs.argmin()] * along))
