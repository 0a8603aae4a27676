"""A Gaussian process with a length for each input, as in Rasmussen and Williams (2006).

The lengths maximise the marginal likelihood of some of the rows (their section 5.4). All rows then
fit the weights of a few hundred kernels, as a subset of regressors (section 8.3).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from engine.fitted.nonlinear import Kernel
from engine.nonlinear.problem import Problem, Trial
from engine.numerics.arrays import Array, evenly, ratio, spectrum

_MOST_INPUTS = 12
_ROWS_FOR_LENGTHS = 300
_MOST_KERNELS = 200
_ITERATIONS = 30
_NOISE_FACTORS = 1.0, 10.0, 100.0  # neighbouring rows share their errors, and so tell less


def try_kernel(problem: Problem) -> Trial[Kernel] | None:
    inputs, targets = problem.inputs, problem.residuals[:, -1]
    scales = ratio(1.0, inputs.std(axis=0)) * (np.arange(inputs.shape[1]) < _MOST_INPUTS)
    centre, some = inputs.mean(axis=0), evenly(len(inputs), _ROWS_FOR_LENGTHS)
    standard = ((inputs[some] - centre) * scales)[:, :_MOST_INPUTS]
    found = _maximise_likelihood(standard, targets[some] / targets.std())
    inverse_lengths, (signal, noise) = scales.copy(), found[-2:]
    inverse_lengths[:_MOST_INPUTS] *= found[:-2]
    centres = inputs[evenly(len(inputs), _MOST_KERNELS)]
    kernel = Kernel(inverse_lengths, (centres * inverse_lengths).T, np.zeros(0), np.zeros(0))
    # In these columns the Gaussian process is a ridge regression.
    strengths, axes = spectrum(kernel.similarities(centres))
    whitening = axes * np.sqrt(signal / strengths)
    raw, unseen = problem.both(
        lambda each: np.hstack([kernel.similarities(each) @ whitening, (each - centre) * scales])
    )
    columns = problem.centred(raw)
    grams = [columns[rows].T @ columns[rows] for rows, _ in problem.splits()]
    total, held_out = np.sum(grams, axis=0), np.empty((len(_NOISE_FACTORS), len(inputs)))
    ridges = [factor * noise * np.eye(len(total)) for factor in _NOISE_FACTORS]
    for (rows, residuals), gram in zip(problem.splits(), grams, strict=True):
        cross = (residuals * ~rows) @ columns
        for ridge, predicted in zip(ridges, held_out, strict=True):
            weights = np.linalg.solve(total - gram + ridge, cross)
            predicted[rows] = unseen[rows] @ weights - (raw @ weights)[~rows].mean()
    best = np.square(problem.centred((problem.held_out_residuals - held_out).T)).sum(0).argmin()
    weights = np.linalg.solve(total + ridges[best], targets @ columns)
    of_kernels, slopes = whitening @ weights[: len(strengths)], weights[len(strengths) :] * scales
    return Trial(
        held_out[best],
        lambda share: replace(kernel, weights=share * of_kernels, slopes=share * slopes),
        # Schwarz's penalty for the rows that tuned the lengths, since those were not held out.
        tuned=len(found) * (1 + np.log(len(some)) * len(some) / len(inputs)),
    )


def _maximise_likelihood(inputs: Array, targets: Array) -> Array:
    """Returns the inverse lengths, and then the variances of the signal and of the noise."""
    from scipy.optimize import minimize  # slow to import, and serving never needs it

    count, width = inputs.shape
    trend = inputs @ inputs.T + 1  # an intercept and slopes, each of unit prior variance

    def cost(logs: Array) -> tuple[float, Array]:
        scaled, (signal, noise) = inputs * np.exp(logs[:-2]), np.exp(logs[-2:])
        halves = 0.5 * np.vecdot(scaled, scaled)
        smooth = signal * np.exp(scaled @ scaled.T - halves - halves[:, None])
        root = np.linalg.cholesky(smooth + trend + noise * np.eye(count))
        inverse = np.tril(lapack.dpotri(root, lower=True)[0])
        inverse += np.tril(inverse, -1).T
        weights = inverse @ targets
        slope = 0.5 * (inverse - np.outer(weights, weights))  # of the cost, on the covariance
        weighted = slope * smooth
        of_lengths = 2 * (((weighted @ scaled) * scaled).sum(0) - weighted.sum(0) @ scaled**2)
        gradient = np.append(of_lengths, [weighted.sum(), noise * np.trace(slope)])
        return float(0.5 * targets @ weights + np.log(np.diag(root)).sum()), gradient

    start = np.log([*[0.7 / width**0.5] * width, 1.0, 0.3])
    bounds = np.log([*[(0.005, 5.0)] * width, (0.01, 1000.0), (1e-4, 2.0)])
    options = {"maxfun": _ITERATIONS, "ftol": 1e-4}
    return np.asarray(np.exp(minimize(cost, start, jac=True, bounds=bounds, options=options).x))
