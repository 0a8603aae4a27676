"""A stream's run within one transaction, which has the stream's lock.

A call writes its entries and its steps, and only now and then the state. A process remembers the
state that it had last, and catches up on what other processes have added to the log since.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from engine.hosting import InputLimits, Output, ParsedReading, Snapshot, to_instant
from service.registry.catalog import Loaded
from service.registry.writing import Finder
from service.runs.checkpoints import Checkpoint, Checkpoints
from service.runs.head import Head
from service.runs.log import Entry, Event, Log, Start
from service.runs.parts import BEFORE_ALL, Span, Step
from service.runs.steps import StepStore
from service.runtime.database import Row, now
from service.runtime.settings import MEGABYTE
from service.runtime.statements import Statement, Write, run_together
from service.streams.folding import fold, resume, save_checkpoint, save_records, still_exists
from service.streams.tables import streams

_SETTINGS = Start._fields[2:]
_CHECKPOINT_EVERY = 500  # entries or steps, and whenever those are packed
_LONG_CATCH_UP = 25  # entries after a checkpoint, for a process that has had to read that
_PACKED_STEPS, _PACKED_ENTRIES = 400, 2000  # from one packing to the next
_STAGGER = 247  # steps by which each stream is offset from the last, so that they pack in turn
_STEPS_WITHOUT_RESULTS = 2000  # whose records are kept until the stream has had a result
_EARLIER_STEPS = 100  # before an output's last result, since results may overtake each other
_REVISION_DELAY = timedelta(seconds=1)  # since more of a gateway's buffer is likely to follow
_REMEMBERED_BYTES = 300 * MEGABYTE  # as they are stored, before compression
_RECORD_BYTES = 1000  # roughly, for each entry since the checkpoint

_CHANGE = Statement(streams.update().filter_by(id=sa.bindparam("stream")))


class Remembered(NamedTuple):
    checkpoint: int
    entries: int
    start: Start | None
    snapshot: Snapshot
    size: int


class RecentStates:
    """The states of the streams that this process has stepped last. Only a commit adds one."""

    def __init__(self) -> None:
        self._states, self._size = OrderedDict[int, Remembered](), 0
        self._lock = threading.Lock()
        self.get = self._states.get

    def add(self, stream: int, state: Remembered) -> None:
        with self._lock:
            before = self._states.pop(stream, None)
            self._states[stream] = state
            self._size += state.size - (before.size if before else 0)
            while self._size > _REMEMBERED_BYTES:
                self._size -= self._states.popitem(last=False)[1].size


class LiveRun:
    def __init__(
        self,
        connection: sa.Connection,
        stream: Row,
        loaded: Loaded,
        find_version: Finder | None = None,
        remembered: Remembered | None = None,
    ) -> None:
        """Without `find_version`, it must not be saved if it `is_new_model`."""
        self._connection, self._stream, self.head = connection, stream, Head.read(stream.head)
        self._resume = partial(resume, lambda: nullcontext(connection), stream.id)
        self.received, self.revise_from = to_instant(now()), stream.revise_from
        self._entries: list[Entry] = []
        self._wants_checkpoint = self.is_new_model = False
        self.has_batches = bool(loaded.model.spec.batches)
        self.start = Start(loaded.name, loaded.version, *(getattr(stream, n) for n in _SETTINGS))
        before, snapshot = self._caught_up(loaded, find_version, remembered)
        self.run = self._resume(loaded, snapshot, self.start)
        if self.start != before or self.is_new_model:
            self.log(self.start)
            self._wants_checkpoint = True

    def log(self, event: Event, place: int | None = None) -> None:
        """The event is placed where the stream has got to, unless it is late."""
        head = self.head
        head.entries += 1
        if place is None:
            place = head.place
        elif place < head.place:
            self.revise(place)
        self._entries.append(Entry(place, head.entries, self.received, self.run.fingerprint, event))

    def revise(self, place: int) -> None:
        self.revise_from = place if self.revise_from is None else min(self.revise_from, place)

    def postpone(self, place_for: Callable[[int], int]) -> dict[int, int]:
        """Gives the results at the head the later places that their times call for, if any.

        Returns those places by time.
        """
        head, moved = self.head, dict[int, int]()

        def postponed(entry: Entry) -> Entry:
            event = entry.event
            if not (entry.place == head.place and isinstance(event, ParsedReading)):
                return entry
            if (
                event.values is None
                and event.results
                and (place := place_for(event.time)) > head.place
            ):
                moved[event.time] = place
                return entry._replace(place=place)
            return entry

        first = Log(self._connection, self._stream.id).move(head.place, postponed)
        if first is not None:
            Checkpoints(self._connection, self._stream.id).void_after((head.place, first - 1))
            head.revisions += 1
        self._entries = list(map(postponed, self._entries))
        return moved

    def take(self, event: Any) -> Output:
        """Steps and logs an event that is no reading."""
        (output,) = self.run.step([event])
        self.log(event)
        return output

    def save(
        self,
        steps: Sequence[Step] = (),
        changes: Mapping[str, Any] | None = None,
        wants_checkpoint: bool = False,
    ) -> None:
        """Writes the stream's row too, with the caller's own `changes` to that."""
        head, stream, count = self.head, self._stream, self._stream.steps + len(steps)
        log, store = Log(self._connection, stream.id), StepStore(self._connection, stream.id)
        if steps and (head.rows_since is None or head.rows_since > steps[0].time):
            head.rows_since = steps[0].time
        in_cycle = (head.answered + stream.id * _STAGGER) % _PACKED_STEPS
        head.answered, packed, writes = head.answered + len(steps), list[Step](), list[Write]()
        if in_cycle + len(steps) >= _PACKED_STEPS and head.rows_since is not None:
            packed = store.pack(steps, head.rows_since)
            head.rows_since = packed[-1].time
        else:
            store.append(steps, writes)
        if packed or head.entries - head.packed >= _PACKED_ENTRIES:
            log.pack(self._entries, head.packed, packed)
            head.packed, wants_checkpoint = head.entries, True
        else:
            log.append(self._entries, writes)
        behind = max(head.entries - head.checkpointed, count - head.checkpointed_steps)
        if wants_checkpoint or self._wants_checkpoint or behind >= _CHECKPOINT_EVERY:
            self._checkpoint(count)
        row = {**(changes or {}), "head": head.to_bytes(), "steps": count}
        if self.revise_from != stream.revise_from:
            row["revise_from"] = self.revise_from
            row["revise_at"] = stream.revise_at or now() + _REVISION_DELAY
        if row := {name: value for name, value in row.items() if value != getattr(stream, name)}:
            writes.append((_CHANGE, row | {"stream": stream.id}))
        run_together(self._connection, writes)

    def to_remember(self) -> Remembered:
        head, snapshot = self.head, self.run.snapshot()
        size = head.state_bytes + _RECORD_BYTES * (head.entries - head.checkpointed)
        return Remembered(head.checkpoint, head.entries, self.start, snapshot, size)

    def _caught_up(
        self, loaded: Loaded, find_version: Finder | None, known: Remembered | None
    ) -> tuple[Start | None, Snapshot]:
        head = self.head
        if not (known and known.checkpoint == head.checkpoint and known.entries <= head.entries):
            checkpoint = self._live_checkpoint()
            known = Remembered(0, head.checkpointed, checkpoint.start, checkpoint.snapshot, 0)
            self._wants_checkpoint = head.entries - known.entries >= _LONG_CATCH_UP
        start, snapshot = known.start, known.snapshot
        self.is_new_model = snapshot.model not in ("", loaded.hosted.online.fingerprint)
        if start is None or known.entries == head.entries:
            return start, snapshot
        if self.is_new_model and find_version and still_exists(self._connection, start):
            loaded = find_version(start.model, start.version, None)
        run = self._resume(loaded, snapshot, start)
        fold(run, Log(self._connection, self._stream.id).after(known.entries))
        return start, run.snapshot()

    def _live_checkpoint(self) -> Checkpoint:
        """The log begins with an empty state, or with the one that an earlier release left."""
        store, head = Checkpoints(self._connection, self._stream.id), self.head
        if not (found := store.get(head.checkpoint)):
            store.add(found := Checkpoint(0, BEFORE_ALL, 0, 0, self.received, None, Snapshot()))
        elif not head.entries and (latest := found.snapshot.latest) is not None:
            head.place = head.began = latest
            store.set_place(found.id, latest)
        return found

    def _checkpoint(self, steps: int) -> None:
        head, stream = self.head, self._stream.id
        results = (time for time, _ in head.results.values())
        awaited = awaited_since(self.run.last_step, self.run.step_seconds, results)
        span = Span(head.records_since, max(head.records_since, awaited))
        save_records(self._connection, stream, self.run, span)
        head.records_since, place = span.until, head.place if self.revise_from is None else None
        about = place, head.entries, steps, self.received, self.start, self.run.snapshot()
        save_checkpoint(self._connection, stream, head, Checkpoint(0, *about), is_live=True)


def awaited_since(last: int | None, step_seconds: float | None, results: Iterable[int]) -> int:
    """A result may be on its way for any step since its output's newest, which `results` has."""
    if last is None:
        return BEFORE_ALL
    length = round((step_seconds or 0) * 1e6)
    oldest = last - InputLimits.result_delay_steps * length
    newest = [time for time in results if time > oldest]
    since = min(last, *newest or [last - _STEPS_WITHOUT_RESULTS * length])
    return since - _EARLIER_STEPS * length
