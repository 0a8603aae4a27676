"""Separates a plant's normal operating modes from its shutdowns and upsets.

Rows far from the reference set are clustered. A cluster in which the plant has stopped is excluded
however common it is. One in which it runs is an operating mode if it is common or recurs, and then
joins the reference set. Any other row is excluded only if it is a gross outlier.
"""

from typing import NamedTuple

import numpy as np

from engine.data.reference_set import ReferenceSet, SensorData, TagBehaviour
from engine.numerics.arrays import Array, Indices, Mask, evenly, row_squares, runs

# Thresholds on the squared Mahalanobis distance, as multiples of the reference set's median.
_ELEVATED, _DISTANT, UPSET = 4, 10, 100
_COMMON_SHARE, _RARE_SHARE = 0.09, 0.01  # of all rows, for a common and for a recurring mode
_FEWEST_RECURRENCES = 3
_CORRELATED = 0.5  # the share of a tag's variance that the other tags must explain
_FEWEST_ROWS = 5
_SUSTAINED = 30  # rows
_MOST_CLUSTERS = 30
_MOST_LEADERS = 1000
_ROUNDS = 5
_MARGIN = 3  # rows on each side of an excluded period that stay out of the reference set

ABNORMAL_DEVIATION = 5  # a tag is abnormal when it lies this many spreads from its level


class RowClasses(NamedTuple):
    reference: ReferenceSet
    is_shutdown: Mask  # includes the run-down and the start-up
    is_upset: Mask
    modes: Indices  # each row's operating mode; 0 unless that mode is far from the other rows


class _Cluster(NamedTuple):
    is_member: Mask
    share: float
    behaviour: TagBehaviour


def classify_rows(history: SensorData) -> RowClasses:
    """Classifies the rows and refits the reference set in turn, until nothing changes."""
    reference = ReferenceSet(history, history.central_half(history.moving()))
    modes = np.zeros(history.count, dtype=np.int64)
    is_excluded = np.zeros(history.count, dtype=bool)
    for iteration in range(1, _ROUNDS + 1):
        distances = np.where(modes, 0.0, reference.distances())
        clusters = _clusters(history, reference, distances > _DISTANT)
        running = [c for c in _common(clusters) if _is_at_zero(reference.behaviour, c.behaviour)]
        if running and iteration == 1:  # the plant is mostly idle, so the fit was to its shutdowns
            reference = ReferenceSet(history, history.central_half(running[0].is_member))
            continue
        shutdowns, operating = _split_shutdowns(clusters, reference.behaviour)
        steady = [cluster for cluster in operating if _is_steady(cluster, reference.behaviour)]
        is_transient = _transients(history, distances * ~_union(history, steady))
        settled = (each for each in _common(operating) if is_transient[each.is_member].mean() < 0.5)
        common = [each for each in settled if not _is_sensor_failure(history, reference, each)]
        is_elevated = (distances > _ELEVATED) & ~_union(history, common)
        is_shutdown = _with_ramps(_union(history, shutdowns), is_elevated)
        is_shutdown |= is_transient & is_elevated
        is_upset = (distances > UPSET) & ~is_shutdown
        # Common modes go first: once they are in the reference set, the others may look normal.
        found = [cluster.is_member for cluster in common]
        if not found:
            working = (c for c in operating if not len(_flatlined_tags(history, reference, c)))
            found = _rare_modes([c.is_member for c in working], is_shutdown, is_upset)
        for is_member in found:
            modes[is_member] = modes.max() + 1
        no_mode = modes == 0
        is_shutdown &= no_mode
        is_upset = _with_ramps(is_upset & no_mode, is_elevated & no_mode) & ~is_shutdown
        # An excluded row must still be an outlier after a refit to all the remaining rows.
        was_excluded, is_excluded = is_excluded, is_shutdown | is_upset
        if iteration == _ROUNDS or (not found and (is_excluded == was_excluded).all()):
            break
        reference = ReferenceSet(history, _remaining_rows(is_excluded))
    return RowClasses(reference, is_shutdown, is_upset, modes)


def _clusters(history: SensorData, reference: ReferenceSet, is_distant: Mask) -> list[_Cluster]:
    """Leader clustering: a cluster is the rows near one leading row. The largest comes first."""
    if is_distant.sum() < _FEWEST_ROWS:
        return []
    subset = history.subset(is_distant)
    leaders = reference.positions(subset[evenly(len(subset), _MOST_LEADERS)])
    is_near = _is_near(leaders, leaders)
    chosen: list[int] = []
    is_free = np.ones(len(leaders), dtype=bool)
    while len(chosen) < _MOST_CLUSTERS and is_free.any():
        chosen.append(int(np.argmax(is_near[is_free].sum(axis=0) * is_free)))
        is_free &= ~is_near[:, chosen[-1]]
    labels = np.full(history.count, -1)
    for rows in history.data.chunks(np.flatnonzero(is_distant)):
        is_near = _is_near(reference.positions(rows), leaders[chosen])
        labels[rows] = np.where(is_near.any(axis=1), is_near.argmax(axis=1), -1)
    members = (labels == label for label in range(len(chosen)))
    large = (each for each in members if each.sum() >= _FEWEST_ROWS)
    return [_Cluster(each, float(each.mean()), history.behaviour(each)) for each in large]


def _is_near(rows: Array, leaders: Array) -> Mask:
    """Masks rows x leaders that are closer than half the leader's distance, plus noise."""
    sizes = row_squares(leaders)
    distances = row_squares(rows)[:, None] + sizes - 2 * rows @ leaders.T
    return np.asarray(distances <= sizes / 4 + _ELEVATED)


