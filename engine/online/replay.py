"""A table as if it were live: each row is a reading, and its results come late."""

from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from engine.batches.scorer import BatchScorer
from engine.batches.tables import BatchTable
from engine.data.class_columns import with_class_numbers
from engine.data.sampling import in_order
from engine.data.table import Table, as_array, as_times, in_seconds, kind_of, labels_of
from engine.errors import SampleError
from engine.numerics.arrays import Array, Indices, Mask
from engine.online.assembly import OnlineModel
from engine.online.events import ParsedReading
from engine.online.outputs import ReplayResult, unshared
from engine.online.records import REMEMBERED_STEPS
from engine.online.state import State
from engine.online.step import step
from engine.series.clock import SECOND
from engine.spec.names import Names

Numbered = Iterator[tuple[int, ParsedReading]]  # each with its row of the table

_ROWS_AT_ONCE = 1000


class Schedule(NamedTuple):
    """The rows of a table that become steps."""

    arrays: dict[str, Array]  # the whole columns, under the model's names
    rows: Indices
    instants: Indices
    repeats: int  # the rows that are no steps, because another has their time


def replay(
    model: OnlineModel, table: Table, late: int, every: int, is_brief: bool = False
) -> Iterator[ReplayResult]:
    """`is_brief` is as for `step`."""
    if not 1 <= late <= REMEMBERED_STEPS or every < 1:
        raise SampleError(
            f"Results must be 1 to {REMEMBERED_STEPS:,} steps late, and at least 1 apart."
        )
    steps = schedule(model, with_class_numbers(table, model.scorer.layout.classes))
    return _fold(model, _events(_readings(model, steps), late, every), is_brief)


def schedule(model: OnlineModel, table: Table) -> Schedule:
    if model.batches:
        arrays, rows, instants = _of_batches(model, model.batches, table)
    else:
        columns = model.scorer.reader.columns_of(table)
        if not columns.arrays.keys() & model.parser.inputs:
            raise SampleError("The table has none of the model's process columns.")
        arrays, (rows, instants) = columns.arrays, times_of(model, table, columns.row_count)
    arrays, is_step = _one_step_per_time(model, arrays, rows, instants)
    # A row whose time goes back follows the one before it by a microsecond.
    ticks = np.arange(np.count_nonzero(is_step))
    instants = np.maximum.accumulate(instants[is_step] - ticks) + ticks
    return Schedule(arrays, rows[is_step], instants, len(rows) - len(ticks))


def _one_step_per_time(
    model: OnlineModel, arrays: dict[str, Array], rows: Indices, instants: Indices
) -> tuple[dict[str, Array], Mask]:
    """As on a stream, the first process reading of a time is its step, and gets its last results.

    Returns the columns with those results moved, and which of the rows are steps.
    """
    distinct, time_of = np.unique(instants, return_inverse=True)
    if len(distinct) == len(rows):
        return arrays, np.ones(len(rows), dtype=bool)
    is_process = np.zeros(len(rows), dtype=bool)
    for name in arrays.keys() & model.parser.inputs:
        is_process |= _are_given(arrays[name][rows])
    ranked = np.lexsort((~is_process, time_of))
    steps = ranked[np.unique(time_of[ranked], return_index=True)[1]]
    arrays = arrays.copy()
    for name in arrays.keys() & model.parser.results:
        given = np.flatnonzero(_are_given(arrays[name][rows]))[::-1]
        times, last = np.unique(time_of[given], return_index=True)
        column = arrays[name] = arrays[name].copy()
        column[rows[steps[times]]] = column[rows[given[last]]]
    return arrays, np.isin(np.arange(len(rows)), steps)


def _are_given(cells: Array) -> Mask:
    return np.asarray(labels_of(cells) != "" if kind_of(cells) == "text" else cells == cells)


def _fold(model: OnlineModel, events: Numbered, is_brief: bool) -> Iterator[ReplayResult]:
    state = State()
    # Each step may come with a result. A step of a batch holds far more than one of a stream.
    while some := list(
        islice(events, model.scorer.at_once if model.batches else 4 * model.at_once)
    ):
        state, outputs = step(model, state, [event for _, event in some], is_brief=is_brief)
        for (row, _), output in zip(some, outputs, strict=True):
            for made in (output.checked() if output.skipped else output).steps:
                result = cast(ReplayResult, unshared(made.result))
                result["row"] = row + 1
                yield result


