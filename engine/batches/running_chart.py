"""Control charts on each tag's level and noise over a run of parts.

Each part is a subgroup, as in an X-bar and S chart. Its mean and its variance are standardised, and
averaged over a window: a phase so far, or the batch up to the end of a phase. That is a running sum
of the deviations, so a small offset or a change in noise shows long before any one part is far.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.batches.shifts import TagShifts
from engine.batches.unfolding import Sums
from engine.fitted.batches import ReferenceTrajectory, RunningChart
from engine.numerics.arrays import Array, Indices, Mask, ratio
from engine.numerics.covariance import Covariance

OFFSET, NOISE = range(2)
ALONE, GIVEN_OTHERS = range(2)

_CLIP = 4  # standard deviations
_COVERED = 0.7  # the share of a window's parts that must have readings
_SHARP = 5  # standard deviations from one part to the next


class WindowViolation(NamedTuple):
    """The numbers are in standard deviations of the window's mean."""

    window: int
    signal: int
    tag: int
    expected: float
    reach: float
    severity: float


def windows_of(reference: ReferenceTrajectory) -> Indices:
    """Each window's first time point, and the one at which it is complete, in order of that."""
    found = []
    for start, stop in zip(reference.starts, reference.starts[1:], strict=False):
        found += [(start, end) for end in range(start + 1, stop + 1)] + [(0, stop)] * (start > 0)
    return np.array(found)


def subgroups(reference: ReferenceTrajectory, sums: Sums, floors: Array) -> Array:
    """Each part's mean deviation, and the cube root of its variance, which is nearly normal, as
    time points x signals x tags."""
    assert sums.squares is not None
    counts = np.where((sums.counts >= reference.fewest) & (reference.fewest > 0), sums.counts, 0.0)
    means = ratio(sums.distances, counts, np.nan)
    variances = ratio(sums.squares - means * sums.distances, counts - 1, np.nan)
    # Rounding alone gives a third of the floor's square.
    return np.stack([means, np.cbrt(np.maximum(variances, 0.0) + floors**2 / 3)], axis=1)


def with_noise(chart: RunningChart, noise: Array) -> RunningChart:
    """A noisier tag's means vary more too. `noise` holds factors, as time points x tags."""
    spreads = chart.spreads.copy()
    spreads[:, OFFSET] *= np.maximum(noise, 1.0)
    return replace(chart, spreads=spreads)


def less_shift(chart: RunningChart, parts: Array, moved: TagShifts) -> Array:
    """A part in which the accepted level changes sharply tells nothing of either signal."""
    shifted = [parts[:, OFFSET] - moved.levels, parts[:, NOISE] / moved.noise ** (2 / 3)]
    is_sharp = moved.steps > _SHARP * chart.spreads[:, OFFSET]
    return np.where(is_sharp[:, None], np.nan, np.stack(shifted, axis=1))


def window_means(parts: Array, is_charted: Array, windows: Indices) -> Array:
    """From (batches x) time points x signals x tags to the same with windows for time points."""
    points = np.arange(len(is_charted))
    member = 1.0 * ((windows[:, :1] <= points) & (points < windows[:, 1:]))

    def total(cells: Array) -> Array:
        flat = member @ cells.reshape(*cells.shape[:-2], -1)
        return np.asarray(flat.reshape(*flat.shape[:-1], *cells.shape[-2:]))

    is_known = ~np.isnan(parts) & is_charted
    counts = total(1.0 * is_known)
    is_covered = counts >= _COVERED * total(1.0 * is_charted)
    return ratio(total(np.where(is_known, parts, 0.0)), counts * is_covered, np.nan)


def standardised(chart: RunningChart, parts: Array, grades: Indices | int) -> Array:
    """The windows' means in their own standard deviations."""
    scaled = _clipped(ratio(parts - chart.centres[grades], chart.spreads))
    means = window_means(scaled, chart.spreads > 0, chart.windows)
    return ratio(means, chart.window_spreads, np.nan)


def _clipped(scaled: Array) -> Array:
    """A part counts for at most so much more than the one before it, so that one event cannot pass
    for a lasting change. An offset may have been there before the batch began."""
    before = np.roll(np.fmin(np.abs(np.nan_to_num(scaled)), _CLIP), 1, axis=-3)
    before[..., 0, OFFSET, :], before[..., 0, NOISE, :] = _CLIP, 0.0
    return np.asarray(np.clip(scaled, -_CLIP - before, _CLIP + before))


def statistics(covariance: Covariance, means: Array) -> tuple[Array, Array]:
    """For one window's batches x signals x tags: each mean's residual given all the others, in its
    own standard deviations (Hawkins's regression adjustment), and the Mahalanobis distances."""
    rows = covariance.complete(means.reshape(len(means), -1))
    gradients = covariance.solve(rows)
    adjusted = gradients / np.sqrt(covariance.precision_diagonal)
    distances = np.sqrt(np.maximum((gradients * rows).sum(axis=1), 0.0))
    return adjusted.reshape(means.shape), distances


def violations(
    chart: RunningChart, window: int, means: Array, is_moved: Mask
) -> list[WindowViolation]:
    """`means` is signals x tags. One faulty tag puts the residuals of its kin off too, so where no
    tag is far by itself, only the one that best explains the distance is named. A tag whose shift
    was accepted is judged alone, since one batch cannot show how it now goes with the others."""
    limits, covariance = chart.limits[window], chart.covariances[window]
    alone = np.abs(means) / limits[ALONE]
    if (alone > 1).any():
        return [
            WindowViolation(
                window, signal, tag, 0.0, limits[ALONE, signal, tag], alone[signal, tag]
            )
            for signal, tag in np.argwhere(alone > 1).tolist()
        ]
    means = np.where(is_moved, np.nan, means)
    (adjusted,), (distance,) = statistics(covariance, means[None])
    sizes = np.abs(adjusted) / limits[GIVEN_OTHERS]
    severity = max(sizes.max(), distance / chart.distance_limits[window])
    if severity <= 1:
        return []
    worst = int(np.where(np.isnan(means), -1.0, sizes).argmax())
    signal, tag = divmod(worst, means.shape[1])
    residual = adjusted[signal, tag] / np.sqrt(covariance.precision_diagonal[worst])
    expected, reach = means[signal, tag] - residual, abs(residual) / severity
    return [WindowViolation(window, signal, tag, expected, reach, severity)]
