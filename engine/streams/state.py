"""All that a stream knows after its last reading."""

from typing import NamedTuple

from engine.alarms.lookout import Vigil
from engine.alarms.spells import Delays
from engine.batches.tracking import Run
from engine.streams.pacing import Grid, Pacing
from engine.streams.past import Past
from engine.streams.readings import Numbers
from engine.streams.track import Feedback
from engine.streams.transit import Flow


class Underway(NamedTuple):
    """The batch that runs, or the last one that did."""

    id: str
    began: int
    run: Run
    constants: Numbers  # what has one value to a batch
    phase: str = ""  # the last that a step named
    grade: str | None = None
    accepted: tuple[str, ...] = ()  # columns whose faults raise no more alarm
    is_over: bool = False


class Memory(NamedTuple):
    """The part that belongs to one model."""

    model: str  # its fingerprint
    history: tuple[Numbers, ...]  # the steps that its lags need, oldest first
    flows: tuple[Flow | None, ...]  # for each track
    feedbacks: tuple[Feedback, ...]
    waiting: tuple[tuple[int, str, float], ...] = ()  # results ahead of the steps, by time
    past: Past = Past()
    vigil: Vigil | None = None  # None before its first step
    batch: Underway | None = None


class State(NamedTuple):
    grid: Grid | None = None
    pacing: Pacing = Pacing()
    memory: Memory | None = None
    delays: Delays = Delays()
