"""Reports on one fit: its blocks, what each contributes, and its decomposition."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from engine.data.preprocessing import scale_factors
from engine.data.standardising import Scale
from engine.data.training_set import TrainingSet
from engine.fitted.stage import Stage
from engine.methods import METHODS, UNBLOCKED
from engine.methods.base import FitOptions, ScaledBlocks, spans_of
from engine.methods.consensus import block_factors, column_factors
from engine.numerics.arrays import Array, Indices, ratio, sum_of_squares, zero_filled
from engine.numerics.cells import Cells
from engine.reporting.report_schemas import (
    BlockReport,
    Decomposition,
    FitReport,
    LinkReport,
    PathCoefficients,
)
from engine.reporting.summary import number, with_nulls
from engine.series.learning import TrainedDynamics
from engine.training.choice import Choice
from engine.training.fitting import Fit, scale_blocks
from engine.training.randomization import component_risks
from engine.training.split import Split

_MOST_RESIDUAL_CELLS = 50_000
_MOST_SHUFFLED_ROWS = 20_000


def share_explained(
    inputs: Array, outputs: Array, count: int, components: int, penalty: float | None = None
) -> float:
    """Returns R²Y of PLS, or with a penalty of ridge, on these inputs. Gaps count as the mean."""
    inputs, outputs = zero_filled(inputs), zero_filled(outputs)
    scaled = ScaledBlocks({"x": inputs}, {}, {"y": outputs}, [], count)
    options = FitOptions(components, penalty=penalty)
    terms = METHODS["ridge" if penalty else "pls"](scaled, options).terms
    predicted = inputs @ terms.rotation @ terms.loadings
    return float(ratio((predicted * (2 * outputs - predicted)).sum(), sum_of_squares(outputs)))


@dataclass(frozen=True)
class ReportRows:
    """Real training rows, standardised for one stage and with missing data imputed."""

    grades: Indices
    inputs: Array  # rows x features
    cells: Callable[[Indices], Array]  # gives those columns of the rows, as they are in the table

    @classmethod
    def of(cls, whole: Split, stage: Stage, rows: Indices) -> "ReportRows":
        data, width = whole.data, len(stage.scale.spread)
        grades, cells = data.grades[rows], partial(data.cells, rows)
        if len(rows) == len(data.grades) == len(whole.process.rows) and not data.gappy.any():
            return cls(
                grades, whole.process.rows[:, :width], cells
            )  # a view, to save memory on spectra
        standardised = stage.scale.standardise(data.take(rows, width), grades)
        return cls(grades, stage.monitor.covariance.complete(standardised), cells)

    @classmethod
    def of_complete(cls, scale: Scale, table: Array, rows: Indices) -> "ReportRows":
        """For rows of one grade that lack no input."""
        values, grades = table[rows], np.zeros(len(rows), dtype=np.int64)
        inputs = scale.standardise(values[:, : len(scale.spread)], grades)
        return cls(grades, inputs, lambda columns: values[:, columns])


class FitReporter:
    def __init__(
        self, whole: Split, fit: Fit, rows: ReportRows, read: Callable[[Indices], ReportRows]
    ) -> None:
        """Scores are listed for the `rows`. `read` gives any of the training set's."""
        self._whole, self._reported, self._read = whole, rows, read
        self._fit, self._projection, self._task = fit, fit.projection, fit.task
        standardised = whole.modelled if self._task.targets else whole.process
        self._scaled = scale_blocks(self._task, whole.data, standardised)[0]
        self._varying = sum(self._scaled.varying.values())
        self._blocks = {
            name: zero_filled(block, overwrite=standardised.is_spare)
            for name, block in self._scaled.known.items()
        }
        self._row_count = len(standardised.rows)
        self._outputs = {name: zero_filled(y) for name, y in self._scaled.outputs.items()}
        self._output_spans = spans_of(self._outputs)
        self._scores = self._scores_by(self._projection.terms.rotation)

    def report(self, choice: Choice | None) -> FitReport:
        projection, names = self._projection, self._whole.data.names
        columns = [column for name in self._scaled.known for column in self._columns(name)]
        curve = np.zeros(0) if choice is None else ratio(choice.curve, choice.baseline, np.nan)
        steps = {name: self._step_contributions(name) for name in self._outputs}
        vip = self._vip(steps)
        return FitReport(
            outputs=[names[column] for column in self._task.columns],
            components=projection.components,
            q2_by_components=[number(1 - error) for error in curve],
            step_contributions={name: shares.tolist() for name, shares in steps.items()},
            blocks=[self._block(name, vip) for name in projection.blocks],
            links=[
                self._link(source, target)
                for target in self._outputs
                for source in self._whole.data.layout.network.sources(self._task.stage, target)
                if source in projection.blocks
            ],
            path_coefficients=[
                PathCoefficients(source=source, target=target, coefficients=coefficients)
                for (source, target), coefficients in projection.path_coefficients.items()
            ],
            screened_columns=[columns[index] for index in projection.screened],
            iterations=[outcome.iterations for outcome in projection.convergence],
            converged=all(outcome.converged for outcome in projection.convergence),
            risks=self._risks(),
            decomposition=self._decomposition(),
            penalty=projection.penalty,
        )

    def _columns(self, name: str) -> list[str]:
        data = self._whole.data
        width = len(self._projection.blocks[name].weights) if name in self._projection.blocks else 0
        block = data.layout.network.blocks.get(name)
        if block is None:  # all known blocks as one
            return data.names[:width]
        if name in self._task.targets:
            return [data.names[column] for column in self._task.targets[name]]
        if any(step.kind == "principal_components" for step in block.preprocessing):
            return [f"PC{index + 1}" for index in range(width)]
        span = data.layout.spans.get(name)
        return data.names[span] if span else block.columns

    def _scores_by(self, rotation: Array) -> Array:
        parts = (self._blocks[name] @ rotation[span] for name, span in self._scaled.spans.items())
        return sum(parts, np.zeros((self._row_count, rotation.shape[1])))

    def _row_scores(self, rotation: Array, source: ReportRows | None = None) -> Array:
        """Centres scores on the fit's mean, which sparse outputs move away from the monitor's."""
        source, scale = source or self._reported, self._whole.scale(self._task.stage)
        centres = self._fit.scale.leading(len(scale.spread)).centres
        shift = ratio(scale.centres - centres, scale.spread)
        restated = self._fit.on_features(rotation, scale)
        return np.asarray(source.inputs @ restated + (shift @ restated)[source.grades])

    def _block(self, name: str, vip: Array | None) -> BlockReport:
        block, span = self._projection.blocks[name], self._scaled.spans.get(name)
        return BlockReport(
            name=name,
            columns=self._columns(name),
            explained_variance=self._projection.explained[name],
            weights=block.weights,
            loadings=block.loadings,
            scores=self._row_scores(block.rotation),
            super_weights=None if block.super_weights is None else block.super_weights.tolist(),
            vip=vip[span].tolist() if vip is not None and span else None,
        )

    def _step_contributions(self, target: str) -> Array:
        terms, outputs = self._projection.terms, self._outputs[target]
        loadings = terms.loadings[:, self._output_spans[target]]
        left = [
            sum_of_squares(outputs - self._scores[:, terms.steps <= a] @ loadings[terms.steps <= a])
            for a in range(self._projection.components + 1)
        ]
        return ratio(-np.diff(left), left[0])

    def _vip(self, steps: dict[str, Array]) -> Array | None:
        """Returns the VIP: squared weights, averaged by the variance each component explains."""
        if not steps or not self._projection.components:
            return None
        gains = sum(
            np.maximum(shares, 0) * sum_of_squares(self._outputs[name])
            for name, shares in steps.items()
        )
        weights = np.zeros((self._scaled.width, self._projection.components))
        target = np.hstack(list(self._outputs.values()))
        for name, span in self._scaled.spans.items():
            block = self._projection.blocks[name]
            super_weights = block.super_weights
            if super_weights is None:  # use how strongly the block's scores follow the outputs
                scores = self._scores_by(block.rotation)
                covariances = np.linalg.norm(target.T @ scores, axis=0)
                super_weights = ratio(covariances, np.linalg.norm(scores, axis=0))
            weights[span, : len(super_weights)] = block.weights * super_weights
        shares = ratio(weights**2, (weights**2).sum(axis=0)) @ ratio(gains, np.sum(gains))
        return np.asarray(np.sqrt(self._varying * shares))

    def _link(self, source: str, target: str) -> LinkReport:
        projection, outputs = self._projection, self._outputs[target]
        span = self._scaled.spans[source]
        every = int(projection.blocks[source].weights.shape[1])
        dimension = projection.link_dimensions.get((source, target), every)
        total = sum_of_squares(outputs)
        loadings = projection.terms.loadings[:, self._output_spans[target]]
        from_source = self._blocks[source] @ projection.terms.rotation[span]
        # This split makes the blocks' parts add up to what all of them explain together.
        credit = ((from_source.T @ (2 * outputs - self._scores @ loadings)) * loadings).sum()
        scores = self._scores_by(projection.blocks[source].rotation[:, :dimension])
        alone = ratio(((outputs.T @ scores) ** 2).sum(axis=0), (scores**2).sum(axis=0) * total)
        count, components = self._scaled.row_count, max(dimension, 1)
        return LinkReport(
            source=source,
            target=target,
            dimension=dimension,
            total_contribution=float(ratio(credit, total)),
            separate_contribution=share_explained(
                self._blocks[source], outputs, count, components, self._task.penalty
            ),
            marginal_contributions=alone.tolist(),
        )

    def _scaled_outputs(self, rows: ReportRows) -> Array:
        data, columns, scale = self._whole.data, self._task.columns, self._fit.scale
        factors = scale_factors(data, scale.spread)[columns]
        return scale.of(columns).standardise(rows.cells(columns), rows.grades) * factors

    def _risks(self) -> list[float] | None:
        data, options = self._whole.data, self._whole.data.spec.randomization
        if options is None or not self._task.targets:
            return None
        rows = self._read(np.flatnonzero(data.has_output)[-_MOST_SHUFFLED_ROWS:])
        weighted = self._task.method not in UNBLOCKED
        weights = column_factors(self._scaled, block_factors(self._scaled, weighted))
        inputs = self._row_scores(np.diag(weights), rows)
        terms = self._projection.terms
        terms = replace(terms, rotation=terms.rotation / weights[:, None])
        outputs = zero_filled(self._scaled_outputs(rows))
        return component_risks(inputs, outputs, terms, self._projection.components, options)

    def _decomposition(self) -> Decomposition | None:
        projection = self._projection
        if self._task.method not in ("pls", "mbpls") or not projection.components:
            return None
        blocks = projection.blocks.values()
        weights = np.vstack([block.weights * block.super_weights for block in blocks])
        lengths = np.linalg.norm(self._scores, axis=0)
        loadings = np.vstack([block.loadings for block in blocks]) * lengths
        output_loadings = projection.terms.loadings.T * lengths
        scores = self._row_scores(projection.rotation) / lengths
        residuals, output_scores = self._scaled_outputs(self._reported), []
        for score, score_loadings in zip(scores.T, output_loadings.T, strict=True):
            output_scores.append(Cells(residuals).project(score_loadings))
            residuals = residuals - np.outer(score, score_loadings)
        input_residuals = None
        if len(scores) * len(weights) <= _MOST_RESIDUAL_CELLS:
            input_residuals = self._row_scores(np.eye(len(weights))) - scores @ loadings.T
        totals = np.hstack([(outputs**2).sum(axis=0) for outputs in self._outputs.values()])
        input_total = sum(map(sum_of_squares, self._blocks.values()))
        return Decomposition(
            x_weights=weights,
            x_loadings=loadings,
            x_scores=scores,
            y_loadings=output_loadings,
            y_scores=np.transpose(output_scores),
            x_explained=(100 * np.cumsum((loadings**2).sum(axis=0)) / input_total).tolist(),
            y_explained=(100 * ratio(np.cumsum(output_loadings.T**2, axis=0), totals)).tolist(),
            x_residuals=input_residuals,
            y_residuals=with_nulls(residuals),
        )


def aligned_fits(
    data: TrainingSet, trained: TrainedDynamics, stage: int, rows: Indices
) -> Iterator[FitReport]:
    """Reports on each output's fit to the aligned features, with scores for those `rows`."""
    # A row without a time has no past, and is shown as the first row.
    places = np.zeros(len(data.grades), dtype=np.int64)
    places[trained.clock.rows] = np.arange(len(trained.clock.rows))
    for each in trained.at(stage):
        if not (found := each.description):
            continue
        whole, name = found.table.whole, each.response.output
        results = data.values[rows, data.names.index(name)]
        if logarithm := trained.logarithms.get(name):
            results = logarithm.forward(results)
        read = partial(ReportRows.of_complete, whole.scale(0))
        reported = read(found.table.values(places[rows], results), np.arange(len(rows)))
        reporter = FitReporter(whole, found.fit, reported, partial(read, whole.data.values))
        yield reporter.report(found.choice)
