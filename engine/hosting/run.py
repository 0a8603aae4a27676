"""The step for a host that keeps the state, and the stream's past, in a database."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any, Protocol, cast

from engine.hosting.model import HostedModel
from engine.model import StreamState
from engine.monitors.process.monitor import Movement, ProcessMonitor
from engine.online.alarms import active
from engine.online.events import Acceptance, Event, HeldValues, ParsedReading, UnitRecord
from engine.online.outputs import Output
from engine.online.records import Records
from engine.online.resampler import TimeStep
from engine.online.state import State
from engine.online.step import step
from engine.online.warm_start import warm_start
from engine.predictors.bias_update import PredictionRecord
from engine.series.clock import SECOND
from engine.spec.names import Names
from engine.storage.state_file import read_bias, read_record, read_state, write_record, write_state

_RELEARNT_RESULTS = 100  # of each output
# Steps to go through again in one run: for one record, and for all together.
_MOST_FOR_A_RECORD, _MOST_IN_ALL = 25_000, 100_000
_LARGEST_CACHED = 200_000  # bytes


@lru_cache(maxsize=500)
def _last_saved(owner: Hashable) -> dict[bytes, State]:
    """Holds the state that this process saved last, so that the next event need not parse it."""
    return {}


class Log(Protocol):
    """What the host has kept of a stream."""

    def steps_until(self, time: int, count: int) -> Iterable[Sequence[Any]]:
        """The time, number, values and grade of the last `count` steps, oldest first."""

    def record_at(self, time: int) -> tuple[str, bytes] | None:
        """The model's fingerprint and the record of the last step at or before that time."""

    def results(self, count: int, until: int | None) -> Iterable[tuple[int, str, float]]:
        """Each output's last `count` results up to that time, and all its later ones."""


class Run:
    """A stream, or a version's units, from a stored state on.

    That state has only the bias update's current estimate. Its history, from which results can be
    revised, is many times as large. So it is stored apart, and read only when it is needed.
    """

    def __init__(
        self,
        model: HostedModel,
        stored: bytes | None,
        read_history: Callable[[], bytes | None] = lambda: None,
        log: Log | None = None,
        settings: StreamState | None = None,
        owner: Hashable = None,
    ) -> None:
        self._model, self._log, self._steps_left = model.online, log, _MOST_IN_ALL
        self.fingerprint = model.online.fingerprint
        self._cache = _last_saved(owner)
        state = (self._cache.get(stored) or read_state(stored)) if stored else State()
        if settings:
            given = settings._state
            state = state._replace(
                grid=given.grid, delays=given.delays, is_bias_frozen=given.is_bias_frozen
            )
        self._state = self._stored = state
        self.is_of_another_model = state.model not in ("", self.fingerprint)
        # Earlier releases kept the history in the state, from which it has yet to be moved.
        is_brief = all(each.in_brief() is each for each in state.bias)
        self._read_history = read_history if is_brief and state.bias else None
        self._history = state.bias if is_brief else None

    def warm_start(self) -> None:
        """Carries on from another model's state, much as if this model had run all along."""
        assert self._log
        last_step, self._read_history = self.last_step, None
        self._state = self._replayed(last_step)
        parser, by_time = self._model.parser, dict[int, dict[str, Any]]()
        names = Names([*parser.outputs, *parser.results])
        for time, name, value in (
            self._log.results(_RELEARNT_RESULTS, last_step) if self._model.compares_results else ()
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

    def step(
        self, events: Sequence[Event], now: int | None = None, most_steps: float = math.inf
    ) -> list[Output]:
        if self._read_history and any(map(self._needs_history, events)):
            if stored := self._read_history():
                self._history = read_bias(stored)
                self._state = self._state._replace(bias=self._history)
            self._read_history = None
        if self._log and self._model.compares_results:
            self._recall({e.time for e in events if isinstance(e, ParsedReading) and e.results})
        self._state, outputs = step(self._model, self._state, events, now, most_steps)
        return outputs

    def hold(self, reading: ParsedReading) -> None:
        """Holds values that came before the model knew their names."""
        self.step([HeldValues(reading.values or {}, reading.grade)])

    def save(self) -> tuple[bytes, bytes | None]:
        """Returns the state, and the bias update's history if that has changed."""
        state, bias = self._state, self._state.bias
        history = write_state(bias) if bias and bias is not self._history else None
        last = Records.of(record for page in state.records.pages[-1:] for record in page[-1:])
        state = state._replace(bias=tuple(each.in_brief() for each in bias), records=last)
        self._cache.clear()
        if len(content := write_state(state)) <= _LARGEST_CACHED:
            self._cache[content] = state
        return content, history

    @staticmethod
    def stored(record: PredictionRecord | None) -> bytes | None:
        return record and write_record(record)

    @property
    def has_changed(self) -> bool:
        return self._state is not self._stored

    @property
    def last_step(self) -> int | None:
        return self._state.resampler.last_step

    @property
    def step_seconds(self) -> float | None:
        grid, resampler = self._state.grid, self._state.resampler
        gap = (grid.interval if grid else resampler.usual_gap) or self._model.step_length
        return gap and gap / SECOND

    @property
    def active_topics(self) -> list[tuple[str, str]]:
        """The topics of the stream's own alarms, without those of its batch."""
        return [each.topic for each in active(self._state.alarms)]

    @property
    def movement(self) -> Movement | None:
        monitor = cast(ProcessMonitor, self._model.monitors[ProcessMonitor.name])
        state = self._state.monitors.get(monitor.name)
        return state and monitor.movement(state)

    def _needs_history(self, event: Event) -> bool:
        if isinstance(event, ParsedReading):
            return bool(event.results or self._state.waiting)
        if not isinstance(event, UnitRecord):
            return isinstance(event, Acceptance)
        histories = (each for bias in self._state.bias for each in bias.by_output.values())
        has_results = not event.readings.keys().isdisjoint(self._model.parser.laboratory.sources)
        return has_results or not all(each.ends_before(event.number) for each in histories)

    def _recall(self, times: set[int]) -> None:
        """Fetches the records of the steps that results belong to, the newest first."""
        assert self._log
        if not (earlier := [t for t in times if self.last_step is not None and t < self.last_step]):
            return
        records = {record.time: record for page in self._state.records.pages for record in page}
        for time in sorted(earlier, reverse=True):
            record = None
            if (found := self._log.record_at(time)) and found[0] == self.fingerprint:
                record = read_record(found[1])
            elif found and self._steps_left > 0:
                record = self._replayed(time).records.at(time)
            records |= {record.time: record} if record else {}
        self._state = self._state._replace(records=Records.of(records.values()))

    def _replayed(self, until: int | None) -> State:
        assert self._log
        # A stream can run faster than the model's own steps.
        faster = (self._model.step_length or 0) / (self._stored.resampler.usual_gap or math.inf)
        count = min(round(self._model.reach * max(faster, 1)) + 1, _MOST_FOR_A_RECORD)
        stored = () if until is None else self._log.steps_until(until, count)
        steps = [TimeStep(*each) for each in stored]
        self._steps_left -= len(steps)
        return warm_start(self._model, self._state, steps)
