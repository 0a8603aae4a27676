"""Operating modes: beside one monitor and a Gaussian mixture, in streams, and what they cost."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

from benchmarks import wrk
from benchmarks.measuring import at_least, duration, interleaved, show, timer
from engine import Model
from engine.numerics.arrays import runs
from tests import lines, upsets
from tests.data import fit
from tests.modes import ModalPlant, flow_rig, in_alarm
from tests.service.harness import ADMIN_KEY, COMMAND, Server
from tests.upsets import NOISE, SPEC, TAGS, shifted

_SEEDS = range(100, 105)
_BIAS = 10 * NOISE
_CHANGING = 40  # the steps after a change began that count as part of it
_MOST_COMPONENTS = 12
_FOLDS, _RUNS = 10, 100


def run() -> None:
    header = ["Plant", "Modes found", "One monitor", "With modes", "Gaussian mixture"]
    show("Normal rows flagged, and faulty rows flagged", header, [_flow_rig(), *_made_up()])
    header = ["Changes", "Made", "Alarms in a change, elsewhere", "Normal steps", "Biased steps"]
    show(f"Streams of five modes, in alarm; {len(_SEEDS)} plants", header, _streams())
    show("Plants that drift, or hold still", ["Plant", "Modes found"], _single())
    _speed()


class _Mixture:
    """Full covariances, the components by BIC, and a limit at 1% of the held-out likelihood."""

    def __init__(self, history: pd.DataFrame) -> None:
        self._mean, self._spread = history.mean(), history.std()
        rows = self._scaled(history)
        tried = (self._fitted(rows, count) for count in range(1, _MOST_COMPONENTS + 1))
        self._mixture = min(tried, key=lambda each: each.bic(rows))
        folds, count = (
            np.arange(len(rows)) * _RUNS // len(rows) % _FOLDS,
            self._mixture.n_components,
        )
        held_out = [
            self._fitted(rows[folds != fold], count).score_samples(rows[folds == fold])
            for fold in range(_FOLDS)
        ]
        self._limit = np.quantile(np.concatenate(held_out), 0.01)

    def score_table(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        return {"fault": self._mixture.score_samples(self._scaled(table)) < self._limit}

    def _scaled(self, table: pd.DataFrame) -> np.ndarray:
        return ((table[self._mean.index] - self._mean) / self._spread).to_numpy()

    @staticmethod
    def _fitted(rows: np.ndarray, count: int) -> GaussianMixture:
        return GaussianMixture(count, random_state=0).fit(rows)


def _monitors(history: pd.DataFrame, spec: dict) -> tuple[Model, Model, _Mixture]:
    return (
        fit(history, spec, modes=1),
        fit(history, spec),
        _Mixture(history.select_dtypes("number")),
    )


def _count(model: Model) -> int:
    return len(model.summary.modes or [None])


def _flow_rig() -> list[object]:
    history, spec, later, is_slugging = flow_rig()
    monitors = _monitors(history, spec)
    flags = (each.score_table(later)["fault"] for each in monitors)
    shares = (f"{f[~is_slugging].mean():.1%}, {f[is_slugging].mean():.1%}" for f in flags)
    return ["The flow rig", _count(monitors[1]), *shares]


def _made_up() -> Iterator[list[object]]:
    """The faulty share is that of the mode in which the bias is flagged least."""
    for count in (2, 3, 5, 10):
        found, figures = set(), []
        for seed in _SEEDS:
            plant = ModalPlant(count, seed)
            monitors, modes = _monitors(plant.run(plant.schedule()), SPEC), plant.schedule()
            later = plant.run(modes)
            biased = shifted(later, TAGS[seed % len(TAGS)], _BIAS)
            found.add(_count(monitors[1]))
            for each in monitors:
                caught = pd.Series(each.score_table(biased)["fault"]).groupby(modes).mean()
                figures.append([upsets.flagged(each, later), caught.min()])
        means = np.reshape(figures, (len(_SEEDS), 3, 2)).mean(axis=0)
        shares = (f"{normal:.1%}, {faulty:.1%}" for normal, faulty in means)
        yield [f"{count} made-up modes", ", ".join(map(str, sorted(found))), *shares]


def _streams() -> Iterator[list[object]]:
    for title, changes in (
        ("Sudden", {}),
        ("Straight, in 20 steps", {"ramp": 20}),
        ("Each tag settles at its own pace", {"settling": 8}),
    ):
        made, normal, biased, starts = 0, [], [], []
        for seed in _SEEDS:
            plant = ModalPlant(5, seed)
            model = fit(plant.run(plant.schedule(3, 300), **changes), SPEC, series={})
            later = plant.run(modes := plant.schedule(2, 300), **changes)
            made += np.count_nonzero(np.diff(modes))
            is_changing = modes != np.append([modes[0]] * _CHANGING, modes[:-_CHANGING])
            normal.append(in_alarm(model, later))
            starts += [is_changing[each.start] for each in runs(normal[-1])]
            biased.append(in_alarm(model, shifted(later, "x3", _BIAS)))
        raised = f"{sum(starts)}, {len(starts) - sum(starts)}"
        yield [title, made, raised, f"{np.mean(normal):.1%}", f"{np.mean(biased):.1%}"]
    history, spec, later, is_slugging = flow_rig()
    found = in_alarm(fit(history, spec, series={}), later)
    raised = sum(not is_slugging[each.start] for each in runs(found))
    shares = (f"{found[among].mean():.1%}" for among in (~is_slugging, is_slugging))
    yield ["The flow rig, and its slugging", "", raised, *shares]


def _single() -> Iterator[list[object]]:
    splits = {"Debutanizer": lines.debutanizer(), "Turbine": lines.turbine()}
    splits["Tablets by grade"] = lines.tablets()
    cases = {name: [(each.earlier, each.spec)] for name, each in splits.items()}
    cases["Tennessee Eastman"] = [each[:2] for each in upsets.tennessee_eastman()]
    cases["The pump loop's 16 runs"] = [each[:2] for each in upsets.pump_loop()]
    for title, keep in (("Steady", 0.5), ("Drifting", 0.95), ("Wandering", 0.998)):
        tables = (upsets.plant(3000, keep, seed) for seed in range(100, 120))
        cases[f"{title}, 20 made-up plants"] = [(table, SPEC) for table in tables]
    for title, some in cases.items():
        counts = pd.Series([_count(fit(table, spec, series=None)) for table, spec in some])
        yield [title, ", ".join(f"{n} ({times}×)" for n, times in counts.value_counts().items())]


def _speed() -> None:
    single, ten = ModalPlant(1), ModalPlant(10)
    tables = [plant.run(plant.schedule(30 // plant.count)) for plant in (single, single, ten)]
    titles = ['One mode, with `"modes": 1`', "One mode, found", "Ten modes"]
    specs = [SPEC | {"modes": 1}, SPEC, SPEC]
    measures = {}
    with tempfile.TemporaryDirectory() as folder:
        server = Server(
            Path(folder), (*wrk.on_core(0), *COMMAND, "serve"), api_key=ADMIN_KEY
        ).start()
        try:
            for index, (table, spec) in enumerate(zip(tables, specs, strict=True)):
                server.train(f"plant-{index}", server.upload(table.to_csv(index=False)), spec)
                url, sample = f"{server.url}/v1/models/plant-{index}/predict", table[TAGS].iloc[70]
                body = {"values": sample.to_dict()}
                load = partial(wrk.post, url, body, ADMIN_KEY, 16, 1)
                measures[index, "served"] = lambda load=load: load().rate
                measures[index, "scored"] = timer(partial(fit(table, spec).score, **body), 2000)
            found = interleaved(measures, 9)
        finally:
            server.process.kill()
    rows = []
    for index, (title, target) in enumerate(zip(titles, (1, 0.95, 0.5), strict=True)):
        rate = found[index, "served"]
        kept = at_least(rate / found[0, "served"], target) if index else ["", ""]
        rows.append([title, duration(found[index, "scored"]), f"{rate:,.0f}", *kept])
    show("Twenty tags", ["Version", "`Model.score`", "Requests/s", "Rate kept", "Target"], rows)
