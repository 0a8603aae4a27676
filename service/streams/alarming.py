"""What happens to a stream's alarms between its readings: acceptance, and silence."""

from datetime import datetime, timedelta

import sqlalchemy as sa

from engine.hosting import State, follower_of, read_state, to_time, write_state
from service.alarms.book import Book, Source
from service.registry.catalog import Loaded
from service.runtime.database import Database, Row, now
from service.runtime.errors import NotFoundError
from service.streams.tables import streams

LOCKED = sa.select(streams).with_for_update(key_share=True)

_SILENT_STEPS = 10
_SHORTEST_SILENCE = 15.0  # seconds. Gateways commonly gather readings for ten
_HEARD = sa.select(
    streams.c.id, streams.c.heard_at, streams.c.silence_seconds, streams.c.step_seconds
).where(streams.c.heard_at.is_not(None), streams.c.name.is_not(None))


def source_of(stream: Row, version: int) -> Source:
    return Source(stream.model, version, of_stream=stream.id, stream=stream.name)


class AlarmedStream:
    def __init__(self, connection: sa.Connection, alarm: Row) -> None:
        stream = connection.execute(LOCKED.filter_by(id=alarm.of_stream)).first()
        if stream is None:
            raise NotFoundError("stream_not_found", f"Stream {alarm.stream!r} has been deleted.")
        self._connection, self._id, self._state = connection, stream.id, read_state(stream.state)

    def accept(self, loaded: Loaded, key: str) -> tuple[dict[str, float], datetime]:
        state, shift = follower_of(loaded.model).accept(self._state, key)
        self._store(state)
        return shift, to_time(state.pacing.last_step or 0)

    def undo(self, loaded: Loaded, key: str) -> None:
        if (memory := self._state.memory) and memory.vigil:
            memory = memory._replace(vigil=memory.vigil.without(key))
            self._store(self._state._replace(memory=memory))

    def _store(self, state: State) -> None:
        change = streams.update().filter_by(id=self._id).values(state=write_state(state))
        self._connection.execute(change)


def notice_silence(database: Database) -> None:
    """Every replica looks. The stream's lock lets one of them raise the alarm."""
    with database.reading() as connection:
        heard = connection.execute(_HEARD.filter_by(is_silent=False)).all()
    for overdue in filter(_is_overdue, heard):
        with database.writing() as connection:
            stream = connection.execute(LOCKED.filter_by(id=overdue.id)).first()
            if stream and stream.name and not stream.is_silent and _is_overdue(stream):
                connection.execute(streams.update().filter_by(id=stream.id).values(is_silent=True))
                if stream.last_status != "idle":
                    book = Book(connection, source_of(stream, stream.last_version))
                    book.raise_silence(stream.heard_at)


def is_stale(stream: Row, time: datetime) -> bool:
    """Whether it lies further from the present than the stream may be silent."""
    usual = stream.step_seconds and max(_SILENT_STEPS * stream.step_seconds, _SHORTEST_SILENCE)
    allowed = stream.silence_seconds or usual
    return bool(allowed) and abs(now() - time) / timedelta(seconds=1) > allowed


def _is_overdue(stream: Row) -> bool:
    return stream.heard_at < now() and is_stale(stream, stream.heard_at)
