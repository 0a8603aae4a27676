"""Puts the rows of a history on a time axis that is counted in steps."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from engine.data.sampling import SHORTEST_BREAK, in_order, steps_between
from engine.numerics.arrays import Array, Indices, Mask

SECOND = 1_000_000  # times are whole microseconds

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_instant(time: datetime) -> int:
    """Microseconds since 1970."""
    return ((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND


def to_time(instant: int) -> datetime:
    return _EPOCH + instant * _MICROSECOND


@dataclass(frozen=True)
class Clock:
    """The rows that have a time, in time order. A run is a period without a long gap."""

    rows: Indices  # of the training set
    positions: Array  # in steps
    step_seconds: float | None

    def among(self, is_kept: Mask) -> "Clock":
        """The clock of a training set that keeps only the marked rows."""
        kept = is_kept[self.rows]
        rows = (np.cumsum(is_kept) - 1)[self.rows[kept]]
        return Clock(rows, self.positions[kept], self.step_seconds)

    @property
    def starts(self) -> Indices:
        """Where each run begins, among `rows`."""
        return np.flatnonzero(np.diff(self.positions, prepend=-np.inf) >= SHORTEST_BREAK)

    def ages(self, rates: Array | None = None) -> Indices:
        """Whole lags since each row's run began. `rates` are the lags to a step, if not 1."""
        travelled = self.positions
        if rates is not None:
            travelled = np.cumsum(rates * np.diff(travelled, prepend=travelled[0]))
        began = np.repeat(travelled[self.starts], np.diff([*self.starts, len(self.rows)]))
        return np.asarray(np.floor(travelled - began + 0.5), dtype=np.int64)


def read_clock(times: Array | None, row_numbers: Indices) -> Clock:
    """Regular sampling sets the step. Otherwise each table row is a step, even if left out."""
    rows, step_seconds = np.arange(len(row_numbers)), None
    if times is None or np.isnat(times).mean() > 0.5:
        positions = row_numbers.astype(float)
    else:
        rows, step = in_order(times)
        instants = times[rows].astype(np.int64)
        if step:
            positions, step_seconds = instants / step, step / SECOND
        else:
            skipped = np.abs(np.diff(row_numbers[rows]))
            positions = np.cumsum([0, *np.maximum(skipped, steps_between(instants))], dtype=float)
    return Clock(rows, positions, step_seconds)
