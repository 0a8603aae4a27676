"""How small a shift in one reading a stage's flag would catch."""

from collections.abc import Callable

import numpy as np

from engine.data.training_set import TrainingSet
from engine.fitted.monitor import VOTERS
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, evenly, ratio, row_squares

CAUGHT = 0.9  # of the samples that have the shift
_ROWS = 200


def smallest_shifts(data: TrainingSet, stage: Stage) -> Array:
    """For each feature, in its own units. Infinite where no shift raises the flag.

    A shift s makes a row's statistic `now + 2 s slope + s² growth`, which is solved for the limit.
    """
    rows, monitor = evenly(len(data.grades), _ROWS), stage.monitor
    values = stage.scale.standardise(data.take(rows, len(monitor.weights)), data.grades[rows])
    values = monitor.covariance.complete(values)
    statistics = monitor.statistics(values)[:, :VOTERS].T
    needed = np.full((2, *values.shape), np.inf)  # up and down
    for now, limit, (slope, growth) in zip(
        statistics, stage.limits.values, _responses(stage, values), strict=False
    ):
        if not np.isnan(limit):
            root = np.sqrt(slope**2 + np.maximum(growth, 0) * np.maximum(limit - now, 0)[:, None])
            needed = np.minimum(
                needed, ratio(np.array([root - slope, root + slope]), growth, np.inf)
            )
    shifts = np.quantile(needed.reshape(-1, values.shape[1]), CAUGHT, axis=0, method="higher")
    shifts[stage.scale.spread == 0] = np.inf
    return np.asarray(shifts * np.where(stage.scale.spread > 0, stage.scale.spread, 1.0))


def _responses(stage: Stage, values: Array) -> list[tuple[Array, Array]]:
    """For each voting statistic, the slopes (rows x features) and the growths.

    They are written out, since spectra have no room for a matrix of features x features.
    """
    monitor, covariance = stage.monitor, stage.monitor.covariance
    rotation, loadings = monitor.rotation @ monitor.whitening, monitor.loadings
    residuals = values - values @ rotation @ loadings

    def of_residuals(weigh: Callable[[Array], Array], diagonal: Array) -> tuple[Array, Array]:
        pull, weighed = weigh(residuals), weigh(loadings).T
        back = ((rotation @ (loadings @ weighed) - 2 * weighed) * rotation).sum(axis=1)
        return pull - pull @ loadings.T @ rotation.T, diagonal + back

    return [
        (values @ rotation @ rotation.T, row_squares(rotation)),
        of_residuals(lambda rows: rows * monitor.weights**2, monitor.weights**2),
        of_residuals(covariance.solve, covariance.precision_diagonal),
    ]
