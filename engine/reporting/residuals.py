"""How small a shift in each output the residual alarm would catch."""

import numpy as np

from engine.reporting.schemas import Notice, Sensitivity, Summary
from engine.spec.names import listing
from engine.training.residuals import TrainedResiduals
from engine.training.sensitivity import DETECTION_RATE

_NEARLY_BLIND = 4  # standard deviations, which span nearly all of an output's results


def with_residual_sensitivity(summary: Summary, trained: list[TrainedResiduals]) -> Summary:
    found = {}
    for limits, results, lower, upper in trained:
        # The spread without the 1% at either end, which typing errors cannot inflate.
        if spread := float(np.clip(results, *np.quantile(results, [0.01, 0.99])).std()):
            shift = float(np.quantile([upper - results, results - lower], DETECTION_RATE))
            found[limits.output] = Sensitivity(shift=shift, deviations=shift / spread)
    warnings = summary.warnings
    if blind := [name for name, each in found.items() if each.deviations > _NEARLY_BLIND]:
        message = (
            f"The residual alarm would miss a shift of {_NEARLY_BLIND} standard deviations in "
            f"{listing(blind)}. The inputs explain little of that, or its results are few or drift."
        )
        warnings = [*warnings, Notice(code="nearly_blind", message=message, columns=blind)]
    return summary.model_copy(update={"residual_sensitivity": found or None, "warnings": warnings})
