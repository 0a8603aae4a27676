"""Fits a task: scales its blocks, runs its method, and restates the result on the features."""

from dataclasses import dataclass, replace

import numpy as np

from engine.data.preprocessing import PreparedBlock, prepare, scale_factors
from engine.data.standardising import Scale, Standardised
from engine.data.training_set import TrainingSet
from engine.fitted.regression import Regression
from engine.methods import BLOCKWISE, FOLLOW_EDGES, METHODS
from engine.methods.base import FitOptions, Projection, ScaledBlocks, Terms, spans_of
from engine.methods.ridge import PENALTIES
from engine.numerics.arrays import Array, Indices, leading_scores, ratio, rows_of
from engine.spec.schema import Spec
from engine.training.tasks import Task, by_sources

# A forecast of many columns is fitted to at most this many of their principal components.
_FORECAST_DIRECTIONS = 20


@dataclass(frozen=True)
class Fit:
    """A fitted task: the method's projection, and the scaling that maps it back to columns."""

    task: Task
    projection: Projection
    prepared: dict[str, PreparedBlock]
    scale: Scale  # the scaling of the rows that it was fitted on
    output_units: Array  # scaled outputs -> their own units

    def on_features(self, rotation: Array, scale: Scale) -> Array:
        """Restates a rotation of the prepared columns for features standardised by `scale`."""
        width = len(scale.spread)
        restated, start = np.zeros((width, rotation.shape[1])), 0
        for block in self.prepared.values():
            block.pull_back(rotation[start : start + block.values.shape[1]], restated)
            start += block.values.shape[1]
        return restated * ratio(scale.spread, self.scale.spread[:width])[:, None]

    def block_on_features(self, name: str, scale: Scale) -> Array | None:
        """Maps the features to a block's prepared columns, if it has learnt preprocessing."""
        block = self.prepared.get(name)
        if block is None or (block.basis is None and not block.removed):
            return None
        span = spans_of({each: self.prepared[each].values for each in self.prepared})[name]
        total = sum(each.values.shape[1] for each in self.prepared.values())
        return self.on_features(np.eye(total, span.stop - span.start, -span.start), scale)

    def regressions(self, data: TrainingSet, scale: Scale) -> list[Regression]:
        """Splits the fit by source blocks, so that nothing is imputed from an unrelated block."""
        steps = self.projection.terms.steps
        rotation = self.on_features(self.projection.terms.rotation, scale)
        loadings = self.projection.terms.loadings * self.output_units
        width, columns = len(scale.spread), self.task.columns
        shift = ratio(scale.centres - self.scale.centres[:, :width], scale.spread)
        intercepts = self.scale.centres[:, columns] + shift @ rotation @ loadings
        regressions = []
        for part in by_sources(data, self.task):
            inputs = _features_of(data, part.sources)
            is_target = np.zeros(len(data.names), dtype=bool)
            is_target[part.columns] = True
            targets = np.flatnonzero(is_target[columns])
            used = loadings[:, targets].any(axis=1)
            terms = Terms(rotation[inputs][:, used], loadings[used][:, targets], steps[used])
            own = columns[targets]
            names = tuple(data.names[column] for column in own)
            regressions.append(Regression(names, own, inputs, intercepts[:, targets], terms))
        return regressions


def options_for(task: Task, spec: Spec, components: int | None, in_fold: bool) -> FitOptions:
    """Without `components`, asks for as many as cross-validation may choose from."""
    if task.is_forecast:
        return FitOptions(components or spec.max_components)
    if task.method == "ridge":
        return FitOptions(components or len(PENALTIES), penalty=task.penalty)
    defaults = FitOptions(0, tolerance=1e-4, max_iterations=100) if in_fold else FitOptions(0)
    return FitOptions(
        components=components or spec.components or spec.max_components,
        is_fixed=spec.components is not None,
        tolerance=spec.tolerance or defaults.tolerance,
        max_iterations=spec.max_iterations or defaults.max_iterations,
        always_iterate=bool(spec.tolerance or spec.max_iterations),
        network=spec.network,
    )