def _events(readings: Numbered, late: int, every: int) -> Numbered:
    """A result that is 1 step late comes with its own reading, and so can be an input of that."""
    seen, coming = defaultdict[str, int](int), deque[tuple[int, ParsedReading]]()
    for number, (row, reading) in enumerate(readings):
        while coming and coming[0][0] <= number:
            yield row, coming.popleft()[1]
        time, values, revealed, grade, batch, inputs, _, _, notes = reading
        if every > 1:
            revealed = {name: v for name, v in revealed.items() if not seen[name] % every}
            for name in reading.results:
                seen[name] += 1
        if revealed:
            result = ParsedReading(time, None, revealed, grade, batch, inputs, None, False, notes)
            coming.append((number + late, result))
        if inputs:
            inputs = {name: v for name, v in inputs.items() if name in revealed and late == 1}
        yield row, ParsedReading(time, values or {}, {}, grade, batch, inputs, None, False, notes)


def _readings(model: OnlineModel, steps: Schedule) -> Numbered:
    arrays, rows, instants, _ = steps
    if model.batches:  # no batch's result corrects the next
        arrays = {name: cells for name, cells in arrays.items() if name not in model.parser.results}
    arrays = {n: in_seconds(c) if kind_of(c) == "time" else c for n, c in arrays.items()}
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        cells = zip(*(array[rows[part]].tolist() for array in arrays.values()), strict=True)
        for row, instant, values in zip(
            rows[part].tolist(), instants[part].tolist(), cells, strict=True
        ):
            try:
                yield row, model.parser.parse_at(instant, dict(zip(arrays, values, strict=True)))
            except SampleError as error:
                raise SampleError(f"Row {row + 1}: {error}") from None


def _of_batches(
    model: OnlineModel, scorer: BatchScorer, table: Table
) -> tuple[dict[str, Array], Indices, Indices]:
    """The columns, and the rows in order with their times. Batches that ran side by side are moved
    apart in time."""
    batches = BatchTable(scorer, table, None, slice(None))
    rows = np.concatenate([np.arange(0), *batches.history.members])
    interval, instants = round(model.step_length or SECOND), np.zeros(len(rows))
    if model.step_length:
        instants = np.round(batches.rows.times[rows] * SECOND)
    gaps = np.diff(instants)
    gaps = np.append(np.nan_to_num(instants[:1]), np.where(gaps > 0, gaps, interval))
    timed = model.parser.sources - {scorer.options.time_column}
    arrays = {n: c for n, c in batches.columns.items() if kind_of(c) != "time" or n in timed}
    # An id that the table uses again has its number, so that its batches stay apart.
    ids = arrays[scorer.options.id_column] = np.full(len(batches.rows.times), "", dtype=object)
    for name, members in zip(batches.history.ids, batches.history.members, strict=True):
        ids[members] = name
    if scorer.reference.unit == "seconds":  # rows that share a time within a batch still do
        is_repeat = (np.diff(batches.rows.times[rows]) == 0) & (ids[rows[1:]] == ids[rows[:-1]])
        gaps[1:][is_repeat] = 0
    return arrays, rows, np.cumsum(gaps.astype(np.int64))


def times_of(model: OnlineModel, table: Table, count: int) -> tuple[Indices, Indices]:
    """The rows in order, and their times. A table without any begins in 1970."""
    given = {str(name): name for name in table}
    series = model.scorer.layout.spec.series
    named = Names(given).find(series.time_column or "") if series else None
    for name in [named] if named else given:
        times = as_times(as_array(table[given[name]]))
        if kind_of(times) == "time" and np.isnat(times).mean() <= 0.5:
            rows = in_order(times := times.astype("datetime64[us]"))[0]
            return rows, times[rows].astype(np.int64)
    return np.arange(count), np.arange(count) * round(model.step_length or SECOND)
