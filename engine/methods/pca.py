"""Principal components of the known columns, plain or with weighted blocks.

Outputs, if there are any, are regressed on the scores.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Array, leading_scores, principal_axes, unit
from engine.methods.base import Fit, Problem, Settings, iterate
from engine.methods.cells import UNSEEN, Cells
from engine.methods.consensus import (
    Component,
    assemble,
    block_factors,
    explained_by,
    side_by_side,
)


def pca(problem: Problem, settings: Settings) -> Fit:
    return _fit(problem, settings, weighted=False)


def mbpca(problem: Problem, settings: Settings) -> Fit:
    return _fit(problem, settings, weighted=True)


def _fit(problem: Problem, settings: Settings, weighted: bool) -> Fit:
    factors = block_factors(problem, weighted)
    count = min(settings.components, sum(problem.varying.values()), problem.count - 1)
    inputs = side_by_side(problem, factors)
    outputs = Cells(np.hstack([inputs[:, :0], *problem.outputs.values()]))
    if np.isnan(inputs.sum()) or settings.always_iterate:
        components = _by_iteration(problem, inputs, outputs, weighted, count, settings)
        return assemble(problem, factors, components)
    sizes, axes = principal_axes(inputs, count)
    explained = explained_by(problem, factors, axes, sizes).tolist()
    components = [
        Component(axis, axis, _regress_out(outputs, inputs @ axis), shares)
        for axis, shares in zip(axes.T, explained, strict=True)
    ]
    return assemble(problem, factors, components)


def _regress_out(outputs: Cells, scores: Array) -> Array:
    loadings = outputs.regress(scores)
    outputs.deflate(scores, loadings)
    return loadings


class _Estimate(NamedTuple):
    scores: Array
    loadings: Array


def _by_iteration(
    problem: Problem, inputs: Array, outputs: Cells, weighted: bool, count: int, settings: Settings
) -> list[Component]:
    """NIPALS over the measured cells: block scores first, then their consensus."""
    spans = list(problem.spans.values())
    blocks = [Cells(inputs[:, span]) for span in spans]

    def step(last: _Estimate) -> tuple[_Estimate, Array]:
        covariances = [block.covary(last.scores) for block in blocks]
        if weighted:
            axes = [unit(covariance) for covariance in covariances]
            own = np.array([b.project(axis, UNSEEN) for b, axis in zip(blocks, axes, strict=True)])
            says = unit(own @ last.scores)
            loadings = np.concatenate([say * axis for say, axis in zip(says, axes, strict=True)])
            return _Estimate(says @ own, loadings), loadings
        loadings = unit(np.concatenate(covariances))
        parts = [(block, loadings[span]) for block, span in zip(blocks, spans, strict=True)]
        seen = sum(block.seen(part) * (part @ part) for block, part in parts)
        scores = sum(block.values @ part for block, part in parts) / np.maximum(seen, UNSEEN)
        return _Estimate(scores, loadings), loadings

    components: list[Component] = []
    while len(components) < count and not all(block.is_spent for block in blocks):
        start = unit(leading_scores(np.hstack([block.values for block in blocks]), 1)[:, 0])
        (scores, loadings), convergence = iterate(step, _Estimate(start, start), settings)
        for block, span in zip(blocks, spans, strict=True):
            block.deflate(scores, loadings[span])
        explained = [block.explained for block in blocks]
        components.append(
            Component(loadings, loadings, _regress_out(outputs, scores), explained, convergence)
        )
    return components
