"""A stream's stored steps: listed with their results, or as columns."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import orjson
import polars as pl
import sqlalchemy as sa

from engine import Spec
from engine.hosting import HostedModel, InputLimits, Names, label, to_instant
from service.datasets.table import Column, Integers
from service.runs.parts import BEFORE_ALL, Part, Span
from service.runs.steps import AS_ANSWERED, AS_REVISED, SET_ASIDE, StepStore
from service.runtime.database import Database, Row
from service.runtime.errors import InvalidError
from service.streams.definitions import find
from service.streams.schemas import ResultPaging
from service.streams.tables import streams

_SENT_AT_ONCE = 200


def page(database: Database, name: str, wanted: ResultPaging) -> bytes:
    """Returns JSON, since validating each stored result would take longer than computing it did."""
    if wanted.revised and wanted.set_aside:
        raise InvalidError("invalid_request", "Ask for `revised` or for `set_aside`, not for both.")
    view = AS_REVISED if wanted.revised else SET_ASIDE if wanted.set_aside else AS_ANSWERED
    with database.snapshot() as connection:
        store, span = StepStore(connection, find(connection, name).id), wanted.span
        total = store.count(view, span)
        parts = store.parts(view, span, wanted.limit, wanted.offset, wanted.newest_first)
    way = -1 if wanted.newest_first else 1
    items = [result for part in parts for result in part.values("result")[::way]]
    return orjson.dumps({"items": items, "total": total})


class StreamPosition(NamedTuple):
    id: int
    name: str
    time: int  # of its last step
    rewinds: int
    rewound_to: int | None

    def resumed(self, time: int, rewinds: int) -> int:
        """Where a reader goes on who had got to that time, when it knew of so many rewinds."""
        return time if rewinds == self.rewinds else min(time, self.rewound_to or 0)


def positions(connection: sa.Connection) -> list[StreamPosition]:
    query = sa.select(*streams.c["id", "name", "last_step_at", "rewinds", "rewound_to"])
    return [
        StreamPosition(stream, name, to_instant(time) if time else BEFORE_ALL, *rest)
        for stream, name, time, *rest in connection.execute(
            query.where(streams.c.name.is_not(None))
        )
    ]


class Answer(NamedTuple):
    time: int
    result: bytes  # JSON


def results_after(database: Database, stream: int, time: int) -> list[Answer]:
    """Returns the next few results. A stream's steps commit in the order of their times."""
    with database.snapshot() as connection:
        parts = StepStore(connection, stream).parts(AS_ANSWERED, Span(time + 1), _SENT_AT_ONCE)
    pairs = (zip(part.times.tolist(), part.values("result"), strict=True) for part in parts)
    return [Answer(time, orjson.dumps(result)) for time, result in chain.from_iterable(pairs)]


def table_to_score(spec: Spec, parts: Sequence[Part]) -> dict[str, Any]:
    """The steps' readings, under the names of that spec."""
    known, given = Names(spec.sample_columns), (key for p in parts for key in p.keys("values"))
    columns = {found: column for column in dict.fromkeys(given) if (found := known.find(column))}
    table: dict[str, Any] = {
        column: [value for part in parts for value in part.values("values", as_sent)]
        for column, as_sent in columns.items()
    }
    if spec.time_column:
        table[spec.time_column] = times_of(parts).astype("datetime64[us]")
    if spec.grade_column:
        table[spec.grade_column] = [grade for part in parts for grade in part.values("grade")]
    return table


def times_of(parts: Sequence[Part]) -> Integers:
    return np.concatenate([part.times for part in parts])


def place_results(results: Sequence[Row], times: Integers, into: dict[str, Any]) -> Counter[str]:
    """Puts each result at the last step up to its time, as a stream does. Counts the rest."""
    reach = InputLimits.gap_steps * float(np.median(np.diff(times))) if len(times) > 1 else 0
    rows = np.searchsorted(times, [time for time, _, _ in results], "right") - 1
    left_out = Counter[str]()
    for row, (time, output, value) in zip(rows.tolist(), results, strict=True):
        if row < 0 or time - times.item(row) > reach:
            left_out["have no step at their time"] += 1
            continue
        if output not in into:
            into[output] = np.full(len(times), np.nan)
        elif not math.isnan(into[output][row]):
            left_out["share their step with a later one"] += 1
        into[output][row] = value
    return left_out


def cells_of(values: list[float | str | None]) -> Any:
    return np.array(values, object if str in set(map(type, values)) else float)


def column_of(name: str, values: Any, spec: Spec) -> Column:
    if values.dtype == object:  # a state that says whether the plant runs
        return Column(name, pl.Series([label(v) or None for v in values], dtype=pl.String))
    sentinels = spec.sentinels_of(name)
    values[HostedModel.are_sentinels(values, sentinels)] = np.nan
    return Column(name, pl.Series(values, nan_to_null=True), spec.units.get(name), sentinels)


def residual_of(check: Mapping[str, Any]) -> list[float]:
    """An entry of a step's `residuals` as it is charted: the result and its two limits, each less
    what was expected."""
    return [check[key] - check["expected"] for key in ("measured", "lower", "upper")]
