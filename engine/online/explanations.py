"""Splits the predictions for one row of a table, with the rows before it as its past."""

from collections import deque
from itertools import chain, groupby

import numpy as np

from engine.data.table import Table
from engine.errors import SampleError
from engine.numerics.arrays import Array
from engine.online.assembly import OnlineModel
from engine.online.tables import RowState, dynamic_predictors, follow_rows
from engine.predictors.fir import FirPredictor
from engine.scoring.readings import Readings
from engine.scoring.results import Explanation


def explain_row(
    model: OnlineModel, table: Table, row: int, stage: int | None, grade: str | None
) -> dict[str, Explanation]:
    if model.batches:
        raise SampleError('A batch is explained by `score`, with "explanations" in `include`.')
    columns = model.scorer.reader.columns_of(table)
    if not -columns.row_count <= row < columns.row_count:
        raise SampleError(f"The table has {columns.row_count:,} rows, and so none at {row:,}.")
    wanted = np.array([row % columns.row_count])
    ((_, read),) = model.scorer.reader.read_rows(columns, wanted, grade)
    about = read.grade, read.naming, read.is_idle
    score = model.scorer.score(Readings(read.features[0], read.absent[0].tobytes(), *about), stage)
    if not (score.predictions and (predictors := dynamic_predictors(model))):
        return score.explanations()
    predictor = predictors[submodel := read.grade.submodel]
    followed = chain.from_iterable(follow_rows(model, table, columns, wanted, grade))
    own = (each for each in followed if each.grade.submodel == submodel)
    by_tick = groupby(own, lambda each: (each.state.began, each.state.tick))
    past = deque((deque(alike, 1)[0] for _, alike in by_tick), predictor.filter.depth)
    return _in_time(predictor, list(past), score.stage, list(score.predictions))


def _in_time(
    predictor: FirPredictor, past: list[RowState], stage: int, outputs: list[str]
) -> dict[str, Explanation]:
    """For the last of the rows, which are each the last of their tick."""
    (_, grade, state), found = past[-1], {}
    past = [each for each in past if each.state.began == state.began]
    ticks = state.tick - np.arange(predictor.filter.depth)
    places = np.searchsorted([each.state.tick for each in past], ticks.clip(0), "right") - 1
    inputs = np.array([_inputs(predictor, past[place]) for place in places])
    inputs = inputs[:, predictor.inputs.known_at(stage)]  # lags x inputs
    terms = predictor.filter.terms_now(state, grade.index)
    predictor.terms.add_nonlinear(finished := terms.copy(), grade.index)
    for output in outputs:
        transfer, channels = predictor.response_transfer(stage, output)
        # Before its run, an input is taken to decay from its first value to the usual one.
        kept = predictor.filter.kept[channels[0]] ** (-ticks).clip(0)
        by_stretch = np.add.reduceat(inputs * kept[:, None], transfer.edges[:-1])
        parts = np.einsum("si,isc->ic", by_stretch, transfer.weights)
        value = float(transfer.scale.in_own_units(finished[channels[0]]))
        base = terms[channels] - parts.sum(axis=0)
        found[output] = transfer.explain(predictor.layout, parts, base, grade.index, value)
    return found


def _inputs(predictor: FirPredictor, step: RowState) -> Array:
    results = predictor.intermediates.values(step.state, step.grade.index)
    return np.append(predictor.filter.inputs_of(step.state), results)
