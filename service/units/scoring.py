"""What each stage says of a unit. With `series`, earlier units' results correct it."""

from collections.abc import Callable

import sqlalchemy as sa

from engine import Result
from engine.hosting import CorrectedUnit, follower_of, read_feedbacks, write_feedbacks
from service.registry.catalog import Loaded
from service.runtime.database import Row, insert_if_absent
from service.units.reports import Known
from service.units.tables import feedback, units


def score_stages(
    connection: sa.Connection, loaded: Loaded, unit: Row, known: Known
) -> list[Result]:
    """Up to the latest with a reading. `unit` is its row from before the report."""
    model, follower, values = loaded.model, follower_of(loaded.model), known.values
    if not follower.tracks:
        return _so_far(
            model.stages,
            lambda stage: model.score(
                values, stage=stage, grade=known.grade, history=known.history
            ),
        )

    address = {"model": loaded.name, "version": loaded.version}
    insert_if_absent(connection, feedback, units=0, **address)
    row = connection.execute(sa.select(feedback).filter_by(**address).with_for_update()).one()
    change, number = feedback.update().filter_by(**address), unit.number
    if number is None:
        connection.execute(change.values(units=(number := row.units + 1)))
        connection.execute(units.update().filter_by(id=unit.id).values(number=number))
    feedbacks = read_feedbacks(row.state) if row.state else follower.blank_memory().feedbacks
    corrected = CorrectedUnit(follower, feedbacks, number, values, known.grade, known.history)
    outputs = model.spec.outputs
    if taught := corrected.teach({o: known.readings[o] for o in outputs if o in known.readings}):
        connection.execute(change.values(state=write_feedbacks(taught)))

    stages = _so_far(model.stages, corrected.score)
    inputs = follower.parser.inputs
    if unit.grade == known.grade and all(values.get(c) == unit.readings.get(c) for c in inputs):
        _keep_predictions(stages, unit.stages)
    return stages


def _so_far(stages: list[int], score: Callable[[int | None], Result]) -> list[Result]:
    latest = score(None)
    return [*(score(stage) for stage in stages if stage < latest["stage"]), latest]


def _keep_predictions(stages: list[Result], told: list[Result]) -> None:
    """A result is to be set against what was predicted, not against what is known by now."""
    for result, before in zip(stages, told, strict=False):
        if result["predictions"].keys() <= before["predictions"].keys():
            result["predictions"] = {
                name: before["predictions"][name] for name in result["predictions"]
            }
            if "off_spec_probability" in result and "off_spec_probability" in before:
                result["off_spec_probability"] = before["off_spec_probability"]
