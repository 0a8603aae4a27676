"""From a checkpoint through entries of the log, for a process that catches up or revises."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import sqlalchemy as sa

from engine import SampleError, StreamState
from engine.hosting import InputLimits, Output, ParsedReading, Snapshot, StreamRun
from service.registry.catalog import Loaded
from service.registry.tables import versions
from service.runs.checkpoints import Checkpoint, Checkpoints
from service.runs.head import Head
from service.runs.log import Entry, Start
from service.runs.parts import Span
from service.runs.records import RecordStore
from service.streams.laboratory import times_of_results
from service.streams.past import Connect, StreamPast


def resume(
    connect: Connect,
    stream: int,
    loaded: Loaded,
    snapshot: Snapshot,
    start: Start,
    place: int | None = None,
) -> StreamRun:
    past = StreamPast(connect, stream, loaded.model.spec, place)
    return StreamRun(loaded.hosted, snapshot, past, _settings_of(start))


def still_exists(connection: sa.Connection, start: Start) -> bool:
    """The version that the stream runs now stands in for one that has been deleted."""
    query = sa.select(versions.c.version).filter_by(model=start.model, version=start.version)
    return bool(connection.scalar(query))


def fold(run: StreamRun, entries: Sequence[Entry], most_steps: float = math.inf) -> list[Output]:
    """Returns an output for each entry that it took. It stops once it is past `most_steps`."""
    outputs: list[Output] = []
    for _, group in groupby(entries, lambda entry: _is_plain(entry) or entry.position):
        if most_steps < 0:
            break
        alike = list(group)
        found = [Output()]
        # An acceptance finds no alarm if that came only of the data that was missing.
        with suppress(SampleError):
            if not isinstance(alike[0].event, Start):
                events = [_event_for(run, entry) for entry in alike]
                found = run.step(events, _clock_for(alike[0]), most_steps)
        most_steps -= sum(len(output.steps) for output in found)
        outputs += found
    return outputs


def before_step_of(result: int, run: StreamRun) -> int:
    """A revision for a result starts before the result's step, whose record may have gone."""
    return result - round(InputLimits.gap_steps * run.step_length) - 1


def save_records(connection: sa.Connection, stream: int, run: StreamRun, span: Span) -> None:
    results = partial(times_of_results, connection, stream)
    RecordStore(connection, stream).add(run.hand_over_records(), span, results)


def save_checkpoint(
    connection: sa.Connection, stream: int, head: Head, checkpoint: Checkpoint, is_live: bool
) -> None:
    """Gives it the next id. If it `is_live`, the stream goes on from it."""
    store, head.checkpoints = Checkpoints(connection, stream), head.checkpoints + 1
    size = store.add(checkpoint._replace(id=head.checkpoints))
    if is_live:
        head.checkpoint, head.state_bytes = head.checkpoints, size
        head.checkpointed, head.checkpointed_steps = head.entries, checkpoint.steps
    store.thin(head.checkpoint)


@lru_cache(maxsize=1000)
def _settings_of(start: Start) -> StreamState:
    options = {"on_delay_steps": start.on_delay_steps, "off_delay_steps": start.off_delay_steps}
    grid = start.interval_seconds, start.max_gap_seconds
    return StreamState(*grid, **options, is_bias_frozen=start.is_bias_frozen)


def _is_plain(entry: Entry) -> bool:
    """Such readings can be stepped together, since it does not matter when they came."""
    return isinstance(entry.event, ParsedReading) and not entry.event.opening


def _clock_for(entry: Entry) -> int | None:
    """Only opening values need the clock, and nothing that was taken may now be too far ahead."""
    if not (isinstance(event := entry.event, ParsedReading) and event.opening):
        return None
    return entry.received if event.time <= entry.received + InputLimits.clock_error else None


def _event_for(run: StreamRun, entry: Entry) -> Any:
    if not isinstance(event := entry.event, ParsedReading) or entry.fingerprint == run.fingerprint:
        return event
    try:
        return run.translated(event)
    except SampleError:
        return event._replace(values=None, results={}, grade=None)
