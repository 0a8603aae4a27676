"""Fits one output at one stage to some of its results, once the lags have been chosen."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from engine.data.training_set import FEWEST_ROWS, TrainingSet
from engine.nonlinear.candidates import candidate_basis, origins_of
from engine.nonlinear.inputs import LinearFit
from engine.nonlinear.learning import NonlinearFit, fit_nonlinear, merged_folds
from engine.numerics.arrays import Array, Indices, in_pieces, positions_by
from engine.series.aligned import AlignedTable, Alignment, needs_its_method
from engine.series.lags import Design
from engine.series.shapes import MOST_RESULTS, Shape, ridge_for
from engine.series.target import FOLDS, Target
from engine.series.timeline import Timeline
from engine.training.choice import Choice
from engine.training.fitting import Fit

_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class NonlinearPart:
    design: Design
    weights: Array  # its columns -> the inputs of the non-linear part
    intercepts: Array  # grades x those inputs
    fit: NonlinearFit


@dataclass(frozen=True)
class ResponseFit:
    timeline: Timeline  # unreduced
    target: Target  # the results that it was fitted to
    design: Design
    folds: Indices  # each result's
    # For the fit without each fold, and last for that to all results.
    slopes: Array  # columns x fits
    intercepts: Array  # grades x fits
    nonlinear: NonlinearPart | None = None

    def linear(self, rows: Indices) -> Array:
        """Rows x fits."""
        pieces = in_pieces(len(rows), len(self.slopes), at_least=500) or [slice(0)]
        parts = [self.timeline.columns(rows[each], self.design) @ self.slopes for each in pieces]
        return np.asarray(np.vstack(parts) + self.intercepts[self.timeline.grades[rows]])

    def correction(self, rows: Indices) -> Array:
        """What the non-linear part adds in each row, and the factor on its spread."""
        found = np.array([np.zeros(len(rows)), np.ones(len(rows))])
        if not (part := self.nonlinear):
            return found
        for grade, members in positions_by(self.timeline.grades[rows].tolist()).items():
            for piece in in_pieces(len(members), len(part.weights), at_least=500):
                columns = self.timeline.columns(rows[members[piece]], part.design)
                inputs = columns @ part.weights + part.intercepts[grade]
                offset, spread, _ = part.fit.nonlinearity.correction(inputs, grade)
                found[0, members[piece]], found[1, members[piece]] = offset, spread
        return found

    def predict(self, rows: Indices) -> tuple[Array, Array]:
        offsets, spreads = self.correction(rows)
        return self.linear(rows)[:, -1] + offsets, spreads

    def effects(self) -> Array:
        """The standard deviation of what each input adds to the linear part."""
        alignment = Alignment.of(self.timeline, self.design, self.slopes[:, -1])
        some = self.target.thinned(_SAMPLE_ROWS)
        spreads = some.centred(alignment.features(some.rows)).std(axis=0)
        return np.asarray(spreads * np.abs(alignment.gains(self.slopes[:, -1])))

    def held_out(self, rows: Indices) -> tuple[Array, Array]:
        """Each row's prediction without its fold, and the factor on its spread."""
        fitted, linear = self.target.rows, self.linear(rows)
        folds = self.folds[np.maximum(np.searchsorted(fitted, rows, "right") - 1, 0)]
        predicted, (offsets, spreads) = linear[np.arange(len(rows)), folds], self.correction(rows)
        if self.nonlinear:
            # Only the results that were fitted have been held out. The others take after those.
            changes = self.nonlinear.fit.held_out - self.nonlinear.fit.fitted
            predicted = linear[:, -1] + offsets + np.interp(rows, fitted, changes)
        return predicted, spreads


@dataclass(frozen=True)
class Description:
    """A response's linear part, as a method's fit to the aligned features."""

    table: AlignedTable
    fit: Fit
    choice: Choice | None  # None for ridge regression


