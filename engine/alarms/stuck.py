"""Sensors, and whole feeds, that have stopped moving."""

from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array, Mask

_PROOFS = 5


class Stays(NamedTuple):
    """For each sensor."""

    values: Array  # the last that it gave; NaN before the first
    lengths: Array  # the steps since that changed. A reading that is missing has not
    proofs: Array  # how often it has changed within its patience

    @classmethod
    def none(cls, width: int, is_proven: bool) -> "Stays":
        """Unless the history was a series, a stream may be much quicker than its rows were."""
        return cls(np.full(width, np.nan), np.zeros(width), np.full(width, _PROOFS * is_proven))

    @property
    def shortest(self) -> float:
        """The steps since anything changed."""
        return float(self.lengths[self.lengths.argmin()])  # several times as quick as `min`

    def after(self, values: Array, patience: Array, steps: float) -> "Stays":
        has_changed, proofs = (values != self.values) & (values == values), self.proofs
        if proofs[proofs.argmin()] < _PROOFS:
            proofs = proofs + (has_changed & (self.lengths <= patience))
        if False not in has_changed.tobytes():
            return Stays(values, np.zeros(len(values)), proofs)
        lengths = (self.lengths + steps) * ~has_changed
        return Stays(np.where(has_changed, values, self.values), lengths, proofs)

    def stuck(self, patience: Array) -> Mask | None:
        is_overdue = self.lengths > patience
        if True not in is_overdue.tobytes():
            return None
        is_stuck = is_overdue & (self.proofs >= _PROOFS) & ~np.isnan(self.values)
        return is_stuck if is_stuck.any() else None
