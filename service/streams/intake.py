"""Taking readings. They, their results and the stream's state are stored together or not at all."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import orjson
import sqlalchemy as sa

from engine import Reading, SampleError
from engine.hosting import (
    FEED,
    SECOND,
    Caution,
    Delays,
    Grid,
    Made,
    Parsed,
    Past,
    State,
    caution,
    follower_of,
    to_instant,
    to_time,
    write_mark,
)
from service.alarms.book import Book
from service.prediction.flags import as_numbers, with_states
from service.prediction.schemas import Values
from service.registry.catalog import Catalog, Loaded
from service.registry.tables import aliases
from service.registry.writing import Finder, VersionedWrite
from service.runtime.database import Row, insert_many, now
from service.runtime.errors import InvalidError, over_limit
from service.runtime.statements import Statement
from service.runtime.writer import Writer
from service.streams.alarming import LOCKED, source_of
from service.streams.batches import Batches
from service.streams.definitions import not_found, version_in_force
from service.streams.laboratory import Ledger
from service.streams.points import Gathering, Message
from service.streams.recall import Recall
from service.streams.schemas import ReadingsAnswer, Receipt, Skipped, StreamReading
from service.streams.sightings import Sightings, by_code
from service.streams.states import RecentStates
from service.streams.tables import steps, stream_lessons, streams
from service.units.lessons import Lessons, LessonTable

# An error stands for a reading that could not be read.
Offered = Sequence[StreamReading | InvalidError]
Tally = Counter[tuple[str, int, str]]  # of steps, by model, stage and status

_PATIENCE = 300  # seconds. A call's steps are all worked out within its transaction
_NOT_KEPT = ("far_future", "too_many_waiting")  # other results are, even if nothing is learnt
_NO_BATCH = "There is no such batch yet. Send the result again once it has begun."

_ALIASED = sa.select(aliases.c.version).filter_by(model=streams.c.model, alias=streams.c.alias)
_LOCKED = Statement(
    LOCKED.filter_by(name=sa.bindparam("name")).add_columns(_ALIASED.label("aliased"))
)
_CHANGE = Statement(streams.update().filter_by(id=sa.bindparam("stream")))
_LESSONS = LessonTable(stream_lessons)


@dataclass(frozen=True)
class Intake:
    writer: Writer
    catalog: Catalog
    max_batch: int
    count: Callable[[Tally], None]  # hears what has been stored
    states: RecentStates = field(default_factory=RecentStates)

    async def take(self, name: str, readings: Offered, key: str, by: str) -> ReadingsAnswer:
        """The answer's results are JSON already."""
        most = self.max_batch
        if len(readings) > most:
            raise over_limit(f"The call has {len(readings):,} readings", most, "max_batch")

        def work(connection: sa.Connection, find_version: Finder) -> _Call:
            stream, loaded = _locked(connection, name, find_version)
            seen = Sightings(stream.sightings)
            seen.add_readings(readings)
            call = _Call(connection, self.states, stream, loaded, readings, key, by)
            call.fold(most)
            if len(call.steps) > most and len(readings) > 1:
                raise over_limit("The call completes too many steps", most, "max_batch")
            call.store(seen)
            return call

        call = await VersionedWrite(self.writer, self.catalog, work, _PATIENCE).done()
        self.count(call.counts)
        results = [orjson.Fragment(row["result"]) for row in call.steps]
        return cast(ReadingsAnswer, {"results": results, "skipped": call.skipped})

    def take_messages(self, name: str, messages: Sequence[Message], by: str) -> Receipt:
        """A gateway cannot be asked to send less, so a long backlog takes several transactions.
        If one of them fails, sending it all again is harmless."""
        rest: Offered = []
        skipped: list[Caution] = []
        made = 0

        def work(
            connection: sa.Connection, find_version: Finder
        ) -> tuple[_Call, Sightings, Offered]:
            stream, loaded = _locked(connection, name, find_version)
            seen = Sightings(stream.sightings)
            offered = Gathering(stream, loaded, seen).readings(messages) if messages else rest
            call = _Call(connection, self.states, stream, loaded, offered[: self.max_batch], "", by)
            taken = call.fold(self.max_batch)
            call.store(seen)
            return call, seen, offered[taken:]

        while messages or rest:
            call, seen, rest = VersionedWrite(self.writer, self.catalog, work, _PATIENCE).wait()
            self.count(call.counts)
            messages, made = (), made + len(call.steps)
            skipped += seen.newly_skipped
        return Receipt(steps=made, skipped=by_code(skipped))


