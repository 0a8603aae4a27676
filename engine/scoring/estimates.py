"""Predictions with intervals, and the chance of ending off specification."""

import math
from collections.abc import Mapping

import numpy as np

from engine.fitted.regression import NORMAL_QUANTILE, Predictor
from engine.numerics.arrays import Array, Mask, root_of
from engine.numerics.covariance import Covariance
from engine.scoring.results import Estimate, Estimates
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
        self._maps: list[tuple[Array, Array]] = []  # features x terms, and terms x columns
        variances = [np.zeros(0)]
        for predictor in predictors:
            inputs, terms = predictor.regression.inputs, predictor.regression.terms
            on_inputs, variance = terms.rotation, predictor.deviations**2
            if unmeasured[inputs].any():
                gap = covariance.among(inputs).gap(np.flatnonzero(unmeasured[inputs]))
                variance = variance + gap.lost_variance(on_inputs, terms.loadings)
                on_inputs = on_inputs + gap.left @ (gap.right @ on_inputs[gap.missing])
            rotation = np.zeros((len(unmeasured), on_inputs.shape[1]))
            rotation[inputs] = on_inputs
            rotation[unmeasured] = 0.0
            self._maps.append((rotation, terms.loadings))
            variances.append(variance)
        self.half_widths = (NORMAL_QUANTILE * np.sqrt(np.concatenate(variances))).tolist()

    def offsets(self, rows: Array) -> Array:
        """From the intercepts, for standardised rows with any number in the gaps."""
        offsets = (rows @ rotation @ loadings for rotation, loadings in self._maps)
        return np.concatenate([rows[..., :0], *offsets], axis=-1)

    def estimates(self, values: list[float], beyond: Array | None = None) -> dict[str, Estimate]:
        """An interval also spans whatever is owed to the part of the inputs `beyond` trust."""
        halves = self.half_widths
        if beyond is not None:
            widened = halves + np.abs(self.offsets(beyond[..., None, :])[..., 0, :])
            halves = widened.tolist() if widened.ndim == 1 else list(widened.T)
        return {
            name: {"value": value, "lower": value - half, "upper": value + half}
            for name, value, half in zip(self.names, values, halves, strict=True)
        }


class OffSpecRisk:
    """Treats the errors as normal, with the intervals' spread and the held-out correlation."""

    def __init__(self, limits: Mapping[str, Specification], correlation: Array) -> None:
        self._names = list(limits)
        self._limits = list(limits.values())
        self._correlation = correlation
        self._draws: Array | None = None

    def add_to(self, estimates: dict[str, Estimate]) -> float:
        """Put each output's chance into its estimate; return the chance that any is off."""
        specified = [estimates[name] for name in self._names]
        *chances, of_any = self._chances([(e["value"], e["upper"]) for e in specified])
        for estimate, chance in zip(specified, chances, strict=True):
            estimate["off_spec_probability"] = chance
        return of_any

    def add_to_arrays(self, estimates: dict[str, Estimates]) -> Array:
        specified = [estimates[name] for name in self._names]
        by_row = np.array([(e["value"], e["upper"]) for e in specified]).transpose(2, 0, 1)
        *chances, of_any = np.array([self._chances(row) for row in by_row.tolist()]).T
        for estimate, chance in zip(specified, chances, strict=True):
            estimate["off_spec_probability"] = chance
        return np.asarray(of_any)

    def _chances(self, estimates: list[tuple[float, float]]) -> list[float]:
        """Of each output, from its value and the top of its interval; and last, of any."""
        pairs = zip(estimates, self._limits, strict=True)
        margins = [_margins(value, top, limits) for (value, top), limits in pairs]
        chances = [_outside(*pair) for pair in margins]
        least, most = max(chances), min(sum(chances), 1.0)
        if most - least < 1e-4:
            return [*chances, most]
        return [*chances, min(max(self._simulate(np.array(margins)), least), most)]

    def _simulate(self, margins: Array) -> float:
        if self._draws is None:
            root = root_of(self._correlation)
            self._draws = root.T @ np.random.RandomState(0).standard_normal((len(root), _DRAWS))
        outside = (self._draws < margins[:, :1]) | (self._draws > margins[:, 1:])
        return int(np.count_nonzero(outside.any(axis=0))) / _DRAWS


def off_spec_chance(estimate: Estimate, limits: Specification) -> float:
    return _outside(*_margins(estimate["value"], estimate["upper"], limits))


def _margins(value: float, top: float, limits: Specification) -> tuple[float, float]:
    """From the value to each limit, in deviations."""
    deviation = (top - value) / NORMAL_QUANTILE or 1e-150
    low = -math.inf if limits.lower is None else (limits.lower - value) / deviation
    return low, math.inf if limits.upper is None else (limits.upper - value) / deviation


def _outside(low: float, high: float) -> float:
    return min((math.erfc(-low / 2**0.5) + math.erfc(high / 2**0.5)) / 2, 1.0)
