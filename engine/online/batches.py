"""A stream of batches, whose id tag says where one ends and the next begins."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

from engine.batches.idle_ids import looks_idle
from engine.batches.scorer import Batch, BatchScore, BatchScorer
from engine.batches.shifts import AcceptedBatchShift, Shift, in_force
from engine.monitors.base import Observation
from engine.online import batch_shifts
from engine.online.alarms import AT_ONCE, Activations
from engine.online.assembly import OnlineModel
from engine.online.events import BatchUpdate, ParsedReading, Tags
from engine.online.outputs import Output, StepOutput, StreamBatch, UnitOutput, step_result
from engine.online.resampler import TimeGrid, TimeStep
from engine.online.state import RunningBatch, State
from engine.scoring.naming import with_sources
from engine.scoring.results import OUT_OF_RANGE, Caution, TrajectoryRow, caution
from engine.series.clock import to_instant, to_time
from engine.spec.names import Labels, label

_LONGEST_SILENCE = 3  # intervals


class BatchStep(NamedTuple):
    step: TimeStep  # with the id and the phase that hold in it
    finished: RunningBatch | None
    running: RunningBatch | None
    given_id: str  # as it came, also if it means "no batch"


def with_short_holds(grid: TimeGrid) -> TimeGrid:
    """A silence is left as a gap, since held values would be rows that the batch never had."""
    longest = min(grid.longest_silence, _LONGEST_SILENCE * grid.interval)
    return grid._replace(longest_silence=longest)


def track(
    model: OnlineModel, state: State, steps: Iterable[TimeStep], reading: ParsedReading
) -> tuple[State, list[BatchStep]]:
    """A result counts for the batch if it names that one, or was drawn in its time."""
    scorer, batch, found = model.batches, state.batch, []
    assert scorer
    for given in steps:
        before = batch if batch and not batch.is_over else None
        given_id = label(given.values.get(scorer.options.id_column))
        batch, step = _next(scorer, batch, given, state.batch_shifts)
        running = batch if batch and not batch.is_over else None
        has_ended = before and not (running and running.began == before.began)
        finished = before._replace(is_over=True) if before and has_ended else None
        if finished:
            earlier = state
            state = batch_shifts.finish(state, finished.began, partial(_scores, model, finished))
            if running and state is not earlier:  # which begins with the shift as it is now
                running = batch = _next(scorer, before, given, state.batch_shifts)[0]
        found.append(BatchStep(step, finished, running, given_id))
    if batch and (reading.batch == batch.id if reading.batch else reading.time >= batch.began):
        batch = batch._replace(constants=batch.constants | reading.results)
    return state._replace(batch=batch), found


def observe(model: OnlineModel, state: State, each: BatchStep) -> tuple[State, StepOutput]:
    (step, ended, batch, _), scorer = each, model.batches
    assert scorer
    finished = ended and _evaluate(model, ended, state.batch_alarms, step.time)[0]
    running, batch_alarms, row = None, Activations(), batch and _row(scorer, step)
    if batch:
        is_new = batch.began == step.time
        before = () if is_new else state.batch_alarms
        running, batch_alarms = _evaluate(model, batch, before, step.time)
        running.is_new, running.row, running.constants = is_new, row, _constants(scorer, step)
    tags, evaluator = scorer.reader.raw_tags, model.alarms["batch_step"]
    is_blank = row and all(row["values"].get(tag) is None for tag in tags)
    observation = Observation("batch_step", step.time, (), blank_tags=tags if is_blank else ())
    monitors, alarms = evaluator.step(state.monitors, state.alarms, observation, state.delays)

    result = running.answer(running.scores[-1]) if running else scorer.idle()
    result["warnings"] += scorer.reader.namings.missing_state_warnings(step.values) if row else []
    if batch and row and scorer.reader.calculator:
        naming = scorer.reader.of_list([row], batch.constants, batch.grade).naming
        result["warnings"] += [c for c in naming.cautions if c["code"] == OUT_OF_RANGE]
        result["missing"] = with_sources(result["missing"], naming.lacking)
    result["warnings"] += _of_idle_id(scorer, each, bool(result["fault"]))
    own = evaluator.describe(alarms)
    worded = step_result(result, step, [], own + (running.alarms if running else []))
    if finished:
        worded["finished_batch"] = finished.stages[-1]
    state = state._replace(monitors=monitors, alarms=alarms, batch_alarms=batch_alarms)
    return state, StepOutput(step, worded, None, own, finished=finished, running=running)


def update(model: OnlineModel, state: State, event: BatchUpdate) -> tuple[State, Output]:
    if not (batch := state.batch) or batch.id != event.batch:
        return state, Output()
    batch = batch._replace(
        constants=batch.constants | (event.values or {}),
        grade=event.grade or batch.grade,
        accepted=batch.accepted if event.accepted is None else tuple(event.accepted),
    )
    if batch.is_over or not event.is_finished:
        return state._replace(batch=batch), Output()
    batch = batch._replace(is_over=True)
    unit = _evaluate(model, batch, state.batch_alarms, state.resampler.last_step or 0)[0]
    return state._replace(batch=batch, batch_alarms=()), Output(unit=unit)


def accept(model: OnlineModel, state: State, batch: RunningBatch, key: str) -> tuple[State, Output]:
    unit = _evaluate(model, batch, (), batch.began)[0]
    state, output = batch_shifts.accept(state, key, batch.began, unit.scores, unit.stages)
    return state._replace(batch=batch._replace(accepted=(*batch.accepted, *output.shift))), output


def for_host(batch: RunningBatch) -> StreamBatch:
    return StreamBatch._make(getattr(batch, name) for name in StreamBatch._fields)


def resumed(scorer: BatchScorer, steps: Sequence[TimeStep]) -> RunningBatch | None:
    """Rebuilds the batch that the last of some stored steps belongs to."""
    options = scorer.options
    names = [options.batch_named(step.values.get(options.id_column)) for step in steps]
    if not (names and names[-1]):
        return None
    start = max((index + 1 for index, name in enumerate(names) if name != names[-1]), default=0)
    return _with_steps(scorer, _begun(scorer, names[-1], steps[start], {}), steps[start:])


def _next(
    scorer: BatchScorer,
    before: RunningBatch | None,
    step: TimeStep,
    accepted: Sequence[AcceptedBatchShift],
) -> tuple[RunningBatch | None, TimeStep]:
    """Returns the batch after the step, and the step with its id and phase filled in.

    Another id ends a batch, and so does an empty one. So does standing idle, once it could be over.
    """
    options, held = scorer.options, before.id if before and not before.is_over else ""
    name = (
        held
        if (given := step.values.get(options.id_column)) is None
        else options.batch_named(given)
    )
    if options.idle_ids is None and name != held:
        name = "" if looks_idle(name, before is not None and before.id != name) else name
    phase = _phase(scorer, step) or (before.phase if before else "")
    of_phase = {options.phase_column: phase} if options.phase_column else {}
    step = step._replace(values=step.values | {options.id_column: name} | of_phase)
    is_idle = scorer.reader.is_idle(step.values, step.grade)
    is_same = before is not None and name == before.id
    if before and is_same and _carries_on(scorer, before, step, is_idle):
        return _with_steps(scorer, before._replace(is_over=False, idle_since=None), [step]), step
    if name and not is_idle:
        return _with_steps(scorer, _begun(scorer, name, step, in_force(accepted)), [step]), step
    if not before:
        return None, step
    idle_since = before.idle_since if before.is_over else step.time
    idle_since = idle_since if is_same or given is None else None
    return before._replace(is_over=True, phase=phase, idle_since=idle_since), step


def _of_idle_id(scorer: BatchScorer, each: BatchStep, is_fault: bool) -> list[Caution]:
    """Points to `idle_ids` where an id such as 0 was judged without that setting."""
    options, name = scorer.options, each.given_id
    if options.idle_ids is not None or not looks_idle(name, follows_another=True):
        return []
    if not each.step.values[options.id_column]:
        message = f'The id {name!r} is taken to mean "no batch". Train with `batches.idle_ids` to '
        message += "say which ids do."
    elif is_fault:
        message = f'If the id {name!r} means "no batch", train with it in `batches.idle_ids`.'
    else:
        return []
    return [caution("idle_ids", message, [options.id_column])]


def _carries_on(scorer: BatchScorer, batch: RunningBatch, step: TimeStep, is_idle: bool) -> bool:
    """Whether a step with the same id continues the batch. After an idle time it does, unless the
    plant starts in the first phase after a pause of over half the batch's length."""
    if not batch.is_over:
        return not (is_idle and scorer.may_be_finished(batch.state))
    if is_idle or batch.idle_since is None:
        return False
    is_first = Labels([scorer.reference.phases[0].name]).find(_phase(scorer, step)) is not None
    return not (is_first and 2 * (step.time - batch.idle_since) > batch.idle_since - batch.began)


