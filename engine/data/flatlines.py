"""Finds where a sensor flatlined, and how long it may normally repeat a reading or give none."""

from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array, Indices

SHORTEST_FLATLINE = 30  # rows

_FEWEST_CHANGES = 50  # a tag that changes less often is a setpoint or a discrete state
_BEYOND_USUAL = 10  # a flatline is this many times the 95th percentile of the run lengths
_RESTING_RUNS = 3  # a value with this many long runs is a resting value, like a shut valve's
_USUAL_GAPS = 3  # gaps of a length are usual once there are this many. Fewer are outages
_MOST_FROZEN = 0.8  # a tag that is flat for a larger share of its readings is flat by nature
_LIMIT_FACTOR = 3  # the flatline limit is this many times the longest normal run


class Flatlines(NamedTuple):
    frozen: list[slice]
    flatline_limit: float  # rows without a change that make a fault; infinite if none do


def flatlines(column: Array) -> Flatlines:
    """A run lasts from one change of the reading to the next, across any missing data."""
    if not np.isnan(column.sum()) and (column[1:] != column[:-1]).all():
        return Flatlines([], SHORTEST_FLATLINE if len(column) > _FEWEST_CHANGES else np.inf)
    measured = np.flatnonzero(~np.isnan(column))
    if len(measured) > _FEWEST_CHANGES and np.diff(column[measured]).all():
        return Flatlines([], _limit(np.diff(measured, append=len(column))))
    firsts = np.flatnonzero(np.diff(column[measured], prepend=np.nan) != 0)
    if len(firsts) <= _FEWEST_CHANGES:
        return Flatlines([], np.inf)
    starts, counts = measured[firsts], np.diff(firsts, append=len(measured))
    lengths = np.diff(starts, append=len(column))
    is_frozen = _far_beyond_usual(counts)
    is_frozen &= ~np.isin(column[starts], _resting_values(column[starts[is_frozen]]))
    if counts[is_frozen].sum() > _MOST_FROZEN * len(measured):
        is_frozen[:] = False
    frozen = zip(starts[is_frozen].tolist(), lengths[is_frozen].tolist(), strict=True)
    spans = [slice(start, start + length) for start, length in frozen]
    return Flatlines(spans, _limit(lengths[~is_frozen]))


def _limit(normal_lengths: Indices) -> float:
    return float(max(_LIMIT_FACTOR * normal_lengths.max(), SHORTEST_FLATLINE))


def usual_gaps(values: Array, sensors: Indices) -> Array:
    """For each sensor, the most rows that it is usually without a reading."""
    found = np.zeros(len(sensors))
    for index in np.flatnonzero(np.isnan(values.sum(axis=0))[sensors]):
        measured = np.flatnonzero(~np.isnan(values[:, sensors[index]]))
        gaps = np.diff(measured, prepend=-1, append=len(values)) - 1
        found[index] = np.sort(gaps)[-_USUAL_GAPS:][0]
    return found


def _far_beyond_usual(counts: Indices) -> Array:
    usual = np.quantile(counts, 0.95, method="lower")
    return np.asarray(counts >= max(SHORTEST_FLATLINE, _BEYOND_USUAL * usual))


def _resting_values(values: Array) -> Array:
    distinct, counts = np.unique(values, return_counts=True)
    return np.asarray(distinct[counts >= _RESTING_RUNS])
