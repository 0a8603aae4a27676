"""One stage as seen through one pattern of gaps. Scoring a sample is then one matrix product.

This is all the arithmetic of scoring. It takes one sample, or samples x features.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from engine.data.layout import Feature, Layout
from engine.fitted.limits import gap_factors
from engine.fitted.monitor import VOTERS
from engine.fitted.regression import Predictor
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, Mask, excess, ratio
from engine.scoring.diagnosis import Evidence
from engine.scoring.estimates import Estimator, OffSpecRisk
from engine.scoring.results import DEAD_BLOCK, Caution, caution

_MOST_FOLDED_FEATURES = 128  # the folded matrix grows with the square of this
_SAME_READING = 1e-6  # a constant that passed through a 32-bit float is still the same


@dataclass(slots=True)
class Evaluation:
    """Vectors for one sample. For several, each has a row per sample."""

    features: Array
    centred: Array  # the stage's features, with zeros in the gaps
    products: Array  # the view's linear pieces, side by side
    statistics: Array  # in the monitor's order, and then one sum that means nothing
    predicted: Array  # in the order of the view's outputs

    def each(self) -> Iterator["Evaluation"]:
        parts = self.features, self.centred, self.products, self.statistics, self.predicted
        return map(Evaluation, *parts)


class View:
    def __init__(
        self, layout: Layout, stage: Stage, absent: Mask, trusted_range: float, insist: bool = False
    ) -> None:
        """`absent` marks the missing readings. With `insist`, no number of them is too many."""
        self.layout, self.stage, self._monitor = layout, stage, stage.monitor
        self._trusted_range = trusted_range
        self.blocks = list(layout.known_spans(stage.number))
        segments = [segment for segment in layout.segments if segment.block.name in self.blocks]
        known = layout.readings[: layout.known_readings(stage.number)]
        lacking = [reading for reading, gone in zip(known, absent, strict=False) if gone]
        self.missing = [reading.column for reading in lacking if not reading.lag]
        outputs = set(layout.spec.outputs)
        self.late_outputs = [column for column in self.missing if column in outputs]

        self._width = len(stage.scale.spread)
        unmeasured = np.isnan(layout.features_of(np.where(absent, np.nan, 0.0)))[: self._width]
        varying = stage.scale.spread > 0
        is_current = np.array([not feature.lag for feature in layout.features[: self._width]])
        # A laboratory result that is late says nothing about the feed.
        sensors = [absent[s.readings] for s in segments if not s.lag and s.block.role == "process"]
        is_blind = varying.any() and unmeasured[varying & is_current].all()
        self.has_readings = np.concatenate(sensors).mean() <= 0.5 and not is_blind
        self.is_sufficient = insist or self.has_readings
        self.cautions = self._describe_gaps(unmeasured | ~is_current, lacking)
        if not self.is_sufficient:
            return

        self.constants = np.flatnonzero(~varying & ~unmeasured & is_current)
        self._blanks = np.flatnonzero(unmeasured)
        self._unmeasured = unmeasured & varying
        self._inverse_spread = ratio(1.0, stage.scale.spread)
        self._centres = list(stage.scale.centres)
        self._gap = self._monitor.covariance.gap(np.flatnonzero(self._unmeasured))
        judged = varying & ~unmeasured
        self._judged = np.flatnonzero(judged)
        self.movable = np.flatnonzero(judged & is_current)
        self._sensitivity = ratio(1.0, self._gap.precision_diagonal) * judged
        limits = stage.limits.values
        if self._unmeasured.any():
            limits = limits * gap_factors(self._monitor, self._gap, stage.limits.tails)
        self.limits = [limit if math.isfinite(limit) else None for limit in limits.tolist()]

        self.outputs = self._estimator(stage.outputs)
        self._intercepts = list(self.outputs.intercepts)
        specified = {name: layout.spec.specifications[name] for name in stage.specified}
        self.risk = OffSpecRisk(specified, stage.error_correlation) if specified else None
        self._lay_out_products()

    @cached_property
    def forecasts(self) -> Estimator:
        return self._estimator(self.stage.forecasts)

    def evaluate(self, features: Array, grade: int) -> Evaluation:
        centred = self._centred(features, grade)
        if self._folded is not None and centred.ndim == 1:
            products = centred.dot(self._folded)
        else:
            # A stack of single rows, since one product of many would round each differently
            # according to its company.
            rows = np.ascontiguousarray(centred)[..., None, :]
            if self._folded is None:
                products = np.concatenate(self._pieces(rows), axis=-1)[..., 0, :]
            else:
                products = (rows @ self._folded)[..., 0, :]
        statistics = np.add.reduceat(products * products, self._starts, -1)
        predicted = products[..., self._predictions] + self._intercepts[grade]
        return Evaluation(features, centred, products, statistics, predicted)

    def reconstruct(self, products: Array) -> tuple[Indices, Array, Array]:
        """The judged features, ranked by how far the whole distance falls if one is as expected.

        Also that fall for each feature, and how far it is from expected in its own units.
        """
        gradient = products[..., self._gradient]  # of the Mahalanobis distance
        surprise = gradient * self._sensitivity
        falls = surprise * gradient
        ranked = self._judged[(-falls.take(self._judged, -1)).argsort(kind="stable")]
        return ranked, falls, surprise * self.stage.scale.spread

    def levels(self, found: Evaluation, grade: int) -> tuple[Array, Array]:
        """Each feature's normal level, and how many standard deviations it lies from that."""
        return self._centres[grade], found.centred * self._inverse_spread

    def evidence(self, found: Evaluation, grade: int) -> Evidence:
        """Over all the model's features."""
        _, falls, offsets = self.reconstruct(found.products)
        values, (normal, deviations) = found.features[..., : self._width], self.levels(found, grade)
        parts = np.broadcast_arrays(1.0, values, normal, deviations, falls, offsets)
        judged = np.array(parts).reshape(len(parts), -1, self._width)[..., self._judged]
        sums = np.zeros((len(parts), len(self.layout.features)))
        sums[:, self._judged] = judged.sum(axis=1)
        return Evidence(judged.shape[1], sums)

    def beyond_trust(self, found: Evaluation) -> Array | None:
        """How many standard deviations each feature lies outside the trusted range, if any does."""
        return excess(found.centred * self._inverse_spread, self._trusted_range)

    def changed_constants(self, found: Evaluation, grade: int) -> Mask:
        """For each of `constants`, whether it reads otherwise than in training."""
        trained = self._centres[grade][self.constants]
        moved = np.abs(found.centred.take(self.constants, -1))
        return np.asarray(moved > _SAME_READING * np.abs(trained))

    def forecast(self, one: Evaluation, grade: int) -> Array:
        offsets = self.forecasts.offsets(one.centred[None] * self._inverse_spread)
        return np.asarray(offsets[0] + self.forecasts.intercepts[grade])

    def scores(self, one: Evaluation) -> Array:
        return np.asarray((self._completed(one) @ self._monitor.rotation)[0])

    def contributions(self, one: Evaluation) -> tuple[Array, Array]:
        """Each feature's part of T², and of SPE."""
        completed, monitor = self._completed(one), self._monitor
        scores, residuals = monitor.parts(completed, self._unmeasured)[:2]
        return completed[0] * (monitor.rotation @ monitor.whitening @ scores[0]), residuals[0] ** 2

    def linear_parts(self, features: Array, grade: int) -> tuple[list[Array], Array]:
        """For each statistic of the flag, rows whose squares add up to 1 at its limit; and the
        predictions, less their intercepts."""
        pieces = self._pieces(self._centred(features, grade))
        limited = zip(pieces, self.limits[:VOTERS], strict=False)
        return [piece / limit**0.5 for piece, limit in limited if limit], pieces[-1]

    def _centred(self, features: Array, grade: int) -> Array:
        centred: Array = features[..., : self._width] - self._centres[grade]
        if len(self._blanks):
            centred.T[self._blanks] = 0.0
        return centred

    def _completed(self, one: Evaluation) -> Array:
        return self._gap.fill(one.centred[None] * self._inverse_spread)

    def _estimator(self, predictors: tuple[Predictor, ...]) -> Estimator:
        grades = len(self.stage.scale.centres)
        return Estimator(predictors, self._monitor.covariance, self._unmeasured, grades)

    def _pieces(self, centred: Array) -> list[Array]:
        """Everything that is linear in the sample: statistics' parts, gradient, predictions."""
        rows = centred * self._inverse_spread
        completed = self._gap.fill(rows)
        parts = self._monitor.parts(completed, self._unmeasured)
        nothing = np.zeros_like(rows[..., :1])  # `reduceat` cannot sum an empty part
        return [
            *(part if part.shape[-1] else nothing for part in parts),
            self._monitor.covariance.solve(completed),
            self.outputs.offsets(rows),
        ]

    def _lay_out_products(self) -> None:
        """Where each piece stands when they are side by side. A narrow stage folds them into one
        matrix, features x products."""
        is_narrow = self._width <= _MOST_FOLDED_FEATURES
        pieces = self._pieces(np.eye(self._width if is_narrow else 1, self._width))
        starts = list(accumulate((piece.shape[1] for piece in pieces), initial=0))
        self._starts = np.array(starts[:-2])
        self._gradient, self._predictions = slice(*starts[-3:-1]), slice(*starts[-2:])
        self._folded = np.hstack(pieces) if is_narrow else None

    def _describe_gaps(self, not_read: Mask, lacking: list[Feature]) -> list[Caution]:
        cautions = []
        normalised = {s.block.name for s in self.layout.segments if not s.filters.is_linear}
        for name in self.blocks:
            if not_read[self.layout.spans[name]].all():
                message = f"Block {name!r} has no readings, so it is not being monitored."
                cautions.append(
                    caution(DEAD_BLOCK, message, self.layout.network.blocks[name].columns)
                )
            elif holes := [r.column for r in lacking if r.block == name and name in normalised]:
                message = (
                    f"Block {name!r} was normalised across gaps, which can raise a false alarm."
                )
                cautions.append(caution("incomplete_spectrum", message, holes))
        if {reading.column for reading in lacking} - set(self.missing):
            lags = self.layout.lags
            message = f"The model uses {lags} earlier rows; what `history` lacks is estimated."
            cautions.append(caution("incomplete_history", message))
        return cautions
