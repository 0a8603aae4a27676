"""The part that `network` and `block_pls` share: each block is deflated by its own score."""

from dataclasses import dataclass

import numpy as np

from engine.methods.base import BlockProjection, ScaledBlocks, Terms
from engine.numerics.arrays import Array, columns_of, leading_sign
from engine.numerics.cells import Cells

# A score this close to the span of earlier ones would only add huge coefficients.
_COLLINEAR = 1e-10


@dataclass(frozen=True)
class BlockScore:
    values: Array  # t
    rotation: Array  # all known columns -> t
    step: int


class BlockState:
    """One known block's residual and the components taken from it so far."""

    def __init__(self, scaled: ScaledBlocks, name: str) -> None:
        self._scaled, self._name = scaled, name
        self._most, self.cells = scaled.varying[name], scaled.cells(name)
        self.explained: list[float] = []
        self._weights: list[Array] = []
        self._loadings: list[Array] = []
        self._rotations: list[Array] = []

    @property
    def is_spent(self) -> bool:
        return len(self._weights) >= self._most or self.cells.is_spent

    def take(self, weights: Array) -> BlockScore:
        weights = weights * leading_sign(weights)
        scores = self.cells.project(weights)
        loadings = self.cells.regress(scores)
        rotation = self._scaled.embed(self._name, weights)
        if self._rotations:
            rotation -= (np.array(self._loadings) @ weights) @ np.array(self._rotations)
        self.cells.deflate(scores, loadings)
        self._weights.append(weights)
        self._loadings.append(loadings)
        self._rotations.append(rotation)
        self.explained.append(self.cells.explained)
        return BlockScore(scores, rotation, len(self._weights))

    def result(self) -> BlockProjection:
        return BlockProjection(
            columns_of(self._weights, self.cells.width),
            columns_of(self._loadings, self.cells.width),
            columns_of(self._rotations, self._scaled.width),
        )


class RunningRegression:
    """Least squares of a block on a growing set of scores, each made orthogonal to the others."""

    def __init__(self, residual: Cells, width: int) -> None:
        self.residual = residual
        self._basis = np.zeros((0, len(residual.values)))  # a row for each score
        self._rotation = np.zeros((0, width))
        self._loadings: list[Array] = []
        self._steps: list[int] = []

    def add(self, score: BlockScore) -> None:
        overlap = self._basis.dot(score.values)
        fresh = score.values - overlap.dot(self._basis)
        if (size := fresh.dot(fresh)) <= _COLLINEAR * score.values.dot(score.values):
            return
        fresh /= size**0.5
        rotation = (score.rotation - overlap.dot(self._rotation)) / size**0.5
        self._basis = np.concatenate([self._basis, fresh[None]])
        self._rotation = np.concatenate([self._rotation, rotation[None]])
        self._loadings.append(self.residual.covary(fresh))
        self._steps.append(score.step)
        self.residual.deflate(fresh, self._loadings[-1])

    def terms(self) -> Terms:
        loadings = columns_of(self._loadings, self.residual.width).T
        return Terms(self._rotation.T, loadings, np.array(self._steps, dtype=np.int64))
