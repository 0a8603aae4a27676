"""What every method takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from engine.numerics.arrays import (
    Array,
    Indices,
    evenly,
    principal_axes,
    sum_of_squares,
    zero_filled,
)
from engine.numerics.caching import cached_property
from engine.numerics.cells import Cells
from engine.spec.schema import NetworkOptions

State = TypeVar("State")

_CLEAR_OF_ROUNDING = 1e-7


@dataclass(frozen=True)
class FitOptions:
    components: int
    is_fixed: bool = False  # the count is the user's, not a ceiling for cross-validation
    tolerance: float = 1e-9
    max_iterations: int = 1000
    always_iterate: bool = False  # Wold's iteration, even where a direct solution exists
    network: NetworkOptions = field(default_factory=NetworkOptions)
    only_predicts: bool = False  # nobody will read the blocks' weights and loadings
    penalty: float | None = None  # for `ridge`, as a share of the inputs' sum of squares


@dataclass(frozen=True)
class ScaledBlocks:
    """One stage's centred and scaled blocks, each rows x columns with NaN in the gaps."""

    known: dict[str, Array]
    pending: dict[str, Array]  # on the way to an output, but not yet measured at this stage
    outputs: dict[str, Array]
    edges: list[tuple[str, str]]
    row_count: int  # of real rows, for which the blocks may hold fewer stand-ins
    kernels: dict[str, Array] = field(default_factory=dict)  # X X' of all known blocks, or none
    is_spare: bool = False  # nobody else holds the known blocks
    cache: dict[Any, Any] = field(default_factory=dict)  # shared by the fits to the same rows

    @cached_property
    def spans(self) -> dict[str, slice]:
        return spans_of(self.known)

    @property
    def width(self) -> int:
        return sum(block.shape[1] for block in self.known.values())

    @property
    def output_width(self) -> int:
        return sum(block.shape[1] for block in self.outputs.values())

    @cached_property
    def has_gaps(self) -> bool:
        return any(np.isnan([*self.totals.values(), *map(np.sum, self.outputs.values())]))

    @cached_property
    def totals(self) -> dict[str, float]:
        """Each known block's sum of squares."""
        if self.kernels:
            return {name: float(np.trace(kernel)) for name, kernel in self.kernels.items()}
        return {name: sum_of_squares(block) for name, block in self.known.items()}

    @cached_property
    def varying(self) -> dict[str, int]:
        """How many columns of each known block are not constant."""
        return {name: _count_varying(block) for name, block in self.known.items()}

    def room_for(self, components: int) -> int:
        """As many of them as there are varying columns and degrees of freedom for."""
        return min(components, sum(self.varying.values()), self.row_count - 1)

    def cells(self, name: str) -> Cells:
        """A known block to work in. It may be the block itself, which is then of no other use."""
        return Cells(self.known[name], overwrite=self.is_spare)

    def rank(self, at_most: int) -> int:
        """Where some of the columns reach it, the others need not be looked at."""
        at_most, blocks = min(at_most, self.row_count - 1), self.known.values()
        some = np.hstack([block[:, evenly(block.shape[1], 2 * at_most)] for block in blocks])
        squares = principal_axes(zero_filled(some), at_most)[0]
        if len(squares) == at_most and squares[-1] > _CLEAR_OF_ROUNDING * squares[0]:
            return at_most
        return len(principal_axes(zero_filled(np.hstack(list(blocks))), at_most)[0])

    def embed(self, block: str, weights: Array) -> Array:
        """One block's weights as weights on all known columns."""
        embedded = np.zeros((self.width, *weights.shape[1:]))
        embedded[self.spans[block]] = weights
        return embedded


class Convergence(NamedTuple):
    iterations: int
    converged: bool


@dataclass(frozen=True)
class BlockProjection:
    """One column per component."""

    weights: Array  # block columns x components
    loadings: Array  # block columns x components
    rotation: Array  # known columns x components; gives the block's scores
    super_weights: Array | None = None  # the block's say in each component


@dataclass(frozen=True)
class Terms:
    """Predictions with `a` components are the sum of the terms whose step is at most `a`."""

    rotation: Array  # known columns x terms
    loadings: Array  # terms x outputs
    steps: Indices  # the component that each term came with

    def up_to(self, components: int) -> "Terms":
        kept = self.steps <= components
        return Terms(self.rotation[:, kept], self.loadings[kept], self.steps[kept])


@dataclass(frozen=True)
class Projection:
    """What a method finds: the linear maps from the known columns to scores and to outputs."""

    components: int
    rotation: Array  # known columns x scores
    terms: Terms
    blocks: dict[str, BlockProjection]
    explained: dict[str, list[float]]  # each block's share, cumulative over the components
    convergence: list[Convergence] = field(default_factory=list)  # empty for a direct solution
    link_dimensions: dict[tuple[str, str], int] = field(default_factory=dict)
    path_coefficients: dict[tuple[str, str], list[float]] = field(default_factory=dict)
    screened: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    penalty: float | None = None  # what `ridge` added to the diagonal of X'X


Algorithm = Callable[[ScaledBlocks, FitOptions], Projection]


def _count_varying(block: Array) -> int:
    doubtful = ~block[:1].any(axis=0)  # the first row settles nearly all
    return int(np.count_nonzero(~doubtful) + np.count_nonzero(block[:, doubtful].any(axis=0)))


def spans_of(blocks: dict[str, Array]) -> dict[str, slice]:
    """Where each block stands when they are laid side by side."""
    stops = accumulate(block.shape[1] for block in blocks.values())
    return {
        name: slice(stop - block.shape[1], stop)
        for (name, block), stop in zip(blocks.items(), stops, strict=True)
    }


def iterate(
    step: Callable[[State], tuple[State, Array]], state: State, options: FitOptions
) -> tuple[State, Convergence]:
    """Repeat `step` until the weights that it returns move by no more than the tolerance."""
    state, weights = step(state)
    for iteration in range(2, options.max_iterations + 1):
        previous = weights
        state, weights = step(state)
        change = weights - previous
        if change.dot(change) <= options.tolerance**2:
            return state, Convergence(iteration, True)
    return state, Convergence(options.max_iterations, False)
