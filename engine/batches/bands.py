"""Fits the control limits of single rows and of phase lengths, calibrated by cross-validation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.ndimage import convolve1d, maximum_filter1d

from engine.batches import odd, tails
from engine.batches.band_chart import LAGS, WINDOWS, BandChart, means_before, sizes
from engine.batches.curves import PhaseRows, interpolate_gaps
from engine.batches.flatlines import learn_flatline_limits
from engine.data.folds import runs_by_kind
from engine.fitted.batches import Band, Phase, ReferenceTrajectory, interpolate
from engine.numerics.arrays import Array, Indices, Mask, ratio
from engine.numerics.robust import medians

_FOLDS = 10
_FEWEST_READINGS = 30  # to estimate a standard deviation
_FEWEST_CURVES = 3
_SMOOTHING = 9  # the width of the smoothing window, in grid points
_LEAST_SPREAD = 0.25  # as a share of the tag's median spread
_MOST_STATES = 8  # a tag with more distinct values is analogue, and may read one digit off
_TOLERANCE_SHARE, _TOLERANCE_STEPS = 0.05, 2  # every phase length may be off by their sum
_ERRATIC = 2  # times the worst deviation that nine batches in ten stay under
_FENCE = 0.75  # how far beyond a tag's range its band may reach, as a share of that range
_FEWEST_FOR_FENCES = 20  # batches


class BandTrainer:
    far = odd.FAR

    def __init__(
        self, reference: ReferenceTrajectory, rows: Sequence[PhaseRows], grades: Indices
    ) -> None:
        """`rows` has an entry for each phase."""
        self._rows, self._grades, self._step = rows, grades, reference.step
        # The folds are stratified by grade, or a short campaign would be held out whole.
        self._folds = runs_by_kind(np.arange(len(grades)), grades, _FOLDS)
        self.floors = _resolutions(np.vstack([each.values for each in rows]))
        by_phase = zip(reference.phases, rows, strict=True)
        self._fitters = [_BandFitter(phase, own, grades, self.floors) for phase, own in by_phase]
        self._worst: dict[bytes, Array] = {}

    def suspicion(self, is_out: Mask) -> Array:
        """It rests on quantiles, which the batches that are left out do not move."""
        return odd.suspicion(np.max([fitter.distances for fitter in self._fitters], axis=0))

    def held_out(self, is_out: Mask) -> Array:
        """The batches that are left out are judged against all the others."""
        if (key := is_out.tobytes()) not in self._worst:
            folds = np.where(is_out, self._folds.max() + 1, self._folds)
            self._worst[key] = np.stack([f.held_out(folds, ~is_out) for f in self._fitters], axis=1)
        return self._worst[key]

    def fit(self, lengths: Array, is_odd: Mask, tail: float) -> tuple[tuple[Band, ...], Array]:
        """Each phase's band, and each batch's worst held-out ratio to a limit. `lengths` is
        batches x phases, and `tail` is the false alarm rate."""
        rows, grades, fitters = self._rows, self._grades, self._fitters
        worst = self.held_out(is_odd)
        limits = tails.signal_limits(worst[~is_odd], tails.ROWS * tail, _ERRATIC)

        bands, severities = [], (worst / limits).max(axis=(1, 2, 3))
        length_tail, fences = tails.LENGTHS * tail / (2 * len(fitters)), _fences(rows, ~is_odd)
        batch_rows = sum(len(each.values) for each in rows) / len(grades)
        for fitter, own, of_phase in zip(fitters, lengths.T, limits, strict=True):
            bounds = _length_limits(np.where(is_odd, np.nan, own), grades, length_tail, self._step)
            band = replace(fitter.fit(~is_odd), limits=of_phase, lengths=bounds, fences=fences)
            bands.append(replace(band, flatline_limits=fitter.flatline_limits(batch_rows)))
            if fitter.is_monitored:
                severities = np.fmax(severities, length_severity(own, *bounds[grades].T))
        return tuple(bands), severities


def length_severity(length: Array, shortest: Array, usual: Array, longest: Array) -> Array:
    over, under = (length - usual) / (longest - usual), (usual - length) / (usual - shortest)
    return np.asarray(np.fmax(over, under))


class _BandFitter:
    def __init__(self, phase: Phase, rows: PhaseRows, grades: Indices, floors: Array) -> None:
        self._phase, self._rows, self._grades, self._floors = phase, rows, grades, floors
        self.is_monitored = bool(phase.fewest.any())
        self._cells = phase.grid_index(rows.progress)
        # Curves are centred on the median, so that the mean of a constant is exact.
        curves = rows.on_grid(phase.grid, len(grades)) - phase.normal
        self._is_read, self._curves = ~np.isnan(curves), np.nan_to_num(curves)
        self.distances = odd.distances_from_bulk(curves, grades, floors)
        self._no_rows = np.full((LAGS, rows.values.shape[1]), np.nan)
        normal = self._normal(np.ones(len(grades), dtype=bool))
        distances = rows.values - interpolate(normal, self._cells, grades[rows.batches])
        means = (means_before(distances, rows.ages, self._no_rows, w)[0] for w in WINDOWS)
        jumps = (distances - mean for mean in means)
        sizes_by_window = [np.nan_to_num(medians(np.abs(j), 0.75)) for j in jumps if len(j)]
        self._windows = np.array(WINDOWS)[np.argmin(sizes_by_window or [floors], axis=0)]

    def held_out(self, folds: Indices, is_used: Mask) -> Array:
        """Each batch's largest cross-validated deviation, as batches x signals x tags."""
        worst = np.zeros((len(folds), 2, self._rows.values.shape[1]))
        for fold in np.unique(folds[self._rows.batches]):
            among = np.flatnonzero(folds[self._rows.batches] == fold)
            rows, cells = self._rows.take(among), self._cells[among]
            chart = BandChart(self.fit(is_used & (folds != fold)))
            grades = self._grades[rows.batches]
            offsets = chart.offsets(rows.values, cells, grades, rows.ages, self._no_rows)
            found = sizes(rows.values, offsets, chart.spreads(cells, offsets))
            by_batch = np.maximum.reduceat(found, rows.starts, axis=1)
            worst[rows.batches[rows.starts]] = by_batch.transpose(1, 0, 2)
        return worst

    def flatline_limits(self, batch_rows: float) -> Array:
        is_monitored = np.asarray(self._phase.fewest.any(axis=0))
        return learn_flatline_limits(self._rows, is_monitored, batch_rows)

    def fit(self, is_used: Mask) -> Band:
        """Fits the band to the marked batches. The caller fills in its limits."""
        among = np.flatnonzero(is_used[self._rows.batches])
        rows, cells, normal = self._rows.take(among), self._cells[among], self._normal(is_used)
        distances = rows.values - interpolate(normal, cells, self._grades[rows.batches])
        jumps = distances - means_before(distances, rows.ages, self._no_rows, self._windows)[0]
        spreads = np.array([self._spreads(each, cells) for each in (distances, jumps)])
        return Band(normal, spreads, np.zeros(0), self._windows, np.zeros(0))

    def _normal(self, is_used: Mask) -> Array:
        """Mean trajectories, as grades x grid x tags. A grade without data gets the median one."""
        member = (np.arange(self._grades.max() + 1)[:, None] == self._grades) & is_used
        sums, counts = (np.tensordot(1.0 * member, a, 1) for a in (self._curves, self._is_read))
        fewest = np.minimum(counts.max(axis=1, keepdims=True), _FEWEST_CURVES)
        means = ratio(sums, counts * (counts >= fewest), np.nan) + self._phase.normal
        means = np.array([interpolate_gaps(each) for each in means])
        return np.where(np.isnan(means), self._phase.normal, means)

    def _spreads(self, errors: Array, cells: Array) -> Array:
        """Smoothed standard deviations, as grid x tags, never below the unsmoothed ones.

        A sparse window is shrunk to the phase's variance. A tag with too few readings in all has 0.
        """
        count, bins = len(self._phase.grid), np.rint(cells).astype(np.int64)
        squares, counts = (
            np.array([np.bincount(bins, tag, count) for tag in each.T]).T
            for each in (np.nan_to_num(errors**2), ~np.isnan(errors))
        )
        window = np.ones(_SMOOTHING)
        sums, weights = (convolve1d(a, window, axis=0, mode="constant") for a in (squares, counts))
        lack, totals = np.maximum(_FEWEST_READINGS - weights, 0), counts.sum(axis=0)
        smooth = (sums + lack * ratio(squares.sum(axis=0), totals)) / (weights + lack)
        local = maximum_filter1d(ratio(squares, counts), 3, axis=0)
        spreads = np.sqrt(np.maximum(smooth, local))
        usual = np.nan_to_num(medians(np.where(local > 0, spreads, np.nan)))
        least = np.maximum(_LEAST_SPREAD * usual, self._floors)
        return np.asarray(np.maximum(spreads, least) * (totals >= _FEWEST_READINGS))


