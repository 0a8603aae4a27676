"""Multiblock regression of Frank, Feikema, Constantine and Kowalski (1984), cases B and C."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgelss  # least squares, in a quarter of NumPy's time

from engine.methods.base import Convergence, FitOptions, Projection, ScaledBlocks, iterate
from engine.methods.blockwise import BlockState, RunningRegression
from engine.numerics.arrays import NEGLIGIBLE, Array, leading_axis, sum_of_squares, unit
from engine.numerics.cells import Cells


def block_pls(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    tracks = {name: BlockState(scaled, name) for name in scaled.known}
    outputs = Cells(np.hstack(list(scaled.outputs.values())))
    regression = RunningRegression(outputs, scaled.width)
    convergence: list[Convergence] = []
    for _ in range(min(options.components, scaled.row_count - 1)):
        live = [t for t in tracks.values() if not t.is_spent and _covaries(t.cells, outputs)]
        if not live or outputs.is_spent:
            break
        weights, outcome = _block_weights([track.cells for track in live], outputs, options)
        convergence.append(outcome)
        for track, w in zip(live, weights, strict=True):
            regression.add(track.take(w))  # equation (14): the outputs on every latent variable
    blocks = {name: track.result() for name, track in tracks.items()}
    return Projection(
        components=max((block.weights.shape[1] for block in blocks.values()), default=0),
        rotation=np.hstack([block.rotation for block in blocks.values()]),
        terms=regression.terms(),
        blocks=blocks,
        explained={name: track.explained for name, track in tracks.items()},
        convergence=convergence,
    )


def _covaries(block: Cells, outputs: Cells) -> bool:
    bound = block.squares * outputs.squares
    return sum_of_squares(block.values.T @ outputs.values) > NEGLIGIBLE**2 * bound


class _Iterate(NamedTuple):
    output_weights: Array
    weights: list[Array]


def _block_weights(
    blocks: list[Cells], outputs: Cells, options: FitOptions
) -> tuple[list[Array], Convergence]:
    def step(last: _Iterate) -> tuple[_Iterate, Array]:
        target = outputs.project(last.output_weights)  # (20)
        weights = [unit(block.covary(target)) for block in blocks]  # (17)
        scores = np.array([b.project(w) for b, w in zip(blocks, weights, strict=True)])  # (18)
        inner = dgelss(scores.dot(scores.T), scores.dot(target), NEGLIGIBLE)[1]  # (16)
        output_weights = unit(outputs.covary(inner.dot(scores)))  # (19)
        return _Iterate(output_weights, weights), output_weights

    start = leading_axis(np.vstack([block.covary(outputs.values) for block in blocks]))
    found, convergence = iterate(step, _Iterate(start, []), options)
    return found.weights, convergence
