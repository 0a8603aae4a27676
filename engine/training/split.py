"""The rows that a fit uses: the whole training set, or all of it except one fold."""

from dataclasses import dataclass, field, replace

import numpy as np

from engine.data.folds import assign_folds
from engine.data.rare_states import rare_states, with_states_balanced
from engine.data.standardising import Scale, Standardised, Standardiser
from engine.data.training_set import TrainingSet
from engine.fitted.regression import Regression
from engine.methods.base import FitOptions
from engine.numerics.arrays import Array, Indices
from engine.numerics.caching import cached_property
from engine.numerics.completion import without_gaps
from engine.numerics.covariance import Covariance, estimate, factor_count
from engine.numerics.memory import give_back
from engine.spec.schema import uses_nipals
from engine.training.fitting import Fit, fit_task, options_for
from engine.training.shared_em import SharedEm, can_share
from engine.training.tasks import Task


@dataclass
class Split:
    """Caches what it computes, since the stages and methods need much the same results."""

    data: TrainingSet
    folds: Indices  # each row's fold
    rare_states: dict[int, float]
    _every_row: Standardiser
    _rows_with_output: Standardiser
    _held_out: tuple[int, ...] = ()
    # The whole split fills this in, by standardiser and width, and its folds read it.
    _shared: dict[tuple[bool, int], SharedEm] = field(default_factory=dict)
    _with_gaps: Standardised | None = field(init=False, default=None)
    _modelled: Standardised | None = field(init=False, default=None)
    _fits: dict[tuple[object, ...], Fit] = field(init=False, default_factory=dict)
    _monitored: dict[int, Array] = field(init=False, default_factory=dict)
    _covariances: dict[int, Covariance] = field(init=False, default_factory=dict)

    @classmethod
    def whole(cls, data: TrainingSet) -> "Split":
        """Builds the split of all rows. It reads the table once, for itself and every fold."""
        folds, (count, width) = assign_folds(data), data.values.shape
        has_all_outputs = not data.gappy[data.process_width :].any()
        every_row = with_output = Standardiser(
            data, np.arange(count), width if has_all_outputs else data.process_width, folds
        )
        if data.spec.outputs and not (has_all_outputs and data.has_output.all()):
            with_output = Standardiser(data, np.flatnonzero(data.has_output), width, folds)
        return cls(data, folds, rare_states(data), every_row, with_output)

    @classmethod
    def of_features(cls, data: TrainingSet, folds: Indices) -> "Split":
        """A split that serves only a monitor, of a training set that has only features."""
        every_row = Standardiser(data, np.arange(len(folds)), data.process_width, folds)
        return cls(data, folds, rare_states(data), every_row, every_row)

    def without(self, *folds: int) -> "Split":
        return replace(self, _held_out=folds)

    @property
    def folds_are_large(self) -> bool:
        """Whether each fold holds a copy of most of a large table."""
        return self.data.is_large and 2 * self._every_row.fold_cells > self.data.values.size

    @cached_property
    def process(self) -> Standardised:
        """Every row with missing data imputed, for the monitors and the forecasts.

        The final outputs are removed first, so that they cannot leak into the imputed values.
        """
        standardiser, width = self._every_row, self.data.process_width
        shared = self._from_shared_em(standardiser, width)
        return shared or self._completed(standardiser, self._with_missing(standardiser, width))

    @property
    def modelled(self) -> Standardised:
        """The rows for the spec's method: those with an output, or all if there are no outputs.

        Missing data is either left for NIPALS or imputed by EM.
        """
        if not (found := self._modelled):
            found = self._for_the_method()
            self._modelled = None if found.is_spare else found
        return found

    def prepare(self) -> bool:
        """Computes what the stages share. Returns True if they can then run in parallel."""
        _, modelled = self.process, self.modelled
        return not modelled.is_spare

    def release_rows(self) -> None:
        """Frees the standardised rows of a large table. They are recomputed when needed."""
        if self.folds_are_large:
            vars(self).pop("process", None)
            self._with_gaps = self._modelled = None
            self._monitored.clear()
            give_back()

    def scale(self, stage: int) -> Scale:
        return self.process.scale.leading(self.data.layout.width(stage))

    def fit(self, task: Task, components: int | None = None) -> Fit:
        options = options_for(task, self.data.spec, components, bool(self._held_out))
        if (key := _key(task, options)) not in self._fits:
            self._fits[key] = self._fit(task, options)
        return self._fits[key]

    def regressions(self, task: Task) -> list[Regression]:
        """Fits a fold with as many components as may be chosen. A new fit is not cached."""
        options = options_for(task, self.data.spec, None, in_fold=True)
        fit = self._fits.get(_key(task, options))
        fit = fit or self._fit(task, replace(options, only_predicts=True))
        return fit.regressions(self.data, self.scale(task.stage))

    def monitored(self, stage: int) -> Array:
        """Returns the rows x features that the stage's monitor is fitted on."""
        if stage not in self._monitored:
            rows = self.process.rows[:, : self.data.layout.width(stage)]
            self._monitored[stage] = with_states_balanced(rows, self.rare_states)
        return self._monitored[stage]

    def covariance(self, stage: int, factors: int) -> Covariance:
        """Returns the covariance of the rows that the stage's monitor is fitted on."""
        if stage not in self._covariances:
            rows, kernel = self.monitored(stage), None
            if len(rows) == len(self.process.rows):  # a kernel lacks the rows that balancing adds
                kernel = self.process.kernel(self.data.layout.known_spans(stage).values())
            self._covariances[stage] = estimate(rows, self.process.freedom, factors, kernel)
        return self._covariances[stage]

    def factor_count(self, scale: Scale) -> int:
        """Counts by the size of the whole training set, so that every fold gets the same."""
        freedom = len(self.folds) - len(self.data.grade_names)
        return factor_count(freedom, int(np.count_nonzero(scale.spread)))

    def _fit(self, task: Task, options: FitOptions) -> Fit:
        standardised = self.process if task.is_forecast else self.modelled
        return fit_task(task, self.data, standardised, options)

    def _for_the_method(self) -> Standardised:
        spec, standardiser = self.data.spec, self._rows_with_output
        if uses_nipals(spec):
            return self._with_missing(standardiser)
        if not spec.outputs:
            return self.process
        if shared := self._from_shared_em(standardiser, len(self.data.names)):
            return shared
        found = self._with_missing(standardiser)
        has_sparse_outputs = np.isnan(found.rows[:, self.data.process_width :].sum())
        if uses_nipals(spec, has_sparse_outputs and self.factor_count(found.scale) > 0):
            return found
        return self._completed(standardiser, found)

    def _with_missing(self, standardiser: Standardiser, width: int | None = None) -> Standardised:
        """A large table with missing data is reread for each use, since NIPALS overwrites it."""
        is_every_row = standardiser is self._every_row
        if not (found := self._with_gaps if is_every_row else None):
            is_spare = not self._held_out and self.data.is_large and standardiser.has_gaps
            found = replace(standardiser.without(self._held_out), is_spare=is_spare)
            if is_every_row and not is_spare:
                self._with_gaps = found
        if width is None:
            return found
        return replace(found, rows=found.rows[:, :width], scale=found.scale.leading(width))

    def _completed(self, standardiser: Standardiser, found: Standardised) -> Standardised:
        if not self._held_out and can_share(found, standardiser.folds):
            shared = SharedEm.of(found, standardiser.folds)
            self._shared[standardiser is self._every_row, found.rows.shape[1]] = shared
            rows = shared.estimate.rows
        else:
            rows = without_gaps(found.rows, found.freedom, self.factor_count(found.scale))
        return replace(found, rows=rows, is_spare=False)

    def _from_shared_em(self, standardiser: Standardiser, width: int) -> Standardised | None:
        """Returns a fold's completed rows, if the whole split's EM gives them a start."""
        shared = self._shared.get((standardiser is self._every_row, width))
        if not (shared and self._held_out and (step := shared.without(self._held_out))):
            return None
        if step.is_enough:
            return step.found
        found = self._with_missing(standardiser, width)
        return replace(found, rows=step.continued(found))


def _key(task: Task, options: FitOptions) -> tuple[object, ...]:
    size = options.components, options.penalty
    return task.stage, task.method, task.sources, task.columns.tobytes(), size
