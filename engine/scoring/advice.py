"""Recommends settings for the stages still ahead, a problem posed by Höskuldsson and Svinning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from engine.data.layout import LARGEST_READING, Layout
from engine.errors import SampleError
from engine.numerics.arrays import Array
from engine.scoring.answers import add_cautions
from engine.scoring.optimum import Affine, best_settings, searched_settings
from engine.scoring.plan import Plan, Range
from engine.scoring.readings import Readings
from engine.scoring.results import Advice, AdviceStatus, Result, Values
from engine.scoring.scorer import Scorer
from engine.scoring.selector import unmeasured_message
from engine.scoring.view import View
from engine.spec.names import Names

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
        for column, stage in list(settable.items()):  # a formula's raw tags can be set too
            for source in layout.spec.sources_of([column]):
                settable.setdefault(source, stage)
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
    plan = Plan(scorer, question.ranges, given.naming.apply(values), grade, history)
    asked = (*question.targets, *question.ranges)
    if lacking := [name for name in asked if name in plan.grade.unmeasured]:
        raise SampleError(unmeasured_message(lacking))
    advice = _optimise(question, plan)
    add_cautions(advice, given.naming, plan.grade)
    return advice


def _optimise(question: Question, plan: Plan) -> Advice:
    view, count = plan.view, len(question.ranges)
    stage, usual = view.stage.number, plan.estimates(plan.usual)
    if lacking := [name for name in question.targets if name not in usual]:
        raise SampleError(
            f"{lacking[0]!r} is measured before stage {stage}: nothing there moves it."
        )
    targets = np.array(list(question.targets.values()))
    errors = np.array([(usual[n]["upper"] - usual[n]["lower"]) / 4 for n in question.targets])
    errors = np.maximum(errors, np.maximum(1e-9 * np.abs(targets), 1e-50))

    def off_target(readings: Readings) -> Array:
        found = plan.estimates(readings)
        return np.asarray(([found[name]["value"] for name in question.targets] - targets) / errors)

    # Settings are in standard deviations. Evaluate at their mean, and one unit along each.
    samples = [plan.usual, *(plan.at(unit) or plan.usual for unit in np.eye(count))]
    moved = np.array([*map(off_target, samples)])
    features = np.array([each.features for each in samples])

    def best_within(monitor: View) -> Array | None:
        def outcome(settings: Array) -> tuple[Array, float] | None:
            if not (readings := plan.at(settings)):
                return None
            one = monitor.evaluate(readings.features, plan.grade.index)
            return off_target(readings), monitor.severity(one)

        parts = monitor.linear_parts(features, plan.grade.index)
        statistics = [Affine(part[0], part[1:] - part[0]) for part in parts]
        with np.errstate(over="ignore", invalid="ignore"):
            best = best_settings(Affine(moved[0], moved[1:] - moved[0]), statistics, *plan.bounds)
            if not plan.is_linear(question.targets):
                best = searched_settings(outcome, best, *plan.bounds)
        return best

    advice, least = _advice("outside_limits", stage), np.inf
    for mode in plan.modes():
        best = best_within(plan.monitor(mode))
        if best is None or not (readings := plan.at(best)):
            continue
        miss = float(np.abs(off_target(readings)).max())
        if miss < least or not advice["settings"]:
            status: AdviceStatus = "reachable" if miss <= _CLOSE_ENOUGH else "out_of_reach"
            chosen = dict(zip(question.ranges, plan.settings(best).tolist(), strict=True))
            answer = plan.score(readings, mode).as_measured().answer()
            advice, least = _advice(status, stage, chosen, answer), miss
        if least <= _CLOSE_ENOUGH:
            break
    return advice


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
    if outcome and "mode" in outcome:
        advice["mode"] = outcome["mode"]
    return advice


def _find(name: str, names: Names, kind: str) -> str:
    if (found := names.find(name)) is None:
        raise SampleError(f"{name!r} is not {kind} of the model.{names.hint(name)}")
    return found
