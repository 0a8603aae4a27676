"""Stores the engine's active alarms as events. The caller has locked their stream or unit."""

import secrets
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any, NamedTuple, get_args

import sqlalchemy as sa

from engine import AlarmKind, StandingAlarm
from engine.hosting import ActiveAlarm, UnitOutput, to_instant, to_time
from service.alarms import events
from service.alarms.causes import refine
from service.alarms.events import is_shelved
from service.alarms.schemas import AlarmState, WithAlarms
from service.alarms.tables import actions, alarms
from service.runtime.database import Row, now
from service.runtime.statements import Statement

Topic = tuple[AlarmKind, str]  # an alarm's kind and subject

FEED: Topic = "silent_feed", ""

_RECENT = 20  # ended alarms, which are searched for one to reopen

_OF_OWNER = {
    owner: sa.select(alarms).where(alarms.c[owner] == sa.bindparam("owner"))
    for owner in ("of_stream", "of_unit")
}
_OPEN = {
    owner: Statement(query.where(alarms.c.ended_at.is_(None))) for owner, query in _OF_OWNER.items()
}
# A shelf from before an undone acceptance must not silence the shift's return.
_LAST_ACTION = (
    sa.select(actions.c.action)
    .where(actions.c.alarm == alarms.c.id, actions.c.action.in_(["shelve", "undo_acceptance"]))
    .order_by(actions.c.id.desc())
    .limit(1)
    .scalar_subquery()
)
_IS_ON_SHELF = (alarms.c.shelved_until > sa.bindparam("now")) & (_LAST_ACTION == "shelve")
_REOPENABLE = {
    owner: query.filter_by(kind=sa.bindparam("kind"), subject=sa.bindparam("subject"))
    .where(alarms.c.acknowledged_at.is_(None) | _IS_ON_SHELF)
    .where(alarms.c.accepted_at.is_(None), ~alarms.c.is_found_late)
    .order_by(alarms.c.ended_at.desc())
    .limit(_RECENT)
    .with_for_update()
    for owner, query in _OF_OWNER.items()
}
_INSERT = Statement(alarms.insert().returning(alarms))
_CHANGE = Statement(alarms.update().where(alarms.c.id == sa.bindparam("alarm")).returning(alarms))


class Source(NamedTuple):
    model: str
    version: int
    of_stream: int | None = None
    stream: str | None = None
    of_unit: int | None = None
    unit_id: str | None = None


