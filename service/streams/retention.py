"""Forgetting: a little at a time, so that readings are not held up."""

from datetime import timedelta

import sqlalchemy as sa

from service.runtime.database import Database, delete_gradually, now
from service.streams.tables import lab_results, steps, streams


def forget_old(database: Database, days: float) -> None:
    """By when it was received, so that a history that is sent in afterwards is kept as long."""
    oldest = now() - timedelta(days=days)
    delete_gradually(database, lab_results.c.id, lab_results.c.received_at < oldest)
    for stream in _streams(database, sa.true()):
        of_stream = steps.c.stream == stream
        # Steps are received in the order of their times, so this reads only those that are to go.
        first_kept = sa.select(steps.c.time).where(of_stream, steps.c.received_at >= oldest)
        with database.reading() as connection:
            until = connection.scalar(first_kept.order_by(steps.c.time).limit(1))
        is_old = steps.c.received_at < oldest if until is None else steps.c.time < until
        delete_gradually(database, steps.c.time, of_stream & is_old)
    clear_deleted(database)


def clear_deleted(database: Database) -> None:
    for stream in _streams(database, streams.c.name.is_(None)):
        delete_gradually(database, steps.c.time, steps.c.stream == stream)
        delete_gradually(database, lab_results.c.id, lab_results.c.stream == stream)
        with database.writing() as connection:
            connection.execute(streams.delete().filter_by(id=stream))


def _streams(database: Database, among: sa.ColumnElement[bool]) -> list[int]:
    with database.reading() as connection:
        return list(connection.scalars(sa.select(streams.c.id).where(among)))
