"""The step for a host that keeps the state in a database."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import cast

from engine.hosting.model import HostedModel
from engine.monitors.process.monitor import Movement, ProcessMonitor
from engine.online.events import Acceptance, Event, ParsedReading, UnitRecord
from engine.online.outputs import Output
from engine.online.state import State
from engine.online.step import step
from engine.storage.state_file import read_bias, read_state, write_state

_LARGEST_CACHED = 200_000  # bytes


@lru_cache(maxsize=500)
def _last_saved(owner: Hashable) -> dict[bytes, State]:
    """Holds the state that this process saved last, so that the next event need not parse it."""
    return {}


def in_brief(state: State) -> State:
    bias = tuple(each.in_brief() for each in state.bias)
    return state._replace(bias=bias, records=state.records.last())


class Stepper:
    """A model and its state, which events move on.

    A stored state has only the bias update's current estimate. Its history, from which results can
    be revised, is many times as large. So it is stored apart, and read only when it is needed.
    """

    def __init__(
        self, model: HostedModel, state: State, read_history: Callable[[], bytes | None]
    ) -> None:
        self._model, self._state, self._stored = model.online, state, state
        # A state has its history in it while it is in use, as it had in earlier releases.
        is_brief = not any(each.recent for bias in state.bias for each in bias.by_output.values())
        self._read_history = read_history if is_brief and state.bias else None  # until it is read
        self._history = state.bias if is_brief else None  # as it is stored

    def step(
        self, events: Sequence[Event], now: int | None = None, most_steps: float = math.inf
    ) -> list[Output]:
        if self._read_history and any(map(self._needs_history, events)):
            if stored := self._read_history():
                self._history = read_bias(stored)
                self._state = self._state._replace(bias=self._history)
            self._read_history = None
        self._state, outputs = step(self._model, self._state, events, now, most_steps)
        return outputs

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


class Run(Stepper):
    """A version's units, from a stored state on."""

    def __init__(
        self,
        model: HostedModel,
        stored: bytes | None,
        read_history: Callable[[], bytes | None] = lambda: None,
        owner: Hashable = None,
    ) -> None:
        self._cache = _last_saved(owner)
        state = (self._cache.get(stored) or read_state(stored)) if stored else State()
        super().__init__(model, state, read_history)

    def save(self) -> tuple[bytes, bytes | None]:
        """Returns the state, and the bias update's history if that has changed."""
        state, bias = in_brief(self._state), self._state.bias
        history = write_state(bias) if bias and bias is not self._history else None
        self._cache.clear()
        if len(content := write_state(state)) <= _LARGEST_CACHED:
            self._cache[content] = state
        return content, history

    @property
    def has_changed(self) -> bool:
        return self._state is not self._stored
