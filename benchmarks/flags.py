"""Whether flags, intervals and diagnoses mean what they say."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.data import tennessee_eastman
from benchmarks.measuring import show
from benchmarks.peers import pls_libraries
from engine import Model
from tests.data import Plant, fit, shared_spec

_FAULTS = [1, 4, 5, 10, 11, 14, 16, 19, 20]
_NORMAL_ROWS = 160  # at the start of each faulty run
_PLANTS = 20
_SEEDS = range(100, 100 + _PLANTS)


def run() -> None:
    header = ["Monitor", "False alarms", "Faulty rows flagged", *map(str, _FAULTS)]
    show("Tennessee Eastman, in all and by fault", header, _tennessee_eastman())
    model = fit(tennessee_eastman(), shared_spec("tennessee-eastman"))
    found = _results(model, tennessee_eastman("fault_04"))[_NORMAL_ROWS:]
    firsts = Counter(own["column"] for result in found for own in result["contributors"][:1])
    show("Fault 4", ["First contributor", "Rows"], firsts.most_common(3))
    header = ["Sensors", "Stage", "Flagged", "Range", "Covered", "Range"]
    show(f"{_PLANTS} Gaussian plants, each trained on 1,000 rows", header, _gaussian())
    show("One sensor off by 6 standard deviations", ["Cases", "Named first"], [_biased()])
    header = ["Data", "Training rows", "Flagged", "Range", "Covered", "Range"]
    show(f"{_PLANTS} plants that are not Gaussian and independent, at stage 2", header, _harder())


def _results(model: Model, table: pd.DataFrame, **options: int) -> list:
    rows = table.to_dict("records")
    return [
        model.score(row, history=rows[max(i - 2, 0) : i], **options) for i, row in enumerate(rows)
    ]


def _tennessee_eastman() -> Iterator[list[str]]:
    training, spec = tennessee_eastman(), shared_spec("tennessee-eastman")
    with pls_libraries() as peer:
        peer.call("load", training, spec, 6)
        peer.call("process_improve_fit")
        yield ["process-improve", *_rates(lambda run: peer.call("process_improve_flags", run))]
    for name, lags in (("Stagewise, defaults", 0), ("One lag", 1), ("Two lags", 2)):
        blocks = [b if b.get("role") == "output" else b | {"lags": lags} for b in spec["blocks"]]
        model = fit(training, spec, blocks=blocks)
        yield [name, *_rates(lambda run, model=model: [r["fault"] for r in _results(model, run)])]


def _rates(flags_of: Callable[[pd.DataFrame], list[bool]]) -> list[str]:
    runs = np.array([flags_of(tennessee_eastman(f"fault_{number:02}")) for number in _FAULTS])
    normal = np.append(flags_of(tennessee_eastman("normal_test")), runs[:, :_NORMAL_ROWS])
    faulty = runs[:, _NORMAL_ROWS:]
    return [f"{normal.mean():.1%}", f"{faulty.mean():.1%}", *(f"{r.mean():.0%}" for r in faulty)]


def _plants() -> Iterator[tuple[Plant, Model]]:
    for seed in _SEEDS:
        plant = Plant(seed, width=8)
        yield plant, fit(plant.rows(1000), plant.spec, method="auto")


def _gaussian() -> Iterator[list[object]]:
    found: dict[tuple[str, int], list] = {}
    for plant, model in _plants():
        fresh = plant.rows(5000)
        dead = plant.random.permuted(np.reshape(plant.inputs, (3, 8)), axis=1)[:, :2].ravel()
        for name, table in (("All", fresh), ("A quarter dead", fresh.drop(columns=dead))):
            for stage in model.stages:
                found.setdefault((name, stage), []).append(_shares(model, table, stage))
    for case, shares in found.items():
        yield [*case, *_means_and_ranges(shares)]


def _heavy_tailed(plant: Plant, count: int) -> pd.DataFrame:
    """Student's t with 3 degrees of freedom."""
    return (plant.rows(count) - 10) / np.sqrt(plant.random.chisquare(3, (count, 1)) / 3)


def _drifting(plant: Plant, count: int) -> pd.DataFrame:
    """Each row keeps 0.95 of the one before."""
    values = lfilter([1], [1, -0.95], plant.rows(count + 200) - 10, axis=0)
    return pd.DataFrame(values[200:], columns=plant.columns)


def _harder() -> Iterator[list[object]]:
    for name, rows in (("Heavy tails", _heavy_tailed), ("Drifting", _drifting)):
        for count in (500, 5000):
            plants = (Plant(seed, width=8) for seed in _SEEDS)
            shares = [_shares(fit(rows(p, count), p.spec), rows(p, 5000), 2) for p in plants]
            yield [name, f"{count:,}", *_means_and_ranges(shares)]


def _shares(model: Model, table: pd.DataFrame, stage: int) -> tuple[float, float]:
    """Of rows that are flagged, and of first outputs that lie in their interval."""
    results = _results(model, table, stage=stage)
    estimates = pd.DataFrame(result["predictions"]["y0"] for result in results)
    covered = table.y0.between(estimates.lower, estimates.upper).mean()
    return np.mean([result["fault"] for result in results]), covered


def _means_and_ranges(shares: list[tuple[float, float]]) -> Iterator[str]:
    for own in np.transpose(shares):
        yield from (f"{own.mean():.1%}", f"{own.min():.1%} to {own.max():.1%}")


def _biased() -> list[str]:
    named = []
    for plant, model in _plants():
        table = plant.rows(480)
        for row, column in zip(table.to_dict("records"), plant.inputs * 20, strict=True):
            bias = plant.random.choice([-6, 6]) * table[column].std()
            contributors = model.score(row | {column: row[column] + bias})["contributors"]
            named.append([own["column"] for own in contributors[:1]] == [column])
    return [f"{len(named):,}", f"{np.mean(named):.1%}"]
