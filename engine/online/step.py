"""The one step, from a state and events to a new state and outputs. Start here to follow a plant.

It is pure, and gives the same, up to rounding, however the events are split among calls.
"""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import cast

from engine.errors import SampleError
from engine.monitors.base import PROCESS
from engine.online import batch_shifts, batches, residuals, streams, units
from engine.online.alarms import active
from engine.online.assembly import OnlineModel
from engine.online.events import (
    Acceptance,
    BatchUpdate,
    Event,
    HeldValues,
    ParsedReading,
    UnitRecord,
)
from engine.online.outputs import Output
from engine.online.resampler import hold
from engine.online.state import State


def step(
    model: OnlineModel,
    state: State,
    events: Iterable[Event],
    now: int | None = None,
    most_steps: float = math.inf,
    is_brief: bool = False,
) -> tuple[State, list[Output]]:
    """Returns an output for each event that it took. It stops once it is past `most_steps`.

    Given `now`, a reading far in the future is skipped. If `is_brief`, a step's result may hold
    nothing but its time, status, predictions, headings and alarms.
    """
    state, outputs = model.started(state), list[Output]()
    for kind, alike in groupby(events, type):
        if (room := most_steps - sum(len(output.steps) for output in outputs)) < 0:
            break
        if kind is ParsedReading:
            readings = cast("Iterable[ParsedReading]", alike)
            state, found = streams.follow(model, state, readings, now, room, is_brief)
            outputs += found
            continue
        for event in alike:
            match event:
                case HeldValues():
                    state, output = state._replace(resampler=hold(state.resampler, event)), Output()
                case UnitRecord():
                    state, output = units.report(model, state, event)
                case BatchUpdate():
                    state, output = batches.update(model, state, event)
                case Acceptance(unit=UnitRecord() as unit):
                    state, output = units.accept(model, state, event, unit)
                case Acceptance(measured=[*measured]):
                    state, output = batch_shifts.restore(state, event.key, *measured), Output()
                case Acceptance():
                    state, output = _accept(model, state, event)
            outputs.append(output)
    return state, outputs


def _accept(model: OnlineModel, state: State, event: Acceptance) -> tuple[State, Output]:
    evaluator = model.alarms["step"]
    if event.is_undone:
        state = residuals.before_undoing(model, state, event.key)
        monitors = evaluator.undo_acceptance(state.monitors, event.key)
        return batch_shifts.undo(state, event.key)._replace(monitors=monitors), Output()
    if event.output:
        if (topic := ("residual", event.output)) not in (e.topic for e in active(state.alarms)):
            raise SampleError(f"No residual alarm stands for {event.output!r}.")
        state, shift = residuals.accept(model, state, event)
        alarms = tuple(each for each in state.alarms if each.topic != topic)
        return state._replace(alarms=alarms), Output(shift=shift)
    if not any(each.topic == PROCESS for each in active(state.alarms + state.batch_alarms)):
        raise SampleError("No process alarm stands, so there is no shift to accept.")
    alarms, of_batch = (
        tuple(each for each in activations if each.topic != PROCESS)
        for activations in (state.alarms, state.batch_alarms)
    )
    state = state._replace(alarms=alarms, batch_alarms=of_batch)
    if state.batch:
        return batches.accept(model, state, state.batch, event.key)
    monitors, shift = evaluator.accept(state.monitors, event.key)
    return state._replace(monitors=monitors), Output(shift=shift)
