"""Control limits and prediction intervals for each time point, from replaying held-out batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from engine.batches import tails
from engine.batches.schedule import FeatureSchedule
from engine.data.folds import grade_is_learnt
from engine.fitted.batches import TimeVaryingLimits
from engine.fitted.limits import GapFactors, Limits
from engine.fitted.regression import NORMAL_QUANTILE, CalibratedRegression
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, Mask, row_squares
from engine.scoring.estimates import Coefficients, Estimator
from engine.training.intervals import deviations_of
from engine.training.limits import robust_limits
from engine.training.monitors import fit_monitor
from engine.training.split import Split
from engine.training.trained import TrainedStage

Key = tuple[int, int]  # a stage and a time point


class HeldOutScores(NamedTuple):
    statistics: Array  # batches x statistics
    errors: Array  # batches x outputs


def fit_time_varying_limits(
    whole: Split, trained: Sequence[TrainedStage], schedule: FeatureSchedule, is_odd: Mask
) -> tuple[dict[Key, TimeVaryingLimits], Array]:
    """Also returns each batch's worst held-out ratio of a statistic to its limit. Odd batches
    do not count towards the limits."""
    spec, stages = whole.data.spec, {each.stage.number: each.stage for each in trained}
    tested = np.flatnonzero(grade_is_learnt(whole.data, whole.folds))
    by_fold = [tested[whole.folds[tested] == fold] for fold in np.unique(whole.folds[tested])]
    folds = Parallel()(delayed(_replay)(whole, trained, schedule, rows) for rows in by_fold)
    order = np.argsort(np.concatenate(by_fold))
    scores = {
        key: HeldOutScores(*(np.vstack(parts)[order] for parts in zip(*each, strict=True)))
        for key, *each in zip(schedule.keys, *folds, strict=True)
    }

    is_used = ~is_odd[tested]
    limits = {
        key: _limits(stages[key[0]], schedule.pending(*key), each.statistics[is_used], spec.limits)
        for key, each in scores.items()
    }
    worst = np.max([limits[key].severity(each.statistics) for key, each in scores.items()], 0)
    factor = 1.0
    if spec.limits == "calibrated":
        factor = tails.tail_limit(worst[is_used], tails.PARTS * (1 - spec.confidence))
    severities = np.zeros(len(whole.folds))
    severities[tested] = worst / factor

    half_widths = _half_widths(stages, scores, schedule)
    found = {k: TimeVaryingLimits(limits[k].values * factor, half_widths[k]) for k in scores}
    return found, severities


def _replay(
    whole: Split, trained: Sequence[TrainedStage], schedule: FeatureSchedule, rows: Indices
) -> list[HeldOutScores]:
    """Scores one fold's batches at every key, after imputing their own missing data."""
    data, split, found = whole.data, whole.without(int(whole.folds[rows[0]])), []
    values, grades = data.take(rows), data.grades[rows]
    for each in trained:
        stage, scale = each.stage.number, split.scale(each.stage.number)
        monitor = fit_monitor(split, stage, each.monitor_size)
        fits = (split.fit(choice.task, choice.components) for choice in each.choices)
        regressions = [part for fit in fits for part in fit.regressions(data, scale)]
        predictors = tuple(CalibratedRegression(r, np.zeros(len(r.names))) for r in regressions)
        observed = values[:, [column for each in regressions for column in each.columns]]
        features = scale.standardise(values[:, : len(scale.spread)], grades)
        features = monitor.covariance.complete(features) * (scale.spread > 0)
        outputs = Coefficients(predictors, monitor.covariance, len(scale.centres))
        for point in schedule.time_points[stage]:
            pending = schedule.pending(stage, point) & (scale.spread > 0)
            gap = monitor.covariance.gap(np.flatnonzero(pending))
            filled = gap.fill(features)
            statistics = np.array([row_squares(part) for part in monitor.parts(filled, pending)])
            predicted = outputs.intercepts[grades] + Estimator(outputs, gap).offsets(features)
            found.append(HeldOutScores(statistics.T, observed - predicted))
    return found


def _limits(stage: Stage, pending: Array, statistics: Array, kind: str) -> Limits:
    """The limits for one time point alone. A statistic with no data yet has no limit."""
    monitor, shares = stage.monitor, stage.limits.tails
    missing = np.flatnonzero(pending & (stage.scale.spread > 0))
    factors = GapFactors(monitor, shares).of(monitor.covariance.gap(missing))
    if kind == "textbook":
        return Limits(stage.limits.values * factors, shares)
    return Limits(robust_limits(monitor, statistics, shares).values + 0 * factors, shares)


def _half_widths(
    stages: dict[int, Stage], scores: dict[Key, HeldOutScores], schedule: FeatureSchedule
) -> dict[Key, Array]:
    """No interval is narrower than a later one: if narrow by chance, it would cover too little."""
    later: dict[str, float] = {}
    found = {}
    for key in reversed(schedule.keys):
        predictors = stages[key[0]].outputs
        names = [name for predictor in predictors for name in predictor.regression.names]
        deviations = np.concatenate([np.zeros(0), *(each.deviations for each in predictors)])
        if names and schedule.pending(*key).any():
            deviations = deviations_of(scores[key].errors, None)
        found[key] = np.maximum(NORMAL_QUANTILE * deviations, [later.get(n, 0.0) for n in names])
        if schedule.is_default(*key):
            later |= zip(names, found[key].tolist(), strict=True)
    return found
