"""The short account of a model: accuracy per stage, limits, and what to beware of."""

from collections.abc import Iterator

import numpy as np

from engine.arrays import Array, ratio
from engine.learner import Learner
from engine.monitoring.limits import NORMAL_QUANTILE
from engine.monitoring.monitor import VOTERS
from engine.reporting.notices import notices
from engine.reporting.schemas import (
    MethodScore,
    OutputAccuracy,
    StageLimits,
    StageSummary,
    Summary,
)
from engine.sample import squares_about_mean
from engine.training import TrainedStage
from engine.validation.choice import pooled_q2


def number(value: float | Array) -> float | None:
    return float(value) if np.isfinite(value) else None


def with_nulls(matrix: Array) -> list[list[float | None]]:
    return [[None if cell != cell else cell for cell in row] for row in matrix.tolist()]


def summarise(learner: Learner, trained: list[TrainedStage], rare_grades: list[str]) -> Summary:
    design = learner.design
    counts, unmeasured = np.bincount(design.grades).tolist(), design.unmeasured_by_grade()
    return Summary(
        rows=len(design.grades),
        rows_without_outputs=int((~design.labelled).sum()) if design.spec.outputs else 0,
        grades=dict(zip(design.grade_names, counts, strict=True))
        if design.spec.grade_column
        else {},
        stages=[_stage(learner, stage) for stage in trained],
        unmeasured_by_grade=unmeasured,
        warnings=list(notices(learner, trained, rare_grades, unmeasured)),
    )


def _stage(learner: Learner, trained: TrainedStage) -> StageSummary:
    stage = trained.stage
    t2, spe, residual_t2 = map(number, stage.limits.values[:VOTERS])
    comparison = [
        MethodScore(method=method, components=max(c.components for c in own), q2=pooled_q2(own))
        for method, own in trained.comparison.items()
        if own
    ]
    return StageSummary(
        stage=stage.number,
        method=trained.method,
        blocks=list(learner.design.layout.known_spans(stage.number)),
        components=trained.components,
        monitor_components=stage.monitor.whitening.shape[1],
        q2=pooled_q2(trained.comparison[trained.method]),
        outputs=dict(_accuracies(learner, trained)),
        comparison=comparison,
        limits=StageLimits(t2=t2, spe=spe, residual_t2=residual_t2),
        held_out_alarm_rate=trained.calibration.alarm_rate,
        abnormal_rows=learner.design.row_numbers[trained.calibration.abnormal[:100]].tolist(),
    )


def _accuracies(learner: Learner, trained: TrainedStage) -> Iterator[tuple[str, OutputAccuracy]]:
    """R² and Q² cover the same rows, and are against the mean over all grades."""
    design, stage = learner.design, trained.stage
    if not stage.outputs:
        return
    rows = trained.comparison[trained.method][0].trial.rows
    for predictor in stage.outputs:
        regression = predictor.regression
        totals = squares_about_mean(design.cells(rows, regression.columns))
        misfit = np.zeros(len(totals))
        for chunk in design.chunks(np.sort(rows)):
            values, grades = design.take(chunk), design.grades[chunk]
            inputs = stage.scale.standardise(values[:, : len(stage.scale.spread)], grades)
            fitted = regression.predict(inputs, grades, stage.monitor.covariance)
            misfit += np.nansum((values[:, regression.columns] - fitted) ** 2, axis=0)
        for index, name in enumerate(regression.names):
            errors = trained.errors[name]
            press = np.nansum(errors**2)
            yield (
                name,
                OutputAccuracy(
                    r2=number(1 - ratio(misfit[index], totals[index], np.nan)),
                    q2=number(1 - ratio(press, totals[index], np.nan)),
                    rmsecv=number(np.sqrt(ratio(press, (~np.isnan(errors)).sum(), np.nan))),
                    interval=NORMAL_QUANTILE * predictor.deviations[index],
                ),
            )
