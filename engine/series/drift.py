"""Fits the drift of a response's error, from its cross-validated errors.

The error is a sum of components with known time constants, so its covariance is linear in their
variances. These are fitted by maximum likelihood to sequences of results: consecutive ones, every
fourth, every sixteenth and so on. The fit then holds at any lab sampling rate.
"""

from collections.abc import Callable

import numpy as np

from engine.fitted.regression import NORMAL_QUANTILE
from engine.fitted.series import LEVELS, Drift
from engine.numerics.arrays import Array, Indices, Mask, evenly

SCORES = 9  # the prediction, and eight principal scores
# The states whose observation coefficients vary in time: one for each score, and then one of unit
# variance for missing inputs, whose coefficient is the root of the response's extra variance.
TIME_VARYING = slice(LEVELS, LEVELS + SCORES + 1)

_SEQUENCE_LENGTH = 48
_SEQUENCES = 16  # the number of sequences at each sampling rate
_ITERATIONS = 25
_CLIP = 5  # errors are clipped to this many standard deviations
_SLOPE_LIFETIME = 0.3  # as a share of the history's length
# The slowest bias has a time constant of many histories, and always some variance, so that a
# permanent shift is tracked even if the history had none.
_SLOWEST = 20
_LEAST_SLOWEST = 0.01
_LEAST_NOISE = 1e-4


def fit_drift(
    positions: Array, has_bias: Mask, gap_time_constant: float, read: Callable[[Indices], Array]
) -> Drift:
    """`has_bias` is results x the grades that have a bias state of their own.

    `read` returns, for the given results, the held-out error followed by the scores.
    """
    sequences = _sequences(len(positions))
    needed, where = np.unique(sequences, return_inverse=True)
    found = read(needed)
    size = float(np.sqrt(np.mean(found[:, 0] ** 2))) or 1e-100
    found = found[where.reshape(sequences.shape)]
    errors = np.clip(found[..., 0] / size, -_CLIP, _CLIP)
    gains, slopes, grades = found[..., 1:2], found[..., 2:], 1.0 * has_bias[sequences]

    spacing = max(float(np.median(np.diff(positions))), 1.0) if len(positions) > 1 else 1.0
    span = max(float(positions[-1] - positions[0]), 4 * spacing)
    time_constants = [*np.geomspace(2 * spacing, span, LEVELS - 1), _SLOWEST * span]
    apart = np.abs(_pairs(np.subtract, positions[sequences]))
    slowly = np.exp(-apart / (_SLOPE_LIFETIME * span))
    shares = _fit_variances(
        errors,
        [
            np.broadcast_to(np.eye(sequences.shape[1]), apart.shape),
            *(np.exp(-apart / time_constant) for time_constant in time_constants),
            *(slowly * (each @ each.swapaxes(1, 2)) for each in (gains, slopes, grades)),
        ],
        iterations=min(_ITERATIONS, len(positions) // 2),
    )
    noise, *levels, gain, slope, of_grade = shares
    levels[-1] = max(levels[-1], _LEAST_SLOWEST * noise)
    grade_variances = [of_grade] * grades.shape[-1]
    variances = np.array([*levels, gain, *[slope] * (SCORES - 1), 0, *grade_variances])
    variances *= size**2
    variances[TIME_VARYING.stop - 1] = 1.0
    slow = _SLOPE_LIFETIME * span
    time_constants += [*[slow] * SCORES, gap_time_constant, *[slow] * grades.shape[-1]]
    return Drift(
        (noise + _LEAST_NOISE) * size**2, variances, np.array(time_constants), NORMAL_QUANTILE
    )


def _sequences(count: int) -> Indices:
    """The indices of the results to fit, as sequences x results."""
    length, strides = min(_SEQUENCE_LENGTH, count), [1]
    while strides[-1] < count // length:
        strides.append(min(4 * strides[-1], count // length))
    per_stride, steps = min(_SEQUENCES, count // length + 1), np.arange(length)
    firsts = {stride: evenly(count - stride * (length - 1), per_stride) for stride in strides}
    return np.vstack([firsts[stride][:, None] + stride * steps for stride in strides])


def _pairs(operation: np.ufunc, values: Array) -> Array:
    return np.asarray(operation(values[:, :, None], values[:, None, :]))


def _fit_variances(errors: Array, kernels: list[Array], iterations: int) -> Array:
    """Fits the variance components by fixed-point iteration on the likelihood equations."""
    flat, shape = np.array([kernel.ravel() for kernel in kernels]), kernels[0].shape
    shares = np.array([0.5, *[0.1] * LEVELS, 0.01, 0.01, 0.01])
    for _ in range(iterations):
        precision = np.linalg.inv((shares @ flat).reshape(shape) + _LEAST_NOISE * kernels[0])
        weighted = (precision @ errors[..., None])[..., 0]
        seen, expected = flat @ _pairs(np.multiply, weighted).ravel(), flat @ precision.ravel()
        shares *= (np.maximum(seen, 0) / np.maximum(expected, 1e-30)) ** 0.8
    return shares
