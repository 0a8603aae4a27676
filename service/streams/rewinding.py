"""Taking a stream back to a time, in one transaction, so that true readings can follow."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import sqlalchemy as sa

from engine.hosting import Acceptance, HeldValues, ParsedReading, Snapshot, to_instant, to_time
from service.alarms.store import FEED, AlarmStore
from service.registry.catalog import Catalog
from service.registry.writing import Finder, VersionedWrite
from service.runs.checkpoints import Checkpoint, Checkpoints
from service.runs.head import Head
from service.runs.log import Entry, Log
from service.runs.parts import BEFORE_ALL, Span
from service.runs.records import RecordStore
from service.runs.steps import AS_REVISED, BLOCK, StepStore
from service.runtime.database import Row, now
from service.runtime.errors import ConflictError
from service.runtime.logs import log
from service.runtime.writer import Writer
from service.streams import definitions
from service.streams.alarming import source_of
from service.streams.definitions import LOCKED, find, version_to_read
from service.streams.folding import save_checkpoint
from service.streams.formats import MessageFormat
from service.streams.lateness import revisable_since
from service.streams.live import LiveRun
from service.streams.revision import Stretch, revise
from service.streams.schemas import RewindRequest, Stream
from service.streams.tables import lab_results, streams
from service.streams.tag_statistics import TagStatistics
from service.web.context import Context

_IDLE_TIMEOUT = 300  # seconds


def rewind(context: Context, name: str, request: RewindRequest, by: str) -> Stream:
    database, catalog = context.database, context[Catalog]
    with database.reading() as connection:
        stream_format = MessageFormat.of(find(connection, name))
    to = stream_format.instants(to_instant(now())).of_datetime(request.to)
    while not context.is_stopping:  # so that little is left to work out under the lock
        with database.reading() as connection:
            stream = find(connection, name)
        if stream.revise_from is None or stream.revise_from > to:
            break
        revise(database, catalog, stream.id)
    work = partial(_rewind, name, to)
    count = VersionedWrite(context[Writer], catalog, work, _IDLE_TIMEOUT).wait()
    log.info("Stream rewound", {"stream": name, "to": to_time(to), "steps": count, "by": by})
    return definitions.describe(database, name)


def _rewind(name: str, to: int, connection: sa.Connection, find_version: Finder) -> int:
    """Returns how many answered steps it has set aside."""
    stream = find(connection, name, LOCKED)
    loaded = find_version(stream.model, version_to_read(connection, stream), None)
    change = streams.update().filter_by(id=stream.id)
    live = LiveRun(connection, stream, loaded, find_version)
    live.save()  # which begins the log of an older stream
    head, checkpoints = live.head, Checkpoints(connection, stream.id)
    withdrawals = _set_results_aside(connection, stream.id, to)
    if not (base := checkpoints.last_until(to)):
        base, withdrawals = _from_steps(connection, stream, live, to), []
    assert base.place is not None
    checkpoints.void_after((base.place, base.number))
    first_late = _rewind_log(Log(connection, stream.id), stream, head, to, base.place, withdrawals)
    head.rewind(to, base.place)
    stats = TagStatistics(stream.tag_statistics)
    stats.forget_after(to)
    changes: dict[str, Any] = {"head": head.to_bytes(), "tag_statistics": stats.to_bytes(bool)}
    since = min(first_late, to + 1 if stream.revise_from is None else stream.revise_from)
    connection.execute(change.values(revise_from=since, **changes))
    while (stream := find(connection, name, LOCKED)).revise_from is not None:
        Stretch(lambda: nullcontext(connection), stream.id, find_version).store(connection)

    # On a grid, the last step up to that time may have been completed by a later reading.
    until = to_instant(stream.last_step_at) if stream.last_step_at else BEFORE_ALL
    count = StepStore(connection, stream.id).set_aside(until + 1)
    RecordStore(connection, stream.id).remove(Span(until + 1))
    connection.execute(change.values(rewinds=stream.rewinds + 1, rewound_to=until))
    _settle_results(connection, stream, head.place)
    last = StepStore(connection, stream.id).last(AS_REVISED, to, 1)
    connection.execute(
        change.values(last_status=last[0].values("result", "status")[0] if last else None)
    )
    standing = LiveRun(connection, stream, loaded, find_version).run.active_topics
    alarms = AlarmStore(connection, source_of(stream, loaded.version))
    alarms.follow([], to, [*standing, *[FEED] * stream.is_silent])
    return count


def _from_steps(connection: sa.Connection, stream: Row, live: LiveRun, to: int) -> Checkpoint:
    """Where the log does not reach back so far, the stream starts anew as after a promotion."""
    if live.has_batches:  # since an earlier release did not mark the rows that it gave to units
        detail = f"Stream {stream.name!r} has batches, and its log does not reach back so far."
        raise ConflictError("too_far_back", detail)
    if not (last := StepStore(connection, stream.id).last(AS_REVISED, to, 1)):
        detail = f"Stream {stream.name!r} has neither a log nor a step from that time."
        raise ConflictError("too_far_back", detail)
    step = last[0].steps()[0]
    snapshot = Snapshot.after_step(step.time, step.number, step.values, step.grade)
    base = Checkpoint(0, step.time, 0, step.ordinal, live.received, live.start, snapshot)
    save_checkpoint(connection, stream.id, live.head, base, is_live=False)
    return base


def _set_results_aside(connection: sa.Connection, stream: int, to: int) -> list[ParsedReading]:
    """Returns a withdrawal for each that came early enough to stay in the log."""
    later = lab_results.update().filter_by(stream=stream, is_set_aside=False)
    later = later.where(lab_results.c.time > to).values(is_set_aside=True)
    found = connection.execute(later.returning(*lab_results.c["time", "output", "place"]))
    early = {(time, output) for time, output, place in found if place is None or place <= to}
    return [ParsedReading(time, None, {output: None}, None, "", {}) for time, output in early]


def _rewind_log(
    log: Log, stream: Row, head: Head, to: int, oldest: int, withdrawals: Iterable[ParsedReading]
) -> int:
    """What came after the wrong time but is not of a later time is entered again, where it belongs.

    Returns the first place that has changed.
    """
    kept = [entry for entry in log.remove_after(to) if _outlasts(entry, to)]
    received = to_instant(now())
    kept += [Entry(to, 0, received, "", each) for each in withdrawals]
    head.place = place = max(oldest, log.last_place())
    entries, oldest = [], revisable_since(stream, place)
    for entry in kept:
        if isinstance(event := entry.event, ParsedReading) and _is_measured(event):
            if event.time < oldest:
                continue
            place, head.place = event.time, max(head.place, event.time)
        elif not (isinstance(event, ParsedReading) and event.time <= place):
            place = head.place
        head.entries += 1
        entries.append(entry._replace(place=place, number=head.entries))
    for start in range(0, len(entries), BLOCK):
        log.append(entries[start : start + BLOCK])
    return min([to + 1, *(entry.place for entry in entries if _is_measured(entry.event))])


def _outlasts(entry: Entry, to: int) -> bool:
    if isinstance(entry.event, ParsedReading):
        return entry.event.time <= to
    return isinstance(entry.event, Acceptance | HeldValues)


def _is_measured(event: object) -> bool:
    """Whether it has process values of its own time, unlike standing values and failures."""
    if not isinstance(event, ParsedReading) or event.opening or event.is_revision:
        return False
    return any(value is not None for value in (event.values or {}).values())


def _settle_results(connection: sa.Connection, stream: Row, place: int) -> None:
    """The results that remain are known to every step that follows."""
    for column, most in (lab_results.c.place, place), (lab_results.c.steps_before, stream.steps):
        change = lab_results.update().filter_by(stream=stream.id).where(column > most)
        connection.execute(change.values({column: most}))
