"""What a unit's reports add up to."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from service.runtime.database import Row
from service.units.tables import reports


class Known(NamedTuple):
    """Of a unit, from all its reports."""

    readings: dict[str, float | None]  # None where one was withdrawn
    grade: str | None
    history: Sequence[dict[str, float | None]]

    @property
    def values(self) -> dict[str, float]:
        return {column: value for column, value in self.readings.items() if value is not None}


def known_from(rows: Sequence[Row]) -> Known:
    return Known(
        readings={column: row.readings[column] for column, row in standing(rows).items()},
        grade=next((row.grade for row in reversed(rows) if row.grade), None),
        history=next((row.history for row in reversed(rows) if row.history), ()),
    )


def standing(rows: Sequence[Row]) -> dict[str, Row]:
    """For each column, the last report to arrive, unless that one was measured earlier."""
    winners: dict[str, Row] = {}
    latest: dict[str, datetime] = {}
    for row in rows:
        for column in row.readings:
            if row.measured_at:
                latest[column] = max(latest.get(column, row.measured_at), row.measured_at)
            if not row.measured_at or row.measured_at == latest[column]:
                winners[column] = row
    return winners


def reports_of(connection: sa.Connection, unit: int) -> Sequence[Row]:
    return connection.execute(sa.select(reports).filter_by(unit=unit).order_by(reports.c.id)).all()
