"""From a table and a spec to a model. Start here to follow a table through training."""

from collections.abc import Callable
from typing import Any

from engine.data.table import Table
from engine.data.training_set import read_training_set
from engine.fitted.parameters import Parameters
from engine.fitted.stage import Stage
from engine.model import Model
from engine.reporting.report import build_report
from engine.reporting.summary import summarise
from engine.spec.schema import Spec
from engine.storage.contents import Contents
from engine.storage.model_file import write
from engine.training.calibration import calibrate
from engine.training.choice import choose_components, choose_method
from engine.training.cross_validation import cross_validate
from engine.training.held_out import HeldOut
from engine.training.intervals import error_correlation, fit_predictors
from engine.training.monitors import fit_monitor
from engine.training.plans import Plan, plan_stage
from engine.training.split import Split
from engine.training.tasks import description_task
from engine.training.trained import TrainedStage

Progress = Callable[[float], Any]


def train(
    table: Table,
    spec: Spec,
    *,
    progress: Progress = lambda done: None,
    dataset_hash: str | None = None,
) -> Model:
    """Fit every stage of the spec to a table of columns. `progress` hears the share done so far.

    `dataset_hash` is kept in the model, to say what it was trained on.
    Folds and permutations run through joblib, so `joblib.parallel_config` spreads them out.
    """
    data = every_grade = read_training_set(table, spec)

    # Grades with rows enough get centres of their own. A model pooled over all serves the others.
    pooled, begun = [], 0.0
    if spec.grade_column:
        data, begun = every_grade.common_grades(), 0.5
        pooled = _train_stages(Split.whole(every_grade.pooled()), lambda done: progress(done / 2))
    whole = Split.whole(data)
    trained = _train_stages(whole, lambda done: progress(begun + (1 - begun) * done))

    rare_grades = [name for name in every_grade.grade_names if name not in data.grade_names]
    summary = summarise(whole, trained, rare_grades)
    report = build_report(whole, trained, summary).model_dump_json().encode()
    parameters = Parameters(
        spec=spec,
        grades=tuple(data.grade_names),
        unmeasured_by_grade=summary.unmeasured_by_grade,
        stages=tuple(each.stage for each in trained),
        pooled_stages=tuple(each.stage for each in pooled),
    )
    # Through the stored form, so that a fresh model and a reloaded one answer alike to the bit.
    return Model.from_bytes(write(Contents(parameters, summary, dataset_hash, report)))


def _train_stages(whole: Split, progress: Progress) -> list[TrainedStage]:
    """Plan each stage, cross-validate all plans in one pass over the folds, then finish each."""
    plans = [plan_stage(whole, stage) for stage in whole.data.layout.network.stages]
    progress(0.05)
    held_out = cross_validate(whole, plans, lambda done: progress(0.05 + 0.8 * done))
    trained = []
    for plan in plans:
        trained.append(_finish_stage(whole, plan, held_out))
        progress(0.85 + 0.15 * len(trained) / len(plans))
    return trained


def _finish_stage(whole: Split, plan: Plan, held_out: HeldOut) -> TrainedStage:
    """Choose by the held-out rows, fit on all rows, and calibrate by the held-out rows."""
    data, spec = whole.data, whole.data.spec
    comparison = {
        method: choose_components(data, tasks, held_out)
        for method, tasks in plan.candidates.items()
    }
    method = choose_method(spec, comparison)
    to_forecast = choose_components(data, plan.forecasts, held_out)

    monitor = fit_monitor(whole, plan.stage, plan.monitor)
    outputs, errors = fit_predictors(whole, comparison[method], monitor.covariance)
    forecasts, _ = fit_predictors(whole, to_forecast, monitor.covariance)
    fits = [whole.fit(choice.task, choice.components) for choice in comparison[method]]
    if not spec.outputs:
        fits = [whole.fit(description_task(data, plan.stage), plan.monitor.components)]

    calibration = calibrate(whole, plan.stage, monitor, held_out)
    specified = tuple(name for name in errors if name in spec.specifications)
    stage = Stage(
        number=plan.stage,
        scale=whole.scale(plan.stage),
        monitor=monitor,
        limits=calibration.limits,
        outputs=outputs,
        forecasts=forecasts,
        specified=specified,
        error_correlation=error_correlation([errors[name] for name in specified]),
    )
    return TrainedStage(stage, method, comparison, fits, calibration, errors)
