"""Everything that is learnt from one set of rows: a training fold, or the whole table."""

from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Array, Indices, leading_sign, principal_axes
from engine.caching import cached_property
from engine.completion import without_gaps
from engine.covariance import Covariance, estimate, factor_count
from engine.design import Design
from engine.methods import UNBLOCKED
from engine.monitoring.monitor import Monitor, build_monitor
from engine.monitoring.states import rare_states, with_states_balanced
from engine.preprocessing import scale_factors
from engine.sample import Sample, Scale, Source
from engine.tasks import Solution, Task, description_task, output_tasks, settings_for, solve
from engine.validation.folds import assign_folds

_MOST_MONITOR_COMPONENTS = 20


@dataclass(frozen=True)
class Study:
    """What the folds and the final fit have in common."""

    design: Design
    folds: Indices
    process: Source  # every row, without the final outputs: for monitors and forecasts
    labelled: Source  # the rows that have an output
    rare_states: dict[int, float]

    @classmethod
    def of(cls, design: Design) -> "Study":
        folds, (count, width) = assign_folds(design), design.values.shape
        states = rare_states(design)
        if width == design.process_width or not design.gappy[design.process_width :].any():
            process = Source(design, np.arange(count), width, folds)
            if design.labelled.all() or not design.labelled.any():
                return cls(design, folds, process, process, states)
        else:
            process = Source(design, np.arange(count), design.process_width, folds)
        labelled = Source(design, np.flatnonzero(design.labelled), width, folds)
        return cls(design, folds, process, labelled, states)

    def factor_count(self, scale: Scale) -> int:
        freedom = len(self.folds) - len(self.design.grade_names)
        return factor_count(freedom, int(np.count_nonzero(scale.spread)))


@dataclass(frozen=True)
class MonitorPlan:
    """Decided once, on all rows, so that every fold builds the same kind of monitor."""

    components: int
    factors: int


class Learner:
    def __init__(self, study: Study, without: int | None = None) -> None:
        self.study, self.design, self._without = study, study.design, without
        self._covariances: dict[int, Covariance] = {}
        self._monitored: dict[int, Array] = {}
        self._solutions: dict[tuple[object, ...], Solution] = {}

    @cached_property
    def labelled(self) -> Sample:
        is_shared = self.study.labelled is self.study.process
        sample = self._process_with_gaps if is_shared else self.study.labelled.sample(self._without)
        # Without rows enough for every pair of columns, EM would shrink a sparse output to nothing.
        is_beyond_em = self.study.factor_count(sample.scale) and not self.design.spec.gaps
        has_sparse_outputs = np.isnan(sample.rows[:, self.design.process_width :].sum())
        if self.design.spec.fits_around_gaps or (is_beyond_em and has_sparse_outputs):
            return sample
        return self._completed(sample, len(sample.scale.spread))

    @cached_property
    def process(self) -> Sample:
        """Without gaps. The outputs are cut off, so they cannot help to fill any."""
        return self._completed(self._process_with_gaps, self.design.process_width)

    def scale(self, stage: int) -> Scale:
        return self.process.scale.leading(self.design.layout.width(stage))

    def solve(self, task: Task, components: int | None = None) -> Solution:
        spec = self.design.spec
        settings = settings_for(task, spec, components, self._without is not None)
        key = (task.stage, task.method, task.sources, task.columns.tobytes(), settings.components)
        if key not in self._solutions:
            if task.targets:
                sample = self.process if task.is_forecast else self.labelled
            else:
                sample = self._process_with_gaps if spec.fits_around_gaps else self.process
            self._solutions[key] = solve(task, self.design, sample, settings)
        return self._solutions[key]

    def plan_monitor(self, stage: int) -> MonitorPlan:
        """Unless told, the components that carry more than an average column's share.

        At most half the columns, so that there is a residual wherever there are two.
        """
        spec, varying = self.design.spec, int(np.count_nonzero(self.scale(stage).spread))
        factors = self.study.factor_count(self.scale(stage))
        if given := spec.monitor_components or spec.components:
            return MonitorPlan(given, factors)
        rows = self._rows(stage) * self._weights(stage)
        squares = self._axes(stage, factors, _MOST_MONITOR_COMPONENTS + 1)[0]
        average = (rows**2).sum() / max(min(varying, self.process.freedom), 1)
        most = min(varying // 2, len(squares) - 1, self.process.freedom // 5)
        return MonitorPlan(max(min(int((squares > average).sum()), most), 1), factors)

    def monitor(self, stage: int, plan: MonitorPlan) -> Monitor:
        weights = self._weights(stage)
        if task := self.monitor_task(stage):
            solution = self.solve(task, plan.components)
            rotation = solution.on_features(solution.fit.rotation, self.scale(stage))
        else:
            axes = self._axes(stage, plan.factors, plan.components)[1]
            rotation = weights[:, None] * axes * [leading_sign(axis) for axis in axes.T]
        return build_monitor(
            self._rows(stage),
            self.process.freedom,
            self._covariance(stage, plan.factors),
            weights,
            rotation,
            list(self.design.layout.known_spans(stage).values()),
        )

    def monitor_task(self, stage: int) -> Task | None:
        """The fit whose scores the monitor watches, if not plain principal components."""
        spec = self.design.spec
        if not spec.outputs:
            return description_task(self.design, stage, spec.method.replace("auto", "mbpca"))
        if spec.components is None or spec.monitor_components or spec.method == "auto":
            return None
        return next(iter(output_tasks(self.design, stage, spec.method)), None)

    @cached_property
    def _process_with_gaps(self) -> Sample:
        return self.study.process.sample(self._without)

    def _completed(self, sample: Sample, width: int) -> Sample:
        scale = sample.scale.leading(width)
        rows = without_gaps(sample.rows[:, :width], sample.freedom, self.study.factor_count(scale))
        return replace(sample, rows=rows, scale=scale)

    def _rows(self, stage: int) -> Array:
        """What the monitor learns from."""
        if stage not in self._monitored:
            rows = self.process.rows[:, : self.design.layout.width(stage)]
            self._monitored[stage] = with_states_balanced(rows, self.study.rare_states)
        return self._monitored[stage]

    def _covariance(self, stage: int, factors: int) -> Covariance:
        if stage not in self._covariances:
            rows, freedom = self._rows(stage), self.process.freedom
            kernel = self.process.kernel(self.design.layout.known_spans(stage).values())
            is_unchanged = len(rows) == len(self.process.rows)
            self._covariances[stage] = estimate(
                rows, freedom, factors, kernel if is_unchanged else None
            )
        return self._covariances[stage]

    def _weights(self, stage: int) -> Array:
        weights = scale_factors(self.design, self.scale(stage).spread)
        if self.design.spec.method not in UNBLOCKED:
            for span in self.design.layout.known_spans(stage).values():
                weights[span] /= max(int(np.count_nonzero(weights[span])), 1) ** 0.5
        return weights

    def _axes(self, stage: int, factors: int, count: int) -> tuple[Array, Array]:
        """Principal axes of z. A wide stage has them in its covariance's factors already."""
        rows = self._rows(stage)
        if count < factors:
            rows = self._covariance(stage, factors).factors.T * self.process.freedom**0.5
        return principal_axes(rows * self._weights(stage), count)
