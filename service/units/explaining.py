"""Splits a unit's recorded predictions into what each tag and the bias update gave."""

from collections.abc import Iterator, Sequence
from typing import Any

from engine import Result
from engine.hosting import UnitRecord
from service.prediction.explaining import require_one_predictor
from service.registry.catalog import Loaded
from service.runtime.database import Row
from service.units.reports import record_of


def explained(loaded: Loaded, unit: Row, reports: Sequence[Row]) -> Iterator[Result]:
    """Yields each stage's recorded result, with its `explanations`."""
    require_one_predictor(loaded)
    now = then = record_of(unit, reports)
    if loaded.model.spec.series and not loaded.model.spec.batches:
        then = _when_predicted(loaded, unit, reports)
    reached = unit.stage if then is now else _score(loaded, then, None)["stage"]
    for result in unit.stages:
        scored = _score(loaded, then if result["stage"] <= reached else now, result["stage"])
        parts = scored.get("explanations", {})
        yield result | {
            "explanations": loaded.hosted.with_bias_updates(parts, result["predictions"])
        }


def _when_predicted(loaded: Loaded, unit: Row, reports: Sequence[Row]) -> UnitRecord:
    """With `series`, reports of final results alone leave the predictions as they were given."""
    results = set(loaded.hosted.result_columns).difference(loaded.hosted.result_inputs)
    held, count = dict[str | None, Any](), 1
    for number, report in enumerate(reports, 1):
        news: dict[str | None, Any] = {n: v for n, v in report.readings.items() if n not in results}
        news |= {None: report.grade} if report.grade else {}
        if any(held.get(name) != value for name, value in news.items()):
            held, count = held | news, number
    return record_of(unit, reports[:count])


def _score(loaded: Loaded, unit: UnitRecord, stage: int | None) -> Result:
    return loaded.model.score(
        unit.values,
        stage=stage,
        grade=unit.grade,
        history=unit.history,
        include=["explanations"],
        trajectory=unit.rows,
        finished=unit.finished,
    )
