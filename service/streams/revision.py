"""Revising a stream in the background, once readings or results have come late.

A revision goes from the last checkpoint before them through the log, in the order of its places,
one stretch at a time. Each stretch is worked out without a lock, and stored with a checkpoint in
one transaction, so any process can carry on from there. The last becomes the stream's state.
"""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from itertools import accumulate, takewhile
from math import inf
from time import monotonic
from typing import Any

import sqlalchemy as sa

from engine.hosting import Output, ParsedReading, to_time
from service.alarms.found_late import match_alarms
from service.alarms.store import Source
from service.registry.catalog import Catalog
from service.registry.writing import Finder
from service.runs.checkpoints import Checkpoint, Checkpoints
from service.runs.head import Head
from service.runs.log import Entry, Log, Start
from service.runs.parts import AFTER_ALL, BEFORE_ALL, Span, Step
from service.runs.records import RecordStore
from service.runs.steps import AS_ANSWERED, StepStore
from service.runtime.database import Database, Row, now
from service.runtime.errors import NotFoundError
from service.runtime.logs import log
from service.streams.batch_revision import BatchRevision
from service.streams.definitions import LOCKED, version_to_read
from service.streams.folding import (
    before_step_of,
    fold,
    resume,
    save_checkpoint,
    save_records,
    still_exists,
)
from service.streams.laboratory import bring_forward
from service.streams.lateness import revisable_since
from service.streams.past import Connect
from service.streams.tables import streams

_STRETCH = 1000  # entries or steps
_MOST_WHILE_LOCKED = 500  # entries that have come meanwhile
_LEASE = timedelta(seconds=10)  # in which other processes leave the stream to this one
_LONGEST_ROUND = 1.0  # seconds, after which the process pauses for its other work


def revise_due(database: Database, catalog: Catalog) -> None:
    """Gives each stream that is due a stretch in turn, for a while."""
    end = monotonic() + _LONGEST_ROUND
    while monotonic() < end and (stream := _claim(database)):
        try:
            revise(database, catalog, stream)
        except NotFoundError as error:
            log.warning("Cannot revise a stream", {"stream": stream, "cause": error.detail})


def revise(database: Database, catalog: Catalog, stream: int) -> None:
    stretch = Stretch(database.snapshot, stream, catalog.load)
    with database.writing() as connection:
        stretch.store(connection)


def _claim(database: Database) -> int | None:
    """A time that lies far ahead was set by a wrong clock."""
    is_due = ~streams.c.revise_at.between(now(), now() + 2 * _LEASE) & streams.c.name.is_not(None)
    query = sa.select(streams.c.id).where(is_due).order_by(streams.c.revise_at).limit(10)
    for (stream,) in database.rows(query):
        change = streams.update().where(streams.c.id == stream, is_due)
        with database.writing() as connection:
            if connection.execute(change.values(revise_at=now() + _LEASE)).rowcount:
                return int(stream)
    return None


