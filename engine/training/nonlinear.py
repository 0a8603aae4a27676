"""`nonlinear` without `series`: transforms outputs, and adds to each stage's regressions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from engine.data.logarithm import Logarithm
from engine.data.training_set import TrainingSet
from engine.fitted.regression import NORMAL_QUANTILE, Regression
from engine.fitted.stage import NonlinearOutput, Stage
from engine.methods.base import Terms
from engine.nonlinear.candidates import candidate_basis, origins_of
from engine.nonlinear.inputs import LinearFit
from engine.nonlinear.learning import (
    MOST_ROWS,
    fit_nonlinear,
    grade_centred,
    is_better_transformed,
    logarithm_for,
    merged_folds,
)
from engine.numerics.arrays import Array, Indices, evenly, ratio, zero_filled
from engine.numerics.ridge import Ridge
from engine.scoring.output_scales import OutputScale
from engine.training.choice import Choice
from engine.training.intervals import deviations_of
from engine.training.split import Split
from engine.training.trained import TrainedOutput

_TRIAL_ROWS = 2000
_FEWEST_COMPLETE = 30


def choose_logarithms(whole: Split) -> dict[str, Logarithm]:
    """Tries ridge regression on each final output and on its logarithm, with all the features."""
    data, folds, found = whole.data, whole.folds, {}
    for column in range(data.process_width, len(data.names)):
        rows = np.flatnonzero(~np.isnan(data.values[:, column]))
        if not (logarithm := logarithm_for(data.values[rows, column])):
            continue
        rows = rows[evenly(len(rows), _TRIAL_ROWS)]
        rows = rows[np.argsort(folds[rows], kind="stable")]
        scale, grades = whole.scale(data.layout.network.stages[-1]), data.grades[rows]
        offsets = ratio(scale.centres - scale.centres[0], scale.spread)
        inputs = zero_filled(scale.standardise(data.values[rows, : len(scale.spread)], grades))
        basis = block_diag(*(candidate_basis(inputs[:, s]) for s in data.layout.spans.values()))
        inputs, results = (inputs + offsets[grades]) @ basis, data.values[rows, column]
        trial = partial(_by_ridge, inputs, merged_folds(folds[rows], len(rows)), grades)
        logs = replace(trial(logarithm.forward(results)), origins=origins_of(scale, basis))
        if is_better_transformed(trial(results), logs, logarithm):
            found[data.names[column]] = logarithm
    return found


def _by_ridge(inputs: Array, folds: Indices, grades: Indices, results: Array) -> LinearFit:
    centred = partial(grade_centred, grades)
    ridge = Ridge(centred(inputs), centred(results), folds)
    penalty = ridge.penalty()
    slopes = [ridge.slopes(penalty, without=[fold]) for fold in range(folds.max() + 2)]
    predictions = centred(inputs) @ np.transpose(slopes) + (results - centred(results))[:, None]
    return LinearFit(results, predictions, folds, grades, grades.max() + 1, inputs, centred)


def fit_nonlinear_outputs(
    whole: Split, stage: Stage, choices: list[Choice], tested: Indices
) -> Iterator[tuple[NonlinearOutput, TrainedOutput]]:
    """Yields the outputs whose non-linear part is proved. Their errors are in the `tested` rows."""
    data, scale, merged = whole.data, stage.scale, merged_folds(whole.folds, len(tested))
    splits = [whole.without(*np.unique(whole.folds[merged == f])) for f in range(merged.max() + 1)]
    for choice in choices:
        by_split = [
            split.fit(choice.task, choice.components).regressions(data, scale)
            for split in [*splits, whole]
        ]
        fit = whole.fit(choice.task, choice.components)
        for regressions in zip(*by_split, strict=True):
            prepared = partial(fit.block_on_features, scale=scale)
            for place in range(len(regressions[-1].names)):
                if found := _fit_output(data, stage, regressions, place, prepared, tested, merged):
                    yield found


def _fit_output(
    data: TrainingSet,
    stage: Stage,
    regressions: tuple[Regression, ...],
    place: int,
    prepared: Callable[[str], Array | None],
    tested: Indices,
    folds: Indices,
) -> tuple[NonlinearOutput, TrainedOutput] | None:
    """`regressions` has the one without each fold, and last the one to all rows."""
    final, scale, column = regressions[-1], stage.scale, regressions[-1].columns[place]
    picked = np.flatnonzero(~np.isnan(data.values[tested, column]))
    picked = picked[evenly(len(picked), MOST_ROWS)]
    rows, features, name = tested[picked], final.inputs, final.names[place]
    results, grades = data.values[rows, column], data.grades[rows]
    if not len(features) or not len(rows):
        return None
    inputs = scale.of(features).standardise(data.cells(rows, features), grades)
    is_complete = ~np.isnan(inputs).any(axis=1)
    inputs = stage.monitor.covariance.among(features).complete(inputs)
    slopes = np.column_stack([r.terms.rotation @ r.terms.loadings[:, place] for r in regressions])
    intercepts = np.column_stack([each.intercepts[:, place] for each in regressions])
    # A curve belongs to the readings themselves, and not to their distance from a grade's mean.
    offsets = ratio(scale.centres - scale.centres[0], scale.spread)[:, features]
    basis = _basis(data, features, inputs, prepared)
    linear = LinearFit(
        results=results,
        predictions=inputs @ slopes + intercepts[grades],
        folds=np.unique(folds[rows], return_inverse=True)[1],
        grades=grades,
        grade_count=len(offsets),
        candidates=inputs @ basis + (offsets @ basis)[grades],
        centred=partial(grade_centred, grades),
        origins=origins_of(scale.of(features), basis) if name in data.logarithms else np.nan,
    )
    linear = replace(linear, predictions=linear.predictions[:, [*np.unique(folds[rows]), -1]])
    if not (found := fit_nonlinear(linear)):
        return None
    rotation = np.column_stack([basis, slopes[:, -1]]) @ found.selection
    shifts = np.column_stack([offsets @ basis, intercepts[:, -1]]) @ found.selection + found.shifts
    count = rotation.shape[1]
    terms = Terms(rotation, np.eye(count), np.ones(count, dtype=np.int64))
    # Scoring adds what missing readings cost, so their rows would count twice.
    counted = is_complete if is_complete.sum() >= _FEWEST_COMPLETE else slice(None)
    errors = ((results - found.held_out) / found.spreads)[counted]
    deviation = float(deviations_of(errors[:, None], None)[0])
    part = Regression((name,) * count, np.arange(count), features, shifts, terms)
    numbers = np.full((4, len(tested)), np.nan)
    numbers[:, picked] = found.held_out, found.fitted, linear.held_out, found.spreads
    own, observed = OutputScale.of(name, data.spec, data.logarithms), data.results(column)[tested]
    half_widths = NORMAL_QUANTILE * deviation * numbers[3]
    trained = TrainedOutput.of(own, observed, numbers[:3], half_widths, found)
    return NonlinearOutput(name, part, found.nonlinearity, deviation), trained


def _basis(
    data: TrainingSet, features: Indices, inputs: Array, prepared: Callable[[str], Array | None]
) -> Array:
    """Maps the standardised `features` to the candidates, block by block."""
    parts = []
    for name, span in data.layout.spans.items():
        is_own = (span.start <= features) & (features < span.stop)
        if (learnt := prepared(name)) is not None:
            parts.append(learnt[features] @ candidate_basis(inputs @ learnt[features]))
        elif is_own.any():
            own = candidate_basis(inputs[:, is_own])
            parts.append(np.zeros((len(features), own.shape[1])))
            parts[-1][is_own] = own
    return np.hstack(parts)
