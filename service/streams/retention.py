"""Retention, and deleting a stream. Both go a little at a time, so that no reading is held up."""

import threading
from functools import partial
from typing import Any

import sqlalchemy as sa

from engine import ModelFileError
from engine.hosting import listing
from service.alarms import events
from service.registry.catalog import Catalog, Loaded
from service.registry.writing import Finder, VersionedWrite
from service.runs.checkpoints import Checkpoints
from service.runs.head import Head
from service.runs.old_steps import Age, OldSteps
from service.runs.parts import Span
from service.runs.steps import IN_FULL, THINNED
from service.runs.tables import blocks, checkpoints, log, records, steps
from service.runtime.database import Database, Row, delete_gradually, delete_some
from service.runtime.errors import ConflictError, NotFoundError
from service.runtime.settings import Settings
from service.runtime.uptime import Uptime
from service.runtime.writer import Writer
from service.streams.batches import abandon, latest_unit
from service.streams.definitions import StreamUsers, find
from service.streams.laboratory import times_of_results
from service.streams.live import LiveRun
from service.streams.tables import lab_results, streams
from service.streams.upkeep import in_turns
from service.web.context import Context

_WIDEST_SPACING = 60_000_000  # of the thinned history, unless a setting says otherwise
# The rows to delete in one transaction, by their key. Some rows take megabytes.
_AT_ONCE = {steps.c.time: 1000, blocks.c.id: 20, log.c.number: 100, checkpoints.c.id: 5}
_AT_ONCE |= {records.c.time: 1000, lab_results.c.id: 2000}


def forget_old(
    database: Database, settings: Settings, uptime: Uptime, stop: threading.Event
) -> None:
    """Age counts from receipt, so that a backfilled history is kept as long as a live one."""
    days = settings.stream_retention_days
    in_full = Age(uptime.days_ago(days), uptime.now)
    at_all = Age(uptime.days_ago(max(days, settings.stream_history_days)), uptime.now)
    catalog = Catalog(database, 1, lambda _: None)

    def turn(connection: sa.Connection, stream: Row) -> bool:
        ageing = _Ageing(connection, stream, catalog.load)
        return (
            ageing.thin(in_full, settings.stream_history_interval_seconds)
            or ageing.trim_log(Age(uptime.days_ago(stream.revision_days), uptime.now))
            or ageing.delete_blocks(in_full, at_all)
        )

    in_turns(database, turn, stop)
    delete_gradually(database, lab_results.c.id, at_all.is_old(lab_results))
    _clear_deleted(database)


