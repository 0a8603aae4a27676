"""Fits the control limits along a batch, once the stages have been trained."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from engine.batches import odd
from engine.batches.bands import BandTrainer
from engine.batches.curves import PhaseRows
from engine.batches.running_chart import subgroups, windows_of
from engine.batches.running_limits import RunningChartTrainer
from engine.batches.schedule import FeatureSchedule
from engine.batches.sensitivity import SmallestOffsets, smallest_offsets
from engine.batches.time_varying import fit_time_varying_limits
from engine.batches.unfolded import Unfolded
from engine.fitted.batches import BatchLimits
from engine.numerics.arrays import Array, Mask
from engine.training.split import Split
from engine.training.trained import TrainedStage


@dataclass(frozen=True)
class TrainedBatchLimits:
    limits: BatchLimits
    severities: Array  # each batch's worst held-out ratio to a limit
    is_odd: Mask  # the batches that the limits leave out
    smallest: SmallestOffsets


def fit_batch_limits(
    unfolded: Unfolded, whole: Split, trained: Sequence[TrainedStage]
) -> TrainedBatchLimits:
    """Uses the same batches that the stages were trained on."""
    data, reference = whole.data, unfolded.unfolding.reference
    batches = unfolded.batches_at(data.row_numbers)
    rows, segments = [unfolded.rows[b] for b in batches], [unfolded.segments[b] for b in batches]
    by_phase = [PhaseRows.of(phase, rows, segments) for phase in range(len(reference.phases))]
    lengths, tail = unfolded.lengths[batches], 1 - data.spec.confidence
    of_bands = BandTrainer(reference, by_phase, data.grades)
    parts = np.array([subgroups(reference, unfolded.sums[b], of_bands.floors) for b in batches])
    of_means = RunningChartTrainer(parts, windows_of(reference), data.grades, of_bands.floors)
    is_odd = odd.find([of_bands, of_means], len(batches))
    bands, of_rows = of_bands.fit(lengths, is_odd, tail)
    running, of_windows = of_means.fit(is_odd, tail)
    schedule = FeatureSchedule(unfolded.unfolding, data.layout)
    time_varying, of_parts = fit_time_varying_limits(whole, trained, schedule, is_odd)
    severities = np.max([of_rows, of_windows, of_parts], axis=0)
    used = np.flatnonzero(~is_odd)
    smallest = smallest_offsets(reference, bands, running, by_phase, parts, data.grades, used)
    limits = BatchLimits(bands, time_varying, running)
    return TrainedBatchLimits(limits, severities, is_odd, smallest)


def with_limits_in_force(trained: TrainedStage, batch_limits: BatchLimits) -> TrainedStage:
    """Gives a stage its last time point's limits, which allow for a batch's repeated tests."""
    stage = trained.stage
    complete = max(key for key in batch_limits.time_varying if key[0] == stage.number)
    limits = replace(stage.limits, values=batch_limits.time_varying[complete].limits)
    calibration = trained.calibration
    statistics = calibration.statistics
    rate = float((limits.severity(statistics) > 1).mean()) if len(calibration.rows) else 0
    calibration = replace(calibration, limits=limits, alarm_rate=rate)
    return replace(trained, stage=replace(stage, limits=limits), calibration=calibration)
