"""A stream's readings, a block at a time and in four passes.

1. Readings become steps. Only this pass can refuse a reading.
2. The steps are predicted and scored in arrays, and the results are learnt in their order.
3. One monitor after another goes through the steps.
4. The answers are put into words.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

from engine.errors import SampleError
from engine.online import batches, residuals, results
from engine.online.alarms import Activations
from engine.online.assembly import OnlineModel
from engine.online.events import ParsedReading, Tags
from engine.online.outputs import Output, StepOutput, late, skipped, step_result
from engine.online.predictions import BlockPrediction, Predicted
from engine.online.resampler import Resampler, TimeGrid, TimeStep, resample
from engine.online.samples import StepReadings, read_steps, stretches
from engine.online.state import State
from engine.scoring.results import Caution, Result, caution


class _Resampled(NamedTuple):
    """One reading after the first pass."""

    time: int
    before: Resampler
    after: Resampler
    skipped: list[Caution]
    results: Tags = {}  # noqa: RUF012 (never changed)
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
                stride, length = 1.0, model.step_length or after.usual_gap
                if model.step_length:
                    stride = model.stride(grid.interval if grid else before.usual_gap)
                history, samples = read_steps(model, history, steps, before.number, stride, length)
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
    state, alarms = _monitor(model, state, samples, alike, predicted)
    made, outputs, end = _answers(model, samples, predicted, alarms, is_brief), [], 0
    for _, before, after, notes, _, own, _ in block:
        outputs.append(Output(made[end : (end := end + len(own))], notes, after is not before))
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
            each.skipped.extend(notes)
    return steps.up_to(state, count), steps.predicted


def _monitor(
    model: OnlineModel,
    state: State,
    samples: list[StepReadings],
    alike: list[slice],
    predicted: list[Predicted],
) -> tuple[State, list[Activations]]:
    """Returns the alarms after each step."""
    if not samples:
        return state, []
    evaluator, monitors, alarms = model.alarms["step"], state.monitors, [state.alarms]
    for stretch in alike:
        first, observed = samples[stretch.start], [each.observation for each in predicted[stretch]]
        if first.is_after_break:
            monitors = evaluator.interrupt(monitors, False)
        if first.readings.is_idle:
            monitors = evaluator.interrupt(monitors, True)
            for observation in observed:
                observation.cautions = evaluator.cautions(monitors)
            alarms += [()] * len(observed)
        else:
            monitors, found = evaluator.follow(monitors, alarms[-1], observed, state.delays)
            alarms += found
    return state._replace(monitors=monitors, alarms=alarms[-1]), alarms[1:]


def _answers(
    model: OnlineModel,
    samples: list[StepReadings],
    predicted: list[Predicted],
    alarms: list[Activations],
    is_brief: bool,
) -> list[StepOutput]:
    """The steps between two results share one dict of `residuals`."""
    made, evaluator, worded_charts, latest = [], model.alarms["step"], None, {}
    for sample, (observation, prediction, record, charts), activations in zip(
        samples, predicted, alarms, strict=True
    ):
        step, score = sample.step, observation.scores[0]
        described = evaluator.describe(activations) if activations else []
        if is_brief and not score.view.stage.classifiers:
            result = cast(Result, {"status": score.status, "predictions": score.predictions})
        else:
            result = score.answer()
            result["warnings"] += [*prediction.cautions(score.stage), *observation.cautions]
            if charts is not worded_charts:
                worded_charts, latest = charts, residuals.latest(model, charts)
            if latest:
                result["residuals"] = latest
        worded = step_result(result, step.time, list(observation.heading), described)
        if step.held:
            worded["held"] = list(step.held)
        made.append(StepOutput(step, worded, record, described, bool(score.dead_blocks)))
    return made
