"""Recommends settings for the stages still ahead, a problem posed by Höskuldsson and Svinning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from engine.data.layout import LARGEST_READING, Layout
from engine.errors import SampleError
from engine.scoring.answers import Score, add_cautions
from engine.scoring.optimum import Affine, best_settings
from engine.scoring.readings import Readings
from engine.scoring.results import Advice, AdviceStatus, Result, Values
from engine.scoring.scorer import Scorer
from engine.scoring.selector import unmeasured_message
from engine.scoring.view import View
from engine.spec.names import Names

Range = tuple[float | None, float | None]

_BASIS = "The advice rests on correlations in past operation. It does not prove cause and effect."
_MESSAGES: dict[AdviceStatus, str] = {
    "reachable": "These settings are predicted to meet the targets.",
    "out_of_reach": "The targets are out of reach within the bounds and the model's limits. "
    "These settings come closest.",
    "outside_limits": "No settings within the bounds keep this unit inside the model's limits, "
    "so past operation says nothing about it.",
    "insufficient_data": "Under half of the earlier stages' readings are present.",
}
_CLOSE_ENOUGH = 0.1  # a target is met within this many standard errors of prediction


@dataclass(frozen=True)
class Question:
    """The targets and the adjustable ranges, under the model's own column names."""

    targets: dict[str, float]
    ranges: dict[str, Range]
    stages: list[int]  # the stage at which each adjustable column becomes known

    @classmethod
    def of(
        cls, layout: Layout, targets: Mapping[str, float], adjustable: Mapping[str, Range]
    ) -> "Question":
        settable = {
            column: segment.block.stage
            for segment in layout.segments
            if segment.block.role == "process" and not segment.filters
            for column in segment.block.columns
        }
        if not targets or not adjustable:
            raise SampleError("Advice needs at least one target and one adjustable column.")
        amountless = Names(layout.classes.owners.values())
        for name in filter(amountless.find, targets):
            raise SampleError(f"{name!r} holds classes, and a target must be an amount.")
        wanted = {_find(n, Names(layout.spec.outputs), "an output"): v for n, v in targets.items()}
        kind = "an unfiltered process column"
        ranges = {_find(n, Names(settable), kind): bounds for n, bounds in adjustable.items()}
        for name, (lower, upper) in ranges.items():
            if lower is not None and upper is not None and lower > upper:
                raise SampleError(f"The lower bound of {name!r} is above its upper bound.")
        for name, numbers in [*ranges.items(), *((n, [v]) for n, v in wanted.items())]:
            if not all(abs(number or 0) <= LARGEST_READING for number in numbers):
                raise SampleError(f"Numbers for {name!r} must lie within ±{LARGEST_READING:g}.")
        return cls(wanted, ranges, [settable[name] for name in ranges])


def advise(
    scorer: Scorer,
    question: Question,
    values: Values,
    grade: str | None,
    history: Sequence[Values],
) -> Advice:
    given = scorer.reader.read(values, None, history)
    reached = scorer.view(given.grade.submodel, None, given.absent).stage.number
    past = [stage for stage in scorer.stages if stage <= reached and stage < min(question.stages)]
    if past and not scorer.view(given.grade.submodel, past[-1], given.absent).is_sufficient:
        return _advice("insufficient_data", past[-1])

    placeholders = dict.fromkeys(question.ranges, np.pi)  # any number that is not a sentinel
    planned = scorer.reader.read({**given.naming.apply(values), **placeholders}, grade, history)
    asked = (*question.targets, *question.ranges)
    if lacking := [name for name in asked if name in planned.grade.unmeasured]:
        raise SampleError(unmeasured_message(lacking))
    view = scorer.build_view(planned.grade.submodel, None, planned.absent, allow_any_missing=True)
    advice = _optimise(question, view, planned)
    add_cautions(advice, given.naming, planned.grade)
    return advice


def _optimise(question: Question, view: View, planned: Readings) -> Advice:
    layout, stage, grade = view.layout, view.stage, planned.grade.index
    positions = [layout.position(name) for name in question.ranges]
    centre, spread = stage.scale.centres[grade][positions], stage.scale.spread[positions]
    for name, deviation in zip(question.ranges, spread, strict=True):
        if not deviation:
            raise SampleError(f"{name!r} was constant in training, so its effect is unknown.")

    # Settings are in standard deviations. Evaluate at their mean, and one unit along each.
    samples = np.tile(planned.features, (len(positions) + 1, 1))
    samples[:, positions] = centre + np.vstack([0 * spread, np.diag(spread)])
    usual = view.outputs.estimates(view.evaluate(samples[0], grade).predicted.tolist())
    if lacking := [name for name in question.targets if name not in usual]:
        raise SampleError(
            f"{lacking[0]!r} is measured before stage {stage.number}: nothing there moves it."
        )
    parts, offsets = view.linear_parts(samples, grade)
    targets = np.array(list(question.targets.values()))
    errors = np.array([(usual[n]["upper"] - usual[n]["value"]) / 2 for n in question.targets])
    errors = np.maximum(errors, np.maximum(1e-9 * np.abs(targets), 1e-50))
    moved = offsets[:, [list(usual).index(name) for name in question.targets]]
    at_centre = np.array([usual[name]["value"] for name in question.targets])
    off_target = Affine(at_centre - targets, moved[1:] - moved[0]).scaled(1 / errors)

    bounds = np.array(list(question.ranges.values()), dtype=float)
    lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
    statistics = [Affine(part[0], part[1:] - part[0]) for part in parts]
    with np.errstate(over="ignore", invalid="ignore"):
        scaled_bounds = (lower - centre) / spread, (upper - centre) / spread
        best = best_settings(off_target, statistics, *scaled_bounds)
    if best is None:
        return _advice("outside_limits", stage.number)
    samples[0, positions] = settings = np.clip(centre + best * spread, lower, upper)
    is_met = np.abs(off_target.at(best)).max() <= _CLOSE_ENOUGH
    chosen = dict(zip(question.ranges, settings.tolist(), strict=True))
    score = Score.of(planned, view, view.evaluate(samples[0], grade)).as_measured()
    return _advice("reachable" if is_met else "out_of_reach", stage.number, chosen, score.answer())


def _advice(
    status: AdviceStatus,
    stage: int,
    settings: dict[str, float] | None = None,
    outcome: Result | None = None,
) -> Advice:
    advice: Advice = {
        "status": status,
        "message": f"{_MESSAGES[status]} {_BASIS}",
        "stage": stage,
        "settings": settings or {},
        "predictions": outcome["predictions"] if outcome else {},
        "t2": outcome["t2"] if outcome else None,
        "spe": outcome["spe"] if outcome else None,
        "residual_t2": outcome["residual_t2"] if outcome else None,
        "estimated": outcome["missing"] if outcome else [],
        "ignored": [],
        "warnings": [],
    }
    if outcome and "classes" in outcome:
        advice["classes"] = outcome["classes"]
    return advice


def _find(name: str, names: Names, kind: str) -> str:
    if (found := names.find(name)) is None:
        raise SampleError(f"{name!r} is not {kind} of the model.{names.hint(name)}")
    return found