def fit_by_ridge(timeline: Timeline, every: Target, shape: Shape) -> ResponseFit:
    target = every.thinned(MOST_RESULTS).refolded()
    ridge = ridge_for(timeline, shape.selection.straightened(timeline, target), shape.design)
    folds, penalty = merged_folds(target.folds, len(target)), ridge.penalty()
    slopes = np.transpose([ridge.slopes(penalty, without) for without in _left_out(target, folds)])
    slopes = timeline.unreduced_weights(shape.design, slopes)
    return _with_intercepts(timeline.unreduced(), target, shape.design, folds, slopes)


def fit_linear(
    data: TrainingSet, stage: int, output: str, by_ridge: ResponseFit
) -> tuple[ResponseFit, Description | None]:
    """Ridge regression gives each tag's response its shape, and the spec's method its gain."""
    timeline, target, design = by_ridge.timeline, by_ridge.target, by_ridge.design
    if len(target) < FEWEST_ROWS or not design:
        return by_ridge, None
    *of_folds, alignment = (Alignment.of(timeline, design, each) for each in by_ridge.slopes.T)
    table = AlignedTable(data, stage, output, alignment, target)
    if not needs_its_method(data.spec) or len(target) < FOLDS:
        fit = table.by_gains(alignment.gains(by_ridge.slopes[:, -1]))
        return by_ridge, Description(table, fit, None)
    fit, choice = table.by_method()
    pairs = zip([*of_folds, alignment], _left_out(target, by_ridge.folds), strict=True)
    slopes = np.transpose([own.slopes(table.gains(choice, out), alignment) for own, out in pairs])
    found = _with_intercepts(timeline, target, design, by_ridge.folds, slopes)
    return found, Description(table, fit, choice)


def with_nonlinear(
    fit: ResponseFit, shape: Shape, like: NonlinearPart | None = None
) -> ResponseFit:
    """With `like`, only its families are tried."""
    linear, design, basis, offsets = for_nonlinear(fit, shape)
    if not (found := fit_nonlinear(linear, like.fit.shares) if like else fit_nonlinear(linear)):
        return fit
    *of_candidates, of_prediction = found.selection
    weights = np.vstack([basis @ of_candidates, np.outer(fit.slopes[:, -1], of_prediction)])
    intercepts = np.column_stack([offsets, fit.intercepts[:, -1]]) @ found.selection + found.shifts
    return replace(fit, nonlinear=NonlinearPart(design + fit.design, weights, intercepts, found))


def for_nonlinear(fit: ResponseFit, shape: Shape) -> tuple[LinearFit, Design, Array, Array]:
    """The candidates are each tag at its dead time. Also returns their design, the map from its
    columns to them, and what each grade adds to them."""
    timeline, target = fit.timeline, fit.target
    plain = (lags._replace(is_selected=False) for lags in (*shape.delays, *shape.selection.curved))
    design = tuple(dict.fromkeys(plain))
    columns = [timeline.columns(target.rows, (lags,)) for lags in design]
    basis = block_diag(np.zeros((0, 0)), *map(candidate_basis, columns))
    # A curve belongs to the readings themselves, and not to their distance from a grade's mean.
    offsets = timeline.inputs.grade_offsets[:, (owners := timeline.owners(design))] @ basis
    offsets *= not timeline.carries_grade
    linear = LinearFit(
        results=target.results,
        predictions=fit.linear(target.rows),
        folds=fit.folds,
        grades=target.grades,
        grade_count=len(offsets),
        candidates=timeline.columns(target.rows, design) @ basis + offsets[target.grades],
        centred=target.detrended,
        origins=origins_of(timeline.inputs.scale.of(owners), basis)
        if target.is_logarithm
        else np.nan,
    )
    return linear, design, basis, offsets


def _left_out(target: Target, folds: Indices) -> list[list[int]]:
    """The target's own folds within each of the merged `folds`, and last none."""
    return [np.unique(target.folds[folds == fold]).tolist() for fold in range(folds[-1] + 2)]


def _with_intercepts(
    timeline: Timeline, target: Target, design: Design, folds: Indices, slopes: Array
) -> ResponseFit:
    count = len(timeline.inputs.grade_offsets)
    fit = ResponseFit(timeline, target, design, folds, slopes, np.zeros((count, slopes.shape[1])))
    left = target.results[:, None] - fit.linear(target.rows)
    return replace(fit, intercepts=target.grade_means(left, count))