def fit_task(task: Task, data: TrainingSet, standardised: Standardised, options: FitOptions) -> Fit:
    can_narrow = task.method in BLOCKWISE and not options.network.screen_variables
    narrow = can_narrow and options.only_predicts
    scaled, prepared, units = scale_blocks(task, data, standardised, narrow)
    if not any(scaled.varying.values()):
        nothing = np.zeros((scaled.width, 0))
        no_terms = Terms(nothing, np.zeros((0, len(units))), np.zeros(0, dtype=np.int64))
        projection = Projection(0, nothing, no_terms, {}, {})
    elif task.is_forecast and scaled.output_width > _FORECAST_DIRECTIONS:
        projection = _forecast_many(scaled, options, task, standardised)
    else:
        projection = METHODS[task.method](scaled, options)
    transforms = {name: block.without_rows() for name, block in prepared.items()}
    return Fit(task, projection, transforms, standardised.scale, units)


def scale_blocks(
    task: Task, data: TrainingSet, standardised: Standardised, narrow: bool = False
) -> tuple[ScaledBlocks, dict[str, PreparedBlock], Array]:
    """Returns the method's input, the preprocessing of the known blocks, and the output scales."""
    network, rows, spread = data.layout.network, standardised.rows, standardised.scale.spread
    factors = scale_factors(data, spread)
    if data.spec.method == "auto" and data.spec.scaling == "standard":
        factors *= data.support[: len(factors)]
    if task.is_forecast:
        factors[task.columns] = spread[task.columns] > 0

    def prepared_block(name: str) -> PreparedBlock:
        block = prepare(network.blocks[name], data, standardised, factors)
        return block.narrowed if narrow else block

    prepared = {name: prepared_block(name) for name in task.sources}
    outputs = {name: rows[:, span] for name, span in task.spans.items()}
    if not task.is_forecast:
        outputs = {name: values * factors[task.targets[name]] for name, values in outputs.items()}
    pending = {}
    if task.method in FOLLOW_EDGES:
        for name, columns in data.targets.items():
            leads_on = any(name in network.ancestors[target] for target in outputs)
            if leads_on and name not in prepared and name not in outputs:
                if name in data.layout.spans:
                    pending[name] = prepared_block(name).values
                else:
                    pending[name] = rows[:, columns] * factors[columns]
    present = {*prepared, *pending, *outputs}
    scaled = ScaledBlocks(
        known={name: block.values for name, block in prepared.items()},
        pending=pending,
        outputs=outputs,
        edges=[edge for edge in network.edges if present.issuperset(edge)],
        row_count=standardised.row_count,
        kernels={name: b.kernel for name, b in prepared.items() if b.kernel is not None},
        is_spare=standardised.is_spare,
        cache=standardised.prepared,
    )
    return scaled, prepared, ratio(spread[task.columns], factors[task.columns])


def _forecast_many(
    scaled: ScaledBlocks, options: FitOptions, task: Task, standardised: Standardised
) -> Projection:
    """Fits to the targets' leading scores, since X'Y would be huge for two spectra."""
    targets = rows_of(standardised.rows.T, task.columns).T
    kernel = standardised.kernel(task.spans.values())
    leading = leading_scores(targets, _FORECAST_DIRECTIONS, kernel)
    found = METHODS["mbpls"](replace(scaled, outputs={"": leading}), options)
    scores = sum(block @ found.rotation[scaled.spans[n]] for n, block in scaled.known.items())
    loadings = ratio(np.transpose(scores) @ targets, np.sum(np.square(scores), axis=0)[:, None])
    return replace(found, terms=replace(found.terms, loadings=loadings))


def _features_of(data: TrainingSet, blocks: tuple[str, ...]) -> Indices:
    layout = data.layout
    used = np.zeros(len(layout.features), dtype=bool)
    for name in blocks:
        used[layout.spans[name]] = True
        for step in layout.network.blocks[name].preprocessing:
            if step.kind == "remove_variable" and step.column:
                used[layout.position(step.column)] = True
    return np.flatnonzero(used)
