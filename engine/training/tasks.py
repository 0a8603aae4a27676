"""A task describes one fit: a method that predicts some blocks from those known at a stage."""

from dataclasses import dataclass, replace

import numpy as np

from engine.data.training_set import TrainingSet
from engine.methods import FOLLOW_EDGES
from engine.numerics.arrays import Indices


@dataclass(frozen=True, eq=False)
class Task:
    stage: int
    method: str
    sources: tuple[str, ...]  # known blocks
    targets: dict[str, Indices]  # block -> columns of the training set
    is_forecast: bool = False  # true if the targets are process columns instead of outputs
    penalty: float | None = None  # for `ridge`, once cross-validation has chosen it

    @property
    def columns(self) -> Indices:
        return np.concatenate([np.zeros(0, dtype=np.int64), *self.targets.values()])

    @property
    def spans(self) -> dict[str, slice]:
        return {name: slice(columns[0], columns[-1] + 1) for name, columns in self.targets.items()}


def output_tasks(data: TrainingSet, stage: int, method: str, separate: bool = False) -> list[Task]:
    """Puts the task with the most sources first. `separate` acts like `spec.per_response`."""
    together = _all_unknown(data, stage, method, "output")
    if separate or data.spec.per_response or method == "ridge":
        tasks = [
            replace(together, sources=data.layout.network.sources(stage, name), targets={name: one})
            for name, columns in together.targets.items()
            for one in columns[:, None]
        ]
    elif method in FOLLOW_EDGES and together.targets:
        tasks = [together]
    else:
        tasks = by_sources(data, together)
    return sorted(tasks, key=lambda task: -len(task.sources))


def forecast_tasks(data: TrainingSet, stage: int) -> list[Task]:
    return by_sources(data, _all_unknown(data, stage, "mbpls", "process"))


def description_task(data: TrainingSet, stage: int) -> Task:
    """Returns a task that only models the known blocks, for a spec without outputs."""
    method = "mbpca" if data.spec.method == "auto" else data.spec.method
    return Task(stage, method, tuple(data.layout.known_spans(stage)), {})


def by_sources(data: TrainingSet, task: Task) -> list[Task]:
    """Splits a task into one for each set of known blocks that leads to some of its targets."""
    groups: dict[tuple[str, ...], dict[str, Indices]] = {}
    for name, columns in task.targets.items():
        groups.setdefault(data.layout.network.sources(task.stage, name), {})[name] = columns
    return [replace(task, sources=sources, targets=targets) for sources, targets in groups.items()]


def _all_unknown(data: TrainingSet, stage: int, method: str, role: str) -> Task:
    network = data.layout.network
    targets = {block.name: data.targets[block.name] for block in network.unknown(stage, role)}
    return Task(stage, method, network.sources(stage, *targets), targets, role == "process")
