"""Ridge regression, and the target projection that describes it."""

import numpy as np
import pytest

from engine.methods.base import ScaledBlocks
from engine.methods.ridge import projection_of


def test_a_target_projection_keeps_the_predictor_and_counts_shared_variance_once():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 5))
    inputs -= inputs.mean(axis=0)
    first, second = rng.normal(size=(2, 5))
    coefficients = np.column_stack([first, 2 * first, np.zeros(5), second])
    predicted = inputs @ coefficients
    known = {"a": inputs[:, :2], "b": inputs[:, 2:]}

    found = projection_of(ScaledBlocks(known, {}, {"y": predicted}, [], 40), coefficients)

    assert found.terms.rotation @ found.terms.loadings == pytest.approx(coefficients)
    parts = [block.rotation * block.super_weights for block in found.blocks.values()]
    assert sum(parts) == pytest.approx(found.rotation)
    for name, block in known.items():
        slopes = [np.linalg.lstsq(predicted[:, :count], block)[0] for count in range(1, 5)]
        shares = [((predicted[:, : len(s)] @ s) ** 2).sum() / (block**2).sum() for s in slopes]
        assert found.explained[name] == pytest.approx(shares)
