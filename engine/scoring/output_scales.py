"""Turns a predictor's values into estimates: in the outputs' own units, and within `ranges`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from engine.data.logarithm import Logarithm
from engine.fitted.parameters import Parameters
from engine.fitted.regression import NORMAL_QUANTILE
from engine.numerics.arrays import Array
from engine.scoring.results import Estimate
from engine.spec.schema import Range, Spec, Specification

_SIDES = np.array([0.0, -1.0, 1.0])


class OutputScales:
    def __init__(self, parameters: Parameters) -> None:
        spec, logarithms = parameters.spec, parameters.logarithms
        self._scales = {n: OutputScale.of(n, spec, logarithms) for n in [*spec.ranges, *logarithms]}

    def estimates(
        self, names: Iterable[str], values: Iterable[Any], half_widths: Iterable[Any]
    ) -> dict[str, Estimate]:
        """Each output has a number for one sample, or an array for several."""
        scales = self._scales
        return {
            name: scales[name].estimate(value, half)
            if name in scales
            else {"value": value, "lower": value - half, "upper": value + half}
            for name, value, half in zip(names, values, half_widths, strict=True)
        }

    def chosen(
        self, places: Mapping[str, int], values: Sequence[Any], half_widths: Sequence[Any]
    ) -> dict[str, Estimate]:
        """The estimates of some outputs, each from its place among the values."""
        if self._scales:
            own = [values[i] for i in places.values()], [half_widths[i] for i in places.values()]
            return self.estimates(places, *own)
        found: dict[str, Estimate] = {}
        for name, place in places.items():
            value, half = values[place], half_widths[place]
            found[name] = {"value": value, "lower": value - half, "upper": value + half}
        return found

    def margins(
        self, name: str, value: float, lower: float, upper: float, limits: Specification
    ) -> tuple[float, float]:
        """Returns the z-scores of the lower and upper specification limits, for an estimate."""
        low = -math.inf if limits.lower is None else limits.lower
        high, half = math.inf if limits.upper is None else limits.upper, upper - value
        if scale := self._scales.get(name):
            low = -math.inf if low <= scale.lower else low
            high = math.inf if high >= scale.upper else high
            value, lower, upper, low, high = map(scale.modelled, (value, lower, upper, low, high))
            # A range may have cut one side of the interval short.
            half = max(upper - value, value - lower if lower > -math.inf else 0.0)
        deviation = half / NORMAL_QUANTILE or 1e-150
        return (low - value) / deviation, (high - value) / deviation


class OutputScale:
    """It is false if it changes nothing."""

    def __init__(self, logarithm: Logarithm | None, bounds: Range) -> None:
        self._logarithm, self.is_logarithmic = logarithm, logarithm is not None
        self.lower = -math.inf if bounds.lower is None else bounds.lower
        self.upper = math.inf if bounds.upper is None else bounds.upper
        self._changes = bool(logarithm) or bounds != Range()
        # The logarithm of a smaller number than this would underflow on its way back.
        self._least = max(self.modelled(self.lower), -600.0 if logarithm else -math.inf)
        self._greatest = self.modelled(self.upper)

    @classmethod
    def of(cls, name: str, spec: Spec, logarithms: Mapping[str, Logarithm]) -> "OutputScale":
        return cls(logarithms.get(name), spec.ranges.get(name, Range()))

    def __bool__(self) -> bool:
        return self._changes

    def modelled(self, value: float) -> float:
        if not self._logarithm:
            return value
        if value <= 0:
            return -math.inf
        top = self._logarithm.greatest
        return math.log(min(value, top)) + max(value / top - 1, 0.0)

    def in_own_units(self, values: Array) -> Array:
        values = self._logarithm.inverse(values) if self._logarithm else values
        return np.asarray(np.minimum(np.maximum(values, self.lower), self.upper))

    def estimate(self, value: Any, half: Any) -> Estimate:
        """The interval lies about the bounded value, since the truth is within the range too."""
        if isinstance(value, float):  # one sample, for which NumPy would take five times as long
            centre, half = self.bounded(value), float(half)
            middle, lower, upper = map(
                self.one_in_own_units, (centre, centre - half, centre + half)
            )
        else:
            centre = np.minimum(np.maximum(value, self._least), self._greatest)
            middle, lower, upper = self.in_own_units(centre + half * _SIDES[:, None])
        return {"value": middle, "lower": lower, "upper": upper}

    def bounded(self, value: float) -> float:
        """A modelled value, within the range."""
        return min(max(value, self._least), self._greatest)

    def moved(self, estimate: Estimate, shift: float) -> Estimate:
        """`shift` is on the scale that is modelled."""
        ends = estimate["value"], estimate["lower"], estimate["upper"]
        value, lower, upper = (self.bounded(self.modelled(each)) for each in ends)
        return self.estimate(value + shift, max(upper - value, value - lower))

    def one_in_own_units(self, value: float) -> float:
        if self._logarithm:
            inside = min(value, math.log(self._logarithm.greatest))
            value = math.exp(inside) * (1 + value - inside)
        return float(min(max(value, self.lower), self.upper))
