"""Learning what is normal along a batch, once the stages have been trained."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from engine.batches.bands import learn_bands
from engine.batches.curves import PhaseRows
from engine.batches.looks import learn_looks
from engine.batches.timetable import Timetable
from engine.batches.unfolded import Unfolded
from engine.fitted.course import Norms
from engine.numerics.arrays import Array
from engine.training.split import Split
from engine.training.trained import TrainedStage


@dataclass(frozen=True)
class TrainedNorms:
    norms: Norms
    severities: Array  # each batch's worst as a multiple of its limit, held out


def learn_norms(unfolded: Unfolded, whole: Split, trained: Sequence[TrainedStage]) -> TrainedNorms:
    """From the batches that the stages were trained on."""
    data, course = whole.data, unfolded.unfolding.course
    batches = unfolded.batches_at(data.row_numbers)
    rows, stints = [unfolded.rows[b] for b in batches], [unfolded.stints[b] for b in batches]
    by_phase = [PhaseRows.of(phase, rows, stints) for phase in range(len(course.phases))]
    lengths, tail = unfolded.lengths[batches], 1 - data.spec.confidence
    bands, of_rows = learn_bands(course, by_phase, lengths, data.grades, tail)
    looks, of_parts = learn_looks(whole, trained, Timetable(unfolded.unfolding, data.layout))
    return TrainedNorms(Norms(bands, looks), np.maximum(of_rows, of_parts))


def with_limits_in_force(trained: TrainedStage, norms: Norms) -> TrainedStage:
    """A stage's own limits are for one look, and a batch has many."""
    stage = trained.stage
    complete = max(key for key in norms.looks if key[0] == stage.number)
    limits = replace(stage.limits, values=norms.looks[complete].limits)
    calibration = trained.calibration
    rate = (
        float((limits.severity(calibration.statistics) > 1).mean()) if len(calibration.rows) else 0
    )
    calibration = replace(calibration, limits=limits, alarm_rate=rate)
    return replace(trained, stage=replace(stage, limits=limits), calibration=calibration)
