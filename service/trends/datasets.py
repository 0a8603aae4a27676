"""The trends of a stored dataset, and of its scores, in a child process."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from engine import TableResult
from engine.hosting import HostedModel, Names, to_instant
from service.datasets import labels, store
from service.datasets.schemas import Dataset
from service.datasets.table import Column, Integers, Numbers, Table, require_column
from service.prediction.datasets import in_model_terms, number_column, scored
from service.prediction.schemas import STATISTICS
from service.registry import versions
from service.runtime.database import Database
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings
from service.trends.history import History, Results
from service.trends.schemas import DatasetTrendsRequest, ScoreTrendsRequest


def of_columns(settings: Settings, dataset_id: str, request: DatasetTrendsRequest) -> bytes:
    with closing(Database(settings)) as database:
        dataset = store.describe(database, dataset_id)
        naming = labels.time_column(dataset), labels.id_column(dataset)
        source = _Source(database, dataset, request, *naming)
    return source.history(source.rows).as_json(request.points)


def of_scores(settings: Settings, name: str, version: int, request: ScoreTrendsRequest) -> bytes:
    """A batch is placed at its first row."""
    with closing(Database(settings)) as database:
        model = versions.load(database, name, version)
        dataset, spec = store.describe(database, request.dataset_id), model.spec
        names = Names(column.name for column in dataset.columns)
        ids = spec.batches and names.find(spec.batches.id_column)
        ids = ids or labels.id_column(dataset, spec.sample_columns)
        time = names.find(spec.series.time_column or "") if spec.series else None
        time, used = time or labels.time_column(dataset), map(names.find, spec.sample_columns)
        calculated = [name for name in request.columns if name in spec.calculated]
        raw = [name for name in request.columns if name not in calculated]
        source = _Source(
            database, dataset, request.model_copy(update={"columns": raw}), time, ids, used
        )
    arrays, wanted = in_model_terms(source.table, spec), source.rows
    span = slice(wanted.min(), wanted.max() + 1) if len(wanted) else slice(0, 1)
    rows, results, observed = zip(*scored(model, arrays, request.stage, span), strict=True)

    positions = np.full(dataset.rows, -1)
    positions[np.concatenate(rows)] = np.arange(sum(map(len, rows)))
    wanted = wanted[positions[wanted] >= 0]
    history, order = source.history(wanted), positions[wanted]
    history.results = _results(results, order)
    inputs = (name for name in calculated if name not in spec.outputs)
    for column, cells in HostedModel.with_calculated(spec, arrays, inputs).items():
        history.columns.append(Column.of(column, cells[wanted]))
    history.columns += [
        number_column(output, _joined(observed, output)[order]) for output in observed[0]
    ]
    return history.as_json(request.points)


class _Source:
    """The columns that a request needs, and its `rows`: counted from 0, in order of time."""

    def __init__(
        self,
        database: Database,
        dataset: Dataset,
        request: DatasetTrendsRequest,
        time_column: str | None,
        id_column: str | None,
        others: Iterable[str | None] = (),
    ) -> None:
        known = Names(column.name for column in dataset.columns)

        def find(name: str) -> str:
            return require_column(known, name, f"There is no column {name!r} in the dataset.")

        self._shown = list(dict.fromkeys(map(find, request.columns)))
        self._id = find(request.id_column) if request.id_column else id_column
        self._time = find(request.time_column) if request.time_column else time_column
        if any(column.name == self._time and column.kind != "time" for column in dataset.columns):
            raise InvalidError("no_time_column", f"Column {self._time!r} does not hold times.")
        names = {*self._shown, *filter(None, [self._id, self._time, *others])}
        self.table = store.load(database, dataset.id, names) if names else Table([])
        self._columns = {column.name: column for column in self.table.columns}
        self.rows = self._chosen(request, dataset.rows)

    def history(self, rows: Integers) -> History:
        columns = self._columns
        time, ids = (columns[name].take(rows) if name else None for name in (self._time, self._id))
        return History(len(rows), rows + 1, time, ids, [columns[n].take(rows) for n in self._shown])

    def _chosen(self, request: DatasetTrendsRequest, count: int) -> Integers:
        rows = np.arange(count)[request.first_row - 1 : request.last_row]
        if request.rows is not None:
            if (last := max(request.rows, default=0)) > count:
                detail = f"`rows` names row {last:,} of only {count:,}."
                raise InvalidError("invalid_request", detail)
            rows = rows[np.isin(rows + 1, request.rows)]
        if not self._time:
            if request.since or request.until:
                detail = "The dataset has no times. Use `first_row` and `last_row`."
                raise InvalidError("no_time_column", detail)
            return rows
        column = self._columns[self._time].values
        times = column.to_physical().fill_null(0).to_numpy()[rows]
        is_wanted = np.ones(len(rows), dtype=bool)
        if request.rows is None or request.since or request.until:  # or it was asked for by name
            is_wanted &= column.is_not_null().to_numpy()[rows]
        if request.since:
            is_wanted &= times >= to_instant(request.since)
        if request.until:
            is_wanted &= times < to_instant(request.until)
        return np.asarray(rows[is_wanted][np.argsort(times[is_wanted], kind="stable")])


def _results(parts: tuple[TableResult, ...], order: Integers) -> Results:
    def stacked(of_parts: list[Any], *keys: str) -> Numbers:
        return np.array([_joined(of_parts, key)[order] for key in keys], dtype=float)

    tables: list[Mapping[str, Any]] = list(parts)
    return Results(
        statuses=_joined(tables, "status")[order],
        modes=_joined(tables, "mode")[order] if "mode" in tables[0] else None,
        statistics={n: stacked([t[n] for t in tables], "value", "limit") for n in STATISTICS},
        predictions={
            output: stacked([t["predictions"][output] for t in tables], "value", "lower", "upper")
            for output in parts[0]["predictions"]
        },
        probabilities={
            output: {
                name: _joined((t["classes"][output]["probabilities"] for t in tables), name)[order]
                for name in found["probabilities"]
            }
            for output, found in parts[0].get("classes", {}).items()
        },
    )


def _joined(parts: Iterable[Mapping[str, Any]], key: str) -> Any:
    return np.concatenate([part[key] for part in parts])
