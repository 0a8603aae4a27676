"""Builds a model's summary: each stage's accuracy and control limits, and the warnings."""

from collections.abc import Container, Iterator

import numpy as np

from engine.data.standardising import squares_about_mean
from engine.fitted.mewma import MewmaModel
from engine.modes.learning import TrainedModes
from engine.numerics.arrays import Array, ratio
from engine.reporting.baselines import BaselineErrors, baseline_notices
from engine.reporting.history import history_notices, sensitivities
from engine.reporting.modes import (
    mode_notices,
    stage_limits,
    summarise_modes,
    worst_sensitivities,
)
from engine.reporting.notices import notices
from engine.reporting.schemas import (
    MethodScore,
    NonlinearSummary,
    OutputAccuracy,
    SetAsidePeriod,
    StageSummary,
    Summary,
)
from engine.reporting.series import of_repeated_times, series_notices, summarise_series
from engine.series.learning import TrainedDynamics
from engine.spec.schema import Spec
from engine.training.choice import Choice, pooled_q2
from engine.training.split import Split
from engine.training.trained import TrainedStage


def number(value: float | Array) -> float | None:
    return float(value) if np.isfinite(value) else None


def with_nulls(matrix: Array) -> list[list[float | None]]:
    return [[None if cell != cell else cell for cell in row] for row in matrix.tolist()]


def summarise(
    whole: Split,
    trained: list[TrainedStage],
    rare_grades: list[str],
    in_time: TrainedDynamics | None,
    periods: list[SetAsidePeriod],
    mewma: MewmaModel | None,
    modes: TrainedModes | None,
) -> Summary:
    data, last = whole.data, trained[-1].stage
    counts, unmeasured = np.bincount(data.grades).tolist(), data.unmeasured_by_grade()
    rules = BaselineErrors(whole, np.unique(np.concatenate([each.tested for each in trained])))
    logarithms = in_time.logarithms if in_time else data.logarithms
    stages = [_stage(whole, stage, rules, periods, logarithms) for stage in trained]
    # Each output's error comes from the last stage that predicts it.
    errors = {n: (o.rmsecv, o.baseline_rmsecv) for s in stages for n, o in s.outputs.items()}
    warnings, series = list(notices(whole, trained, rare_grades, unmeasured)), None
    whole.release_rows()
    described = list(summarise_modes(modes)) if modes else []
    is_by_mode = modes and not modes.modes.expects_new
    sensitivity = worst_sensitivities(described) if is_by_mode else sensitivities(data, last)
    # Changes of mode are no drift, so the commonest mode is searched for that.
    steady = (modes.parts[0].read(), modes.modes.modes[0].stages[-1]) if modes else (data, last)
    warnings += history_notices(*steady, periods, sensitivity, bool(is_by_mode))
    warnings += mode_notices(modes, described) if modes else ()
    charts = [mode.mewma for mode in modes.modes.modes] if modes else [mewma]
    wandering = [each.wandering for each in charts if each]
    warnings += of_repeated_times(data)
    if in_time:
        series = summarise_series(data, in_time)
        errors = {n: (o.rmse, o.baseline_rmse) for s in series.stages for n, o in s.outputs.items()}
        warnings += series_notices(data, in_time)
    return Summary(
        rows=len(data.grades),
        rows_without_outputs=int((~data.has_output).sum()) if data.spec.outputs else 0,
        grades=dict(zip(data.grade_names, counts, strict=True)) if data.spec.grade_column else {},
        stages=stages,
        unmeasured_by_grade=unmeasured,
        warnings=[*warnings, *baseline_notices(data.spec, errors)],
        series=series,
        idle_rows=len(data.idle_row_numbers),
        set_aside=periods,
        sensitivity=sensitivity,
        modes=described or None,
        wandering=data.layout.sources(np.unique(np.hstack(wandering))) if wandering else None,
    )


