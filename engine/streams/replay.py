"""A table as if it were live: each row is a reading, and its results come late."""

from collections import Counter, deque
from collections.abc import Iterator
from typing import cast

import numpy as np

from engine.batches.tables import BatchTable
from engine.data.table import Table, as_array, as_times, kind_of
from engine.errors import SampleError
from engine.numerics.arrays import Array, Indices
from engine.series.clock import SECOND, in_order, to_time
from engine.spec.names import Names
from engine.streams.batches import BatchFollower
from engine.streams.follower import Follower
from engine.streams.past import REMEMBERED_STEPS
from engine.streams.readings import Parsed
from engine.streams.results import ReplayResult
from engine.streams.state import State

_ROWS_AT_ONCE = 1000


def replay(follower: Follower, table: Table, late: int, every: int) -> Iterator[ReplayResult]:
    if not 1 <= late <= REMEMBERED_STEPS or every < 1:
        raise SampleError(
            f"Results must be 1 to {REMEMBERED_STEPS:,} steps late, and at least 1 apart."
        )
    if isinstance(follower, BatchFollower):
        return _fold(follower, _of_batches(follower, table), late, every)
    columns = follower.scorer.reader.columns_of(table)
    if not columns.arrays.keys() & follower.parser.inputs:
        raise SampleError("The table has none of the model's process columns.")
    rows, instants = _times(follower, table, columns.row_count)
    return _fold(follower, _readings(follower, columns.arrays, rows, instants), late, every)


def _fold(
    follower: Follower, readings: Iterator[tuple[int, Parsed]], late: int, every: int
) -> Iterator[ReplayResult]:
    state, seen = State(), Counter[str]()
    coming: deque[tuple[int, Parsed]] = deque()
    for step, (row, reading) in enumerate(readings):
        while coming and coming[0][0] <= step:
            state = follower.step(state, coming.popleft()[1]).state
        revealed = {
            name: value for name, value in reading.results.items() if not seen[name] % every
        }
        seen.update(reading.results.keys())
        if revealed:
            coming.append((step + late, reading._replace(values=None, results=revealed)))
        state, (made,), _ = follower.step(
            state, reading._replace(values=reading.values or {}, results={})
        )
        yield cast(ReplayResult, {**made.result, "row": row + 1})


def _readings(
    follower: Follower, arrays: dict[str, Array], rows: Indices, instants: Indices
) -> Iterator[tuple[int, Parsed]]:
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        cells = zip(*(array[rows[part]].tolist() for array in arrays.values()), strict=True)
        for row, instant, values in zip(
            rows[part].tolist(), instants[part].tolist(), cells, strict=True
        ):
            try:
                named = dict(zip(arrays, values, strict=True))
                yield row, follower.parser.parse({"time": to_time(instant), "values": named})
            except SampleError as error:
                raise SampleError(f"Row {row + 1}: {error}") from None


def _of_batches(follower: BatchFollower, table: Table) -> Iterator[tuple[int, Parsed]]:
    """Batches that ran side by side are moved apart in time. Their results are left out."""
    batches = BatchTable(follower.judge, table, None, slice(None))
    rows = np.concatenate([np.arange(0), *batches.history.members])
    step, instants = round(follower.step_length or SECOND), np.zeros(len(rows))
    if follower.step_length:
        instants = np.round(batches.rows.times[rows] * SECOND)
    gaps = np.diff(instants)
    gaps = np.append(np.nan_to_num(instants[:1]), np.where(gaps > 0, gaps, step))
    outputs = follower.parser.outputs
    arrays = {n: c for n, c in batches.columns.items() if n not in outputs and kind_of(c) != "time"}
    return _readings(follower, arrays, rows, np.cumsum(gaps.astype(np.int64)))


def _times(follower: Follower, table: Table, count: int) -> tuple[Indices, Indices]:
    """The rows in order, and their times. A table without any begins in 1970."""
    given = {str(name): name for name in table}
    series = follower.scorer.layout.spec.series
    named = Names(given).find(series.time_column or "") if series else None
    for name in [named] if named else given:
        times = as_times(as_array(table[given[name]]))
        if kind_of(times) == "time" and np.isnat(times).mean() <= 0.5:
            rows = in_order(times := times.astype("datetime64[us]"))[0]
            # Rows that share a time follow each other by a microsecond.
            ties = np.arange(len(rows))
            return rows, np.maximum.accumulate(times[rows].astype(np.int64) - ties) + ties
    return np.arange(count), np.arange(count) * round(follower.step_length or SECOND)
