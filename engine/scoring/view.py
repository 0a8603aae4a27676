"""A stage's model adjusted for one pattern of missing data, or for several small ones at once.

This is all the arithmetic of scoring. It takes one sample, or samples x features.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from operator import truediv

import numpy as np

from engine.fitted.monitor import OVERALL
from engine.numerics.arrays import Array, Indices, Mask, excess, ratio
from engine.numerics.caching import cached_property
from engine.numerics.gaps import missing_in
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.estimates import Estimator, by_column
from engine.scoring.prepared import PreparedStage
from engine.scoring.results import Estimate

_SAME_READING = 1e-6  # a constant that passed through a 32-bit float is still the same


@dataclass(slots=True)
class Evaluation:
    """Each field is a vector for one sample, or has a row per sample for several."""

    features: Array
    standardised: Array  # the stage's features, with zeros for missing data
    completed: Array  # the same with missing data imputed, as 1 x features
    statistics: Array  # in the monitor's order
    predicted: Array  # by the regressions, in the order of the view's outputs
    grade: int

    def each(self) -> Iterator["Evaluation"]:
        parts = self.features, self.standardised, self.completed, self.statistics, self.predicted
        return map(Evaluation, *parts, repeat(self.grade))

    def only(self, rows: Indices) -> "Evaluation":
        parts = self.features, self.standardised, self.completed, self.statistics, self.predicted
        features, standardised, completed, statistics, predicted = (each[rows] for each in parts)
        return Evaluation(features, standardised, completed, statistics, predicted, self.grade)


class View:
    def __init__(
        self, prepared: PreparedStage, absent: Mask, allow_any_missing: bool = False
    ) -> None:
        """`absent` masks the missing readings. `allow_any_missing` lifts the limit on them.

        It may have a row per sample, if all fire the same missing-data rules and lack equally few
        features. The names and warnings of the view then describe the first sample.
        """
        self.prepared, self.layout, self.stage = prepared, prepared.layout, prepared.stage
        self.absent = absent
        self.blocks, self.constants, self.risk = prepared.blocks, prepared.constants, prepared.risk
        self._monitor, missing_data = self.stage.monitor, prepared.missing_data
        self._blanks = blanks = missing_data.unmeasured(absent)
        first, first_blanks = (absent, blanks) if absent.ndim == 1 else (absent[0], blanks[0])
        found = missing_data.find(first, first_blanks).tolist()
        self.missing = missing_data.missing(first)
        self.cautions = missing_data.cautions(found, first)
        self.late_outputs = missing_data.late_outputs(found)
        self.has_readings = missing_data.has_readings(found)
        self.is_sufficient = allow_any_missing or self.has_readings
        if not self.is_sufficient:
            return

        self._has_blanks, self._unmeasured = bool(blanks.any()), blanks & prepared.varying
        missing = missing_in(self._unmeasured)
        self._gap = self._monitor.gap(missing) if missing.size else None
        self.limit_values = self.stage.limits.values  # NaN where a statistic has no limit
        if self._gap:
            self.limit_values = self.limit_values * prepared.gap_factors.of(self._gap)
        self.outputs = Estimator(prepared.outputs, self._gap)

    @cached_property
    def limits(self) -> list[float | None]:
        return [limit if limit < np.inf else None for limit in self.limit_values.tolist()]

    @cached_property
    def _flag_limits(self) -> list[float]:
        return [np.inf if limit is None else limit for limit in self.limits[:OVERALL]]

    @cached_property
    def forecasts(self) -> Estimator:
        return Estimator(self.prepared.forecasts, self._gap)

    @cached_property
    def is_monitored(self) -> Mask:
        return np.asarray(self.prepared.varying & ~self._blanks)

    @cached_property
    def can_be_mover(self) -> Mask:
        return np.asarray(self.is_monitored & self.prepared.missing_data.is_current)

    @cached_property
    def mover_candidates(self) -> Indices:
        return np.flatnonzero(self.can_be_mover)

    def only(self, rows: Indices) -> "View":
        """The view of some of the samples that this one serves."""
        return self if self.absent.ndim == 1 else View(self.prepared, self.absent[rows], True)

    def evaluate(self, features: Array, grade: int) -> Evaluation:
        prepared, standardised = self.prepared, self._standardised(features, grade)
        completed = rows = standardised[..., None, :]
        if self._gap:
            completed = self._gap.fill(rows)
        products = prepared.products(completed)
        offsets = products[..., prepared.predictions]
        if self._gap:
            np.copyto(products[..., : prepared.width], 0.0, where=self._unmeasured)
            if not prepared.outputs.use_every_feature:
                offsets = self.outputs.offsets(rows)[..., 0, :]
        predicted = offsets + prepared.outputs.intercepts[grade]
        statistics = prepared.statistics(products)
        return Evaluation(features, standardised, completed, statistics, predicted, grade)

    def estimates(self, found: Evaluation, beyond: Array | None) -> dict[str, Estimate]:
        """The outputs, by the stage's own predictors. `beyond` is from `out_of_range`."""
        values, halves = by_column(found.predicted), self.outputs.half_widths
        if parts := self.prepared.nonlinear:
            inputs, rows = self._nonlinear_inputs, found.standardised
            values, halves = parts.added_to(values, halves, inputs, rows, found.grade)
        halves = self.outputs.widened(halves, beyond)
        return self.prepared.scales.estimates(self.outputs.names, values, halves)

    def is_over(self, one: Evaluation) -> bool:
        """Whether T², SPE or residual T² is over its control limit."""
        values, limits = one.statistics.tolist(), self._flag_limits
        return bool(values[0] > limits[0] or values[1] > limits[1] or values[2] > limits[2])

    def are_over(self, found: Evaluation) -> Mask:
        return np.asarray((found.statistics > self.limit_values)[:, :OVERALL].any(axis=1))

    def severity(self, one: Evaluation) -> float:
        """Returns the largest of T², SPE and residual T², as a multiple of its control limit."""
        return float(max(map(truediv, one.statistics.tolist(), self._flag_limits)))

    def rbc(self, found: Evaluation, among: Mask | slice = slice(None)) -> tuple[Array, Array]:
        """Returns each feature's reconstruction-based contribution (Alcala and Qin) and offset.

        The RBC is the fall in squared Mahalanobis distance if the feature takes the value that the
        others imply. The offset is from that value, in engineering units. `among` picks samples.
        """
        gradient, variance = self._gradient(found.completed[among]), self._conditional_variance
        offsets = gradient * (variance if variance.ndim == 1 else variance[among])
        return offsets * gradient, offsets * self.stage.scale.spread

    def reconstruct(self, one: Evaluation) -> tuple[Indices, Array, Array]:
        """Returns the monitored features ranked by RBC, followed by the results of `rbc`."""
        rbc, offsets = self.rbc(one)
        return self._monitored[(-rbc[self._monitored]).argsort(kind="stable")], rbc, offsets

    def levels(self, found: Evaluation, grade: int) -> tuple[Array, Array]:
        """Each feature's normal level, and how many standard deviations it lies from that."""
        return self.prepared.centres[grade], found.standardised

    def contribution_sums(self, found: Evaluation, grade: int) -> ContributionSums:
        """Sums over the samples. Features of later stages get zeros."""
        width = self.prepared.width
        parts = 1.0, found.features[..., :width], *self.levels(found, grade), *self.rbc(found)
        monitored = np.where(self.is_monitored, np.broadcast_arrays(*parts), 0.0)
        monitored = monitored.reshape(len(parts), -1, width)
        sums = np.zeros((len(parts), len(self.layout.features)))
        sums[:, :width] = monitored.sum(axis=1)
        return ContributionSums(monitored.shape[1], sums)

    def out_of_range(self, found: Evaluation) -> Array | None:
        """Returns the standard deviations by which features exceed the trusted range, or None."""
        return excess(found.standardised, self.prepared.trusted_range)

    def changed_constants(self, found: Evaluation, grade: int) -> Mask:
        """Masks those of `constants` that now differ from their value in training."""
        trained = self.prepared.centres[grade][self.constants]
        moved = np.abs(found.features.take(self.constants, -1) - trained)
        return np.asarray(moved > _SAME_READING * np.abs(trained))

    def forecast(self, one: Evaluation, beyond: Array | None) -> dict[str, Estimate]:
        forecasts, prepared = self.forecasts, self.prepared
        offsets = forecasts.offsets(one.standardised[None])[0]
        values = (offsets + prepared.forecasts.intercepts[one.grade]).tolist()
        halves = forecasts.widened(forecasts.half_widths, beyond)
        return prepared.scales.estimates(forecasts.names, values, halves)

    def scores(self, one: Evaluation) -> Array:
        return np.asarray((one.completed @ self._monitor.rotation)[0])

    def contributions(self, one: Evaluation) -> tuple[Array, Array]:
        """Returns each feature's classical contribution to T², and to SPE."""
        completed, monitor = one.completed, self._monitor
        scores, residuals = monitor.parts(completed, self._unmeasured)[:2]
        return completed[0] * (monitor.rotation @ monitor.whitening @ scores[0]), residuals[0] ** 2

    def linear_parts(self, features: Array, grade: int) -> list[Array]:
        """Returns the terms of each overall statistic, scaled so that their squares sum to 1 at its
        control limit."""
        rows = self._standardised(features, grade)
        parts = self._monitor.parts(self._gap.fill(rows) if self._gap else rows, self._unmeasured)
        limited = zip(parts, self.limits[:OVERALL], strict=False)
        return [part / limit**0.5 for part, limit in limited if limit]

    @cached_property
    def _nonlinear_inputs(self) -> Estimator:
        assert self.prepared.nonlinear
        return Estimator(self.prepared.nonlinear.inputs, self._gap)

    @cached_property
    def _monitored(self) -> Indices:
        return np.flatnonzero(self.is_monitored)

    @cached_property
    def _conditional_variance(self) -> Array:
        diagonal = (self._gap or self._monitor.covariance).precision_diagonal
        return np.asarray(ratio(1.0, diagonal) * self.is_monitored)

    def _standardised(self, features: Array, grade: int) -> Array:
        prepared = self.prepared
        # Force row-major order, since BLAS rounds differently for each memory layout.
        rows: Array = np.subtract(
            features[..., : prepared.width], prepared.centres[grade], order="C"
        )
        rows *= prepared.inverse_spread
        if self._has_blanks:
            np.copyto(rows, 0.0, where=self._blanks)
        return rows

    def _gradient(self, completed: Array) -> Array:
        """Returns half the gradient of the squared Mahalanobis distance."""
        return self._monitor.covariance.solve(completed)[..., 0, :]
