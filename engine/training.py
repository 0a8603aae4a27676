"""From a table and a spec to a model: cross-validate, choose, fit on all rows, calibrate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.arrays import Array
from engine.calibration import Calibration, calibrate, correlation_of, with_intervals
from engine.design import Design
from engine.learner import Learner, MonitorPlan, Study
from engine.regression import Predictor
from engine.stage import Stage
from engine.tasks import Solution, Task, forecast_tasks, output_tasks
from engine.validation.choice import Choice, choose, pooled_q2
from engine.validation.held_out import HeldOut, cross_validate

Progress = Callable[[float], Any]

# In order of preference: a later one has to be better, not merely as good.
_CANDIDATES = ("mbpls", "pls", "network", "block_pls", "path")


@dataclass(frozen=True)
class TrainedStage:
    """A stage with the evidence behind it, which the report draws on."""

    stage: Stage
    method: str
    comparison: dict[str, list[Choice]]  # every method that was cross-validated
    solutions: list[Solution]  # of the chosen method's tasks
    description: Solution | None  # the fit behind the monitor, where there are no outputs
    calibration: Calibration
    errors: dict[str, Array]  # each output's, held out

    @property
    def components(self) -> int:
        fits = [*self.solutions, *filter(None, [self.description])]
        return max((solution.fit.components for solution in fits), default=0)


def train_stages(design: Design, progress: Progress) -> tuple[Learner, list[TrainedStage]]:
    stages = design.layout.network.stages
    learner = Learner(Study.of(design))
    plans = {stage: learner.plan_monitor(stage) for stage in stages}
    candidates = {
        stage: {method: output_tasks(design, stage, method) for method in _methods(design, stage)}
        for stage in stages
    }
    forecasts = {stage: forecast_tasks(design, stage) for stage in stages}
    tasks = [task for own in candidates.values() for tasks in own.values() for task in tasks]
    tasks += [task for own in forecasts.values() for task in own]
    progress(0.05)
    held_out = cross_validate(learner.study, plans, tasks, lambda done: progress(0.05 + 0.8 * done))
    trained = []
    for stage in stages:
        own = candidates[stage], forecasts[stage]
        trained.append(_finish(learner, stage, plans[stage], *own, held_out))
        progress(0.85 + 0.15 * len(trained) / len(stages))
    return learner, trained


def _methods(design: Design, stage: int) -> list[str]:
    """The methods to cross-validate. One unblocked model is always there to compare with."""
    spec, network = design.spec, design.layout.network
    if not spec.outputs:
        return [spec.method.replace("auto", "mbpca")]
    one_block = len(network.known(stage)) == 1
    if spec.method != "auto":
        is_unblocked = one_block and spec.method in ("mbpls", "block_pls")
        return list(dict.fromkeys([spec.method] if is_unblocked else [spec.method, "pls"]))
    return [m for m in _CANDIDATES if not (one_block and m in ("pls", "block_pls"))]


def _finish(
    learner: Learner,
    number: int,
    plan: MonitorPlan,
    candidates: dict[str, list[Task]],
    forecasts: list[Task],
    held_out: HeldOut,
) -> TrainedStage:
    design, spec = learner.design, learner.design.spec
    comparison = {
        method: [_choose(learner, task, held_out) for task in tasks]
        for method, tasks in candidates.items()
    }
    method = next(iter(comparison))
    if spec.method == "auto":
        method = max(comparison, key=lambda name: round(pooled_q2(comparison[name]) or 0.0, 6))
    monitor, scale = learner.monitor(number, plan), learner.scale(number)
    errors: dict[str, Array] = {}

    def predictors(choices: list[Choice]) -> tuple[Predictor, ...]:
        found = []
        for choice in choices:
            own, start = choice.trial.errors(choice.components), 0
            for regression in learner.solve(choice.task, choice.components).regressions(
                design, scale
            ):
                part = own[:, start : start + len(regression.names)]
                start += len(regression.names)
                found.append(
                    with_intervals(regression, design, monitor.covariance, choice.trial.rows, part)
                )
                if not choice.task.is_forecast:
                    errors.update(zip(regression.names, part.T, strict=True))
        return tuple(found)

    outputs = predictors(comparison[method])
    specified = tuple(name for name in errors if name in spec.specifications)
    calibration = calibrate(learner, number, monitor, held_out)
    stage = Stage(
        number=number,
        scale=scale,
        monitor=monitor,
        limits=calibration.limits,
        outputs=outputs,
        forecasts=predictors([_choose(learner, task, held_out) for task in forecasts]),
        specified=specified,
        error_correlation=correlation_of(np.array([errors[n] for n in specified], ndmin=2).T),
    )
    describing = None if spec.outputs else learner.monitor_task(number)
    return TrainedStage(
        stage=stage,
        method=method,
        comparison=comparison,
        solutions=[learner.solve(choice.task, choice.components) for choice in comparison[method]],
        description=learner.solve(describing, plan.components) if describing else None,
        calibration=calibration,
        errors=errors,
    )


def _choose(learner: Learner, task: Task, held_out: HeldOut) -> Choice:
    design, trial = learner.design, held_out.trials[task]
    fixed = None if task.is_forecast else design.spec.components
    return choose(task, trial, fixed, design.cells(trial.rows, trial.columns))
