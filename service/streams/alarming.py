"""What happens to a stream's alarms between its readings: acceptance, and silence."""

from datetime import datetime, timedelta

import sqlalchemy as sa

from engine.hosting import Acceptance, Output, Run, to_time
from service.alarms.store import AlarmStore, Source
from service.registry.catalog import Loaded
from service.runtime.database import Database, Row, now
from service.runtime.errors import NotFoundError
from service.streams.definitions import LOCKED
from service.streams.live import LiveRun
from service.streams.tables import streams
from service.units.alarming import AlarmedUnit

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
        self._connection, self._stream = connection, stream

    def accept(
        self, loaded: Loaded, key: str, output: str | None
    ) -> tuple[dict[str, float], datetime]:
        live = LiveRun(self._connection, self._stream, loaded)
        topic = ("residual", output) if output else ("process", "")
        shift: dict[str, float] = {}
        # A revision may have ended the alarm, which the next step would tell.
        if not live.is_new_model and topic in live.run.active_topics:
            shift = self._take(live, Acceptance(key, output=output))
        return shift, to_time(live.run.last_step or 0)

    def undo(self, loaded: Loaded, key: str) -> None:
        """An acceptance is forgotten anyway when the stream changes to another model."""
        if not (live := LiveRun(self._connection, self._stream, loaded)).is_new_model:
            self._take(live, Acceptance(key, is_undone=True))

    def _take(self, live: LiveRun, event: Acceptance) -> dict[str, float]:
        shift = live.take(event).shift
        live.save()
        return shift


class AlarmedBatch(AlarmedUnit):
    """A batch that a stream has fed. That stream keeps the acceptance, for its later batches."""

    def __init__(self, connection: sa.Connection, alarm: Row) -> None:
        self._stream = connection.execute(LOCKED.filter_by(name=alarm.stream)).first()
        super().__init__(connection, alarm)

    def _take(self, loaded: Loaded, event: Acceptance) -> Output:
        """A stream that has gone, or has gone on to another model, keeps nothing."""
        live = self._stream and LiveRun(self._connection, self._stream, loaded)
        if not (self._stream and live) or live.is_new_model:
            return Run(loaded.hosted, None).step([event])[0]
        (output,), batch = live.run.step([event]), live.run.batch
        # The log gets the shift as it was measured, and not all the batch's rows.
        name = batch.id if batch and self._unit.unit_id == self._stream.unit_id else ""
        measured = None if event.is_undone else (name, *output.measured)
        live.log(event._replace(unit=None, measured=measured))
        live.save()
        return output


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
