"""Scaling, and the block transforms that are estimated anew for each fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy.linalg import solve_triangular

from engine.data.standardising import Standardised
from engine.data.training_set import TrainingSet
from engine.numerics.arrays import Array, leading_sign, pivoted_root, principal_axes, zero_filled
from engine.numerics.caching import cached_property
from engine.numerics.cells import Cells
from engine.spec.schema import Block


def scale_factors(data: TrainingSet, spread: Array) -> Array:
    """Returns the factors from autoscaled columns to the spec's scaling; 0 for a constant."""
    factors = _by_column(data, spread)
    for block in (block for block in data.spec.blocks if block.scale_as_whole):
        columns = data.layout.spans.get(block.name) or data.targets.get(block.name, slice(0))
        own = np.intersect1d(np.arange(len(data.names))[columns], np.flatnonzero(spread))
        if len(own):  # the block keeps the total variance that autoscaling would give it
            factors[own] = spread[own] / np.sqrt(np.mean(spread[own] ** 2))
    return factors


def _by_column(data: TrainingSet, spread: Array) -> Array:
    if data.spec.scaling == "standard":
        return (spread > 0).astype(float)
    if data.spec.scaling == "none":
        return spread.copy()
    given = data.spec.scale_factors
    factors = [given.get(name, 1.0) for name in data.names]
    for segment in data.layout.segments:
        factors[segment.features] = [given.get(name, 1.0) for name in segment.filters.first_columns]
    return np.asarray(spread / factors[: len(spread)])


@dataclass(frozen=True)
class PreparedBlock:
    """A preprocessed block, with what is needed to map its weights back to the features."""

    values: Array  # rows x prepared columns
    span: slice  # its features
    factors: Array  # standardised features -> scaled ones
    basis: Array | None = None  # scaled features -> principal components
    removed: dict[int, Array] = field(default_factory=dict)  # a removed feature -> its slopes
    kernel: Array | None = None  # values @ values.T, if kernels are in use
    widen: Callable[[Array], Array] | None = None  # maps weights back from a narrowed block

    @cached_property
    def narrowed(self) -> "PreparedBlock":
        """Rotates a wide block so that it has no more columns than rows. The kernel XX' stays the
        same, and so do the scores of any rotation-invariant method."""
        if self.kernel is None or 2 * len(self.values) > self.values.shape[1]:
            return self
        root, pivots = pivoted_root(self.kernel)
        if not len(pivots):
            return self

        def widen(weights: Array) -> Array:
            duals = np.zeros((len(root), weights.shape[1]))
            duals[pivots] = solve_triangular(triangle, weights, "T", lower=True, check_finite=False)
            return np.asarray((duals.T @ wide).T)

        triangle, wide = root[pivots], self.values
        return replace(self, values=root, widen=widen)

    def without_rows(self) -> "PreparedBlock":
        return replace(self, values=np.empty((0, self.values.shape[1])), kernel=None)

    def pull_back(self, weights: Array, into: Array) -> None:
        """Add to `into` the weights on features that equal `weights` on the prepared columns."""
        weights = self.widen(weights) if self.widen else weights
        on_scaled = weights if self.basis is None else self.basis @ weights
        into[self.span] += self.factors[:, None] * on_scaled
        for feature, slopes in self.removed.items():
            into[feature] -= slopes @ weights


def prepare(
    block: Block, data: TrainingSet, standardised: Standardised, factors: Array
) -> PreparedBlock:
    if block.name in standardised.prepared:
        return cast(PreparedBlock, standardised.prepared[block.name])
    span = data.layout.spans[block.name]
    values = untouched = standardised.rows[:, span]
    if (factors[span] != (standardised.scale.spread[span] > 0)).any():
        values = values * factors[span]
    prepared = PreparedBlock(values, span, factors[span])
    for step in block.preprocessing:
        if step.kind == "remove_variable" and step.column:
            feature = data.layout.position(step.column)
            prepared = _remove(prepared, feature, zero_filled(standardised.rows[:, feature]))
        elif step.kind == "principal_components" and step.components:
            freedom = standardised.freedom if data.spec.scaling == "standard" else None
            prepared = _compress(prepared, step.components, freedom)
    if not standardised.kernels:
        return prepared
    values = prepared.values
    kernel = standardised.kernel([span]) if values is untouched else values @ values.T
    prepared = standardised.prepared[block.name] = replace(prepared, kernel=kernel)
    return prepared


def _remove(block: PreparedBlock, feature: int, variable: Array) -> PreparedBlock:
    slopes = Cells(block.values).regress(variable)
    removed = block.removed | {feature: block.removed.get(feature, 0.0) + slopes}
    return replace(block, values=block.values - np.outer(variable, slopes), removed=removed)


def _compress(block: PreparedBlock, count: int, freedom: int | None) -> PreparedBlock:
    """Replaces the block by its PCA scores. With `freedom`, they get unit variance."""
    cells = Cells(block.values)
    squares, axes = principal_axes(cells.values, count)
    if not len(squares):
        return block
    axes = axes * [leading_sign(axis) for axis in axes.T]
    if freedom:
        axes = axes * np.sqrt(freedom / squares)
    return replace(
        block,
        values=np.column_stack([cells.project(axis) for axis in axes.T]),
        basis=axes if block.basis is None else block.basis @ axes,
        removed={feature: slopes @ axes for feature, slopes in block.removed.items()},
    )
