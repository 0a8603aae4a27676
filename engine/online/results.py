"""A stream's laboratory results: each waits for its step, and is then compared with it.

An intermediate result also becomes an input of the later outputs.
"""

from bisect import bisect_left
from itertools import groupby
from operator import itemgetter

from engine.online import residuals
from engine.online.assembly import OnlineModel
from engine.online.events import Tags
from engine.online.outputs import MOST_WAITING, skipped
from engine.online.resampler import Resampler
from engine.online.state import State
from engine.scoring.results import Caution


def take(
    model: OnlineModel, state: State, resampler: Resampler, time: int, results: Tags
) -> tuple[State, list[Caution]]:
    """A result of None is a withdrawal. Also returns the reason for each one that was skipped."""
    state, notes = _take(model, state, resampler, time, results)
    if not state.bias:  # nothing is learnt, so nothing is skipped
        return state, []
    impossible = residuals.impossible(model, results)
    return state, [skipped("impossible_result", [name]) for name in impossible] + notes


def _take(
    model: OnlineModel, state: State, resampler: Resampler, time: int, results: Tags
) -> tuple[State, list[Caution]]:
    if resampler.has_passed(time):
        # The result that this one revises may still be waiting.
        if state.waiting and any(each[0] == time for each in state.waiting):
            state = learn_waiting(model, state, resampler, until=time + 1)
        return _learn(model, state, resampler, time, results)
    waiting, notes = state.waiting, []
    for output, result in results.items():
        start = bisect_left(waiting, (time, output))
        is_there = start < len(waiting) and waiting[start][:2] == (time, output)
        new = () if result is None else ((time, output, result),)
        if len(waiting) - is_there + len(new) > MOST_WAITING:
            notes.append(skipped("too_many_waiting", [output]))
        else:
            waiting = (*waiting[:start], *new, *waiting[start + is_there :])
    return state._replace(waiting=waiting), notes


def learn_waiting(model: OnlineModel, state: State, resampler: Resampler, until: int) -> State:
    """Results from before the coming step belong to the last one."""
    count = bisect_left(state.waiting, (until,))
    due, state = state.waiting[:count], state._replace(waiting=state.waiting[count:])
    for time, alike in groupby(due, key=itemgetter(0)):
        state, _ = _learn(model, state, resampler, time, {name: value for _, name, value in alike})
    return state


def _learn(
    model: OnlineModel, state: State, resampler: Resampler, time: int, results: Tags
) -> tuple[State, list[Caution]]:
    record = state.records.at(time)
    if record is None or not len(record.numbers) or not resampler.reaches(record.time, time):
        return state, [skipped("no_step_for_result", [output]) for output in results]
    points = residuals.points_of(model, record, time, results)
    state = residuals.enter(state, time, results, points)
    if not state.bias:
        return state, []
    possible, bias, notes = residuals.without_impossible(model, results), list(state.bias), []
    # Even a frozen bias update gives up a result that is withdrawn.
    learnt = {n: v for n, v in possible.items() if v is None} if state.is_bias_frozen else possible
    before = bias[record.submodel]
    classes = model.parser.classes
    screened = residuals.screened(model, state, record, points)
    after = model.bias_updates[record.submodel].revised(
        before, time, record, classes.indicated(learnt) if classes else learnt, screened
    )
    for output, result in learnt.items():
        names = list(classes[output].indicators) if output in classes else [output]
        is_news = result != results[output] or state.is_bias_frozen  # though nothing is learnt
        if after.by_output[names[0]] is not before.by_output[names[0]]:
            continue
        if before.by_output[names[0]].is_settled(time):
            notes.append(skipped("result_too_old", [output]))
        elif not is_news and all(after.by_output[n] is before.by_output[n] for n in names):
            code = "no_such_result" if result is None else "repeated_result"
            notes.append(skipped(code, [output]))
    bias[record.submodel] = after
    predictors = model.revised(state.predictors, record, possible)
    return state._replace(bias=tuple(bias), predictors=predictors), notes
