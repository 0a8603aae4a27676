"""Orthogonal-scores PLS (NAG G02LBF) and multiblock PLS, which is the same on weighted blocks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from engine.arrays import NEGLIGIBLE, Array, leading_axis, sum_of_squares, unit
from engine.methods.base import Fit, Problem, Settings, iterate, spans_of
from engine.methods.cells import SAFE_SHARE, UNSEEN, Cells
from engine.methods.consensus import (
    Component,
    assemble,
    block_factors,
    explained_by,
    side_by_side,
)


def pls(problem: Problem, settings: Settings) -> Fit:
    return _fit(problem, settings, weighted=False)


def mbpls(problem: Problem, settings: Settings) -> Fit:
    return _fit(problem, settings, weighted=True)


def _fit(problem: Problem, settings: Settings, weighted: bool) -> Fit:
    factors = block_factors(problem, weighted)
    count = min(settings.components, sum(problem.varying.values()), problem.count - 1)
    if problem.has_gaps or settings.always_iterate:
        return assemble(
            problem, factors, _by_iteration(problem, factors, weighted, count, settings)
        )
    solver = _from_kernels if problem.kernels else _directly
    weights, loadings, output_loadings, sizes = solver(problem, factors, count)
    explained = explained_by(problem, factors, loadings.T, sizes).tolist()
    components = zip(weights, loadings, output_loadings, explained, strict=True)
    return assemble(problem, factors, [Component(*own) for own in components])


class _Solved(NamedTuple):
    """A row for each component."""

    weights: Array
    loadings: Array
    output_loadings: Array
    sizes: Array  # the scores' sums of squares


def _directly(problem: Problem, factors: dict[str, float], count: int) -> _Solved:
    """Each weight vector is the first singular vector of X'Y, the only matrix that is deflated."""
    inputs = side_by_side(problem, factors)
    outputs = np.hstack(list(problem.outputs.values()))
    covariances = outputs.T @ inputs
    total = sum_of_squares(inputs)
    no_covariance = NEGLIGIBLE**2 * total * sum_of_squares(outputs)
    weights, rotation, loadings = np.zeros((3, count, problem.width))
    output_loadings, sizes = np.zeros((count, outputs.shape[1])), np.zeros(count)
    found = 0
    while found < count and sum_of_squares(covariances) > no_covariance:
        weights[found] = leading_axis(covariances)
        rotation[found] = weights[found] - (loadings[:found] @ weights[found]) @ rotation[:found]
        scores = inputs @ rotation[found]
        sizes[found] = scores @ scores
        if sizes[found] <= NEGLIGIBLE * total:  # the rank has run out
            break
        loadings[found] = scores @ inputs / sizes[found]
        output_loadings[found] = covariances @ rotation[found] / sizes[found]
        covariances -= np.outer(output_loadings[found] * sizes[found], loadings[found])
        found += 1
    return _Solved(weights[:found], loadings[:found], output_loadings[:found], sizes[:found])


def _from_kernels(problem: Problem, factors: dict[str, float], count: int) -> _Solved:
    """The same fit for wide blocks. It works on X X', and reads X only once, at the end."""
    kernel = sum(factors[name] ** 2 * own for name, own in problem.kernels.items())
    outputs = np.hstack(list(problem.outputs.values()))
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
        pulls[found], own = outputs @ mixture, images @ mixture
        scores[found] = own = own - (duals[:found] @ own) @ scores[:found]
        sizes[found] = own @ own
        if sizes[found] <= NEGLIGIBLE * total:  # the rank has run out
            break
        duals[found] = own / sizes[found]
        output_loadings[found] = duals[found] @ outputs
        outputs -= np.outer(own, output_loadings[found])
        images -= np.outer(np.dot(kernel, own), output_loadings[found])
        found += 1
    rows = np.vstack([pulls[:found], duals[:found]])
    columns = np.hstack([rows * factors[name] @ block for name, block in problem.known.items()])
    return _Solved(columns[:found], columns[found:], output_loadings[:found], sizes[:found])


class _Estimate(NamedTuple):
    output_scores: Array  # u
    weights: Array  # w
    scores: Array  # t
    output_loadings: Array  # c


def _by_iteration(
    problem: Problem, factors: dict[str, float], weighted: bool, count: int, settings: Settings
) -> list[Component]:
    """Wold's iteration over the measured cells (NIPALS)."""
    blocks = [Cells(block) for block in problem.known.values()]
    outputs = Cells(np.hstack(list(problem.outputs.values())))
    spans, scales = list(spans_of(problem.known).values()), np.array(list(factors.values()))

    def step(least_seen: float, last: _Estimate) -> tuple[_Estimate, Array]:
        weights, scores = _consensus(blocks, scales, last.output_scores, weighted, least_seen)
        output_loadings = outputs.regress(scores)
        output_scores = outputs.project(output_loadings, least_seen)
        return _Estimate(output_scores, weights, scores, output_loadings), weights

    components: list[Component] = []
    total = sum(sum_of_squares(block.values) for block in blocks)
    no_covariance = NEGLIGIBLE**2 * total * sum_of_squares(outputs.values)
    while len(components) < count and not all(block.is_spent for block in blocks):
        strengths = sum(((outputs.values.T @ block.values) ** 2).sum(axis=1) for block in blocks)
        if np.sum(strengths) <= no_covariance:
            break
        start = outputs.values[:, np.argmax(strengths)]
        # Rows that lack their heaviest columns can make the textbook iteration swing for ever.
        for least_seen in (UNSEEN, SAFE_SHARE):
            first = _Estimate(start, start, start, start)
            found, convergence = iterate(partial(step, least_seen), first, settings)
            if convergence.converged:
                break
        loadings = np.empty(problem.width)
        for block, span, scale in zip(blocks, spans, scales, strict=True):
            own = block.regress(found.scores)
            block.deflate(found.scores, own)
            loadings[span] = own * scale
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
    sums = [block.values @ own for block, own in zip(blocks, weights, strict=True)]
    seen = [block.seen(own) for block, own in zip(blocks, weights, strict=True)]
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
    stacked = np.concatenate([say * own for say, own in zip(super_weights, weights, strict=True)])
    return stacked, pooled / np.maximum(pooled_seen, least_seen)


def _pull(total: Array, seen: Array, target: Array) -> float:
    """The slope of a block's score on the target, over the rows that have the block."""
    return float((total / seen) @ target / max(float(target @ target), 1e-300))
