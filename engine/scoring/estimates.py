"""Predictions with their prediction intervals, and the probability of being off specification."""

import math
from collections.abc import Mapping
from itertools import accumulate, pairwise, starmap
from operator import itemgetter
from typing import Any

import numpy as np

from engine.fitted.regression import NORMAL_QUANTILE, CalibratedRegression, Regression
from engine.methods.base import Terms
from engine.numerics.arrays import Array, positions_by, root_of
from engine.numerics.caching import cached_property
from engine.numerics.covariance import Covariance
from engine.numerics.gaps import Gap, SmallGap
from engine.scoring.output_scales import OutputScales
from engine.scoring.results import Estimate, Estimates
from engine.spec.schema import Specification

_DRAWS = 2000
_NUMBERS = itemgetter("value", "lower", "upper")


class _Group:
    """Regressions that share their inputs, merged into one map from features to columns."""

    def __init__(self, placed: list[tuple[Regression, slice]], whole: Covariance, columns: int):
        inputs, maps = placed[0][0].inputs, [_fewest_terms(each.terms) for each, _ in placed]
        self.is_unused = ~np.isin(np.arange(len(whole.noise)), inputs)
        self.uses_all, self._whole = not self.is_unused.any(), whole
        self.rotation = np.zeros((len(whole.noise), sum(len(loadings) for _, loadings in maps)))
        self.rotation[inputs] = np.hstack([rotation for rotation, _ in maps])
        self.loadings, start = np.zeros((self.rotation.shape[1], columns)), 0
        for (_, loadings), (_, span) in zip(maps, placed, strict=True):
            self.loadings[start : (start := start + len(loadings)), span] = loadings

    def restricted(self, gap: Gap | SmallGap) -> Gap | SmallGap:
        """Restricts the gap to this group, so that nothing is imputed from an unrelated block."""
        if self.uses_all:
            return gap
        covariance = self._covariance
        return (covariance.gap if isinstance(gap, Gap) else covariance.small_gap)(gap.missing)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._whole.without_ties_to(self.is_unused)


def _fewest_terms(terms: Terms) -> tuple[Array, Array]:
    """Returns the smaller form: rotation and loadings, or their product (huge for spectra)."""
    count, columns = terms.loadings.shape
    if count <= columns:
        return terms.rotation, terms.loadings
    return terms.rotation @ terms.loadings, np.eye(columns)


class Coefficients:
    """The coefficients of some of a stage's regressions, for samples with no missing data."""

    def __init__(
        self, predictors: tuple[CalibratedRegression, ...], covariance: Covariance, grades: int
    ):
        regressions = [predictor.regression for predictor in predictors]
        self.names = [name for regression in regressions for name in regression.names]
        self.intercepts = np.hstack([np.zeros((grades, 0)), *(r.intercepts for r in regressions)])
        self.variances = np.concatenate([np.zeros(0), *(p.deviations**2 for p in predictors)])
        edges = accumulate((len(regression.names) for regression in regressions), initial=0)
        placed = list(zip(regressions, starmap(slice, pairwise(edges)), strict=True))
        self.groups = [
            _Group([placed[index] for index in alike], covariance, len(self.names))
            for alike in positions_by(r.inputs.tobytes() for r in regressions).values()
        ]
        self.use_every_feature = all(group.uses_all for group in self.groups)

    def offsets(self, rows: Array) -> Array:
        """Returns the predictions minus the intercepts, for standardised rows."""
        offsets = [rows @ group.rotation @ group.loadings for group in self.groups]
        return sum(offsets[1:], offsets[0]) if offsets else rows[..., :0]


class Estimator:
    """Predicts with prediction intervals, for samples with one pattern of missing data."""

    def __init__(self, coefficients: Coefficients, gap: Gap | SmallGap | None) -> None:
        self.names, self._coefficients = coefficients.names, coefficients
        self._gaps = [(g, g.restricted(gap)) for g in coefficients.groups] if gap else []
        variances = coefficients.variances
        for group, restricted in self._gaps:
            variances = variances + restricted.lost_variance(group.rotation, group.loadings)
        self.lost_variances = np.maximum(variances - coefficients.variances, 0) if gap else None
        self.half_widths = by_column(NORMAL_QUANTILE * np.sqrt(variances))

    @cached_property
    def variances(self) -> dict[str, float]:
        """Of each output's errors."""
        pairs = zip(self.names, self.half_widths, strict=True)
        return {name: (half / NORMAL_QUANTILE) ** 2 for name, half in pairs}

    def offsets(self, rows: Array) -> Array:
        """Returns the predictions minus the intercepts. Missing values must be zeros."""
        if not self._gaps:
            return self._coefficients.offsets(rows)
        offsets = [
            gap.fill(rows * ~group.is_unused) @ group.rotation @ group.loadings
            for group, gap in self._gaps
        ]
        return sum(offsets[1:], offsets[0])

    def widened(self, halves: list[Any], beyond: Array | None) -> list[Any]:
        """Widens each interval by the effect of `beyond`, the inputs' out-of-range part."""
        if beyond is None:
            return halves
        extrapolated = by_column(np.abs(self.offsets(beyond[..., None, :])[..., 0, :]))
        return [half + more for half, more in zip(halves, extrapolated, strict=True)]


class OffSpecRisk:
    """Assumes normal errors, with the intervals' variance and the cross-validated correlation."""

    def __init__(
        self, limits: Mapping[str, Specification], correlation: Array, scales: OutputScales
    ) -> None:
        self._names, self._scales = list(limits), scales
        self._limits = list(limits.values())
        self._correlation = correlation
        self._draws: Array | None = None

    def add_to(self, estimates: dict[str, Estimate]) -> float:
        """Adds each output's off-spec probability, and returns the probability that any is off."""
        specified = [estimates[name] for name in self._names]
        *chances, of_any = self._chances([*map(_NUMBERS, specified)])
        for estimate, chance in zip(specified, chances, strict=True):
            estimate["off_spec_probability"] = chance
        return of_any

    def add_to_arrays(self, estimates: dict[str, Estimates]) -> Array:
        specified = [estimates[name] for name in self._names]
        by_row = np.array([*map(_NUMBERS, specified)]).transpose(2, 0, 1)
        *chances, of_any = np.array([self._chances(row) for row in by_row.tolist()]).T
        for estimate, chance in zip(specified, chances, strict=True):
            estimate["off_spec_probability"] = chance
        return np.asarray(of_any)

    def _chances(self, estimates: list[tuple[float, float, float]]) -> list[float]:
        """Maps values with their bounds to probabilities. The last is that any is off spec."""
        each = zip(self._names, estimates, self._limits, strict=True)
        margins = [self._scales.margins(name, *numbers, limits) for name, numbers, limits in each]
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


def by_column(values: Array) -> list[Any]:
    """Returns one item per column: a number for one sample, or an array for several."""
    return list(values.tolist() if values.ndim == 1 else values.T)


def off_spec_chance(
    scales: OutputScales, name: str, estimate: Estimate, limits: Specification
) -> float:
    numbers = estimate["value"], estimate["lower"], estimate["upper"]
    return _outside(*scales.margins(name, *numbers, limits))


def _outside(low: float, high: float) -> float:
    return min((math.erfc(-low / 2**0.5) + math.erfc(high / 2**0.5)) / 2, 1.0)
