"""Alarms that a revision finds in a stream's past. They are listed, and nobody is told of them."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from engine.hosting import ActiveAlarm, InputLimits, to_instant, to_time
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
    query = query.where(alarms.c.started_at <= last).order_by(alarms.c.started_at)
    stored, rows = list(connection.execute(query)), dict[_Key, list[Row]]()
    for key, each in activations.items():
        alike = [r for r in stored if (r.kind, r.subject) == key[0] and _overlaps(r, each, shown)]
        raised = [row for row in alike if not row.is_found_late][:1]
        earlier = next((row for row in alike if row.is_found_late), None)
        rows[key] = raised
        if raised:  # It may have begun well before anybody could be told.
            each.until = max(raised[0].started_at, each.since)
            unseen = sum(each.since <= to_time(time) < each.until for time, _ in steps)
            if unseen <= InputLimits.gap_steps and not (earlier and earlier.since < first):
                continue
        rows[key] = [_write(connection, source, each, earlier), *raised]
        stored = [row for row in stored if row is not earlier]

    gone = [row.id for row in stored if row.is_found_late and row.started_at >= first]
    is_untouched = ~sa.exists().where(actions.c.alarm == alarms.c.id)
    connection.execute(alarms.delete().where(alarms.c.id.in_(gone), is_untouched))

    def state(time: int, alarm: ActiveAlarm) -> AlarmState:
        own = rows[_key(alarm)]
        row = own[-1] if own[-1].started_at <= to_time(time) else own[0]
        return state_of(row, alarm.summary) | {"since": alarm.summary["since"]}

    return [[state(time, alarm) for alarm in active] for time, active in steps]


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
