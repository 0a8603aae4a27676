"""The logarithm of an output, which `nonlinear` may model in place of the output itself."""

from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array


class Logarithm(NamedTuple):
    """Far above the history it goes on as a straight line, so that no prediction explodes."""

    least: float  # a result below this counts as this
    greatest: float

    def forward(self, results: Array | float) -> Array:
        inside = np.minimum(np.maximum(results, self.least), self.greatest)
        return np.asarray(np.log(inside) + np.maximum(results / self.greatest - 1, 0.0))

    def inverse(self, values: Array) -> Array:
        inside = np.minimum(values, np.log(self.greatest))
        return np.asarray(np.exp(inside) * (1 + values - inside))
