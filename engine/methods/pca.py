"""Principal components of the known columns, plain or with weighted blocks.

Outputs, if there are any, are regressed on the scores.
"""

from typing import NamedTuple

import numpy as np

from engine.methods.base import FitOptions, Projection, ScaledBlocks, iterate
from engine.methods.consensus import Component, assemble, block_factors, explained_by, side_by_side
from engine.numerics.arrays import Array, leading_scores, principal_axes, unit
from engine.numerics.cells import UNSEEN, Cells


def pca(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    return _fit(scaled, options, weighted=False)


def mbpca(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    return _fit(scaled, options, weighted=True)


def _fit(scaled: ScaledBlocks, options: FitOptions, weighted: bool) -> Projection:
    factors = block_factors(scaled, weighted)
    count = scaled.room_for(options.components)
    inputs = side_by_side(scaled, factors)
    outputs = Cells(np.hstack([inputs[:, :0], *scaled.outputs.values()]))
    if np.isnan(inputs.sum()) or options.always_iterate:
        components = _by_iteration(scaled, inputs, outputs, weighted, count, options)
        return assemble(scaled, factors, components)
    sizes, axes = principal_axes(inputs, count)
    explained = explained_by(scaled, factors, axes, sizes).tolist()
    components = [
        Component(axis, axis, _regress_out(outputs, inputs @ axis), shares)
        for axis, shares in zip(axes.T, explained, strict=True)
    ]
    return assemble(scaled, factors, components)


def _regress_out(outputs: Cells, scores: Array) -> Array:
    loadings = outputs.regress(scores)
    outputs.deflate(scores, loadings)
    return loadings


class _Iterate(NamedTuple):
    scores: Array
    loadings: Array


def _by_iteration(
    scaled: ScaledBlocks,
    inputs: Array,
    outputs: Cells,
    weighted: bool,
    count: int,
    options: FitOptions,
) -> list[Component]:
    """NIPALS over the measured cells: block scores first, then their consensus."""
    spans = list(scaled.spans.values())
    blocks = [Cells(inputs[:, span]) for span in spans]

    def step(last: _Iterate) -> tuple[_Iterate, Array]:
        covariances = [block.covary(last.scores) for block in blocks]
        if weighted:
            axes = [unit(covariance) for covariance in covariances]
            block_scores = np.array(
                [block.project(axis, UNSEEN) for block, axis in zip(blocks, axes, strict=True)]
            )
            says = unit(block_scores @ last.scores)
            loadings = np.concatenate([say * axis for say, axis in zip(says, axes, strict=True)])
            return _Iterate(says @ block_scores, loadings), loadings
        loadings = unit(np.concatenate(covariances))
        parts = [(block, loadings[span]) for block, span in zip(blocks, spans, strict=True)]
        seen = sum(block.seen(part) * (part @ part) for block, part in parts)
        scores = sum(block.values @ part for block, part in parts) / np.maximum(seen, UNSEEN)
        return _Iterate(scores, loadings), loadings

    components: list[Component] = []
    while len(components) < count and not all(block.is_spent for block in blocks):
        start = unit(leading_scores(np.hstack([block.values for block in blocks]), 1)[:, 0])
        (scores, loadings), convergence = iterate(step, _Iterate(start, start), options)
        for block, span in zip(blocks, spans, strict=True):
            block.deflate(scores, loadings[span])
        explained = [block.explained for block in blocks]
        components.append(
            Component(loadings, loadings, _regress_out(outputs, scores), explained, convergence)
        )
    return components
