"""The short account of a model: accuracy per stage, limits, and what to beware of."""

from collections.abc import Iterator

import numpy as np

from engine.arrays import Array, ratio
from engine.design import FEWEST_ROWS
from engine.learner import Learner
from engine.monitoring.limits import NORMAL_QUANTILE
from engine.monitoring.monitor import VOTERS
from engine.names import listing
from engine.reporting.schemas import (
    MethodScore,
    Notice,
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
    counts = np.bincount(design.grades).tolist()
    return Summary(
        rows=len(design.grades),
        rows_without_outputs=int((~design.labelled).sum()) if design.spec.outputs else 0,
        grades=dict(zip(design.grade_names, counts, strict=True))
        if design.spec.grade_column
        else {},
        stages=[_stage(learner, stage) for stage in trained],
        warnings=[
            *_data_warnings(learner, rare_grades),
            *(notice for stage in trained for notice in _stage_warnings(learner, stage)),
        ],
    )


def _components(trained: TrainedStage) -> int:
    fits = [*trained.solutions, *filter(None, [trained.description])]
    return max((solution.fit.components for solution in fits), default=0)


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
        components=_components(trained),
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


def _data_warnings(learner: Learner, rare_grades: list[str]) -> Iterator[Notice]:
    design, spec = learner.design, learner.design.spec
    features = zip(design.layout.features, learner.process.scale.spread, strict=False)
    if constant := [
        feature.column for feature, spread in features if not spread and not feature.lag
    ]:
        message = f"These inputs are constant and take no part in the fit: {listing(constant)}."
        yield Notice(code="constant_input", message=message, columns=constant)
    if spec.outputs:
        spreads = dict(zip(design.names, learner.labelled.scale.spread, strict=True))
        if constant := [name for name in spec.outputs if not spreads[name]]:
            message = f"These outputs are constant and are predicted as such: {listing(constant)}."
            yield Notice(code="constant_output", message=message, columns=constant)
    needed = round(3 / (1 - spec.confidence))
    if len(design.grades) < needed:
        yield Notice(
            code="too_few_rows",
            message=f"{len(design.grades)} rows are too few to promise a confidence of "
            f"{spec.confidence:g}, which takes about {needed}. The limits rest on a fitted "
            "distribution and may alarm more or less often than stated.",
        )
    if rare_grades:
        yield Notice(
            code="rare_grades",
            message=f"Grades {listing(rare_grades)} have under {FEWEST_ROWS} usable rows. Their "
            "samples are scored by a second model, pooled over all grades.",
        )
    for block in spec.blocks:
        if block.lags and block.name not in design.layout.spans:
            message = f"Block {block.name!r} is never an input, so its lags are not used."
            yield Notice(code="unused_lags", message=message)


def _stage_warnings(learner: Learner, trained: TrainedStage) -> Iterator[Notice]:
    spec, stage = learner.design.spec, trained.stage.number
    if spec.components and (found := _components(trained)) < spec.components:
        yield Notice(
            code="components_reduced",
            message=f"Stage {stage} has rank for {found} of the {spec.components} components.",
        )
    for solution in filter(None, [*trained.solutions, trained.description]):
        unsettled = [a for a, c in enumerate(solution.fit.convergence, 1) if not c.converged]
        if unsettled:
            cap = solution.fit.convergence[unsettled[0] - 1].iterations
            yield Notice(
                code="not_converged",
                message=f"At stage {stage}, components {listing(unsettled)} did not converge in "
                f"{cap} iterations. Raise `max_iterations` or `tolerance`, or use fewer.",
            )
    if count := len(trained.calibration.abnormal):
        yield Notice(
            code="abnormal_rows",
            message=f"At stage {stage}, {count} training rows look abnormal. If they were not "
            "normal operation, put them in `exclude_rows` and train again for tighter limits.",
        )
