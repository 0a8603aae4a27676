"""Estimates each block's dead time, as the window of lags that best explains the lab results.

Sparse results cannot support a weight for every lag. So all dead times are scanned by
cross-covariance and the best few are fitted. A local search then moves and resizes the winner.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from engine.numerics.arrays import Array, row_squares, spectrum
from engine.numerics.ridge import fit_by_likelihood
from engine.series.lags import Design, Lags
from engine.series.target import Target
from engine.series.timeline import Timeline

SCANNED_WIDTHS = (1, 4, 16, 64)
_PEAKS = 3  # the candidates kept for each width
_MOST_RESULTS = 1000
_SAMPLE_ROWS = 2000  # for the covariance that whitens the inputs
_MOST_SWEEPS = 3
_LEAST_GAIN = 6  # the gain over lag 0 that justifies a search, in twice the log likelihood
_MOVES = (0, 0), (1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)  # of the first and last lag


def with_past(timeline: Timeline, target: Target, design: Design) -> Target:
    """Keeps the results with enough past in their run for the design's lags, but at least half."""
    ages, reach = timeline.ages[target.rows], max((lags.last for lags in design), default=0)
    return target.only(ages >= min(reach, np.median(ages)))


def find_delays(timeline: Timeline, target: Target, design: Design, longest: int) -> Design:
    """Coordinate descent from `design`, which has a first guess for each block."""
    target, found, unsettled = target.thinned(_MOST_RESULTS), list(design), len(design)
    for turn in range(_MOST_SWEEPS * len(found)):
        before = found.pop(index := turn % len(found))
        found.insert(index, _best_lags(timeline, target, tuple(found), before, longest))
        unsettled = (unsettled if found[index].overlaps(before) else len(found)) - 1
        if not unsettled:
            break
    return tuple(found)


def _best_lags(
    timeline: Timeline, target: Target, others: Design, guess: Lags, longest: int
) -> Lags:
    no_delay = Lags(guess.block, 0, 0)
    _, unexplained = fit_by_likelihood(*timeline.detrended(target, others))
    seeds = (no_delay, guess, *_scan(timeline, target, guess.block, unexplained, longest))
    target = with_past(timeline, target, (*others, *seeds))
    known, results = timeline.detrended(target, others)

    @cache
    def cost(lags: Lags) -> float:
        columns = target.detrended(timeline.columns(target.rows, (lags,)))
        return fit_by_likelihood(np.hstack([known, columns]), results)[0]

    best = min(seeds, key=cost)
    if best != no_delay and cost(best) > cost(no_delay) - _LEAST_GAIN:
        return no_delay
    return refined(best, cost, longest)


def refined(best: Lags, cost: Callable[[Lags], float], longest: int) -> Lags:
    """Moves and resizes the lags while their cost falls, with even and with tapering weights."""
    best = _descend(best._replace(tapers=False), cost, longest)
    if best.width > 2:
        tapering = best._replace(last=min(best.last + best.width, longest), tapers=True)
        best = min(best, _descend(tapering, cost, longest), key=cost)
    return best


def _descend(best: Lags, cost: Callable[[Lags], float], longest: int) -> Lags:
    stride = max(best.width // 2, 4)
    while stride:
        nearby = (
            best._replace(first=best.first + stride * first, last=best.last + stride * last)
            for first, last in _MOVES
        )
        moved = min((lags for lags in nearby if 0 <= lags.first <= lags.last <= longest), key=cost)
        best, stride = moved, stride // 2 if moved == best else stride
    return best


def _scan(
    timeline: Timeline, target: Target, block: str, errors: Array, longest: int
) -> list[Lags]:
    """The windows at which the block's whitened cross-covariance with the errors peaks."""
    sums = timeline.lagged_sums(target.rows, target.detrended(errors), block, longest + 1)
    sample = Target.of(np.zeros(len(timeline.ages)), timeline.grades).thinned(_SAMPLE_ROWS)
    peaks = []
    for width in (width for width in SCANNED_WIDTHS if width <= longest + 1):
        means = sample.centred(timeline.columns(sample.rows, (Lags(block, 0, width - 1),)))
        strengths, axes = spectrum(means.T @ means)
        whitening = axes / np.sqrt(strengths + 0.01 * strengths.sum() / len(axes))
        scores = row_squares((sums[:-width] - sums[width:]) @ whitening)
        padded = np.pad(scores, 1)
        tops = np.flatnonzero((scores > padded[:-2]) & (scores >= padded[2:]))
        firsts = tops[np.argsort(-scores[tops])[:_PEAKS]].tolist()
        peaks += [Lags(block, first, first + width - 1) for first in firsts]
    return peaks
