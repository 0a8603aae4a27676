"""What happens to a stream's alarms between its readings: acceptance, and silence."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta

import sqlalchemy as sa

from engine.hosting import Acceptance, Run, to_time
from service.alarms.store import AlarmStore, Source
from service.registry.catalog import Loaded
from service.runtime.database import Database, Row, now
from service.runtime.errors import NotFoundError
from service.streams.log import StreamLog
from service.streams.tables import streams
from service.units.alarming import AlarmedUnit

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
        self._connection, self._id, self._log = connection, stream.id, StreamLog(connection, stream)

    def accept(
        self, loaded: Loaded, key: str, output: str | None
    ) -> tuple[dict[str, float], datetime]:
        run = self._log.resume(loaded)
        return self._step(run, Acceptance(key, output=output)), to_time(run.last_step or 0)

    def undo(self, loaded: Loaded, key: str) -> None:
        """An acceptance is forgotten anyway when the stream changes to another model."""
        if not (run := self._log.resume(loaded)).is_of_another_model:
            self._step(run, Acceptance(key, is_undone=True))

    def _step(self, run: Run, event: Acceptance) -> dict[str, float]:
        shift, change = run.step([event])[0].shift, streams.update().filter_by(id=self._id)
        self._connection.execute(change.values(state=self._log.save(run)))
        return shift


class AlarmedBatch(AlarmedUnit):
    """A batch that a stream has fed. That stream keeps the acceptance, for its later batches."""

    def __init__(self, connection: sa.Connection, alarm: Row) -> None:
        self._stream = connection.execute(LOCKED.filter_by(name=alarm.stream)).first()
        super().__init__(connection, alarm)

    @contextmanager
    def _running(self, loaded: Loaded) -> Iterator[Run]:
        """A stream that has gone, or has gone on to another model, keeps nothing."""
        log = self._stream and StreamLog(self._connection, self._stream)
        if not (self._stream and log) or (run := log.resume(loaded)).is_of_another_model:
            yield Run(loaded.hosted, None)
            return
        yield run
        change = streams.update().filter_by(id=self._stream.id)
        self._connection.execute(change.values(state=log.save(run)))


def notice_silence(database: Database) -> None:
    """Every replica checks, and the stream's lock lets only one of them raise the alarm."""
    for overdue in filter(_is_overdue, database.rows(_HEARD.filter_by(is_silent=False))):
        with database.writing() as connection:
            stream = connection.execute(LOCKED.filter_by(id=overdue.id)).first()
            if stream and stream.name and not stream.is_silent and _is_overdue(stream):
                connection.execute(streams.update().filter_by(id=stream.id).values(is_silent=True))
                if stream.last_status != "idle":
                    alarms = AlarmStore(connection, source_of(stream, stream.last_version))
                    alarms.raise_silence(stream.heard_at)


def is_stale(stream: Row, time: datetime) -> bool:
    """Whether that time is further from now than the stream's longest allowed silence."""
    usual = stream.step_seconds and max(_SILENT_STEPS * stream.step_seconds, _SHORTEST_SILENCE)
    allowed = stream.silence_seconds or usual
    return bool(allowed) and abs(now() - time) / timedelta(seconds=1) > allowed


def _is_overdue(stream: Row) -> bool:
    return stream.heard_at < now() and is_stale(stream, stream.heard_at)
