"""Timing side by side, and printing the outcome as Markdown."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

Measure = Callable[[], Any]


def timer(work: Callable[[], object], repeats: int = 1) -> Measure:
    def seconds() -> float:
        started = perf_counter()
        for _ in range(repeats):
            work()
        return (perf_counter() - started) / repeats

    return seconds


def interleaved(measures: Mapping[Any, Measure], rounds: int) -> dict[Any, Any]:
    """Medians. Each takes its turn in every round, so that a slow minute hits all alike."""
    results = [{name: measure() for name, measure in measures.items()} for _ in range(rounds)]
    return {name: np.median([own[name] for own in results], axis=0) for name in measures}


def duration(seconds: float) -> str:
    unit, factor = ("s", 1) if seconds >= 0.1 else ("ms", 1e3) if seconds >= 1e-4 else ("µs", 1e6)
    return f"{float(f'{seconds * factor:.3g}'):g} {unit}"


def at_least(ratio: float, target: float) -> list[str]:
    return [f"{ratio:.3g}", f"≥ {target:g}" + ("" if ratio >= target else " **missed**")]


def at_most(ratio: float, target: float) -> list[str]:
    return [f"{ratio:.3g}", f"≤ {target:g}" + ("" if ratio <= target else " **missed**")]


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Each row is printed as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