def _split_shutdowns(
    clusters: list[_Cluster], usual: TagBehaviour
) -> tuple[list[_Cluster], list[_Cluster]]:
    is_flat = [c.is_member.sum() >= _SUSTAINED and _is_flat(c.behaviour, usual) for c in clusters]
    if sum(is_flat) > 2:  # these are products, which only look flat against the range of them all
        is_flat = [False] * len(clusters)
    shutdowns: list[_Cluster] = []
    others: list[_Cluster] = []
    for cluster, flat in zip(clusters, is_flat, strict=True):
        (shutdowns if flat or _is_at_zero(cluster.behaviour, usual) else others).append(cluster)
    return shutdowns, others


def _is_flat(behaviour: TagBehaviour, running: TagBehaviour) -> bool:
    quietest = np.minimum(running.spread, running.noise)
    return bool((behaviour.spread < 0.25 * quietest).sum() > 0.75 * np.count_nonzero(quietest))


def _is_at_zero(behaviour: TagBehaviour, running: TagBehaviour) -> bool:
    """Whether a quarter of the tags are steady near zero, as flows are in a shutdown."""
    size = np.abs(running.level)
    is_zero = (size > 3 * running.spread) & (np.abs(behaviour.level) < 0.25 * size)
    is_zero &= behaviour.spread < 0.7 * running.spread
    return bool(is_zero.sum() >= max(np.count_nonzero(running.spread) / 4, 2))


def _rare_modes(working: list[Mask], is_shutdown: Mask, is_upset: Mask) -> list[Mask]:
    """Of the clusters with working sensors, picks those that recur or are one of many products."""
    outlying = [is_member & ~is_shutdown for is_member in working if is_upset[is_member].any()]
    if sum(is_member.mean() for is_member in outlying) >= _COMMON_SHARE:  # a plant of many products
        return outlying + [each for each in working if _is_sustained(each)]
    large = (each for each in outlying if each.mean() >= _RARE_SHARE)
    return [each for each in large if len(runs(each)) >= _FEWEST_RECURRENCES]


def _is_sensor_failure(history: SensorData, reference: ReferenceSet, cluster: _Cluster) -> bool:
    """Whether one tag flatlines while correlated tags carry on. That is never a mode."""
    flatlined = _flatlined_tags(history, reference, cluster)
    return len(flatlined) == 1 and reference.explained(flatlined[0]) > _CORRELATED


def _flatlined_tags(history: SensorData, reference: ReferenceSet, cluster: _Cluster) -> Indices:
    """Returns the cluster's abnormal tags if all of them are flat, and otherwise none."""
    is_abnormal = reference.deviations(history.subset(cluster.is_member)) > ABNORMAL_DEVIATION
    is_flat = cluster.behaviour.spread < 0.25 * reference.behaviour.spread
    return np.flatnonzero(is_abnormal & is_flat[is_abnormal].all())


def _is_steady(cluster: _Cluster, usual: TagBehaviour) -> bool:
    """Whether the cluster is in steady state, as a product run is and a start-up is not."""
    is_noisy = cluster.behaviour.spread > 2 * usual.spread
    return _is_sustained(cluster.is_member) and is_noisy.mean() < 0.25


def _is_sustained(is_member: Mask) -> bool:
    return bool(is_member.sum() >= _SUSTAINED * len(runs(is_member)))


def _transients(history: SensorData, distances: Array) -> Mask:
    """Finds the start-ups and run-downs next to the idle rows that `running` removed."""
    idle, found = history.data.idle_row_numbers, np.zeros(history.count, dtype=bool)
    idle_before = np.searchsorted(idle, history.data.row_numbers)
    for rows in np.split(np.arange(history.count), np.flatnonzero(np.diff(idle_before)) + 1):
        if len(normal := np.flatnonzero(distances[rows] <= _ELEVATED)):
            start, end, before = rows[: normal[0]], rows[normal[-1] + 1 :], idle_before[rows[0]]
            found[start] = before > 0 and distances[rows[0]] > _DISTANT
            found[end] = before < len(idle) and distances[rows[-1]] > _DISTANT
    return found


def _with_ramps(is_seed: Mask, is_elevated: Mask) -> Mask:
    """Extends each period over the elevated rows on either side, which are its transitions."""
    grown, normal = is_seed.copy(), np.flatnonzero(~is_elevated & ~is_seed)
    ends = np.concatenate([[-1], normal, [len(is_seed)]])
    for run in runs(is_seed):
        after, reach = np.searchsorted(normal, run.start) + 1, 3 * (run.stop - run.start - 1)
        grown[max(ends[after - 1] + 1, run.start - reach) : min(ends[after], run.stop + reach)] = 1
    return grown


def _remaining_rows(is_excluded: Mask) -> Mask:
    """Keeps the other rows, less a margin in which a ramp's ends would pass as normal."""
    is_clear = np.convolve(is_excluded, np.ones(2 * _MARGIN + 1), "same") == 0
    return np.asarray(is_clear if 2 * is_clear.sum() >= (~is_excluded).sum() else ~is_excluded)


def _common(clusters: list[_Cluster]) -> list[_Cluster]:
    return [cluster for cluster in clusters if cluster.share >= _COMMON_SHARE]


def _union(history: SensorData, clusters: list[_Cluster]) -> Mask:
    return np.asarray(sum((c.is_member for c in clusters), np.zeros(history.count, dtype=bool)))
