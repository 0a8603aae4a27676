"""What cross-validation finds: the errors and statistics of rows that a fit had not seen."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Array, Indices, Mask, column_squares
from engine.training.tasks import Task

_WILD_ERROR = 15  # typical errors


@dataclass(frozen=True)
class FoldErrors:
    """One regression's errors in one fold, for every number of components at once."""

    columns: Indices  # of the training set
    deviations: Array  # rows x columns: observed minus intercept
    scores: Array  # rows x terms
    loadings: Array  # terms x columns
    steps: Indices  # the component that each term came with

    def at(self, components: int) -> Array:
        kept = self.steps <= components
        return np.asarray(self.deviations - self.scores[:, kept] @ self.loadings[kept])

    def squares(self, most: int, weights: Array) -> Array:
        """The weighted sum of squared errors with 1 to `most` components."""
        if np.isnan(self.deviations.sum()):
            counts = range(1, most + 1)
            return np.array([np.nansum(self.at(a) ** 2, axis=0) @ weights for a in counts])
        weighted = self.loadings * weights
        gains = ((self.scores.T @ self.deviations) * weighted).sum(axis=1)
        overlaps = (self.scores.T @ self.scores) * (weighted @ self.loadings.T)
        used = self.steps <= np.arange(1, most + 1)[:, None]
        total = column_squares(self.deviations) @ weights
        return np.asarray(total - 2 * used @ gains + ((used @ overlaps) * used).sum(axis=1))


@dataclass(frozen=True)
class TaskErrors:
    """One task's errors in every fold."""

    rows: Indices  # of the training set, fold by fold
    folds: list[list[FoldErrors]]  # in each, one for each of the task's regressions

    @property
    def columns(self) -> Indices:
        return np.concatenate([part.columns for part in self.folds[0]])

    @property
    def most_components(self) -> int:
        return max(int(part.steps.max(initial=1)) for fold in self.folds for part in fold)

    def at(self, components: int) -> Array:
        """Observed minus predicted, rows x columns."""
        return np.vstack([np.hstack([part.at(components) for part in fold]) for fold in self.folds])

    def squares(self, most: int, weights: Array) -> Array:
        """Folds x component counts: the squared errors, weighted by column."""
        edges = np.cumsum([len(part.columns) for part in self.folds[0]])[:-1]
        by_part = np.split(weights, edges)
        return np.array(
            [
                sum(part.squares(most, w) for part, w in zip(fold, by_part, strict=True))
                for fold in self.folds
            ]
        )


@dataclass(frozen=True)
class HeldOut:
    rows: Indices  # those that could be scored, ascending
    statistics: dict[int, Array]  # stage -> those rows x statistics
    errors: dict[Task, TaskErrors]


def wild_errors(errors: Array) -> Mask:
    """Those that are far beyond the rest, and large enough to sway a fit, as a typing error is."""
    if np.isnan(errors).all():
        return np.zeros(len(errors), dtype=bool)
    sizes = np.abs(errors - np.nanmedian(errors))
    is_far = sizes > _WILD_ERROR * np.nanmedian(sizes)
    return np.asarray(is_far & (sizes**2 > 0.1 * np.nansum(sizes**2)))
