"""The vector of terms that a FIR filter gives, from which all responses' predictions are made."""

from collections.abc import Collection
from itertools import accumulate

import numpy as np

from engine.fitted.series import Dynamics
from engine.numerics.arrays import Array


class TermLayout:
    """The first `width` terms are for the bias update, and are kept with each step.

    They are each response's prediction and scores; each one's extra variance, for inputs that are
    missing or far out; if any is non-linear, the logarithm of each one's spread; with a
    throughput, the lags since the run began; and a zero. After those come the inputs of each
    non-linear part, and then their variances.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        responses = dynamics.responses
        self.parts = {i: r.nonlinear.nonlinearity for i, r in enumerate(responses) if r.nonlinear}
        self.counts = np.array([response.weights.shape[1] for response in responses])
        *starts, end = accumulate(self.counts.tolist(), initial=0)
        self.predictions, self.variances = np.array(starts), slice(end, end + len(starts))
        end = self.variances.stop
        self.log_spreads = slice(end, end := end + len(starts)) if self.parts else None
        self.travelled = end if dynamics.throughput else None
        self.width = end = end + bool(self.travelled) + 1
        sizes = {index: len(part.domain.spreads) for index, part in self.parts.items()}
        self.inputs: dict[int, slice] = {}
        for index, size in sizes.items():
            self.inputs[index] = slice(end, end := end + size)
        self._shift, self.full_width = end - self.width, 2 * end - self.width
        # The terms that have a variance, and where that stands.
        self.uncertain = np.append(self.predictions, np.arange(self.width, end))
        self.uncertainties = np.r_[self.variances, end : self.full_width]
        of_inputs = [index for index, size in sizes.items() for _ in range(size)]
        self.owners = np.array([*range(len(responses)), *of_inputs])  # the response of each

    def add_nonlinear(
        self, terms: Array, grade: int, responses: Collection[int] | None = None
    ) -> None:
        """Adds the non-linear parts in place. `terms` may have a row for each of several steps."""
        if self.parts and terms.ndim > 1:
            # A step with an estimated input is averaged over many draws, which others are spared.
            is_estimated = terms[:, self.width + self._shift :].any(axis=1)
            if 0 < np.count_nonzero(is_estimated) < len(terms):
                for rows in is_estimated, ~is_estimated:
                    self.add_nonlinear(alike := terms[rows], grade, responses)
                    terms[rows] = alike
                return
            terms = terms[0] if len(terms) == 1 else terms  # which is quicker
        for index in self.parts if responses is None else self.parts.keys() & responses:
            assert self.log_spreads
            own = self.inputs[index]
            variances = terms[..., own.start + self._shift : own.stop + self._shift]
            found = self.parts[index].correction(terms[..., own], grade, variances)
            by_term = terms.T
            by_term[self.predictions[index]] += found.offset
            by_term[self.variances.start + index] += found.variance
            by_term[self.log_spreads.start + index] = np.log(found.spread)

    def spreads(self, terms: Array) -> Array | None:
        return np.exp(terms[..., self.log_spreads]) if self.log_spreads else None
