"""Reading states of formats 1 to 3, in which an array is its shape. Its cells are the next ones.

Format 1 has no `delays` and no `vigil`. Before format 3, an output always has three `beliefs`.
"""

import math
from collections.abc import Callable
from typing import Any

from engine.batches.alignment import PhasePosition
from engine.batches.tracking import BatchState, Excursion
from engine.batches.unfolding import Sums
from engine.monitors.base import FEED, Activation
from engine.monitors.flatline import FlatlineCounters
from engine.monitors.process.acceptance import AcceptedShift
from engine.monitors.process.disturbance import Disturbance
from engine.monitors.process.levels import SlowLevels
from engine.monitors.process.mewma_state import MewmaState
from engine.monitors.process.state import ProcessState
from engine.numerics.arrays import Array
from engine.online.alarms import Delays
from engine.online.records import Records
from engine.online.resampler import Resampler, TimeGrid
from engine.online.state import RunningBatch, State
from engine.predictors.bias_history import REVISABLE, BiasHistory, Residual
from engine.predictors.bias_update import BiasState, PredictionRecord
from engine.predictors.fir_filter import FirState
from engine.scoring.diagnosis import ContributionSums
from engine.series.kalman import KalmanState

Json = dict[str, Any]
Cells = Callable[[list[int]], Array]


def read_state(stored: Json, cells: Cells) -> State:
    resampler = Resampler(**stored["pacing"] | {"gaps": tuple(stored["pacing"]["gaps"])})
    grid = stored["grid"] and TimeGrid(*stored["grid"])
    state = State(grid, Delays(*stored.get("delays", ())), resampler)
    if not (memory := stored["memory"]):
        return state
    state = state._replace(
        model=memory["model"],
        history=tuple(memory["history"]),
        predictors={
            f"fir {index}": _fir_state(f, cells) for index, f in enumerate(memory["flows"]) if f
        },
        bias=read_bias(memory, cells),
        waiting=tuple(map(tuple, memory["waiting"])),
        records=Records.of(
            PredictionRecord(time, position, int(submodel), grade, cells(shape))
            for time, position, submodel, grade, shape in memory["past"]
        ),
    )
    if vigil := memory.get("vigil"):
        monitors = _read_monitors(vigil, cells)
        alarms = tuple(_read_activation(each, cells) for each in vigil["spells"])
        state = state._replace(monitors=monitors, alarms=alarms)
    if not memory.get("batch"):
        return state
    return state._replace(
        batch=_read_batch(memory["batch"], cells),
        alarms=tuple(each for each in state.alarms if each.topic == FEED),
        batch_alarms=tuple(each for each in state.alarms if each.topic != FEED),
    )


def _fir_state(stored: Any, cells: Cells) -> FirState:
    earlier, latest, held, ticks = map(cells, stored["arrays"])
    return FirState(
        stored["began"], stored["position"], stored["tick"], earlier, latest, held, ticks
    )


def read_bias(stored: Json, cells: Cells) -> tuple[BiasState, ...]:
    return tuple(
        BiasState({output: _read_history(each, cells) for output, each in by_output.items()})
        for by_output in stored["feedbacks"]
    )


def _read_history(stored: Json, cells: Cells) -> BiasHistory:
    *checkpoints, current = [KalmanState(*map(cells, shapes)) for shapes in stored["beliefs"]]
    pairs = zip(stored["recent"], cells(stored["numbers"]), strict=True)
    recent = tuple(Residual(time, at, grade, rows) for (time, at, grade), rows in pairs)
    kept = tuple(checkpoints[: bool(recent) + (len(recent) >= REVISABLE)])
    return BiasHistory(current, stored["settled_until"], recent, kept)


def _read_monitors(stored: Json, cells: Cells) -> dict[str, Any]:
    charts = tuple(_read_chart(each, cells) for each in stored["baselines"])
    values, lengths, changes = map(cells, stored["stays"])
    flatline = FlatlineCounters(values, lengths, changes)
    accepted = tuple(AcceptedShift(key, cells(shape), n) for key, shape, n in stored["accepted"])
    process = ProcessState(charts, accepted, int(stored["is_pooled"]), stored["grade"])
    return {"flatline": flatline, "process": process}


def _read_chart(stored: Json, cells: Cells) -> MewmaState:
    levels = SlowLevels(tuple(map(cells, stored["levels"])), stored["age"], stored["is_held"])
    averages, found = tuple(map(cells, stored["means"])), stored["disturbance"]
    disturbance = found and Disturbance(cells(found["means"]), cells(found["counts"]), found["odd"])
    point = cells(stored["place"]), stored["moved"], stored["waited"]
    return MewmaState(levels, averages, disturbance, *point)


def _read_activation(stored: Json, cells: Cells) -> Activation:
    (kind, subject), contributions = stored["topic"], stored["evidence"]
    timing = stored["since"], stored["contrary"], stored["peak"], stored["peak_time"]
    contributions = contributions and ContributionSums(contributions[0], cells(contributions[1]))
    return Activation((kind, subject), *timing, tuple(stored["columns"]), contributions)


def _read_batch(stored: Json, cells: Cells) -> RunningBatch:
    lengths, reached, errors, distances, counts, recent = map(cells, stored["arrays"])
    (phase, name), (time, age) = stored["phase"], stored["last_row"]
    last_row = math.nan if time is None else time, age
    place = PhasePosition(
        lengths, reached, errors, phase, name, *last_row, tuple(stored["strangers"])
    )
    excursions = tuple(
        (tuple(where), Excursion(*cells(shape).tolist())) for where, shape in stored["excursions"]
    )
    grade = int(stored["judged_by"][0]), stored["judged_by"][1]
    state = BatchState(place, Sums(distances, counts), recent, excursions, grade, *stored["rows"])
    about = stored["constants"], stored["held_phase"], stored["grade"], tuple(stored["accepted"])
    # These formats do not say why a batch is over, so it carries on unless it starts anew.
    idle_since = stored["began"] if stored["is_over"] else None
    return RunningBatch(stored["id"], stored["began"], state, *about, stored["is_over"], idle_since)
