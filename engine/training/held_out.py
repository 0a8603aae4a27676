"""The results of cross-validation: prediction errors and statistics of the held-out rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from engine.data.training_set import TrainingSet
from engine.methods.base import Terms
from engine.numerics.arrays import Array, Indices, Mask, column_squares
from engine.training.tasks import Task

_WILD_ERROR = 15  # in median absolute deviations


@dataclass(frozen=True)
class FoldPredictions:
    """One regression's predictions in one fold, for every number of components at once."""

    columns: Indices  # indices into the training set's columns
    intercepts: Array  # grades x columns
    terms: Terms  # with the rows' scores as the rotation
    squares: Array  # the weighted sum of squared errors with 1, 2, ... components

    def at(self, components: int, grades: Indices, columns: slice) -> Array:
        terms = self.terms.up_to(components)
        offsets = terms.rotation @ terms.loadings[:, columns]
        return np.asarray(self.intercepts[:, columns][grades] + offsets)

    def as_one_step(self, steps: int) -> "FoldPredictions":
        """Keeps only the predictions after that many steps, as those of a single component."""
        terms = self.terms.up_to(steps)
        merged = replace(terms, steps=np.ones_like(terms.steps))
        return replace(self, terms=merged, squares=self.squares[steps - 1 : steps])


def squared_errors(deviations: Array, terms: Terms, most: int, weights: Array) -> Array:
    """Returns the error with 1 to `most` components. `deviations` are observed minus intercept."""
    if np.isnan(deviations.sum()):
        is_measured = ~np.isnan(deviations)
        errors, found = np.where(is_measured, deviations, 0.0), np.empty(most)
        for step in range(most):
            added = terms.steps == step + 1
            errors -= terms.rotation[:, added] @ terms.loadings[added] * is_measured
            found[step] = column_squares(errors) @ weights
        return found
    scores, weighted = terms.rotation, terms.loadings * weights
    gains = ((scores.T @ deviations) * weighted).sum(axis=1)
    overlaps = (scores.T @ scores) * (weighted @ terms.loadings.T)
    used = terms.steps <= np.arange(1, most + 1)[:, None]
    total = column_squares(deviations) @ weights
    return np.asarray(total - 2 * used @ gains + ((used @ overlaps) * used).sum(axis=1))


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
    """Masks outlying errors that are large enough to distort a fit, as a mistyped result is."""
    if np.isnan(errors).all():
        return np.zeros(len(errors), dtype=bool)
    sizes = np.abs(errors - np.nanmedian(errors))
    is_far = sizes > _WILD_ERROR * np.nanmedian(sizes)
    return np.asarray(is_far & (sizes**2 > 0.1 * np.nansum(sizes**2)))
