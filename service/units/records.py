"""Reading and deleting recorded units."""

from datetime import datetime

import sqlalchemy as sa

from engine.hosting import HostedModel
from service.alarms import events
from service.registry import lookup
from service.registry.catalog import Catalog
from service.runtime.database import Database, Query, delete_gradually
from service.runtime.errors import NotFoundError
from service.units.explaining import explained
from service.units.reports import current_reports, record_of, reports_of
from service.units.schemas import (
    Outcome,
    PlacedRow,
    RecordedReading,
    Unit,
    UnitDetail,
    UnitFilter,
    UnitPage,
    UnitSelection,
)
from service.units.tables import units


def selected(name: str, wanted: UnitSelection) -> Query:
    fields = {"version", "status", "stage", "grade", "has_results", "finished", "stream"}
    equal = wanted.model_dump(include=fields, exclude_none=True)
    query = sa.select(units).filter_by(model=name, **equal)
    if wanted.search:
        query = query.where(units.c.unit_id.icontains(wanted.search, autoescape=True))
    if wanted.since:
        query = query.where(units.c.started_at >= wanted.since)
    return query.where(units.c.started_at < wanted.until) if wanted.until else query


def page(database: Database, name: str, wanted: UnitFilter) -> UnitPage:
    with database.reading() as connection:
        lookup.require_model(connection, name)
        found = UnitPage.of(connection, selected(name, wanted).order_by(units.c.id.desc()), wanted)
        _mark_off_spec(connection, name, found.items)
    return found


def describe(
    database: Database, catalog: Catalog, name: str, unit_id: str, is_explained: bool
) -> UnitDetail:
    with database.reading() as connection:
        row = connection.execute(sa.select(units).filter_by(model=name, unit_id=unit_id)).first()
        if row is None:
            raise _not_found(name, unit_id)
        reports = reports_of(connection, row.id)
        _mark_off_spec(connection, name, [unit := Unit.model_validate(row._mapping)])
    winners = current_reports(reports)
    if is_explained:
        unit.stages = list(explained(catalog.load(name, unit.version), row, reports))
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
    rows, bands = [], None
    if unit.finished is not None:
        record, hosted = record_of(row, reports), catalog.load(name, unit.version).hosted
        places = hosted.positions(record)
        bands = hosted.bands(unit.grade, record.shift) if record.shift else None
        for each, (phase, at) in zip(record.rows, places, strict=True):
            values = {name: v for name, v in each["values"].items() if not isinstance(v, str)}
            phase = phase or each["phase"]
            rows.append(PlacedRow(time=each["time"], phase=phase, at=at, values=values))
    return UnitDetail(
        **dict(unit), trajectory=rows, outcomes=outcomes, history=history, bands=bands
    )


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


def forget_old(database: Database, oldest: datetime) -> None:
    delete_gradually(database, units.c.id, units.c.updated_at < oldest)


def _mark_off_spec(connection: sa.Connection, name: str, some: list[Unit]) -> None:
    measured = [unit for unit in some if unit.has_results]
    specs = {v: lookup.spec_of(connection, name, v) for v in {unit.version for unit in measured}}
    for unit in measured:
        unit.off_spec_results = HostedModel.off_spec_results(specs[unit.version], unit.values)


def _not_found(name: str, unit_id: str) -> NotFoundError:
    return NotFoundError("unit_not_found", f"Model {name!r} has no unit {unit_id[:200]!r}.")
