"""How the inputs reach one output, in one form for every predictor, so that it can be shown."""

from dataclasses import dataclass

import numpy as np

from engine.data.layout import Layout
from engine.fitted.nonlinear import Nonlinearity
from engine.fitted.parameters import Parameters
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices
from engine.numerics.caching import cached_property
from engine.scoring.diagnosis import summed_by_name
from engine.scoring.output_scales import OutputScale
from engine.scoring.results import Explanation

_EVALUATIONS = 2000  # about so many go into one explanation
_MOST_ORDERS = 32


@dataclass(frozen=True)
class Transfer:
    """Its channels are the linear prediction, and then the inputs of any non-linear part."""

    features: Indices  # its inputs
    edges: Indices  # of the stretches of lags, within which a weight is the same at each lag
    weights: Array  # standardised inputs x stretches x channels
    intercepts: Array  # grades x channels, with every input at the grade's mean
    nonlinearity: Nonlinearity | None
    scale: OutputScale

    @classmethod
    def of_stage(cls, parameters: Parameters, stage: Stage, output: str) -> "Transfer | None":
        """That of the stage's regression, if it predicts the output."""
        regressions = (each.regression for each in stage.outputs)
        if not (found := next((each for each in regressions if output in each.names), None)):
            return None
        place = found.names.index(output)
        weights = found.terms.rotation @ found.terms.loadings[:, [place]]
        intercepts = found.intercepts[:, [place]]
        if part := next((each for each in stage.nonlinear if each.output == output), None):
            weights = np.hstack([weights, part.inputs.terms.rotation])
            intercepts = np.hstack([intercepts, part.inputs.intercepts])
        scale = OutputScale.of(output, parameters.spec, parameters.logarithms)
        nonlinearity = part.nonlinearity if part else None
        return cls(found.inputs, np.arange(2), weights[:, None], intercepts, nonlinearity, scale)

    @cached_property
    def gains(self) -> Array:
        """Inputs x channels, in the steady state."""
        return np.asarray(np.diff(self.edges) @ self.weights)

    @property
    def is_linear(self) -> bool:
        bends = self.nonlinearity is not None and self.nonlinearity.bends
        return not (bends or self.scale.is_logarithmic)

    def outcome(self, channels: Array, grade: int) -> Array:
        """The prediction in the output's own units, for any stack of channels."""
        rows = channels.reshape(-1, channels.shape[-1])
        values = rows[:, 0]
        if self.nonlinearity:
            values = values + self.nonlinearity.correction(rows[:, 1:], grade).offset
        return self.scale.in_own_units(values).reshape(channels.shape[:-1])

    def explain(
        self, layout: Layout, parts: Array, base: Array, grade: int, value: float
    ) -> Explanation:
        """Shares out the `value` by Shapley values. `parts` is what each input adds to `base`.

        The inputs are moved from their means one by one, in some orders and in their reverses.
        That is exact unless three inputs interact.
        """
        used = np.flatnonzero(self.weights.any(axis=(1, 2)))
        shares = parts[used, 0]
        if len(used) and (self.nonlinearity or self.scale):
            shuffle = np.random.RandomState(0).permutation  # its stream never changes
            count = min(max(_EVALUATIONS // (2 * len(used)), 1), _MOST_ORDERS)
            orders = np.array([shuffle(len(used)) for _ in range(count)])
            orders = np.vstack([orders, orders[:, ::-1]])
            outcomes = self.outcome(base + np.cumsum(parts[used][orders], axis=1), grade)
            changes = np.diff(outcomes, prepend=self.outcome(base, grade))
            shares = np.bincount(orders.ravel(), changes.ravel()) / len(orders)
        names = (layout.features[feature].column for feature in self.features[used])
        tags = summed_by_name(names, shares.tolist())
        return {"baseline": value - float(shares.sum()), "tags": tags, "bias_update": 0.0}
