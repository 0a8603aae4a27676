"""Reading alarms, and deleting old ones."""

from datetime import datetime
from functools import partial
from typing import get_args

import sqlalchemy as sa

from engine import AlarmKind
from service.alarms.causes import with_causes
from service.alarms.schemas import Alarm, AlarmDetail, AlarmFilter, AlarmPage
from service.alarms.tables import actions, alarms, causes, events
from service.runtime.database import Database, Query, Row, delete_gradually, now
from service.runtime.errors import NotFoundError

_IS_ACTIVE = alarms.c.ended_at.is_(None)
_IS_ACKNOWLEDGED = alarms.c.acknowledged_at.is_not(None)


def page(database: Database, wanted: AlarmFilter) -> AlarmPage:
    equal = wanted.model_dump(include={"stream", "model", "unit_id", "kind"}, exclude_none=True)
    query = _with_states().where(*(alarms.c[name] == value for name, value in equal.items()))
    for is_wanted, condition in (
        (wanted.is_active, _IS_ACTIVE),
        (wanted.is_acknowledged, _IS_ACKNOWLEDGED),
        (wanted.is_shelved, _is_shelved()),
        (wanted.is_found_late, alarms.c.is_found_late),
    ):
        if is_wanted is not None:
            query = query.where(condition if is_wanted else ~condition)
    if wanted.since:
        query = query.where(_IS_ACTIVE | (alarms.c.ended_at >= wanted.since))
    if wanted.until:
        query = query.where(alarms.c.started_at < wanted.until)
    newest = alarms.c.raised_at.desc(), alarms.c.since.desc(), alarms.c.id
    with database.reading() as connection:
        complete = partial(with_causes, connection)
        return AlarmPage.of(connection, query.order_by(*newest), wanted, complete)


def find(connection: sa.Connection, alarm_id: str, lock: bool = False) -> Row:
    if (row := find_any(connection, alarm_id, lock)) is None:
        raise not_found(alarm_id)
    return row


def find_any(connection: sa.Connection, alarm_id: str, lock: bool = False) -> Row | None:
    query = _with_states().where(alarms.c.id == alarm_id)
    return connection.execute(query.with_for_update() if lock else query).first()


def not_found(alarm_id: str) -> NotFoundError:
    return NotFoundError("alarm_not_found", f"There is no alarm {alarm_id!r}.")


def describe(connection: sa.Connection, alarm_id: str) -> AlarmDetail:
    (alarm,) = with_causes(connection, [find(connection, alarm_id)._mapping])
    done = connection.execute(sa.select(actions).filter_by(alarm=alarm_id).order_by(actions.c.id))
    return AlarmDetail.model_validate(alarm | {"actions": done.mappings().all()})


def has_active(
    stream: sa.ColumnElement[int], unit: sa.ColumnElement[int], unshelved: bool = False
) -> sa.ColumnElement[bool]:
    """Whether the stream or the unit has an active alarm."""
    conditions = [_IS_ACTIVE, ~_is_shelved()] if unshelved else [_IS_ACTIVE]
    owners = alarms.c.of_stream == stream, alarms.c.of_unit == unit
    return sa.or_(*(sa.exists().where(owner, *conditions) for owner in owners))


def active(connection: sa.Connection, streams: list[int], units: list[int]) -> list[Alarm]:
    query = _with_states().where(_IS_ACTIVE).order_by(alarms.c.raised_at.desc())
    owners = alarms.c.of_stream.in_(streams), alarms.c.of_unit.in_(units)
    found = [row for owner in owners for row in connection.execute(query.where(owner)).mappings()]
    return [Alarm.model_validate(each) for each in with_causes(connection, found)]


def has_unhandled(unit: sa.ColumnElement[int]) -> sa.ColumnElement[bool]:
    return sa.exists().where(alarms.c.of_unit == unit, *_is_unhandled())


def count_unhandled(database: Database) -> dict[str, int]:
    """Counts the active alarms that are neither acknowledged nor shelved, by kind."""
    query = sa.select(alarms.c.kind, sa.func.count()).group_by(alarms.c.kind)
    counts = database.rows(query.where(*_is_unhandled()))
    return dict.fromkeys(get_args(AlarmKind), 0) | dict(map(tuple, counts))


def forget_old(database: Database, oldest: datetime) -> None:
    """An accepted alarm is kept, since its shift may still be the stream's normal. So is one
    with a recorded cause, since later alarms refer to it."""
    is_old = (alarms.c.raised_at < oldest) & ~sa.exists().where(causes.c.alarm_id == alarms.c.id)
    delete_gradually(database, alarms.c.id, is_old & ~_IS_ACTIVE & alarms.c.accepted_at.is_(None))
    delete_gradually(database, events.c.id, events.c.recorded_at < oldest)


def _with_states() -> Query:
    return sa.select(
        alarms,
        _IS_ACTIVE.label("is_active"),
        _IS_ACKNOWLEDGED.label("is_acknowledged"),
        _is_shelved().label("is_shelved"),
    )


def _is_unhandled() -> list[sa.ColumnElement[bool]]:
    return [_IS_ACTIVE, ~_IS_ACKNOWLEDGED, ~_is_shelved()]


def _is_shelved() -> sa.ColumnElement[bool]:
    return alarms.c.shelved_until.is_not(None) & (alarms.c.shelved_until > now())
