"""Alarms that a revision finds in a stream's past. They are listed, and nobody is told of them."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from engine.hosting import ActiveAlarm, to_instant, to_time
from service.alarms.schemas import AlarmState
from service.alarms.store import FEED, Source, Topic, progress_of, state_of
from service.alarms.tables import actions, alarms
from service.runtime.database import Row, now

# The ids of the alarms that a stream's steps were answered with, from one time up to another.
Shown = Callable[[int, int], set[str]]
_Key = tuple[Topic, int | None]  # of an activation, with its start


@dataclass
class _Activation:
    alarm: ActiveAlarm  # as it was last
    since: datetime
    until: datetime


def match_alarms(
    connection: sa.Connection,
    source: Source,
    steps: Sequence[tuple[int, Sequence[ActiveAlarm]]],
    shown: Shown,
) -> list[list[AlarmState]]:
    """Gives each revised step's active alarms as stored ones: as were raised then, or found late.

    Those that an earlier revision found among these steps are removed if they are gone, unless
    somebody has acted on them.
    """
    if not steps:
        return []
    activations = _activations(steps)
    first, last = to_time(steps[0][0]), to_time(steps[-1][0])
    since = min([first, *(each.since for each in activations.values())])
    query = sa.select(alarms).filter_by(of_stream=source.of_stream, of_unit=source.of_unit)
    query = query.with_for_update()
    query = query.where(alarms.c.ended_at.is_(None) | (alarms.c.ended_at >= since))
    query = query.where(alarms.c.started_at <= last).order_by(alarms.c.is_found_late)
    stored, rows = connection.execute(query).all(), dict[_Key, Row]()
    for key, each in activations.items():
        used = {row.id for row in rows.values() if row.is_found_late}
        alike = (row for row in stored if (row.kind, row.subject) == key[0] and row.id not in used)
        row = next((row for row in alike if _overlaps(row, each, shown)), None)
        rows[key] = row if row and not row.is_found_late else _write(connection, source, each, row)

    used = {row.id for row in rows.values()}
    gone = [r.id for r in stored if r.is_found_late and r.started_at >= first and r.id not in used]
    is_untouched = ~sa.exists().where(actions.c.alarm == alarms.c.id)
    connection.execute(alarms.delete().where(alarms.c.id.in_(gone), is_untouched))
    return [
        [state_of(rows[_key(a)], a.summary) | {"since": a.summary["since"]} for a in active]
        for _, active in steps
    ]


def _activations(
    steps: Iterable[tuple[int, Sequence[ActiveAlarm]]],
) -> dict[_Key, _Activation]:
    found, before = dict[_Key, _Activation](), list[_Activation]()
    for time, active in steps:
        for each in before:  # an alarm ends with the first step that lacks it
            each.until = to_time(time)
        before = [_Activation(each, each.summary["since"], to_time(time)) for each in active]
        found |= {_key(each.alarm): each for each in before}
    return found


def _key(alarm: ActiveAlarm) -> _Key:
    return alarm.activation.topic, alarm.activation.since


def _overlaps(row: Row, activation: _Activation, shown: Shown) -> bool:
    """A row has the times of its last activation alone, so the steps tell of earlier ones."""
    if row.started_at > activation.until or (row.ended_at and row.ended_at <= activation.since):
        return bool(row.is_found_late and row.since == activation.since)
    if row.since <= activation.until:
        return True
    return row.id in shown(to_instant(activation.since), to_instant(activation.until))


def _write(
    connection: sa.Connection, source: Source, activation: _Activation, row: Row | None
) -> Row:
    alarm, (kind, subject) = activation.alarm, activation.alarm.activation.topic
    times = dict.fromkeys(["started_at", "since", "peak_at"], activation.since)
    values = times | {"ended_at": activation.until, "peak": float((kind, subject) == FEED)}
    if row is None:
        first = {**source._asdict(), **alarm.summary, "subject": subject, "spells": 1}
        first |= {"id": secrets.token_hex(8), "raised_at": now(), "is_found_late": True}
        statement: sa.Insert | sa.Update = alarms.insert().values(first | values)
    else:
        statement = alarms.update().filter_by(id=row.id).values(values | {"diagnosis": None})
    row = connection.execute(statement.returning(alarms)).one()
    change = alarms.update().filter_by(id=row.id).values(progress_of(row, alarm))
    return connection.execute(change.returning(alarms)).one()