def _stage(
    whole: Split,
    trained: TrainedStage,
    rules: BaselineErrors,
    periods: list[SetAsidePeriod],
    logarithms: Container[str],
) -> StageSummary:
    stage = trained.stage
    outputs = dict(_accuracies(whole, trained, rules, logarithms))
    shares = [each.q2 for each in outputs.values() if each.q2 is not None]
    q2 = float(np.mean(shares)) if shares else None
    comparison = _comparison(whole.data.spec, trained)
    is_per_response = _is_per_response(trained.choices)
    if trained.choices and not (whole.data.spec.nonlinear or whole.data.spec.ranges):
        q2 = pooled_q2(trained.choices)
    if outputs and not trained.choices:  # with `series`, each output has a response of its own
        is_per_response = len(outputs) > 1
        about = {"method": trained.method, "components": trained.components}
        comparison = [MethodScore(**about, q2=q2, per_response=is_per_response)]
    return StageSummary(
        stage=stage.number,
        method=trained.method,
        blocks=list(whole.data.layout.known_spans(stage.number)),
        components=trained.components,
        monitor_components=stage.monitor.whitening.shape[1],
        q2=q2,
        outputs=outputs,
        comparison=comparison,
        limits=stage_limits(stage),
        held_out_alarm_rate=trained.calibration.alarm_rate,
        abnormal_rows=abnormal_rows(whole, trained, periods)[:100],
        per_response=is_per_response,
        baseline_q2=rules.q2(trained.errors),
    )


def _comparison(spec: Spec, trained: TrainedStage) -> list[MethodScore]:
    scores = {
        method: MethodScore(
            method=method,
            components=max(c.components for c in choices),
            q2=pooled_q2(choices),
            per_response=_is_per_response(choices),
        )
        for method, choices in trained.comparison.items()
        if choices
    }
    for method, (leader, factor, components, folds) in trained.dropped.items():
        q2 = 1 - factor * (1 - (scores[leader].q2 or 0.0))
        is_alone = spec.per_response and scores[leader].per_response
        scores[method] = MethodScore(
            method=method, components=components, q2=q2, per_response=is_alone, folds=folds
        )
    return list(scores.values())


def abnormal_rows(whole: Split, trained: TrainedStage, periods: list[SetAsidePeriod]) -> list[int]:
    """Lists the outliers. Clients look for them here, so spikes set aside are included."""
    spikes = [each.first_row for each in periods if each.cause == "upset" and each.rows == 1]
    return [*spikes, *whole.data.row_numbers[trained.calibration.abnormal].tolist()]


def _is_per_response(choices: list[Choice]) -> bool:
    return len(choices) > 1 and all(len(choice.task.columns) == 1 for choice in choices)


def _accuracies(
    whole: Split, trained: TrainedStage, rules: BaselineErrors, logarithms: Container[str]
) -> Iterator[tuple[str, OutputAccuracy]]:
    """R² and Q² cover the same rows, and are against the mean over all grades."""
    data = whole.data
    for name, output in trained.outputs.items():
        results = data.results(data.names.index(name))[trained.tested]
        is_tested = ~np.isnan(output.errors)
        total, count = squares_about_mean(results[is_tested, None])[0], is_tested.sum()
        errors = output.fitted_errors, output.errors, output.linear_errors
        misfit, press, linear = (np.nansum(each[is_tested] ** 2) for each in errors)
        accuracy = OutputAccuracy(
            r2=number(1 - ratio(misfit, total, np.nan)),
            q2=number(1 - ratio(press, total, np.nan)),
            rmsecv=number(np.sqrt(ratio(press, count, np.nan))),
            interval=output.interval,
            baseline_rmsecv=rules.rmse(name),
        )
        if data.spec.nonlinear:
            accuracy.nonlinear = NonlinearSummary(
                transform="log" if name in logarithms else None,
                power_law=output.has_power_law,
                families=output.shares,
                spread_varies=output.spread_varies,
                linear_rmsecv=number(np.sqrt(ratio(linear, count, np.nan))),
            )
        yield name, accuracy
