"""Precomputes the parts of scoring a stage that do not depend on which readings are missing."""

from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np

from engine.data.layout import Layout
from engine.fitted.limits import GapFactors
from engine.fitted.monitor import OVERALL
from engine.fitted.parameters import Parameters
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, ratio
from engine.scoring.estimates import Coefficients, OffSpecRisk
from engine.scoring.missing_data import MissingDataRules
from engine.scoring.nonlinear import NonlinearParts
from engine.scoring.output_scales import OutputScales
from engine.scoring.results import Estimate, Explanation

_MOST_COMBINED_FEATURES = 128  # the combined matrix grows with the square of the features


class AtRest(Protocol):
    """What scoring asks of a predictor, for a view and one sample's evaluation."""

    def at_rest(self, view: Any, one: Any, fault: bool) -> dict[str, Estimate]: ...

    def explain(self, view: Any, one: Any, output: str, value: float) -> Explanation: ...


class PreparedStage:
    def __init__(
        self, parameters: Parameters, layout: Layout, submodel: int, stage: Stage, predictor: AtRest
    ) -> None:
        self.parameters, self.stage, self.predictor = parameters, stage, predictor
        self.has_modes = parameters.modes is not None
        self.layout, self.submodel, self.trusted_range = layout, submodel, parameters.trusted_range
        self.scales = OutputScales(parameters)
        self.blocks = list(layout.known_spans(stage.number))
        self.missing_data = MissingDataRules(layout, stage)
        self.width, self.varying = len(stage.scale.spread), stage.scale.spread > 0
        self.constants = np.flatnonzero(~self.varying & self.missing_data.is_current)
        self.centres, self.inverse_spread = list(stage.scale.centres), ratio(1, stage.scale.spread)
        self.outputs = Coefficients(stage.outputs, stage.monitor.covariance, len(self.centres))
        specified = {name: layout.spec.specifications[name] for name in stage.specified}
        correlation = stage.error_correlation
        self.risk = OffSpecRisk(specified, correlation, self.scales) if specified else None
        self.nonlinear = NonlinearParts(stage, self.outputs) if stage.nonlinear else None

        # `products` holds the residuals, the other statistics' terms, and then the predictions.
        is_narrow = self.width <= _MOST_COMBINED_FEATURES
        pieces = self._pieces(np.eye(self.width if is_narrow else 1, self.width))
        edges = accumulate((piece.shape[1] for piece in pieces), initial=0)
        spe, t2, residual_t2, *of_blocks, predictions, _ = pairwise(edges)
        bounds = [t2, spe, residual_t2]
        for scores, span in zip(of_blocks, stage.monitor.spans, strict=True):
            bounds += [scores, (span.start, span.stop)]
        self._bounds, self.predictions = np.ravel(bounds), slice(*predictions)
        self._combined = np.hstack(pieces) if is_narrow else None

    @cached_property
    def forecasts(self) -> Coefficients:
        return Coefficients(self.stage.forecasts, self.stage.monitor.covariance, len(self.centres))

    @cached_property
    def gap_factors(self) -> GapFactors:
        return GapFactors(self.stage.monitor, self.stage.limits.tails)

    def products(self, completed: Array) -> Array:
        """Takes one sample as 1 x features, or a stack of those. In a single matrix product, a
        row's rounding would depend on the other rows."""
        if self._combined is None:
            return np.concatenate(self._pieces(completed), axis=-1)[..., 0, :]
        if completed.ndim == 2:  # the same call to BLAS, by a shorter way
            return np.asarray(completed[0].dot(self._combined))
        products: Array = completed @ self._combined
        return products[..., 0, :]

    def statistics(self, products: Array) -> Array:
        """Sums the squared products into the statistics, in the monitor's order."""
        return np.add.reduceat(products * products, self._bounds, -1)[..., ::2]

    def _pieces(self, completed: Array) -> list[Array]:
        parts = self.stage.monitor.parts(completed)
        scores, residuals, whitened = parts[:OVERALL]
        pad = np.zeros((*completed.shape[:-1], 1))  # pads empty parts and the end for `reduceat`
        summed = residuals, scores, whitened, *parts[OVERALL::2]
        offsets = self.outputs.offsets(completed)
        return [*(part if part.shape[-1] else pad for part in summed), offsets, pad]
