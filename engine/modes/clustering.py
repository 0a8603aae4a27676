"""Clusters a history's rows: k-means cuts them too finely, and what is not separate is merged."""

from collections.abc import Callable, Iterator
from itertools import chain, combinations

import numpy as np

from engine.modes.separation import NARROW, WIDE, are_separate
from engine.numerics.arrays import Array, Indices, Mask, principal_axes, ratio, row_squares
from engine.numerics.robust import medians, robust_spread

FEWEST_ROWS = 30  # of a mode

_CELLS = 12
_DIMENSIONS = 12
_ITERATIONS = 8
_BRIEF = 5  # rows, for which a visit may be interrupted
_PLAIN = 3.0  # standard deviations
_RIDGE = 1e-6


def separate_clusters(rows: Array, gaps: Mask, most: int) -> list[Indices]:
    """Splits rows in time order until no part splits, or there are over `most` parts.

    Each part is scaled afresh, since distant modes hide the gap between close ones. `gaps` masks
    the cells that were imputed.
    """
    found, waiting = list[Indices](), [np.arange(len(rows))]
    while waiting:
        members = waiting.pop()
        parts = max(map(_separate_parts, _projections(rows[members])), key=len, default=[])
        if len(parts) > 1:
            waiting += [members[part] for part in parts]
        else:
            found.append(members)
        if len(found) + len(waiting) > 2 * most:
            return found + waiting

    def belong_together(first: Indices, second: Indices) -> bool:
        """A split may have cut a few rows off a mode, and imputation may set some apart."""
        both, is_first = _joined(first, second)
        is_measured = np.maximum(gaps[first].mean(axis=0), gaps[second].mean(axis=0)) < 0.5
        measured = rows[both][:, is_measured]
        projections = chain(_most_telling(measured, is_first), _projections(measured))
        # A drift can hurry once or twice, and so leave a narrow valley.
        window = NARROW if np.count_nonzero(np.diff(is_first)) > 2 else WIDE
        return not any(are_separate(each, is_first, window) for each in projections)

    return _agglomerated(rows, found, belong_together)


def with_visits_merged(rows: Array, clusters: list[Indices]) -> list[Indices]:
    """One visit to a mode is never quite like the next. So a cluster of one or two visits is a mode
    only if some tag differs plainly."""

    def belong_together(first: Indices, second: Indices) -> bool:
        both, is_first = _joined(first, second)
        is_seldom = is_within_visits(first, 2) or is_within_visits(second, 2)
        return is_seldom and _separations(rows[both], is_first).max() <= _PLAIN

    return _agglomerated(rows, clusters, belong_together)


def is_within_visits(members: Indices, count: int) -> bool:
    """Whether so many visits hold most of a cluster."""
    starts = np.flatnonzero(np.diff(members, prepend=-np.inf) > _BRIEF)
    return bool(np.sort(np.diff(starts, append=len(members)))[-count:].sum() > 0.8 * len(members))


def with_count(rows: Array, clusters: list[Indices], count: int) -> list[Indices]:
    """Merges the closest clusters, or halves the most scattered, until there are `count`."""
    while len(clusters) > count:
        clusters = _merged(clusters, *_closest_first(rows, clusters)[0])
    while len(clusters) < count:
        large = [each for each in clusters if len(each) >= 2 * FEWEST_ROWS] or clusters
        widest = max(large, key=lambda each: len(each) * rows[each].var(axis=0).sum())
        halves = _k_means(rows[widest], 2)
        if len(halves) < 2 or min(map(len, halves)) < FEWEST_ROWS:
            halves = np.array_split(_leading_scores(rows[widest])[:, 0].argsort(), 2)
        clusters = [each for each in clusters if each is not widest]
        clusters += [np.sort(widest[half]) for half in halves]
    return clusters