def _fences(rows: Sequence[PhaseRows], is_used: Mask) -> Array:
    """A switch whose time varies has a huge standard deviation, yet stays in the tag's range."""
    values = np.vstack([each.values[is_used[each.batches]] for each in rows])
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    fences = np.array([low - _FENCE * (high - low), high + _FENCE * (high - low)])
    return np.where((high > low) & (is_used.sum() >= _FEWEST_FOR_FENCES), fences, np.nan)


def _resolutions(values: Array) -> Array:
    """Each tag's measurement resolution, which is the floor of its standard deviation."""
    found = np.zeros(values.shape[1])
    for tag, column in enumerate(values[:: 1 + len(values) // 50_000].T):
        levels = np.unique(column[~np.isnan(column)].astype(np.float32))
        if len(levels) > _MOST_STATES:
            found[tag] = max(np.diff(levels).min() / 2, 1e-4 * np.nanstd(column))
        elif len(levels) > 1:
            found[tag] = 0.01 * np.ptp(levels)
        elif len(levels):
            found[tag] = 1e-3 * (abs(levels[0]) or 1e-3)
    return found


def _length_limits(lengths: Array, grades: Indices, tail: float, step: float) -> Array:
    """Each grade's shortest, usual and longest length, by a winsorised log-normal fit."""
    logs = np.log(np.maximum(lengths, step / 2))
    by_grade = np.where(np.arange(grades.max() + 1) == grades[:, None], logs[:, None], np.nan)
    centres = medians(by_grade)
    centres[np.isnan(centres)] = np.nan_to_num(medians(logs[:, None]))
    offsets = (logs - centres[grades])[~np.isnan(logs)]
    counts = (~np.isnan(by_grade)).sum(axis=0)
    freedom, usual = max(len(offsets) - np.count_nonzero(counts), 1), np.exp(centres)
    # A median of few lengths is itself uncertain, and the offsets from it understate the spread.
    inflation = np.sqrt((1 + ratio(np.pi / 2, counts)) * len(offsets) / freedom)
    widths = []
    for side in (-offsets[offsets <= 0], offsets[offsets >= 0]):
        clipped = np.minimum(side, 2 * np.quantile(side, 0.9)) if len(side) else np.zeros(1)
        widths.append(np.sqrt(np.mean(clipped**2)) * inflation * special.stdtrit(freedom, 1 - tail))
    margin = _TOLERANCE_SHARE * usual + _TOLERANCE_STEPS * step
    shortest = np.minimum(usual * np.exp(-widths[0]), usual - margin)
    return np.column_stack([shortest, usual, np.maximum(usual * np.exp(widths[1]), usual + margin)])
