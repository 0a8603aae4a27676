"""Adds the non-linear parts of a stage's outputs to their regressions."""

from itertools import accumulate, pairwise, starmap
from typing import Any

import numpy as np

from engine.fitted.regression import NORMAL_QUANTILE, CalibratedRegression, Regression
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array
from engine.scoring.estimates import Coefficients, Estimator


class NonlinearParts:
    """Their inputs are regressions too, so missing readings are estimated as for the outputs."""

    def __init__(self, stage: Stage, outputs: Coefficients) -> None:
        self._parts, self._linear_variances = stage.nonlinear, outputs.variances.tolist()
        inputs = [each.inputs for each in stage.nonlinear]
        exact = tuple(CalibratedRegression(each, np.zeros(len(each.names))) for each in inputs)
        self.inputs = Coefficients(exact, stage.monitor.covariance, len(stage.scale.centres))
        self._complete = np.hstack(
            [_on_all_features(each, len(stage.scale.spread)) for each in inputs]
        )
        self._intercepts = list(self.inputs.intercepts)
        edges = accumulate((len(each.names) for each in inputs), initial=0)
        self._spans = list(starmap(slice, pairwise(edges)))
        self._places = [outputs.names.index(each.output) for each in stage.nonlinear]

    def added_to(
        self, values: list[Any], halves: list[Any], inputs: Estimator, rows: Array, grade: int
    ) -> tuple[list[Any], list[Any]]:
        """Takes and returns each output's value and half-width, for standardised `rows`."""
        values, halves, lost = values.copy(), halves.copy(), inputs.lost_variances
        found = (
            rows.dot(self._complete)
            if lost is None
            else inputs.offsets(rows[..., None, :])[..., 0, :]
        )
        found += self._intercepts[grade]
        for part, span, place in zip(self._parts, self._spans, self._places, strict=True):
            offset, spread, variance = part.nonlinearity.correction(
                found[..., span], grade, None if lost is None else lost[..., span]
            )
            # What missing readings add to the linear part's variance still holds.
            gain = (halves[place] / NORMAL_QUANTILE) ** 2 - self._linear_variances[place]
            variance = variance + (part.deviation * spread) ** 2 + gain * (gain > 0)
            value, half = values[place] + offset, NORMAL_QUANTILE * variance**0.5
            is_one = rows.ndim == 1
            values[place], halves[place] = (float(value), float(half)) if is_one else (value, half)
        return values, halves


def _on_all_features(regression: Regression, width: int) -> Array:
    weights = np.zeros((width, len(regression.names)))
    weights[regression.inputs] = regression.terms.rotation @ regression.terms.loadings
    return weights
