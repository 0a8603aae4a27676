"""A model takes a stream over, from the steps that another model made."""

from collections.abc import Sequence
from itertools import pairwise

from engine.data.sampling import RECENT_GAPS, usual_gap
from engine.online import batches, residuals
from engine.online.assembly import OnlineModel
from engine.online.resampler import TimeStep
from engine.online.samples import for_predictor, read_steps, stretches
from engine.online.state import State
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
    history, samples = read_steps(model, (), steps, 0, stride, None)
    for stretch in stretches(model, samples):
        taken = for_predictor(model, samples[stretch])
        predictors, filtered = model.advance(predictors, taken)
    state = state._replace(history=history, predictors=predictors)
    if not (samples and model.compares_results):
        return state
    last = samples[-1]
    if last.step.held:
        record = PredictionRecord(last.step.time)
    elif not state.bias:
        record = residuals.record_of(model, last.step.time, last.readings)
    else:
        ((_, found),) = model.predict(
            taken, filtered, slice(len(taken.readings) - 1, None), [last.step.time], state.bias
        )
        assert found
        if len((record := found).numbers):  # its prediction was never given
            numbers = model.bias_updates[record.submodel].numbers(record.numbers, None)
            record = record._replace(numbers=numbers)
    return state._replace(records=state.records.extended([record]))
