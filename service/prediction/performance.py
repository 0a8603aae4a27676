"""Alarm rates, and errors against laboratory results, summed up over any number of samples."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from engine import Model
from engine.hosting import HostedModel
from service.datasets.table import Numbers
from service.prediction.classes import ClassTotals
from service.prediction.schemas import JUDGED, OutputErrors, StagePerformance


@dataclass
class ErrorTotals:
    count: int = 0
    inside: int = 0
    total: float = 0.0
    length: float = 0.0  # the root of the sum of squares, which cannot overflow as the sum can

    def add(self, observed: Numbers, value: Numbers, lower: Numbers, upper: Numbers) -> None:
        """Samples that lack a result or a prediction have NaN there, and do not count."""
        residuals = observed - value
        residuals = residuals[~np.isnan(residuals)]
        self.count += len(residuals)
        self.inside += int(((lower <= observed) & (observed <= upper)).sum())
        self.total += float(residuals.sum())
        self.length = float(np.hypot.reduce(residuals, initial=self.length))

    def figures(self) -> dict[str, Any]:
        count = self.count
        rmse, bias, coverage = self.length / count**0.5, self.total / count, self.inside / count
        return {"count": count, "rmse": rmse, "bias": bias, "coverage": coverage}


class Performance:
    """One stage's alarm rate and prediction errors."""

    def __init__(self, model: Model, stage: int) -> None:
        self.classes, self._hosted = ClassTotals(model.spec), HostedModel(model)
        self._validated = next(each for each in model.summary.stages if each.stage == stage)
        self._samples = self._alarms = 0
        self._errors: dict[str, ErrorTotals] = defaultdict(ErrorTotals)

    def add_flags(self, statuses: ArrayLike) -> None:
        found = np.asarray(statuses, dtype=object)
        self._samples += int(np.isin(found, JUDGED).sum())
        self._alarms += int((found == "fault").sum())

    def add_errors(self, output: str, observed: Numbers, value: Numbers, *bounds: Numbers) -> None:
        observed = self._hosted.possible_results(output, observed)
        if not np.isnan(observed - value).all():
            self._errors[output].add(observed, value, *bounds)

    def performance(self) -> StagePerformance:
        rmsecv = {name: accuracy.rmsecv for name, accuracy in self._validated.outputs.items()}
        outputs = {
            name: OutputErrors(**errors.figures(), rmsecv=rmsecv.get(name))
            for name, errors in self._errors.items()
        }
        return StagePerformance(
            stage=self._validated.stage,
            samples=self._samples,
            alarm_rate=self._alarms / self._samples if self._samples else None,
            outputs=outputs,
            classes=self.classes.accuracies(),
        )
