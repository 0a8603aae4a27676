"""The operators and functions of a formula. Each acts on whole columns, in which NaN is missing."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from engine.numerics.arrays import Array, Indices

ANY_NUMBER = 1000  # of arguments, which is more than a formula has room for


class Spacing(NamedTuple):
    """How rows in time order follow each other."""

    ages: Indices  # the rows since the last break
    elapsed: Array  # the time since the row before, in the unit that a rate is per


class Function(NamedTuple):
    apply: Callable[..., Any]
    fewest: int = 1  # arguments
    most: int = 1


def _known(function: Callable[[Array, Array], Array]) -> Function:
    """For the operators to which NumPy gives a value although an operand is NaN."""
    return Function(lambda a, b: np.where(np.isnan(a + b), np.nan, function(a, b)), 2, 2)


def _of_all(function: Callable[[Array, Array], Array]) -> Function:
    return Function(lambda *columns: reduce(function, columns), 2, ANY_NUMBER)


def _and(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, np.sign(np.abs(a) + np.abs(b)))


def _not(a: Array) -> Array:
    return np.asarray(1 - np.sign(np.abs(a)))


def _if(condition: Array, then: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


def _earlier(column: Array, rows: int, ages: Indices, otherwise: float) -> Array:
    """The column as it was some rows before, unless a break lies between."""
    return np.where(ages >= rows, np.roll(column, rows, -1), otherwise)


def moving_mean(spacing: Spacing, column: Array, window: int) -> Array:
    """Sums by doubling. A running total would carry one huge reading's rounding on for ever."""
    is_known = ~np.isnan(column)
    part = np.array([np.where(is_known, column, 0.0), is_known])
    total, length, covered = np.zeros_like(part), 1, 0
    while length <= window:
        if window & length:
            total += _earlier(part, covered, spacing.ages, 0.0)
            covered += length
        part, length = part + _earlier(part, length, spacing.ages, 0.0), 2 * length
    return np.asarray(total[0] / total[1])


def rate(spacing: Spacing, total: Array, _: int) -> Array:
    """A total that falls by over half was reset. What it counted before that is lost, so the rate
    of the row before stands, unless the new total shows more."""
    before = _earlier(total, 1, spacing.ages, np.nan)
    is_reset = (before > 0) & (total < before / 2)
    rates = np.where(is_reset, np.maximum(total, 0), total - before) / spacing.elapsed
    return np.where(is_reset, np.fmax(rates, _earlier(rates, 1, spacing.ages, np.nan)), rates)


OPERATORS = {
    "+": Function(np.add, 2, 2),
    "-": Function(np.subtract, 2, 2),
    "*": Function(np.multiply, 2, 2),
    "/": Function(np.divide, 2, 2),
    "%": Function(np.mod, 2, 2),
    "^": _known(np.power),
    "<": _known(np.less),
    "<=": _known(np.less_equal),
    ">": _known(np.greater),
    ">=": _known(np.greater_equal),
    "==": _known(np.equal),
    "!=": _known(np.not_equal),
    "and": Function(_and, 2, 2),
    "or": Function(lambda a, b: _not(_and(_not(a), _not(b))), 2, 2),
    "not": Function(_not),
    "negative": Function(np.negative),
}
FUNCTIONS = {
    "abs": Function(np.abs),
    "sqrt": Function(np.sqrt),
    "exp": Function(np.exp),
    "log": Function(np.log),
    "ln": Function(np.log),
    "log10": Function(np.log10),
    "pow": OPERATORS["^"],
    "min": _of_all(np.minimum),
    "max": _of_all(np.maximum),
    "if": Function(_if, 3, 3),
    "coalesce": _of_all(lambda a, b: np.where(np.isnan(a), b, a)),
    "is_missing": Function(lambda a: np.isnan(a) * 1.0),
    "sin": Function(np.sin),
    "cos": Function(np.cos),
    "sind": Function(lambda degrees: np.sin(np.radians(degrees))),
    "cosd": Function(lambda degrees: np.cos(np.radians(degrees))),
    "radians": Function(np.radians),
    "seconds": Function(np.positive),
    "minutes": Function(lambda seconds: seconds / 60),
    "hours": Function(lambda seconds: seconds / 3600),
    "days": Function(lambda seconds: seconds / 86_400),
    "moving_mean": Function(moving_mean, 2, 2),
    "rate": Function(rate),
}
RATE_WINDOW = 3  # rows: its own, the one before, and one more after a reset
