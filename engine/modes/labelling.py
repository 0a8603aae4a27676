"""Says which mode each training row is in, and which rows belong to a change between two."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from engine.data.training_set import TrainingSet
from engine.errors import DataError
from engine.fitted.stage import Stage
from engine.modes.clustering import (
    FEWEST_ROWS,
    is_within_visits,
    separate_clusters,
    with_count,
    with_visits_merged,
)
from engine.numerics.arrays import Array, Indices, Mask, evenly, in_pieces, ratio, runs
from engine.numerics.covariance import Covariance, estimate, factor_count
from engine.numerics.robust import robust_spread
from engine.spec.schema import MOST_MODES
from engine.training.limits import fence

CHANGING = -1

_FEWEST_IN_ALL = 100  # rows
_CLUSTERED_ROWS = 3000
_RANKING_ROWS = 300
_MOST_FEATURES = 64
_HELD = 0.1  # of the ranking rows, at fewer of which such a tag has changed
_FEWEST_NEW = 5  # levels that were seen once, from which more are expected
_ALIKE = 2.0  # times their own squared distance, at which rows lie in a like cluster's metric
_FLICKERING = 0.04  # the share of steps that cross a gap in a tag's values
_UNDER_WAY, _MIDWAY = 0.01, 0.2  # of the way between two modes
_MARGIN = 6  # a change's rows, for each one beside it that is left out too
_GRADUAL_SHARE = 0.3  # of the changes, from which gradual ones are normal


class Labels(NamedTuple):
    modes: Indices  # each row's mode, the commonest being 0; or `CHANGING`
    visits: Indices  # how often the plant entered each mode
    change_steps: int  # of the longest change; 0 if most were sudden
    are_lots: bool  # whether the modes seldom recur, and differ in their levels alone


class _Gaussian(NamedTuple):
    mean: Array
    spread: Array
    covariance: Covariance
    offset: float  # minus twice the log likelihood at the mean
    fence: float = np.inf  # about the 99.5% quantile of its own rows' distances

    @classmethod
    def of(cls, rows: Array) -> "_Gaussian":
        mean, spread, count = rows.mean(axis=0), rows.std(axis=0), len(rows)
        fitted = estimate(ratio(rows - mean, spread), count - 1, factor_count(*rows.shape))
        volume = 2 * np.log(spread * fitted.noise).sum() + np.log1p(fitted.strengths).sum()
        found = cls(mean, spread, fitted, volume - 2 * np.log(count))
        return found._replace(fence=fence(found.distances(rows), reach=2.5))

    def whitened(self, rows: Array) -> Array:
        return self.covariance.whiten(self.covariance.complete((rows - self.mean) / self.spread))

    def distances(self, rows: Array) -> Array:
        return np.asarray((self.whitened(rows) ** 2).sum(axis=1))


class _History:
    """The features that are searched for modes, standardised and in time order."""

    def __init__(self, data: TrainingSet, stage: Stage, is_asked: bool) -> None:
        self._data, self._stage, self.count = data, stage, len(data.grades)
        times = data.times
        self.order = np.arange(self.count) if times is None else times.argsort(kind="stable")
        sensors = data.layout.sensors[stage.scale.spread[data.layout.sensors] > 0]
        self.features = sensors
        rows = self.rows(picked := evenly(self.count, _RANKING_ROWS))
        is_kept = np.isnan(rows).mean(axis=0) < 0.5
        is_measured = is_kept & ~_are_held(data.cells(self.order[picked], sensors))
        is_kept = is_measured if is_measured.any() or not is_asked else is_kept
        self.features, rows = sensors[is_kept], rows[:, is_kept]
        if len(self.features) > _MOST_FEATURES:  # several levels leave the robust spread small
            self.features = np.sort(self.features[robust_spread(rows).argsort()[:_MOST_FEATURES]])

    def rows(self, positions: Indices) -> Array:
        data, rows = self._data, self.order[positions]
        cells = data.cells(rows, self.features)
        return self._stage.scale.of(self.features).standardise(cells, data.grades[rows])

    def completed(self, rows: Array) -> Array:
        if not np.isnan(rows.sum()):
            return rows
        return self._stage.monitor.covariance.among(self.features).complete(rows)


def label_rows(data: TrainingSet, stage: Stage, count: int | None) -> Labels | None:
    """Returns None for a single mode. Without a `count`, finds as many as held-out rows prove."""
    history = _History(data, stage, bool(count))
    if count and (history.count < 2 * FEWEST_ROWS * count or not len(history.features)):
        raise DataError(
            f"{count} modes need {2 * FEWEST_ROWS * count} rows in which inputs vary, and there "
            f"are {history.count if len(history.features) else 0}. Ask for fewer `modes`."
        )
    if history.count < _FEWEST_IN_ALL or not len(history.features):
        return None
    picked = evenly(history.count, _CLUSTERED_ROWS)
    measured = history.rows(picked)
    rows = history.completed(measured) + _dither(measured)
    clusters = separate_clusters(rows, np.isnan(measured), MOST_MODES)
    are_lots = _are_lots(rows, clusters)
    if count:
        clusters = with_count(rows, clusters, count)
    elif len(clusters) <= 2 * MOST_MODES and not are_lots:
        clusters = with_visits_merged(rows, clusters)
    if not 1 < len(clusters) <= MOST_MODES:  # so many levels are raw-material lots, and no modes
        return None

    sampled = np.empty(len(rows), dtype=np.int64)
    for mode, members in enumerate(clusters):
        sampled[members] = mode
    # The first and last rows of a visit may be on their way, and would stretch the mode.
    cores = [_Gaussian.of(rows[_core(sampled == mode)]) for mode in range(len(clusters))]
    means = np.array([each.mean for each in cores])
    pooled = _Gaussian.of(rows - means[sampled])._replace(mean=0 * means[0])
    modes, is_inside = _classified(history, cores, pooled)
    if np.bincount(modes, minlength=len(cores)).min() < FEWEST_ROWS:
        modes = sampled[picked.searchsorted(np.arange(history.count))]
    modes, change_steps = _with_changes(history, modes, is_inside, means, pooled)
    return Labels(*_in_table_order(history, modes), change_steps, are_lots)


def _are_lots(rows: Array, clusters: list[Indices]) -> bool:
    if sum(is_within_visits(each, 1) for each in clusters) < max(_FEWEST_NEW, len(clusters) / 2):
        return False
    gaussians, ratios = [_Gaussian.of(rows[each]) for each in clusters], []
    for members, (own, other) in zip(clusters, pairwise(gaussians), strict=False):
        moved = rows[members] - own.mean + other.mean
        ratios.append(np.median(other.distances(moved)) / np.median(own.distances(rows[members])))
    return bool(np.median(ratios) < _ALIKE)


def _are_held(readings: Array) -> Mask:
    """Masks the tags that keep one value for long, as a lot's assay or a set point does.

    Their levels always lie apart, and are modes only if the measured tags follow them.
    """
    changes = np.count_nonzero(np.abs(np.diff(readings, axis=0)) > 0, axis=0)
    return np.asarray(changes < _HELD * np.count_nonzero(~np.isnan(readings), axis=0))


def _dither(rows: Array) -> Array:
    """Noise that fills the gaps between a coarse sensor's values, which are no modes.

    It spans a tag's resolution, or any wider gap across which the tag flickers.
    """
    widths = np.full(rows.shape[1], 1e-6)
    for index, column in enumerate(rows.T):
        column = column[~np.isnan(column)]
        values, ranks = np.unique(column, return_inverse=True)
        if len(gaps := np.diff(values)):
            lower, upper = (
                np.bincount(end(ranks[1:], ranks[:-1]), minlength=len(values))
                for end in (np.minimum, np.maximum)
            )
            is_crossed = np.cumsum(lower - upper)[:-1] > _FLICKERING * len(column)
            widths[index] += gaps[is_crossed].max(initial=gaps.min())
    return np.asarray(widths * np.random.RandomState(0).uniform(-0.5, 0.5, rows.shape))


def _core(is_member: Mask) -> Mask:
    """The middle half of each visit that is not brief, or all rows if those are too few."""
    visits, core = runs(is_member), np.zeros(len(is_member), dtype=bool)
    lengths = np.array([visit.stop - visit.start for visit in visits])
    usual = np.median(np.repeat(lengths, lengths))
    for visit, length in zip(visits, lengths.tolist(), strict=True):
        core[visit.start + length // 4 : visit.stop - length // 4] = 3 * length >= usual
    return core if core.sum() >= FEWEST_ROWS else is_member


def _classified(
    history: _History, cores: list[_Gaussian], pooled: _Gaussian
) -> tuple[Indices, Mask]:
    """Each row's likeliest mode, and whether it lies inside that.

    An outlying row goes by the pooled covariance, or the widest mode would take all such rows.
    """
    modes, is_inside = np.empty(history.count, dtype=np.int64), np.empty(history.count, dtype=bool)
    offsets, fences = np.array([(each.offset, each.fence) for each in cores]).T
    for piece in in_pieces(history.count, len(history.features)):
        rows = history.rows(np.arange(history.count)[piece])
        distances = np.column_stack([each.distances(rows) for each in cores])
        likeliest = (distances + offsets).argmin(axis=1)
        is_inside[piece] = inside = distances[np.arange(len(rows)), likeliest] <= fences[likeliest]
        outlying = rows[~inside]
        likeliest[~inside] = np.argmin([pooled.distances(outlying - c.mean) for c in cores], axis=0)
        modes[piece] = likeliest
    return modes, is_inside


def _with_changes(
    history: _History, modes: Indices, is_inside: Mask, means: Array, pooled: _Gaussian
) -> tuple[Indices, int]:
    """Marks the outlying rows that lead from one mode to another. Also returns `change_steps`.

    Rows that only settle after a sudden change stay with their mode.
    """
    inside, marked, lengths = np.flatnonzero(is_inside), modes.copy(), []
    changes = np.flatnonzero(np.diff(modes[inside]))
    for change in changes[np.diff(inside)[changes] > 1]:
        last, first = inside[change : change + 2]
        between, start = np.arange(last + 1, first), means[modes[last]]
        line = pooled.whitened(means[modes[[first]]] - start)[0]
        progress = ratio(pooled.whitened(history.rows(between) - start) @ line, line @ line)
        from_nearer_end = np.minimum(progress, 1 - progress)
        if from_nearer_end.max() > _MIDWAY:
            # A change begins before its rows leave the mode, and ends after they reach the next.
            under_way, margin = between[from_nearer_end > _UNDER_WAY], len(between) // _MARGIN
            marked[max(under_way[0] - margin, 0) : under_way[-1] + margin + 1] = CHANGING
            lengths.append(len(between))
    if np.bincount(marked[marked != CHANGING], minlength=len(means)).min() < FEWEST_ROWS:
        return modes, 0
    is_usual = len(lengths) >= max(_GRADUAL_SHARE * len(changes), 1)
    return marked, int(np.quantile(lengths, 0.9, method="higher")) if is_usual else 0


def _in_table_order(history: _History, modes: Indices) -> tuple[Indices, Indices]:
    steady = modes[modes != CHANGING]
    ranks = (-np.bincount(steady)).argsort(kind="stable").argsort()
    found = np.empty_like(modes)
    found[history.order] = np.where(modes == CHANGING, CHANGING, ranks[modes])
    edges = [0, *np.flatnonzero(np.diff(steady)) + 1, len(steady)]
    visits = np.bincount([ranks[steady[start]] for start, _ in pairwise(edges)])
    return found, visits
