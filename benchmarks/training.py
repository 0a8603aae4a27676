"""Fitting and whole trainings, beside ikpls, scikit-learn and process-improve."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import pandas as pd
from joblib import parallel_config
from threadpoolctl import threadpool_limits

from benchmarks.data import COMPONENTS, USUAL, three_stages
from benchmarks.measuring import Measure, at_most, duration, interleaved, show, timer
from benchmarks.peers import Peer, pls_libraries
from engine import Spec
from engine.data.training_set import read_training_set
from engine.training.split import Split
from engine.training.tasks import output_tasks
from tests.data import fit
from tests.lines import line

CORES = os.cpu_count() or 1
_ROUNDS = 5
_GAPPY_ROWS = 5000
YEAR = 525_600, 200  # of minutes, and tags


def run() -> None:
    with pls_libraries() as peer:
        header = ["Work", "Stagewise", "Peer", "Peer's time", "Ratio", "Target"]
        show("Training", header, (r for case in (_tall, _wide, _gappy) for r in case(peer)))
    header = ["Table", "Defaults", "`mbpls`, on the complete table", "Ratio", "Target"]
    show("What the defaults add", header, _defaults())
    header = ["History", "Results", "Without", "With", "Ratio", "Target"]
    show("What `series` adds", header, _series())


def as_a_job(work: Callable[[], object]) -> Measure:
    """With the threads that the service gives a training job."""

    def seconds() -> float:
        with parallel_config("threading", n_jobs=CORES), threadpool_limits(1):
            return timer(work)()

    return seconds


def _one_fit(table: pd.DataFrame, spec: dict) -> None:
    """The last stage from the raw table, without the folds that `train` always adds."""
    data = read_training_set(table, Spec.model_validate(spec))
    Split.whole(data).fit(output_tasks(data, 2, "mbpls")[0], COMPONENTS)


def _fastest(ways: Iterable[Measure]) -> Measure:
    return min(ways, key=lambda measure: min(measure(), measure()))


def _whole_training(
    peer: Peer, work: str, table: pd.DataFrame, spec: dict, target: float
) -> Iterator[list[str]]:
    measures: dict[object, Measure] = {"ours": as_a_job(lambda: fit(table, spec))}
    for algorithm in (1, 2):
        ways = {(1, 1), (CORES, 1), (1, CORES)}  # BLAS threads and processes
        measures[algorithm] = _fastest(
            peer.timer("ikpls_cross_validation", algorithm, *way) for way in ways
        )
    times = interleaved(measures, _ROUNDS)
    ours = times.pop("ours")
    for algorithm, theirs in sorted(times.items(), key=lambda item: item[1]):
        verdict = at_most(ours / theirs, target)
        yield _row(f"{work}, whole training", ours, f"ikpls {algorithm}, 10 folds", theirs, verdict)


def _row(work: str, ours: float, peer: str, theirs: float, verdict: list[str]) -> list[str]:
    return [work, duration(ours), peer, duration(theirs), *verdict]


def _tall(peer: Peer) -> Iterator[list[str]]:
    table, spec = three_stages(100_000, 200)
    peer.call("load", table, spec, COMPONENTS)
    ikpls = _fastest(peer.timer("ikpls_fit", a, threads) for a in (1, 2) for threads in {1, CORES})
    measures = {"ours": as_a_job(lambda: _one_fit(table, spec)), "theirs": ikpls}
    ours, theirs = interleaved(measures, 2 * _ROUNDS).values()
    yield _row("Tall, one fit", ours, "ikpls", theirs, at_most(ours / theirs, 1))
    for name in ("scikit-learn", "process-improve"):
        theirs = peer.call(f"{name.replace('-', '_')}_fit")
        yield _row("Tall, one fit", ours, name, theirs, [f"{ours / theirs:.2g}", ""])
    yield from _whole_training(peer, "Tall", table, spec, 1)
    table, spec = three_stages(*USUAL)
    peer.call("load", table, spec, COMPONENTS)
    yield from _whole_training(peer, "Usual", table, spec, 1)


def _wide(peer: Peer) -> Iterator[list[str]]:
    table, spec = three_stages(500, 4000, spectra=True)
    peer.call("load", table, spec, COMPONENTS)
    yield from _whole_training(peer, "Spectra", table, spec, 3)


def _gappy(peer: Peer) -> Iterator[list[str]]:
    table, spec = three_stages(_GAPPY_ROWS, 200, gaps=0.02)
    peer.call("load", table, spec, COMPONENTS)
    measures = {
        "fit": as_a_job(lambda: _one_fit(table, spec)),
        "whole": as_a_job(lambda: fit(table, spec)),
        "theirs": peer.timer("process_improve_fit"),
    }
    times = interleaved(measures, 1)
    ours, theirs = times["fit"], times["theirs"]
    yield _row("Gaps, one fit", ours, "process-improve", theirs, at_most(ours / theirs, 0.05))
    yield ["Gaps, whole training", duration(times["whole"]), "", "", "", ""]


def _defaults() -> Iterator[list[str]]:
    cases = {
        "Usual": (USUAL, {}),
        "Usual, with 2% gaps": (USUAL, {"gaps": 0.02}),
        "Spectra": ((500, 4000), {"spectra": True}),
    }
    for title, (shape, options) in cases.items():
        table, spec = three_stages(*shape, **options)
        complete = three_stages(*shape, **options | {"gaps": 0.0})[0]
        defaults = {"blocks": spec["blocks"]}
        measures = {
            "auto": as_a_job(partial(fit, table, defaults)),
            "mbpls": as_a_job(partial(fit, complete, defaults, method="mbpls")),
        }
        auto, mbpls = interleaved(measures, _ROUNDS).values()
        yield [title, duration(auto), duration(mbpls), *at_most(auto / mbpls, 3)]


def _series() -> Iterator[list[str]]:
    for rows, tags in (USUAL, YEAR):
        for results, every in (("Every 120th row", 120), ("Every row", 1)):
            table, spec = line(rows, (400, 70, 10), tags=tags, every=every, drift=0.2)
            ways = [as_a_job(partial(fit, table, spec, series=each)) for each in (None, {})]
            without, with_it = interleaved(dict(enumerate(ways)), 3).values()
            times = map(duration, (without, with_it))
            yield [f"{rows:,} × {tags}", results, *times, *at_most(with_it / without, 3)]
