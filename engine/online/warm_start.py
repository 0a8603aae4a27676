"""A model takes a stream over, from the steps that another model made."""

from collections.abc import Sequence
from itertools import pairwise

from engine.data.sampling import RECENT_GAPS, usual_gap
from engine.online import batches, residuals
from engine.online.assembly import OnlineModel
from engine.online.resampler import TimeStep
from engine.online.state import State
from engine.online.streams import read_steps
from engine.predictors.bias_update import PredictionRecord


def warm_start(model: OnlineModel, before: State, steps: Sequence[TimeStep]) -> State:
    """The state that the stream's last `steps` leave, with no alarms and no results yet."""
    rename, held = model.parser.renamed, before.resampler
    held = held._replace(
        held=rename(held.held), held_since=rename(held.held_since), intermediates={}, unheld={}
    )
    monitors = model.alarms["step"].take_over(before.monitors)
    state = model.started(State(before.grid, before.delays, held, monitors=monitors))
    state = state._replace(is_bias_frozen=before.is_bias_frozen)
    steps = [step._replace(values=rename(step.values)) for step in steps]
    if model.batches:
        own = [step for step in steps if not before.batch or step.time >= before.batch.began]
        return state._replace(batch=batches.resumed(model.batches, own))

    gaps = tuple(b.time - a.time for a, b in pairwise(steps[-RECENT_GAPS - 1 :]))
    stride, predictors = model.stride(usual_gap(gaps) if gaps else None), state.predictors
    history, samples = read_steps(model, (), steps, 0)
    for step, readings, _ in samples:
        predictors = model.advance(predictors, step, readings, stride)
    state = state._replace(history=history, predictors=predictors)
    if samples and model.compares_results and steps[-1].held:
        return state._replace(records=state.records.add(PredictionRecord(steps[-1].time)))
    if samples and model.compares_results and not state.bias:
        last = residuals.record_of(model, samples[-1].step.time, samples[-1].readings)
        return state._replace(records=state.records.add(last))
    if not (samples and (record := model.predict(predictors, state.bias, *samples[-1][:2])[1])):
        return state
    if len(record.numbers):  # its prediction was never given
        numbers = model.bias_updates[record.submodel].numbers(record.numbers, None)
        record = record._replace(numbers=numbers)
    return state._replace(records=state.records.add(record))
