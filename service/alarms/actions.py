"""What people do about an alarm. Each act is recorded with its change, or not at all."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Protocol

import sqlalchemy as sa

from service.alarms import causes, events, records
from service.alarms.schemas import Action, AlarmDetail, CauseRequest, RecordedCause
from service.alarms.tables import actions, alarms
from service.registry.catalog import Catalog, Loaded
from service.runtime.database import Database, Row, now
from service.runtime.errors import ConflictError, NotFoundError
from service.web.context import Context


class Owner(Protocol):
    """The stream or unit of an alarm. Making one locks it, which comes before locking the alarm."""

    def __init__(self, connection: sa.Connection, alarm: Row) -> None: ...

    def accept(
        self, loaded: Loaded, key: str, output: str | None
    ) -> tuple[dict[str, float], datetime]:
        """Returns the shift of each column, and the time at which the alarm ends.

        `output` is that of a residual alarm.
        """

    def undo(self, loaded: Loaded, key: str) -> None: ...


@dataclass(frozen=True)
class Owners:
    stream: type[Owner]
    unit: type[Owner]
    batch: type[Owner]  # a unit that a stream feeds

    def lock(self, connection: sa.Connection, alarm: Row) -> Owner:
        of_unit = self.batch if alarm.stream else self.unit
        return (of_unit if alarm.of_unit else self.stream)(connection, alarm)


def acknowledge(database: Database, alarm_id: str, reason: str | None, by: str) -> AlarmDetail:
    """The first acknowledgement is kept. A repeat without a reason counts as a retry."""
    with database.writing() as connection:
        alarm = records.find(connection, alarm_id, lock=True)
        if reason or alarm.acknowledged_by != by:
            _record(connection, alarm, "acknowledge", reason, by, _acknowledged(alarm, by))
        return records.describe(connection, alarm_id)


def shelve(
    database: Database, alarm_id: str, seconds: float | None, reason: str | None, by: str
) -> AlarmDetail:
    """Unshelves the alarm if `seconds` is None."""
    until = now() + timedelta(seconds=seconds) if seconds else None
    with database.writing() as connection:
        alarm = records.find(connection, alarm_id, lock=True)
        if until or alarm.is_shelved:
            action: Action = "shelve" if until else "unshelve"
            _record(connection, alarm, action, reason, by, {"shelved_until": until})
        return records.describe(connection, alarm_id)


def accept(context: Context, alarm_id: str, reason: str, by: str) -> AlarmDetail:
    """An alarm that has ended by itself leaves no shift to accept, and is only closed."""
    before = _find(context.database, alarm_id)
    if before.kind not in ("process", "residual"):
        detail = f"An alarm of kind {before.kind!r} has no shift to accept. Shelve it instead."
        raise ConflictError("not_a_shift", detail)
    loaded = context[Catalog].load(before.model, before.version) if before.is_active else None
    with context.database.writing() as connection:
        owner = context[Owners].lock(connection, before)
        alarm = records.find(connection, alarm_id, lock=True)
        if alarm.accepted_at is None:
            changes = _acknowledged(alarm, by) | {"accepted_at": now(), "accepted_shift": {}}
            if alarm.is_active:
                if not loaded or (alarm.model, alarm.version) != (loaded.name, loaded.version):
                    raise ConflictError("alarm_changed", "The alarm has just changed. Try again.")
                output = alarm.subject if alarm.kind == "residual" else None
                shift, time = owner.accept(loaded, alarm_id, output)
                changes |= {"accepted_shift": shift, "ended_at": max(time, alarm.since)}
            _record(connection, alarm, "accept", reason, by, changes)
            if alarm.is_active:
                events.record(connection, records.find(connection, alarm_id))
        return records.describe(connection, alarm_id)


def undo_acceptance(context: Context, alarm_id: str, reason: str | None, by: str) -> AlarmDetail:
    before = _find(context.database, alarm_id)
    try:
        loaded = context[Catalog].load(before.model, before.version)
    except NotFoundError:
        loaded = None  # and its acceptances have gone with it
    with context.database.writing() as connection:
        owner = context[Owners].lock(connection, before)
        alarm = records.find(connection, alarm_id, lock=True)
        if alarm.accepted_at is None:
            raise ConflictError("not_accepted", f"Alarm {alarm_id} has no acceptance to undo.")
        if loaded:
            owner.undo(loaded, alarm_id)
        changes = {"accepted_at": None, "accepted_shift": None}
        _record(connection, alarm, "undo_acceptance", reason, by, changes)
        return records.describe(connection, alarm_id)


def record_cause(
    database: Database, alarm_id: str, request: CauseRequest, by: str
) -> RecordedCause:
    """It also acknowledges the alarm, so that a later fault is an alarm of its own."""
    with database.writing() as connection:
        alarm = records.find_any(connection, alarm_id, lock=True)
        if not (written := causes.write(connection, alarm_id, alarm, request.model_dump(), by)):
            raise records.not_found(alarm_id)
        if alarm:
            words = request.cause + (f"\nRemedy: {request.remedy}" if request.remedy else "")
            _record(connection, alarm, "record_cause", words, by, _acknowledged(alarm, by))
        return written


def remove_cause(database: Database, alarm_id: str, by: str) -> None:
    with database.writing() as connection:
        alarm = records.find_any(connection, alarm_id, lock=True)
        if not causes.remove(connection, alarm_id):
            raise NotFoundError("cause_not_found", f"No cause is recorded for alarm {alarm_id!r}.")
        if alarm:
            _record(connection, alarm, "remove_cause", None, by, _acknowledged(alarm, by))


def _find(database: Database, alarm_id: str) -> Row:
    with database.reading() as connection:
        return records.find(connection, alarm_id)


def _acknowledged(alarm: Row, by: str) -> dict[str, Any]:
    return {
        "acknowledged_at": alarm.acknowledged_at or now(),
        "acknowledged_by": alarm.acknowledged_by or by,
    }


def _record(
    connection: sa.Connection,
    alarm: Row,
    action: Action,
    reason: str | None,
    by: str,
    changes: dict[str, Any],
) -> None:
    connection.execute(alarms.update().filter_by(id=alarm.id).values(changes))
    done = {"action": action, "done_at": now(), "done_by": by, "reason": reason}
    until = changes.get("shelved_until")
    connection.execute(actions.insert().values(alarm=alarm.id, shelved_until=until, **done))
