"""One sample's numbers as the answer that its caller gets."""

from collections.abc import Collection, Mapping
from typing import Any, cast

from engine.fitted.monitor import VOTERS
from engine.scoring.diagnosis import TOP, contributors, movers
from engine.scoring.grades import Grade
from engine.scoring.naming import Naming
from engine.scoring.results import (
    Advice,
    Caution,
    Contributor,
    Estimate,
    Extra,
    Result,
    Statistic,
    caution,
)
from engine.scoring.view import Evaluation, View
from engine.spec.names import listing

CONSTANT_CHANGED = "constant_changed"


def result_of(
    view: View,
    one: Evaluation,
    grade: int,
    include: Collection[Extra] = (),
    predictions: dict[str, Estimate] | None = None,
) -> Result:
    statistics: list[Statistic | None] = [
        None if limit is None else {"value": value, "limit": limit, "alarm": value > limit}
        for value, limit in zip(one.statistics.tolist(), view.limits, strict=False)
    ]
    t2, spe, residual_t2 = statistics[:VOTERS]
    fault = bool(
        (t2 and t2["alarm"]) or (spe and spe["alarm"]) or (residual_t2 and residual_t2["alarm"])
    )
    beyond = view.beyond_trust(one) if fault else None
    if predictions is None:
        predictions = view.outputs.estimates(one.predicted.tolist(), beyond)
    result = _result(view, fault, predictions, statistics)
    if fault:
        ranked, falls, offsets = view.reconstruct(one)
        top = contributors(view.layout.features, ranked[:TOP], one.features, falls, offsets)
        result["contributors"] = top
        result["fault_block"] = top[0]["block"] if top else None
        result["movers"] = movers(
            view.layout.features, view.movable, one.features, *view.levels(one, grade)
        )
    if view.risk:
        result["off_spec_probability"] = view.risk.add_to(result["predictions"])
    if len(view.constants):
        result["warnings"] += _changed_constants(view, one, grade)
    if include:
        _add_extras(result, view, one, grade, include)
    return result


def insufficient_data(view: View) -> Result:
    return _result(view, None, {}, [None] * VOTERS)


def idle(view: View) -> Result:
    return insufficient_data(view) | {"status": "idle", "fault": False, "warnings": []}


def add_late_outputs(answer: Mapping[str, Any], view: View, earlier: Mapping[str, Any]) -> None:
    """An intermediate result that has not come in is still worth the stage before's prediction."""
    for name in view.late_outputs:
        if name in earlier["predictions"]:
            answer["predictions"][name] = earlier["predictions"][name]


def add_cautions(answer: Result | Advice, naming: Naming, grade: Grade) -> None:
    """Of the caller's names that the model does not know: columns, and the grade."""
    if naming.ignored or naming.cautions:
        answer["ignored"] += naming.ignored
        answer["warnings"] += naming.cautions
    if grade.is_pooled:
        answer["warnings"] += grade.cautions


def add_unmeasured(result: Result, grade: Grade) -> None:
    if grade.unmeasured:
        withhold(cast(dict[str, Any], result), grade)
        result["warnings"] += grade.cautions


def withhold(answer: dict[str, Any], grade: Grade) -> None:
    """Takes out the estimates of what the grade never measured, and any risk that rests on them."""
    for estimates in (answer["predictions"], answer.get("forecasts", {})):
        for name in grade.unmeasured:
            if "off_spec_probability" in estimates.pop(name, {}):
                answer.pop("off_spec_probability", None)


def _result(
    view: View,
    fault: bool | None,
    predictions: dict[str, Estimate],
    statistics: list[Statistic | None],
) -> Result:
    pairs = zip(view.blocks, statistics[VOTERS::2], statistics[VOTERS + 1 :: 2], strict=False)
    return {
        "stage": view.stage.number,
        "status": "insufficient_data" if fault is None else "fault" if fault else "normal",
        "fault": fault,
        "predictions": predictions,
        "t2": statistics[0],
        "spe": statistics[1],
        "residual_t2": statistics[2],
        "blocks": {name: {"t2": t2, "spe": spe} for name, t2, spe in pairs},
        "fault_block": None,
        "contributors": [],
        "movers": [],
        "missing": view.missing.copy(),
        "ignored": [],
        "warnings": view.cautions.copy(),
    }


def _add_extras(
    result: Result, view: View, one: Evaluation, grade: int, include: Collection[Extra]
) -> None:
    if "forecasts" in include:
        beyond = view.beyond_trust(one) if result["fault"] else None
        result["forecasts"] = view.forecasts.estimates(view.forecast(one, grade).tolist(), beyond)
    if "scores" in include:
        result["scores"] = view.scores(one).tolist()
    if "contributions" in include:
        result["contributions"] = _contributions(view, one)


def _contributions(view: View, one: Evaluation) -> list[Contributor]:
    ranked, falls, offsets = view.reconstruct(one)
    every = contributors(view.layout.features, ranked, one.features, falls, offsets)
    to_t2, to_spe = (parts[ranked].tolist() for parts in view.contributions(one))
    for contributor, t2, spe in zip(every, to_t2, to_spe, strict=True):
        contributor["t2"], contributor["spe"] = t2, spe
    return every


def _changed_constants(view: View, one: Evaluation, grade: int) -> list[Caution]:
    changed = view.constants[view.changed_constants(one, grade)]
    columns = [view.layout.features[index].column for index in changed]
    message = f"Constant in training and different now, with unknown effect: {listing(columns)}."
    return [caution(CONSTANT_CHANGED, message, columns)] if columns else []
