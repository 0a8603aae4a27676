"""Finds the smallest offset in one tag, lasting through one phase, that a batch's limits detect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.batches.band_chart import LAGS, LEVEL, BandChart
from engine.batches.curves import PhaseRows
from engine.batches.running_chart import ALONE, GIVEN_OTHERS, OFFSET, standardised, statistics
from engine.fitted.batches import Band, Phase, ReferenceTrajectory, RunningChart
from engine.numerics.arrays import Array, Indices, evenly
from engine.numerics.robust import medians, robust_spread
from engine.training.sensitivity import DETECTION_RATE

_BATCHES = 100
_SHARES = np.geomspace(1, 0.005, 40)  # of the offset that the band detects, which are tried in turn


class SmallestOffsets(NamedTuple):
    """Both are phases x tags, and NaN where a tag is not monitored."""

    offsets: Array
    spreads: Array  # each tag's usual standard deviation between batches, outliers apart


def smallest_offsets(
    reference: ReferenceTrajectory,
    bands: Sequence[Band],
    chart: RunningChart,
    rows: Sequence[PhaseRows],
    parts: Array,
    grades: Indices,
    used: Indices,
) -> SmallestOffsets:
    """Adds offsets to the `used` training batches. `parts` holds all batches' subgroups. The
    statistics of the unfolded row are left aside, and may detect a little less still."""
    used, offsets, spreads = used[evenly(len(used), _BATCHES)], [], []
    for index, (phase, band, own) in enumerate(zip(reference.phases, bands, rows, strict=True)):
        own = own.take(np.flatnonzero(np.isin(own.batches, used)))
        needed = _by_band(phase, band, own, grades)[:, used]
        points = slice(*reference.starts[index : index + 2])
        largest = _detected(needed)
        for trial in _SHARES[:, None] * largest:
            is_caught = _by_running_chart(chart, points, parts[used], grades[used], trial)
            needed = np.where(is_caught, np.minimum(needed, trial), needed)
            if not is_caught.any():
                break
        offsets.append(np.where(phase.fewest.any(axis=0), _detected(needed), np.nan))
        curves = own.on_grid(phase.grid, len(grades))[used] - band.normal[grades[used]]
        by_point = robust_spread(curves.reshape(len(used), -1)).reshape(curves.shape[1:])
        usual = medians(np.where(by_point > 0, by_point, np.nan))
        spreads.append(np.fmax(usual, chart.floors))
    return SmallestOffsets(np.array(offsets), np.array(spreads))


def _detected(needed: Array) -> Array:
    return medians(needed.reshape(-1, needed.shape[-1]), DETECTION_RATE)


def _by_band(phase: Phase, band: Band, rows: PhaseRows, grades: Indices) -> Array:
    """The offset that puts a row outside the band, as (up, down) x batches x tags."""
    chart, cells, tags = BandChart(band), phase.grid_index(rows.progress), rows.values.shape[1]
    no_rows, needed = np.full((LAGS, tags), np.nan), np.full((2, len(grades), tags), np.nan)
    if not len(cells):
        return needed
    found = chart.offsets(rows.values, cells, grades[rows.batches], rows.ages, no_rows)
    middle, tolerance = found.centres[LEVEL], found.tolerances[LEVEL]
    spreads = chart.spreads(cells, found)[LEVEL]
    below, above = chart.reaches(middle, tolerance, spreads) + tolerance
    room = np.array([middle + above - rows.values, rows.values - middle + below])
    room[:, spreads == 0] = np.nan
    needed[:, rows.batches[rows.starts]] = np.fmin.reduceat(room, rows.starts, axis=1)
    return np.asarray(np.maximum(needed, 0.0))


def _by_running_chart(
    chart: RunningChart, points: slice, parts: Array, grades: Indices, offsets: Array
) -> Array:
    """Whether each tag's offset, with no other, is detected, as (up, down) x batches x tags."""
    usual = standardised(chart, parts, grades)
    is_caught = np.zeros((2, len(parts), len(offsets)), dtype=bool)
    starts, stops = chart.windows.T
    windows = np.flatnonzero((starts == points.start) & (stops <= points.stop))
    adjusted = [statistics(chart.covariances[w], usual[:, w])[0][:, OFFSET] for w in windows]
    for sign, caught in zip((1, -1), is_caught, strict=True):
        moved = parts.copy()
        moved[:, points, OFFSET] += sign * offsets
        means = standardised(chart, moved, grades)[:, :, OFFSET]
        for window, residuals in zip(windows, adjusted, strict=True):
            limits = chart.limits[window, :, OFFSET]
            gains = np.sqrt(chart.covariances[window].precision_diagonal[: len(offsets)])
            change = means[:, window] - usual[:, window, OFFSET]
            caught |= np.abs(means[:, window]) > limits[ALONE]
            caught |= np.abs(residuals + gains * change) > limits[GIVEN_OTHERS]
    return is_caught
