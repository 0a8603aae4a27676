"""Sets a stage's control limits from cross-validated statistics, allowing for missing data."""

from dataclasses import dataclass

import numpy as np

from engine.data.training_set import TrainingSet
from engine.fitted.limits import GapFactors, Limits
from engine.fitted.monitor import OVERALL, MspcModel
from engine.numerics.arrays import Array, Indices
from engine.numerics.gaps import for_each_pattern, patterns_of
from engine.training import limits
from engine.training.cross_validation import monitor_statistics
from engine.training.held_out import HeldOut
from engine.training.split import Split

# Each missing-data pattern costs a few matrix products, so calibration uses only the commonest.
MOST_PATTERNS = 1000


@dataclass(frozen=True)
class Calibration:
    limits: Limits
    rows: Indices
    statistics: Array  # rows x statistics, cross-validated and corrected for missing data
    alarm_rate: float
    abnormal: Indices  # the outlying rows, the worst first


def calibrate(whole: Split, stage: int, monitor: MspcModel, held_out: HeldOut) -> Calibration:
    data, spec = whole.data, whole.data.spec
    tails = limits.tails_for(spec.confidence, spec.limits == "calibrated", monitor)
    factors = _gap_factors(data, held_out.rows, monitor, tails)
    usable = np.asarray(~np.isnan(factors).all(axis=1))
    restated = held_out.statistics[stage] / np.where(usable[:, None], factors, 1.0)
    rows, statistics = held_out.rows[usable], restated.T.compress(usable, axis=1).T

    robust = limits.robust_limits(monitor, statistics, tails)
    if spec.limits == "calibrated":
        chosen = limits.calibrated_limits(robust, statistics, spec.confidence)
    else:
        seen = monitor_statistics(data, held_out.rows, whole.scale(stage), {stage: monitor})
        chosen = limits.textbook_limits(monitor, seen[stage] / factors, len(data.grades), tails)

    # A row is an outlier if normal data of this length would reach it in one training out of 20.
    outlier_tails = limits.tails_for(1 - 0.05 / len(held_out.rows), True, monitor)[:OVERALL]
    severity = limits.robust_limits(monitor, statistics, outlier_tails).severity(restated)
    worst = np.flatnonzero(severity > 1)
    alarm_rate = float((chosen.severity(statistics) > 1).mean()) if len(rows) else 0.0
    abnormal = held_out.rows[worst[np.argsort(-severity[worst])]]
    return Calibration(chosen, rows, statistics, alarm_rate, abnormal)


def _gap_factors(data: TrainingSet, rows: Indices, monitor: MspcModel, tails: Array) -> Array:
    """Returns rows x limit factors. They are NaN for a mostly missing row or a rare pattern."""
    width = len(monitor.weights)
    factors = np.ones((len(rows), len(tails)), order="F")
    if data.gappy[:width].any():
        gaps = data.gaps_in(rows, np.arange(width))
        gaps[:, monitor.weights <= 0] = False
        counts = gaps.sum(axis=1, dtype=np.int32)
        factors[counts > 0], gaps[2 * counts > width] = np.nan, False
        of_gap, small = GapFactors(monitor, tails).of, monitor.largest_small_gap
        commonest = patterns_of(gaps, at_most=MOST_PATTERNS)
        found = for_each_pattern(commonest, lambda missing: of_gap(monitor.gap(missing)), small)
        for members, of_pattern in found:
            factors[members] = of_pattern
    return factors
