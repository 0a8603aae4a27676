"""A task is one fit: one method predicting some blocks from what one stage knows."""

from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Array, Indices, leading_scores, ratio
from engine.design import Design
from engine.methods import FITTERS, FOLLOW_EDGES
from engine.methods.base import Fit, Problem, Settings, Terms
from engine.preprocessing import Prepared, prepare, scale_factors
from engine.regression import Regression
from engine.sample import Sample, Scale
from engine.spec import Spec

# A forecast's weights follow this many principal components of its targets at most.
_FORECAST_DIRECTIONS = 20


@dataclass(frozen=True, eq=False)
class Task:
    stage: int
    method: str
    sources: tuple[str, ...]  # known blocks
    targets: dict[str, Indices]  # block -> columns of the design
    is_forecast: bool = False

    @property
    def columns(self) -> Indices:
        return np.concatenate([np.zeros(0, dtype=np.int64), *self.targets.values()])

    @property
    def spans(self) -> dict[str, slice]:
        return {name: slice(own[0], own[-1] + 1) for name, own in self.targets.items()}


def output_tasks(design: Design, stage: int, method: str) -> list[Task]:
    """The task with the most known blocks comes first."""
    blocks = [block.name for block in design.layout.network.unknown(stage, "output")]
    if design.spec.per_response:
        parts = [{name: column} for name in blocks for column in design.targets[name][:, None]]
    elif method in FOLLOW_EDGES and blocks:
        parts = [{name: design.targets[name] for name in blocks}]
    else:
        parts = _by_sources(design, stage, blocks)
    tasks = [Task(stage, method, _sources(design, stage, list(part)), part) for part in parts]
    return sorted(tasks, key=lambda task: -len(task.sources))


def forecast_tasks(design: Design, stage: int) -> list[Task]:
    blocks = [block.name for block in design.layout.network.unknown(stage, "process")]
    return [
        Task(stage, "mbpls", _sources(design, stage, list(part)), part, is_forecast=True)
        for part in _by_sources(design, stage, blocks)
    ]


def description_task(design: Design, stage: int, method: str) -> Task:
    """The known blocks alone, with nothing to predict."""
    return Task(stage, method, tuple(design.layout.known_spans(stage)), {})


def settings_for(task: Task, spec: Spec, components: int | None, in_fold: bool = False) -> Settings:
    """With no `components`, as many as cross-validation is to choose from."""
    if task.is_forecast:
        return Settings(components or spec.max_components)
    defaults = Settings(0, tolerance=1e-4, max_iterations=100) if in_fold else Settings(0)
    return Settings(
        components=components or spec.components or spec.max_components,
        is_fixed=spec.components is not None,
        tolerance=spec.tolerance or defaults.tolerance,
        max_iterations=spec.max_iterations or defaults.max_iterations,
        always_iterate=bool(spec.tolerance or spec.max_iterations),
        network=spec.network,
    )


@dataclass(frozen=True)
class Solution:
    task: Task
    fit: Fit
    prepared: dict[str, Prepared]
    scale: Scale  # of the sample that it learnt from
    output_units: Array  # scaled outputs -> their own units

    def on_features(self, rotation: Array, scale: Scale) -> Array:
        """A rotation of the prepared columns, restated for features standardised by `scale`."""
        width = len(scale.spread)
        restated, start = np.zeros((width, rotation.shape[1])), 0
        for block in self.prepared.values():
            block.pull_back(rotation[start : start + block.values.shape[1]], restated)
            start += block.values.shape[1]
        return restated * ratio(scale.spread, self.scale.spread[:width])[:, None]

    def regressions(self, design: Design, scale: Scale) -> list[Regression]:
        """One for each set of sources, so that no gap is ever filled from an unrelated block."""
        terms = self.fit.terms
        rotation = self.on_features(terms.rotation, scale)
        loadings = terms.loadings * self.output_units
        width, columns = len(scale.spread), self.task.columns
        shift = ratio(scale.centres - self.scale.centres[:, :width], scale.spread)
        intercepts = self.scale.centres[:, columns] + shift @ rotation @ loadings
        regressions = []
        for part in _by_sources(design, self.task.stage, list(self.task.targets)):
            own = np.flatnonzero(np.isin(columns, np.concatenate(list(part.values()))))
            inputs = _features_of(design, _sources(design, self.task.stage, list(part)))
            used = loadings[:, own].any(axis=1)
            own_terms = Terms(rotation[inputs][:, used], loadings[used][:, own], terms.steps[used])
            names = tuple(design.names[column] for column in columns[own])
            regressions.append(
                Regression(names, columns[own], inputs, intercepts[:, own], own_terms)
            )
        return regressions


