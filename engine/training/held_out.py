"""The results of cross-validation: prediction errors and statistics of the held-out rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstf2  # unlike `dpstrf`, it leaves SciPy's BLAS threads asleep

from engine.data.training_set import TrainingSet
from engine.methods.base import Terms
from engine.numerics.arrays import Array, Indices, Mask, column_squares, in_pieces, ratio
from engine.training.tasks import Task

_WILD_ERROR = 15  # in median absolute deviations
_MOST_WILD = 9  # no more than these can each hold over a tenth of the squared error
_TAIL = 20  # errors, which show how fast the tail thins out
_CLEAR_GAP = 3.5  # in mean excesses of the tail's logarithms


@dataclass(frozen=True)
class FoldPredictions:
    """One regression's predictions in one fold, for every number of components at once."""

    columns: Indices  # indices into the training set's columns
    intercepts: Array  # grades x columns
    inputs: Array | None  # rows x inputs, if those take less memory than the rows' scores
    terms: Terms  # without `inputs`, the rotation is the rows' scores
    squares: Array  # the weighted sum of squared errors with 1, 2, ... components

    def at(self, components: int, grades: Indices, columns: slice) -> Array:
        terms = self.terms.up_to(components)
        offsets = terms.rotation @ terms.loadings[:, columns]
        if self.inputs is not None:
            offsets = self.inputs @ offsets
        return np.asarray(self.intercepts[:, columns][grades] + offsets)

    def as_one_step(self, steps: int) -> "FoldPredictions":
        """For a single output: keeps only its predictions after that many steps, as one term."""
        terms = self.terms.up_to(steps)
        merged = Terms(terms.rotation @ terms.loadings, np.eye(1), np.ones(1, dtype=np.int64))
        return replace(self, terms=merged, squares=self.squares[steps - 1 : steps])


def squared_errors(deviations: Array, terms: Terms, most: int, weights: Array) -> Array:
    """Returns the error with 1 to `most` components. `deviations` are observed minus intercept."""
    scores, weighted = terms.rotation, terms.loadings * weights
    used, in_gaps = terms.steps <= np.arange(1, most + 1)[:, None], np.zeros(most)
    if np.isnan(deviations.sum()):
        # A missing value is taken as zero, and the error that this adds is then taken away.
        gaps = np.isnan(deviations)
        deviations = np.where(gaps, 0.0, deviations)
        columns, rows = np.divmod(np.flatnonzero(gaps.T), len(gaps))
        if len(empty := np.flatnonzero(gaps.all(axis=1))):  # their predictions could be huge
            scores = scores.copy(order="K")
            scores[empty] = 0.0
        for piece in in_pieces(len(rows), len(terms.steps)):
            predicted = (scores[rows[piece]] * terms.loadings.T[columns[piece]]) @ used.T
            in_gaps += weights[columns[piece]] @ predicted**2
    gains = ((scores.T @ deviations) * weighted).sum(axis=1)
    overlaps = (scores.T @ scores) * (weighted @ terms.loadings.T)
    total = column_squares(deviations) @ weights - in_gaps
    return np.asarray(total - 2 * used @ gains + ((used @ overlaps) * used).sum(axis=1))


def condensed(parts: list[Array]) -> list[Array]:
    """Replaces the complete rows of matrices that stand side by side with a few surrogate rows.

    Those have the same cross-products, so any linear model has the same squared error on them.
    """
    rows = np.hstack(parts)
    gappy = np.flatnonzero(np.isnan(rows @ np.ones(rows.shape[1])))
    kept, rows[gappy] = rows[gappy], 0.0
    products = rows.T @ rows
    lengths = np.sqrt(np.diag(products))  # so that no column is rounding error beside another
    # Pivoted Cholesky keeps the tiny errors of a nearly exact fit, which `root_of` would drop.
    factor, pivots, rank, _ = dpstf2(ratio(products, np.outer(lengths, lengths)))
    root = np.triu(factor[:rank])[:, np.argsort(pivots)] * lengths
    return np.hsplit(np.vstack([root, kept]), np.cumsum([part.shape[1] for part in parts[:-1]]))


@dataclass(frozen=True)
class TaskErrors:
    """One task's errors in every fold."""

    by_fold: list[Indices]  # each fold's rows of the training set
    folds: list[list[FoldPredictions]]  # for each fold, one for each of the task's regressions
    baseline: float  # the weighted squared error of predicting the mean

    @property
    def rows(self) -> Indices:
        return np.concatenate(self.by_fold)

    @property
    def columns(self) -> Indices:
        return np.concatenate([part.columns for part in self.folds[0]])

    @property
    def most_components(self) -> int:
        return max(int(part.terms.steps.max(initial=1)) for fold in self.folds for part in fold)

    @property
    def squares(self) -> Array:
        """Returns folds x component counts. Each column is weighted by 1 / its sum of squares."""
        return np.array([sum(part.squares for part in fold) for fold in self.folds])

    def at(self, data: TrainingSet, components: int, regression: int, columns: slice) -> Array:
        """Returns observed minus predicted, as rows x some of one regression's columns."""
        predicted = [
            fold[regression].at(components, data.grades[rows], columns)
            for rows, fold in zip(self.by_fold, self.folds, strict=True)
        ]
        observed = data.cells(self.rows, self.folds[0][regression].columns[columns])
        return np.asarray(observed - np.vstack(predicted))


class Dropped(NamedTuple):
    """A method that was clearly behind in the trial folds, and was not run in the others."""

    leader: str
    factor: float  # its squared error in those folds, over the leader's
    components: int
    folds: int


@dataclass(frozen=True)
class HeldOut:
    rows: Indices  # the rows that could be scored, ascending
    statistics: dict[int, Array]  # stage -> those rows x statistics
    errors: dict[Task, TaskErrors]
    dropped: dict[int, dict[str, Dropped]]  # by stage and method


def outlying_errors(errors: Array) -> Mask:
    """Masks outlying errors that are large enough to distort a fit, as a mistyped result is.

    A skewed output's real peaks are large too, but smaller ones lead up to them.
    """
    if np.isnan(errors).all():
        return np.zeros(len(errors), dtype=bool)
    sizes = np.abs(errors - np.nanmedian(errors))
    is_far = sizes > _WILD_ERROR * np.nanmedian(sizes)
    is_outlying = is_far & (sizes**2 > 0.1 * np.nansum(sizes**2))
    return np.asarray(
        is_outlying & (sizes > _end_of_tail(sizes)) if is_outlying.any() else is_outlying
    )


def _end_of_tail(sizes: Array) -> float:
    """Returns the size below the lowest gap that a power law's tail (Hill) does not explain."""
    ordered = np.sort(sizes[sizes > 0])[::-1]
    length = min(_TAIL, len(ordered) // 4)
    if length < 2:  # too few to show a tail
        return 0.0
    logs = np.log(ordered[: _MOST_WILD + length + 1])
    for above in range(min(_MOST_WILD, length), 0, -1):
        excess = np.mean(logs[above : above + length] - logs[above + length])
        if logs[above - 1] - logs[above] > _CLEAR_GAP * excess:
            return float(ordered[above])
    return float(ordered[0])
