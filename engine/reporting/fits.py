"""One fit, laid open: its blocks, what each contributes, and its decomposition."""

from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Array, Indices, ratio, sum_of_squares, zero_filled
from engine.learner import Learner
from engine.methods import FITTERS, UNBLOCKED
from engine.methods.base import Problem, Settings, spans_of
from engine.methods.cells import Cells
from engine.methods.consensus import block_factors, column_factors
from engine.preprocessing import scale_factors
from engine.reporting.schemas import (
    BlockReport,
    Decomposition,
    FitReport,
    LinkReport,
    PathCoefficients,
)
from engine.reporting.summary import number, with_nulls
from engine.stage import Stage
from engine.tasks import Solution, pose
from engine.validation.choice import Choice
from engine.validation.randomization import component_risks

_MOST_RESIDUAL_CELLS = 50_000
_MOST_SHUFFLED_ROWS = 20_000


def share_explained(inputs: Array, outputs: Array, count: int, components: int) -> float:
    """Of the outputs' variance, by a PLS model of these inputs alone. Gaps count as means."""
    inputs, outputs = zero_filled(inputs), zero_filled(outputs)
    problem = Problem({"x": inputs}, {}, {"y": outputs}, [], count)
    terms = FITTERS["pls"](problem, Settings(components)).terms
    return float(
        ratio(sum_of_squares(inputs @ terms.rotation @ terms.loadings), sum_of_squares(outputs))
    )


@dataclass(frozen=True)
class Shown:
    """Real training rows, standardised as one stage does it and with their gaps filled."""

    rows: Indices
    inputs: Array

    @classmethod
    def of(cls, learner: Learner, stage: Stage, rows: Indices) -> "Shown":
        values = learner.design.take(rows, len(stage.scale.spread))
        standardised = stage.scale.standardise(values, learner.design.grades[rows])
        return cls(rows, stage.monitor.covariance.complete(standardised))