def pose(task: Task, design: Design, sample: Sample) -> tuple[Problem, dict[str, Prepared], Array]:
    network = design.layout.network
    factors = scale_factors(design, sample.scale.spread)
    if task.is_forecast:
        factors[task.columns] = sample.scale.spread[task.columns] > 0
    prepared = {
        name: prepare(network.blocks[name], design, sample, factors) for name in task.sources
    }
    outputs = {name: sample.rows[:, span] for name, span in task.spans.items()}
    if not task.is_forecast:
        outputs = {name: values * factors[task.targets[name]] for name, values in outputs.items()}
    pending = {}
    if task.method in FOLLOW_EDGES:
        for name, own in design.targets.items():
            leads_on = any(name in network.ancestors[target] for target in outputs)
            if leads_on and name not in prepared and name not in outputs:
                if name in design.layout.spans:
                    pending[name] = prepare(network.blocks[name], design, sample, factors).values
                else:
                    pending[name] = sample.rows[:, own] * factors[own]
    present = {*prepared, *pending, *outputs}
    edges = [edge for edge in network.edges if present.issuperset(edge)]
    known = {name: block.values for name, block in prepared.items()}
    units = ratio(sample.scale.spread[task.columns], factors[task.columns])
    kernels = {name: block.kernel for name, block in prepared.items() if block.kernel is not None}
    return Problem(known, pending, outputs, edges, sample.count, kernels), prepared, units


def solve(task: Task, design: Design, sample: Sample, settings: Settings) -> Solution:
    problem, prepared, units = pose(task, design, sample)
    if not any(problem.varying.values()):
        nothing = np.zeros((problem.width, 0))
        no_terms = Terms(nothing, np.zeros((0, len(units))), np.zeros(0, dtype=np.int64))
        fit = Fit(0, nothing, no_terms, {}, {})
    elif task.is_forecast and problem.output_width > _FORECAST_DIRECTIONS:
        fit = _forecast_many(problem, settings, sample.kernel(task.spans.values()))
    else:
        fit = FITTERS[task.method](problem, settings)
    return Solution(task, fit, prepared, sample.scale, units)


def _forecast_many(problem: Problem, settings: Settings, kernel: Array | None) -> Fit:
    """Never forms inputs x targets, which for two spectra is a columns x columns matrix."""
    targets = np.hstack(list(problem.outputs.values()))
    leading = leading_scores(targets, _FORECAST_DIRECTIONS, kernel)
    fit = FITTERS["mbpls"](replace(problem, outputs={"": leading}), settings)
    scores = sum(block @ fit.rotation[problem.spans[n]] for n, block in problem.known.items())
    loadings = ratio(np.transpose(scores) @ targets, np.sum(np.square(scores), axis=0)[:, None])
    return replace(fit, terms=replace(fit.terms, loadings=loadings))


def _sources(design: Design, stage: int, targets: list[str]) -> tuple[str, ...]:
    network = design.layout.network
    found = {source for target in targets for source in network.sources(target, stage)}
    return tuple(block.name for block in network.inputs if block.name in found)


def _by_sources(design: Design, stage: int, blocks: list[str]) -> list[dict[str, Indices]]:
    groups: dict[tuple[str, ...], dict[str, Indices]] = {}
    for name in blocks:
        groups.setdefault(design.layout.network.sources(name, stage), {})[name] = design.targets[
            name
        ]
    return list(groups.values())


def _features_of(design: Design, blocks: tuple[str, ...]) -> Indices:
    layout = design.layout
    used = np.zeros(len(layout.features), dtype=bool)
    for name in blocks:
        used[layout.spans[name]] = True
        for step in layout.network.blocks[name].preprocessing:
            if step.kind == "remove_variable" and step.column:
                used[layout.position(step.column)] = True
    return np.flatnonzero(used)
