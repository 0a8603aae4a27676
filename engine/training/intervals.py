"""Derives prediction intervals from cross-validated errors, allowing for missing data."""

import numpy as np
from scipy import special

from engine.data.training_set import TrainingSet
from engine.fitted.monitor import MspcModel
from engine.fitted.regression import COVERAGE, NORMAL_QUANTILE, CalibratedRegression, Regression
from engine.numerics.arrays import Array, Indices, in_pieces, ratio, zero_filled
from engine.numerics.gaps import for_each_pattern, patterns_of
from engine.training.calibration import MOST_PATTERNS
from engine.training.choice import Choice
from engine.training.limits import stretch
from engine.training.split import Split


def fit_predictors(
    whole: Split, choices: list[Choice], monitor: MspcModel
) -> tuple[tuple[CalibratedRegression, ...], dict[str, Array]]:
    """Fits each task on all rows, with intervals. Also returns each output's held-out errors."""
    data, predictors = whole.data, []
    by_column: dict[str, Array] = {}
    for choice in choices:
        fit = whole.fit(choice.task, choice.components)
        for place, regression in enumerate(fit.regressions(data, whole.scale(choice.task.stage))):
            rows, deviations = choice.errors.rows, []
            patterns, lost = _lost_variances(regression, data, monitor, rows)
            for piece in in_pieces(len(regression.names), len(rows)):
                errors = choice.errors.at(data, choice.components, place, piece)
                if not choice.task.is_forecast:
                    by_column.update(zip(regression.names[piece], errors.T, strict=True))
                if len(lost) == 1:
                    deviations.append(deviations_of(errors, None))
                else:
                    counted = np.flatnonzero(patterns >= 0)
                    # Both are made column-major, since the sums run down the columns.
                    added = lost.T[piece].take(patterns[counted], 1).T
                    deviations.append(deviations_of(errors.T.take(counted, 1).T, added))
            predictors.append(CalibratedRegression(regression, np.concatenate(deviations)))
    return tuple(predictors), by_column


def error_correlation(errors: list[Array]) -> Array:
    """Missing errors count as zeros, which keeps the result a valid correlation matrix."""
    filled = zero_filled(np.array(errors, ndmin=2).T)
    scaled = ratio(filled, np.linalg.norm(filled, axis=0))
    correlation = scaled.T @ scaled
    np.fill_diagonal(correlation, 1.0)
    return np.asarray(correlation)


def _lost_variances(
    regression: Regression, data: TrainingSet, monitor: MspcModel, rows: Indices
) -> tuple[Indices, Array]:
    """Returns each row's missing-data pattern, and the variance added as patterns x columns.

    Pattern 0 has no missing data. A row marked -1 has a pattern that is too rare to count.
    """
    patterns, lost = np.zeros(len(rows), dtype=np.int64), [np.zeros(len(regression.names))]
    if data.gappy[regression.inputs].any():
        among, terms = monitor.covariance.among(regression.inputs), regression.terms

        def lost_to(missing: Indices) -> Array:
            gap = among.gap(missing) if missing.ndim == 1 else among.small_gap(missing)
            return gap.lost_variance(terms.rotation, terms.loadings)

        gaps = data.gaps_in(rows, regression.inputs)
        patterns[gaps.any(axis=1)] = -1
        commonest = patterns_of(gaps, at_most=MOST_PATTERNS)
        for members, variances in for_each_pattern(commonest, lost_to, monitor.largest_small_gap):
            patterns[members] = len(lost)
            lost.append(variances)
    return patterns, np.array(lost)


def deviations_of(errors: Array, lost_variance: Array | None) -> Array:
    """Estimates the standard errors of prediction for complete samples, from held-out errors.

    Both arguments are rows x columns. `lost_variance` is the part of each error's variance that
    came from missing inputs.
    """
    squares, is_known = errors**2, ~np.isnan(errors)
    weights = 1.0 * is_known
    variances = total = ratio(np.nansum(squares, axis=0), weights.sum(axis=0))
    lost = np.zeros(1) if lost_variance is None else lost_variance
    if lost.any():
        rest = zero_filled(squares - lost)
        for _ in range(10):
            # Maximum likelihood: the more a row lacks, the less it says about complete rows.
            weights = ratio(variances, variances + lost, 1.0) ** 2 * is_known
            if_complete = ratio(np.einsum("ij,ij->j", weights, rest), weights.sum(axis=0))
            variances = np.maximum(if_complete, np.maximum(variances / 2, 0.001 * total))
    counts = weights.sum(axis=0)
    quantiles = special.stdtrit(np.maximum(counts, 1), 0.5 + COVERAGE / 2)
    factors = stretch(np.sqrt(ratio(squares, variances + lost)) / quantiles, 1 - COVERAGE)
    return np.asarray(np.sqrt(variances) * factors * quantiles / NORMAL_QUANTILE)
