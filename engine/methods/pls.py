"""Orthogonal-scores PLS (NAG G02LBF) and multiblock PLS, which is the same on weighted blocks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from engine.methods.base import FitOptions, Projection, ScaledBlocks, iterate, spans_of
from engine.methods.consensus import (
    Component,
    Weighted,
    assemble,
    block_factors,
    column_factors,
    explained_by,
    only_terms,
)
from engine.numerics.arrays import NEGLIGIBLE, Array, leading_axis, sum_of_squares, unit
from engine.numerics.cells import SAFE_SHARE, UNSEEN, Cells


def pls(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    return _fit(scaled, options, weighted=False)


def mbpls(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    return _fit(scaled, options, weighted=True)


def _fit(scaled: ScaledBlocks, options: FitOptions, weighted: bool) -> Projection:
    factors = block_factors(scaled, weighted)
    count = scaled.room_for(options.components)
    if scaled.has_gaps or options.always_iterate:
        return assemble(scaled, factors, _by_iteration(scaled, factors, weighted, count, options))
    solver = _from_kernels if scaled.kernels else _directly
    weights, loadings, output_loadings, sizes = solver(scaled, factors, count)
    if options.only_predicts:
        return only_terms(column_factors(scaled, factors), weights, loadings, output_loadings)
    explained = explained_by(scaled, factors, loadings.T, sizes).tolist()
    components = zip(weights, loadings, output_loadings, explained, strict=True)
    return assemble(scaled, factors, [Component(*fields) for fields in components])


class _Components(NamedTuple):
    """A row for each component."""

    weights: Array
    loadings: Array
    output_loadings: Array
    sizes: Array  # the scores' sums of squares


def _directly(scaled: ScaledBlocks, factors: dict[str, float], count: int) -> _Components:
    """Each weight vector is the first singular vector of X'Y, the only matrix that is deflated."""
    inputs = Weighted(scaled, factors)
    outputs = np.hstack(list(scaled.outputs.values()))
    covariances = inputs.covary(outputs.T)
    total = sum(factors[name] ** 2 * squares for name, squares in scaled.totals.items())
    no_covariance = NEGLIGIBLE**2 * total * sum_of_squares(outputs)
    weights, rotation, loadings = np.zeros((3, count, scaled.width))
    output_loadings, sizes = np.zeros((count, outputs.shape[1])), np.zeros(count)
    found = 0
    while found < count and sum_of_squares(covariances) > no_covariance:
        weight = leading_axis(covariances)
        rotated = weight - loadings[:found].dot(weight).dot(rotation[:found])
        scores = inputs.project(rotated)
        if (size := scores.dot(scores)) <= NEGLIGIBLE * total:  # the rank has run out
            break
        loading, with_outputs = inputs.covary(scores) / size, covariances.dot(rotated)
        covariances -= with_outputs[:, None] * loading
        weights[found], rotation[found], loadings[found] = weight, rotated, loading
        output_loadings[found], sizes[found] = with_outputs / size, size
        found += 1
    return _Components(weights[:found], loadings[:found], output_loadings[:found], sizes[:found])


def _from_kernels(scaled: ScaledBlocks, factors: dict[str, float], count: int) -> _Components:
    """The same fit for wide blocks. It works on X X', and reads X only once, at the end."""
    kernel = sum(factors[name] ** 2 * products for name, products in scaled.kernels.items())
    outputs = np.hstack(list(scaled.outputs.values()))
    images, total = np.dot(kernel, outputs), float(np.trace(kernel))
    no_covariance = NEGLIGIBLE * total * sum_of_squares(outputs)
    pulls, duals, scores = np.zeros((3, count, len(outputs)))  # w = X' pull, p = X' dual
    output_loadings, sizes = np.zeros((count, outputs.shape[1])), np.zeros(count)
    found = 0
    while found < count:
        strengths, mixtures = np.linalg.eigh(outputs.T @ images)
        if strengths[-1] <= no_covariance:
            break
        mixture = mixtures[:, -1] / strengths[-1] ** 0.5
        pulls[found], image = outputs @ mixture, images @ mixture
        scores[found] = score = image - (duals[:found] @ image) @ scores[:found]
        sizes[found] = score @ score
        if sizes[found] <= NEGLIGIBLE * total:  # the rank has run out
            break
        duals[found] = score / sizes[found]
        output_loadings[found] = duals[found] @ outputs
        outputs -= np.outer(score, output_loadings[found])
        images -= np.outer(np.dot(kernel, score), output_loadings[found])
        found += 1
    rows = np.vstack([pulls[:found], duals[:found]])
    columns = Weighted(scaled, factors).covary(rows)
    return _Components(columns[:found], columns[found:], output_loadings[:found], sizes[:found])


