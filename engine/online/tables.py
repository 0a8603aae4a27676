"""A table's rows through the dynamic predictors, as a stream would take them without any result."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from engine.data.sampling import steps_between
from engine.data.table import Table
from engine.numerics.arrays import Array, Indices, positions_by
from engine.online.assembly import OnlineModel
from engine.online.replay import times_of
from engine.predictors.bias_update import Corrected
from engine.predictors.fir import FirPredictor
from engine.predictors.fir_filter import FirState
from engine.scoring.readings import Columns
from engine.scoring.selector import Grade
from engine.scoring.tables import InTime, Part
from engine.scoring.view import View

_ROWS_AT_ONCE = 1000


class RowState(NamedTuple):
    row: int
    grade: Grade
    state: FirState


def dynamic_predictors(model: OnlineModel) -> list[FirPredictor]:
    """One for each submodel, or none if a table's rows are predicted each on its own."""
    return [p for p in model.predictors if isinstance(p, FirPredictor) and p.predicts_alone]


def estimates_in_time(
    model: OnlineModel, table: Table, columns: Columns, wanted: Indices, grade: str | None
) -> InTime | None:
    if not (predictors := dynamic_predictors(model)):
        return None
    places = np.full(columns.row_count, -1)
    places[wanted] = np.arange(len(wanted))
    found = np.full((3, len(wanted), max(len(each.terms.counts) for each in predictors)), np.nan)
    for some in follow_rows(model, table, columns, wanted, grade):
        some = [each for each in some if places[each.row] >= 0]
        for own, members in positions_by(each.grade for each in some).items():
            predictor = predictors[own.submodel]
            terms = np.array(
                [predictor.filter.terms_now(some[m].state, own.index) for m in members]
            )
            predictor.terms.add_nonlinear(terms, own.index)
            rows = places[[some[member].row for member in members]]
            found[:, rows] = predictor.bias_update.uncorrected(terms, own.index)

    def estimates(view: View, positions: Indices) -> Part:
        predictor = predictors[view.prepared.submodel]
        corrected = Corrected(*found[:, positions])
        return cast(Part, predictor.estimates(predictor.responses_at(view), corrected))

    return estimates


def follow_rows(
    model: OnlineModel, table: Table, columns: Columns, wanted: Indices, grade: str | None
) -> Iterator[list[RowState]]:
    """Yields the filter's state at each running row, from far enough before the `wanted` ones.

    A row without a time has no past, as after a break.
    """
    rows, positions, stride = _in_order(model, table, columns.row_count, wanted)
    predictors, states = dynamic_predictors(model), dict[int, FirState]()
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some, found = rows[start : start + _ROWS_AT_ONCE], []
        read: dict[int, tuple[Grade, Array]] = {}
        for members, alike in model.scorer.reader.read_rows(columns, some, grade):
            if not alike.is_idle:
                pairs = zip(members.tolist(), alike.features, strict=True)
                read |= {member: (alike.grade, features) for member, features in pairs}
        for member, (own, features) in sorted(read.items()):
            is_timed = not np.isnan(position := float(positions[start + member]))
            state, predictor = states.get(own.submodel), predictors[own.submodel]
            if is_timed:
                state = predictor.take(state, features, own.index, position, stride)
            else:
                state = predictor.take(None, features, own.index, 0.0, stride)
            states[own.submodel] = state
            brief = state._replace(earlier=state.earlier[:1].copy())
            found.append(RowState(int(some[member]), own, brief))
        yield found


def _in_order(
    model: OnlineModel, table: Table, count: int, wanted: Indices
) -> tuple[Indices, Array, float]:
    """The rows to follow, their positions on the model's clock, and the usual gap between them."""
    rows, instants = times_of(model, table, count)
    untimed, places = np.setdiff1d(wanted, rows), np.flatnonzero(np.isin(rows, wanted))
    instants, positions, stride = np.maximum.accumulate(instants), np.zeros(0), 1.0
    gaps = np.diff(instants)
    if model.step_length and gaps.any():
        stride = float(np.median(gaps[gaps > 0])) / model.step_length
    span = slice(0)
    if len(places):
        first = max(places[0] - round(model.reach / min(stride, 1.0)), 0)
        # With a throughput, where each lag begins depends on all the flow before.
        has_throughput = any(each.terms.travelled for each in dynamic_predictors(model))
        span = slice(0 if has_throughput else first, places[-1] + 1)
        positions = instants[span] / (model.step_length or 1)
        if not model.step_length:
            positions = np.cumsum([0, *steps_between(instants[span])], dtype=float)
    return np.append(rows[span], untimed), np.append(positions, untimed * np.nan), stride
