"""Calculated tags to use in place of totalisers and angles."""

import numpy as np
import polars as pl

from service.datasets.reading.tags import Tag, is_angle
from service.datasets.table import Column, Integers

_MOSTLY, _SELDOM = 0.5, 0.05  # of the steps
_STEADY = 0.01  # a rate's spread, as a share of its mean


def rate_of(column: Column) -> dict[str, str]:
    return {f"{column.name} rate": f"rate({_quoted(column)})"}


def rises_of(totaliser: Column, clock: Column, rows: Integers) -> Column | None:
    """Its rate in the table's order, unless that would say nothing of the plant.

    An hour meter's rate is constant, a coarse counter's mostly zero, and a noisy one's is noise.
    """
    totals = totaliser.values.gather(rows).to_numpy()
    elapsed = np.diff(clock.values.gather(rows).to_physical().to_numpy())
    steps = np.diff(totals) / np.where(elapsed > 0, elapsed, np.nan)
    known = steps[~np.isnan(steps)]
    if not len(known) or np.mean(known > 0) < _MOSTLY or np.mean(known < 0) > _SELDOM:
        return None
    low, high = np.quantile(known[known > 0], [0.1, 0.9])
    if high - low < _STEADY * high:
        return None
    rates = np.full(len(totaliser.values), np.nan)
    rates[rows[1:]] = np.where(steps < 0, np.nan, steps)
    return Column(totaliser.name, pl.Series(rates, nan_to_null=True))


def sine_and_cosine_of(column: Column) -> dict[str, str]:
    """Nothing, unless the column is an angle that wraps round."""
    tag = Tag(np.arange(len(column.values)), column)
    if not is_angle(tag, []):
        return {}
    suffix = "d" if tag.turn == 360 else ""
    return {f"{column.name} {f}": f"{f}{suffix}({_quoted(column)})" for f in ("sin", "cos")}


def _quoted(column: Column) -> str:
    return "`" + column.name.replace("`", "``") + "`"
