"""The trends of a stream: its readings, its results and its laboratory results."""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from engine import Spec
from engine.hosting import HostedModel, Names
from service.datasets.table import Column, Numbers, require_column
from service.prediction.classes import ClassLog, amounts_of
from service.prediction.schemas import STATISTICS
from service.registry import lookup
from service.runs.steps import AS_REVISED, Step, StepStore, scan
from service.runtime.database import Database
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings
from service.streams.definitions import find, version_to_read
from service.streams.history import cells_of, column_of, place_results, residual_of
from service.streams.laboratory import results_during
from service.trends.history import History, Results
from service.trends.schemas import TrendsRequest

# A period that has more than this is sampled evenly.
_MOST_STEPS, _MOST_CELLS = 150_000, 5_000_000
# So few are read without a child process, so that a live page does not queue behind uploads.
_FEW_STEPS, _FEW_READINGS = 2000, 200_000
_MOST_COLUMNS = 50
_AT_ONCE = 2000


class ReadPlan(NamedTuple):
    stream: int
    spec: Spec
    columns: list[str]
    steps: int

    @property
    def is_small(self) -> bool:
        return self.steps <= min(_FEW_STEPS, _FEW_READINGS / len(self.spec.measurements))

    @property
    def steps_apart(self) -> int:
        width = len(self.columns) + 2 * len(STATISTICS) + 6 * len(self.spec.outputs)
        width += sum(map(len, self.spec.classes.values()))
        return max(ceil(self.steps / min(_MOST_STEPS, _MOST_CELLS / width)), 1)


def plan_for(database: Database, name: str, request: TrendsRequest) -> ReadPlan:
    if len(request.columns) > _MOST_COLUMNS:
        raise InvalidError("invalid_request", f"Ask for {_MOST_COLUMNS} `columns` at most.")
    with database.snapshot() as connection:
        stream = find(connection, name)
        spec = lookup.spec_of(connection, stream.model, version_to_read(connection, stream))
        count = StepStore(connection, stream.id).count(AS_REVISED, request.span)
    names, columns = Names([*spec.sample_columns, *spec.scored_columns]), []
    for column in request.columns:
        complaint = f"The stream's model has no column {column!r}."
        columns.append(require_column(names, column, complaint))
    results = [] if spec.batches else spec.outputs  # a batch's are its unit's, and have no time
    return ReadPlan(stream.id, spec, list(dict.fromkeys([*columns, *results])), count)


def in_child(settings: Settings, plan: ReadPlan, request: TrendsRequest) -> bytes:
    with closing(Database(settings)) as database:
        return read(database, plan, request)


def read(database: Database, plan: ReadPlan, request: TrendsRequest) -> bytes:
    spec = plan.spec
    # A stream's calculated outputs are stored with its results. Windows depend on idle steps.
    calculated = [c for c in plan.columns if c in spec.calculated and c not in spec.outputs]
    tested = [each.column for each in spec.running] if calculated else []
    wanted = dict.fromkeys([*plan.columns, *spec.sources_of([*calculated, *tested])])
    names = Names(wanted)
    stamps, statuses, numbers, classes = [], [], [], ClassLog(spec)
    amounts, modes = amounts_of(spec), []
    cells: dict[str, list[Any]] = {column: [] for column in wanted}
    meant: dict[str, str | None] = {}  # a source may spell a name in another case
    for time, ordinal, _, _, values, grade, result in _steps(database, plan, request):
        meant |= {name: names.find(name) for name in values.keys() - meant.keys()}
        named = {meant[name]: value for name, value in values.items()} | {spec.grade_column: grade}
        for column, found in cells.items():
            found.append(named.get(column))
        stamps.append((time, ordinal))
        statuses.append((result["status"], bool(result.get("alarms"))))
        numbers.append(_numbers(result, amounts))
        classes.add(result)
        modes.append(result.get("mode"))

    times, ordinals = np.array(stamps, dtype=np.int64).reshape(-1, 2).T
    arrays = {column: cells_of(found) for column, found in cells.items()}
    if len(times):
        place_results(results_during(database, plan.stream, spec, request), times, arrays)
    if calculated:
        clock = {spec.time_column: times.astype("datetime64[us]")} if spec.time_column else {}
        arrays |= HostedModel.with_calculated(spec, arrays | clock, calculated)
    columns = [column_of(name, arrays[name], spec) for name in plan.columns]
    time_column = Column("time", pl.Series(times).cast(pl.Datetime("us")))
    history = History(plan.steps, ordinals, time_column, None, columns)
    history.results = _results(statuses, numbers, amounts, classes)
    history.results.modes = np.array(modes, dtype=object) if any(modes) else None
    return history.as_json(request.points)


def _steps(database: Database, plan: ReadPlan, request: TrendsRequest) -> Iterator[Step]:
    parts = scan(database, plan.stream, AS_REVISED, request.span)
    return islice((step for part in parts for step in part.steps()), 0, None, plan.steps_apart)


def _numbers(result: dict[str, Any], outputs: list[str]) -> list[float | None]:
    statistics = (result[name] or {} for name in STATISTICS)
    estimates = (result["predictions"].get(output, {}) for output in outputs)
    numbers = [each.get(key) for each in statistics for key in ("value", "limit")]
    numbers += [each.get(key) for each in estimates for key in ("value", "lower", "upper")]
    checks = (result.get("residuals", {}).get(output) for output in outputs)
    return numbers + [n for each in checks for n in (residual_of(each) if each else [None] * 3)]


def _results(
    statuses: list[tuple[str, bool]],
    rows: list[list[float | None]],
    outputs: list[str],
    classes: ClassLog,
) -> Results:
    first = 2 * len(STATISTICS)
    lines: Numbers = np.array(rows, dtype=float).reshape(-1, first + 6 * len(outputs)).T
    predicted, residuals = lines[first:].reshape(2, len(outputs), 3, len(rows))
    return Results(
        statuses=np.array([status for status, _ in statuses], dtype=object),
        is_in_alarm=np.array([is_in_alarm for _, is_in_alarm in statuses], dtype=bool),
        statistics={name: lines[2 * i : 2 * i + 2] for i, name in enumerate(STATISTICS)},
        predictions=dict(zip(outputs, predicted, strict=True)),
        residuals={
            name: each
            for name, each in zip(outputs, residuals, strict=True)
            if not np.isnan(each).all()
        },
        probabilities={name: each["probabilities"] for name, each in classes.as_table().items()},
    )