def _begun(scorer: BatchScorer, name: str, step: TimeStep, shift: Shift) -> RunningBatch:
    return RunningBatch(name, step.time, scorer.tracker.start(shift), {})


def _with_steps(
    scorer: BatchScorer, batch: RunningBatch, steps: Sequence[TimeStep]
) -> RunningBatch:
    constants, grade = batch.constants, steps[-1].grade or batch.grade
    for step in steps:
        constants = constants | _constants(scorer, step)
    rows: list[TrajectoryRow] = [{"time": to_time(t), "values": row} for t, row in batch.recent]
    rows += filter(None, (_row(scorer, step) for step in steps))
    new = scorer.reader.of_list(rows, constants, grade).rows.take(slice(len(batch.recent), None))
    state = scorer.tracker.advance(batch.state, new, scorer.scorer.reader.grade_of(grade))
    phase = _phase(scorer, steps[-1])
    kept = rows[max(len(rows) - scorer.reader.calculator.reach, 0) :]
    recent = tuple((to_instant(row["time"]), dict(row["values"])) for row in kept if row["time"])
    return batch._replace(state=state, constants=constants, phase=phase, grade=grade, recent=recent)


def _phase(scorer: BatchScorer, step: TimeStep) -> str:
    return label(step.values.get(scorer.options.phase_column or ""))


