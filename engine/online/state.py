"""All that a stream, or a version's units, know after their last event.

It is stored field by field, in this order. A new field goes last, and has a default.
"""

from typing import Any, NamedTuple

from engine.batches.shifts import AcceptedBatchShift
from engine.batches.tracking import BatchState
from engine.online.alarms import Activations, Delays, MonitorStates
from engine.online.events import Tags
from engine.online.records import Records
from engine.online.resampler import Resampler, TimeGrid
from engine.predictors.bias_update import BiasState


class RunningBatch(NamedTuple):
    """The batch that a stream runs, or the last one that it ran."""

    id: str
    began: int
    state: BatchState
    constants: Tags  # what has one value to a batch
    phase: str = ""  # the last that a step named
    grade: str | None = None
    accepted: tuple[str, ...] = ()  # columns whose faults raise no more alarm
    is_over: bool = False
    idle_since: int | None = None  # if it is over only because the plant is idle, and may carry on
    recent: tuple[tuple[int, Tags], ...] = ()  # the times and rows that formulas' windows need


class State(NamedTuple):
    grid: TimeGrid | None = None
    delays: Delays = Delays()
    resampler: Resampler = Resampler()
    # The rest belongs to one model.
    model: str = ""  # its fingerprint; empty before the first event
    history: tuple[Tags, ...] = ()  # the steps that its lags need, oldest first
    predictors: dict[str, Any] = {}  # noqa: RUF012 (replaced, never changed)
    bias: tuple[BiasState, ...] = ()  # for each submodel, if there is a bias update
    waiting: tuple[tuple[int, str, float], ...] = ()  # results ahead of the steps, by time
    records: Records = Records()
    monitors: MonitorStates = {}  # noqa: RUF012
    alarms: Activations = ()
    batch: RunningBatch | None = None
    batch_alarms: Activations = ()
    is_bias_frozen: bool = False  # a setting, like the first two
    batch_shifts: tuple[AcceptedBatchShift, ...] = ()  # oldest first
