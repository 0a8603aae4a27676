"""From the engine's spells to stored alarms. The caller holds the lock on their stream or unit."""

import secrets
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from engine.hosting import FEED, Lookout, Spell, StandingAlarm, Topic, to_time
from service.alarms import events
from service.alarms.events import is_shelved
from service.alarms.schemas import AlarmState, WithAlarms
from service.alarms.tables import alarms
from service.runtime.database import Row, now
from service.runtime.statements import Statement

_RECENT = 20  # of the ended alarms, among which a returning one is looked for

_THEIRS = {
    owner: sa.select(alarms).where(alarms.c[owner] == sa.bindparam("owner"))
    for owner in ("of_stream", "of_unit")
}
_OPEN = {
    owner: Statement(query.where(alarms.c.ended_at.is_(None))) for owner, query in _THEIRS.items()
}
_UNSETTLED = {
    owner: query.filter_by(kind=sa.bindparam("kind"), subject=sa.bindparam("subject"))
    .where(alarms.c.acknowledged_at.is_(None) | (alarms.c.shelved_until > sa.bindparam("now")))
    .where(alarms.c.accepted_at.is_(None))
    .order_by(alarms.c.ended_at.desc())
    .limit(_RECENT)
    .with_for_update()
    for owner, query in _THEIRS.items()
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


class Book:
    def __init__(self, connection: sa.Connection, source: Source, is_calm: bool = False) -> None:
        """`is_calm` where the caller knows that no alarm stands, which spares a query."""
        self._connection, self._source = connection, source
        self._owner = "of_unit" if source.of_unit else "of_stream"
        self._theirs = {"owner": source.of_unit or source.of_stream}
        rows = () if is_calm else _OPEN[self._owner].run(connection, self._theirs)
        self._open: dict[Topic, Row] = {(row.kind, row.subject): row for row in rows}
        self._latest: dict[Topic, Spell] = {}

    def follow(
        self, lookout: Lookout, spells: Sequence[Spell], time: int, unjudged: Sequence[Topic] = ()
    ) -> WithAlarms:
        """These stand at that time, and no others. Those that are `unjudged` stay as they are."""
        if not (spells or self._open):
            return {"alarm": None, "alarms": []}
        for topic in self._open.keys() - {spell.topic for spell in spells} - set(unjudged):
            self._end(lookout, topic, to_time(time))
        states = []
        for spell in (spell for spell in spells if spell.topic not in unjudged):
            shown, row = lookout.shown(spell), self._open.get(spell.topic)
            if row and _would_hide(row, spell.columns):
                self._end(lookout, spell.topic, to_time(time))
            elif spell.peak < self._latest.get(spell.topic, spell).peak:
                self.store(lookout)  # a second fault has joined, and the spell counts anew
            if spell.topic not in self._open:
                self._raise(
                    spell.topic, shown | {"since": to_time(time)}, spell.columns, spell.peak
                )
            self._latest[spell.topic] = spell
            states.append(_state(self._open[spell.topic], shown))
        return {"alarm": states[0] if states else None, "alarms": states}

    def store(self, lookout: Lookout) -> None:
        """Brings those that still stand up to date."""
        for topic in self._latest:
            self._open[topic] = self._change(self._open[topic], self._progress(lookout, topic))

    def standing(self) -> WithAlarms:
        """As they were last stored."""
        rows = sorted(self._open.values(), key=lambda row: row.kind != "process")
        states = [_state(row, _as_shown(row)) for row in rows]
        return {"alarm": states[0] if states else None, "alarms": states}

    def raise_silence(self, since: datetime) -> None:
        if FEED not in self._open:
            self._raise(FEED, {"kind": FEED[0], "since": since, "block": None, "columns": []})

    def end_silence(self, lookout: Lookout) -> None:
        if FEED in self._open:
            self._end(lookout, FEED, now())

    def end_forecasts(self, lookout: Lookout, measured: Sequence[str]) -> None:
        for topic in [t for t in self._open if t[0] == "off_spec" and t[1] in measured]:
            self._end(lookout, topic, now())

    def _raise(
        self, topic: Topic, shown: StandingAlarm, causes: Sequence[str] = (), peak: float = 0.0
    ) -> None:
        spell = self._source._asdict() | {"since": shown["since"], "raised_at": now()}
        if earlier := self._returning(topic, shown, causes):
            again = spell | {"ended_at": None, "spells": earlier.spells + 1}
            if not _is_answered(earlier):
                again["columns"] = list(dict.fromkeys([*earlier.columns, *shown["columns"]]))
            row = self._change(earlier, again | {"is_withheld": is_shelved(earlier)})
        else:
            first = {"started_at": shown["since"], "peak_at": shown["since"], "spells": 1}
            first |= {"peak": float(topic == FEED), "id": secrets.token_hex(8), "subject": topic[1]}
            (row,) = _INSERT.run(self._connection, {**shown, **spell, **first})
        self._open[topic] = row
        events.record(self._connection, row, peak=max(row.peak, peak))

    def _returning(self, topic: Topic, shown: StandingAlarm, causes: Sequence[str]) -> Row | None:
        """An ended alarm of the same cause that nobody has dealt with, or that is on the shelf."""
        wanted = self._theirs | {"kind": topic[0], "subject": topic[1], "now": now()}
        for row in self._connection.execute(_UNSETTLED[self._owner], wanted).all():
            # A shelf must not silence another fault that only touches its columns.
            columns = shown["columns"][:1] if is_shelved(row) else shown["columns"]
            is_alike = topic == FEED or not set(row.columns).isdisjoint(columns)
            if is_alike and not _would_hide(row, causes):
                return row
        return None

    def _end(self, lookout: Lookout, topic: Topic, time: datetime) -> None:
        row = self._open[topic]
        ending = self._progress(lookout, topic) | {"ended_at": max(time, row.since)}
        events.record(self._connection, self._change(row, ending))
        del self._open[topic]
        self._latest.pop(topic, None)

    def _progress(self, lookout: Lookout, topic: Topic) -> dict[str, Any]:
        row, spell = self._open[topic], self._latest.get(topic)
        changes: dict[str, Any] = {}
        if spell is None:
            return changes
        if spell.peak > row.peak:
            peak_at = max(to_time(spell.peak_time), row.started_at)
            changes |= {"peak": spell.peak, "peak_at": peak_at}
        diagnosis, shown = lookout.diagnosis(spell), lookout.shown(spell)
        longest = row.diagnosis["samples"] if row.diagnosis else 0
        is_longest = not diagnosis or diagnosis["samples"] >= longest
        if is_longest:
            changes["diagnosis"] = diagnosis
        # What someone has answered stays as they saw it.
        if (is_longest or spell.columns) and not _is_answered(row):
            changes |= {"block": shown["block"], "columns": shown["columns"]}
        return changes

    def _change(self, row: Row, values: dict[str, Any]) -> Row:
        if not values:
            return row
        return _CHANGE.run(self._connection, values | {"alarm": row.id})[0]


def _as_shown(row: Row) -> StandingAlarm:
    return {"kind": row.kind, "since": row.since, "block": row.block, "columns": row.columns}


def _state(row: Row, shown: StandingAlarm) -> AlarmState:
    return {
        "id": row.id,
        **shown,
        "since": row.since,
        "is_acknowledged": row.acknowledged_at is not None,
        "is_shelved": is_shelved(row),
    }


def _would_hide(row: Row, causes: Sequence[str]) -> bool:
    """An answer holds for the columns that the alarm had then, and not for another fault."""
    return _is_answered(row) and row.kind != FEED[0] and not set(causes) <= set(row.columns)


def _is_answered(row: Row) -> bool:
    return row.acknowledged_at is not None or is_shelved(row)
