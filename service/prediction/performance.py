"""Alarm rates and errors against laboratory results, summed up one sample at a time."""

import math
from collections import defaultdict
from dataclasses import dataclass

from engine import Result
from engine.hosting import StageSummary
from engine.scoring.readings import Values
from service.prediction.schemas import OutputErrors, StagePerformance


@dataclass
class _Errors:
    count: int = 0
    inside: int = 0
    total: float = 0.0
    length: float = 0.0  # the root of the sum of squares, which cannot overflow as the sum can


class Tally:
    """Of one stage."""

    def __init__(self, promised: StageSummary) -> None:
        self._promised = promised
        self._samples = self._alarms = 0
        self._errors: dict[str, _Errors] = defaultdict(_Errors)

    def add_flag(self, result: Result) -> None:
        self._samples += result["fault"] is not None
        self._alarms += bool(result["fault"])

    def add_errors(self, result: Result, observed: Values) -> None:
        for name, estimate in result["predictions"].items():
            if (value := observed.get(name)) is not None:
                errors = self._errors[name]
                errors.count += 1
                errors.inside += estimate["lower"] <= value <= estimate["upper"]
                errors.total += value - estimate["value"]
                errors.length = math.hypot(errors.length, value - estimate["value"])

    def performance(self) -> StagePerformance:
        promised = {name: own.rmsecv for name, own in self._promised.outputs.items()}
        outputs = {
            name: OutputErrors(
                count=own.count,
                rmse=own.length / own.count**0.5,
                bias=own.total / own.count,
                coverage=own.inside / own.count,
                rmsecv=promised.get(name),
            )
            for name, own in self._errors.items()
        }
        return StagePerformance(
            stage=self._promised.stage,
            samples=self._samples,
            alarm_rate=self._alarms / self._samples if self._samples else None,
            outputs=outputs,
        )