class AlarmStore:
    def __init__(self, connection: sa.Connection, source: Source, is_clear: bool = False) -> None:
        """`is_clear` spares a query where the caller knows that no alarm is active."""
        self._connection, self._source = connection, source
        self._owner = "of_unit" if source.of_unit else "of_stream"
        self._of_owner = {"owner": source.of_unit or source.of_stream}
        rows = () if is_clear else _OPEN[self._owner].run(connection, self._of_owner)
        self._open: dict[Topic, Row] = {(row.kind, row.subject): row for row in rows}
        self._latest: dict[Topic, ActiveAlarm] = {}

    def follow(
        self, active: Sequence[ActiveAlarm], time: int, unjudged: Collection[Topic] = ()
    ) -> list[AlarmState]:
        """Raises the `active` alarms and ends all others, except those that are `unjudged`."""
        if not (active or self._open):
            return []
        by_topic = {alarm.activation.topic: alarm for alarm in active}
        for topic in [t for t in self._open if t not in by_topic and t not in unjudged]:
            self._end(topic, to_time(time))
        states = []
        for topic, alarm in (pair for pair in by_topic.items() if pair[0] not in unjudged):
            causes, peak = alarm.activation.columns, alarm.activation.peak
            if topic in self._open and _would_hide(self._open[topic], causes):
                self._end(topic, to_time(time))
            elif peak < self._latest.get(topic, alarm).activation.peak:
                self.store()  # a second fault has joined, and the peak counts anew
            if topic not in self._open:
                summary = alarm.summary | {"since": to_time(time)}
                self._raise(topic, summary, causes, peak, alarm.signature())
            self._latest[topic] = alarm
            states.append(state_of(self._open[topic], alarm.summary))
        return states

    def store(self) -> None:
        """Updates the peak, diagnosis, signature and columns of the active alarms."""
        for topic in self._latest:
            self._open[topic] = self._change(self._open[topic], self._progress(topic))

    def replace(self, judged: UnitOutput) -> None:
        """Stores a unit's alarms, as of now."""
        self.follow(judged.alarms, to_instant(now()), judged.unjudged)
        self.store()

    def active_states(self) -> list[AlarmState]:
        """Returns the active alarms as last stored, the most urgent first."""
        rows = sorted(self._open.values(), key=lambda row: get_args(AlarmKind).index(row.kind))
        return [state_of(row, _summary_of(row)) for row in rows]

    def raise_silence(self, since: datetime) -> None:
        if FEED not in self._open:
            self._raise(FEED, {"kind": FEED[0], "since": since, "block": None, "columns": []})

    def end_silence(self) -> None:
        if FEED in self._open:
            self._end(FEED, now())

    def follow_results(self, outputs: Collection[str], active: Sequence[ActiveAlarm]) -> None:
        """Ends those outputs' `off_spec` alarms, unless their results keep them `active`."""
        others = [t for t in self._open if t[0] != "off_spec" or t[1] not in outputs]
        self.follow(active, to_instant(now()), others)

    def _raise(
        self,
        topic: Topic,
        summary: StandingAlarm,
        causes: Sequence[str] = (),
        peak: float = 0.0,
        signature: dict[str, list[float]] | None = None,
    ) -> None:
        start = self._source._asdict() | {"since": summary["since"], "raised_at": now()}
        if earlier := self._to_reopen(topic, summary, causes):
            again = start | {"ended_at": None, "spells": earlier.spells + 1}
            if not _is_handled(earlier):
                again["columns"] = list(dict.fromkeys([*earlier.columns, *summary["columns"]]))
            row = self._change(earlier, again | {"is_withheld": is_shelved(earlier)})
        else:
            first: dict[str, Any] = dict.fromkeys(["started_at", "peak_at"], summary["since"])
            first |= {"peak": float(topic == FEED), "id": secrets.token_hex(8), "subject": topic[1]}
            first |= {"spells": 1, "signature": signature}
            (row,) = _INSERT.run(self._connection, {**summary, **start, **first})
        self._open[topic] = row
        events.record(self._connection, row, peak=max(row.peak, peak))

    def _to_reopen(self, topic: Topic, summary: StandingAlarm, causes: Sequence[str]) -> Row | None:
        """Finds an ended alarm of the same cause that is unacknowledged, or shelved."""
        wanted = self._of_owner | {"kind": topic[0], "subject": topic[1], "now": now()}
        for row in self._connection.execute(_REOPENABLE[self._owner], wanted).all():
            if topic != FEED and row.of_stream and row.since > summary["since"]:
                continue  # it is of a time that a rewind has set aside
            # Shelving must not silence another fault that only touches its columns.
            columns = summary["columns"][:1] if is_shelved(row) else summary["columns"]
            is_alike = topic == FEED or not set(row.columns).isdisjoint(columns)
            if is_alike and not _would_hide(row, causes):
                return row
        return None

    def _end(self, topic: Topic, time: datetime) -> None:
        row = self._open[topic]
        ending = self._progress(topic) | {"ended_at": max(time, row.since)}
        events.record(self._connection, self._change(row, ending))
        del self._open[topic]
        self._latest.pop(topic, None)

    def _progress(self, topic: Topic) -> dict[str, Any]:
        return progress_of(self._open[topic], self._latest[topic]) if topic in self._latest else {}

    def _change(self, row: Row, values: dict[str, Any]) -> Row:
        if not values:
            return row
        (row,) = _CHANGE.run(self._connection, values | {"alarm": row.id})
        if "signature" in values and row.acknowledged_at:  # as every recorded alarm is
            refine(self._connection, row)
        return row


def progress_of(row: Row, alarm: ActiveAlarm) -> dict[str, Any]:
    """What the alarm's latest step changes of its row."""
    activation, summary, diagnosis = alarm.activation, alarm.summary, alarm.diagnosis()
    changes: dict[str, Any] = {}
    if activation.peak > row.peak:
        peak_at = max(to_time(activation.peak_time), row.started_at)
        changes |= {"peak": activation.peak, "peak_at": peak_at}
    longest = row.diagnosis["samples"] if row.diagnosis else 0
    is_longest = not diagnosis or diagnosis["samples"] >= longest
    if is_longest:
        changes |= {"diagnosis": diagnosis, "signature": alarm.signature()}
    # An acknowledged or shelved alarm keeps the columns that the operator saw.
    if (is_longest or activation.columns) and not _is_handled(row):
        changes |= {"block": summary["block"], "columns": summary["columns"]}
    return changes


def with_alarms(states: list[AlarmState]) -> WithAlarms:
    return {"alarm": states[0] if states else None, "alarms": states}


def _summary_of(row: Row) -> StandingAlarm:
    return {"kind": row.kind, "since": row.since, "block": row.block, "columns": row.columns}


def state_of(row: Row, summary: StandingAlarm) -> AlarmState:
    return {
        "id": row.id,
        **summary,
        "since": row.since,
        "is_acknowledged": row.acknowledged_at is not None,
        "is_shelved": is_shelved(row),
    }


def _would_hide(row: Row, causes: Sequence[str]) -> bool:
    """Acknowledging or shelving holds for the columns that the alarm had then, and no others."""
    return _is_handled(row) and row.kind != FEED[0] and not set(causes) <= set(row.columns)


def _is_handled(row: Row) -> bool:
    return row.acknowledged_at is not None or is_shelved(row)