class _Ageing:
    """Each method does a little, and returns whether it found anything to do."""

    def __init__(self, connection: sa.Connection, stream: Row, find_version: Finder) -> None:
        self._connection, self._stream, self._head = connection, stream, Head.read(stream.head)
        self._find_version = find_version
        self._steps = OldSteps(connection, stream.id)
        self._checkpoints = Checkpoints(connection, stream.id)

    def thin(self, age: Age, seconds: float | None) -> bool:
        stream, until = self._stream, self._steps.old_until(IN_FULL, age)
        if stream.revise_from is not None:  # it needs every step after the checkpoint before that
            base = self._place(checkpoints.c.place <= stream.revise_from)
            until = min(until, (self._checkpoints.first_place() or until) if base is None else base)
        elif self._renew_checkpoint(until):
            return True
        if not self._steps.parts(IN_FULL, Span(until=until), 1):
            return False
        results = partial(times_of_results, self._connection, stream.id)
        gone = self._steps.thin(until, self._spacing(seconds), results)
        # The log names steps in place of their values, so no revision may start before these.
        change = checkpoints.update().filter_by(stream=stream.id).values(place=None)
        self._connection.execute(change.where(checkpoints.c.place < gone - 1))
        first = self._checkpoints.first_place()
        while self._delete_records(gone, self._head.place if first is None else first):
            pass
        return True

    def trim_log(self, age: Age) -> bool:
        """Keeps the last checkpoint that is older than `age`, and all that follows it."""
        head, place = self._head, checkpoints.c.place
        is_old = age.is_old(checkpoints)
        if (recent := self._place(age.is_recent(checkpoints), sa.func.min)) is not None:
            is_old &= place <= recent
        if self._stream.revise_from is not None:
            is_old &= place <= self._stream.revise_from
        old = self._place(is_old)
        first = self._checkpoints.first_place() if old is None else old
        is_unwanted = place.is_(None) | (place < first) if first is not None else place.is_(None)
        if self._delete(checkpoints.c.id, is_unwanted & (checkpoints.c.id != head.checkpoint)):
            return True
        # A revision may start from any checkpoint that is left, and that can be the live one.
        first = self._checkpoints.first_place()
        is_before = log.c.last_place < (head.place if first is None else first)
        if self._delete(log.c.number, is_before & (log.c.number <= head.checkpointed)):
            return True
        return old is not None and self._delete_records(min(old, head.records_since), old)

    def delete_blocks(self, in_full: Age, at_all: Age) -> bool:
        until = self._steps.old_until(THINNED, at_all)
        is_thinned = (blocks.c.kind == "thinned") & (blocks.c.last < until)
        is_set_aside = (blocks.c.kind == "set_aside") & in_full.is_old(blocks)
        return self._delete(blocks.c.id, is_thinned | is_set_aside)

    def _spacing(self, seconds: float | None) -> int:
        """By default the version's own step, so that a retrained one resolves time as finely."""
        if self._stream.unit_id:  # a short batch might lose all of its steps
            return 0
        if seconds is not None:
            return round(seconds * 1e6)
        if not (loaded := self._last_version()):
            return 0
        length = loaded.hosted.online.step_length
        if not length and loaded.model.spec.series:  # it takes each step for one of its own
            return 0
        return round(min(length or _WIDEST_SPACING, _WIDEST_SPACING))

    def _last_version(self) -> Loaded | None:
        try:
            return self._find_version(self._stream.model, self._stream.last_version or 0, None)
        except (NotFoundError, ModelFileError):
            return None

    def _renew_checkpoint(self, until: int) -> bool:
        """A stream that has gone quiet gets one after its last step, to be rewound to."""
        stream, live = self._stream, self._place(checkpoints.c.id == self._head.checkpoint)
        if live is None or live >= min(until - 1, self._head.place):
            return False
        if not (loaded := self._last_version()):
            return False
        LiveRun(self._connection, stream, loaded, self._find_version).save(wants_checkpoint=True)
        return True

    def _delete_records(self, until: int, place: int) -> bool:
        """Keeps them from the step of the first result that the log has from that place on."""
        time, own = records.c.time, records.c.stream == self._stream.id
        oldest = sa.select(sa.func.min(time)).where(own).scalar_subquery()
        logged = sa.select(sa.func.min(lab_results.c.time)).filter_by(stream=self._stream.id)
        logged = logged.where(lab_results.c.time.between(oldest, until))
        first = logged.where(lab_results.c.place >= place).scalar_subquery()
        kept = self._connection.scalar(sa.select(sa.func.max(time)).where(own, time <= first))
        return self._delete(time, time < (until if kept is None else kept))

    def _place(self, among: sa.ColumnElement[bool], which: Any = sa.func.max) -> int | None:
        query = sa.select(which(checkpoints.c.place)).filter_by(stream=self._stream.id)
        place: int | None = self._connection.scalar(query.where(among))
        return place

    def _delete(self, key: sa.Column[int], among: sa.ColumnElement[bool]) -> bool:
        among &= key.table.c.stream == self._stream.id
        return delete_some(self._connection, key, among, _AT_ONCE[key])


def delete(context: Context, name: str, by: str) -> None:
    """The stream goes at once, and its history gradually, so that no writer is held up."""

    def work(connection: sa.Connection, find_version: Finder) -> None:
        stream = find(connection, name, sa.select(streams).with_for_update())
        if uses := [use for uses_of in context[StreamUsers] for use in uses_of(connection, name)]:
            detail = f"Stream {name!r} is named by the connection {listing(uses)}."
            raise ConflictError("stream_in_use", f"{detail} Change that first.")
        abandon(connection, stream, latest_unit(connection, stream), find_version, by)
        events.end_all(connection, of_stream=stream.id)
        connection.execute(streams.update().filter_by(id=stream.id).values(name=None, version=None))

    VersionedWrite(context[Writer], context[Catalog], work).wait()
    _clear_deleted(context.database)


def _clear_deleted(database: Database) -> None:
    for (stream,) in database.rows(sa.select(streams.c.id).filter_by(name=None)):
        for key, at_once in _AT_ONCE.items():
            delete_gradually(database, key, key.table.c.stream == stream, at_once)
        with database.writing() as connection:
            connection.execute(streams.delete().filter_by(id=stream))
