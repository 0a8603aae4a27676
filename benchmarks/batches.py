"""Running batches: false alarms, detection and time beside process-improve and a simple band."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from time import perf_counter
from typing import get_args

import numpy as np
import pandas as pd
from process_improve.batch import BatchMonitor, BatchPCA

from benchmarks.measuring import duration, interleaved, show, timer
from engine import Model
from service.demo import reactor
from service.demo.reactor import Batch
from tests import batches
from tests.batches import followed, judged
from tests.data import fit

Flags = Callable[[Batch], np.ndarray]  # for each row, whether it is in alarm

_SIZES = 100, 1000
_GOOD = range(100_000, 100_500)
_FAULTY = range(200_000, 200_040)
_FAULTS = get_args(reactor.Fault)
_COMPONENTS = 3
_IN_A_ROW = 3
_HISTORIES = 10
_BLOCKED = reactor.SPEC | {"method": "mbpls"}


def run() -> None:
    models, times = {}, []
    for size in _SIZES:
        history = {seed: reactor.batch(seed) for seed in range(size)}
        models[size], peer, seconds = _trained(history)
        monitors = {
            "Stagewise": partial(_flags, models[size]),
            "process-improve": peer.flags,
            f"The same, {_IN_A_ROW} rows in a row": lambda b, peer=peer: _lasting(peer.flags(b)),
            "3 deviations on each tag": SimpleBand(list(history.values())).flags,
        }
        header = ["Monitor", "Good batches that ever alarm", *_FAULTS]
        title = f"The reactor, trained on {size:,} batches: faults caught, and after how many rows"
        show(title, header, ([name, *_rates(flags)] for name, flags in monitors.items()))
        times += _times(size, models[size], peer, seconds)
    show("Time", ["Work", "Batches", "Stagewise", "process-improve", "Ratio"], times)
    header = ["Share done", "Half width", "Covered", "RMSE", "RMSE of the mean"]
    show(f"Viscosity, trained on {_SIZES[0]} batches", header, _along(models[_SIZES[0]]))
    header = ["Plant", "Batches", "Ever alarm", "Range", "Covered", "At the worst tenth"]
    show(f"Good batches, over {_HISTORIES} histories each", header, _calibration())
    show("Real batches", ["Data", "Outcome"], _real())


class _Peer:
    """It needs equal lengths, so each phase is stretched to its usual one. That uses the finished
    length, which a running batch does not have, and so favours it."""

    def __init__(self, history: list[Batch]) -> None:
        self._lengths = np.median([_lengths(batch) for batch in history], axis=0).astype(int)
        self._aligned = {n: self.aligned(batch)[0] for n, batch in enumerate(history)}
        self._materials = pd.DataFrame([batch.materials for batch in history])
        self._flags: dict[str, np.ndarray] = {}

    def fit(self) -> None:
        given = {"initial_conditions": self._materials}
        self.model = BatchPCA(_COMPONENTS).fit(self._aligned, **given)
        self._monitor = BatchMonitor(self.model, spe_statistic="instantaneous")
        self._monitor.fit(self._aligned, **given)

    def aligned(self, batch: Batch) -> tuple[pd.DataFrame, np.ndarray]:
        """By the nearest rows, so that no reading is smoothed. Also gives those rows."""
        ends = np.cumsum([0, *_lengths(batch)])
        spans = zip(ends, ends[1:], self._lengths, strict=False)
        rows = np.concatenate([np.rint(np.linspace(a, b - 1, n)) for a, b, n in spans]).astype(int)
        return pd.DataFrame([batch.rows[row]["values"] for row in rows]), rows

    def flags(self, batch: Batch) -> np.ndarray:
        if (key := repr(batch)) not in self._flags:  # it is slow, and is asked twice
            table, rows = self.aligned(batch)
            found = self._monitor.monitor(table, initial_conditions=pd.Series(batch.materials))
            latest = np.searchsorted(rows, np.arange(len(batch.rows)), "right") - 1
            self._flags[key] = (found.t2_alarm | found.spe_alarm)[latest]
        return self._flags[key]


class SimpleBand:
    """Each tag's mean and standard deviation, by the row of each phase."""

    def __init__(self, history: list[Batch]) -> None:
        by_row = pd.concat(map(self._table, history)).groupby(level=[0, 1])
        self._means, self._deviations = by_row.mean(), by_row.std()[by_row.size() >= 10]

    def flags(self, batch: Batch) -> np.ndarray:
        table = self._table(batch)
        means, deviations = (each.reindex(table.index) for each in (self._means, self._deviations))
        return ((table - means).abs() > 3 * deviations).any(axis=1).to_numpy()

    @staticmethod
    def _table(batch: Batch) -> pd.DataFrame:
        places = [(phase, row) for phase, n in enumerate(_lengths(batch)) for row in range(n)]
        return pd.DataFrame(
            [row["values"] for row in batch.rows], pd.MultiIndex.from_tuples(places)
        )


def _lengths(batch: Batch) -> list[int]:
    return [len(list(rows)) for _, rows in groupby(row["phase"] for row in batch.rows)]


def _trained(history: dict[int, Batch]) -> tuple[Model, _Peer, dict[str, float]]:
    table, peer = batches.table_of(history), _Peer(list(history.values()))
    started = perf_counter()
    model = fit(table, reactor.SPEC)
    seconds = {"defaults": perf_counter() - started}
    seconds |= {"mbpls": timer(lambda: fit(table, _BLOCKED))(), "peer": timer(peer.fit)()}
    return model, peer, seconds


