"""The part that PLS and PCA share: one score per component, by which every block is deflated."""

from typing import NamedTuple

import numpy as np

from engine.methods.base import (
    BlockProjection,
    Convergence,
    Projection,
    ScaledBlocks,
    Terms,
)
from engine.numerics.arrays import Array, columns_of, leading_sign, ratio

_MOST_COPIED_CELLS = 200_000


class Component(NamedTuple):
    weights: Array  # w, of unit length, on the block-weighted columns
    loadings: Array  # p, of the block-weighted columns
    output_loadings: Array  # c
    explained: list[float]  # of each known block, so far
    convergence: Convergence | None = None


def block_factors(scaled: ScaledBlocks, weighted: bool) -> dict[str, float]:
    """One over the root of its width gives each block the same say."""
    return {
        name: max(varying, 1) ** -0.5 if weighted else 1.0
        for name, varying in scaled.varying.items()
    }


def column_factors(scaled: ScaledBlocks, factors: dict[str, float]) -> Array:
    return np.repeat(list(factors.values()), [b.shape[1] for b in scaled.known.values()])


def side_by_side(scaled: ScaledBlocks, factors: dict[str, float]) -> Array:
    inputs = np.hstack(list(scaled.known.values()))
    inputs *= column_factors(scaled, factors)
    return inputs


class Weighted:
    """Products with what `side_by_side` gives. Only small blocks are copied for that."""

    def __init__(self, scaled: ScaledBlocks, factors: dict[str, float]) -> None:
        self._parts = [(scaled.known[n], factors[n], span) for n, span in scaled.spans.items()]
        is_small = sum(block.size for block in scaled.known.values()) <= _MOST_COPIED_CELLS
        self._whole = side_by_side(scaled, factors) if is_small else None

    def covary(self, scores: Array) -> Array:
        """For one score vector, or for several one above the other."""
        if self._whole is not None:
            return np.asarray(scores @ self._whole)
        return np.hstack([np.dot(scores * factor, block) for block, factor, _ in self._parts])

    def project(self, weights: Array) -> Array:
        if self._whole is not None:
            return np.asarray(self._whole @ weights)
        parts = [np.dot(block, weights[span] * factor) for block, factor, span in self._parts]
        return np.asarray(np.sum(parts, axis=0))


def explained_by(
    scaled: ScaledBlocks, factors: dict[str, float], loadings: Array, sizes: Array
) -> Array:
    """Components x blocks, cumulative, for orthogonal scores with the given sums of squares."""
    starts = [span.start for span in scaled.spans.values()]
    totals = np.array([total * factors[name] ** 2 for name, total in scaled.totals.items()])
    return np.cumsum(ratio(np.add.reduceat(loadings**2 * sizes, starts).T, totals), axis=0)


def only_terms(scale: Array, weights: Array, loadings: Array, output_loadings: Array) -> Projection:
    """A projection that can only predict. The matrices have a row for each component."""
    rotation = _rotation(weights.T, loadings.T) * scale[:, None]
    terms = Terms(rotation, output_loadings, np.arange(1, len(weights) + 1))
    return Projection(len(weights), rotation, terms, {}, {})


def _rotation(weights: Array, loadings: Array) -> Array:
    """A weight vector acts on what earlier components left: r = w - R P'w."""
    overlaps = np.eye(weights.shape[1]) + np.triu(loadings.T @ weights, 1)
    return np.asarray(weights @ np.linalg.inv(overlaps))


def assemble(
    scaled: ScaledBlocks, factors: dict[str, float], components: list[Component]
) -> Projection:
    count, scale = len(components), column_factors(scaled, factors)[:, None]
    signs = np.array([leading_sign(c.loadings / scale[:, 0]) for c in components])
    weights = columns_of([c.weights for c in components], scaled.width) * signs
    loadings = columns_of([c.loadings for c in components], scaled.width) * signs
    outputs = columns_of([c.output_loadings for c in components], scaled.output_width) * signs
    rotation, blocks = _rotation(weights, loadings), {}
    for name, span in scaled.spans.items():
        super_weights = np.linalg.norm(weights[span], axis=0)
        block_weights = ratio(weights[span], super_weights)
        overlap = np.triu(loadings[span].T @ block_weights, 1)
        block_rotation = scaled.embed(name, block_weights) - rotation @ overlap
        blocks[name] = BlockProjection(
            block_weights, loadings[span] / scale[span], block_rotation * scale, super_weights
        )
    return Projection(
        components=count,
        rotation=rotation * scale,
        terms=Terms(rotation * scale, outputs.T, np.arange(1, count + 1)),
        blocks=blocks,
        explained={name: [c.explained[i] for c in components] for i, name in enumerate(blocks)},
        convergence=[c.convergence for c in components if c.convergence],
    )
