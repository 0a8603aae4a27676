"""Under a logarithmic output, lets positive inputs enter by their logarithms too.

An exponential of such an input explodes a little beyond the history, where a power does not. So
this belongs to the linear part, and never fades.
"""

from dataclasses import replace

import numpy as np

from engine.fitted.nonlinear import PowerLaw
from engine.nonlinear.problem import Problem
from engine.numerics.arrays import Array, Mask

_LEAST_SPAN = 2.0  # the greatest reading over the least; below it the logarithm is nearly a line
_LEAST_GAIN = 8.0  # for each input, in twice the log likelihood


def try_power_law(problem: Problem) -> tuple[PowerLaw, Array] | None:
    """Adds inputs by forward selection. Also returns what it adds to each of the linear fits."""
    inputs, targets = problem.inputs, problem.residuals[:, -1]
    least, greatest = inputs.min(axis=0) - problem.origins, inputs.max(axis=0) - problem.origins
    is_open = (least > 0) & (greatest > _LEAST_SPAN * least)
    zeros, origins = np.zeros(len(is_open)), np.nan_to_num(problem.origins)
    law = PowerLaw(origins, np.where(is_open, least / 10, 1.0), zeros, zeros)
    raw, unseen = problem.both(lambda each: np.hstack([law.logarithms(each), each]))
    columns, chosen = problem.centred(raw), np.zeros(raw.shape[1], dtype=bool)
    gram, cross = columns.T @ columns, targets @ columns

    def cost(used: Mask) -> float:
        explained = cross[used] @ np.linalg.lstsq(gram[np.ix_(used, used)], cross[used])[0]
        return float(len(targets) * np.log(max(targets @ targets - explained, 1e-300)))

    while is_open.any():
        options = {
            i: chosen | (np.arange(len(chosen)) % len(zeros) == i) for i in np.flatnonzero(is_open)
        }
        best = min(options, key=lambda index: cost(options[index]))
        if cost(options[best]) > cost(chosen) - _LEAST_GAIN:
            break
        chosen, is_open[best] = options[best], False
    if not chosen.any():
        return None
    chosen[len(zeros) :] = True  # the slopes were distorted by what they could not see
    weights = np.zeros((len(chosen), problem.residuals.shape[1]))
    for fit, residuals in enumerate(problem.residuals.T):
        rows = problem.folds != fit
        weights[chosen, fit] = np.linalg.lstsq(columns[rows][:, chosen], residuals[rows], 1e-6)[0]
    (exponents, slopes), fitted = np.split(weights[:, -1], 2), raw @ weights
    law = replace(law, exponents=exponents, slopes=slopes, intercept=-float(fitted[:, -1].mean()))
    is_held_out = problem.folds[:, None] == np.arange(fitted.shape[1])
    return law, np.where(is_held_out, unseen @ weights, fitted) - fitted.mean(axis=0)
