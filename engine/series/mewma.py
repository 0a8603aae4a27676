"""Fits the multivariate EWMA (MEWMA) charts behind a stream's alarms, and their control limits."""

from itertools import pairwise

import numpy as np

from engine.data.rare_states import rare_states, with_states_balanced
from engine.data.training_set import TrainingSet
from engine.fitted.mewma import EwmaChart, MewmaModel
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, root_of
from engine.numerics.covariance import Covariance, estimate, factor_count
from engine.numerics.threads import in_threads
from engine.series.clock import Clock
from engine.series.slow_features import find_slow_features, levels, smoothed
from engine.training.limits import calibrated_limit

_WEIGHTS = 1.0, 0.3, 0.05
_SLOW = 0.1
# A chart with a weight below `_SLOW` needs this many independent values for each feature.
_FEWEST_SLOW = 2.5
_SLOW_MARGIN = 1.3  # widens the limit of such a chart, whose false alarms last long
_SHARE_OF_TAIL = 0.2  # each chart's share of the false alarm rate
_FOLDS = 10
_FEWEST_ROWS = 20
_MOST_CELLS = 4_000_000
_STRETCHES = 50
_SHORTEST_STRETCH = 100


def fit_mewma(data: TrainingSet, clock: Clock, stage: Stage) -> MewmaModel | None:
    """Returns None for a too short or constant history. Streams then alarm by the fault flag."""
    features = _monitored(data)
    picked, runs = _stretches(clock, len(features))
    if len(picked) < _FEWEST_ROWS or not stage.scale.spread[features].any():
        return None
    rows = stage.scale.of(features).standardise(data.cells(picked, features), data.grades[picked])
    rows = _imputed(rows, stage.monitor.covariance.among(features))
    slow = find_slow_features(rows, runs)
    scores = rows @ slow.rotation
    deviations = rows - slow.normal(scores, levels(scores, runs, slow.gains))
    states = {
        int(np.searchsorted(features, feature)): share
        for feature, share in rare_states(data).items()
        if feature in features
    }
    tail, enough = _SHARE_OF_TAIL * (1 - data.spec.confidence), _FEWEST_SLOW * len(features)
    weights = [w for w in _WEIGHTS if w > _SLOW or len(rows) * w / 2 >= enough]
    charts = in_threads(lambda w: _calibrated(smoothed(deviations, w), w, states, tail), weights)
    return MewmaModel(features, slow, tuple(charts))


def _monitored(data: TrainingSet) -> Indices:
    """The unlagged features, except those that are missing in most rows."""
    unlagged = (index for index, feature in enumerate(data.layout.features) if not feature.lag)
    kept = [i for i in unlagged if not (data.gappy[i] and np.isnan(data.values[:, i]).mean() > 0.5)]
    return np.array(kept, dtype=np.int64)


def _stretches(clock: Clock, width: int) -> tuple[Indices, list[slice]]:
    """The rows to fit, and their runs. A long history is sampled in evenly spaced periods."""
    count = len(clock.rows)
    length = max(_MOST_CELLS // max(width, 1) // _STRETCHES, _SHORTEST_STRETCH)
    picked = np.arange(count)
    if count > _STRETCHES * length:
        firsts = np.linspace(0, count - length, _STRETCHES).astype(np.int64)
        picked = (firsts[:, None] + np.arange(length)).ravel()
    starts = np.flatnonzero(np.isin(picked, clock.starts) | (np.diff(picked, prepend=-2) > 1))
    return clock.rows[picked], [slice(*ends) for ends in pairwise([*starts, len(picked)])]


def _imputed(rows: Array, covariance: Covariance) -> Array:
    """Draws missing values given the rest of the row. Their means would overstate correlations."""
    if not np.isnan(rows.sum()):
        return rows
    draw, factors = np.random.RandomState(0).standard_normal, covariance.factors
    noise = draw((len(rows), factors.shape[1])) @ factors.T + draw(rows.shape) * covariance.noise
    return np.where(np.isnan(rows), covariance.complete(rows - noise) + noise, rows)


def _calibrated(means: Array, weight: float, states: dict[int, float], tail: float) -> EwmaChart:
    parts, factors = np.array_split(means, _FOLDS), factor_count(*means.shape)
    roots = parts if factors else [root_of(part.T @ part) for part in parts]

    def fitted(without: int | None) -> Covariance:
        count = len(means) - (0 if without is None else len(parts[without]))
        rows = np.vstack([part for fold, part in enumerate(roots) if fold != without])
        return estimate(with_states_balanced(rows, states), count, factors)

    held_out = [fitted(fold).distances(part) for fold, part in enumerate(parts)]
    limit = calibrated_limit(np.concatenate(held_out), tail)
    return EwmaChart(weight, fitted(None), limit * (1 if weight > _SLOW else _SLOW_MARGIN))
