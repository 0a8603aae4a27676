"""A stream's readings, a block at a time and in four passes.

1. Readings become steps. Only this pass can refuse a reading.
2. T², SPE and the regressions are computed for all the steps, in arrays.
3. The predictors, the bias update and the monitors go through the steps in order.
4. The answers are put into words.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from typing import NamedTuple

from engine.data.sampling import LONGEST_GAP
from engine.errors import SampleError
from engine.monitors.base import Observation
from engine.online import batches, residuals, results
from engine.online.alarms import Activations
from engine.online.assembly import OnlineModel
from engine.online.events import ParsedReading, Tags
from engine.online.outputs import Output, StepOutput, late, skipped, step_result
from engine.online.resampler import Resampler, TimeStep, resample
from engine.online.state import State
from engine.predictors.bias_update import PredictionRecord
from engine.scoring.readings import Readings
from engine.scoring.results import Caution, caution
from engine.scoring.view import Evaluation, View
from engine.series.clock import SECOND


class StepReadings(NamedTuple):
    """A step, with its values turned into the model's features."""

    step: TimeStep
    readings: Readings
    is_after_break: bool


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
) -> tuple[State, list[Output]]:
    outputs, block, in_block = list[Output](), [], 0
    for reading in readings:
        try:
            state, resampled = _resample(model, state, reading, now)
        except SampleError as error:
            notes = [caution("invalid_reading", str(error))]
            resampled = _Resampled(reading.time, state.resampler, state.resampler, notes)
        block.append(resampled)
        in_block += len(resampled.samples) + len(resampled.batch_steps)
        if in_block > most_steps:
            break
        if in_block >= model.scorer.at_once:
            state, found = _run(model, state, block)
            outputs, block, most_steps, in_block = outputs + found, [], most_steps - in_block, 0
    state, found = _run(model, state, block)
    return state, outputs + found


def _resample(
    model: OnlineModel, state: State, reading: ParsedReading, now: int | None
) -> tuple[State, _Resampled]:
    before, after, steps = state.resampler, state.resampler, list[TimeStep]()
    notes = list(reading.skipped)
    if now is not None and before.is_far_ahead(reading.time, now):
        notes.append(skipped("far_future", reading.results))
        return state, _Resampled(reading.time, before, after, notes)
    if reading.values is not None or (reading.grade and not reading.results):
        grid = batches.with_short_holds(state.grid) if model.batches and state.grid else state.grid
        if wild := reading.intermediates and residuals.impossible(model, reading.intermediates):
            inputs = {name: v for name, v in reading.intermediates.items() if name not in wild}
            reading = reading._replace(intermediates=inputs)
        after, steps = resample(before, reading, grid, model.parser.columns, now)
        if after is before:
            notes.append(late(reading.values or (), bool(grid)))
    elif not (reading.results or notes):
        notes.append(skipped("nothing_known"))
    if model.batches:
        state, batch_steps = batches.track(model, state, steps, reading)
        resampled = _Resampled(reading.time, before, after, notes, batch_steps=batch_steps)
        return state._replace(resampler=after), resampled
    history, samples = read_steps(model, state.history, steps, before.number)
    if after is not before:
        state = state._replace(resampler=after, history=history)
    outputs = model.parser.outputs_among(reading.results)
    return state, _Resampled(reading.time, before, after, notes, outputs, samples)


def read_steps(
    model: OnlineModel, history: tuple[Tags, ...], steps: Iterable[TimeStep], number: int
) -> tuple[tuple[Tags, ...], list[StepReadings]]:
    """Returns the new history for lags, and the steps. `number` is that of the step before."""
    samples, lags, calculated = [], model.scorer.layout.lags, model.scorer.reader.calculated
    for step in steps:
        is_after_break, number = step.number - number > LONGEST_GAP, step.number
        history = () if is_after_break else history
        values = step.values | step.intermediates if step.intermediates else step.values
        values = calculated.timed(values, step.time / SECOND) if calculated else values
        readings = model.scorer.reader.read(values, step.grade, history)
        if calculated:
            history = calculated.remember(history, values, readings.is_idle)
        else:
            history = (*history, values)[-lags:] if lags and not readings.is_idle else ()
        samples.append(StepReadings(step, readings, is_after_break))
    return history, samples


def _run(model: OnlineModel, state: State, block: list[_Resampled]) -> tuple[State, list[Output]]:
    read = [sample.readings for each in block for sample in each.samples]
    evaluated, passed = iter([*model.scorer.evaluate_each(read, repeat(None))]), []
    for each in block:
        answers, notes = [], each.skipped
        for sample in each.samples:
            if state.waiting:
                state = results.learn_waiting(model, state, each.before, sample.step.time)
            state, answer = _observe(model, state, each, sample, *next(evaluated))
            answers.append(answer)
        for batch_step in each.batch_steps:
            state, answer = batches.observe(model, state, batch_step)
            answers.append(answer)
        if each.results and model.compares_results:
            state, more = results.take(model, state, each.after, each.time, each.results)
            notes = notes + more
        passed.append((answers, notes, each.after is not each.before))
    return state, [Output([f() for f in answers], notes, news) for answers, notes, news in passed]


def _observe(
    model: OnlineModel,
    state: State,
    reading: _Resampled,
    sample: StepReadings,
    view: View,
    evaluation: Evaluation | None,
) -> tuple[State, Callable[[], StepOutput]]:
    """Returns the answer as a function, to be called in the last pass."""
    (step, readings, is_after_break), evaluator = sample, model.alarms["step"]
    stride = model.stride(state.grid.interval if state.grid else reading.before.usual_gap)
    predictors = model.advance(state.predictors, step, readings, stride)
    prediction, record = model.predict(predictors, state.bias, step, readings)
    if (charts := residuals.state_of(state)).accepted:
        prediction = prediction.moved(charts.shifts(step.time), model.residuals.scales)
    score = model.scorer.score_evaluated(readings, view, evaluation, prediction.estimates)
    if model.compares_results and not state.bias:
        record = residuals.record_of(model, step.time, readings, None if charts.accepted else score)
    if step.held and record:  # results are compared only with what was measured
        record = PredictionRecord(step.time)
    heading = prediction.heading(score, step.time, model.step_length or reading.after.usual_gap)

    monitors = evaluator.interrupt(state.monitors, False) if is_after_break else state.monitors
    alarms: Activations = ()
    if readings.is_idle:
        monitors = evaluator.interrupt(monitors, True)
    else:
        observation = Observation("step", step.time, [score], heading, stride)
        monitors, alarms = evaluator.step(monitors, state.alarms, observation, state.delays)

    def answer() -> StepOutput:
        result, described = score.answer(), evaluator.describe(alarms)
        result["warnings"] += prediction.cautions(score.stage) + evaluator.cautions(monitors)
        if charts.charts and (latest := residuals.latest(model, charts)):
            result["residuals"] = latest
        worded = step_result(result, step.time, heading, described)
        if step.held:
            worded["held"] = list(step.held)
        return StepOutput(step, worded, record, described, bool(score.dead_blocks))

    records = state.records.add(record) if record else state.records
    state = state._replace(predictors=predictors, records=records, monitors=monitors, alarms=alarms)
    return state, answer
