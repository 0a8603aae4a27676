"""Merging a unit's reports into its current readings."""

from collections.abc import Collection, Sequence
from datetime import datetime
from operator import itemgetter
from typing import Any

import sqlalchemy as sa

from engine import TrajectoryRow
from engine.hosting import UnitRecord, to_instant, to_time
from service.runtime.database import Row, now
from service.runtime.statements import Statement
from service.units.tables import reports

_OF_UNIT = Statement(sa.select(reports).filter_by(unit=sa.bindparam("unit")).order_by(reports.c.id))


def record_of(unit: Row, rows: Sequence[Row], accepted: Collection[str] = ()) -> UnitRecord:
    """`unit` is its row as it is stored, and `rows` are all its reports."""
    finished = next((row.finished for row in reversed(rows) if row.finished is not None), False)
    return UnitRecord(
        time=to_instant(now()),
        readings={column: row.readings[column] for column, row in current_reports(rows).items()},
        grade=next((row.grade for row in reversed(rows) if row.grade), None),
        history=next((row.history for row in reversed(rows) if row.history), ()),
        rows=trajectory_of(rows),
        finished=finished,
        number=unit.number or 0,
        accepted=accepted,
        earlier_values=unit.readings,
        earlier_grade=unit.grade,
        earlier_stages=unit.stages,
        has_progressed=bool(rows and rows[-1].trajectory) or finished != bool(unit.finished),
        began=to_instant(unit.started_at) if unit.started_at else 0,
        shift=unit.shift,
    )


def trajectory_of(rows: Sequence[Row]) -> list[TrajectoryRow]:
    """Rows stay in order of arrival, unless all have times. They are then merged by time."""
    given = standing_rows(rows)
    if all(each["time"] is not None for each in given):
        by_time: dict[int, dict[str, Any]] = {}
        for each in sorted(given, key=itemgetter("time")):
            first = by_time.get(each["time"], each)
            phase, values = each["phase"] or first["phase"], first["values"] | each["values"]
            by_time[each["time"]] = each | {"phase": phase, "values": values}
        given = list(by_time.values())
    times = (None if each["time"] is None else to_time(each["time"]) for each in given)
    pairs = zip(given, times, strict=True)
    return [{"time": t, "phase": each["phase"], "values": each["values"]} for each, t in pairs]


def standing_rows(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The reports' rows as they are stored, without those that a later report has set aside."""
    found: list[tuple[bool, dict[str, Any]]] = []
    for row in rows:
        if row.replaces:
            first, last = row.replaces
            found = [
                (is_fed, e) for is_fed, e in found if not (is_fed and first <= e["time"] <= last)
            ]
        found += [(row.is_from_stream, each) for each in row.trajectory or ()]
    return [each for _, each in found]


def current_reports(rows: Sequence[Row]) -> dict[str, Row]:
    """Picks for each column the last report to arrive, unless that one was measured earlier."""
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
    return _OF_UNIT.run(connection, {"unit": unit})