def _locked(connection: sa.Connection, name: str, find_version: Finder) -> tuple[Row, Loaded]:
    if not (stream := _LOCKED.first(connection, {"name": name})):
        raise not_found(name)
    # The alias is as it was before any wait for the lock, so a change is looked at again.
    is_as_before = stream.last_version and (stream.version or stream.aliased) == stream.last_version
    version = stream.last_version if is_as_before else version_in_force(connection, stream)
    return stream, find_version(stream.model, version, None)


class _Call:
    """One call, within its transaction."""

    def __init__(
        self,
        connection: sa.Connection,
        states: RecentStates,
        stream: Row,
        loaded: Loaded,
        readings: Offered,
        key: str,
        by: str,
    ) -> None:
        self.steps: list[dict[str, Any]] = []  # rows to store
        self.skipped: list[Skipped] = []
        self.counts, self._states = Tally(), states
        self._connection, self._stream, self._loaded = connection, stream, loaded
        self._follower, self._now, self._by = follower_of(loaded.model), now(), by
        self._readings = [self._parse(reading) for reading in readings]
        times = list({r.time for r in self._readings if isinstance(r, Parsed) and r.results})
        self._ledger = Ledger(connection, stream.id, times, key)

        state = states.read(stream.id, stream.state)
        state = state._replace(
            grid=Grid.of(stream.interval_seconds, stream.max_gap_seconds),
            delays=Delays.of(stream.on_delay_steps, stream.off_delay_steps),
        )
        recall = Recall(connection, stream.id, self._follower, state.pacing)
        self._is_resumed = bool(state.memory and state.memory.model != self._follower.fingerprint)
        memory = state.memory
        held = memory.feedbacks if memory else ()
        self._lessons = Lessons(connection, _LESSONS, held, stream=stream.id)
        if memory and (times or memory.waiting) and not self._is_resumed:
            state = state._replace(memory=memory._replace(feedbacks=self._lessons.whole()))
        self._state = recall.with_marks(recall.resumed(state) if self._is_resumed else state, times)
        self._pacing_before, self._status = self._state.pacing, stream.last_status
        is_calm = bool(memory and memory.vigil and not (memory.vigil.raised or stream.is_silent))
        self._book = Book(connection, source_of(stream, loaded.version), is_calm)
        self._is_silent = stream.is_silent
        self._batches: Batches | None = None
        if loaded.model.spec.batches:
            self._batches = Batches(connection, stream, loaded, by, self._is_resumed)
        if self._is_resumed:  # the alarms were the other version's
            last_step = state.pacing.last_step or 0
            self._book.follow(self._follower.lookout, [], last_step, [FEED] * self._is_silent)

    def fold(self, most_steps: int) -> int:
        """How many readings were taken. It stops once there are more steps than that."""
        clock = to_instant(self._now)
        for index, reading in enumerate(self._readings):
            if len(self.steps) > most_steps:
                return index
            notes = self._step(reading, clock) if isinstance(reading, Parsed) else [reading]
            self.skipped += [{"index": index, **note} for note in notes]
        return len(self._readings)

    def store(self, seen: Sightings) -> None:
        seen.skip(self.skipped)
        changes = {"sightings": seen.to_bytes(), **self._store_news()}
        _CHANGE.run(self._connection, changes | {"stream": self._stream.id})

    def _store_news(self) -> dict[str, Any]:
        """Gives what changes in the stream's own row."""
        state, stream = self._state, self._stream
        has_heard = state.pacing is not self._pacing_before
        has_news = self._ledger.store(self._now, self._by) or has_heard
        if not (has_news or self._is_resumed):
            return {}
        if self.steps:
            insert_many(self._connection, steps, self.steps)
        if memory := state.memory:  # other tables have the rest of the past, and of the lessons
            last, brief = Past.of(memory.past.marks[-1:]), self._lessons.keep(memory.feedbacks)
            state = state._replace(memory=memory._replace(past=last, feedbacks=brief))
        lookout, last_step = self._follower.lookout, state.pacing.last_step
        self._book.store(lookout)
        if self._batches:
            self._batches.store()
        vigil = state.memory and state.memory.vigil
        usual_gap = state.grid.interval if state.grid else state.pacing.usual_gap
        gap = usual_gap or self._follower.step_length
        return {
            "state": self._states.write(stream.id, state),
            "steps": stream.steps + len(self.steps),
            "last_step_at": None if last_step is None else to_time(last_step),
            "last_received_at": self._now if has_news else stream.last_received_at,
            "last_version": self._loaded.version,
            "heard_at": self._now if has_heard else stream.heard_at,
            "step_seconds": gap and gap / SECOND,
            "is_silent": self._is_silent,
            "last_status": self._status,
            "movement": vigil and lookout.movement(vigil),
            "unit_id": self._batches and self._batches.unit_id,
        }

    def _parse(self, offered: StreamReading | InvalidError) -> Parsed | Caution:
        if isinstance(offered, InvalidError):
            return caution("invalid_reading", offered.detail)
        reading = cast(Reading, offered)
        if states := offered.get("states"):
            reading = {**reading, "values": with_states(offered.get("values", {}), states)}
        if tags := self._stream.tags:
            values = reading.get("values", {})
            # A source's name wins over a name that happens to be the column's own.
            mapped = {tags[name]: value for name, value in values.items() if name in tags}
            others = {name: value for name, value in values.items() if name not in tags}
            withdrawn = [tags.get(name, name) for name in reading.get("withdraw", ())]
            reading = {**reading, "values": others | mapped, "withdraw": withdrawn}
        try:
            values = as_numbers(cast(Values, reading.get("values", {})), self._loaded)
            return self._follower.parser.parse({**reading, "values": values})
        except SampleError as error:
            return caution("invalid_reading", str(error))

    def _step(self, reading: Parsed, clock: int) -> list[Caution]:
        repeats: list[Caution] = []
        if reading.results:
            reading, repeats = self._ledger.only_news(reading)
            if not reading.results and reading.values is None:
                return repeats
        if self._batches:
            self._state = self._batches.told(self._state)
        before = self._state
        try:
            self._state, made, notes = self._follower.step(self._state, reading, clock)
        except SampleError as error:
            return [caution("invalid_reading", str(error))]
        if self._is_silent and self._state.pacing is not before.pacing:
            self._end_silence(before)
        for one in made:
            self._add(one)
        refused = {name for note in notes if note["code"] in _NOT_KEPT for name in note["columns"]}
        kept = {name: value for name, value in reading.results.items() if name not in refused}
        if self._batches and kept and not self._batches.take_results(reading):
            return [*notes, caution("no_such_batch", _NO_BATCH, list(kept)), *repeats]
        self._ledger.add(reading.time, kept.items())
        return notes + repeats

    def _end_silence(self, before: State) -> None:
        """Its alarm goes on standing if the feed was dead already while it still spoke."""
        self._is_silent, vigil = False, before.memory and before.memory.vigil
        if not (vigil and any(spell.topic == FEED for spell in vigil.raised)):
            self._book.end_silence(self._follower.lookout)

    def _add(self, made: Made) -> None:
        step, result, mark, spells, batches = made
        alarms = self._book.follow(self._follower.lookout, spells, step.time)
        if self._batches:
            alarms["alarms"] += self._batches.follow(batches, step.time)
            alarms["alarm"] = next(iter(alarms["alarms"]), None)
        self._status = result["status"]
        if result["warnings"] and self._follower.lookout.unwatched(result):
            self._status = "insufficient_data"
        about = {"model": self._loaded.name, "version": self._loaded.version, "sample_id": None}
        self.counts[self._loaded.name, result["stage"], result["status"]] += 1
        self.steps.append(
            {
                "stream": self._stream.id,
                "time": step.time,
                "ordinal": self._stream.steps + len(self.steps) + 1,
                "number": step.number,
                "received_at": self._now,
                "fingerprint": self._follower.fingerprint,
                "mark": mark and write_mark(mark),
                "readings": orjson.dumps([step.values, step.grade]),
                "result": orjson.dumps({**about, **result, **alarms}, option=orjson.OPT_UTC_Z),
            }
        )
