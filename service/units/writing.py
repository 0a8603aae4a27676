"""Storing a report and what follows from it, whether a caller or a stream has made it."""

import secrets
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from engine import Result, Spec, TrajectoryRow
from engine.hosting import to_instant
from service.alarms.store import AlarmStore, Source
from service.alarms.tables import alarms
from service.runtime.database import Row, insert_many, now
from service.runtime.statements import Statement
from service.units.tables import reports, units

BLANK = {
    "stage": 0,
    "status": "insufficient_data",
    "has_results": False,
    "readings": {},
    "stages": [],
}

_CHANGE = Statement(units.update().filter_by(id=sa.bindparam("unit")))


def columns_of(
    spec: Spec, readings: Mapping[str, float | None], grade: str | None, stages: list[Result]
) -> dict[str, Any]:
    """Returns the columns of a unit's row that are derived from its reports."""
    latest, values = stages[-1], {name: v for name, v in readings.items() if v is not None}
    return {
        "updated_at": now(),
        "grade": grade,
        "stage": latest["stage"],
        "status": "fault" if any(result["fault"] for result in stages) else latest["status"],
        "has_results": not values.keys().isdisjoint(spec.outputs),
        "finished": latest["progress"]["finished"] if "progress" in latest else None,
        "readings": values,
        "stages": stages,
    }


def add_report(
    connection: sa.Connection, unit: int, report: dict[str, Any], columns: dict[str, Any] | None
) -> None:
    """`columns` is None for a unit that has just been inserted with them."""
    if columns:
        _CHANGE.run(connection, columns | {"unit": unit})
    insert_many(connection, reports, [report | {"unit": unit, "received_at": now()}])


def of_stream(by: str) -> dict[str, Any]:
    """What every report of a stream has. None of them is a repeat."""
    return {"is_from_stream": True, "reported_by": by, "fingerprint": secrets.token_hex(16)}


def stored_row(row: TrajectoryRow) -> dict[str, Any]:
    time = row.get("time")
    return {"time": time and to_instant(time), "phase": row.get("phase"), "values": row["values"]}


def source_of(unit: Row) -> Source:
    return Source(unit.model, unit.version, None, unit.stream, unit.id, unit.unit_id)


def alarms_of(connection: sa.Connection, unit: Row) -> AlarmStore:
    return AlarmStore(connection, source_of(unit), is_clear=not unit.stages)  # it was never scored


def accepted_columns(connection: sa.Connection, unit: int, but: str = "") -> list[str]:
    """Returns the columns whose faults have been accepted in this batch."""
    query = sa.select(alarms.c.accepted_shift).filter_by(of_unit=unit)
    shifts = connection.scalars(query.where(alarms.c.accepted_at.is_not(None), alarms.c.id != but))
    return [column for shift in shifts for column in shift]
