"""Long work on stored streams, a little at a time, so that their readings are not held up.

Each turn is one transaction with the stream's lock, and finds out for itself what is left to do. So
a process may be killed at any point, and any number may do the same work at once.
"""

import threading
from collections.abc import Callable
from time import monotonic

import sqlalchemy as sa

from service.runtime.database import Database, Row
from service.streams.definitions import LOCKED
from service.streams.tables import streams

Turn = Callable[[sa.Connection, Row], bool]  # returns whether it did anything


def in_turns(database: Database, turn: Turn, stop: threading.Event) -> int:
    """Returns how many turns did something. After each, it pauses for as long as that took."""
    turns = 0
    for (id,) in database.rows(sa.select(streams.c.id).order_by(streams.c.id)):
        while not stop.is_set():
            with database.writing() as connection:
                stream, started = connection.execute(LOCKED.filter_by(id=id)).first(), monotonic()
                if not (stream and stream.name and turn(connection, stream)):
                    break
            turns += 1
            stop.wait(monotonic() - started)
    return turns