def _flags(model: Model, batch: Batch) -> np.ndarray:
    *running, finished = (bool(result["fault"]) for result in followed(model, batch))
    return np.array([*running[:-1], running[-1] or finished])


def _lasting(flags: np.ndarray) -> np.ndarray:
    return np.convolve(flags, np.ones(_IN_A_ROW))[: len(flags)] == _IN_A_ROW


def _rates(flags: Flags) -> Iterator[str]:
    yield f"{np.mean([flags(reactor.batch(seed)).any() for seed in _GOOD]):.1%}"
    for fault in _FAULTS:
        faulty = (reactor.batch(seed, fault) for seed in _FAULTY)
        after = [flags(batch)[batch.onset :] for batch in faulty]
        if fault == "torque_spike":  # a later alarm would be a false one
            after = [each[:_IN_A_ROW] for each in after]
        delays = [each.argmax() + 1 for each in after if each.any()]
        yield f"{len(delays) / len(after):.0%}" + (f", {np.median(delays):g}" if delays else "")


def _times(size: int, model: Model, peer: _Peer, seconds: dict[str, float]) -> list[list]:
    batch, half = reactor.batch(_GOOD[0]), 60
    table, given = peer.aligned(batch)[0], {"initial_conditions": pd.Series(batch.materials)}
    measures = {
        "ours": timer(lambda: judged(model, batch, half), 50),
        "theirs": timer(lambda: peer.model.predict_online(table, half, **given), 10),
        "ours whole": timer(lambda: followed(model, batch)),
        "theirs whole": timer(
            lambda: [peer.model.predict_online(table, n + 1, **given) for n in range(len(table))]
        ),
    }
    found = interleaved(measures, rounds=5)
    pairs = {
        "Training, defaults": (seconds["defaults"], seconds["peer"]),
        "Training, `mbpls`": (seconds["mbpls"], seconds["peer"]),
        f"One answer after {half} rows": (found["ours"], found["theirs"]),
        "An answer after each row of a batch": (found["ours whole"], found["theirs whole"]),
    }
    return [
        [work, f"{size:,}", duration(a), duration(b), f"{b / a:.2g}"]
        for work, (a, b) in pairs.items()
    ]


def _by_tenth(model: Model, tested: list[Batch], output: str) -> tuple[pd.DataFrame, float]:
    """Every few rows' estimates, and the share of the batches that ever alarm."""
    rows, alarms = [], 0
    for batch in tested:
        results = batches.along(model, batch, every=5)
        alarms += any(result["fault"] for result in results)
        rows += [
            {
                "tenth": int(10 * r["progress"]["share"]),
                "truth": batch.qualities[output],
                **r["predictions"][output],
            }
            for r in results
        ]
    table = pd.DataFrame(rows)
    inside = table.truth.between(table.lower, table.upper)
    return table.assign(inside=inside), alarms / len(tested)


def _along(model: Model) -> Iterator[list[str]]:
    table = _by_tenth(model, [reactor.batch(seed) for seed in _GOOD], "viscosity")[0]
    mean = np.mean([reactor.batch(seed).qualities["viscosity"] for seed in range(_SIZES[0])])
    for tenth, own in table[table.tenth % 2 == 0].groupby("tenth"):
        errors = (((own.truth - guess) ** 2).mean() ** 0.5 for guess in (own.value, mean))
        share = "Finished" if tenth == 10 else f"{tenth / 10:.0%} to {(tenth + 1) / 10:.0%}"
        half = (own.upper - own.value).mean()
        yield [share, f"{half:.0f}", f"{own.inside.mean():.1%}", *(f"{e:.0f}" for e in errors)]


def _calibration() -> Iterator[list[str]]:
    plants = {
        "Reactor": (reactor.batch, _BLOCKED, "viscosity"),
        "Stretched curves": (batches.stretched, batches.STRETCHED_SPEC, "y"),
    }
    for name, (make, spec, output) in plants.items():
        for size in (40, 100, 300):
            rates, tables = [], []
            for first in range(10_000, 10_000 + 1000 * _HISTORIES, 1000):
                history = {seed: make(seed) for seed in range(first, first + size)}
                tested = [make(seed) for seed in range(first + 500, first + 650)]
                table, rate = _by_tenth(fit(batches.table_of(history), spec), tested, output)
                rates.append(rate)
                tables.append(table)
            covered = pd.concat(tables).groupby("tenth").inside.mean()
            span = f"{min(rates):.1%} to {max(rates):.1%}"
            yield [
                name,
                str(size),
                f"{np.mean(rates):.1%}",
                span,
                f"{covered.mean():.1%}",
                f"{covered.min():.1%}",
            ]


def _real() -> Iterator[list[str]]:
    table, spec = batches.polymer()
    scored = fit(table, spec).score_table(table)
    yield ["Polymer: flagged", ", ".join(scored["batch_id"][scored["fault"]])]
    table, spec = batches.dryer()
    for name, options in (
        ("", {}),
        (", shuffled folds", {"cross_validation": {"scheme": "shuffled"}}),
    ):
        stages = fit(table, spec, **options).summary.stages
        yield [f"Dryer: Q² by stage{name}", ", ".join(f"{stage.q2:.2f}" for stage in stages)]
    yield ["Nylon: alarm when held out", ", ".join(fit(*batches.nylon()).summary.batches.abnormal)]
