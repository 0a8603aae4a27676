"""Bringing a batch's unit into line with its revised stream, by one more report."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from types import SimpleNamespace
from typing import Any, cast

import sqlalchemy as sa

from engine import SampleError
from engine.hosting import Run, StreamBatch, UnitOutput, to_instant
from service.alarms.found_late import match_alarms
from service.alarms.tables import alarms
from service.registry.catalog import Loaded
from service.runtime.database import Row, now
from service.units import writing
from service.units.reports import current_reports, record_of, reports_of, standing_rows
from service.units.tables import reports, units

BY_REVISION = "revision"  # stands for the caller of a report


@dataclass
class UnitRevision:
    """What the stream now says of a unit."""

    after: int | None = None  # the time after which `rows` stand for the stream's earlier ones
    until: int | None = None  # and up to which, if the revision has yet to get to the batch's end
    rows: list[dict[str, Any]] = field(default_factory=list)
    batch: StreamBatch | None = None  # whose constants and grade replace the stream's earlier ones
    results: dict[str, float | None] = field(default_factory=dict)
    finished: bool | None = None
    columns: dict[str, Any] = field(default_factory=dict)  # further changes to the unit's row


def revise_unit(
    connection: sa.Connection, unit: Row, loaded: Loaded, revision: UnitRevision, time: int
) -> None:
    """The unit is locked. It is judged anew from all its reports, so what others sent counts too.

    Alarms that have lost their cause end at that time, and none is raised.
    """
    earlier = reports_of(connection, unit.id)
    report = _rows(earlier, revision) | {"readings": _readings(earlier, loaded, revision)}
    grade = revision.batch and revision.batch.grade
    is_reported = any(r.grade == unit.grade for r in earlier if r.grade and not r.is_from_stream)
    report["grade"] = None if is_reported or grade == unit.grade else grade
    is_same = revision.finished in (None, unit.finished)
    report["finished"] = None if is_same else revision.finished
    has_news = any(report.values()) or not is_same
    if not (has_news or revision.columns):
        return

    report |= writing.of_stream(BY_REVISION)
    added = cast(Row, SimpleNamespace(**dict.fromkeys(reports.c.keys()) | report))
    record = record_of(unit, [*earlier, added], writing.accepted_columns(connection, unit.id))
    record = record._replace(shift=revision.columns.get("shift", unit.shift))
    judged = None
    with suppress(SampleError):  # a stream can feed more rows than can be judged at once
        judged = Run(loaded.hosted, None).step([record])[0].unit
    if judged and (batch := revision.batch):
        judged.batch = batch.id
    readings, stages = loaded.hosted.completed(record.readings), (judged or unit).stages
    columns = writing.columns_of(loaded.model.spec, readings, record.grade, stages)
    connection.execute(units.update().filter_by(id=unit.id).values(columns | revision.columns))
    if has_news:
        writing.add_report(connection, unit.id, report, None)
    if judged:
        _settle_alarms(connection, unit, judged, report["readings"], revision, time)


def constants_from_others(earlier: Sequence[Row], loaded: Loaded, until: int) -> dict[str, Any]:
    """The inputs that callers had reported to a unit by then, and its stream has not replaced."""
    known = [row for row in earlier if row.is_from_stream or to_instant(row.received_at) <= until]
    final = set(loaded.hosted.result_columns).difference(loaded.hosted.result_inputs)
    return {
        name: row.readings[name]
        for name, row in current_reports(known).items()
        if not row.is_from_stream and name not in final
    }


def _rows(earlier: Sequence[Row], revision: UnitRevision) -> dict[str, Any]:
    """Only the period in which something has changed is reported again."""
    if (after := revision.after) is None:
        return {}
    fed = standing_rows([row for row in earlier if row.is_from_stream])
    before, anew = ({row["time"]: row for row in some} for some in (fed, revision.rows))
    times = (t for t in before | anew if after < t <= (revision.until or t))
    if not (changed := [time for time in times if before.get(time) != anew.get(time)]):
        return {}
    first, last = min(changed), max(changed)
    rows = [row for row in revision.rows if first <= row["time"] <= last]
    return {"replaces": [first, last], "trajectory": rows or None}


def _readings(earlier: Sequence[Row], loaded: Loaded, revision: UnitRevision) -> dict[str, Any]:
    """What another caller has reported last is never replaced."""
    winners, wanted = current_reports(earlier), dict[str, Any]()
    if revision.batch:
        own: Mapping[str, Any] = dict.fromkeys(winners) | revision.batch.constants
        others = {*loaded.hosted.result_columns, *loaded.model.spec.calculated}
        wanted = {name: value for name, value in own.items() if name not in others}
    changes = {}
    for name, value in (wanted | revision.results).items():
        row = winners.get(name)
        if (row.is_from_stream and row.readings[name] != value) if row else value is not None:
            changes[name] = value
    return changes


def _settle_alarms(
    connection: sa.Connection,
    unit: Row,
    judged: UnitOutput,
    readings: Mapping[str, Any],
    revision: UnitRevision,
    time: int,
) -> None:
    if revision.until is None:
        topics = [each.activation.topic for each in judged.alarms]
        writing.alarms_of(connection, unit).follow([], time, topics)
    # A result that came after its batch's end is in no step, so its alarm has not been looked for.
    known = sa.select(alarms.c.subject).filter_by(of_unit=unit.id, kind="off_spec")
    new = readings.keys() & revision.results.keys() - set(connection.scalars(known))
    if found := [e for e in judged.alarms if e.activation.topic in product(["off_spec"], new)]:
        steps = [(to_instant(now()), found)]
        match_alarms(connection, writing.source_of(unit), steps, lambda *_: set())
