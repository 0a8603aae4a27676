"""Accepting a batch's alarm, which ends it there and moves what is normal for later batches."""

from collections.abc import Callable, Sequence
from typing import cast

from engine.batches.acceptance import lasting_shift, moved_by
from engine.batches.findings import leading
from engine.batches.scorer import BatchScore
from engine.batches.shifts import AcceptedBatchShift, Shift
from engine.online.outputs import Output
from engine.online.state import State
from engine.scoring.answers import Score
from engine.scoring.results import Result


def accept(
    state: State, key: str, began: int, scores: Sequence[Score], stages: Sequence[Result]
) -> tuple[State, Output]:
    """The output's shift has every column that the faults in `stages` name, also if it stays."""
    own, ranked = cast(Sequence[BatchScore], scores), [each["contributors"] for each in stages]
    if own[-1].scorer.running_chart(own[-1].batch.state):  # before format 5, even the least counted
        ranked = [*map(leading, ranked)]
    named = [each["column"] for some in ranked for each in some]
    named += [each["column"] for result in stages for each in result["findings"]]
    columns = dict.fromkeys(named, 0.0)
    accepted = AcceptedBatchShift(key, began, tuple(columns), lasting_shift(own, columns))
    state = state._replace(batch_shifts=(*state.batch_shifts, accepted))
    return state, Output(shift=columns | moved_by(own[-1], accepted.shift), measured=accepted[1:])


def restore(
    state: State, key: str, name: str, began: int, columns: Sequence[str], shift: Shift
) -> State:
    """Repeats an acceptance as it was measured. Late readings may have begun its batch earlier."""
    if state.batch and state.batch.id == name:
        began = min(began, state.batch.began)
    accepted = AcceptedBatchShift(key, began, tuple(columns), shift)
    return state._replace(batch_shifts=(*state.batch_shifts, accepted))


def undo(state: State, key: str) -> State:
    return state._replace(batch_shifts=tuple(e for e in state.batch_shifts if e.key != key))


def finish(state: State, began: int, scores: Callable[[], Sequence[Score]]) -> State:
    """Measures what was accepted of a running batch again, now that all of it is known."""
    if all(each.began != began for each in state.batch_shifts):
        return state
    own = cast(Sequence[BatchScore], scores())
    measured = (
        each._replace(shift=lasting_shift(own, each.columns)) if each.began == began else each
        for each in state.batch_shifts
    )
    return state._replace(batch_shifts=tuple(measured))
