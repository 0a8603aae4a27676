"""A stream's steps as the model's features, and the stretches of them that are alike."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from engine.data.sampling import LONGEST_GAP
from engine.online.assembly import OnlineModel
from engine.online.events import Tags
from engine.online.resampler import TimeStep
from engine.predictors.base import Steps
from engine.scoring.readings import Readings
from engine.series.clock import SECOND


class StepReadings(NamedTuple):
    """A step, with its values turned into the model's features."""

    step: TimeStep
    readings: Readings
    is_after_break: bool
    stride: float  # the stream's sampling interval, divided by the training data's
    length: float | None  # of the model's steps, or else of the stream's, if that is known


def read_steps(
    model: OnlineModel,
    history: tuple[Tags, ...],
    steps: Iterable[TimeStep],
    number: int,
    stride: float,
    length: float | None,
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
        samples.append(StepReadings(step, readings, is_after_break, stride, length))
    return history, samples


def stretches(model: OnlineModel, samples: Sequence[StepReadings]) -> list[slice]:
    """Cuts the steps at each break, and where the grade or the running state changes."""
    starts, grade, is_idle = list[int](), None, False
    for index, (_, readings, is_after_break, _, _) in enumerate(samples):
        has_changed = readings.grade is not grade or readings.is_idle != is_idle
        if has_changed or is_after_break or index - starts[-1] == model.at_once:
            starts.append(index)
            grade, is_idle = readings.grade, readings.is_idle
    return list(map(slice, starts, [*starts[1:], len(samples)]))


def for_predictor(model: OnlineModel, stretch: Sequence[StepReadings]) -> Steps:
    length, (steps, readings, _, strides, _) = model.step_length, zip(*stretch, strict=True)
    positions = [step.time / length if length else float(step.number) for step in steps]
    return Steps(readings, positions, strides)
