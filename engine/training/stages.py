"""Trains every stage of a training set, leaving time aside."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from engine.data.training_set import TrainingSet
from engine.fitted.regression import NORMAL_QUANTILE
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices
from engine.numerics.memory import give_back
from engine.numerics.threads import in_threads
from engine.scoring.output_scales import OutputScale
from engine.training.calibration import calibrate
from engine.training.choice import choose_components, choose_method, compare_methods
from engine.training.cross_validation import cross_validate
from engine.training.held_out import HeldOut
from engine.training.intervals import error_correlation, fit_predictors
from engine.training.monitors import fit_monitor
from engine.training.nonlinear import fit_nonlinear_outputs
from engine.training.plans import Plan, plan_stage
from engine.training.split import Split
from engine.training.tasks import description_task
from engine.training.trained import TrainedOutput, TrainedStage

Progress = Callable[[float], Any]


def train_stages(whole: Split, progress: Progress) -> list[TrainedStage]:
    """Plan each stage, cross-validate all plans in one pass over the folds, then finish each."""
    plans = [plan_stage(whole, stage) for stage in whole.data.layout.network.stages]
    progress(0.05)
    if whole.folds_are_large:
        whole.release_rows()
    else:
        whole.prepare()  # now, before the folds' results take up memory
    held_out = cross_validate(whole, plans, lambda done: progress(0.05 + 0.8 * done))
    give_back()
    each = in_threads if whole.prepare() else map
    trained: list[TrainedStage] = []
    for finished in each(lambda plan: _finish_stage(whole, plan, held_out), plans[::-1]):
        trained.insert(0, finished)  # the last stage takes longest, and so starts first
        progress(0.85 + 0.15 * len(trained) / len(plans))
    return trained


def _finish_stage(whole: Split, plan: Plan, held_out: HeldOut) -> TrainedStage:
    """Chooses the model by cross-validation, fits it on all rows, and calibrates its limits."""
    data, spec = whole.data, whole.data.spec
    comparison = compare_methods(spec, plan, held_out)
    method = choose_method(data, comparison)
    to_forecast = choose_components(spec, plan.forecasts, held_out)

    monitor = fit_monitor(whole, plan.stage, plan.monitor)
    outputs, errors = fit_predictors(whole, comparison[method], monitor)
    forecasts, _ = fit_predictors(whole, to_forecast, monitor)
    fits = [whole.fit(choice.task, choice.components) for choice in comparison[method]]
    if not spec.outputs:
        fits = [whole.fit(description_task(data, plan.stage), plan.monitor.components)]

    calibration = calibrate(whole, plan.stage, monitor, held_out)
    stage = Stage(
        number=plan.stage,
        scale=whole.scale(plan.stage),
        monitor=monitor,
        limits=calibration.limits,
        outputs=outputs,
        forecasts=forecasts,
        specified=(),
        error_correlation=np.zeros((0, 0)),
    )
    dropped = held_out.dropped[plan.stage]
    tested = comparison[method][0].errors.rows if errors else np.arange(0)
    validated = dict(_validated(data, stage, tested, errors))
    if spec.nonlinear and errors:
        found = list(fit_nonlinear_outputs(whole, stage, comparison[method], tested))
        stage = replace(stage, nonlinear=tuple(part for part, _ in found))
        validated |= {part.output: each for part, each in found}
    trained = TrainedStage(
        stage, method, comparison, dropped, fits, calibration, tested, {}, plan.monitor
    )
    return with_outputs(data, trained, validated)


def with_outputs(
    data: TrainingSet, trained: TrainedStage, outputs: dict[str, TrainedOutput]
) -> TrainedStage:
    """Enters the outputs' errors, with the correlation that the off-spec probability needs."""
    specified = tuple(name for name in outputs if name in data.spec.specifications)
    correlation = error_correlation([outputs[name].errors for name in specified])
    stage = replace(trained.stage, specified=specified, error_correlation=correlation)
    return replace(trained, stage=stage, outputs=outputs)


def _validated(
    data: TrainingSet, stage: Stage, tested: Indices, errors: dict[str, Array]
) -> Iterator[tuple[str, TrainedOutput]]:
    """Each regression's errors. The held-out `errors` are those of what is modelled."""
    order = np.argsort(tested)
    for predictor in stage.outputs:
        regression, parts = predictor.regression, []
        for chunk in data.chunks(tested[order]):
            values, grades = data.take(chunk, len(stage.scale.spread)), data.grades[chunk]
            inputs = stage.scale.standardise(values, grades)
            parts.append(regression.predict(inputs, grades, stage.monitor.covariance))
        fitted = np.vstack(parts)[np.argsort(order)].T
        halves = NORMAL_QUANTILE * predictor.deviations
        for name, column, own, half in zip(
            regression.names, regression.columns, fitted, halves, strict=True
        ):
            modelled = data.values[tested, column]
            if scale := OutputScale.of(name, data.spec, data.logarithms):
                predictions = np.array([modelled - errors[name], own, modelled - errors[name]])
                yield name, TrainedOutput.of(scale, data.results(column)[tested], predictions, half)
            else:
                yield name, TrainedOutput(errors[name], modelled - own, half, errors[name])
