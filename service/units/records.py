"""Reading recorded units, turning them into a dataset, and forgetting them."""

from datetime import timedelta

import polars as pl
import sqlalchemy as sa

from service.alarms import events
from service.datasets.table import Column, Table, check_size, named
from service.registry import lookup, versions
from service.runtime.database import Database, Query, delete_gradually, now
from service.runtime.errors import InvalidError, NotFoundError
from service.runtime.settings import Settings
from service.units.reports import reports_of, standing
from service.units.schemas import (
    Outcome,
    RecordedReading,
    Unit,
    UnitDetail,
    UnitFilter,
    UnitPage,
    UnitsDatasetRequest,
    UnitSelection,
)
from service.units.tables import units

_AT_ONCE = 2000


def selected(name: str, wanted: UnitSelection) -> Query:
    equal = wanted.model_dump(
        include={"version", "status", "stage", "grade", "has_results"}, exclude_none=True
    )
    query = sa.select(units).filter_by(model=name, **equal)
    if wanted.search:
        query = query.where(units.c.unit_id.icontains(wanted.search, autoescape=True))
    if wanted.since:
        query = query.where(units.c.started_at >= wanted.since)
    return query.where(units.c.started_at < wanted.until) if wanted.until else query


def page(database: Database, name: str, wanted: UnitFilter) -> UnitPage:
    with database.reading() as connection:
        lookup.require_model(connection, name)
        return UnitPage.of(connection, selected(name, wanted).order_by(units.c.id.desc()), wanted)


def describe(database: Database, name: str, unit_id: str) -> UnitDetail:
    with database.reading() as connection:
        row = (
            connection.execute(sa.select(units).filter_by(model=name, unit_id=unit_id))
            .mappings()
            .first()
        )
        if row is None:
            raise _not_found(name, unit_id)
        reports = reports_of(connection, row["id"])
    unit, winners = Unit.model_validate(row), standing(reports)
    outcomes = [
        Outcome(
            stage=result["stage"],
            column=column,
            observed=observed,
            predicted=estimate["value"],
            error=observed - estimate["value"],
            inside_interval=estimate["lower"] <= observed <= estimate["upper"],
        )
        for result in unit.stages
        for column, estimate in result["predictions"].items()
        if (observed := unit.values.get(column)) is not None
    ]
    history = [
        RecordedReading(
            column=column, value=value, is_current=winners[column] is report, **report._asdict()
        )
        for report in reports
        for column, value in report.readings.items()
    ]
    return UnitDetail(**dict(unit), outcomes=outcomes, history=history)


def delete(database: Database, name: str, unit_id: str) -> None:
    with database.writing() as connection:
        locked = sa.select(units.c.id).filter_by(model=name, unit_id=unit_id).with_for_update()
        if (unit := connection.scalar(locked)) is None:
            raise _not_found(name, unit_id)
        events.end_all(connection, of_unit=unit)
        connection.execute(units.delete().filter_by(id=unit))


def uses_of_version(connection: sa.Connection, name: str, version: int) -> list[str]:
    query = sa.select(sa.func.count()).where(units.c.model == name, units.c.version == version)
    count = connection.scalar(query)
    return [f"{count} recorded units"] if count else []


def forget_old(database: Database, days: float) -> None:
    delete_gradually(database, units.c.id, units.c.updated_at < now() - timedelta(days=days))


def as_table(
    request: UnitsDatasetRequest, database: Database, settings: Settings
) -> tuple[str, Table]:
    query = selected(request.model, request).order_by(units.c.id).limit(_AT_ONCE)
    query = query.with_only_columns(*(column for column in units.c if column.name != "stages"))
    with database.reading() as connection:
        lookup.require_model(connection, request.model)
        rows = list(connection.execute(query))
        while rows and (more := connection.execute(query.where(units.c.id > rows[-1].id)).all()):
            rows += more
            check_size(len(rows), 0, settings)
    if not rows:
        raise InvalidError("empty_table", f"No recorded unit of {request.model!r} matches.")
    numbers = sorted({row.version for row in rows}, reverse=True)
    specs = [versions.describe(database, request.model, number).spec for number in numbers]
    measured = {
        name: spec.units.get(name)
        for spec in specs
        for name in [*spec.measurements, *spec.state_columns]
    }
    columns = [
        Column(name, pl.Series([row.readings.get(name) for row in rows], dtype=pl.Float64), unit)
        for name, unit in measured.items()
    ]
    labels = [
        Column("unit_id", pl.Series([row.unit_id for row in rows])),
        Column("started_at", pl.Series([row.started_at.replace(tzinfo=None) for row in rows])),
        Column("status", pl.Series([row.status for row in rows])),
    ]
    if grade_column := next((spec.grade_column for spec in specs if spec.grade_column), None):
        columns.insert(
            0, Column(grade_column, pl.Series([row.grade for row in rows], dtype=pl.String))
        )
    every = named([*columns, *labels], [])  # in a clash of names, the model's columns keep theirs
    notes = [f"Made from {len(rows)} recorded units of {request.model!r}."]
    return request.name or f"{request.model} units", Table(every[-3:] + every[:-3], notes)


def _not_found(name: str, unit_id: str) -> NotFoundError:
    return NotFoundError("unit_not_found", f"Model {name!r} has no unit {unit_id[:200]!r}.")
