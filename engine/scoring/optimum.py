"""Choosing the settings still ahead, so that the outputs come closest to their targets.

Predictions are linear in the settings and each statistic is a sum of squares of linear terms, so
this is a convex problem, and its solution does not depend on where the search starts. Where
predictions are not linear, that solution starts a global search.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Array

_MARGIN = 0.98  # stay within this share of each limit, so that rounding a setting causes no alarm
_POPULATION, _GENERATIONS = 30, 60
_FARTHEST = 6.0  # standard deviations
_INFEASIBLE = 1e4  # more than any cost within the limits
_NEAR_NORMAL = 0.003  # so small that it only breaks ties


@dataclass(frozen=True)
class Affine:
    """The affine function offset + settings @ slopes."""

    offset: Array
    slopes: Array  # settings x offsets

    def at(self, settings: Array) -> Array:
        return np.asarray(self.offset + settings @ self.slopes)

    def squares(self, settings: Array) -> float:
        return float((self.at(settings) ** 2).sum())

    def gradient(self, settings: Array) -> Array:
        return np.asarray(2 * self.slopes @ self.at(settings))

    def scaled(self, factor: Array | float) -> "Affine":
        return Affine(self.offset * factor, self.slopes * factor)


def best_settings(
    off_target: Affine, statistics: list[Affine], lower: Array, upper: Array
) -> Array | None:
    """Minimises the target errors, keeping each statistic's sum of squares under 1, its limit.

    Ties go to the settings nearest normal operation. Returns None if no settings are feasible.
    """
    minimax = _minimax(statistics, lower, upper)
    worst = max((statistic.squares(minimax) for statistic in statistics), default=0.0)
    if not worst < 1:
        return None
    room = max(_MARGIN, (1 + worst) / 2)
    limits = [
        (lambda x, s=statistic: room - s.squares(x), lambda x, s=statistic: -s.gradient(x))
        for statistic in statistics
    ]

    def checked(found: Array, otherwise: Array) -> Array:
        return found if all(statistic.squares(found) < 1 for statistic in statistics) else otherwise

    off_target = off_target.scaled(1 / max(off_target.squares(minimax) ** 0.5, 1.0))
    closest = checked(_minimise([off_target], minimax, lower, upper, limits), minimax)
    directions, sizes, _ = np.linalg.svd(off_target.slopes, full_matrices=False)
    fixed = directions[:, sizes > 1e-9 * sizes.max(initial=0)].T
    if len(fixed) == len(closest):
        return closest
    same_outputs = (lambda x: fixed @ (x - closest), lambda x: fixed) if len(fixed) else None
    return checked(_minimise(statistics, closest, lower, upper, limits, same_outputs), closest)


def searched_settings(
    outcome: Callable[[Array], tuple[Array, float] | None],
    start: Array | None,
    lower: Array,
    upper: Array,
) -> Array | None:
    """The same aim for any `outcome`: the target errors, and the worst statistic over its limit.

    It uses differential evolution, since trees have no slopes and a yield can have several peaks.
    """
    from scipy.optimize import differential_evolution  # slow to import, and only advice needs it

    def cost(settings: Array) -> float:
        if not (found := outcome(settings)):
            return 3 * _INFEASIBLE
        errors, severity = found
        if not severity < _MARGIN:
            return _INFEASIBLE * (2 - 1 / (1 + severity))
        return float(np.log1p(errors @ errors)) + _NEAR_NORMAL * severity

    nearest = np.clip(0.0, lower, upper)
    least, most = np.maximum(lower, nearest - _FARTHEST), np.minimum(upper, nearest + _FARTHEST)
    # Tags move together, so most of the box is far from normal operation. Start near that.
    random, start = np.random.default_rng(0), nearest if start is None else start
    sizes = np.geomspace(0.05, 2, _POPULATION - 2)[:, None]
    scattered = random.uniform(size=sizes.shape) * (start - nearest) + nearest
    scattered += sizes * random.normal(size=scattered.shape)
    population = np.clip(np.vstack([start, nearest, scattered]), least, most)
    options = {"maxiter": _GENERATIONS, "tol": 0, "atol": 1e-5, "polish": False, "seed": 0}
    found = differential_evolution(cost, np.column_stack([least, most]), init=population, **options)
    return np.asarray(found.x) if found.fun < _INFEASIBLE else None


Constraint = tuple[Callable[..., float | Array], Callable[..., Array]]


def _minimax(statistics: list[Affine], lower: Array, upper: Array) -> Array:
    """Minimises the largest statistic. An extra variable bounds them all (the epigraph form)."""
    start = np.clip(0.0, lower, upper)
    worst = max((statistic.squares(start) for statistic in statistics), default=0.0)
    if not 0.5 < worst < 1e12:
        return np.asarray(start)
    scaled = [statistic.scaled(worst**-0.5) for statistic in statistics]
    below = [
        (
            lambda x, s=statistic: x[-1] - s.squares(x[:-1]),
            lambda x, s=statistic: np.append(-s.gradient(x[:-1]), 1),
        )
        for statistic in scaled
    ]
    last = Affine(np.ones(1), np.eye(len(start) + 1)[:, -1:])
    bounds = np.append(lower, 0), np.append(upper, np.inf)
    return _minimise([last], np.append(start, 1.0), *bounds, below)[:-1]


def _minimise(
    terms: list[Affine],
    start: Array,
    lower: Array,
    upper: Array,
    at_least_zero: Sequence[Constraint],
    zero: Constraint | None = None,
) -> Array:
    from scipy.optimize import Bounds, minimize  # slow to import, and only advice needs it

    constraints = [{"type": "ineq", "fun": fun, "jac": jac} for fun, jac in at_least_zero]
    constraints += [{"type": "eq", "fun": zero[0], "jac": zero[1]}] if zero else []
    found = minimize(
        lambda x: sum(term.squares(x) for term in terms),
        start,
        jac=lambda x: sum((term.gradient(x) for term in terms), np.zeros(len(x))),
        method="SLSQP",
        bounds=Bounds(lower, upper),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 200},
    )
    return np.asarray(np.clip(found.x, lower, upper))
