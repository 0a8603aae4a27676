"""Recorded units as a table to train on, with a row for each unit or for each row of a batch."""

from typing import Any, NamedTuple

import polars as pl
import sqlalchemy as sa

from engine import Spec, TrajectoryRow
from engine.hosting import label
from service.datasets.table import Column, Table, check_size, with_labels
from service.prediction.classes import names_by_number, results_column
from service.registry import lookup, versions
from service.runtime.database import Database, Row
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings
from service.units.records import selected
from service.units.reports import reports_of, trajectory_of
from service.units.schemas import UnitsDatasetRequest
from service.units.tables import units

_AT_ONCE = 2000


class _ExportRow(NamedTuple):
    unit: Row
    row: TrajectoryRow


def as_table(
    request: UnitsDatasetRequest, database: Database, settings: Settings
) -> tuple[str, Table]:
    query = selected(request.model, request).order_by(units.c.id).limit(_AT_ONCE)
    query = query.with_only_columns(*(column for column in units.c if column.name != "stages"))
    lines: list[_ExportRow] = []
    with database.reading() as connection:
        lookup.require_model(connection, request.model)
        rest, count = query, 0
        while found := connection.execute(rest).all():
            for unit in found:
                lines += _lines(connection, unit)
                check_size(len(lines), 0, settings)
            rest, count = query.where(units.c.id > found[-1].id), count + len(found)
    if not lines:
        raise InvalidError("empty_table", f"No recorded unit of {request.model!r} matches.")
    numbers = sorted({line.unit.version for line in lines}, reverse=True)
    specs = {n: versions.describe(database, request.model, n).spec for n in numbers}
    labels = [
        _column("unit_id", [unit.unit_id for unit, _ in lines]),
        _column("started_at", [unit.started_at.replace(tzinfo=None) for unit, _ in lines]),
        _column("status", [unit.status for unit, _ in lines]),
    ]
    columns = with_labels(_of_the_model(specs, lines), labels)
    notes = [f"Made from {count} recorded units of {request.model!r}."]
    return request.name or f"{request.model} units", Table(columns, notes)


def _lines(connection: sa.Connection, unit: Row) -> list[_ExportRow]:
    rows = [] if unit.finished is None else trajectory_of(reports_of(connection, unit.id))
    return [_ExportRow(unit, row) for row in rows] or [_ExportRow(unit, {"values": {}})]


def _of_the_model(specs: dict[int, Spec], lines: list[_ExportRow]) -> list[Column]:
    """`specs` are those of the units' versions, the newest first."""
    columns: dict[str, Column] = {}
    for spec in specs.values():
        words: dict[str | None, list[Any]] = {spec.grade_column: [unit.grade for unit, _ in lines]}
        if batches := spec.batches:
            words[batches.id_column] = [unit.unit_id for unit, _ in lines]
            words[batches.phase_column] = [row.get("phase") for _, row in lines]
            if any(times := [row.get("time") for _, row in lines]) and _is_timed(spec, lines):
                words[batches.time_column or "time"] = [t and t.replace(tzinfo=None) for t in times]
        for name, cells in words.items():
            if name and name not in columns and name not in spec.calculated:
                columns[name] = _column(name, cells)
        for name in (name for name in spec.classes if name not in (*columns, *spec.calculated)):
            columns[name] = results_column(spec, name, _classes(specs, name, lines))
        for name in (name for name in spec.sample_columns if name not in columns):
            cells = [row["values"].get(name, unit.readings.get(name)) for unit, row in lines]
            if spec.series and name == spec.series.time_column and not any(cells):
                continue
            if str in map(type, cells):
                values = pl.Series([label(cell) or None for cell in cells], dtype=pl.String)
            else:
                values = pl.Series(cells, dtype=pl.Float64)
            columns[name] = Column(name, values, spec.units.get(name))
    return list(columns.values())


def _classes(specs: dict[int, Spec], column: str, lines: list[_ExportRow]) -> pl.Series:
    """Each version has its own numbers for the classes."""
    names = {n: names_by_number(s, column) if column in s.classes else {} for n, s in specs.items()}
    results = ((names[unit.version], unit.readings.get(column)) for unit, _ in lines)
    return pl.Series(
        [own.get(each) or label(each) or None for own, each in results], dtype=pl.String
    )


def _is_timed(spec: Spec, lines: list[_ExportRow]) -> bool:
    """Whether batches are timed by their rows' time stamps, and not by a numeric column."""
    clock = spec.batches and spec.batches.time_column
    return not any(clock in row["values"] for _, row in lines)


def _column(name: str, cells: list[Any]) -> Column:
    return Column(name, pl.Series(cells, dtype=None if any(cells) else pl.String))
