"""What each stage says of a unit. With `series`, earlier units' results correct it."""

from collections.abc import Callable

from engine import Result
from engine.hosting import CorrectedUnit, follower_of
from service.registry.catalog import Loaded
from service.runtime.database import Row
from service.units.common import Common
from service.units.reports import Known


def score_stages(
    common: Common, loaded: Loaded, unit: Row, number: int | None, known: Known
) -> list[Result]:
    """Up to the latest with a reading. `unit` is its row from before the report. It has a `number`
    on a version that learns from results."""
    model, follower, values = loaded.model, follower_of(loaded.model), known.values
    if number is None:
        return _so_far(
            model.stages,
            lambda stage: model.score(
                values, stage=stage, grade=known.grade, history=known.history
            ),
        )

    results = {name: known.readings[name] for name in model.spec.outputs if name in known.readings}
    feedbacks = common.feedbacks_for(number, bool(results)) or follower.blank_memory().feedbacks
    corrected = CorrectedUnit(follower, feedbacks, number, values, known.grade, known.history)
    if taught := corrected.teach(results):
        common.set_feedbacks(taught)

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
