"""One call's readings become steps, results and alarms, within its transaction."""

from collections import Counter, deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast
from zlib import crc32

import orjson
import sqlalchemy as sa

from engine import Caution, Reading, SampleError
from engine.hosting import HeldValues, Output, ParsedReading, to_time
from service.alarms.store import FEED, AlarmStore
from service.prediction.flags import flags_as_numbers, with_states
from service.prediction.schemas import Values
from service.registry.writing import Finder
from service.runs.parts import Step
from service.runtime.errors import InvalidError
from service.runtime.statements import Statement
from service.streams.alarming import source_of
from service.streams.assembler import AssembledReading
from service.streams.batches import BatchFeed, abandon, latest_unit
from service.streams.columns import Columns
from service.streams.definitions import ALIASED, LOCKED, not_found, version_in_force
from service.streams.formats import MessageFormat
from service.streams.laboratory import LabResultStore
from service.streams.lateness import Placer
from service.streams.live import LiveRun, RecentStates
from service.streams.points import note
from service.streams.schemas import Skipped, StreamReading
from service.streams.tag_statistics import TagStatistics

# An error stands for a reading that could not be read.
Incoming = Sequence[StreamReading | InvalidError]
StepCounts = Counter[tuple[str, int, str]]  # of steps, by model, stage and status

_AT_ONCE = 500  # readings to a step of the engine
_REFUSED = "invalid_reading", "far_future"
_NO_BATCH = (
    "There is no such batch yet. The result counts if late readings show that the batch had begun. "
    "Otherwise send it again once it has."
)

_LOCKED = Statement(
    LOCKED.filter_by(name=sa.bindparam("name")).add_columns(ALIASED.label("aliased"))
)


class _Entry(NamedTuple):
    """One of a call's readings."""

    event: ParsedReading | None  # None if nothing is left of it for the engine
    notes: list[Caution]


