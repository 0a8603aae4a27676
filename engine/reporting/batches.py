"""Summarises a batch model: its phases, the batches left out, and its intervals along a batch."""

from collections.abc import Iterator

import numpy as np

from engine.batches.learning import TrainedBatchLimits
from engine.batches.plot_data import progress_by, time_unit
from engine.batches.schedule import FeatureSchedule
from engine.batches.unfolded import Unfolded
from engine.data.training_set import TrainingSet
from engine.fitted.regression import NORMAL_QUANTILE
from engine.numerics.arrays import Array, ratio
from engine.reporting.baselines import SERIES_HINT
from engine.reporting.history import NEARLY_BLIND, of_totalisers
from engine.reporting.notices import of_conditions
from engine.reporting.schemas import (
    BatchesSummary,
    Notice,
    PhaseSummary,
    RunningIntervals,
    Sensitivity,
    Summary,
)
from engine.spec.names import listing
from engine.training.trained import TrainedStage

# These notices are dropped, since they ignore the bands and the rows within a batch.
_SUPERSEDED = "abnormal_rows", "nearly_blind", "totalisers"


def with_batches(
    summary: Summary,
    unfolded: Unfolded,
    data: TrainingSet,
    trained: list[TrainedStage],
    fitted: TrainedBatchLimits,
) -> Summary:
    spec, reference, severities = unfolded.spec, unfolded.unfolding.reference, fitted.severities
    batches = unfolded.batches_at(data.row_numbers)
    worst = np.argsort(-severities, kind="stable")[: min((severities > 1).sum(), 100)]
    bands, by_phase = fitted.limits.bands, unfolded.lengths[batches].T
    phases = [
        PhaseSummary(
            phase=phase.title or None,
            batches=np.count_nonzero(~np.isnan(lengths)),
            progress_by=progress_by(spec, reference, phase),
            parts=phase.parts if phase.fewest.any() else 0,
            usual_length=phase.length,
            shortest_length=max(band.lengths[:, 0].min(), 0.0),
            longest_length=band.lengths[:, 2].max(),
            sensitivity=_sensitivities(unfolded.unfolding.tags, offsets, spreads),
        )
        for phase, band, lengths, offsets, spreads in zip(
            reference.phases, bands, by_phase, *fitted.smallest, strict=True
        )
    ]
    of_batches = BatchesSummary(
        time_unit=time_unit(spec, reference),
        phases=phases,
        truncated=unfolded.truncated,
        abnormal=[unfolded.history.ids[batch] for batch in batches[worst]],
        held_out_alarm_rate=float((severities > 1).mean()),
        odd=[unfolded.history.ids[batch] for batch in batches[fitted.is_odd]],
        intervals=list(_intervals(unfolded, data, trained, fitted)),
    )
    warnings = [*_notices(unfolded, of_batches), *_for_batches(summary.warnings)]
    changes = {"batches": of_batches, "idle_rows": len(unfolded.selection.idle)}
    shifts = {n: s for n, s in (summary.sensitivity or {}).items() if n in spec.measurements}
    shifts |= (of_tags := _least_sensitive(phases))
    warnings += _nearly_blind(of_tags)
    return summary.model_copy(update=changes | {"warnings": warnings, "sensitivity": shifts})


def _sensitivities(tags: list[str], offsets: Array, spreads: Array) -> dict[str, Sensitivity]:
    return {
        tag: Sensitivity(shift=offset, deviations=offset / spread)
        for tag, offset, spread in zip(tags, offsets.tolist(), spreads.tolist(), strict=True)
        if np.isfinite(offset) and spread > 0
    }


def _least_sensitive(phases: list[PhaseSummary]) -> dict[str, Sensitivity]:
    """Each tag's figures in the phase where it needs the largest offset."""
    found: dict[str, Sensitivity] = {}
    for phase in phases:
        for tag, own in (phase.sensitivity or {}).items():
            found[tag] = max(found.get(tag, own), own, key=lambda each: each.shift)
    return found


