"""Batch-wise unfolding: a batch's row holds each tag's mean in each part, and the phase lengths.

A part is a time slice of a phase. Means are taken of the deviations from the reference trajectory,
so that missing data on a ramp do not bias them. The rest of the engine sees only these columns.
"""

from collections.abc import Iterator
from copy import copy
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from engine.batches.alignment import PhasePosition, PhaseSegment
from engine.errors import DataError
from engine.fitted.batches import Phase, ReferenceTrajectory, interpolate
from engine.numerics.arrays import Array, Mask, ratio
from engine.spec.names import Labels, listing
from engine.spec.schema import Block, Spec, tags_of

_LONGEST_NAME = 400  # so that a column's name, with its phase and part, is still a valid one


class UnfoldedColumn(NamedTuple):
    name: str
    source: str  # the tag; for a phase's length, the same as `name`
    block: str
    phase: int
    part: int
    tag: int | None  # None for a length
    due: int  # the time point from which it is known


class Sums(NamedTuple):
    """Running totals of the deviations and of the readings, as time points x tags."""

    distances: Array
    counts: Array
    squares: Array | None = None  # of the deviations; None in a state from before format 5


class Unfolding:
    def __init__(self, spec: Spec, reference: ReferenceTrajectory) -> None:
        self._spec, self.reference, self.tags = spec, reference, tags_of(spec)
        self.columns = list(self._columns())
        width, time_points = len(self.tags), reference.starts[-1]
        self._indices = [
            time_points * width + c.phase if c.tag is None else (c.due - 1) * width + c.tag
            for c in self.columns
        ]
        self._phases = np.array([column.phase for column in self.columns], dtype=np.int64)
        self._is_length = np.array([column.tag is None for column in self.columns], dtype=bool)
        # Phases x tags: whether the tag has a column in the phase.
        self.is_monitored = np.array([p.fewest.any(axis=0) for p in reference.phases])
        self.levels = np.vstack([phase.levels for phase in reference.phases])

    def means_in(self, phases: Mask) -> Mask:
        """Marks the columns that are tag means, not lengths, in the marked phases."""
        return np.asarray(phases[self._phases] & ~self._is_length)

    def start(self) -> Sums:
        return Sums(*np.zeros((3, *self.reference.fewest.shape)))

    def add(self, sums: Sums, segment: PhaseSegment, values: Array) -> Sums:
        """Adds row by row, so that the sums do not depend on how the rows were chunked."""
        phase, is_aligned = self.reference.phases[segment.phase], ~np.isnan(segment.progress)
        progress = segment.progress[is_aligned]
        distances = values[is_aligned] - interpolate(phase.normal, phase.grid_index(progress))
        time_points = self.reference.starts[segment.phase] + phase.part_of(progress)
        is_read, after = ~np.isnan(distances), Sums._make(copy(each) for each in sums)
        distances[~is_read] = 0.0
        for totals, amounts in zip(after, (distances, 1.0 * is_read, distances**2), strict=True):
            if totals is not None:
                np.add.at(totals, time_points, amounts)
        return after

    def values(self, sums: Sums, position: PhasePosition) -> Array:
        """The unfolded row, as if the batch ended here. A part that a short phase never reached is
        given the same deviation from the reference as the part before it."""
        counts = np.where(sums.counts >= self.reference.fewest, sums.counts, 0.0)
        distances = ratio(sums.distances, counts, np.nan)
        for index in np.flatnonzero(~np.isnan(position.reached)).tolist():
            start, stop = self.reference.starts[index : index + 2]
            last = start + int(self.reference.phases[index].part_of(position.reached[index]))
            if last > start:
                is_missing = np.isnan(distances[last])
                distances[last, is_missing] = distances[last - 1, is_missing]
            distances[last:stop] = distances[last]
        return np.asarray(np.append(distances + self.levels, position.lengths)[self._indices])

    def spec(self, length_scales: Array) -> Spec:
        """The spec for the unfolded table. Row selection is cleared, as it has been applied."""
        spec = self._spec
        constants = [name for name in spec.measurements if name not in self.tags]
        others = filter(None, [spec.grade_column, spec.cross_validation.group_column])
        used = spec.formulas.used_by([*constants, *others])
        numbers = dict.fromkeys([*constants, *spec.sources_of(spec.formulas.behind(used))])
        units = {c.name: spec.units[c.source] for c in self.columns if c.source in spec.units}
        factors = {
            c.name: spec.scale_factors.get(c.source) or float(length_scales[c.phase])
            for c in self.columns
            if spec.scaling == "given"
        }
        changes = {
            "blocks": [self._block(block) for block in spec.blocks],
            "units": spec.units | units,
            "scale_factors": spec.scale_factors | factors,
            "column_sentinels": {c: s for c in numbers if (s := spec.sentinels_of(c))},
            "calculated": {name: text for name, text in spec.calculated.items() if name in used},
            "ranges": {name: limits for name, limits in spec.ranges.items() if name in used},
        }
        emptied: dict[str, Any] = {"select": [], "running": [], "exclude_rows": [], "sentinels": []}
        return spec.model_copy(update=changes | emptied | {"series": None, "batches": None})

    def _block(self, block: Block) -> Block:
        if not block.trajectory:
            return block
        own = [column for column in self.columns if column.block == block.name]
        read = {column.source for column in self.columns if column.tag is not None}
        maturity = self._spec.batches and self._spec.batches.maturity_column
        unread = [tag for tag in block.columns if tag not in read and tag != maturity]
        if unread or all(column.tag is None for column in own):
            raise DataError(
                f"There is next to no reading of {listing(unread or block.columns)} in the phases "
                f"of block {block.name!r}."
            )
        columns = [column.name for column in own]
        return block.model_copy(update={"columns": columns, "trajectory": False, "phases": None})

    def _columns(self) -> Iterator[UnfoldedColumn]:
        """Yields columns in time order. A phase's length goes to the earliest block covering it."""
        blocks = sorted(self._spec.blocks, key=lambda block: block.stage)
        indices = {tag: number for number, tag in enumerate(self.tags)}
        for index, phase in enumerate(self.reference.phases):
            start, stop = self.reference.starts[index : index + 2]
            covering = [block for block in blocks if covers(block, phase.name)]
            followed = [(block.name, tag) for block in covering for tag in block.columns]
            for part, (block, tag) in product(range(phase.parts), followed):
                if phase.fewest[part, indices[tag]]:
                    name, due = _name(tag, phase, part), start + part + 1
                    yield UnfoldedColumn(name, tag, block, index, part, indices[tag], due)
            if covering:
                name = f"{phase.title[:_LONGEST_NAME] or 'batch'} length"
                block, last_part = covering[0].name, phase.parts - 1
                yield UnfoldedColumn(name, name, block, index, last_part, None, stop)


def covers(block: Block, phase: str) -> bool:
    return block.trajectory and (not block.phases or Labels(block.phases).find(phase) is not None)


def _name(tag: str, phase: Phase, part: int) -> str:
    where = f"{phase.title[:80]} {part + 1}/{phase.parts}".lstrip()
    return f"{tag[:_LONGEST_NAME]} [{where}]"
