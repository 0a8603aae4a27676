"""Fits a stage's MSPC model, from which T², SPE and residual T² are computed."""

from typing import NamedTuple

import numpy as np

from engine.data.preprocessing import scale_factors
from engine.data.training_set import TrainingSet
from engine.fitted.monitor import MspcModel
from engine.methods import UNBLOCKED
from engine.numerics.arrays import (
    Array,
    column_squares,
    leading_sign,
    principal_axes,
    ratio,
    spectrum,
)
from engine.numerics.covariance import Covariance
from engine.training.split import Split
from engine.training.tasks import Task, description_task, output_tasks

_MOST_COMPONENTS = 20
_NO_RESIDUAL = 1e-10


class MonitorSize(NamedTuple):
    """The size is chosen once, on all rows, so that every fold fits the same kind of monitor."""

    components: int
    factors: int  # the factors of its covariance model; 0 for a full covariance


def size_monitor(whole: Split, stage: int) -> MonitorSize:
    """Unless the spec gives a number, keeps components with above-average variance (Kaiser).

    At most half as many as there are columns are kept, so that two columns leave a residual.
    """
    spec, scale, freedom = whole.data.spec, whole.scale(stage), whole.process.freedom
    factors, varying = whole.factor_count(scale), int(np.count_nonzero(scale.spread))
    if given := spec.monitor_components or spec.components:
        return MonitorSize(given, factors)
    total = column_squares(whole.monitored(stage)) @ _weights(whole, stage) ** 2
    squares = _axes(whole, stage, MonitorSize(_MOST_COMPONENTS + 1, factors))[0]
    average = total / max(min(varying, freedom), 1)
    most = min(varying // 2, len(squares) - 1, freedom // 5)
    return MonitorSize(max(min(int((squares > average).sum()), most), 1), factors)


def fit_monitor(split: Split, stage: int, size: MonitorSize) -> MspcModel:
    if not (task := _monitored_task(split.data, stage)):
        return fit_pca_monitor(split, stage, size)
    fit, weights = split.fit(task, size.components), _weights(split, stage)
    rotation = fit.on_features(fit.projection.rotation, split.scale(stage))
    return _build(split, stage, split.covariance(stage, size.factors), weights, rotation)


def fit_pca_monitor(split: Split, stage: int, size: MonitorSize) -> MspcModel:
    weights, axes = _weights(split, stage), _axes(split, stage, size)[1]
    rotation = weights[:, None] * axes * [leading_sign(axis) for axis in axes.T]
    return _build(split, stage, split.covariance(stage, size.factors), weights, rotation)


def _monitored_task(data: TrainingSet, stage: int) -> Task | None:
    """Returns the task whose scores are monitored, or None if the monitor is a plain PCA."""
    spec = data.spec
    if not spec.outputs:
        return description_task(data, stage)
    if spec.components is None or spec.monitor_components or spec.method == "auto":
        return None
    return next(iter(output_tasks(data, stage, spec.method)), None)


def _weights(split: Split, stage: int) -> Array:
    weights = scale_factors(split.data, split.scale(stage).spread)
    if split.data.spec.method not in UNBLOCKED:
        for span in split.data.layout.known_spans(stage).values():
            weights[span] /= max(int(np.count_nonzero(weights[span])), 1) ** 0.5
    return weights


def _axes(split: Split, stage: int, size: MonitorSize) -> tuple[Array, Array]:
    """Runs PCA on the weighted features. A wide stage reuses its covariance's factors."""
    rows, weights = split.monitored(stage), _weights(split, stage)
    if size.components < size.factors:
        rows = split.covariance(stage, size.factors).factors.T * split.process.freedom**0.5
    if len(rows) <= len(weights):
        return principal_axes(rows * weights, size.components)
    squares, axes = spectrum(rows.T @ rows * weights * weights[:, None])  # avoids a weighted copy
    return squares[: size.components], axes[:, : size.components]


def _build(
    split: Split, stage: int, covariance: Covariance, weights: Array, rotation: Array
) -> MspcModel:
    rows, freedom = split.monitored(stage), split.process.freedom
    spans = list(split.data.layout.known_spans(stage).values())
    block_scores = [rows[:, span] @ rotation[span] for span in spans]
    scores = np.sum(block_scores, axis=0)
    whitening = _whitening(scores, freedom)
    loadings = (scores @ whitening).T @ rows / freedom
    totals = column_squares(rows) / freedom * weights**2
    left_over = totals - ((loadings * weights) ** 2).sum(axis=0)

    def residual_dimension(span: slice) -> int:
        has_residual = left_over[span].sum() > _NO_RESIDUAL * totals[span].sum()
        return int(np.count_nonzero(weights[span])) if has_residual else 0

    dimensions = [whitening.shape[1], *[residual_dimension(slice(None))] * 2]
    block_whitening = []
    for span, part in zip(spans, block_scores, strict=True):
        block_whitening.append(rotation[span] @ whitening @ _whitening(part @ whitening, freedom))
        dimensions += [block_whitening[-1].shape[1], residual_dimension(span)]
    bounds = np.array([0, *(span.stop for span in spans)])
    by_block, sizes = tuple(block_whitening), np.array(dimensions)
    return MspcModel(covariance, weights, rotation, whitening, loadings, bounds, by_block, sizes)


def _whitening(scores: Array, freedom: int) -> Array:
    lengths = np.linalg.norm(scores, axis=0)
    inverse = ratio(1.0, np.where(lengths > 1e-9 * lengths.max(initial=0), lengths, 0.0))
    squares, axes = principal_axes(scores * inverse, scores.shape[1])
    kept = squares > 1e-10
    return np.asarray(inverse[:, None] * axes[:, kept] * np.sqrt(freedom / squares[kept]))
