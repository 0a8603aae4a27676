"""Alarms with the defaults, beside the flag and a limit on each tag; and uncleaned histories."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import at_least, at_most, show
from engine import Model
from engine.numerics.arrays import runs
from tests import upsets
from tests.data import fit
from tests.lines import readings_of
from tests.service.conftest import running
from tests.service.following import attended, send
from tests.service.harness import Server, ok
from tests.upsets import NOISE, SPEC, TAGS, Case, plant, shifted

_WAYS = ["Any tag beyond 3 deviations", "`fault`", "`alarm`"]
_SEEDS = range(100, 110)
_HISTORY = 3000
_numbers = count()

Shown = dict[str, list[np.ndarray]]  # for each way and run, the steps that it shows


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, running(Path(folder)) as server:
        _tennessee_eastman(server)
        _pump_loop(server)
        _turbine(server)
    header = ["History", "Rows", "Set aside", "Normal flagged", "Biased flagged", "If kept in"]
    show(f"Uncleaned histories; means of {len(_SEEDS)} plants", header, _histories())
    header = ["Plant", "Normal steps in alarm", "Alarms in 1,000 steps"]
    header += ["Ramp at the alarm", "Ramp at a steady flag"]
    show("A slow ramp in one sensor, in its noise's deviations; medians", header, _ramps())


def _streamed(server: Server, cases: Iterable[Case]) -> tuple[Shown, list[np.ndarray]]:
    """Also the faulty steps of each run."""
    shown, faulty = {way: [] for way in _WAYS}, []
    for history, spec, some in cases:
        server.train(
            name := f"plant-{next(_numbers)}", server.upload(history.to_csv(index=False)), spec
        )
        for readings, is_faulty in some:
            ok(server.put_stream(stream := f"run-{next(_numbers)}", name))
            results = send(server, stream, readings_of(readings, ()))
            flags = (
                np.array([bool(each[field]) for each in results]) for field in ("fault", "alarm")
            )
            for way, found in zip(_WAYS, (_beyond_three(history, readings), *flags), strict=True):
                shown[way].append(found)
            faulty.append(is_faulty)
    return shown, faulty


def _beyond_three(history: pd.DataFrame, readings: pd.DataFrame) -> np.ndarray:
    tags = readings.select_dtypes("number").columns
    return (
        ((readings[tags] - history[tags].mean()).abs() > 3 * history[tags].std())
        .any(axis=1)
        .to_numpy()
    )


def _delays(found: list[np.ndarray], faulty: list[np.ndarray]) -> list[float]:
    """Faulty steps before the first that is shown, in each run that has some."""
    inside = [shown[is_faulty] for shown, is_faulty in zip(found, faulty, strict=True)]
    return [steps.argmax() if steps.any() else np.inf for steps in inside if len(steps)]


def _figures(shown: Shown, faulty: list[np.ndarray]) -> Iterator[list[object]]:
    is_faulty = np.concatenate(faulty)
    for way, found in shown.items():
        every, delays = np.concatenate(found), _delays(found, faulty)
        shares = (f"{every[among].mean():.1%}" for among in (~is_faulty, is_faulty))
        starts = sum(len(runs(each)) for each in found)
        delay = f"{np.median(delays):g}, {max(delays):g}"
        yield [way, *shares, f"{upsets.f1(every, is_faulty):.3f}", starts, delay]


_HEADER = ["Shown by", "Normal steps", "Faulty steps", "F1", "Starts", "Delay: median, longest"]


def _tennessee_eastman(server: Server) -> None:
    shown, faulty = _streamed(server, upsets.tennessee_eastman())
    show("Tennessee Eastman. Targets: 1% and 95%", _HEADER, _figures(shown, faulty))
    delays = _delays(shown["`alarm`"], faulty)
    show("Steps to the alarm, by fault", [*map(str, upsets.FAULTS)], [delays])


def _pump_loop(server: Server) -> None:
    figures = _figures(*_streamed(server, upsets.pump_loop()))
    show("The pump loop. Targets: 30% of normal steps, and F1 0.78", _HEADER, figures)


def _turbine(server: Server) -> None:
    case = upsets.gas_turbine()
    (readings, is_inside), (in_alarm, accepted) = case.runs[0], attended(server, "turbine", case)
    flags = fit(case.history, case.spec, series=None).score_table(readings)["fault"]
    shown = dict(zip(_WAYS, (_beyond_three(case.history, readings), flags, in_alarm), strict=True))
    figures = _figures({way: [found] for way, found in shown.items()}, [is_inside])
    show("The turbine, outside and inside its episode", _HEADER, figures)
    rows = [
        ["Acceptances", *at_most(accepted, 12)],
        ["Outside, in per cent", *at_most(100 * in_alarm[~is_inside].mean(), 3)],
        ["Inside, in per cent", *at_least(100 * in_alarm[is_inside].mean(), 15)],
    ]
    show("Its alarms", ["Figure", "Found", "Target"], rows)


def _histories() -> Iterator[list[str]]:
    rows, calm = np.arange(_HISTORY), np.zeros(_HISTORY + 600, dtype=int)
    three = np.concatenate([(rows >= 1500) * 1 + (rows >= 2400), np.arange(600) // 200])
    for title, modes, is_stopped in (
        ("Clean", calm, rows < 0),
        ("One shutdown", calm, (rows >= 1230) & (rows < 1440)),
        ("One every weekend", calm, rows % 420 >= 300),
        ("Three modes", three, rows < 0),
        ("Three modes and a shutdown", three, (rows >= 1230) & (rows < 1440)),
    ):
        found = np.mean([_of_a_history(seed, modes, is_stopped) for seed in _SEEDS], axis=0)
        yield [title, *(f"{share:.1%}" for share in (is_stopped.mean(), *found))]


def _of_a_history(seed: int, modes: np.ndarray, is_stopped: np.ndarray) -> list[float]:
    every = plant(len(modes), seed=seed)
    deviations, every = every[TAGS].std(), upsets.in_modes(every, modes, seed=seed)
    history, later = upsets.stopped(every[:_HISTORY], is_stopped, ramp=9), every[_HISTORY:]
    model, kept = fit(history, SPEC), fit(history, SPEC, set_aside=False)
    biased = (upsets.biased_flagged(each, later, deviations) for each in (model, kept))
    return [1 - model.summary.rows / _HISTORY, upsets.flagged(model, later), *biased]


def _ramps() -> Iterator[list[str]]:
    for title, keep in (("Steady", 0.5), ("Drifting", 0.95), ("Wandering", 0.998)):
        tables = (plant(_HISTORY + 4000, keep, seed) for seed in _SEEDS)
        found = np.array(
            [_of_a_ramp(fit(t[:_HISTORY], SPEC, series={}), t[_HISTORY:]) for t in tables]
        )
        (share, starts), sizes = found[:, :2].mean(axis=0), np.median(found[:, 2:], axis=0)
        yield [title, f"{share:.2%}", f"{starts:.1f}", *(f"{size:.1f}" for size in sizes)]


def _of_a_ramp(model: Model, later: pd.DataFrame) -> list[float]:
    """It begins after 1,000 steps, and grows by one deviation of the noise in 300."""
    ramp = np.maximum(np.arange(len(later)) - 1000, 0) / 300
    results = list(model.replay(shifted(later, "x3", NOISE * ramp)))
    alarm, fault = (np.array([bool(each[name]) for each in results]) for name in ("alarm", "fault"))

    def steady_from(is_shown: np.ndarray) -> float:
        """The ramp's size when half of the last 50 steps are first shown."""
        is_steady = (pd.Series(is_shown).rolling(50).mean() >= 0.5).to_numpy() & (ramp > 0)
        return ramp[is_steady.argmax()] if is_steady.any() else np.inf

    return [alarm[:1000].mean(), len(runs(alarm[:1000])), steady_from(alarm), steady_from(fault)]
