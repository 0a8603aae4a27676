"""What is to be fitted for a stage, settled before any fold is held out."""

from dataclasses import dataclass

from engine.data.training_set import TrainingSet
from engine.training.monitors import MonitorSize, size_monitor
from engine.training.split import Split
from engine.training.tasks import Task, description_task, forecast_tasks, output_tasks

# In order of preference: a later one has to be better, not merely as good.
_CANDIDATES = ("mbpls", "pls", "network", "block_pls", "path")


@dataclass(frozen=True)
class Plan:
    stage: int
    candidates: dict[str, list[Task]]  # by method, with the spec's own first
    forecasts: list[Task]
    monitor: MonitorSize

    @property
    def tasks(self) -> list[Task]:
        return [task for tasks in (*self.candidates.values(), self.forecasts) for task in tasks]


def plan_stage(whole: Split, stage: int) -> Plan:
    data = whole.data
    candidates = {method: output_tasks(data, stage, method) for method in _methods(data, stage)}
    return Plan(stage, candidates, forecast_tasks(data, stage), size_monitor(whole, stage))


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
