"""The part of a stream's state that holds a batch. The keys and the orders here are the format."""

import math

from engine.batches.placing import Place
from engine.batches.tracking import Excursion, Run
from engine.batches.unfolding import Sums
from engine.storage.vigil import Json, Read, Write
from engine.streams.state import Underway

_EXCURSION = "start", "end", "at", "severity", "value", "normal", "lower", "upper", "deviations"


def underway_as_json(batch: Underway, cells: Write) -> Json:
    run, place = batch.run, batch.run.place
    arrays = [place.lengths, place.reached, place.doubts]
    arrays += run.sums.distances, run.sums.counts, run.recent
    return {
        "id": batch.id,
        "began": batch.began,
        "constants": batch.constants,
        "held_phase": batch.phase,
        "grade": batch.grade,
        "accepted": batch.accepted,
        "is_over": batch.is_over,
        "arrays": [*map(cells, arrays)],
        "phase": [place.phase, place.name],
        "last_row": [None if math.isnan(place.time) else place.time, place.age],
        "strangers": place.strangers,
        "excursions": [
            [where, cells([getattr(found, name) for name in _EXCURSION])]
            for where, found in run.excursions.items()
        ],
        "judged_by": run.grade,
        "rows": [run.rows, run.idle_rows],
    }


def underway_from_json(stored: Json, cells: Read) -> Underway:
    lengths, reached, doubts, distances, counts, recent = map(cells, stored["arrays"])
    (phase, name), (time, age) = stored["phase"], stored["last_row"]
    time = math.nan if time is None else time
    excursions = {
        tuple(where): Excursion(**dict(zip(_EXCURSION, cells(shape).tolist(), strict=True)))
        for where, shape in stored["excursions"]
    }
    run = Run(
        place=Place(lengths, reached, doubts, phase, name, time, age, tuple(stored["strangers"])),
        sums=Sums(distances, counts),
        recent=recent,
        excursions=excursions,
        grade=tuple(stored["judged_by"]),
        rows=stored["rows"][0],
        idle_rows=stored["rows"][1],
    )
    return Underway(
        id=stored["id"],
        began=stored["began"],
        run=run,
        constants=stored["constants"],
        phase=stored["held_phase"],
        grade=stored["grade"],
        accepted=tuple(stored["accepted"]),
        is_over=stored["is_over"],
    )
