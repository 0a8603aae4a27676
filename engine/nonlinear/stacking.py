"""Averages the families by stacking (Breiman, 1996), and says whether a gain is proved."""

from itertools import combinations
from typing import Any, Literal

import numpy as np

from engine.nonlinear.problem import Problem, Trial
from engine.numerics.arrays import Array, Indices

# The squared error must fall by this share, and by this many rows' worth.
_LEAST_GAIN, _LEAST_ROWS_GAINED = 0.03, 20
_STANDARD_ERRORS = 1.5  # over the folds
_FAMILY_COST = 0.01  # of the squared error, since each family slows `predict`
Family = Literal["splines", "trees", "kernel"]


def stack(problem: Problem, trials: dict[Family, Trial[Any]]) -> dict[Family, float]:
    """The share of each family in their best average, or nothing if that is not proved."""
    from scipy.optimize import nnls  # slow to import, and serving never needs it

    before = problem.centred(problem.held_out_residuals)
    columns = {family: problem.centred(trial.held_out) for family, trial in trials.items()}
    options: list[tuple[float, dict[Family, float], Array]] = []
    for count in range(1, len(trials) + 1):
        for families in combinations(trials, count):
            stacked = np.column_stack([columns[family] for family in families])
            weights = nnls(stacked, before)[0]
            weights /= max(weights.sum(), 1.0)
            after = before - stacked @ weights
            shares = {f: float(w) for f, w in zip(families, weights, strict=True) if w > 0}
            # What a family has tuned on all rows flatters its held-out errors.
            after *= np.exp(sum(trials[f].tuned * shares[f] for f in shares) / len(after) / 2)
            options.append((after @ after * (1 + _FAMILY_COST) ** count, shares, after))
    _, shares, after = min(options, key=lambda option: option[0])
    return shares if is_proved(before, after, problem.folds) else {}


def is_proved(before: Array, after: Array, folds: Indices, least: float = _LEAST_GAIN) -> bool:
    """Whether the held-out errors `after` are smaller, by more than chance would make them."""
    old, new = (np.bincount(folds, each**2) + 1e-300 for each in (before, after))
    gains, needed = np.log(old / new), max(least, _LEAST_ROWS_GAINED / len(folds))
    is_consistent = gains.mean() > _STANDARD_ERRORS * gains.std() / (len(gains) - 1) ** 0.5
    return bool(is_consistent and np.log(old.sum() / new.sum()) > needed)
