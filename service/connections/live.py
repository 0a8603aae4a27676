"""Server-sent events. They come from the database, so any replica serves any listener."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from time import monotonic
from typing import Annotated, NamedTuple

import orjson
from fastapi import Header, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from fastapi.sse import format_sse_event

from service.alarms import events
from service.runs.parts import BEFORE_ALL
from service.runtime.database import Database
from service.runtime.errors import ForbiddenError, UnauthenticatedError, UnavailableError
from service.streams.definitions import find
from service.streams.history import StreamPosition, positions, results_after
from service.web.context import Context, Current
from service.web.fields import Slug
from service.web.gate import Gate
from service.web.routing import router

_POLL_SECONDS = 0.25
_PING_SECONDS = 15
_RETRY_MILLISECONDS = 1000
_MEDIA_TYPE = "text/event-stream"
_HEADERS = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}  # nginx would hold them
_STREAM = Query(description="Send this stream's results too, and only its alarms.")
_LAST_EVENT_ID = Header(alias="Last-Event-ID", pattern=r"^([0-9]{1,18}_-?[0-9]{1,19})?$")

listening = router("events", "predict")


class Cursor(NamedTuple):
    """A listener's position: the last alarm event and the last step. It is the event's id."""

    event: int
    time: int
    rewinds: int = 0  # of its stream, that it has taken into account

    def __str__(self) -> str:
        return f"{self.event}_{self.time}"


class LatestCursors:
    """The latest alarm event and steps. A worker polls once for all its listeners."""

    def __init__(self, database: Database) -> None:
        self._database, self._polling = database, asyncio.Lock()
        self._event, self._polled = 0, -_POLL_SECONDS
        self._streams: dict[int | None, StreamPosition] = {}

    def is_deleted(self, stream: int | None) -> bool:
        return stream is not None and stream not in self._streams

    async def of(self, stream: int | None, max_age: float = _POLL_SECONDS) -> Cursor:
        async with self._polling:
            if monotonic() - self._polled >= max_age:
                await run_in_threadpool(self._poll)
        found = self._streams.get(stream)
        return (
            Cursor(self._event, found.time, found.rewinds)
            if found
            else Cursor(self._event, BEFORE_ALL)
        )

    def after_rewinds(self, stream: int | None, cursor: Cursor) -> Cursor:
        if not (found := self._streams.get(stream)):
            return cursor
        return Cursor(cursor.event, found.resumed(cursor.time, cursor.rewinds), found.rewinds)

    def _poll(self) -> None:
        self._event = events.latest(self._database)  # first, so that its step is there too
        with self._database.reading() as connection:
            self._streams = {each.id: each for each in positions(connection)}
        self._polled = monotonic()


@listening.get(
    "/v1/events",
    response_class=StreamingResponse,
    responses={200: {"content": {_MEDIA_TYPE: {"schema": {"type": "string"}}}}},
)
async def follow_events(
    request: Request,
    context: Current,
    stream: Annotated[Slug | None, _STREAM] = None,
    last: Annotated[str | None, _LAST_EVENT_ID] = None,
) -> StreamingResponse:
    """`alarm.started` and `alarm.ended`, each an `AlarmEvent`, and `result`, a `StreamResult`.
    They begin now, or after the `Last-Event-ID`. While the database is away, a new listener gets
    only `retry`, and should come back."""

    def look_up(name: str) -> int:
        with context.database.reading() as connection:
            return int(find(connection, name).id)

    try:
        found = await run_in_threadpool(look_up, stream) if stream else None
        cursor = await context[LatestCursors].of(found, max_age=0)
    except UnavailableError as error:
        # A browser's EventSource gives up for good on an error, but returns when a stream ends.
        later = format_sse_event(comment=error.detail, id=last, retry=_RETRY_MILLISECONDS)
        return StreamingResponse([later], media_type=_MEDIA_TYPE, headers=_HEADERS)
    if last:
        event, time = map(int, last.split("_"))
        time = max(min(time, cursor.time), BEFORE_ALL)
        cursor = cursor._replace(event=min(event, cursor.event), time=time)
    sending = _events(request, context, stream, found, cursor)
    return StreamingResponse(sending, media_type=_MEDIA_TYPE, headers=_HEADERS)


async def _events(
    request: Request, context: Context, name: str | None, stream: int | None, cursor: Cursor
) -> AsyncIterator[bytes]:
    """Ends when the server stops or the key or stream is deleted, but not in an outage."""
    # With an id from the start, a listener that is cut off before any event misses none.
    yield format_sse_event(event="ready", data_str="{}", id=str(cursor), retry=_RETRY_MILLISECONDS)
    sent_at, was_deleted = monotonic(), False
    while not context.is_stopping:
        try:
            await context[Gate].admit(context, request.scope["header_map"], "predict")
        except (UnauthenticatedError, ForbiddenError):
            return
        data = b""
        with suppress(UnavailableError):
            latest = await context[LatestCursors].of(stream)
            cursor = context[LatestCursors].after_rewinds(stream, cursor)
            if latest.event > cursor.event or latest.time > cursor.time:
                data, cursor = await run_in_threadpool(
                    _read_events, context.database, name, stream, cursor, latest
                )
        if data or monotonic() - sent_at > _PING_SECONDS:
            yield data or format_sse_event(comment="ping")
            sent_at = monotonic()
        if not data:
            if was_deleted:  # at the last poll, so the ends of its alarms have been sent
                return
            was_deleted = context[LatestCursors].is_deleted(stream)
            await asyncio.sleep(_POLL_SECONDS)


def _read_events(
    database: Database, name: str | None, stream: int | None, cursor: Cursor, latest: Cursor
) -> tuple[bytes, Cursor]:
    """An alarm's event follows the step that caused it."""
    parts = []
    if stream and latest.time > cursor.time:
        answers = results_after(database, stream, cursor.time)
        for time, result in answers:
            cursor = cursor._replace(time=time)
            parts.append(format_sse_event(event="result", data_str=result.decode(), id=str(cursor)))
        if not answers:  # they are past their retention
            cursor = cursor._replace(time=latest.time)
    if cursor.time >= latest.time:
        wanted = events.among([name] if name else None)
        found, last = events.after(database, cursor.event, latest.event, wanted)
        for row in found:
            kind, own = orjson.loads(row.content)["type"], str(cursor._replace(event=row.number))
            parts.append(format_sse_event(event=kind, data_str=row.content.decode(), id=own))
        cursor = cursor._replace(event=last)
    return b"".join(parts), cursor