class FitReporter:
    def __init__(self, learner: Learner, stage: Stage, solution: Solution, shown: Shown) -> None:
        self._learner, self._stage, self._shown = learner, stage, shown
        self._solution, self._fit, self._task = solution, solution.fit, solution.task
        sample = learner.labelled if self._task.targets else learner.process
        self._problem = pose(self._task, learner.design, sample)[0]
        self._inputs = np.hstack([sample.rows[:, :0], *self._problem.known.values()])
        self._inputs[np.isnan(self._inputs)] = 0.0
        self._outputs = {name: zero_filled(y) for name, y in self._problem.outputs.items()}
        self._output_spans = spans_of(self._outputs)
        self._scores = self._inputs @ self._fit.terms.rotation

    def report(self, choice: Choice | None) -> FitReport:
        fit, names = self._fit, self._learner.design.names
        columns = [column for name in self._problem.known for column in self._columns(name)]
        curve = np.zeros(0) if choice is None else ratio(choice.curve, choice.baseline, np.nan)
        steps = {name: self._step_contributions(name) for name in self._outputs}
        importance = self._importance(steps)
        return FitReport(
            outputs=[names[column] for column in self._task.columns],
            components=fit.components,
            q2_by_components=[number(1 - error) for error in curve],
            step_contributions={name: shares.tolist() for name, shares in steps.items()},
            blocks=[self._block(name, importance) for name in fit.blocks],
            links=[
                self._link(source, target)
                for target in self._outputs
                for source in self._learner.design.layout.network.sources(target, self._task.stage)
                if source in fit.blocks
            ],
            path_coefficients=[
                PathCoefficients(source=source, target=target, coefficients=coefficients)
                for (source, target), coefficients in fit.path_coefficients.items()
            ],
            screened_columns=[columns[index] for index in fit.screened],
            iterations=[outcome.iterations for outcome in fit.convergence],
            converged=all(outcome.converged for outcome in fit.convergence),
            risks=self._risks(),
            decomposition=self._decomposition(),
        )

    def _columns(self, name: str) -> list[str]:
        design = self._learner.design
        width = len(self._fit.blocks[name].weights) if name in self._fit.blocks else 0
        block = design.layout.network.blocks.get(name)
        if block is None:  # all known blocks as one
            return design.names[:width]
        if name in self._task.targets:
            return [design.names[column] for column in self._task.targets[name]]
        if any(step.kind == "principal_components" for step in block.preprocessing):
            return [f"PC{index + 1}" for index in range(width)]
        span = design.layout.spans.get(name)
        return design.names[span] if span else block.columns

    def _shown_scores(self, rotation: Array, shown: Shown | None = None) -> Array:
        """About the centre of the fit, which a sparse laboratory moves off the monitor's."""
        shown, scale = shown or self._shown, self._stage.scale
        own = self._solution.scale.leading(len(scale.spread))
        shift = ratio(scale.centres - own.centres, scale.spread)
        restated = self._solution.on_features(rotation, scale)
        grades = self._learner.design.grades[shown.rows]
        return np.asarray(shown.inputs @ restated + (shift @ restated)[grades])

    def _block(self, name: str, importance: Array | None) -> BlockReport:
        block, span = self._fit.blocks[name], self._problem.spans.get(name)
        return BlockReport(
            name=name,
            columns=self._columns(name),
            explained_variance=self._fit.explained[name],
            weights=block.weights.tolist(),
            loadings=block.loadings.tolist(),
            scores=self._shown_scores(block.rotation).tolist(),
            super_weights=None if block.super_weights is None else block.super_weights.tolist(),
            vip=importance[span].tolist() if importance is not None and span else None,
        )

    def _step_contributions(self, target: str) -> Array:
        terms, outputs = self._fit.terms, self._outputs[target]
        loadings = terms.loadings[:, self._output_spans[target]]
        left = [
            sum_of_squares(outputs - self._scores[:, terms.steps <= a] @ loadings[terms.steps <= a])
            for a in range(self._fit.components + 1)
        ]
        return ratio(-np.diff(left), left[0])

    def _importance(self, steps: dict[str, Array]) -> Array | None:
        """VIP: each column's squared weights, averaged by what each component explains."""
        if not steps or not self._fit.components:
            return None
        gains = sum(
            np.maximum(shares, 0) * sum_of_squares(self._outputs[name])
            for name, shares in steps.items()
        )
        weights = np.zeros((self._problem.width, self._fit.components))
        target = np.hstack(list(self._outputs.values()))
        for name, span in self._problem.spans.items():
            block = self._fit.blocks[name]
            says = block.super_weights
            if says is None:  # a block's say is how strongly its score follows the outputs
                scores = self._inputs @ block.rotation
                says = ratio(
                    np.linalg.norm(target.T @ scores, axis=0), np.linalg.norm(scores, axis=0)
                )
            weights[span, : len(says)] = block.weights * says
        shares = ratio(weights**2, (weights**2).sum(axis=0)) @ ratio(gains, np.sum(gains))
        return np.asarray(np.sqrt(sum(self._problem.varying.values()) * shares))

    def _link(self, source: str, target: str) -> LinkReport:
        fit, span, outputs = self._fit, self._problem.spans[source], self._outputs[target]
        every = int(fit.blocks[source].weights.shape[1])
        dimension = fit.link_dimensions.get((source, target), every)
        total = sum_of_squares(outputs)
        loadings = fit.terms.loadings[:, self._output_spans[target]]
        own = self._inputs[:, span] @ fit.terms.rotation[span]
        # Shared out so that the blocks' parts add up to what all of them explain together.
        credit = ((own.T @ (2 * outputs - self._scores @ loadings)) * loadings).sum()
        scores = self._inputs @ fit.blocks[source].rotation[:, :dimension]
        alone = ratio(((outputs.T @ scores) ** 2).sum(axis=0), (scores**2).sum(axis=0) * total)
        return LinkReport(
            source=source,
            target=target,
            dimension=dimension,
            total_contribution=float(ratio(credit, total)),
            separate_contribution=share_explained(
                self._inputs[:, span], outputs, self._problem.count, max(dimension, 1)
            ),
            marginal_contributions=alone.tolist(),
        )

    def _scaled_outputs(self, rows: Indices) -> Array:
        design, columns = self._learner.design, self._task.columns
        scale = self._solution.scale
        observed = design.cells(rows, columns)
        factors = scale_factors(design, scale.spread)[columns]
        return scale.of(columns).standardise(observed, design.grades[rows]) * factors

    def _risks(self) -> list[float] | None:
        design, options = self._learner.design, self._learner.design.spec.randomization
        if options is None or not self._task.targets:
            return None
        rows = np.flatnonzero(design.labelled)[-_MOST_SHUFFLED_ROWS:]
        weighted = self._task.method not in UNBLOCKED
        weights = column_factors(self._problem, block_factors(self._problem, weighted))
        inputs = self._shown_scores(np.diag(weights), Shown.of(self._learner, self._stage, rows))
        terms = self._fit.terms
        terms = replace(terms, rotation=terms.rotation / weights[:, None])
        outputs = zero_filled(self._scaled_outputs(rows))
        return component_risks(inputs, outputs, terms, self._fit.components, options)

    def _decomposition(self) -> Decomposition | None:
        fit = self._fit
        if self._task.method not in ("pls", "mbpls") or not fit.components:
            return None
        blocks = fit.blocks.values()
        weights = np.vstack([block.weights * block.super_weights for block in blocks])
        lengths = np.linalg.norm(self._scores, axis=0)
        loadings = np.vstack([block.loadings for block in blocks]) * lengths
        output_loadings = fit.terms.loadings.T * lengths
        scores = self._shown_scores(fit.rotation) / lengths
        residuals, output_scores = self._scaled_outputs(self._shown.rows), []
        for own, own_loadings in zip(scores.T, output_loadings.T, strict=True):
            output_scores.append(Cells(residuals).project(own_loadings))
            residuals = residuals - np.outer(own, own_loadings)
        input_residuals = None
        if len(scores) * len(weights) <= _MOST_RESIDUAL_CELLS:
            input_residuals = self._shown_scores(np.eye(len(weights))) - scores @ loadings.T
        totals = np.hstack([(outputs**2).sum(axis=0) for outputs in self._outputs.values()])
        return Decomposition(
            x_weights=weights.tolist(),
            x_loadings=loadings.tolist(),
            x_scores=scores.tolist(),
            y_loadings=output_loadings.tolist(),
            y_scores=np.transpose(output_scores).tolist(),
            x_explained=(
                100 * np.cumsum((loadings**2).sum(axis=0)) / sum_of_squares(self._inputs)
            ).tolist(),
            y_explained=(100 * ratio(np.cumsum(output_loadings.T**2, axis=0), totals)).tolist(),
            x_residuals=None if input_residuals is None else input_residuals.tolist(),
            y_residuals=with_nulls(residuals),
        )
