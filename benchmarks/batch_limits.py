"""A batch's limits: small faults, the stated sensitivity, accepted shifts and real bands."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.batches import SimpleBand
from benchmarks.measuring import show
from engine import Model, StreamState
from service.demo import reactor
from service.demo.reactor import Batch
from tests import batches
from tests.batches import etcher, judged, latex, shifted, table_of
from tests.data import fit

Make = Callable[[int], Batch]

_HISTORIES, _SIZE = 5, 60
_GOOD, _FAULTY = 100, 20  # for each history
_FOLDS = 5
_ALL = slice(None)
_PLANTS: dict[str, tuple[Make, dict, dict[str, Make]]] = {
    "Etcher": (
        etcher,
        batches.ETCHER_SPEC,
        {
            "One tag off by 1.5 times its noise": partial(etcher, offsets={5: 1.5}),
            "One tag 1.5 times as noisy": partial(etcher, noise={5: 1.5}),
            "One tag half as noisy": partial(etcher, noise={5: 0.5}),
        },
    ),
    "Latex": (
        latex,
        batches.LATEX_SPEC,
        {
            "One tag off by 0.7 times its noise": lambda n: shifted(latex(n), "density", 1.4, _ALL),
            "An impurity of 4 times its usual spread": partial(latex, impurity=4),
        },
    ),
    "Reactor": (reactor.batch, batches.SPEC, {}),
}


def run() -> None:
    models = {
        name: [fit(table_of(_history(make, n)), spec) for n in range(_HISTORIES)]
        for name, (make, spec, _) in _PLANTS.items()
    }
    header = ["Plant", "Batches", "Flagged by half way", "By the end", "3 deviations on each tag"]
    show("Small faults that last from the start", header, _small_faults(models))
    header = ["Plant", "The stated offset is caught", "Half of it", "Alarm after an acceptance"]
    show("Sensitivity and accepted shifts", header, _by_plant(models))
    header = ["Data", "Widest band", "Median band", "Odd", "Flagged when held out", "Stuck"]
    show("Real batches", header, _real())


def _history(make: Make, number: int) -> dict[int, Batch]:
    return {seed: make(seed) for seed in range(1000 * number, 1000 * number + _SIZE)}


def _new(number: int, count: int) -> range:
    return range(50_000 + count * number, 50_000 + count * (number + 1))


def _small_faults(models: dict[str, list[Model]]) -> Iterator[list[str]]:
    for name, (good, _, faults) in _PLANTS.items():
        bands = [SimpleBand(list(_history(good, n).values())) for n in range(_HISTORIES)]
        for fault, make in ({"Good": good} | faults).items() if faults else ():
            flags = [
                (
                    judged(model, batch, len(batch.rows) // 2 + 1)["fault"],
                    judged(model, batch)["fault"],
                    band.flags(batch).any(),
                )
                for n, (model, band) in enumerate(zip(models[name], bands, strict=True))
                for batch in map(make, _new(n, _GOOD if make is good else _FAULTY))
            ]
            yield [name, fault, *(f"{share:.1%}" for share in np.mean(flags, axis=0))]


def _by_plant(models: dict[str, list[Model]]) -> Iterator[list[str]]:
    for name, (make, *_) in _PLANTS.items():
        own = list(enumerate(models[name]))
        caught = [[c for n, m in own for c in _stated(m, make, n, share)] for share in (1, 0.5)]
        alarms = [each for n, model in own for each in _after_acceptance(model, make, n)]
        yield [name, *(f"{np.mean(each):.0%}" for each in (*caught, alarms))]


def _stated(model: Model, make: Make, number: int, share: float) -> Iterator[bool]:
    """Each tag in each phase, upwards in one new batch and downwards in another."""
    seeds = iter(_new(number, 1000))
    for phase in model.summary.batches.phases:
        for tag, stated in phase.sensitivity.items():
            for sign in (1, -1):
                batch = make(next(seeds))
                rows = [n for n, row in enumerate(batch.rows) if row["phase"] == phase.phase]
                by, during = sign * share * stated.shift, slice(rows[0], rows[-1] + 1)
                yield bool(judged(model, shifted(batch, tag, by, during))["fault"])


def _after_acceptance(model: Model, make: Make, number: int) -> list[bool]:
    """A tag is off by three times its stated offset. The first batch's alarms are accepted."""
    tags = list(model.summary.batches.phases[0].sensitivity)
    by = 3 * model.summary.sensitivity[tag := tags[number]].shift
    made = {str(seed): shifted(make(seed), tag, by, _ALL) for seed in _new(number, _FAULTY + 1)}
    state, alarmed = StreamState(), dict.fromkeys(made, False)
    first = next(iter(made))
    for reading in batches.readings_of(made):
        state, outcome = model.step(state, reading)
        if any(alarm["kind"] == "process" for alarm in outcome["results"][0]["alarms"]):
            alarmed[name := reading["values"]["batch"]] = True
            state = model.accept(state) if name == first else state
    return list(alarmed.values())[1:]


def _real() -> Iterator[list[str]]:
    plants = {"Dryer": batches.dryer_by_clock(), "Nylon": batches.nylon()}
    table, spec = batches.polymer()
    plants["Polymer, 1 to 35"] = table[table.batch_id <= 35], spec
    for name, (table, spec) in plants.items():
        model, flagged, stuck = fit(table, spec), [], []
        ids = table.batch_id.unique()
        for fold in range(_FOLDS):
            is_out = table.batch_id.isin(ids[fold::_FOLDS])
            scored = fit(table[~is_out], spec).score_table(table[is_out])
            flagged += scored["batch_id"][scored["fault"]].tolist()
            warned = zip(scored["batch_id"], scored["warnings"], strict=True)
            stuck += [batch for batch, codes in warned if "stuck_sensor" in codes]
        widths = batches.band_widths(model, table)
        lists = (", ".join(each) or "none" for each in (model.summary.batches.odd, flagged, stuck))
        yield [name, f"{max(widths):.2f}", f"{np.median(widths):.2f}", *lists]