class Call:
    """Creating one locks the stream."""

    def __init__(
        self,
        connection: sa.Connection,
        name: str,
        find_version: Finder,
        by: str,
        states: RecentStates,
    ) -> None:
        if not (stream := _LOCKED.first(connection, {"name": name})):
            raise not_found(name)
        # The alias is as it was before any wait for the lock, so a change is looked at again.
        if not (version := stream.version or stream.aliased) or version != stream.last_version:
            version = version_in_force(connection, stream)
        self.stream, self.loaded = stream, (loaded := find_version(stream.model, version, None))
        self.stats, self.counts = TagStatistics(stream.tag_statistics), StepCounts()
        self.steps: list[Step] = []
        self.late = 0  # readings that will revise the stream
        self.skipped: list[Skipped] = []
        self._connection, self._by = connection, by
        self._status, self._is_silent, self._has_heard = stream.last_status, stream.is_silent, False

        unit, has_batches = latest_unit(connection, stream), bool(loaded.model.spec.batches)
        if has_moved := bool(unit and not (has_batches and unit.model == stream.model)):
            abandon(connection, stream, unit, find_version, by)
        self.live = live = LiveRun(connection, stream, loaded, find_version, states.get(stream.id))
        self._run, self._now = (run := live.run), to_time(live.received)
        self._is_new_version = live.is_new_model or has_moved
        is_clear = not (self._is_new_version or run.active_topics or stream.is_silent)
        is_clear = is_clear and not live.head.has_stale_alarms
        self._alarms = AlarmStore(connection, source_of(stream, version), is_clear)
        if live.is_new_model:
            self._alarms.follow([], run.last_step or 0, [FEED] * self._is_silent)
        self._was_dead = FEED in run.active_topics
        self._batches: BatchFeed | None = None
        if has_batches:
            self._batches = BatchFeed(connection, stream, loaded, None if has_moved else unit, by)
            self._batches.takes_over = self._is_new_version
        self._has_newly_mapped = self._hold_newly_mapped()

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.stream, self.loaded)

    def as_written(self, readings: Incoming) -> Incoming:
        """Reads a caller's local times and text by the stream's settings."""
        found: list[Any] = list(readings)
        stream, stats = self.stream, self.stats
        instants = stream.timezone and MessageFormat.of(stream, stats).instants(stats.now)
        for index, reading in enumerate(readings):
            if isinstance(reading, InvalidError):
                continue
            if instants:
                found[index] = reading | {"time": to_time(instants.of_datetime(reading["time"]))}
            if str in map(type, (values := reading.get("values", {})).values()):
                try:
                    found[index] = found[index] | {"values": self.columns.with_text_read(values)}
                except SampleError as error:
                    found[index] = InvalidError("invalid_request", str(error))
        stats.add_readings(found)
        return found

    def fold(self, incoming: Incoming, key: str, most_steps: int) -> int:
        """Returns how many readings were taken. It stops once it has passed `most_steps`."""
        readings, taken = deque(map(self._parse, incoming)), 0
        times = {event.time for event, _ in readings if event and event.results}
        stream, spec = self.stream.id, self.loaded.model.spec
        self._lab_results = LabResultStore(self._connection, stream, spec, list(times), key)
        events = (event for event, _ in readings if event)
        self._placer = Placer(self._connection, self.stream, self.live, self._lab_results, events)
        while readings and len(self.steps) <= most_steps:
            entries = self._next(readings)
            for update in self._batches.updates(self._run.batch) if self._batches else ():
                self.live.take(update)
            some = [event for event, _ in entries if event]
            remaining = iter(self._run.step(some, self.live.received, most_steps - len(self.steps)))
            for event, notes in entries:
                if len(self.steps) > most_steps:
                    break
                notes = self._add(event, next(remaining), notes) if event else notes
                self.skipped += [{"index": taken, **each} for each in notes]
                taken += 1
        return taken

    def store(self) -> None:
        self.stats.skip(self.skipped)
        statistics = self.stats.to_bytes(lambda name: self.columns.role(name) != "unknown")
        self.live.head.has_stale_alarms &= not self.steps
        self.live.save(self.steps, {"tag_statistics": statistics, **self._store_progress()})

    def _hold_newly_mapped(self) -> bool:
        """A setpoint that came before it was mapped, or before a version needed it, may not be
        sent again for months."""
        stream, stats, loaded = self.stream, self.stats, self.loaded
        meaning = [stream.tags, loaded.name, loaded.version, bool(stream.interval_seconds)]
        before, stats.mapping = stats.mapping, crc32(orjson.dumps(meaning))
        if before == stats.mapping or not (stream.interval_seconds and stats.names):
            return False
        values = {
            name: self.columns.or_missing(name, value)
            for name, (value, time, _) in stats.names.items()
            if self.columns.role(name) not in ("output", "unknown") and time <= stats.now
        }
        grade = values.pop("grade", None) if self.columns.role("grade") == "grade" else None
        reading = {"time": self._now, "values": values, "grade": grade}
        if event := self._parse(cast(StreamReading, reading)).event:
            self.live.take(HeldValues(event.values or {}, event.grade))
        return bool(event)

    def _store_progress(self) -> dict[str, Any]:
        """Stores results, alarms and batches, and returns the changes to the stream's row."""
        run, stream = self._run, self.stream
        has_new_data = self._lab_results.store(self._now, self._by) or self._has_heard
        has_new_data = has_new_data or self.late
        if not (has_new_data or self._is_new_version or self._has_newly_mapped):
            return {}
        self._alarms.store()
        if self._batches:
            self._batches.store()
        return {
            "last_step_at": None if run.last_step is None else to_time(run.last_step),
            "last_received_at": self._now if has_new_data else stream.last_received_at,
            "last_version": self.loaded.version,
            "heard_at": self._now if self._has_heard else stream.heard_at,
            "step_seconds": run.step_seconds,
            "is_silent": self._is_silent,
            "last_status": self._status,
            "movement": run.movement,
            "unit_id": self._batches and self._batches.unit_id,
        }

    def _parse(self, incoming: StreamReading | InvalidError) -> _Entry:
        if isinstance(incoming, InvalidError):
            return _invalid(incoming.detail)
        reading = cast(Reading, incoming)
        if states := incoming.get("states"):
            reading = {**reading, "values": with_states(incoming.get("values", {}), states)}
        if tags := self.stream.tags:
            values = reading.get("values", {})
            # A source's name wins over a name that happens to be the column's own.
            mapped = {tags[name]: value for name, value in values.items() if name in tags}
            others = {name: value for name, value in values.items() if name not in tags}
            withdrawn = [tags.get(name, name) for name in reading.get("withdraw", ())]
            reading = {**reading, "values": others | mapped, "withdraw": withdrawn}
        try:
            given = cast(Values, reading.get("values", {}))
            if (numbers := flags_as_numbers(given, self.loaded)) is not given:
                reading = {**reading, "values": numbers}
            event = self.loaded.hosted.parse(reading)
        except SampleError as error:
            return _invalid(str(error))
        marks = cast(AssembledReading, incoming).get("marks")
        return _Entry(event._replace(**marks) if marks else event, [])

    def _next(self, readings: deque[_Entry]) -> list[_Entry]:
        """Takes as many readings as the engine can step at once, without repeated results.

        Whether a result is a repeat depends on what became of any earlier one of its time. A
        batch's readings go one by one, since each can start a unit that the engine must know of.
        """
        entries, times = list[_Entry](), set[int]()
        while readings and len(entries) < (1 if self._batches else _AT_ONCE):
            event, notes = readings[0]
            if event and event.results:
                if event.time in times:
                    break
                times.add(event.time)
                unit = self._batches and self._batches.unit_for(event)
                event, notes = self._lab_results.deduplicate(event, unit.unit_id if unit else None)
                event = event if event.results or event.values is not None else None
            readings.popleft()
            entries.append(_Entry(event, notes))
        return entries

    def _add(self, reading: ParsedReading, output: Output, repeats: list[Caution]) -> list[Caution]:
        """Keeps the reading's steps and results, and returns what was skipped of it."""
        notes = list(output.skipped)
        if any(each["code"] in _REFUSED for each in notes):
            return notes + repeats
        notes, place, is_late = self._placer.place(reading, output)
        self.late += is_late
        if output.is_news:
            # The alarm goes on if the feed was dead already while it still sent readings.
            if self._is_silent and not self._was_dead:
                self._alarms.end_silence()
            self._is_silent, self._has_heard = False, True
        steps_before = self.stream.steps + len(self.steps)
        self._add_steps(output)
        if not reading.results:
            return notes + repeats
        refused = [
            n for each in notes if each["code"] == "too_many_waiting" for n in each["columns"]
        ]
        kept, unit = {name: v for name, v in reading.results.items() if name not in refused}, None
        if self._batches and kept:
            if not (unit := self._batches.unit_for(reading)):
                unknown = Caution(code="no_such_batch", message=_NO_BATCH, columns=list(kept))
                return [*notes, unknown, *repeats]
            self._batches.add_results(unit, kept)
        self._lab_results.add(
            unit.unit_id if unit else None, reading.time, kept, steps_before, place, reading.batch
        )
        return notes + repeats

    def _add_steps(self, output: Output) -> None:
        for made in output.steps:
            step, result = made.step, made.result
            alarms = self._alarms.follow(made.alarms, step.time)
            if self._batches:
                alarms += self._batches.follow(made.finished, made.running, step.time)
            self._status = made.status
            self.counts[self.loaded.name, result["stage"], result["status"]] += 1
            ordinal, received = self.stream.steps + len(self.steps) + 1, self.live.received
            self.steps.append(Step.of(step, result, alarms, self.loaded, ordinal, received))


def _invalid(message: str) -> _Entry:
    return _Entry(None, [note("invalid_reading", message)])
