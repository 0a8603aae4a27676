"""Turns the predictions of a class output's indicators into probabilities."""

from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Array, in_pieces

_EDGE = 0.02


def log_odds(predicted: Array) -> Array:
    """The logit, continued as a straight line near 0 and 1 and beyond, so that order is kept."""
    inside = np.clip(predicted, _EDGE, 1 - _EDGE)
    return np.asarray(np.log(inside / (1 - inside)) + 4 * (predicted - inside))


def softmax(logits: Array) -> Array:
    """SciPy's takes several times as long for one sample."""
    powers = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return np.asarray(powers / powers.sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Classifier:
    """A multinomial logistic regression on the predicted indicators: Platt scaling, for two."""

    column: str
    takes_log_odds: bool  # suits predictions that are much like probabilities already
    weights: Array  # indicators x classes
    intercepts: Array
    base_rates: Array
    departures: Array  # typical rows x classes: how far their logits lay from the mean
    # These two are summed over the indicators.
    explained_variance: float  # of the held-out predictions
    error_variance: float = 0.0  # of a complete sample, by its intervals

    def logits(self, predicted: Array) -> Array:
        inputs = log_odds(predicted) if self.takes_log_odds else predicted
        return np.asarray((inputs[..., None] * self.weights).sum(axis=-2) + self.intercepts)

    def probabilities(self, predicted: Array, variances: Array) -> Array:
        """Takes samples x indicators, and each sample's error variance, summed likewise.

        A variance above the usual one means that a share of what the inputs tell is unknown. The
        probabilities are then averaged over that share of the logits' spread, which gives the base
        rates once all is unknown. Beyond that, as far from the history, they fade to those rates.
        """
        logits = self.logits(predicted)
        found = softmax(logits)
        unknown = (variances - self.error_variance) / max(self.explained_variance, 1e-6)
        unsure = (unknown > 1e-9).nonzero()[0]
        for piece in in_pieces(len(unsure), self.departures.size):
            rows = unsure[piece]
            share = unknown[rows, None]
            spread = np.sqrt(np.minimum(share, 1))[..., None] * self.departures
            averaged = softmax(logits[rows, None] + spread).mean(axis=1)
            found[rows] = self.base_rates + (averaged - self.base_rates) / np.maximum(share, 1)
        return found
