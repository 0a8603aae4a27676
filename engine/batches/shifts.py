"""Accepted shifts, which move what is normal for later batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.batches.unfolding import Unfolding
from engine.numerics.arrays import Array

# By column, how far normal lies from the training data. A tag has its level at each time point, and
# then the factor on its noise at each. Any other column has one number. It is all plain JSON.
Shift = dict[str, list[float]]

# A shift is measured on one batch, whose own variation then adds to that of each later one.
_WIDENING = 2**0.5


class AcceptedBatchShift(NamedTuple):
    key: str  # by which it can be undone
    began: int  # when its batch did, which measures it again once it has finished
    columns: tuple[str, ...]  # those that were accepted
    shift: Shift  # of those that had a lasting change


def in_force(accepted: Sequence[AcceptedBatchShift]) -> Shift:
    """Each acceptance replaces the earlier ones in the columns that it moves."""
    return {column: numbers for each in accepted for column, numbers in each.shift.items()}


class TagShifts:
    """A shift's tags, in arrays of time points x tags."""

    def __init__(self, unfolding: Unfolding, shift: Shift) -> None:
        self._reference, tags = unfolding.reference, unfolding.tags
        shape = self._reference.fewest.shape
        self.levels, self.noise = np.zeros(shape), np.ones(shape)
        self.is_moved = np.array([tag in shift for tag in tags])
        for tag in np.flatnonzero(self.is_moved):
            self.levels[:, tag], self.noise[:, tag] = np.reshape(shift[tags[tag]], (2, -1))
        self.widening = np.where(self.is_moved, _WIDENING, 1.0)

    @property
    def steps(self) -> Array:
        """How far each part's level is from its neighbours' in the phase. It is not known at which
        row the level changes, so the bands allow for both."""
        changes = np.abs(np.diff(self.levels, axis=0, prepend=0.0, append=0.0))
        changes[self._reference.starts] = 0.0
        return np.maximum(changes[:-1], changes[1:])

    def of_bands(self, phase: int, progress: Array) -> Array:
        """At these rows: the level, the extra tolerance, and the factor on the spreads."""
        points = self._reference.starts[phase] + self._reference.phases[phase].part_of(progress)
        factors = self.widening * np.maximum(self.noise, 1.0)
        return np.array([self.levels, self.steps, factors])[:, points]