def _nearly_blind(found: dict[str, Sensitivity]) -> Iterator[Notice]:
    if blind := [name for name, each in found.items() if each.deviations > NEARLY_BLIND]:
        yield Notice(
            code="nearly_blind",
            message=f"In some phase, the limits would miss an offset of {NEARLY_BLIND} standard "
            f"deviations in {listing(blind)}. A short history widens the limits, as do batches "
            "that differ in timing. More phases, or a `maturity_column`, align them better.",
            columns=blind,
        )


def _intervals(
    unfolded: Unfolded, data: TrainingSet, trained: list[TrainedStage], fitted: TrainedBatchLimits
) -> Iterator[RunningIntervals]:
    reference = unfolded.unfolding.reference
    schedule = FeatureSchedule(unfolded.unfolding, data.layout)
    stages = {each.stage.number: each for each in trained}
    labels = [(p.title or None, part) for p in reference.phases for part in range(p.parts)]
    labels.append((reference.phases[-1].title or None, reference.phases[-1].parts))
    keys = (key for key in schedule.keys if not schedule.has_no_new_data(*key))
    latest = {point: stage for stage, point in keys}
    for point, stage in sorted(latest.items()):
        if names := [
            name for each in stages[stage].stage.outputs for name in each.regression.names
        ]:
            half_widths = fitted.limits.time_varying[stage, point].half_widths.tolist()
            phase, parts = labels[point]
            intervals = dict(zip(names, half_widths, strict=True))
            if data.spec.nonlinear:
                intervals = _in_own_units(stages[stage], intervals)
            yield RunningIntervals(stage=stage, phase=phase, parts_done=parts, outputs=intervals)


def _in_own_units(trained: TrainedStage, half_widths: dict[str, float]) -> dict[str, float]:
    """Adds what the rest of the batch costs the linear part to the whole predictor's interval."""
    linear = {
        name: deviation
        for each in trained.stage.outputs
        for name, deviation in zip(each.regression.names, each.deviations.tolist(), strict=True)
    }
    whole, found = linear | {part.output: part.deviation for part in trained.stage.nonlinear}, {}
    for name, half_width in half_widths.items():
        lost = max((half_width / NORMAL_QUANTILE) ** 2 - linear[name] ** 2, 0.0)
        found[name] = (
            trained.outputs[name].interval * float(1 + ratio(lost, whole[name] ** 2)) ** 0.5
        )
    return found


def _for_batches(notices: list[Notice]) -> Iterator[Notice]:
    """Keeps those of the unfolded table's notices that apply to batches, and rewords them."""
    for notice in notices:
        message = notice.message.removesuffix(SERIES_HINT)
        if notice.code == "too_few_rows":
            message = message.replace("rows", "batches")
        if notice.code not in _SUPERSEDED:
            yield notice.model_copy(update={"message": message})


def _notices(unfolded: Unfolded, summary: BatchesSummary) -> Iterator[Notice]:
    named = {
        "idle_ids": (
            unfolded.found_idle_ids,
            'Unless you set `batches.idle_ids` otherwise, these ids are taken to mean "no batch"',
        ),
        "truncated_batches": (summary.truncated, "These batches are cut off, and were left out"),
        "odd_batches": (
            summary.odd or [],
            "These batches are so unlike the rest that the control limits leave them out",
        ),
        "abnormal_batches": (
            summary.abnormal,
            "These batches alarm when they are held out. If they were not normal, leave them out "
            "with `select` for tighter limits",
        ),
        "rare_phases": (
            unfolded.unknown_phases,
            "Few batches have these phases, so their rows are not used",
        ),
    }
    for code, (names, message) in named.items():
        if names:
            yield Notice(code=code, message=f"{message}: {listing(names)}.")
    if columns := unfolded.unsteady:
        message = f"Some batches have several values of {listing(columns)}. The last counts."
        yield Notice(code="several_values", message=message, columns=columns)
    yield from of_totalisers(unfolded.totalisers)
    yield from of_conditions(unfolded.spec, unfolded.selection.unmatched)
    if unfolded.spec.series:
        message = "`series` has no effect beside `batches`: no batch's result corrects the next."
        yield Notice(code="series_unused", message=message)
