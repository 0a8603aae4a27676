"""A stream's readings, a block at a time and in four passes.

1. Readings become steps. Only this pass can refuse a reading.
2. The steps are predicted and scored in arrays, and the results are learnt in their order.
3. One monitor after another goes through the steps.
4. The answers are put into words.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

from engine.errors import SampleError
from engine.online import batches, residuals, results
from engine.online.assembly import OnlineModel
from engine.online.events import ParsedReading, Tags
from engine.online.outputs import Output, StepOutput, late, skipped, step_result
from engine.online.predictions import BlockPrediction, Predicted
from engine.online.resampler import Resampler, TimeGrid, TimeStep, resample
from engine.online.samples import StepReadings, read_steps, stretches
from engine.online.state import State
from engine.scoring.results import Caution, Result, caution


@dataclass(slots=True)
class _Resampled:
    """One reading after the first pass."""

    time: int
    before: Resampler
    after: Resampler
    skipped: list[Caution]
    results: Tags = field(default_factory=dict)
    samples: Sequence[StepReadings] = ()
    batch_steps: Sequence[batches.BatchStep] = ()


def follow(
    model: OnlineModel,
    state: State,
    readings: Iterable[ParsedReading],
    now: int | None,
    most_steps: float,
    is_brief: bool,
) -> tuple[State, list[Output]]:
    outputs, coming = list[Output](), iter(readings)
    while most_steps >= 0:
        state, block, count = _next_block(model, state, coming, now, most_steps)
        if model.batches:
            state, found = _run_batches(model, state, block)
        else:
            state, found = _run(model, state, block, is_brief)
        outputs += found
        most_steps -= count
        if count < model.at_once:
            break
    return state, outputs


def _next_block(
    model: OnlineModel,
    state: State,
    readings: Iterator[ParsedReading],
    now: int | None,
    most_steps: float,
) -> tuple[State, list[_Resampled], int]:
    """Takes readings until the block is full, or past `most_steps`. Also counts its steps."""
    block, count, before, history = [], 0, state.resampler, state.history
    grid = batches.with_short_holds(state.grid) if model.batches and state.grid else state.grid
    for reading in readings:
        time, notes = reading.time, list(reading.skipped)
        if now is not None and before.is_far_ahead(time, now):
            notes.append(skipped("far_future", reading.results))
            block.append(_Resampled(time, before, before, notes))
            continue
        try:
            after, steps = _resample(model, before, reading, grid, now, notes)
            if model.batches:
                state, tracked = batches.track(model, state, steps, reading)
                block.append(_Resampled(time, before, after, notes, batch_steps=tracked))
            else:
                samples: list[StepReadings] = []
                if steps:
                    pace = _pace(model, grid, before, after)
                    history, samples = read_steps(model, history, steps, before.number, *pace)
                outputs = model.parser.outputs_among(reading.results)
                block.append(_Resampled(time, before, after, notes, outputs, samples))
        except SampleError as error:
            block.append(_Resampled(time, before, before, [caution("invalid_reading", str(error))]))
            continue
        before, count = after, count + len(steps)
        if count > most_steps or count >= model.at_once:
            break
    if before is not state.resampler:
        state = state._replace(resampler=before, history=history)
    return state, block, count


def _resample(
    model: OnlineModel,
    before: Resampler,
    reading: ParsedReading,
    grid: TimeGrid | None,
    now: int | None,
    notes: list[Caution],
) -> tuple[Resampler, list[TimeStep]]:
    """Adds to the `notes` why the reading tells nothing new, if it does not."""
    if reading.values is None and (reading.results or not reading.grade):
        if not (reading.results or notes):
            notes.append(skipped("nothing_known"))
        return before, []
    if wild := reading.intermediates and residuals.impossible(model, reading.intermediates):
        inputs = {name: v for name, v in reading.intermediates.items() if name not in wild}
        reading = reading._replace(intermediates=inputs)
    after, steps = resample(before, reading, grid, model.parser.columns, now)
    if after is before:
        notes.append(late(reading.values or (), bool(grid)))
    return after, steps


def _pace(
    model: OnlineModel, grid: TimeGrid | None, before: Resampler, after: Resampler
) -> tuple[float, float | None]:
    """The stride of a reading's steps, and the length by which their headings fall due."""
    if not model.step_length:
        return 1.0, after.usual_gap
    return model.stride(grid.interval if grid else before.usual_gap), model.step_length


