"""The non-linear part of one output's predictor, as plain arrays, and how it is evaluated.

Its inputs are linear functions of the features. They are scaled so that 0 and `INTERVALS` lie a
little beyond the least and the greatest of the history. Each function takes one sample's inputs, or
any stack of those. One sample's time goes into calls of NumPy, so those are kept few.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from engine.numerics.arrays import Array, Indices
from engine.numerics.caching import cached_property

Numbers = Any  # a number for one sample, and an array for several

INTERVALS = 128
GRID = np.arange(INTERVALS + 1.0)
MOST_LEAVES = 16  # a tree's leaves are the bits of one integer
_ALL_LEAVES = 2**MOST_LEAVES - 1
_LEAST, _GREATEST = np.array(0.0), np.array(GRID[-1])  # floats would be converted at every call
_DRAWS = 32
_ROWS_AT_ONCE = 256
_USUAL_RADIUS = 4.0
_FADED = 10.0  # standard deviations beyond the history


@dataclass(frozen=True)
class Splines:
    """A sum of curves, one for each input, and of products of two inputs."""

    values: Array  # inputs x the points of `GRID`, between which a curve is straight
    products: Array  # inputs x inputs

    def at(self, inputs: Array) -> Numbers:
        intercepts, slopes, starts, ones = self._lines
        pieces = inputs.astype(np.intp) + starts
        terms = (slopes.take(pieces) + inputs.dot(self.products)) * inputs + intercepts.take(pieces)
        return terms.dot(ones)

    @cached_property
    def _lines(self) -> tuple[Array, Array, Indices, Array]:
        slopes, count = np.diff(self.values, append=self.values[:, -1:]), len(self.values)
        intercepts = self.values - slopes * GRID
        return intercepts.ravel(), slopes.ravel(), np.arange(count) * len(GRID), np.ones(count)


@dataclass(frozen=True)
class Trees:
    """A sum of regression trees, scored as in QuickScorer (Lucchese and others, 2015).

    An input above a split's threshold rules out the leaves on the split's left. The leftmost leaf
    that remains is the sample's.
    """

    splits: Indices  # splits x (tree, input, the leaves on its left as bits)
    thresholds: Array
    leaves: Array  # trees x `MOST_LEAVES`, from left to right

    def at(self, inputs: Array) -> Numbers:
        edges, offsets, remaining, starts, ones = self._table
        places = edges.searchsorted(inputs[..., : len(offsets)] + offsets)
        left = np.bitwise_and.reduce(remaining.take(places, 0), -2)
        return self.leaves.take(starts + _LOWEST_BIT.take(left)).dot(ones)

    @cached_property
    def _table(self) -> tuple[Array, Array, Indices, Indices, Array]:
        """All inputs' thresholds on one axis, and the leaves that remain between each two."""
        (trees, inputs, on_left), count = self.splits.T, len(self.leaves)
        offsets = np.arange(inputs.max(initial=0) + 1) * 2.0 * INTERVALS
        starts = offsets - 1
        edges = np.unique(np.concatenate([starts, offsets[inputs] + self.thresholds]))
        remaining = np.full((len(edges) + 1, count), _ALL_LEAVES, np.uint16)
        places = edges.searchsorted(offsets[inputs] + self.thresholds) + 1
        np.bitwise_and.at(remaining, (places, trees), (_ALL_LEAVES ^ on_left).astype(np.uint16))
        for of_input in np.split(remaining, edges.searchsorted(starts) + 1):
            np.bitwise_and.accumulate(of_input, out=of_input)
        return edges, offsets, remaining, np.arange(count) * MOST_LEAVES, np.ones(count)


def _lowest_bits() -> Indices:
    masks = np.arange(_ALL_LEAVES + 1)
    return np.asarray(np.bitwise_count(masks ^ (masks - 1)) - 1, np.uint8)


_LOWEST_BIT = _lowest_bits()


@dataclass(frozen=True)
class Kernel:
    """A sum of Gaussian kernels with a length for each input, and a linear trend."""

    inverse_lengths: Array
    centres: Array  # inputs x kernels, in lengths
    weights: Array
    slopes: Array

    def at(self, inputs: Array) -> Numbers:
        return self.similarities(inputs).dot(self.weights) + inputs.dot(self.slopes)

    def similarities(self, inputs: Array) -> Array:
        of_inputs, of_squares, constants = self._multiplied_out
        exponents: Array = inputs @ of_inputs
        exponents += constants
        exponents += (inputs * inputs).dot(of_squares)
        np.exp(exponents, exponents)
        return exponents

    @cached_property
    def _multiplied_out(self) -> tuple[Array, Array, Array]:
        lengths = self.inverse_lengths[:, None]
        return lengths * self.centres, -0.5 * lengths**2, -0.5 * (self.centres**2).sum(axis=0)


@dataclass(frozen=True)
class PowerLaw:
    """For a logarithmic output: a line in the inputs, and in the logarithms of their readings."""

    origins: Array  # where each input's reading is zero
    floors: Array  # a reading below this counts as this
    exponents: Array
    slopes: Array
    intercept: float = 0.0

    def at(self, inputs: Array) -> Numbers:
        return (
            self.logarithms(inputs).dot(self.exponents) + inputs.dot(self.slopes) + self.intercept
        )

    def logarithms(self, inputs: Array) -> Array:
        return np.asarray(np.log(np.maximum(inputs - self.origins, self.floors)))


