"""Deleting streams and their old steps, a little at a time, so that readings are not held up."""

from datetime import datetime

import sqlalchemy as sa

from engine.hosting import listing
from service.alarms import events
from service.registry.catalog import Catalog
from service.registry.writing import Finder, VersionedWrite
from service.runs import tables
from service.runs.tables import steps
from service.runtime.database import Database, delete_gradually
from service.runtime.errors import ConflictError
from service.runtime.uptime import CLOCK_TOLERANCE
from service.runtime.writer import Writer
from service.streams.batches import abandon, latest_unit
from service.streams.definitions import StreamUsers, find
from service.streams.tables import lab_results, streams
from service.web.context import Context

_KEYS = [steps.c.time, tables.blocks.c.id, tables.log.c.number, tables.checkpoints.c.id]
_KEYS += [tables.records.c.time, lab_results.c.id]


def forget_old(database: Database, oldest: datetime, now: datetime) -> None:
    """Age counts from receipt, so that a backfilled history is kept as long as a live one."""
    delete_gradually(database, lab_results.c.id, lab_results.c.received_at < oldest)
    is_old = steps.c.received_at < oldest
    # A step that was received while the clock was ahead has no known age. It goes with the next.
    is_recent = steps.c.received_at.between(oldest, now + CLOCK_TOLERANCE)
    for (stream,) in database.rows(sa.select(streams.c.id)):
        of_stream = steps.c.stream == stream
        # Steps are received in the order of their times, so this reads only those that are to go.
        times = sa.select(steps.c.time).where(of_stream).limit(1)
        if recent := database.rows(times.where(is_recent).order_by(steps.c.time)):
            times = times.where(steps.c.time < recent[0].time)
        if old := database.rows(times.where(is_old).order_by(steps.c.time.desc())):
            delete_gradually(database, steps.c.time, of_stream & (steps.c.time <= old[0].time))
    _clear_deleted(database)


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
        for key in _KEYS:
            delete_gradually(database, key, key.table.c.stream == stream)
        with database.writing() as connection:
            connection.execute(streams.delete().filter_by(id=stream))
