"""The trends of a stream: its readings, its results and its laboratory results."""

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np
import polars as pl

from engine import Spec
from engine.hosting import Names
from service.datasets.table import Column, require_column
from service.registry import lookup
from service.runs.parts import Span
from service.runs.steps import WITH_THINNED, StepStore, scan
from service.runtime.database import Database
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings
from service.streams.definitions import find, version_to_read
from service.streams.history import column_of
from service.streams.laboratory import count_sampling_times
from service.trends.history import History, check_cells
from service.trends.schemas import TrendsRequest
from service.trends.steps import Arrays, StepReader, is_missing, joined, taken
from service.trends.thinning import edges_of, extremes

# So few take about as long as a call of 1,000 readings. They are read without a child process,
# which would double that, and would queue behind uploads.
_FEW_STEPS, _FEW_READINGS = 250_000, 10_000_000
# A step that is still a row, or that is sent, costs so many times as much as one in a block.
_SLOWER = 20
_MOST_COLUMNS = 50


class ReadPlan(NamedTuple):
    stream: int
    spec: Spec
    columns: list[str]
    steps: int
    span: Span  # from the first of those steps to the last, if they are to be thinned
    keeps_results: bool  # whether thinning leaves every laboratory result
    is_small: bool


def plan_for(database: Database, name: str, request: TrendsRequest) -> ReadPlan:
    if len(request.columns) > _MOST_COLUMNS:
        raise InvalidError("invalid_request", f"Ask for {_MOST_COLUMNS} `columns` at most.")
    span, results = request.span, 0
    with database.snapshot() as connection:
        stream = find(connection, name)
        spec = lookup.spec_of(connection, stream.model, version_to_read(connection, stream))
        store = StepStore(connection, stream.id)
        rows = store.count_rows(WITH_THINNED, span)
        if (count := rows + store.count_packed(WITH_THINNED, span)) > request.points:
            results = count_sampling_times(connection, stream.id, span)
            first, last = (store.parts(WITH_THINNED, span, 1, 0, end)[0] for end in (False, True))
            span = Span(int(first.times[0]), int(last.times[0]) + 1)
    names, columns = Names([*spec.sample_columns, *spec.scored_columns]), []
    for column in request.columns:
        complaint = f"The stream's model has no column {column!r}."
        columns.append(require_column(names, column, complaint))
    outputs = [] if spec.batches else spec.outputs  # a batch's are its unit's, and have no time
    columns = list(dict.fromkeys([*columns, *outputs]))
    work = count + _SLOWER * max(rows, min(count, request.points))
    is_small = work <= min(_FEW_STEPS, _FEW_READINGS / len(spec.measurements))
    return ReadPlan(stream.id, spec, columns, count, span, results <= request.points, is_small)


def in_child(settings: Settings, plan: ReadPlan, request: TrendsRequest) -> bytes:
    with closing(Database(settings)) as database:
        return read(database, plan, request)


def read(database: Database, plan: ReadPlan, request: TrendsRequest) -> bytes:
    """Thins as it reads, so that a longer period takes no more memory."""
    reader = StepReader(database, plan.stream, plan.spec, plan.columns)
    kept, total = [reader.no_steps()], 0
    parts = scan(database, plan.stream, WITH_THINNED, plan.span)
    for steps in reader.stretches(parts, request.span.until):
        total += len(steps["time"])
        if plan.steps > request.points:
            # The last span may go on in these steps, so what it has kept is weighed again.
            kept += _thinned(joined([kept.pop(), steps]), reader, plan, request.points)
        else:
            kept.append(steps)
        check_cells(sum(len(each["time"]) for each in kept) * len(plan.columns))

    steps = joined(kept)
    results = reader.results(steps)
    results.residuals = {
        n: each for n, each in results.residuals.items() if not np.isnan(each).all()
    }
    results.statuses = np.where(steps["status"], steps["status"], "insufficient_data")  # if thinned
    results.modes = steps["mode"] if any(steps["mode"]) else None
    time = Column("time", pl.Series(steps["time"]).cast(pl.Datetime("us")))
    columns = [column_of(name, steps["values", name], plan.spec) for name in plan.columns]
    history = History(total, steps["ordinal"], time, None, columns, results)
    return history.as_json(len(history.rows))


def _thinned(steps: Arrays, reader: StepReader, plan: ReadPlan, points: int) -> Iterator[Arrays]:
    """Yields what is kept of the spans before the last, and then of the last."""
    times, first, last = steps["time"], plan.span.since, plan.span.until - 1
    tags = {name: steps["values", name] for name in plan.columns}
    series = reader.results(steps).series()
    edges = edges_of(first, last, len(series) + len(tags), points)
    series += [cells for cells in tags.values() if cells.dtype != object]
    is_kept = (times == first) | (times == last)
    is_kept[extremes(times, series, edges)] = True
    if plan.keeps_results:
        for output in tags.keys() & plan.spec.outputs:
            is_kept |= ~is_missing(tags[output])
    is_last = times >= edges[edges <= times[-1]].max(initial=first)
    yield taken(steps, np.flatnonzero(is_kept & ~is_last))
    yield taken(steps, np.flatnonzero(is_kept & is_last))
