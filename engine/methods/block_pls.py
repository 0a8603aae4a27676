"""Multiblock regression of Frank, Feikema, Constantine and Kowalski (1984), cases B and C."""

from typing import NamedTuple

import numpy as np

from engine.arrays import NEGLIGIBLE, Array, leading_axis, sum_of_squares, unit
from engine.methods.base import Convergence, Fit, Problem, Settings, iterate
from engine.methods.blockwise import RunningRegression, Track
from engine.methods.cells import Cells


def block_pls(problem: Problem, settings: Settings) -> Fit:
    tracks = {name: Track(problem, name) for name in problem.known}
    outputs = Cells(np.hstack(list(problem.outputs.values())))
    regression = RunningRegression(outputs, problem.width)
    convergence: list[Convergence] = []
    for _ in range(min(settings.components, problem.count - 1)):
        live = [t for t in tracks.values() if not t.is_spent and _covaries(t.cells, outputs)]
        if not live or outputs.is_spent:
            break
        weights, outcome = _block_weights([track.cells for track in live], outputs, settings)
        convergence.append(outcome)
        for track, own in zip(live, weights, strict=True):
            regression.add(track.take(own))  # equation (14): the outputs on every latent variable
    blocks = {name: track.result() for name, track in tracks.items()}
    return Fit(
        components=max((block.weights.shape[1] for block in blocks.values()), default=0),
        rotation=np.hstack([block.rotation for block in blocks.values()]),
        terms=regression.terms(),
        blocks=blocks,
        explained={name: track.explained for name, track in tracks.items()},
        convergence=convergence,
    )


def _covaries(block: Cells, outputs: Cells) -> bool:
    bound = sum_of_squares(block.values) * sum_of_squares(outputs.values)
    return sum_of_squares(block.values.T @ outputs.values) > NEGLIGIBLE**2 * bound


class _Estimate(NamedTuple):
    output_weights: Array
    weights: list[Array]


def _block_weights(
    blocks: list[Cells], outputs: Cells, settings: Settings
) -> tuple[list[Array], Convergence]:
    def step(last: _Estimate) -> tuple[_Estimate, Array]:
        target = outputs.project(last.output_weights)  # (20)
        weights = [unit(block.covary(target)) for block in blocks]  # (17)
        scores = np.array([b.project(w) for b, w in zip(blocks, weights, strict=True)])  # (18)
        inner = np.linalg.lstsq(scores @ scores.T, scores @ target, rcond=NEGLIGIBLE)[0]  # (16)
        output_weights = unit(outputs.covary(inner @ scores))  # (19)
        return _Estimate(output_weights, weights), output_weights

    start = leading_axis(np.vstack([block.covary(outputs.values) for block in blocks]))
    found, convergence = iterate(step, _Estimate(start, []), settings)
    return found.weights, convergence