def _projections(rows: Array) -> Iterator[Array]:
    """The principal components, and then the slow features.

    A plant stays in a mode for a while, so the slow features show modes that differ by little.
    """
    rows = ratio(rows - rows.mean(axis=0), rows.std(axis=0))
    if len(rows) < 2 * FEWEST_ROWS or not rows.any():
        return
    yield _leading_scores(rows)
    if len(rows) > 4 * rows.shape[1] > 4:
        squares, axes = principal_axes(np.diff(rows, axis=0), rows.shape[1])
        yield _leading_scores(rows @ (axes / np.sqrt(squares / len(rows) + _RIDGE)))


def _separations(rows: Array, is_first: Mask) -> Array:
    first, second = rows[is_first], rows[~is_first]
    spreads = (robust_spread(first) + robust_spread(second)) / 2
    return ratio(np.abs(medians(first) - medians(second)), spreads)


def _most_telling(rows: Array, is_first: Mask) -> Iterator[Array]:
    """One tag alone, such as a set point. Beside it, tags that still settle can blur the gap."""
    if rows.shape[1]:
        yield rows[:, [_separations(rows, is_first).argmax()]]


def _leading_scores(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    return np.asarray(centred @ principal_axes(centred, _DIMENSIONS)[1])


def _separate_parts(scores: Array) -> list[Indices]:
    def belong_together(first: Indices, second: Indices) -> bool:
        if min(len(first), len(second)) < FEWEST_ROWS:
            return True
        both, is_first = _joined(first, second)
        return not are_separate(scores[both], is_first)

    cells = _k_means(scores, min(_CELLS, 2 * len(scores) // FEWEST_ROWS))
    return _agglomerated(scores, cells, belong_together)


def _agglomerated(
    scores: Array, clusters: list[Indices], belong_together: Callable[[Indices, Indices], bool]
) -> list[Indices]:
    """Merged clusters are tested as wholes, or the rows of a change of mode would link two."""
    apart: set[tuple[int, ...]] = set()
    while True:
        for first, second in _closest_first(scores, clusters):
            one, other = clusters[first], clusters[second]
            if (pair := (one[0], len(one), other[0], len(other))) not in apart:
                if belong_together(one, other):
                    clusters = _merged(clusters, first, second)
                    break
                apart.add(pair)
        else:
            return clusters


def _closest_first(rows: Array, clusters: list[Indices]) -> list[tuple[int, int]]:
    centres = np.array([rows[each].mean(axis=0) for each in clusters])
    distances = ((centres[:, None] - centres) ** 2).sum(axis=2).tolist()
    return sorted(combinations(range(len(clusters)), 2), key=lambda p: distances[p[0]][p[1]])


def _joined(first: Indices, second: Indices) -> tuple[Indices, Mask]:
    """The rows of both in time order, and which are the first's."""
    order = (both := np.concatenate([first, second])).argsort(kind="stable")
    return both[order], order < len(first)


def _merged(clusters: list[Indices], first: int, second: int) -> list[Indices]:
    others = [each for index, each in enumerate(clusters) if index not in (first, second)]
    return [*others, _joined(clusters[first], clusters[second])[0]]


def _k_means(rows: Array, count: int) -> list[Indices]:
    """Lloyd's algorithm from the seeds of k-means++. Empty cells are dropped."""
    random = np.random.RandomState(0)
    seeds, nearest = [rows[len(rows) // 2]], np.full(len(rows), np.inf)
    for _ in range(count - 1):
        nearest = np.minimum(nearest, row_squares(rows - seeds[-1]))
        seeds.append(rows[np.cumsum(nearest).searchsorted(random.rand() * 0.999 * nearest.sum())])
    centres = np.array(seeds)
    for _ in range(_ITERATIONS):
        labels = (row_squares(centres) - 2 * rows @ centres.T).argmin(axis=1)
        members = np.flatnonzero(np.bincount(labels))[:, None] == labels
        centres = members @ rows / members.sum(axis=1, keepdims=True)
    return [np.flatnonzero(each) for each in members]
