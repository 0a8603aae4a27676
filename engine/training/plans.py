"""Lists the fits that a stage needs, before any fold is held out."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from engine.data.training_set import TrainingSet
from engine.methods import BLOCKWISE
from engine.training.monitors import MonitorSize, size_monitor
from engine.training.split import Split
from engine.training.tasks import Task, description_task, forecast_tasks, output_tasks

# These are in order of preference: a later method must be strictly better to be chosen.
_CANDIDATES = ("mbpls", "pls", "network", "block_pls", "path")
# `auto` also fits the first method to each output separately, up to this many outputs.
_MOST_SEPARATE_FITS = 30
# `auto` tries ridge regression up to this many rows or columns. Its cost grows with their cube.
_MOST_RIDGE_RANK = 1000


@dataclass(frozen=True)
class Plan:
    stage: int
    candidates: dict[str, list[Task]]  # by method, with the spec's own first
    per_output: list[Task]  # the first candidate again, with a task for each output; may be empty
    forecasts: list[Task]
    monitor: MonitorSize

    @property
    def tasks(self) -> list[Task]:
        lists = *self.candidates.values(), self.per_output, self.forecasts
        return [task for tasks in lists for task in tasks]

    @property
    def optional(self) -> list[str]:
        """Lists the costly blockwise candidates, which are dropped if they fall behind."""
        return [method for method in list(self.candidates)[1:] if method in BLOCKWISE]

    def without(self, methods: Collection[str]) -> "Plan":
        kept = {method: tasks for method, tasks in self.candidates.items() if method not in methods}
        return replace(self, candidates=kept)


def plan_stage(whole: Split, stage: int) -> Plan:
    data, spec = whole.data, whole.data.spec
    if spec.series and spec.outputs:  # the dynamic predictor is the only one
        return Plan(
            stage, {spec.method: []}, [], forecast_tasks(data, stage), size_monitor(whole, stage)
        )
    candidates = {m: output_tasks(data, stage, m) for m in _methods(data, stage)}
    per_output = []
    if spec.method == "auto" and spec.outputs:
        tasks = output_tasks(data, stage, _CANDIDATES[0], separate=True)
        if len(candidates[_CANDIDATES[0]]) < len(tasks) <= _MOST_SEPARATE_FITS:
            per_output = tasks
    forecasts = forecast_tasks(data, stage)
    return Plan(stage, candidates, per_output, forecasts, size_monitor(whole, stage))


def _methods(data: TrainingSet, stage: int) -> list[str]:
    """Lists the methods to cross-validate. One without blocks is always there for comparison."""
    spec, network = data.spec, data.layout.network
    if not spec.outputs:
        return [description_task(data, stage).method]
    one_block = len(network.known(stage)) == 1
    if spec.method != "auto":
        is_unblocked = one_block and spec.method in ("mbpls", "block_pls")
        return list(dict.fromkeys([spec.method] if is_unblocked else [spec.method, "pls"]))
    methods = [m for m in _CANDIDATES if not (one_block and m in ("pls", "block_pls"))]
    wants_components = spec.components or spec.randomization
    is_small = min(len(data.grades), data.layout.width(stage)) <= _MOST_RIDGE_RANK
    if is_small and len(spec.outputs) <= _MOST_SEPARATE_FITS and not wants_components:
        methods.append("ridge")
    return methods
