"""One sample's numerical score, and the result that is built from it for the caller."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from itertools import repeat
from typing import Any, Self

from engine.scoring.classes import add_classes
from engine.scoring.diagnosis import TOP, contributors, movers
from engine.scoring.modes import InMode
from engine.scoring.naming import Naming, with_sources
from engine.scoring.readings import Readings
from engine.scoring.results import (
    DEAD_BLOCK,
    Advice,
    Caution,
    Classification,
    Contributor,
    Estimate,
    Explanation,
    Extra,
    Mover,
    Result,
    Statistic,
    Status,
    caution,
)
from engine.scoring.selector import Grade
from engine.scoring.view import Evaluation, View
from engine.spec.names import listing
from engine.spec.schema import Block

# A function that predicts a stage's outputs. Its last argument says whether there is a fault.
Estimating = Callable[[View, Evaluation, bool], dict[str, Estimate]]

CONSTANT_CHANGED = "constant_changed"


def by_regression(view: View, one: Evaluation, fault: bool) -> dict[str, Estimate]:
    return view.estimates(one, view.out_of_range(one) if fault else None)


@dataclass(slots=True)
class Score:
    """The evaluation of one sample at one stage."""

    readings: Readings
    view: View
    evaluation: Evaluation | None  # None if the plant is idle, or too much data is missing
    status: Status
    predictions: dict[str, Estimate]
    off_spec_probability: float | None = None
    classes: dict[str, Classification] | None = None  # if an earlier answer's are to stand
    in_mode: InMode | None = None  # with several modes

    @classmethod
    def of(
        cls,
        readings: Readings,
        view: View,
        one: Evaluation,
        estimating: Estimating | None = None,
        in_mode: InMode | None = None,
    ) -> Self:
        estimating = estimating or view.prepared.predictor.at_rest
        fault = in_mode.view.is_over(in_mode.evaluation) if in_mode else view.is_over(one)
        predictions = estimating(view, one, fault)
        risk = view.risk.add_to(predictions) if view.risk else None
        status: Status = "fault" if fault else "normal"
        return cls(readings, view, one, status, predictions, risk, None, in_mode)

    @classmethod
    def unscored(cls, readings: Readings, view: View, is_idle: bool) -> Self:
        return cls(readings, view, None, "idle" if is_idle else "insufficient_data", {})

    def as_measured(self) -> Self:
        """Drops the predictions of outputs that were not measured for this grade in training."""
        if self.readings.grade.unmeasured and withhold(self.predictions, self.readings.grade):
            self.off_spec_probability = None
        return self

    @property
    def stage(self) -> int:
        return self.view.stage.number

    @property
    def monitored(self) -> tuple[View, Evaluation | None]:
        """The view and the evaluation behind the status."""
        return self.in_mode[:2] if self.in_mode else (self.view, self.evaluation)

    @property
    def severity(self) -> float:
        view, one = self.monitored
        return view.severity(one) if one else 0.0

    @property
    def dead_blocks(self) -> list[Block]:
        """Lists the process blocks that are due by this stage but have no readings."""
        if not self.view.cautions or self.status == "idle":
            return []
        dead = [each["columns"] for each in self.view.cautions if each["code"] == DEAD_BLOCK]
        blocks = self.view.layout.spec.blocks
        return [block for block in blocks if block.role == "process" and block.columns in dead]

    def answer(self, include: Collection[Extra] = ()) -> Result:
        view, one, status, grade = self.view, self.evaluation, self.status, self.readings.grade
        # The overall statistics come first, and then a pair for each block.
        monitor, own = self.monitored
        statistics = iter(_statistics(own, monitor)) if own else repeat(None)
        top, farthest = self._diagnose(own) if own and status == "fault" else ([], [])
        result: Result = {
            "stage": view.stage.number,
            "status": status,
            "fault": None if status == "insufficient_data" else status == "fault",
            "predictions": self.predictions,
            "t2": next(statistics),
            "spe": next(statistics),
            "residual_t2": next(statistics),
            "blocks": {
                name: {"t2": next(statistics), "spe": next(statistics)}
                for name in (view.blocks if one else ())
            },
            "fault_block": top[0]["block"] if top else None,
            "contributors": top,
            "movers": farthest,
            "missing": view.missing.copy(),
            "ignored": [],
            "warnings": [] if status == "idle" else view.cautions.copy(),
        }
        if view.prepared.has_modes:
            result["mode"] = self.in_mode and self.in_mode.name
            result["warnings"] += self.in_mode.cautions if self.in_mode else ()
        if lacking := self.readings.naming.lacking:
            result["missing"] = with_sources(view.missing, lacking)
        if self.off_spec_probability is not None:
            result["off_spec_probability"] = self.off_spec_probability
        if one and len(view.constants):
            result["warnings"] += _changed_constants(view, one, grade.index)
        if one and include:
            _add_extras(result, view, one, grade, include)
            if own and "contributions" in include:
                result["contributions"] = _contributions(monitor, own)
            if "explanations" in include:
                result["explanations"] = self.explanations()
        add_cautions(result, self.readings.naming, grade)
        if view.stage.classifiers:
            add_classes(result, view.layout.classes, view.stage.classifiers)
            result["classes"] = self.classes or result["classes"]
        return result

    def explanations(self) -> dict[str, Explanation]:
        """For predictions that were made of the sample on its own."""
        view, explain = self.view, self.view.prepared.predictor.explain
        return {
            n: explain(view, self.evaluation, n, e["value"]) for n, e in self.predictions.items()
        }

    def _diagnose(self, one: Evaluation) -> tuple[list[Contributor], list[Mover]]:
        view, names = self.monitored[0], self.view.layout.features
        ranked, rbc, offsets = view.reconstruct(one)
        levels = view.levels(one, self.readings.grade.index)
        top = contributors(names, ranked[:TOP], one.features, rbc, offsets)
        return top, movers(names, view.mover_candidates, one.features, *levels)


def _statistics(one: Evaluation, view: View) -> list[Statistic | None]:
    return [
        None if limit is None else {"value": value, "limit": limit, "alarm": value > limit}
        for value, limit in zip(one.statistics.tolist(), view.limits, strict=False)
    ]


def add_late_outputs(predictions: dict[str, Any], view: View, earlier: Mapping[str, Any]) -> None:
    """Adds the `earlier` stage's prediction for each intermediate result that is overdue."""
    predictions |= {name: earlier[name] for name in view.late_outputs if name in earlier}


