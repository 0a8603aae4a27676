"""Chooses a response's lags: a dead time where it is significant, and FIR terms where they help."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from engine.numerics.ridge import CvErrors, Ridge
from engine.numerics.threads import in_threads
from engine.series.delays import find_delays, with_past
from engine.series.lags import Design, Lags
from engine.series.selection import Selection
from engine.series.target import Target
from engine.series.timeline import Timeline

MOST_RESULTS = 10_000  # in one fit

# Windows widen with their distance from where the response begins.
_EDGES = (0, 1, 2, 3, 5, 7, 10, 14, 20, 32, 50, 80, 128)
_USUAL_WINDOWS = 9
_MOST_COLUMNS = 400
# Standard errors by which a design must win. A dead time is the best of hundreds, so needs more.
_DELAY_MARGIN = 3.0
_DYNAMICS_MARGIN = 1.0
# A dead time must also lower the squared error by this share, and by this many results' worth.
_LEAST_GAIN = 0.05
_LEAST_RESULTS_GAINED = 25
_RESULTS_TO_A_TAG = 8


@dataclass(frozen=True)
class Shape:
    design: Design
    delays: Design  # the best single window of lags for each block or tag that is used
    error_without_delay: dict[Lags, float]  # the held-out RMSE at lag 0 / that at the delay
    selection: Selection


def ridge_for(timeline: Timeline, target: Target, design: Design) -> Ridge:
    return Ridge(*timeline.detrended(target, design), target.folds)


def cross_validate(timeline: Timeline, target: Target, design: Design) -> CvErrors:
    return ridge_for(timeline, target, design).cv_errors([timeline.width(design)])[0]


def choose_shape(
    timeline: Timeline, target: Target, guess: Design, longest: int, selection: Selection
) -> Shape:
    """Whole blocks, the selected tags, or both: whichever has the least held-out error.

    `guess` has lags for each block. Any dead time in it was confirmed at a later stage.
    """
    target = selection.straightened(timeline, target)
    delays, tags = find_delays(timeline, target, guess, longest), selection.design
    target = target.thinned(MOST_RESULTS)
    usable = with_past(timeline, target, delays)
    delays, error_without_delay = _confirmed(timeline, usable, delays, guess)
    no_delay = tuple(lags.at(0, 0) for lags in guess)
    design = _widened(timeline, with_past(timeline, target, delays), delays, [no_delay])
    by_blocks = Shape(design, delays, error_without_delay, selection)
    if not tags:
        return by_blocks
    by_tags = _widened(timeline, with_past(timeline, target, tags), tags, [])
    target = with_past(timeline, target, delays + tags)
    of_blocks, of_tags, of_both = in_threads(
        partial(cross_validate, timeline, target), [design, by_tags, by_tags + design]
    )
    if of_both.beats(of_tags, _DYNAMICS_MARGIN, _LEAST_GAIN):
        by_tags, of_tags, tags = by_tags + design, of_both, tags + delays
    # The tags were selected on these same results, which flatters them.
    flattery = 1 - np.exp(-_RESULTS_TO_A_TAG * len(selection.design) / min(len(target), 1000))
    if not of_tags.beats(of_blocks, _DYNAMICS_MARGIN, max(_LEAST_GAIN, flattery)):
        return by_blocks
    best = cross_validate(timeline, target, tags)
    ratios = {
        lags: _error_ratio(_undelayed(timeline, target, tags, lags), best)
        for lags in tags
        if lags.last
    }
    return Shape(by_tags, tags, ratios, selection)


def _widened(timeline: Timeline, target: Target, delays: Design, others: list[Design]) -> Design:
    """Adds windows around the `delays`, or from the `others` on, where they help."""
    design, best = delays, cross_validate(timeline, target, delays)
    room, depth = min(_MOST_COLUMNS, len(target)), len(timeline.ages) // 10
    starts = [(each, False) for each in others]
    if any(lags.first for lags in delays):
        starts = [(delays, False), (delays, True), *starts]
    starts = starts or [(delays, False)]

    def widened(way: tuple[Design, bool]) -> tuple[Design, CvErrors] | None:
        start, is_mirrored = way
        count = room // max(timeline.width(start) * (1 + is_mirrored), 1)
        if len(nested := _widening(start, is_mirrored, count, depth)) < 2:
            return None
        widths = [*map(timeline.width, nested)]
        cv_errors = ridge_for(timeline, target, nested[-1]).cv_errors(widths)
        least = min(cv.total for cv in cv_errors)
        pairs = zip(nested, cv_errors, strict=True)
        return next((each, cv) for each, cv in pairs if cv.total <= 1.02 * least)

    for rival, cv in filter(None, in_threads(widened, starts)):
        if cv.beats(best, _DYNAMICS_MARGIN):
            design, best = rival, cv
    return design


def _undelayed(timeline: Timeline, target: Target, delays: Design, one: Lags) -> CvErrors:
    design = tuple(one._replace(first=0, last=0) if lags == one else lags for lags in delays)
    return cross_validate(timeline, target, design)


def _error_ratio(worse: CvErrors, better: CvErrors) -> float:
    return float((worse.total / max(better.total, 1e-300)) ** 0.5)


def _confirmed(
    timeline: Timeline, target: Target, delays: Design, guess: Design
) -> tuple[Design, dict[Lags, float]]:
    """Resets each dead time to 0 unless it beats both lag 0 and leaving the block out."""
    best, error_without_delay = cross_validate(timeline, target, delays), {}
    gain = max(_LEAST_GAIN, 1 - np.exp(-_LEAST_RESULTS_GAINED / len(target)))
    for found, guessed in zip(delays, guess, strict=True):
        if found.last:
            no_delay = tuple(Lags(found.block, 0, 0) if lags == found else lags for lags in delays)
            designs = [no_delay, _without(delays, found)]
            rivals = list(in_threads(partial(cross_validate, timeline, target), designs))
            is_known = guessed.last and found.overlaps(guessed)
            needed = (0.0, _LEAST_GAIN) if is_known else (_DELAY_MARGIN, gain)
            if all(best.beats(rival, *needed) for rival in rivals):
                error_without_delay[found] = _error_ratio(rivals[0], best)
            else:
                delays, best = no_delay, rivals[0]
    # Drop useless blocks at lag 0, which would keep the output from being predicted ahead.
    for unlagged in [lags for lags in delays if error_without_delay and not lags.last]:
        without = cross_validate(timeline, target, _without(delays, unlagged))
        if not best.beats(without, 0.0):
            delays, best = _without(delays, unlagged), without
    return delays, error_without_delay


def _without(design: Design, unwanted: Lags) -> Design:
    return tuple(lags for lags in design if lags != unwanted)


def _widening(start: Design, is_mirrored: bool, count: int, depth: int) -> list[Design]:
    """Nested designs of 1 to `count` windows per block, each adding a wider window to the last.

    Windows run from each block's first lag into the past, and also towards lag 0 if `is_mirrored`.
    """
    edges = [edge for edge in _EDGES if edge <= depth]
    if count < _USUAL_WINDOWS < len(edges):  # fewer and wider, where there is no room for all
        edges = [0, *(edges[round(i)] for i in np.linspace(1, _USUAL_WINDOWS, count))]
    designs: list[Design] = [tuple(lags for lags in start if lags.is_selected)]
    for near, far in pairwise(edges[: count + 1]):
        older = [lags.at(lags.first + near, lags.first + far - 1) for lags in start]
        newer = [
            lags.at(max(lags.first - far, 0), lags.first - near - 1)
            for lags in start
            if is_mirrored and lags.first > near
        ]
        designs.append((*designs[-1], *older, *newer))
    return designs[1:]
