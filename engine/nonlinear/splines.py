"""Additive regression splines and products of two inputs, chosen by forward selection."""

from itertools import combinations

import numpy as np

from engine.fitted.nonlinear import GRID, Splines
from engine.nonlinear.problem import Problem, Trial
from engine.numerics.arrays import Array, Indices, ratio

_MOST_CURVES = 24
_MOST_IN_PRODUCTS = 14
_MOST_STEPS = 30
# What a term must add to twice the log likelihood: so much for being chosen, and for each column.
_CHOICE_COST, _COLUMN_COST = 9.0, 3.0
_PENALTY = 1e-6
_KNOTS = 0.25, 0.5, 0.75
_FINE_KNOTS = 0.03, 0.12, 0.37, 0.63, 0.88, 0.97
_WIDTH = 3 + len(_KNOTS) + len(_FINE_KNOTS)
# A curve's columns are a line, and then three ever finer groups. Each needs those before it.
_GROUPS = 2, 3 + len(_KNOTS), _WIDTH


def try_splines(problem: Problem) -> Trial[Splines]:
    basis = Basis(problem.inputs)
    raw, unseen = problem.both(basis.columns)
    columns, held_out = problem.centred(raw), np.empty(len(raw))
    grams = [columns[rows].T @ columns[rows] for rows, _ in problem.splits()]
    total = np.sum(grams, axis=0)
    for (rows, residuals), gram in zip(problem.splits(), grams, strict=True):
        weights = basis.select(total - gram, columns, residuals * ~rows, int((~rows).sum()))
        held_out[rows] = unseen[rows] @ weights - (raw @ weights)[~rows].mean()
    weights = basis.select(total, columns, problem.residuals[:, -1], len(raw))
    return Trial(held_out, lambda share: basis.splines(share * weights))


class Basis:
    """Truncated power splines with knots at each input's quantiles, and then the products."""

    def __init__(self, inputs: Array) -> None:
        self._count, curved = inputs.shape[1], inputs[:, :_MOST_CURVES]
        self._means, self._spreads = curved.mean(axis=0), curved.std(axis=0)
        standard = self._standardised(curved)
        self._ends = np.quantile(standard, [0.002, 0.998], axis=0)
        self._knots = np.quantile(standard, [*_KNOTS, *_FINE_KNOTS], axis=0).T
        paired = range(min(self._count, _MOST_IN_PRODUCTS))
        self._pairs = np.array([*combinations(paired, 2)], dtype=np.int64).reshape(-1, 2)
        lines = np.arange(len(self._means)) * _WIDTH
        self._terms = [line + np.arange(count) for line in lines for count in (1, *_GROUPS)]
        products = enumerate(lines[self._pairs], len(lines) * _WIDTH)
        self._terms += [np.append(own, place) for place, own in products]

    def columns(self, inputs: Array) -> Array:
        standard = self._standardised(inputs)
        products = standard[:, self._pairs[:, 0]] * standard[:, self._pairs[:, 1]]
        return np.hstack([self._curves(standard).reshape(len(inputs), -1), products])

    def select(self, gram: Array, columns: Array, targets: Array, count: int) -> Array:
        """Adds the best term until none pays for itself, and returns a weight for each column."""
        cross = targets @ columns
        penalised = gram + np.diag(_PENALTY * np.diag(gram) + 1e-9 * count)
        # What is left of the cross-products, once the chosen columns are regressed out.
        left, left_cross, squares = penalised.copy(), cross.copy(), float(targets @ targets)
        is_chosen = np.zeros(len(cross), dtype=bool)
        for _ in range(_MOST_STEPS):
            terms = [new for term in self._terms if len(new := term[~is_chosen[term]])]
            if not terms or squares <= 0:
                break
            falls, sizes = _falls(left, left_cross, terms), np.array([*map(len, terms)])
            gains = -count * np.log(np.maximum(1 - falls / squares, 1e-12))
            gains -= _CHOICE_COST + _COLUMN_COST * sizes
            if gains.max() <= 0 or 4 * (is_chosen.sum() + sizes[gains.argmax()]) > count:
                break
            best = terms[gains.argmax()]
            slopes = np.linalg.solve(left[np.ix_(best, best)], left[best])
            left_cross -= left_cross[best] @ slopes
            left -= left[:, best] @ slopes
            squares -= falls[gains.argmax()]
            is_chosen[best] = True
        weights, chosen = np.zeros(len(cross)), np.flatnonzero(is_chosen)
        weights[chosen] = np.linalg.solve(penalised[np.ix_(chosen, chosen)], cross[chosen])
        return weights

    def splines(self, weights: Array) -> Splines:
        curved = len(self._means)
        grid = self._standardised(np.tile(GRID[:, None], curved))
        values, products = np.zeros((self._count, len(grid))), np.zeros((self._count,) * 2)
        of_curves = weights[: curved * _WIDTH].reshape(curved, _WIDTH)
        values[:curved] = np.einsum("gic,ic->ig", self._curves(grid), of_curves)
        for (one, other), weight in zip(self._pairs, weights[curved * _WIDTH :], strict=True):
            # Multiplied out, a product of standardised inputs has two lines and a constant.
            products[one, other] = size = ratio(weight, self._spreads[[one, other]].prod())
            values[one] -= size * self._means[other] * (GRID - self._means[one])
            values[other] -= size * self._means[one] * GRID
        return Splines(values, products)

    def _standardised(self, inputs: Array) -> Array:
        return ratio(inputs[:, : len(self._means)] - self._means, self._spreads)

    def _curves(self, standard: Array) -> Array:
        """Rows x inputs x columns. The finer ones are held where there are too few rows."""
        held = np.clip(standard, *self._ends)[..., None]
        hinges = np.maximum(held - self._knots, 0.0)
        hinges[..., : len(_KNOTS)] **= 2
        line = standard[..., None]
        return np.concatenate([line, line * line, held * held * held, hinges], axis=-1)


def _falls(gram: Array, cross: Array, terms: list[Indices]) -> Array:
    """By how much each term would lower the sum of squares."""
    falls, sizes = np.empty(len(terms)), np.array([*map(len, terms)])
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        places = np.array([terms[each] for each in alike])
        solved = np.linalg.solve(gram[places[..., None], places[:, None]], cross[places, None])
        falls[alike] = np.vecdot(solved[..., 0], cross[places])
    return falls
