"""Predictions with intervals, and the chance of ending off specification."""

import math
from collections.abc import Mapping

import numpy as np

from engine.fitted.regression import NORMAL_QUANTILE, Predictor
from engine.numerics.arrays import Array, Mask, root_of
from engine.numerics.covariance import Covariance
from engine.scoring.results import Estimate
from engine.spec.schema import Specification

_DRAWS = 2000


class Estimator:
    """Some predictors, for samples that lack the `unmeasured` features."""

    def __init__(
        self,
        predictors: tuple[Predictor, ...],
        covariance: Covariance,
        unmeasured: Mask,
        grades: int,
    ) -> None:
        self.names = [name for predictor in predictors for name in predictor.regression.names]
        self.intercepts = np.hstack(
            [np.zeros((grades, 0)), *(predictor.regression.intercepts for predictor in predictors)]
        )
        self._maps: list[tuple[Array, Array]] = []
        variances = [np.zeros(0)]
        for predictor in predictors:
            inputs, terms = predictor.regression.inputs, predictor.regression.terms
            own, variance = terms.rotation, predictor.deviations**2
            if unmeasured[inputs].any():
                gap = covariance.among(inputs).gap(np.flatnonzero(unmeasured[inputs]))
                variance = variance + gap.lost_variance(own, terms.loadings)
                own = own + gap.left @ (gap.right @ own[gap.missing])
            rotation = np.zeros((len(unmeasured), own.shape[1]))
            rotation[inputs] = own
            rotation[unmeasured] = 0.0
            self._maps.append((rotation, terms.loadings))
            variances.append(variance)
        self.deviations = np.sqrt(np.concatenate(variances))
        self._half_widths = (NORMAL_QUANTILE * self.deviations).tolist()

    def offsets(self, rows: Array) -> Array:
        """From the intercepts, for standardised rows with any number in the gaps."""
        return np.hstack([rows[:, :0], *(rows @ rotation @ out for rotation, out in self._maps)])

    def estimates(self, values: list[float]) -> dict[str, Estimate]:
        return {
            name: {"value": value, "lower": value - half, "upper": value + half}
            for name, value, half in zip(self.names, values, self._half_widths, strict=True)
        }


class OffSpecRisk:
    """Treats the errors as normal, with the intervals' spread and the held-out correlation."""

    def __init__(self, limits: Mapping[str, Specification], correlation: Array) -> None:
        self._names = list(limits)
        self._bounds = [
            (
                -math.inf if own.lower is None else own.lower,
                math.inf if own.upper is None else own.upper,
            )
            for own in limits.values()
        ]
        self._correlation = correlation
        self._draws: Array | None = None

    def add_to(self, estimates: dict[str, Estimate]) -> float:
        """Put each output's chance into its estimate; return the chance that any is off."""
        chances, margins = [], []
        for name, (lower, upper) in zip(self._names, self._bounds, strict=True):
            estimate = estimates[name]
            deviation = (estimate["upper"] - estimate["value"]) / NORMAL_QUANTILE or 1e-150
            low, high = (
                (lower - estimate["value"]) / deviation,
                (upper - estimate["value"]) / deviation,
            )
            chance = min((math.erfc(-low / 2**0.5) + math.erfc(high / 2**0.5)) / 2, 1.0)
            estimate["off_spec_probability"] = chance
            chances.append(chance)
            margins.append((low, high))
        least, most = max(chances), min(sum(chances), 1.0)
        if most - least < 1e-4:
            return most
        return min(max(self._simulate(np.array(margins)), least), most)

    def _simulate(self, margins: Array) -> float:
        if self._draws is None:
            root = root_of(self._correlation)
            self._draws = root.T @ np.random.RandomState(0).standard_normal((len(root), _DRAWS))
        outside = (self._draws < margins[:, :1]) | (self._draws > margins[:, 1:])
        return np.count_nonzero(outside.any(axis=0)) / _DRAWS
