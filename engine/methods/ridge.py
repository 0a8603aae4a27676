"""Describes a linear predictor by its target projection (Kvalheim and Karstang, 1989)."""

import numpy as np

from engine.methods.base import BlockProjection, Projection, ScaledBlocks, Terms
from engine.numerics.arrays import Array, column_squares, ratio, sum_of_squares, zero_filled

_COLLINEAR = 1e-10  # a score with less than this share outside the earlier ones adds nothing


def projection_of(scaled: ScaledBlocks, coefficients: Array) -> Projection:
    """Gives each output one component, which lies along its coefficients.

    `coefficients` are known columns x outputs. Missing values count as the mean.
    """
    lengths = np.linalg.norm(coefficients, axis=0)
    weights = ratio(coefficients, lengths)
    known = {name: zero_filled(block) for name, block in scaled.known.items()}
    scores = np.sum([known[name] @ weights[span] for name, span in scaled.spans.items()], axis=0)
    basis = _orthonormal(scores)
    blocks, explained = {}, {}
    for name, span in scaled.spans.items():
        super_weights = np.linalg.norm(weights[span], axis=0)
        own = ratio(weights[span], super_weights)
        loadings = ratio(known[name].T @ scores, column_squares(scores))
        blocks[name] = BlockProjection(own, loadings, scaled.embed(name, own), super_weights)
        gains = column_squares(known[name].T @ basis)
        explained[name] = np.cumsum(ratio(gains, sum_of_squares(known[name]))).tolist()
    terms = Terms(weights, np.diag(lengths), np.arange(1, len(lengths) + 1))
    return Projection(len(lengths), weights, terms, blocks, explained)


def _orthonormal(scores: Array) -> Array:
    """Keeps what each score adds to the earlier ones, so that shared variance counts once."""
    basis = np.zeros_like(scores)
    for index, score in enumerate(scores.T):
        fresh = score - basis @ (score @ basis)
        if fresh @ fresh > _COLLINEAR * (score @ score):
            basis[:, index] = fresh / np.linalg.norm(fresh)
    return basis
