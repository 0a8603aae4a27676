"""Recorded causes and remedies, and which of them an alarm resembles.

Resemblances are worked out whenever an alarm is read or sent, so they always have today's records.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import sqlalchemy as sa

from engine import FaultLibrary
from service.alarms.schemas import CauseFilter, CausePage, RecordedCause
from service.alarms.tables import alarms, causes
from service.runtime.database import Database, Row, now
from service.runtime.statements import Statement

Fields = Mapping[Any, Any]  # of an alarm's row

_MOST_NAMED = 5
_COPIED = "model", "kind", "version", "stream", "unit_id", "columns", "started_at", "since"
_RECORDS = sa.select(
    causes, (~sa.exists().where(alarms.c.id == causes.c.alarm_id)).label("is_alarm_deleted")
).order_by(causes.c.recorded_at.desc(), causes.c.alarm_id)
_OF_A_KIND = Statement(
    _RECORDS.where(causes.c.model == sa.bindparam("model"), causes.c.kind == sa.bindparam("kind"))
)
_REFINE = Statement(
    causes.update().where(
        causes.c.alarm_id == sa.bindparam("alarm"), causes.c.since == sa.bindparam("activation")
    )
)


class _Known:
    """The records of one model and one kind of alarm."""

    def __init__(self, connection: sa.Connection, model: str, kind: str) -> None:
        self._rows = _OF_A_KIND.run(connection, {"model": model, "kind": kind})
        self._by_alarm = {row.alarm_id: row for row in self._rows}
        self._library = FaultLibrary([row.signature for row in self._rows])

    def about(self, alarm: Fields) -> dict[str, Any]:
        own = self._by_alarm.get(alarm["id"])
        alike = self._library.resembling(_signature_of(alarm)) if self._rows else []
        others = [(self._rows[at], value) for at, value in alike if self._rows[at] is not own]
        return {
            "cause": own and own.cause,
            "remedy": own and own.remedy,
            "resembles": [row._asdict() | {"similarity": s} for row, s in others[:_MOST_NAMED]],
            "is_new": not others,
        }


def with_causes(connection: sa.Connection, found: Iterable[Fields]) -> list[dict[str, Any]]:
    """Adds to each alarm its own cause and remedy, and the records that it resembles."""
    known, completed = dict[tuple[str, str], _Known](), []
    for alarm in found:
        if (key := (alarm["model"], alarm["kind"])) not in known:
            known[key] = _Known(connection, *key)
        completed.append({**alarm, **known[key].about(alarm)})
    return completed


def page(database: Database, wanted: CauseFilter) -> CausePage:
    query = _RECORDS.where(causes.c.model == wanted.model) if wanted.model else _RECORDS
    with database.reading() as connection:
        return CausePage.of(connection, query, wanted)


def write(
    connection: sa.Connection, alarm_id: str, alarm: Row | None, words: dict[str, Any], by: str
) -> RecordedCause | None:
    """Corrects the alarm's record, or else makes one. None if there is neither record nor alarm."""
    words = words | {"recorded_at": now(), "recorded_by": by}
    change = causes.update().filter_by(alarm_id=alarm_id).values(words)
    if not connection.execute(change).rowcount:
        if not alarm:
            return None
        copied = {name: alarm._mapping[name] for name in _COPIED}
        copied |= {"alarm_id": alarm_id, "signature": _signature_of(alarm._mapping)}
        connection.execute(causes.insert().values(words | copied))
    written = connection.execute(_RECORDS.where(causes.c.alarm_id == alarm_id))
    return RecordedCause.model_validate(written.mappings().one())


def remove(connection: sa.Connection, alarm_id: str) -> bool:
    return bool(connection.execute(causes.delete().filter_by(alarm_id=alarm_id)).rowcount)


def refine(connection: sa.Connection, alarm: Row) -> None:
    """A record learns from the rest of its activation. A later one may be of another fault."""
    which = {"alarm": alarm.id, "activation": alarm.since}
    _REFINE.run(connection, which | {"signature": alarm.signature})


def _signature_of(alarm: Fields) -> dict[str, list[float]]:
    """A silence has none, and neither has an alarm from an earlier release."""
    return alarm["signature"] or FaultLibrary.rough_signature(alarm["diagnosis"], alarm["columns"])