class SpreadCurve(NamedTuple):
    """A factor on the errors' standard deviation, which follows one input."""

    input: int
    factors: Array  # at the points of `GRID`


class Domain(NamedTuple):
    """Where the history lay: within each input's range, and within a Mahalanobis distance."""

    spreads: Array  # each input's standard deviation
    whitening: Array
    centre: Array  # whitened
    radius: float

    def beyond(self, inputs: Array, inside: Array) -> Numbers | None:
        """The standard deviations by which samples lie outside, or None if none does."""
        whitened = inputs.dot(self.whitening) - self.centre
        squares = np.vecdot(whitened, whitened)
        farthest = squares if inputs.ndim == 1 else squares.max(initial=0.0)
        if farthest <= self.radius**2 and inside.tobytes() == inputs.tobytes():
            return None
        singly = (np.abs(inputs - inside) / self.spreads).max(axis=-1)
        # A wide history has had wide swings, so it takes more to be clearly beyond it.
        jointly = (np.sqrt(squares) - self.radius) / max(self.radius / _USUAL_RADIUS, 1.0)
        return np.minimum(np.maximum(singly, jointly), _FADED)


class Correction(NamedTuple):
    offset: Numbers  # added to the linear prediction
    spread: Numbers  # the factor on the error's standard deviation
    variance: Numbers  # added for inputs that are missing or far from the history


@dataclass(frozen=True)
class Nonlinearity:
    """What is added to a linear prediction, and how the spread of its errors varies."""

    domain: Domain
    intercepts: Array  # for each grade
    splines: Splines | None
    trees: Trees | None
    kernel: Kernel | None
    spread_curves: tuple[SpreadCurve, ...]
    size: float = 0.0  # the standard deviation of what the three families add in the history
    power_law: PowerLaw | None = None

    @property
    def bends(self) -> bool:
        return bool(self._families or self.power_law)

    def correction(self, inputs: Array, grade: int, variances: Array | None = None) -> Correction:
        """`variances` are those of inputs that were estimated. It then averages over them.

        For several samples, a part that is the same for all may be a single number.
        """
        if inputs.ndim > 1 and len(inputs) > _ROWS_AT_ONCE:
            return self._in_pieces(inputs, grade, variances)
        if variances is None or not np.count_nonzero(variances):
            return self._faded(inputs, grade)
        drawn = inputs[..., None, :] + self._draws * np.sqrt(variances)[..., None, :]
        offset, spread, variance = _for_each(drawn, self._faded(drawn, grade))
        spread = np.sqrt(np.mean(spread**2, -1))
        return Correction(offset.mean(-1), spread, variance.mean(-1) + offset.var(-1))

    def _in_pieces(self, inputs: Array, grade: int, variances: Array | None) -> Correction:
        variances = np.broadcast_to(0.0 if variances is None else variances, inputs.shape)
        found = []
        for start in range(0, len(inputs), _ROWS_AT_ONCE):
            some = inputs[(piece := slice(start, start + _ROWS_AT_ONCE))]
            found.append(_for_each(some, self.correction(some, grade, variances[piece])))
        return Correction(*np.concatenate(found, axis=1))

    def _faded(self, inputs: Array, grade: int) -> Correction:
        """Beyond the history the offset fades, and what is given up widens the interval."""
        inside = np.minimum(np.maximum(inputs, _LEAST), _GREATEST)
        offset, spread = self.intercepts[grade], 1.0
        for family in self._families:
            offset = offset + family.at(inside)
        for curve in self.spread_curves:
            spread = spread * np.interp(inside[..., curve.input], GRID, curve.factors)
        lasting = self.power_law.at(inputs) if self.power_law else 0.0
        if (beyond := self.domain.beyond(inputs, inside)) is None:
            return Correction(lasting + offset, spread, 0.0)
        kept = np.exp(-0.5 * beyond**2)
        # A narrow spread at the history's edge says nothing of what lies beyond it.
        spread, variance = np.maximum(spread, spread**kept), (1 - kept) * (offset**2 + self.size**2)
        return Correction(lasting + offset * kept, spread, variance)

    @cached_property
    def _families(self) -> list[Splines | Trees | Kernel]:
        return [each for each in (self.splines, self.trees, self.kernel) if each]

    @cached_property
    def _draws(self) -> Array:
        """A Latin hypercube of standard normal values, in opposite pairs."""
        levels = special.ndtri((np.arange(_DRAWS // 2) + 0.5) / (_DRAWS // 2))
        shuffle = np.random.RandomState(0).permutation  # its stream never changes
        half = np.column_stack([shuffle(levels / levels.std()) for _ in self.domain.spreads])
        return np.vstack([half, -half])


def _for_each(inputs: Array, correction: Correction) -> Array:
    return np.array([np.broadcast_to(part, inputs.shape[:-1]) for part in correction])
