"""One stage as seen through one pattern of gaps. Scoring a sample is then one matrix product."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from engine.data.layout import Feature, Layout
from engine.fitted.limits import gap_factors
from engine.fitted.monitor import VOTERS
from engine.fitted.regression import Predictor
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Mask, ratio
from engine.scoring.estimates import Estimator, OffSpecRisk
from engine.scoring.results import Caution, Contributor, Estimate, Result, Statistic, caution
from engine.spec.names import listing

_MOST_FOLDED_FEATURES = 128  # the folded matrix grows with the square of this
_TOP_CONTRIBUTORS = 5
_SAME_READING = 1e-6  # a constant that passed through a 32-bit float is still the same


class View:
    def __init__(self, layout: Layout, stage: Stage, absent: Mask, insist: bool = False) -> None:
        """`absent` marks the missing readings. With `insist`, no number of them is too many."""
        self._layout, self._stage, self._monitor = layout, stage, stage.monitor
        self.number = stage.number
        self._blocks = list(layout.known_spans(stage.number))
        segments = [segment for segment in layout.segments if segment.block.name in self._blocks]
        known = layout.readings[: segments[-1].readings.stop]
        lacking = [reading for reading, gone in zip(known, absent, strict=False) if gone]
        self.missing = [reading.column for reading in lacking if not reading.lag]

        self._width = len(stage.scale.spread)
        unmeasured = np.isnan(layout.features_of(np.where(absent, np.nan, 0.0)))[: self._width]
        varying = stage.scale.spread > 0
        is_current = np.array([not feature.lag for feature in layout.features[: self._width]])
        # A laboratory result that is late says nothing about the feed.
        sensors = [absent[s.readings] for s in segments if not s.lag and s.block.role == "process"]
        is_blind = varying.any() and unmeasured[varying & is_current].all()
        self.is_sufficient = insist or (np.concatenate(sensors).mean() <= 0.5 and not is_blind)
        self._cautions = self._describe_gaps(unmeasured | ~is_current, lacking)
        if not self.is_sufficient:
            return

        self._blanks = np.flatnonzero(unmeasured)
        self._constants = np.flatnonzero(~varying & ~unmeasured & is_current)
        self._unmeasured = unmeasured & varying
        self._inverse_spread = ratio(1.0, stage.scale.spread)
        self._centres = list(stage.scale.centres)
        self._gap = self._monitor.covariance.gap(np.flatnonzero(self._unmeasured))
        self._judged = varying & ~unmeasured
        self._sensitivity = ratio(1.0, self._gap.precision_diagonal) * self._judged
        limits = stage.limits.values
        if self._unmeasured.any():
            limits = limits * gap_factors(self._monitor, self._gap, stage.limits.tails)
        self._limits = [limit if math.isfinite(limit) else None for limit in limits.tolist()]

        self._outputs = self._estimator(stage.outputs)
        self._intercepts = list(self._outputs.intercepts)
        specified = {name: layout.spec.specifications[name] for name in stage.specified}
        self._risk = OffSpecRisk(specified, stage.error_correlation) if specified else None
        self._lay_out_products()

    def score(self, features: Array, grade: int, include: Collection[str]) -> Result:
        if not self.is_sufficient:
            return self._result(None, {}, [None] * VOTERS)
        centred = features[: self._width] - self._centres[grade]
        if len(self._blanks):
            centred[self._blanks] = 0.0
        products = (
            self._products(centred[None])[0] if self._folded is None else centred.dot(self._folded)
        )
        values = np.add.reduceat(products * products, self._starts).tolist()
        statistics: list[Statistic | None] = [
            None if limit is None else {"value": value, "limit": limit, "alarm": value > limit}
            for value, limit in zip(values, self._limits, strict=False)
        ]
        t2, spe, residual_t2 = statistics[:VOTERS]
        fault = bool(
            (t2 and t2["alarm"]) or (spe and spe["alarm"]) or (residual_t2 and residual_t2["alarm"])
        )
        predicted = (products[self._predictions] + self._intercepts[grade]).tolist()
        result = self._result(fault, self._outputs.estimates(predicted), statistics)
        if fault:
            result["contributors"] = top = self._contributors(features, products, _TOP_CONTRIBUTORS)
            result["fault_block"] = top[0]["block"] if top else None
        if self._risk:
            result["off_spec_probability"] = self._risk.add_to(result["predictions"])
        if len(self._constants):
            result["warnings"] += self._changed_constants(centred, grade)
        if include:
            self._add_extras(result, include, features, centred, products, grade)
        return result

    def linear_parts(self, samples: Array, grade: int) -> tuple[list[Array], Array]:
        """For each statistic of the flag, rows whose squares add up to 1 at its limit; and the
        predictions, less their intercepts."""
        centred = samples[:, : self._width] - self._centres[grade]
        centred[:, self._blanks] = 0.0
        pieces = self._pieces(centred)
        limited = zip(pieces, self._limits[:VOTERS], strict=False)
        return [piece / limit**0.5 for piece, limit in limited if limit], pieces[-1]

    def _estimator(self, predictors: tuple[Predictor, ...]) -> Estimator:
        grades = len(self._stage.scale.centres)
        return Estimator(predictors, self._monitor.covariance, self._unmeasured, grades)

    @cached_property
    def _forecasts(self) -> Estimator:
        return self._estimator(self._stage.forecasts)

    def _pieces(self, centred: Array) -> list[Array]:
        """Everything that is linear in the sample: statistics' parts, gradient, predictions."""
        rows = centred * self._inverse_spread
        completed = self._gap.fill(rows)
        parts = self._monitor.parts(completed, self._unmeasured)
        nothing = np.zeros((len(rows), 1))  # `reduceat` cannot sum an empty part
        return [
            *(part if part.shape[1] else nothing for part in parts),
            self._monitor.covariance.solve(completed),
            self._outputs.offsets(rows),
        ]

    def _products(self, centred: Array) -> Array:
        return np.hstack(self._pieces(centred))

    def _lay_out_products(self) -> None:
        is_narrow = self._width <= _MOST_FOLDED_FEATURES
        pieces = self._pieces(np.eye(self._width if is_narrow else 1, self._width))
        starts = np.cumsum([0, *(piece.shape[1] for piece in pieces)])
        self._starts = starts[:-2]
        self._gradient, self._predictions = slice(*starts[-3:-1]), slice(*starts[-2:])
        self._folded = np.hstack(pieces) if is_narrow else None

    def _result(
        self,
        fault: bool | None,
        predictions: dict[str, Estimate],
        statistics: list[Statistic | None],
    ) -> Result:
        pairs = zip(self._blocks, statistics[VOTERS::2], statistics[VOTERS + 1 :: 2], strict=False)
        return {
            "stage": self.number,
            "status": "insufficient_data" if fault is None else "fault" if fault else "normal",
            "fault": fault,
            "predictions": predictions,
            "t2": statistics[0],
            "spe": statistics[1],
            "residual_t2": statistics[2],
            "blocks": {name: {"t2": t2, "spe": spe} for name, t2, spe in pairs},
            "fault_block": None,
            "contributors": [],
            "missing": self.missing.copy(),
            "ignored": [],
            "warnings": self._cautions.copy(),
        }

    def _contributors(self, features: Array, products: Array, count: int) -> list[Contributor]:
        """By reconstruction: how far the whole distance falls if one reading were as expected."""
        surprise = products[self._gradient] * self._sensitivity
        falls = surprise * products[self._gradient]
        ranked = (-falls).argsort(kind="stable")
        ranked = ranked[self._judged[ranked]][:count]
        total = float(falls.sum()) or 1.0
        offsets = surprise * self._stage.scale.spread
        found = zip(
            *(a.tolist() for a in (ranked, falls[ranked], features[ranked], offsets[ranked])),
            strict=True,
        )
        names = self._layout.features
        return [
            {
                "column": names[index].column,
                "block": names[index].block,
                "lag": names[index].lag,
                "share": fall / total,
                "value": value,
                "expected": value - offset,
            }
            for index, fall, value, offset in found
        ]

    def _add_extras(
        self,
        result: Result,
        include: Collection[str],
        features: Array,
        centred: Array,
        products: Array,
        grade: int,
    ) -> None:
        rows = centred[None] * self._inverse_spread
        completed, monitor = self._gap.fill(rows), self._monitor
        if "forecasts" in include:
            values = self._forecasts.offsets(rows)[0] + self._forecasts.intercepts[grade]
            result["forecasts"] = self._forecasts.estimates(values.tolist())
        if "scores" in include:
            result["scores"] = (completed @ monitor.rotation)[0].tolist()
        if "contributions" in include:
            scores, residuals = monitor.parts(completed, self._unmeasured)[:2]
            to_t2 = (completed * (monitor.rotation @ monitor.whitening @ scores[0]))[0].tolist()
            to_spe = (residuals[0] ** 2).tolist()
            positions = {feature: index for index, feature in enumerate(self._layout.features)}
            result["contributions"] = self._contributors(features, products, self._width)
            for own in result["contributions"]:
                index = positions[Feature(own["column"], own["block"], own["lag"])]
                own["t2"], own["spe"] = to_t2[index], to_spe[index]

    def _changed_constants(self, centred: Array, grade: int) -> list[Caution]:
        trained = self._centres[grade][self._constants]
        changed = self._constants[
            np.abs(centred[self._constants]) > _SAME_READING * np.abs(trained)
        ]
        columns = [self._layout.features[index].column for index in changed]
        message = (
            f"Constant in training and different now, with unknown effect: {listing(columns)}."
        )
        return [caution("constant_changed", message, columns)] if columns else []

    def _describe_gaps(self, not_read: Mask, lacking: list[Feature]) -> list[Caution]:
        cautions = []
        normalised = {own.block.name for own in self._layout.segments if not own.filters.is_linear}
        for name in self._blocks:
            if not_read[self._layout.spans[name]].all():
                message = f"Block {name!r} has no readings, so it is not being monitored."
                cautions.append(
                    caution("dead_block", message, self._layout.network.blocks[name].columns)
                )
            elif holes := [
                own.column for own in lacking if own.block == name and name in normalised
            ]:
                message = (
                    f"Block {name!r} was normalised across gaps, which can raise a false alarm."
                )
                cautions.append(caution("incomplete_spectrum", message, holes))
        if {reading.column for reading in lacking} - set(self.missing):
            lags = self._layout.lags
            message = f"The model uses {lags} earlier rows; what `history` lacks is estimated."
            cautions.append(caution("incomplete_history", message))
        return cautions
