"""The part of a stream's state that alarms keep. The keys and the orders here are the format."""

from collections.abc import Callable
from typing import Any

from engine.alarms.acceptance import Accepted
from engine.alarms.disturbance import Disturbance
from engine.alarms.levels import Levels
from engine.alarms.lookout import Vigil
from engine.alarms.spells import Spell
from engine.alarms.stuck import Stays
from engine.alarms.watcher import Baseline
from engine.numerics.arrays import Array
from engine.scoring.diagnosis import Evidence

Json = dict[str, Any]
Write = Callable[[Any], tuple[int, ...]]  # takes an array's cells, and gives its shape
Read = Callable[[list[int]], Array]  # the reverse, in the same order


def vigil_as_json(vigil: Vigil, cells: Write) -> Json:
    stays = vigil.stays
    return {
        "baselines": [_write_baseline(baseline, cells) for baseline in vigil.baselines],
        "stays": [*map(cells, (stays.values, stays.lengths, stays.proofs))],
        "accepted": [[each.key, cells(each.shift), each.steps] for each in vigil.accepted],
        "spells": [_write_spell(spell, cells) for spell in vigil.spells],
        "is_pooled": vigil.is_pooled,
        "grade": vigil.grade,
    }


def vigil_from_json(stored: Json, cells: Read) -> Vigil:
    return Vigil(
        baselines=tuple(_read_baseline(baseline, cells) for baseline in stored["baselines"]),
        stays=Stays(*map(cells, stored["stays"])),
        accepted=tuple(Accepted(key, cells(shape), n) for key, shape, n in stored["accepted"]),
        spells=tuple(_read_spell(spell, cells) for spell in stored["spells"]),
        is_pooled=stored["is_pooled"],
        grade=stored["grade"],
    )


def _write_baseline(baseline: Baseline, cells: Write) -> Json:
    return {
        "levels": [*map(cells, baseline.levels.recent)],
        "age": baseline.levels.age,
        "is_held": baseline.levels.is_held,
        "means": [*map(cells, baseline.means)],
        "disturbance": baseline.disturbance and _write_disturbance(baseline.disturbance, cells),
        "place": cells(baseline.place),
        "moved": baseline.moved,
        "waited": baseline.waited,
    }


def _read_baseline(stored: Json, cells: Read) -> Baseline:
    return Baseline(
        levels=Levels(tuple(map(cells, stored["levels"])), stored["age"], stored["is_held"]),
        means=tuple(map(cells, stored["means"])),
        disturbance=stored["disturbance"] and _read_disturbance(stored["disturbance"], cells),
        place=cells(stored["place"]),
        moved=stored["moved"],
        waited=stored["waited"],
    )


def _write_disturbance(found: Disturbance, cells: Write) -> Json:
    return {"means": cells(found.means), "counts": cells(found.counts), "odd": found.odd}


def _read_disturbance(stored: Json, cells: Read) -> Disturbance:
    return Disturbance(cells(stored["means"]), cells(stored["counts"]), stored["odd"])


def _write_spell(spell: Spell, cells: Write) -> Json:
    return {
        "topic": spell.topic,
        "since": spell.since,
        "contrary": spell.contrary,
        "peak": spell.peak,
        "peak_time": spell.peak_time,
        "columns": spell.columns,
        "evidence": spell.evidence and [spell.evidence.samples, cells(spell.evidence.sums)],
    }


def _read_spell(stored: Json, cells: Read) -> Spell:
    (kind, subject), evidence = stored["topic"], stored["evidence"]
    return Spell(
        topic=(kind, subject),
        since=stored["since"],
        contrary=stored["contrary"],
        peak=stored["peak"],
        peak_time=stored["peak_time"],
        columns=tuple(stored["columns"]),
        evidence=evidence and Evidence(evidence[0], cells(evidence[1])),
    )
