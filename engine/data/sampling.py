"""How the rows of a history follow each other in time, and where a gap becomes a break."""

import numpy as np

from engine.numerics.arrays import Array, Indices

# Values are held over gaps of up to this many steps. A longer gap starts a new run.
LONGEST_GAP = 5
SHORTEST_BREAK = LONGEST_GAP + 0.5  # in steps: the shortest interval that rounds to a longer gap
RECENT_GAPS = 15

_REGULAR = 0.7  # sampling is regular if this share of the intervals is near the median
_NEAR = 0.25


def in_order(times: Array) -> tuple[Indices, float | None]:
    """Returns the rows that have a time, earliest first, and their interval if it is regular.

    Irregular times may be coarse or misparsed, so the table's own order is then kept, or reversed
    if the times mostly descend.
    """
    rows = np.flatnonzero(~np.isnat(times))
    instants = times[rows].astype(np.int64)
    ascending = np.argsort(instants, kind="stable")
    gaps = np.diff(instants[ascending])
    usual = float(np.median(gaps)) if len(gaps) else 0.0
    if usual and np.mean(np.abs(gaps - usual) <= _NEAR * usual) >= _REGULAR:
        return rows[ascending], usual
    return (rows[::-1] if np.sign(np.diff(instants)).sum() < 0 else rows), None


def steps_in(gap: int, recent: tuple[int, ...]) -> int:
    """The steps in an interval of irregular sampling: 1, unless it far exceeds all recent ones."""
    if not recent or gap < SHORTEST_BREAK * max(recent):
        return 1
    return round(gap / usual_gap(recent))


def usual_gap(recent: tuple[int, ...]) -> int:
    return sorted(recent)[len(recent) // 2]


def steps_between(instants: Indices) -> list[int]:
    counts: list[int] = []
    recent: tuple[int, ...] = ()
    for gap in np.diff(instants).tolist():
        counts.append(steps_in(gap, recent))
        if gap > 0:
            recent = (*recent[1 - RECENT_GAPS :], gap)
    return counts


def unbroken_runs(seconds: Array) -> list[Indices]:
    """The rows in time order, cut at each break. Without times, the table is one run."""
    if not len(seconds) or np.isnan(seconds).mean() > 0.5:
        return [np.arange(len(seconds))][: len(seconds)]
    instants = np.round(np.clip(np.nan_to_num(seconds), -1e12, 1e12) * 1e6).astype(np.int64)
    times = np.where(np.isnan(seconds), np.datetime64("NaT", "us"), instants.view("datetime64[us]"))
    rows, step = in_order(times)
    steps = np.diff(instants[rows]) / step if step else np.array(steps_between(instants[rows]))
    return np.split(rows, np.flatnonzero(steps >= SHORTEST_BREAK) + 1)
