"""The log of alarms' starts and ends, from which all notifications are sent.

An event is written in its alarm's own transaction. Those commit in any order, so a reader who went
by their ids could miss one. Readers therefore number the committed events, one reader at a time.
"""

import secrets
from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa

from service.alarms.causes import with_causes
from service.alarms.schemas import Alarm, AlarmEvent
from service.alarms.tables import alarms, events, last_event
from service.runtime.database import Database, Row, insert_many, now

_AT_ONCE = 500
_UNNUMBERED = sa.select(events.c.id).filter_by(number=None).order_by(events.c.id)


def is_shelved(alarm: Row) -> bool:
    return alarm.shelved_until is not None and alarm.shelved_until > now()


def record(connection: sa.Connection, alarm: Row, **changes: Any) -> None:
    """Logs that the alarm has started, or that it has ended if it has an end time."""
    if alarm.is_withheld:
        return
    fields = alarm._asdict() | changes
    fields["is_active"] = fields["ended_at"] is None
    fields |= {"is_acknowledged": bool(alarm.acknowledged_at), "is_shelved": is_shelved(alarm)}
    event = AlarmEvent(
        id=f"evt_{secrets.token_hex(12)}",
        type="alarm.started" if fields["is_active"] else "alarm.ended",
        timestamp=now(),
        data=Alarm.model_validate(with_causes(connection, [fields])[0]),
    )
    row = {"alarm": alarm.id, "stream": alarm.stream, "kind": alarm.kind}
    row |= {"recorded_at": event.timestamp, "content": event.model_dump_json().encode()}
    insert_many(connection, events, [row])


def end_all(connection: sa.Connection, **owner: int) -> None:
    """Ends the active alarms of a stream or a unit that is being deleted."""
    ending = alarms.update().filter_by(**owner, ended_at=None).values(ended_at=now())
    for alarm in connection.execute(ending.returning(alarms)).all():
        record(connection, alarm)


def announce_unshelved(database: Database) -> None:
    """Announces the alarms that returned while shelved, and are still active afterwards."""
    is_off = alarms.c.shelved_until.is_(None) | (alarms.c.shelved_until <= now())
    due = alarms.c.is_withheld == sa.true(), alarms.c.ended_at.is_(None), is_off
    for (alarm_id,) in database.rows(sa.select(alarms.c.id).where(*due)):
        change = alarms.update().where(alarms.c.id == alarm_id, *due).values(is_withheld=False)
        with database.writing() as connection:
            if alarm := connection.execute(change.returning(alarms)).first():
                record(connection, alarm)


def latest(database: Database) -> int:
    """Numbers all committed events, and returns the last number."""
    while True:
        with database.reading() as connection:
            if connection.scalar(_UNNUMBERED.limit(1)) is None:
                return int(connection.execute(sa.select(last_event.c.number)).scalar_one())
        with database.writing() as connection:
            locked = sa.select(last_event.c.number).with_for_update()
            last = int(connection.execute(locked).scalar_one())
            found = connection.scalars(_UNNUMBERED.limit(_AT_ONCE)).all()
            for number, event in enumerate(found, last + 1):
                connection.execute(events.update().filter_by(id=event).values(number=number))
            connection.execute(last_event.update().values(number=last + len(found)))


def among(
    streams: Collection[str] | None, kinds: Collection[str] | None = None
) -> sa.ColumnElement[bool]:
    """Selects events by stream and by kind. None selects all."""
    wanted = (events.c.stream, streams), (events.c.kind, kinds)
    return sa.and_(sa.true(), *(column.in_(values) for column, values in wanted if values))


def after(
    database: Database, number: int, until: int, wanted: sa.ColumnElement[bool]
) -> tuple[Sequence[Row], int]:
    """Returns the next few events, and the number to go on from. `until` comes from `latest`."""
    if until <= number:
        return [], number
    query = sa.select(events).where(events.c.number > number, events.c.number <= until, wanted)
    found = database.rows(query.order_by(events.c.number).limit(_AT_ONCE))
    return found, found[-1].number if len(found) == _AT_ONCE else until


def numbered(database: Database, numbers: Collection[int]) -> Sequence[Row]:
    query = sa.select(events).where(events.c.number.in_(numbers)).order_by(events.c.number)
    return database.rows(query)


def count_after(connection: sa.Connection, number: int, wanted: sa.ColumnElement[bool]) -> int:
    is_later = events.c.number.is_(None) | (events.c.number > number)
    return connection.scalar(sa.select(sa.func.count()).where(is_later, wanted)) or 0
