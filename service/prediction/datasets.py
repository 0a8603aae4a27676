"""Scoring every row of a stored dataset, in a child process."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from engine import Diagnosis, Model, Spec, TableResult
from engine.hosting import HostedModel, Names, listing
from service.datasets import store
from service.datasets.reading.vocabulary import IDENTIFIER
from service.datasets.table import Column, Table, with_labels
from service.datasets.writing import write_csv
from service.prediction.classes import names_of, score_columns
from service.prediction.performance import Performance
from service.prediction.schemas import (
    STATISTICS,
    Comparison,
    ComparisonRequest,
    DiagnosisRequest,
    ExplanationRequest,
    RowExplanations,
    StagePerformance,
    VersionPerformance,
)
from service.registry import versions
from service.runtime.database import Database
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings

Arrays = dict[str, NDArray[Any]]

_ROWS_AT_ONCE = 5000
_FLAGS = {"normal": "false", "fault": "true", "idle": "false"}


def load_for_scoring(
    settings: Settings, name: str, version: int, dataset_id: str
) -> tuple[Model, Table]:
    with closing(Database(settings)) as database:
        return versions.load(database, name, version), store.load(database, dataset_id)


def write_scores(
    settings: Settings, name: str, version: int, dataset_id: str, stage: int | None, path: Path
) -> None:
    model, table = load_for_scoring(settings, name, version, dataset_id)
    labels = labels_of(table)
    if batches := model.spec.batches:
        labels = [table.find(batches.id_column, "the dataset")]
    arrays = in_model_terms(table, model.spec)
    with path.open("wb") as file:
        for part, (rows, result, observed) in enumerate(scored(model, arrays, stage)):
            scores = [Column("row", pl.Series(rows + 1)), *_columns(model.spec, result, observed)]
            columns = with_labels(scores, [label.take(rows) for label in labels], position=1)
            write_csv(Table(columns), file, with_header=not part)


def compare(settings: Settings, name: str, request: ComparisonRequest) -> Comparison:
    with closing(Database(settings)) as database:
        models = {n: versions.load(database, name, n) for n in request.versions}
        table = store.load(database, request.dataset_id)
    found = []
    for version, model in models.items():
        arrays = in_model_terms(table, model.spec)
        stages = [_performance(model, stage, arrays) for stage in model.stages]
        found.append(VersionPerformance(version=version, stages=stages))
    return Comparison(model=name, dataset_id=request.dataset_id, versions=found)


def diagnose(settings: Settings, name: str, version: int, request: DiagnosisRequest) -> Diagnosis:
    model, table = load_for_scoring(settings, name, version, request.dataset_id)
    first, last = request.first_row, request.last_row or len(table)
    if not first <= last <= len(table):
        detail = f"Rows {first:,} to {last:,} are no period of the dataset's {len(table):,}."
        raise InvalidError("empty_period", detail)
    return model.diagnose(in_model_terms(table, model.spec), rows=slice(first - 1, last))


def explain(
    settings: Settings, name: str, version: int, request: ExplanationRequest
) -> RowExplanations:
    model, table = load_for_scoring(settings, name, version, request.dataset_id)
    if request.row > len(table):
        detail = f"The dataset has {len(table):,} rows, and so no row {request.row:,}."
        raise InvalidError("invalid_request", detail)
    arrays = in_model_terms(table, model.spec)
    return RowExplanations(
        explanations=model.explain(arrays, row=request.row - 1, stage=request.stage)
    )


def _performance(model: Model, stage: int, arrays: Arrays) -> StagePerformance:
    totals = Performance(model, stage)
    for _, result, observed in scored(model, arrays, stage):
        totals.add_flags(result["status"])
        totals.classes.add(result.get("classes", {}), observed)
        for name, estimates in result["predictions"].items():
            if name in observed:
                predicted = estimates["value"], estimates["lower"], estimates["upper"]
                totals.add_errors(name, observed[name], *predicted)
    return totals.performance()


def labels_of(table: Table) -> list[Column]:
    """Returns the columns that identify a row."""
    return [c for c in table.columns if c.kind != "number" or IDENTIFIER.fullmatch(c.name.lower())]


def in_model_terms(table: Table, spec: Spec) -> Arrays:
    """Returns the model's columns under its names, with NaN for missing data and sentinels."""
    by_name = {column.name: column for column in table.columns}
    names = Names(by_name).match(spec.sample_columns)
    raw, measurements = spec.raw_measurements, set(spec.measurements)
    columns = {name: by_name[found] for name in raw if (found := names.get(name))}
    if not columns:
        detail = f"The dataset has none of the model's columns: {listing(raw)}."
        raise InvalidError("column_not_found", detail)
    arrays = {}
    for name, column in columns.items():
        if name in spec.classes:
            arrays[name] = HostedModel.class_results(spec, name, column.as_written().to_numpy())
            continue
        if column.kind == "time" and name not in measurements:  # for a formula
            continue
        if column.kind != "number":
            detail = f"Column {column.name!r} holds {column.kind}, not numbers."
            raise InvalidError("unusable_data", f"{detail} Upload it with `number_columns`.")
        arrays[name] = column.values.to_numpy()
        if sentinels := spec.sentinels_of(name):
            arrays[name] = np.where(
                HostedModel.are_sentinels(arrays[name], sentinels), np.nan, arrays[name]
            )
    times = {spec.time_column, *spec.sources_of(spec.calculated)}
    for name in spec.sample_columns:
        if name not in arrays and (found := names.get(name)):
            column = by_name[found]
            is_kept = name in times or (column.kind == "number" and name != spec.grade_column)
            arrays[name] = (column.values if is_kept else column.as_text()).to_numpy()
    if spec.series and not spec.batches:  # the dynamics need the rows' times
        clocks = {name: column for name, column in by_name.items() if column.kind == "time"}
        if found := Names(clocks).find(spec.time_column or "") or next(iter(clocks), None):
            arrays.setdefault(spec.time_column or found, clocks[found].values.to_numpy())
    return arrays


