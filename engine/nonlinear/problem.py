"""What each family of non-linear models is given, and what it gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from engine.numerics.arrays import Array, Indices, Mask

Part = TypeVar("Part")


@dataclass(frozen=True)
class Problem:
    inputs: Array  # rows x inputs, the most promising first, scaled as `Nonlinearity` takes them
    # The same as each fold sees them when held out. The linear prediction has then not seen them.
    held_out_inputs: Array
    folds: Indices  # each row's, counted from 0
    # Rows x linear fits: first the one without each fold, and last the one to all rows.
    residuals: Array
    # Removes from each column what intercepts and a bias update take care of.
    centred: Callable[[Array], Array]
    origins: Array  # where each input's reading is zero, or NaN if it may not take a logarithm

    def splits(self) -> Iterator[tuple[Mask, Array]]:
        """Each fold's held-out rows, and the residuals of the linear fit that left them out."""
        for fold in range(self.residuals.shape[1] - 1):
            yield self.folds == fold, self.residuals[:, fold]

    def both(self, columns_of: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The columns for fitting, and those for held-out rows."""
        columns, is_same = columns_of(self.inputs), self.held_out_inputs is self.inputs
        return columns, columns if is_same else columns_of(self.held_out_inputs)

    @property
    def held_out_residuals(self) -> Array:
        return np.asarray(self.residuals[np.arange(len(self.folds)), self.folds])


class Trial(NamedTuple, Generic[Part]):
    """One family, cross-validated."""

    held_out: Array  # each row's residual, as predicted without its fold
    fit: Callable[[float], Part]  # fits all rows, and multiplies the model by the given weight
    tuned: float = 0.0  # how many rows' worth of squared error its settings may have fitted
