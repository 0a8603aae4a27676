"""Tags that stop changing or reporting, for longer than they do in that phase of good batches."""

from typing import NamedTuple

import numpy as np

from engine.batches.curves import PhaseRows
from engine.data.flatlines import SHORTEST_FLATLINE
from engine.numerics.arrays import Array, Mask

FLAT, SILENT = range(2)

_FEWEST_ROWS, _LEAST_SHARE = 10, 0.2  # in a short batch, a flatline need last only this share of it
_LIMIT_FACTOR = 3  # times the longest normal run
_MOSTLY = 0.5  # a tag that can be flat for this share of a phase is flat by nature there
_IGNORED = 0.05  # the share of training batches in which a sensor may itself have been stuck


class Flatlines(NamedTuple):
    """The arrays have an entry for each tag, and the last three a row for each of the two kinds."""

    values: Array  # the last readings
    runs: Array  # the current runs, as shares of their limits
    peaks: Array  # the longest runs
    phases: Array  # in which the runs were when they last passed their limits

    @classmethod
    def start(cls, tags: int) -> "Flatlines":
        return cls(np.full(tags, np.nan), *np.zeros((3, 2, tags)))

    def after(self, values: Array, steps: Array, limits: Array, phase: int) -> "Flatlines":
        """Each row adds its share of its phase's limit, so that a run carries on across phases.
        `steps` is the time that each row took, in the training data's rows."""
        is_counted, is_reset, last = _events(values, self.values)
        runs = _runs(is_counted * steps[:, None] / limits[:, None], is_reset, self.runs)
        before = np.concatenate([self.runs[:, None], runs[:, :-1]], axis=1)
        phases = np.where(((runs > 1) & (before <= 1)).any(axis=1), phase, self.phases)
        return Flatlines(last, runs[:, -1], np.maximum(self.peaks, runs.max(axis=1)), phases)


def learn_flatline_limits(rows: PhaseRows, is_monitored: Mask, batch_rows: float) -> Array:
    """The rows for which each tag may be flat, and silent, in a phase. Infinity is no limit."""
    nothing, limits = np.full(len(is_monitored), np.nan), np.full((2, len(is_monitored)), np.inf)
    longest = []
    for start, stop in zip(rows.starts, rows.ends + 1, strict=True):
        is_counted, is_reset, _ = _events(rows.values[start:stop], nothing)
        runs = _runs(1.0 * is_counted, is_reset, np.zeros(limits.shape)).max(axis=1)
        readings = np.maximum(is_reset[SILENT].sum(axis=0) - 1, 1)
        longest.append([*runs, runs[FLAT] / readings, runs[SILENT] / (stop - start)])
    if not longest:
        return limits
    lengths, shares = np.split(np.quantile(longest, 1 - _IGNORED, axis=0, method="higher"), 2)
    is_judged = is_monitored & np.array([shares[FLAT] < _MOSTLY, shares[SILENT] < 1])
    shortest = np.clip(round(_LEAST_SHARE * batch_rows), _FEWEST_ROWS, SHORTEST_FLATLINE)
    allowed = np.maximum(_LIMIT_FACTOR * lengths, shortest)
    return np.where(is_judged, allowed + 0.5, limits)  # between rows, where rounding cannot matter


def _events(values: Array, last: Array) -> tuple[Array, Array, Array]:
    """The rows that lengthen a run and those that end one, as kinds x rows x tags, and the last
    readings. A row without any reading is a dead feed, which is no fault of a sensor."""
    padded, is_read = np.vstack([last, values]), ~np.isnan(values)
    places = np.arange(len(padded))[:, None] * ~np.isnan(padded)
    held = np.take_along_axis(padded, np.maximum.accumulate(places), axis=0)
    is_same, is_silent = values == held[:-1], ~is_read & is_read.any(axis=1, keepdims=True)
    return np.array([is_same, is_silent]), np.array([is_read & ~is_same, is_read]), held[-1]


def _runs(amounts: Array, is_reset: Array, before: Array) -> Array:
    """The sums of `amounts` since the last reset."""
    totals = before[:, None] + amounts.cumsum(axis=1)
    return np.asarray(totals - np.maximum.accumulate(totals * is_reset, axis=1))