def observed_in(arrays: Arrays, spec: Spec) -> Arrays:
    """Returns the outputs that a table holds or gives by a formula, without impossible results."""
    return HostedModel.with_calculated(spec, arrays, spec.outputs)


def scored(
    model: Model, arrays: Arrays, stage: int | None, span: slice = slice(None)
) -> Iterator[tuple[NDArray[Any], TableResult, Arrays]]:
    """Yields row numbers, results and observed outputs, in parts. A batch counts as one row, with
    the number of its first."""
    if model.spec.batches:
        result = model.score_table(arrays, stage=stage, rows=span)
        yield result["first_row"] - 1, result, result["observed"]
        return
    first, end, _ = span.indices(len(next(iter(arrays.values()))))
    observed = observed_in(arrays, model.spec)
    # With `series`, each part would have to go through its past again.
    size = max(end, 1) if model.spec.series else _ROWS_AT_ONCE
    for start in range(first, end, size):
        rows = slice(start, min(start + size, end))
        result = model.score_table(arrays, stage=stage, rows=rows)
        yield np.arange(rows.start, rows.stop), result, {n: c[rows] for n, c in observed.items()}


def _columns(spec: Spec, result: TableResult, observed: Arrays) -> Iterator[Column]:
    yield number_column("stage", result["stage"])
    yield _texts("status", result["status"])
    yield _texts("fault", result["status"], _FLAGS.get)
    if "mode" in result:
        yield _texts("mode", result["mode"])
    yield _texts("fault_block", result["fault_block"])
    yield _texts("first_contributor", result["first_contributor"])
    yield _texts("warnings", result["warnings"], " ".join)
    yield _texts("missing", result["missing"], listing)
    for statistic in STATISTICS:
        yield number_column(statistic, result[statistic]["value"])
        yield number_column(f"{statistic}_limit", result[statistic]["limit"])
    for name, estimates in result["predictions"].items():
        yield number_column(f"{name}_predicted", estimates["value"])
        yield number_column(f"{name}_lower", estimates["lower"])
        yield number_column(f"{name}_upper", estimates["upper"])
        if name in observed:
            yield number_column(f"{name}_observed", observed[name])
            yield number_column(f"{name}_error", observed[name] - estimates["value"])
    for name, found in result.get("classes", {}).items():
        yield from score_columns(name, found)
        if name in observed:
            yield Column(f"{name}_observed_class", names_of(spec, name, observed[name]))


def number_column(title: str, values: NDArray[Any]) -> Column:
    return Column(title, pl.Series(values.astype(float), nan_to_null=True))


def _texts(
    title: str, values: NDArray[Any], written: Callable[[Any], str | None] = lambda text: text
) -> Column:
    """Few of the values differ, so each is formatted only once."""
    entries = values.tolist()
    texts = {entry: written(entry) or None for entry in set(entries)}
    return Column(title, pl.Series([texts[entry] for entry in entries], dtype=pl.String))
