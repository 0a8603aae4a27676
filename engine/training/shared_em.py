"""Lets the folds of a tall table with missing data share EM's last step on all the rows.

An E-step is a sum over rows, so leaving a fold out of that sum gives the first step of the fold's
own EM, started from the estimate for all rows. The held-out rows act only through that start, and
the fold takes further steps until the start no longer matters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.data.standardising import Scale, Standardised
from engine.numerics.arrays import Array, Indices, ratio, root_of
from engine.numerics.completion import (
    START_FORGOTTEN,
    EmEstimate,
    run_em,
    still_to_come,
    total_of,
)

# In a smaller table each row has a noticeable say in the start, and a fold's own EM is quick.
_FEWEST_ROWS, _ROWS_PER_COLUMN = 5000, 100
_MOST_FOLDS = 20  # each keeps two matrices of columns x columns
_LEAST_VARIANCE = 1e-4  # of a column's in all rows. Less than this may be rounding error


def can_share(found: Standardised, folds: Indices) -> bool:
    """With grades, one grade could lack a column that the table as a whole nearly always has."""
    count, width = found.rows.shape
    is_tall = count >= max(_FEWEST_ROWS, _ROWS_PER_COLUMN * width)
    is_simple = len(found.grade_counts) == 1 and folds.max() < _MOST_FOLDS
    return bool(is_tall and is_simple and np.isnan(found.rows.sum()))


class FirstStep(NamedTuple):
    found: Standardised  # complete stand-ins for the fold's rows
    is_enough: bool

    def continued(self, own: Standardised) -> Array:
        """Goes on with EM on the fold's own rows, and returns complete stand-ins for those."""
        root = self.found.rows * ratio(self.found.scale.spread, own.scale.spread)
        start = root.T @ root / self.found.freedom
        return run_em(own.rows, own.freedom, [np.arange(len(own.rows))], start).rows


@dataclass(frozen=True)
class SharedEm:
    scale: Scale  # of all the rows
    folds: list[int]
    estimate: EmEstimate  # with a part for each of those folds

    @classmethod
    def of(cls, found: Standardised, folds: Indices) -> "SharedEm":
        numbers = np.unique(folds).tolist()
        parts = [np.flatnonzero(folds == fold) for fold in numbers]
        return cls(found.scale, numbers, run_em(found.rows, found.freedom, parts))

    def without(self, held_out: tuple[int, ...]) -> FirstStep | None:
        """Returns None if the other folds say so little about a column that the start would last.

        As for any fit, each column is centred and scaled by its measured cells in those folds.
        """
        kept = [place for place, fold in enumerate(self.folds) if fold not in held_out]
        if not kept:
            return None
        counts, sums, squares = total_of([self.estimate.measured[place] for place in kept])
        centre = ratio(sums, counts)
        variance = ratio(squares - sums * centre, counts - 1)
        if ((variance < _LEAST_VARIANCE) & (self.scale.spread > 0)).any():
            return None
        expected = total_of([self.estimate.expected[place] for place in kept])
        shift = np.outer(expected.sums - expected.size * centre / 2, centre)
        expected = expected._replace(scatter=expected.scatter - shift - shift.T)
        if (to_come := still_to_come(self.estimate.assumed, expected, centre)) == np.inf:
            return None
        spread = np.sqrt(variance)
        scale = Scale(self.scale.centres + centre * self.scale.spread, spread * self.scale.spread)
        rows = root_of(ratio(expected.scatter, np.outer(spread, spread)))
        found = Standardised(scale, rows, np.array([expected.size]))
        return FirstStep(found, to_come < START_FORGOTTEN)