def _run_batches(
    model: OnlineModel, state: State, block: list[_Resampled]
) -> tuple[State, list[Output]]:
    outputs = []
    for each in block:
        made = []
        for batch_step in each.batch_steps:
            state, answer = batches.observe(model, state, batch_step)
            made.append(answer)
        outputs.append(Output(made, each.skipped, each.after is not each.before))
    return state, outputs


def _run(
    model: OnlineModel, state: State, block: list[_Resampled], is_brief: bool
) -> tuple[State, list[Output]]:
    samples = [sample for each in block for sample in each.samples]
    alike = stretches(model, samples)
    state, predicted = _predict(model, state, block, BlockPrediction(model, samples, alike))
    for stretch in alike:
        state = _monitor(model, state, samples[stretch.start], predicted[stretch])
    made, outputs, end = _answers(model, predicted, is_brief), [], 0
    for each in block:
        own = made[end : (end := end + len(each.samples))]
        outputs.append(Output(own, each.skipped, each.after is not each.before))
    return state, outputs


def _predict(
    model: OnlineModel, state: State, block: list[_Resampled], steps: BlockPrediction
) -> tuple[State, list[Predicted]]:
    """Adds why a result was skipped to its reading's notes."""
    count = 0
    for each in block:
        for sample in each.samples:
            if state.waiting and state.waiting[0][0] < (time := sample.step.time):
                state = results.learn_waiting(model, steps.up_to(state, count), each.before, time)
            count += 1
        if each.results and model.compares_results:
            state = steps.up_to(state, count)
            state, notes = results.take(model, state, each.after, each.time, each.results)
            each.skipped += notes
    return steps.up_to(state, count), steps.predicted


def _monitor(
    model: OnlineModel, state: State, first: StepReadings, stretch: list[Predicted]
) -> State:
    """Gives the steps their alarms."""
    evaluator, monitors = model.alarms["step"], state.monitors
    if first.is_after_break:
        monitors = evaluator.interrupt(monitors, False)
    if first.readings.is_idle:
        monitors = evaluator.interrupt(monitors, True)
        for each in stretch:
            each.observation.cautions = evaluator.cautions(monitors)
    else:
        observed = [each.observation for each in stretch]
        monitors, found = evaluator.follow(monitors, state.alarms, observed, state.delays)
        for each, alarms in zip(stretch, found, strict=True):
            each.alarms = alarms
    return state._replace(monitors=monitors, alarms=stretch[-1].alarms)


def _answers(model: OnlineModel, predicted: list[Predicted], is_brief: bool) -> list[StepOutput]:
    """The steps between two results share one dict of `residuals`."""
    made, evaluator, charts, latest = [], model.alarms["step"], None, {}
    for each in predicted:
        step, observation, score = each.step, each.observation, each.observation.scores[0]
        alarms = evaluator.describe(each.alarms) if each.alarms else []
        if is_brief and not score.view.stage.classifiers:
            result = cast(Result, {"status": score.status, "predictions": score.predictions})
        else:
            result = score.answer()
            result["warnings"] += each.prediction.cautions(result["stage"])
            result["warnings"] += observation.cautions
            if each.charts is not charts:
                latest = residuals.latest(model, charts := each.charts)
            if latest:
                result["residuals"] = latest
        worded = step_result(result, step, list(observation.heading), alarms)
        made.append(StepOutput(step, worded, each.record, alarms, bool(score.dead_blocks)))
    return made
