"""Measures the lasting changes behind a batch's faults, so that they can be accepted as normal."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.ndimage import median_filter

from engine.batches import running_chart
from engine.batches.curves import interpolate_gaps
from engine.batches.findings import leading
from engine.batches.running_chart import NOISE, OFFSET
from engine.batches.scorer import BatchScore
from engine.batches.shifts import Shift, TagShifts
from engine.fitted.batches import RunningChart
from engine.numerics.arrays import Array, Mask, ratio

_LASTING = 3  # standard deviations of a window's mean, without any one part that stands out


def lasting_shift(scores: Sequence[BatchScore], columns: Collection[str]) -> Shift:
    """The new normal of those of `columns` that are at fault. A brief event, such as a spike, moves
    nothing, and nor does a stuck sensor. A version from before model format 5 never moves."""
    last = scores[-1]
    scorer, state = last.scorer, last.batch.state
    if not (chart := scorer.running_chart(state)):
        return {}
    findings = [each.finding for score in scores for each in score.violations]
    causes = {each["column"] for each in findings} | _leaders(scores, bool(findings))
    causes = causes.intersection(columns).difference(each.tag for each in last.stuck_sensors)
    shift: Shift = {
        each["column"]: [each["value"] - each["normal"]]
        for each in findings
        if each["kind"] in ("overrun", "underrun") and each["column"] in causes
    }
    # A slow change has been shown to last. A reading beyond its band may be all that there was.
    brief = {each["column"] for each in findings}
    brief -= {each["column"] for each in findings if each["kind"] in ("offset", "noise")}
    parts = running_chart.subgroups(scorer.reference, state.sums, chart.floors)
    moved = TagShifts(scorer.unfolding, state.shift)
    chart = running_chart.with_noise(chart, moved.noise)
    is_lasting = _is_lasting(chart, running_chart.less_shift(chart, parts, moved), state.grade[1])
    levels, noise = _measured(chart, parts, state.grade[1], scorer.reference.starts)
    for tag, name in enumerate(scorer.unfolding.tags):
        if name in causes and (name not in brief or is_lasting[:, tag].any()):
            shift[name] = [*levels[:, tag].tolist(), *noise[:, tag].tolist()]
    return shift | scorer.offsets_of_constants(last, causes, shift)


def moved_by(score: BatchScore, shift: Shift) -> dict[str, float]:
    """How far the shift moves each column's normal level, on average over the batch."""
    unfolding, before = score.scorer.unfolding, score.batch.state.shift
    found = {name: numbers[0] - before.get(name, [0.0])[0] for name, numbers in shift.items()}
    change = TagShifts(unfolding, shift).levels - TagShifts(unfolding, before).levels
    is_monitored = unfolding.reference.fewest > 0
    means = ratio((change * is_monitored).sum(axis=0), is_monitored.sum(axis=0)).tolist()
    return found | {
        tag: mean for tag, mean in zip(unfolding.tags, means, strict=True) if tag in shift
    }


def _leaders(scores: Sequence[BatchScore], has_findings: bool) -> set[str]:
    """A faulty tag makes its kin contribute too, so beside findings only the first counts."""
    ranked = (score.diagnosis["contributors"] for score in scores if score.status == "fault")
    return {e["column"] for own in ranked for e in (own[:1] if has_findings else leading(own))}


def _is_lasting(chart: RunningChart, parts: Array, grade: int) -> Mask:
    """Marks signals x tags."""
    centres = chart.centres[grade]
    deviations = np.nan_to_num(ratio(parts - centres, chart.spreads))
    filtered = median_filter(deviations, 3, mode="constant", axes=0) * chart.spreads + centres
    return np.asarray(
        (np.abs(running_chart.standardised(chart, filtered, grade)) > _LASTING).any(0)
    )


def _measured(
    chart: RunningChart, parts: Array, grade: int, starts: list[int]
) -> tuple[Array, Array]:
    """The levels and the factors on the noise, as time points x tags. The parts that the batch has
    not reached are taken to be like its last."""
    centres = chart.centres[grade]
    levels = np.nan_to_num(interpolate_gaps(parts[:, OFFSET] - centres[:, OFFSET]))
    roots = np.nan_to_num(
        interpolate_gaps(ratio(parts[:, NOISE], centres[:, NOISE], np.nan)), nan=1
    )
    for own in map(slice, starts, starts[1:]):
        levels[own] = median_filter(levels[own], 3, mode="nearest", axes=0)
        roots[own] = np.median(roots[own], axis=0)
    return levels, roots**1.5
