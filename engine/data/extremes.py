"""Tells a valid extreme from a gross error, which the distance from the other rows cannot."""

from collections.abc import Iterator

import numpy as np

from engine.data.reference_set import ReferenceSet, SensorData
from engine.data.regimes import UPSET, RowClasses
from engine.numerics.arrays import Array, Indices, Mask, evenly, ratio, runs
from engine.numerics.robust import medians

_TAIL = 20  # readings, which show how fast a tag's tail thins out
_CLEAR_GAP = 15  # in mean excesses of the tail. An exponential tail leaves one in 4,000 such gaps
_IMPOSSIBLE_SHARE, _FEWEST_IMPOSSIBLE = 0.01, 3  # the most that one side of a tag can lose
_FEWEST_READINGS = 100
_SKEWED = 1.5  # how much further the upper twentieth lies from the median than the lower
_HIGHEST_PEAK = 6  # standard deviations of the logarithm
_FEWEST_PEAKS = 3  # rows
_MANY_TAGS, _FEW_ROWS = 20, 5
_HIGH = 1.5  # standard deviations. In an ordinary row, half of the tags lie within 0.7


def without_valid_extremes(history: SensorData, found: RowClasses, keeps_peaks: bool) -> Mask:
    """Returns the upsets, less the peaks of skewed tags and the ends of a calibration's range."""
    is_upset = found.is_upset.copy()
    if not is_upset.any():
        return is_upset
    is_kept = ~(found.is_upset | found.is_shutdown)
    kept = history.readings(history.subset(is_kept))
    is_gross, is_peak = found.reference.distances() > UPSET, _peaks(history, is_kept, is_upset)
    # A tag's real peaks recur. One or two alone are no loss, and would sway the fit.
    is_peak &= keeps_peaks and np.count_nonzero(is_peak) >= _FEWEST_PEAKS
    for run in runs(found.is_upset):
        gross = np.flatnonzero(is_gross[run]) + run.start
        is_brief = 0 < len(gross) < _FEW_ROWS
        if is_peak[run].all() or (is_brief and _extend_range(history.readings(gross), kept)):
            is_upset[run] = False
    return is_upset


def _extend_range(rows: Array, kept: Array) -> bool:
    """Whether most of many tags are high or low together, and none lies far outside its range.

    The richest sample's spectrum is such a row. Curvature and noise grow with its absorbance.
    """
    lowest, highest = np.fmin.reduce(kept), np.fmax.reduce(kept)
    varies = highest > lowest
    if varies.sum() < _MANY_TAGS:
        return False
    outside = np.maximum(rows - highest, lowest - rows)
    rows, kept = rows[:, varies], kept[:, varies]
    sizes = medians((np.abs(rows - medians(kept)) / np.nanstd(kept, axis=0)).T)
    return bool((sizes > _HIGH).all() and not (outside > highest - lowest).any())


def _peaks(history: SensorData, is_kept: Mask, is_upset: Mask) -> Mask:
    """Masks the upsets that are ordinary once positive, skewed tags are read as logarithms."""
    is_peak, kept = np.zeros(history.count, dtype=bool), history.readings(history.subset(is_kept))
    low, middle, high = (medians(kept, share) for share in (0.05, 0.5, 0.95))
    is_skewed = (np.fmin.reduce(kept) > 0) & (high - middle > _SKEWED * (middle - low))
    if not is_skewed.any():
        return is_peak
    logged = SensorData(history.data, as_logarithms=is_skewed)
    distances = ReferenceSet(logged, is_kept).distances()
    usual = logged.readings(logged.subset(is_kept))[:, is_skewed]
    rows = np.flatnonzero(is_upset & (distances <= min(2 * distances[is_kept].max(), UPSET)))
    sizes = np.abs(logged.readings(rows)[:, is_skewed] - medians(usual))
    is_peak[rows] = ~(ratio(sizes, np.nanstd(usual, axis=0)) > _HIGHEST_PEAK).any(axis=1)
    return is_peak


def impossible_readings(history: SensorData, is_among: Mask) -> Iterator[tuple[int, Indices]]:
    """Yields each feature that has a few readings cut off from all its others, with their rows.

    Among many tags, one such reading adds too little to a row's distance to make it an upset.
    """
    data = history.data
    spectra = {s.block.name for s in data.layout.segments if s.filters}
    for grade in range(len(data.grade_names)):
        rows = np.flatnonzero(is_among & (data.grades == grade))
        if len(rows) < _FEWEST_READINGS:
            continue
        some = history.readings(rows[evenly(len(rows), 1000)])
        low, high = medians(some, 0.05), medians(some, 0.95)
        sensors = data.values[:, : history.features[-1] + 1]
        is_far = np.fmax.reduce(sensors)[history.features] > 2 * high - low
        is_far |= np.fmin.reduce(sensors)[history.features] < 2 * low - high
        for feature in history.features[is_far].tolist():  # the others need not be sorted
            if data.layout.features[feature].block not in spectra:
                yield feature, rows[_brief(_cut_off(data.values[rows, feature]))]


def _brief(is_marked: Mask) -> Mask:
    """Clears the longer runs. A reading that lasts may be what the plant did."""
    for run in runs(is_marked):
        is_marked[run] = run.stop - run.start < _FEW_ROWS
    return is_marked


def _cut_off(readings: Array) -> Mask:
    ordered = np.sort(readings[~np.isnan(readings)])
    count = len(ordered)
    # A tag that mostly rests at one value, such as an additive, has no range to leave.
    if count < _FEWEST_READINGS or 2 * np.count_nonzero(ordered == ordered[count // 2]) > count:
        return np.zeros(len(readings), dtype=bool)
    return np.asarray((readings > _last_valid(ordered)) | (-readings > _last_valid(-ordered[::-1])))


def _last_valid(ordered: Array) -> float:
    """Finds a gap near the top that is wider than the tag's range and than its tail explains."""
    most = max(int(_IMPOSSIBLE_SHARE * len(ordered)), _FEWEST_IMPOSSIBLE)
    places = np.arange(len(ordered) - most - 1, len(ordered) - 1)
    is_wide = ordered[places + 1] - ordered[places] > ordered[places] - ordered[most]
    for place in places[is_wide].tolist():
        tail = ordered[place - _TAIL : place + 2]
        if len(np.unique(tail)) < _TAIL / 4:  # the levels of a setpoint
            continue
        if tail[0] > 0:  # a skewed tag's peaks lie far apart, but their logarithms do not
            tail = np.log(tail)
        if tail[-1] - tail[-2] > _CLEAR_GAP * np.mean(tail[1:-1] - tail[0]):
            return float(ordered[place])
    return float(ordered[-1])
