"""The spec's method on aligned features: each tag, delayed and filtered as its response asks.

They form a table without any time in it, to which the methods and their reports apply as they are.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from engine.data.training_set import TrainingSet, read_training_set
from engine.methods.ridge import projection_of
from engine.numerics.arrays import Array, Indices, ratio
from engine.series.lags import Design
from engine.series.target import Target
from engine.series.timeline import Timeline
from engine.spec.schema import Edge, Spec
from engine.training.choice import Choice
from engine.training.fitting import Fit, scale_blocks
from engine.training.split import Split
from engine.training.stages import train_stages
from engine.training.tasks import output_tasks

RIDGE = "ridge"


def has_learnt_preprocessing(spec: Spec) -> bool:
    steps = (step for block in spec.blocks for step in block.preprocessing)
    return not all(step.is_filter for step in steps)


def needs_its_method(spec: Spec) -> bool:
    """Otherwise the ridge regression that found the responses gives their gains too."""
    is_named = spec.method not in ("auto", RIDGE) or spec.components is not None
    is_scaled = spec.scaling != "standard" or any(block.scale_as_whole for block in spec.blocks)
    return is_named or is_scaled or has_learnt_preprocessing(spec)


@dataclass(frozen=True)
class Alignment:
    """Gives each input a response of unit size, whose gain is not negative."""

    timeline: Timeline  # unreduced
    design: Design
    shapes: Array  # a weight for each of the design's columns

    @classmethod
    def of(cls, timeline: Timeline, design: Design, slopes: Array) -> "Alignment":
        owners, masses = timeline.owners(design), slopes * timeline.masses(design)
        sizes, gains = (np.bincount(owners, each)[owners] for each in (np.abs(masses), masses))
        return cls(timeline, design, ratio(np.where(gains < 0, -slopes, slopes), sizes))

    def features(self, rows: Indices) -> Array:
        """Rows x inputs, standardised."""
        owners = self.timeline.owners(self.design)
        shape = len(owners), len(self.timeline.inputs.features)
        summing = sparse.csr_array((self.shapes, (np.arange(len(owners)), owners)), shape)
        return np.asarray(self.timeline.columns(rows, self.design) @ summing)

    def gains(self, slopes: Array) -> Array:
        """The weight on each aligned input that gives these slopes."""
        owners, count = self.timeline.owners(self.design), len(self.timeline.inputs.features)
        along, size = (
            np.bincount(owners, self.shapes * each, count) for each in (slopes, self.shapes)
        )
        return ratio(along, size)

    def slopes(self, gains: Array, like: "Alignment") -> Array:
        """`gains` are for the inputs as aligned by `like`, whose signs may differ."""
        owners = self.timeline.owners(self.design)
        return np.asarray(self.shapes * (gains * np.sign(like.gains(self.shapes)))[owners])


class AlignedTable:
    """One output's results and its aligned inputs, detrended alike."""

    def __init__(
        self, data: TrainingSet, stage: int, output: str, alignment: Alignment, target: Target
    ) -> None:
        self.alignment, self._target, inputs = alignment, target, alignment.timeline.inputs
        spec = _spec(data, stage, output, alignment)
        features = target.detrended(alignment.features(target.rows)) * inputs.scale.spread
        table = dict(zip(inputs.names, features.T, strict=True))
        table[output] = target.detrended(target.results)
        self.whole = Split.whole(read_training_set(table, spec))
        places = {name: place for place, name in enumerate(inputs.names)}
        self._places = [places[feature.column] for feature in self.whole.data.layout.features]

    def by_method(self) -> tuple[Fit, Choice]:
        (trained,) = train_stages(self.whole, lambda done: None)
        return trained.fits[0], trained.choices[0]

    def by_gains(self, gains: Array) -> Fit:
        """Describes the predictor that has these weights on the aligned inputs."""
        data, modelled = self.whole.data, self.whole.modelled
        task = replace(output_tasks(data, 0, "mbpls")[0], method=RIDGE)
        scaled, prepared, units = scale_blocks(task, data, modelled)
        factors = np.concatenate([block.factors for block in prepared.values()])
        spreads = modelled.scale.spread[: len(self._places)]
        per_unit = ratio(gains, self.alignment.timeline.inputs.scale.spread)[self._places]
        coefficients = ratio(per_unit * spreads, factors * units)[:, None]
        transforms = {name: block.without_rows() for name, block in prepared.items()}
        return Fit(task, projection_of(scaled, coefficients), transforms, modelled.scale, units)

    def gains(self, choice: Choice, without: list[int]) -> Array:
        """The method's weights on the standardised, aligned inputs, fitted without those folds."""
        fit = self.whole.without(*without).fit(choice.task, choice.components)
        scale = self.whole.scale(0)
        (regression,) = fit.regressions(self.whole.data, scale)
        spreads, gains = self.alignment.timeline.inputs.scale.spread, np.zeros(len(self._places))
        gains[regression.inputs] = (regression.terms.rotation @ regression.terms.loadings)[:, 0]
        found = np.zeros(len(spreads))
        found[self._places] = ratio(gains, scale.spread)
        return np.asarray(found * spreads)

    def values(self, rows: Indices, results: Array) -> Array:
        """Other rows of the timeline, with their results, in this table's columns."""
        timeline, target = self.alignment.timeline, self._target
        count, spreads = len(timeline.inputs.grade_offsets), timeline.inputs.scale.spread
        own, other = (
            np.column_stack([(self.alignment.features(some) * spreads)[:, self._places], observed])
            for some, observed in ((target.rows, target.results), (rows, results))
        )
        return np.asarray(other - target.grade_means(own, count)[timeline.grades[rows]])


def _spec(data: TrainingSet, stage: int, output: str, alignment: Alignment) -> Spec:
    """The blocks that lead to the output, all at stage 0."""
    spec, network, inputs = data.spec, data.layout.network, alignment.timeline.inputs
    target = next(block for block in network.outputs if output in block.columns)
    sources = network.sources(stage, target.name)
    blocks = [
        network.blocks[name].model_copy(
            update={
                "stage": 0,
                "role": "process",
                "columns": inputs.names[inputs.spans[name]],
                "lags": 0,
                "preprocessing": [s for s in network.blocks[name].preprocessing if not s.is_filter],
            }
        )
        for name in input_blocks(data, stage, target.name)
    ]
    edges = {(a, b) for a, b in network.edges if a in sources and b in (*sources, target.name)}
    edges |= {(name, target.name) for name in sources if all(name != a for a, _ in edges)}
    factors = {
        name: spec.scale_factors[column]
        for segment in data.layout.segments
        for name, column in zip(segment.filters.names, segment.filters.first_columns, strict=True)
        if spec.scale_factors
    }
    kept = "method", "components", "max_components", "scaling", "tolerance", "max_iterations"
    return Spec(
        blocks=[*blocks, target.model_copy(update={"stage": 0, "columns": [output], "lags": 0})],
        edges=[Edge(source=a, target=b) for a, b in sorted(edges)],
        scale_factors=spec.scale_factors | factors,
        **{name: getattr(spec, name) for name in (*kept, "network", "randomization")},
    )


def input_blocks(data: TrainingSet, stage: int, output_block: str) -> list[str]:
    """The blocks that lead to the output, and those of any variable that is removed from them."""
    layout = data.layout
    sources = layout.network.sources(stage, output_block)
    steps = (step for name in sources for step in layout.network.blocks[name].preprocessing)
    removed = (layout.features[layout.position(s.column)].block for s in steps if s.column)
    return [*dict.fromkeys([*sources, *removed])]
