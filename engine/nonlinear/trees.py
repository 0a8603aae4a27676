"""Gradient-boosted trees. LightGBM fits them, and they are kept as plain arrays."""

from importlib import import_module
from typing import Any

import numpy as np

from engine.fitted.nonlinear import MOST_LEAVES, Trees
from engine.nonlinear.problem import Problem, Trial
from engine.numerics.arrays import Array

_FEWEST_ROWS = 200
_COUNTS = 10, 20, 40, 80, 160  # of trees, among which cross-validation chooses
_LEAST_GAIN = 0.005  # of the squared error, for twice as many trees
_SETTINGS = {
    "objective": "l2",
    "learning_rate": 0.1,
    "num_leaves": MOST_LEAVES,
    "max_bin": 63,
    "lambda_l2": 5.0,
    "feature_fraction_bynode": 0.5,
    "use_missing": False,
    "boost_from_average": False,
    "feature_pre_filter": False,
    # The same rows must give the same model, on any number of cores.
    "deterministic": True,
    "force_col_wise": True,
    "num_threads": 1,
    "verbosity": -1,
}


def try_trees(problem: Problem) -> Trial[Trees] | None:
    """Grows all folds' trees side by side, for as long as their held-out error falls."""
    if len(problem.folds) < _FEWEST_ROWS or why_no_trees(len(problem.folds)):
        return None
    inputs, splits = problem.inputs, list(problem.splits())
    boosters = [_booster(inputs[~rows], residuals[~rows]) for rows, residuals in splits]
    best, count, targets = np.zeros(len(inputs)), 0, problem.held_out_residuals
    for more in _COUNTS:
        held_out = best.copy()
        for booster, (rows, _) in zip(boosters, splits, strict=True):
            _grow(booster, more - count)
            held_out[rows] = booster.predict(problem.held_out_inputs[rows], num_threads=1)
        before, after = (np.square(targets - each).sum() for each in (best, held_out))
        if after > (1 - _LEAST_GAIN) * before:
            break
        best, count = held_out, more
    if not count:
        return None

    def fit(share: float) -> Trees:
        booster = _booster(inputs, problem.residuals[:, -1])
        _grow(booster, count)
        return as_arrays(booster.dump_model()["tree_info"], share)

    return Trial(best, fit)


def why_no_trees(results: int) -> str | None:
    """The error, if trees would be tried but LightGBM does not load. Its wheel lacks OpenMP."""
    try:
        if results >= _FEWEST_ROWS:
            import_module("lightgbm")
    except (ImportError, OSError) as error:
        return str(error)
    return None


def _booster(inputs: Array, targets: Array) -> Any:
    import lightgbm  # slow to import, and serving never needs it

    settings = _SETTINGS | {"min_data_in_leaf": max(15, round(len(inputs) ** 0.5 / 2))}
    return lightgbm.Booster(settings, lightgbm.Dataset(inputs, targets, params=settings))


def _grow(booster: Any, count: int) -> None:
    for _ in range(count):
        booster.update()


def as_arrays(dumped: list[dict[str, Any]], share: float) -> Trees:
    splits, thresholds, leaves = [], [], np.zeros((len(dumped), MOST_LEAVES))

    def enter(tree: int, node: dict[str, Any], first: int) -> int:
        """Numbers the node's leaves from `first`, and returns the number after its last."""
        if "leaf_value" in node:
            leaves[tree, first] = share * node["leaf_value"]
            return first + 1
        middle = enter(tree, node["left_child"], first)
        splits.append((tree, node["split_feature"], 2**middle - 2**first))
        thresholds.append(node["threshold"])
        return enter(tree, node["right_child"], middle)

    for tree, each in enumerate(dumped):
        enter(tree, each["tree_structure"], 0)
    return Trees(np.array(splits, np.int64).reshape(-1, 3), np.array(thresholds), leaves)