class Stretch:
    """Making one works it out. It runs one version, and either leads up to the first late entry,
    or makes steps anew from there on."""

    def __init__(self, connect: Connect, stream: int, find_version: Finder) -> None:
        self._id, self._base = stream, None
        with connect() as connection:
            row = connection.execute(sa.select(streams).filter_by(id=stream)).first()
            self._head = Head.read(row.head if row else None)
            if not row or row.revise_from is None:
                return
            store, self._from = Checkpoints(connection, stream), row.revise_from
            self._first = store.first_place() or BEFORE_ALL
            self._base = base = store.last_until(max(self._from, self._first))
            if base is None or base.place is None:
                return
            found = Log(connection, stream).in_order((base.place, base.number), _STRETCH)
            first = found[0] if found else None
            start = first.event if first and isinstance(first.event, Start) else base.start
            assert start
            self._start, wanted = start, start[:2]
            if not still_exists(connection, start):
                wanted = row.model, version_to_read(connection, row)
        self._loaded = find_version(*wanted, None)
        self._run = resume(connect, stream, self._loaded, base.snapshot, start, base.place)
        self._after = BEFORE_ALL if self._run.last_step is None else self._run.last_step
        self._is_anew = not first or first.place >= self._from
        entries = [*found[:1], *takewhile(self._belongs, found[1:])]
        self._batches = None
        if self._loaded.model.spec.batches or row.unit_id:
            self._batches = BatchRevision(row, self._loaded, self._run, find_version)
        self._outputs = self._fold(connect, entries, _STRETCH)
        self._entries = entries[: len(self._outputs)]
        self._is_last = len(self._entries) == len(found) < _STRETCH

    def store(self, connection: sa.Connection) -> None:
        """Does nothing if another process has got there first, or the stream has been rewound."""
        stream = connection.execute(LOCKED.filter_by(id=self._id)).first()
        if not (stream and stream.name):
            return
        head = Head.read(stream.head)
        if head.revisions != self._head.revisions:
            return
        head.revisions += 1
        changes: dict[str, Any] = {"revise_from": None}
        if self._base:
            changes = self._store(connection, stream, head, self._base)
        elif head.entries != self._head.entries:
            changes["revise_from"] = stream.revise_from
        changes["revise_at"] = None if changes["revise_from"] is None else now()
        connection.execute(
            streams.update().filter_by(id=self._id).values(head=head.to_bytes(), **changes)
        )

    def _fold(self, connect: Connect, entries: Sequence[Entry], most_steps: float) -> list[Output]:
        if self._batches:
            return self._batches.fold(connect, entries, most_steps)
        return fold(self._run, entries, most_steps)

    def _belongs(self, entry: Entry) -> bool:
        return not isinstance(entry.event, Start) and (entry.place >= self._from) == self._is_anew

    def _store(
        self, connection: sa.Connection, stream: Row, head: Head, base: Checkpoint
    ) -> dict[str, Any]:
        since = Log(connection, self._id).after(self._head.entries)
        reached = accumulate((entry.place for entry in since), max, initial=self._head.place)
        late = [
            self._start_for(e) for e, place in zip(since, reached, strict=False) if e.place < place
        ]
        entries, outputs = self._entries, self._outputs
        is_done = self._is_last and len(since) <= _MOST_WHILE_LOCKED
        if is_done := is_done and not any(isinstance(entry.event, Start) for entry in since):
            more = self._fold(lambda: nullcontext(connection), since, inf)
            entries, outputs = entries + since, outputs + more

        if again := self._overtaken(connection, stream, head, zip(entries, outputs, strict=True)):
            Log(connection, self._id).append(again)
            late += map(self._start_for, again)

        changes: dict[str, Any] = {}
        if self._batches and (self._is_anew or is_done):
            taken = list(zip(entries, outputs, strict=True)) if self._is_anew else None
            shown = partial(self._shown, connection)
            changes = self._batches.store(connection, stream, taken, is_done, shown)
        made = [step for output in outputs for step in output.steps]
        if self._is_anew:
            last = self._after if self._run.last_step is None else self._run.last_step
            span = Span(self._after + 1, AFTER_ALL if is_done else last + 1)
            steps = self._steps(connection, stream.name, base.steps, entries, outputs)
            StepStore(connection, self._id).revise(span, steps)
            RecordStore(connection, self._id).remove(span)
        save_records(connection, self._id, self._run, Span(head.records_since, head.records_since))

        assert base.place is not None
        Checkpoints(connection, self._id).void_after((base.place, base.number))
        place, number, received = (
            entries[-1][:3] if entries else (base.place, base.number, base.received)
        )
        if is_done:
            place, number = head.place, head.entries
        count, is_whole = base.steps + len(made), all(each >= place for each in late)
        about = number, count, received, self._start, self._run.snapshot()
        checkpoint = Checkpoint(0, place if is_whole else None, *about)
        save_checkpoint(connection, self._id, head, checkpoint, is_live=is_done)
        if not is_done:
            return {"revise_from": min([max(self._from, place), *late])}
        head.has_stale_alarms, run = True, self._run
        changes |= {"revise_from": min(late, default=None), "steps": count}
        changes["movement"] = run.movement
        changes["last_step_at"] = None if run.last_step is None else to_time(run.last_step)
        return changes | ({"last_status": made[-1].status} if made else {})

    def _start_for(self, late: Entry) -> int:
        if isinstance(late.event, ParsedReading) and late.event.results:
            return min(late.place, before_step_of(late.event.time, self._run))
        return late.place

    def _overtaken(
        self,
        connection: sa.Connection,
        stream: Row,
        head: Head,
        taken: Iterable[tuple[Entry, Output]],
    ) -> list[Entry]:
        """Results that too many later ones now precede are entered again, at their own times."""
        found, oldest = [], max(revisable_since(stream, head.place), self._first)
        for entry, output in taken:
            names = [
                n for e in output.skipped if e["code"] == "result_too_old" for n in e["columns"]
            ]
            if not (names and isinstance(event := entry.event, ParsedReading)):
                continue
            if not oldest <= event.time < entry.place:
                continue
            move = partial(bring_forward, connection, self._id, event.time, place=entry.place)
            if [name for name in names if move(name)]:
                head.entries += 1
                results = event._replace(values=None, grade=None)
                found.append(entry._replace(place=event.time, number=head.entries, event=results))
        return found

    def _steps(
        self,
        connection: sa.Connection,
        name: str,
        before: int,
        entries: Sequence[Entry],
        outputs: Sequence[Output],
    ) -> list[Step]:
        made = [
            (entry, each)
            for entry, output in zip(entries, outputs, strict=True)
            for each in output.steps
        ]
        source = Source(self._loaded.name, self._loaded.version, self._id, name)
        active = [(each.step.time, each.alarms) for _, each in made]
        alarms = match_alarms(connection, source, active, partial(self._shown, connection))
        if self._batches:
            for (time, _), states in zip(active, alarms, strict=True):
                states += self._batches.alarms.get(time, ())
        return [
            Step.of(
                each.step,
                each.result,
                states,
                self._loaded,
                ordinal,
                entry.received,
            )
            for ordinal, ((entry, each), states) in enumerate(
                zip(made, alarms, strict=True), before + 1
            )
        ]

    def _shown(self, connection: sa.Connection, since: int, until: int) -> set[str]:
        parts = StepStore(connection, self._id).last(AS_ANSWERED, until, 2 * _STRETCH)
        lists = (
            each for part in parts for each in part.within(Span(since)).values("result", "alarms")
        )
        return {alarm["id"] for each in lists for alarm in each or ()}
