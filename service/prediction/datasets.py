"""Scoring every row of a stored dataset, in a child process."""

from collections import deque
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import polars as pl

from engine import Model, Result, SampleError
from engine.hosting import Names, listing
from engine.scoring.readings import Values
from service.datasets import store
from service.datasets.reading.vocabulary import IDENTIFIER
from service.datasets.table import Column, Table, frame_of, named
from service.datasets.writing import write_csv
from service.prediction.performance import Tally
from service.prediction.schemas import Comparison, ComparisonRequest, VersionPerformance
from service.registry import versions
from service.runtime.database import Database
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings

Cell = float | str | None

_ROWS_AT_ONCE = 5000
_STATISTICS = ("t2", "spe", "residual_t2")
_TEXTS = ("status", "fault", "fault_block", "first_contributor", "warnings", "missing")


def write_scores(
    settings: Settings, name: str, version: int, dataset_id: str, stage: int | None, path: Path
) -> None:
    with closing(Database(settings)) as database:
        model = Model.from_bytes(versions.content(database, name, version))
        table = store.load(database, dataset_id)
    labels = [
        c for c in table.columns if c.kind != "number" or IDENTIFIER.fullmatch(c.name.lower())
    ]
    present = Names(column.name for column in table.columns)
    outputs = {output: bool(present.find(output)) for output in model.spec.outputs}
    names = ["stage", *_TEXTS, *(n + end for n in _STATISTICS for end in ("", "_limit"))]
    for output, is_observed in outputs.items():
        ends = ["predicted", "lower", "upper", *(["observed", "error"] if is_observed else [])]
        names += [f"{output}_{end}" for end in ends]
    rows = (
        _cells(results[0], values, outputs) for values, results in _scored(model, table, [stage])
    )
    with path.open("wb") as file:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            cells = zip(*islice(rows, _ROWS_AT_ONCE), strict=True)
            scores = [
                Column(title, pl.Series(own, dtype=pl.String if title in _TEXTS else pl.Float64))
                for title, own in zip(names, cells, strict=True)
            ]
            count = len(scores[0].values)
            numbers = Column("row", pl.int_range(start + 1, start + count + 1, eager=True))
            own_labels = [column.holding(column.values.slice(start, count)) for column in labels]
            first, *rest = named([numbers, *scores, *own_labels], [])  # ours keep their names
            ordered = [first, *rest[len(scores) :], *rest[: len(scores)]]
            write_csv(Table(ordered), file, with_header=not start)


def compare(settings: Settings, name: str, request: ComparisonRequest) -> Comparison:
    with closing(Database(settings)) as database:
        models = {
            n: Model.from_bytes(versions.content(database, name, n)) for n in request.versions
        }
        table = store.load(database, request.dataset_id)
    found = []
    for version, model in models.items():
        tallies = [Tally(stage) for stage in model.summary.stages]
        for values, results in _scored(model, table, list(model.stages)):
            for tally, result in zip(tallies, results, strict=True):
                tally.add_flag(result)
                tally.add_errors(result, values)
        stages = [tally.performance() for tally in tallies]
        found.append(VersionPerformance(version=version, stages=stages))
    return Comparison(model=name, dataset_id=request.dataset_id, versions=found)


def _scored(
    model: Model, table: Table, stages: list[int | None]
) -> Iterator[tuple[Values, list[Result]]]:
    """Each row's readings, and its result at each of the stages. Earlier rows are its history."""
    spec, names = model.spec, Names(column.name for column in table.columns)
    columns = {n: table.find(n, "the dataset") for n in spec.measurements if names.find(n)}
    if not columns:
        detail = f"The dataset has none of the model's columns: {listing(spec.measurements)}."
        raise InvalidError("column_not_found", detail)
    for column in columns.values():
        if column.kind != "number":
            detail = f"Column {column.name!r} holds {column.kind}, not numbers."
            raise InvalidError("unusable_data", f"{detail} Upload it with `number_columns`.")
    grades = pl.repeat(None, len(table), eager=True)
    if spec.grade_column and names.find(spec.grade_column):
        grades = table.find(spec.grade_column, "the dataset").as_text()
    readings = [
        own.values.set(own.values.is_in(spec.sentinels_of(name)), None)
        if spec.sentinels_of(name)
        else own.values
        for name, own in columns.items()
    ]
    history: deque[Values] = deque(maxlen=max(block.lags for block in spec.blocks))
    for number, (grade, *cells) in enumerate(frame_of([grades, *readings]).iter_rows(), 1):
        values, earlier = dict(zip(columns, cells, strict=True)), list(history)
        try:
            yield (
                values,
                [model.score(values, stage=s, grade=grade, history=earlier) for s in stages],
            )
        except SampleError as error:
            raise SampleError(f"Row {number}: {error}") from None
        history.append(values)


def _cells(result: Result, values: Values, outputs: dict[str, bool]) -> list[Cell]:
    cells: list[Cell] = [
        result["stage"],
        result["status"],
        None if result["fault"] is None else str(result["fault"]).lower(),
        result["fault_block"],
        result["contributors"][0]["column"] if result["contributors"] else None,
        " ".join(warning["code"] for warning in result["warnings"]) or None,
        listing(result["missing"]) or None,
    ]
    for statistic in (result["t2"], result["spe"], result["residual_t2"]):
        cells += [statistic["value"], statistic["limit"]] if statistic else [None] * 2
    for name, is_observed in outputs.items():
        own, observed = result["predictions"].get(name), values.get(name)
        cells += [own["value"], own["lower"], own["upper"]] if own else [None] * 3
        if is_observed:
            cells += [observed, observed - own["value"] if own and observed is not None else None]
    return cells