def add_cautions(answer: Result | Advice, naming: Naming, grade: Grade) -> None:
    """Adds the warnings about unknown columns, and about an unknown or sparse grade."""
    if naming.ignored or naming.cautions or grade.cautions:
        answer["ignored"] += naming.ignored
        answer["warnings"] += naming.cautions + grade.cautions


def withhold(estimates: dict[str, Any], grade: Grade) -> bool:
    """Removes outputs that the grade never measured. True if one has specification limits."""
    withheld = [estimates.pop(name, {}) for name in grade.unmeasured]
    return any("off_spec_probability" in each for each in withheld)


def _add_extras(
    result: Result, view: View, one: Evaluation, grade: Grade, include: Collection[Extra]
) -> None:
    if "forecasts" in include:
        beyond = view.out_of_range(one) if view.is_over(one) else None
        result["forecasts"] = view.forecast(one, beyond)
        withhold(result["forecasts"], grade)
    if "scores" in include:
        result["scores"] = view.scores(one).tolist()


def _contributions(view: View, one: Evaluation) -> list[Contributor]:
    ranked, rbc, offsets = view.reconstruct(one)
    every = contributors(view.layout.features, ranked, one.features, rbc, offsets)
    to_t2, to_spe = (parts[ranked].tolist() for parts in view.contributions(one))
    for contributor, t2, spe in zip(every, to_t2, to_spe, strict=True):
        contributor["t2"], contributor["spe"] = t2, spe
    return every


def _changed_constants(view: View, one: Evaluation, grade: int) -> list[Caution]:
    changed = view.constants[view.changed_constants(one, grade)]
    columns = [view.layout.features[index].column for index in changed]
    message = f"Constant in training and different now, with unknown effect: {listing(columns)}."
    return [caution(CONSTANT_CHANGED, message, columns)] if columns else []