def _constants(scorer: BatchScorer, step: TimeStep) -> Tags:
    given = ((name, step.values.get(name)) for name in scorer.reader.constants)
    return {name: value for name, value in given if value is not None}


def _row(scorer: BatchScorer, step: TimeStep) -> TrajectoryRow | None:
    """A step that names no tag only brings the batch's id, phase or raw materials."""
    if step.values.keys().isdisjoint(scorer.reader.raw_tags):
        return None
    kept = {name: step.values[name] for name in scorer.reader.row_columns if name in step.values}
    return {"time": to_time(step.time), "phase": _phase(scorer, step) or None, "values": kept}


def _scores(model: OnlineModel, batch: RunningBatch) -> list[BatchScore]:
    assert model.batches
    readings = model.scorer.reader.read(model.parser.raw(batch.constants), batch.grade, ())
    return model.batches.score_stages(Batch(batch.state, readings, batch.is_over))


def _evaluate(
    model: OnlineModel, batch: RunningBatch, before: Activations, time: int
) -> tuple[UnitOutput, Activations]:
    scores = _scores(model, batch)
    measured = {name: value for name, value in batch.constants.items() if value is not None}
    observation = Observation("batch", time, scores, measured=measured, accepted=batch.accepted)
    evaluator = model.alarms["batch"]
    alarms = evaluator.step({}, before, observation, AT_ONCE)[1]
    unit = UnitOutput(scores, evaluator.describe(alarms), batch=batch.id, grade=batch.grade)
    unit.so_far = for_host(batch)
    return unit, alarms
