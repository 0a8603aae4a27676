"""Ridge regression, and the target projection that describes any linear predictor."""

from dataclasses import replace

import numpy as np

from engine.methods.base import BlockProjection, FitOptions, Projection, ScaledBlocks, Terms
from engine.numerics.arrays import (
    Array,
    column_squares,
    ratio,
    rows_of,
    spectrum,
    sum_of_squares,
    zero_filled,
)

# As shares of the inputs' sum of squares. The first leaves next to nothing of any slope.
PENALTIES = 10.0 ** np.arange(1, -10.1, -0.5)
_COLLINEAR = 1e-10  # a score with less than this share outside the earlier ones adds nothing


def ridge(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    """Fits one output. Without a penalty, step `a` of the terms leads to the `a`th of `PENALTIES`.

    Cross-validation can then try every penalty as it tries every number of components.
    """
    total = sum(scaled.totals.values())
    if scaled.has_gaps:
        total = sum(sum_of_squares(zero_filled(block)) for block in scaled.known.values())
    if options.penalty is not None:
        penalty = options.penalty * total
        return replace(projection_of(scaled, _slopes(scaled, np.array([penalty]))), penalty=penalty)
    changes = np.diff(_slopes(scaled, PENALTIES * total), prepend=0.0)
    terms = Terms(changes, np.ones((len(PENALTIES), 1)), np.arange(1, len(PENALTIES) + 1))
    return Projection(len(PENALTIES), changes, terms, {}, {})


def _slopes(scaled: ScaledBlocks, penalties: Array) -> Array:
    """Returns known columns x penalties. It decomposes X'X, or XX' where that is smaller."""
    (output,) = np.hstack(list(scaled.outputs.values())).T
    rows = np.flatnonzero(~np.isnan(output))
    blocks = list(scaled.known.values())
    if scaled.has_gaps:
        blocks = [zero_filled(rows_of(block, rows)) for block in blocks]
    is_wide = len(rows) < scaled.width
    key = ("ridge", *scaled.known, rows.tobytes())
    if key not in scaled.cache:
        scaled.cache[key] = spectrum(_products(scaled, blocks, is_wide))
    strengths, axes = scaled.cache[key]
    target = output[rows] if is_wide else np.hstack([output[rows] @ block for block in blocks])
    solved = axes @ ((target @ axes)[:, None] / (strengths[:, None] + penalties))
    return np.vstack([block.T @ solved for block in blocks]) if is_wide else np.asarray(solved)


def _products(scaled: ScaledBlocks, blocks: list[Array], is_wide: bool) -> Array:
    if not is_wide:
        return np.block([[left.T @ right for right in blocks] for left in blocks])
    if scaled.kernels and not scaled.has_gaps:
        return np.asarray(sum(scaled.kernels.values()))
    return np.asarray(sum(block @ block.T for block in blocks))


def projection_of(scaled: ScaledBlocks, coefficients: Array) -> Projection:
    """Gives each output one component, which lies along its coefficients (Kvalheim).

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