class _Iterate(NamedTuple):
    output_scores: Array  # u
    weights: Array  # w
    scores: Array  # t
    output_loadings: Array  # c


def _by_iteration(
    scaled: ScaledBlocks, factors: dict[str, float], weighted: bool, count: int, options: FitOptions
) -> list[Component]:
    """Wold's iteration over the measured cells (NIPALS)."""
    blocks = [scaled.cells(name) for name in scaled.known]
    outputs = Cells(np.hstack(list(scaled.outputs.values())))
    spans, scales = list(spans_of(scaled.known).values()), np.array(list(factors.values()))

    def step(least_seen: float, last: _Iterate) -> tuple[_Iterate, Array]:
        weights, scores = _consensus(blocks, scales, last.output_scores, weighted, least_seen)
        output_loadings = outputs.regress(scores)
        output_scores = outputs.project(output_loadings, least_seen)
        return _Iterate(output_scores, weights, scores, output_loadings), weights

    components: list[Component] = []
    total = sum(block.squares for block in blocks)
    no_covariance = NEGLIGIBLE**2 * total * sum_of_squares(outputs.values)
    while len(components) < count and not all(block.is_spent for block in blocks):
        strengths = sum(((outputs.values.T @ block.values) ** 2).sum(axis=1) for block in blocks)
        if np.sum(strengths) <= no_covariance:
            break
        start = outputs.values[:, np.argmax(strengths)]
        # Rows that lack their heaviest columns can make the textbook iteration swing for ever.
        for least_seen in (UNSEEN, SAFE_SHARE):
            first = _Iterate(start, start, start, start)
            found, convergence = iterate(partial(step, least_seen), first, options)
            if convergence.converged:
                break
        loadings = np.empty(scaled.width)
        for block, span, scale in zip(blocks, spans, scales, strict=True):
            block_loadings = block.regress(found.scores)
            block.deflate(found.scores, block_loadings)
            loadings[span] = block_loadings * scale
        outputs.deflate(found.scores, found.output_loadings)
        explained = [block.explained for block in blocks]
        components.append(
            Component(found.weights, loadings, found.output_loadings, explained, convergence)
        )
    return components


def _consensus(
    blocks: list[Cells], scales: Array, target: Array, weighted: bool, least_seen: float
) -> tuple[Array, Array]:
    """The weights that follow the target, and each row's score from all the cells that it has."""
    covariances = [block.covary(target) for block in blocks]
    weights = [unit(covariance) for covariance in covariances]
    sums = [block.values @ w for block, w in zip(blocks, weights, strict=True)]
    seen = [block.seen(w) for block, w in zip(blocks, weights, strict=True)]
    if weighted:
        pulls = [
            _pull(total, np.maximum(share, least_seen), target * (share > UNSEEN))
            for total, share in zip(sums, seen, strict=True)
        ]
    else:
        pulls = [float(np.linalg.norm(covariance)) for covariance in covariances]
    super_weights = unit(np.array(pulls) * scales)
    says = super_weights * scales
    pooled = sum(say * total for say, total in zip(says, sums, strict=True))
    pooled_seen = sum(say * share for say, share in zip(unit(says) ** 2, seen, strict=True))
    stacked = np.concatenate([say * w for say, w in zip(super_weights, weights, strict=True)])
    return stacked, pooled / np.maximum(pooled_seen, least_seen)


def _pull(total: Array, seen: Array, target: Array) -> float:
    """The slope of a block's score on the target, over the rows that have the block."""
    return float((total / seen) @ target / max(float(target @ target), 1e-300))
