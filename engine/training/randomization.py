"""The randomization test for components, after Wiklund and others."""

import numpy as np
from joblib import Parallel, delayed

from engine.methods.base import Terms
from engine.numerics.arrays import Array, principal_axes
from engine.spec.schema import Randomization

_BATCH = 25


def component_risks(
    inputs: Array, outputs: Array, terms: Terms, components: int, options: Randomization
) -> list[float]:
    """For each component, the chance that shuffled outputs covary with the inputs as strongly.

    Both sides are first deflated by the earlier components, so each is tested on its own.
    """
    scores = inputs @ terms.rotation
    risks = []
    for step in range(1, components + 1):
        basis = np.linalg.qr(scores[:, terms.steps < step])[0]
        left, right = (side - basis @ (basis.T @ side) for side in (inputs, outputs))
        observed = _covariance(left, right)
        seeds = np.random.SeedSequence([options.seed, step]).spawn(options.permutations)
        batches = (seeds[start : start + _BATCH] for start in range(0, len(seeds), _BATCH))
        found = Parallel()(delayed(_shuffled)(left, right, batch) for batch in batches)
        as_strong = int((np.concatenate(found) >= observed).sum())
        risks.append((as_strong + 1) / (options.permutations + 1))
    return risks


def _shuffled(inputs: Array, outputs: Array, seeds: list[np.random.SeedSequence]) -> list[float]:
    orders = (np.random.default_rng(seed).permutation(len(outputs)) for seed in seeds)
    return [_covariance(inputs, outputs[order]) for order in orders]


def _covariance(inputs: Array, outputs: Array) -> float:
    return float(principal_axes(inputs.T @ outputs, 1)[0].sum())
