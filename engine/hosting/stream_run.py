"""The step for a host that keeps a stream's past, and its state at points of that."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from engine.hosting.model import HostedModel
from engine.hosting.run import Stepper, in_brief
from engine.model import StreamState
from engine.monitors.base import Topic
from engine.online.alarms import active
from engine.online.batches import for_host
from engine.online.events import Event, ParsedReading, Reading, Tags
from engine.online.outputs import Output, StreamBatch
from engine.online.records import Records
from engine.online.resampler import Resampler, TimeStep
from engine.online.state import State
from engine.online.warm_start import warm_start
from engine.series.clock import SECOND, to_time
from engine.spec.names import Names
from engine.storage.state_file import read_record, read_state, write_record, write_state

_RELEARNT_RESULTS = 100  # of each output
# Steps to go through again in one run: for one record, and for all together.
_MOST_FOR_A_RECORD, _MOST_IN_ALL = 25_000, 100_000


class Past(Protocol):
    """What the host has kept of a stream."""

    def steps_until(self, time: int, count: int) -> Iterable[Sequence[Any]]:
        """The fields of `TimeStep` for the last `count` steps, oldest first."""

    def record_at(self, time: int) -> tuple[str, bytes] | None:
        """The model's fingerprint and the record of the last step at or before that time."""

    def results(self, count: int, until: int | None) -> Iterable[tuple[int, str, float]]:
        """Each output's last `count` results up to that time, and all its later ones."""


class Snapshot(NamedTuple):
    """All that a stream knows. It never changes, so any number of runs may go on from it."""

    state: State = State()
    bias_history: bytes | None = None  # until it is needed, and read into the state
    handed_over: int | None = None  # the time of the last step whose record the host was given

    @classmethod
    def read(cls, state: bytes | None, bias_history: bytes | None) -> "Snapshot":
        found = read_state(state) if state else State()
        return cls(found, bias_history, found.resampler.last_step)

    @classmethod
    def after_step(cls, time: int, number: int, values: Tags, grade: str | None) -> "Snapshot":
        """It is no model's, so a run starts from the stored steps, as after a promotion."""
        since = dict.fromkeys(values, time)
        resampler = Resampler(time, number, (), time, values, since, grade, time if grade else None)
        return cls(State(resampler=resampler, model="none"))

    def stored(self) -> tuple[bytes, bytes | None]:
        history = self.bias_history or (write_state(self.state.bias) if self.state.bias else None)
        return write_state(in_brief(self.state)), history

    @property
    def model(self) -> str:
        """The fingerprint of the model that made it, or nothing before the first event."""
        return self.state.model

    @property
    def latest(self) -> int | None:
        """The time of the newest process reading."""
        return self.state.resampler.latest


class StreamRun(Stepper):
    def __init__(
        self, model: HostedModel, snapshot: Snapshot, past: Past, settings: StreamState
    ) -> None:
        """It carries on from another model's state much as if this model had run all along."""
        given, self._past, self._steps_left = settings._state, past, _MOST_IN_ALL
        state, self._bias_history, self._handed_over = snapshot
        state = state._replace(
            grid=given.grid, delays=given.delays, is_bias_frozen=given.is_bias_frozen
        )
        super().__init__(model, state, lambda: snapshot.bias_history)
        self.fingerprint, self.columns = self._model.fingerprint, self._model.parser.columns
        self.compares_results = self._model.compares_results
        if state.model not in ("", self.fingerprint):
            self._warm_start()

    def step(
        self, events: Sequence[Event], now: int | None = None, most_steps: float = math.inf
    ) -> list[Output]:
        if self.compares_results:
            self._recall({e.time for e in events if isinstance(e, ParsedReading) and e.results})
        return super().step(events, now, most_steps)

    def translated(self, reading: ParsedReading) -> ParsedReading:
        """A reading that came while another model ran, under this one's names."""
        parser = self._model.parser
        names = Names([*parser.outputs, *parser.results])
        withdrawn = [n for n, value in reading.results.items() if value is None and names.find(n)]
        values = (reading.values or {}) | reading.results
        time, grade = to_time(reading.time), reading.grade
        found = parser.parse(Reading(time=time, values=values, grade=grade, withdraw=withdrawn))
        return found._replace(opening=reading.opening, is_revision=reading.is_revision)

    def snapshot(self) -> Snapshot:
        history = self._bias_history if self._read_history else None
        return Snapshot(self._state, history, self._handed_over)

    def hand_over_records(self) -> dict[int, tuple[str, bytes]]:
        """The records of the steps since the last such call, by time. The state keeps the last."""
        pages, since = self._state.records.pages, self._handed_over
        made = [r for page in pages for r in page if since is None or r.time > since]
        self._state = self._state._replace(records=self._state.records.last())
        self._handed_over = self.last_step
        return {record.time: (self.fingerprint, write_record(record)) for record in made}

    @property
    def last_step(self) -> int | None:
        return self._state.resampler.last_step

    @property
    def batch(self) -> StreamBatch | None:
        """The batch that runs, or the last one that ran."""
        return self._state.batch and for_host(self._state.batch)

    @property
    def held_since(self) -> Mapping[str, int]:
        """On a grid, the time of each tag's newest value."""
        return self._state.resampler.held_since

    @property
    def step_length(self) -> float:
        """In microseconds, or 0 while it is unknown."""
        grid, resampler = self._state.grid, self._state.resampler
        return (grid.interval if grid else resampler.usual_gap) or self._model.step_length or 0

    @property
    def step_seconds(self) -> float | None:
        return self.step_length / SECOND or None

    @property
    def active_topics(self) -> list[Topic]:
        """The topics of the stream's own alarms, without those of its batch."""
        return [each.topic for each in active(self._state.alarms)]

    def _warm_start(self) -> None:
        last_step, self._read_history = self.last_step, None
        self._state, self._handed_over = self._replayed(last_step), last_step
        parser, by_time = self._model.parser, dict[int, dict[str, Any]]()
        names = Names([*parser.outputs, *parser.results])
        for time, name, value in (
            self._past.results(_RELEARNT_RESULTS, last_step) if self.compares_results else ()
        ):
            if column := names.find(name):
                by_time.setdefault(time, {})[column] = value
        results = [
            (time, *result)
            for time, stored in by_time.items()
            for result in parser.outputs_among(parser.laboratory.of_reading(stored, {})[0]).items()
        ]
        self.step(
            [ParsedReading(t, None, {name: v}, None, "", {}) for t, name, v in sorted(results)]
        )

    def _recall(self, times: set[int]) -> None:
        """Fetches the records of the steps that results belong to, the newest first."""
        since = self._handed_over
        if not (earlier := [time for time in times if since is not None and time < since]):
            return
        records = {record.time: record for page in self._state.records.pages for record in page}
        for time in sorted(earlier, reverse=True):
            record = None
            if (found := self._past.record_at(time)) and found[0] == self.fingerprint:
                record = read_record(found[1])
            elif found and self._steps_left > 0:
                record = self._replayed(time).records.at(time)
            records |= {record.time: record} if record else {}
        self._state = self._state._replace(records=Records.of(records.values()))

    def _replayed(self, until: int | None) -> State:
        # A stream can run faster than the model's own steps.
        faster = (self._model.step_length or 0) / (self._stored.resampler.usual_gap or math.inf)
        count = min(round(self._model.reach * max(faster, 1)) + 1, _MOST_FOR_A_RECORD)
        stored = () if until is None else self._past.steps_until(until, count)
        steps = [TimeStep(*each) for each in stored]
        self._steps_left -= len(steps)
        return warm_start(self._model, self._state, steps)
