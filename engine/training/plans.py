"""What is to be fitted for a stage, settled before any fold is held out."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from engine.data.training_set import TrainingSet
from engine.methods import BLOCKWISE
from engine.training.monitors import MonitorSize, size_monitor
from engine.training.split import Split
from engine.training.tasks import Task, description_task, forecast_tasks, output_tasks

# In order of preference: a later one has to be better, not merely as good.
_CANDIDATES = ("mbpls", "pls", "network", "block_pls", "path")
# `auto` also tries the first of them on each output alone, while that many fits are affordable.
_MOST_FITS_ALONE = 30


@dataclass(frozen=True)
class Plan:
    stage: int
    candidates: dict[str, list[Task]]  # by method, with the spec's own first
    alone: list[Task]  # a rival to the first candidate, with a task for each output; or none
    forecasts: list[Task]
    monitor: MonitorSize

    @property
    def tasks(self) -> list[Task]:
        lists = *self.candidates.values(), self.alone, self.forecasts
        return [task for tasks in lists for task in tasks]

    @property
    def optional(self) -> list[str]:
        """The candidates that are worth dropping if they fall behind."""
        return [method for method in list(self.candidates)[1:] if method in BLOCKWISE]

    def without(self, methods: Collection[str]) -> "Plan":
        kept = {method: tasks for method, tasks in self.candidates.items() if method not in methods}
        return replace(self, candidates=kept)


def plan_stage(whole: Split, stage: int) -> Plan:
    data, spec = whole.data, whole.data.spec
    candidates = {m: output_tasks(data, stage, m) for m in _methods(data, stage)}
    alone = []
    if spec.method == "auto" and spec.outputs:
        tasks = output_tasks(data, stage, _CANDIDATES[0], alone=True)
        alone = tasks if len(candidates[_CANDIDATES[0]]) < len(tasks) <= _MOST_FITS_ALONE else []
    return Plan(stage, candidates, alone, forecast_tasks(data, stage), size_monitor(whole, stage))


def _methods(data: TrainingSet, stage: int) -> list[str]:
    """The methods to cross-validate. One unblocked model is always there to compare with."""
    spec, network = data.spec, data.layout.network
    if not spec.outputs:
        return [description_task(data, stage).method]
    one_block = len(network.known(stage)) == 1
    if spec.method != "auto":
        is_unblocked = one_block and spec.method in ("mbpls", "block_pls")
        return list(dict.fromkeys([spec.method] if is_unblocked else [spec.method, "pls"]))
    return [m for m in _CANDIDATES if not (one_block and m in ("pls", "block_pls"))]
