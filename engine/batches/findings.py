"""A batch's limit violations, and its contributions restated by tag and phase."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from engine.batches.bands import length_severity
from engine.batches.flatlines import FLAT
from engine.batches.outliers import unclip
from engine.batches.running_findings import RunningChecker
from engine.batches.schedule import FeatureSchedule
from engine.batches.tracking import BatchState, Excursion, ExcursionKey
from engine.batches.unfolding import UnfoldedColumn, Unfolding
from engine.fitted.batches import Phase
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Array, ratio
from engine.scoring.diagnosis import TOP, ContributionSums, contributors, movers
from engine.scoring.results import (
    BatchFinding,
    Contributor,
    Diagnosis,
    FindingKind,
    Mover,
    Stretch,
)

_SIGNALS: tuple[FindingKind, ...] = "outside_band", "jump"
_RUNNING_SIGNALS: tuple[FindingKind, ...] = "offset", "noise"
_LEADING = 1 / 3  # of the first contributor's share
_AT_A_LIMIT = 4  # standard deviations assumed for a length at its limit, as it may never vary


class BandViolation(NamedTuple):
    finding: BatchFinding
    feature: int  # the unfolded column nearest to the violation
    deviations: float


class BatchDiagnoser:
    def __init__(
        self, parameters: Parameters, unfolding: Unfolding, schedule: FeatureSchedule
    ) -> None:
        assert parameters.batches
        self._limits, self._reference = parameters.batch_limits, unfolding.reference
        self._names, self._tags = schedule.layout.features, unfolding.tags
        self._columns = dict(zip(schedule.features.tolist(), unfolding.columns, strict=True))
        self._fences = np.full((2, len(self._names)), np.nan)
        self._fences[:, schedule.features] = parameters.batches.fences
        self._by_name = {column.name: feature for feature, column in self._columns.items()}
        self._parts: dict[tuple[int, int], dict[int, int]] = {}  # phase, tag -> part -> feature
        self._lengths: dict[int, int] = {}  # phase -> feature
        sources = [name.column for name in self._names]
        for feature, column in self._columns.items():
            sources[feature] = column.source
            if column.tag is None:
                self._lengths[column.phase] = feature
            else:
                self._parts.setdefault((column.phase, column.tag), {})[column.part] = feature
        self._running = [
            each.running and RunningChecker(each.running, unfolding) for each in self._limits
        ]
        self.sources, self.groups = np.unique(sources, return_inverse=True)

    def violations(self, state: BatchState, finished: bool) -> list[BandViolation]:
        """The violations of the limits on rows, windows and lengths, worst first."""
        violations = [
            *self._of_tags(state.excursions, _SIGNALS),
            *self._of_lengths(state, finished),
        ]
        if checker := self._running[state.grade[0]]:
            violations += self._of_tags(checker.excursions(state, finished), _RUNNING_SIGNALS)
        return sorted(violations, key=lambda each: (-each.finding["severity"], each.feature))

    def with_violations(
        self,
        contributions: ContributionSums,
        violations: list[BandViolation],
        parts_count: bool,
        state: BatchState,
    ) -> ContributionSums:
        """Adds the violations to one batch's contributions, and undoes the soft clipping. The
        unfolded columns keep their own contributions only if `parts_count`. A constant's accepted
        shift goes back into its value and its normal level."""
        sums = contributions.sums.copy()
        moved = np.where(sums[0], unclip(sums[1], self._fences) - sums[1], 0.0)
        sums[3] *= 1 + ratio(np.abs(moved), np.abs(sums[1] - sums[2]))
        sums[[1, 5]] += moved
        if (amounts := self.feature_shifts(state)) is not None:
            sums[1:3] += np.nan_to_num(amounts) * sums[0]
            sums[:, np.isnan(amounts)] = 0.0
        sums[4] *= parts_count
        for finding, feature, deviations in reversed(violations):
            is_level = finding["kind"] != "noise"  # whose numbers are no readings
            if is_level and (abs(deviations) > abs(sums[3, feature]) or not parts_count):
                value, normal = finding["value"], finding["normal"]
                sums[[0, 1, 2, 3, 5], feature] = 1.0, value, normal, deviations, value - normal
            sums[0, feature] = 1.0
            sums[4, feature] += min(deviations * deviations, 1e300)
        return ContributionSums(1, sums)

    def feature_shifts(self, state: BatchState) -> Array | None:
        """How far each constant has moved, or None if every column counts as it is.

        A tag or a length that has moved is NaN: the statistics leave it to its own limits, since
        one batch cannot show how it now goes with the others. So is a flatlined tag, which
        would put the blame on its kin.
        """
        flat = np.flatnonzero(state.flatlines.peaks[FLAT] > 1).tolist() if state.flatlines else []
        if not (moved := {*state.shift, *(self._tags[tag] for tag in flat)}):
            return None
        amounts = np.zeros(len(self.groups))
        for feature, source in enumerate(self.sources[self.groups].tolist()):
            if source in moved:
                amounts[feature] = np.nan if feature in self._columns else state.shift[source][0]
        return amounts

    def diagnosis(self, contributions: ContributionSums) -> Diagnosis:
        """Lists each tag once, with its total contribution, at the part that contributes most."""
        sums = contributions.sums
        values, normal, deviations, _, offsets = ratio(sums[1:], sums[0])
        scored, rbc = np.flatnonzero(sums[0]), np.zeros(len(values))
        largest = self._largest_per_tag(scored, sums[4])
        rbc[largest] = np.bincount(self.groups, sums[4])[self.groups[largest]]
        ranked = largest[(-rbc[largest]).argsort(kind="stable")[:TOP]]
        first = contributors(self._names, ranked[rbc[ranked] > 0], values, rbc, offsets)
        farthest = self._largest_per_tag(scored, np.abs(deviations))
        moved = movers(self._names, farthest, values, normal, deviations)
        for entry in chain[Contributor | Mover](first, moved):
            self._restate(entry)
        samples, block = contributions.samples, first[0]["block"] if first else None
        return {"samples": samples, "block": block, "contributors": first, "movers": moved}

    def restate(self, contributions: list[Contributor]) -> None:
        """Rewrites unfolded columns in place as a tag and a period, with unclipped values."""
        for each in contributions:
            if (feature := self._by_name.get(each["column"])) is not None:
                each["value"] = float(unclip(np.array(each["value"]), self._fences[:, feature]))
                self._restate(each)

    def length_limits(self, state: BatchState, phase: int) -> Array:
        """The shortest, the usual and the longest. An accepted length only widens them, since a
        phase is often held up just once."""
        limits = self._limits[state.grade[0]].bands[phase].lengths[state.grade[1]]
        if state.shift and phase in self._lengths:
            (by,) = state.shift.get(self._columns[self._lengths[phase]].name, [0.0])
            limits = limits + np.array([min(by, 0.0), 0.0, max(by, 0.0)])
        return np.asarray(limits)

    def block_of(self, phase: int, tag: int) -> str:
        return self._columns[min(self._parts[phase, tag].values())].block

    def _restate(self, entry: Contributor | Mover) -> None:
        if (feature := self._by_name.get(entry["column"])) is not None:
            column = self._columns[feature]
            entry["column"], entry["during"] = column.source, self._stretch_of(column)

    def _largest_per_tag(self, features: Array, sizes: Array) -> Array:
        ranked = features[(-sizes[features]).argsort(kind="stable")]
        return np.asarray(ranked[np.unique(self.groups[ranked], return_index=True)[1]])

    def _stretch_of(self, column: UnfoldedColumn) -> Stretch:
        phase = self._reference.phases[column.phase]
        ends = [0, -1] if column.tag is None else [column.part, column.part + 1]
        shift = 0.0 if phase.direction else self._reference.step / 2
        return _stretch(phase, *(phase.edges[ends] + shift))

    def _of_tags(
        self, excursions: Iterable[tuple[ExcursionKey, Excursion]], kinds: Sequence[FindingKind]
    ) -> Iterator[BandViolation]:
        for (signal, index, tag), excursion in excursions:
            if (feature := self._nearest(index, tag, excursion.at)) is not None:
                numbers = excursion.value, excursion.normal, excursion.lower, excursion.upper
                ends = excursion.start, excursion.end, excursion.at
                finding = self._finding(kinds[signal], feature, ends, numbers, excursion.severity)
                yield BandViolation(finding, feature, excursion.deviations)

    def _nearest(self, phase: int, tag: int, at: float) -> int | None:
        """The tag's unfolded column that is nearest to that point of the phase."""
        if not (parts := self._parts.get((phase, tag))):
            return None
        part = int(self._reference.phases[phase].part_of(at))
        return parts[min(parts, key=lambda each: abs(each - part))]

    def _of_lengths(self, state: BatchState, finished: bool) -> Iterator[BandViolation]:
        """A record that begins after the first phase is not faulted for its missing start."""
        position = state.position
        seen = np.flatnonzero(~np.isnan(position.lengths)).tolist()
        for index, feature in self._lengths.items() if seen else ():
            phase, bounds = self._reference.phases[index], self.length_limits(state, index)
            shortest, usual, longest = bounds.tolist()
            length = float(position.lengths[index]) if index in seen else 0.0
            is_whole = (finished or index < position.phase) and (index > seen[0] or not seen[0])
            kind: FindingKind
            if length > longest:
                kind = "overrun"
            elif is_whole and index in seen and length < shortest:
                kind = "underrun"
            elif is_whole and index not in seen and phase.is_required:
                kind = "skipped_phase"
            else:
                continue
            severity = max(float(length_severity(np.array(length), *bounds)), 1.0)
            end = np.fmax(position.reached[index], phase.grid[0])
            start = longest if kind == "overrun" and not phase.direction else phase.grid[0]
            numbers = length, usual, max(shortest, 0.0), longest
            finding = self._finding(kind, feature, (min(start, end), end, end), numbers, severity)
            deviations = _AT_A_LIMIT * severity * (1 if length > usual else -1)
            yield BandViolation(finding, feature, deviations)

    def _finding(
        self,
        kind: FindingKind,
        feature: int,
        where: tuple[float, float, float],
        numbers: tuple[float, float, float, float],
        severity: float,
    ) -> BatchFinding:
        column, (start, end, at) = self._columns[feature], where
        phase = self._reference.phases[column.phase]
        value, normal, lower, upper = map(float, numbers)
        return {
            "kind": kind,
            "column": column.source,
            "block": column.block,
            "during": _stretch(phase, start, end),
            "at": phase.shown(at),
            "value": value,
            "normal": normal,
            "lower": lower,
            "upper": upper,
            "severity": severity,
        }


def leading(ranked: Sequence[Contributor]) -> list[Contributor]:
    """The contributors that an alarm names."""
    return [each for each in ranked if each["share"] > _LEADING * ranked[0]["share"]]


def _stretch(phase: Phase, start: float, end: float) -> Stretch:
    return {"phase": phase.title or None, "start": phase.shown(start), "end": phase.shown(end)}
