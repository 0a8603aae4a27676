"""Unfolds a history into a table with one row per batch. Start here to follow training."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from engine.batches.alignment import Aligner, PhasePosition, PhaseSegment
from engine.batches.curves import PhaseRows
from engine.batches.history import BatchHistory, calculated_rows, without_sentinels
from engine.batches.outliers import learn_fences, soft_clip
from engine.batches.phases import learn_directions, learn_phase
from engine.batches.recipe import Visit, are_truncated, learn_steps, learn_visits
from engine.batches.rows import BatchRows, RowReader, in_order
from engine.batches.selection import (
    check_count,
    select_batches,
    with_clock,
    with_idle_ids,
    without_excluded,
)
from engine.batches.unfolding import Sums, Unfolding, covers
from engine.data.screening import Screened, screen
from engine.data.selection import Selection
from engine.data.table import Table, labels_of
from engine.data.totalisers import is_totaliser
from engine.data.training_set import read_columns
from engine.errors import DataError, SampleError, SpecError
from engine.fitted.batches import Phase, ReferenceTrajectory
from engine.numerics.arrays import Array, Indices
from engine.spec.names import Labels, Names, listing
from engine.spec.schema import Spec, tags_of


@dataclass(frozen=True)
class Unfolded:
    table: dict[str, Array]  # one row per batch
    table_spec: Spec
    spec: Spec  # the caller's spec, with the time column and the idle ids filled in
    unfolding: Unfolding
    fences: Array
    history: BatchHistory
    rows: list[BatchRows]
    segments: list[list[PhaseSegment]]
    sums: list[Sums]
    lengths: Array  # batches x phases
    selection: Selection
    found_idle_ids: list[str]  # those that the caller's spec did not give
    truncated: list[str]
    unknown_phases: list[str]  # phases too rare to model
    unsteady: list[str]  # per-batch constants that vary within some batches

    def batches_at(self, row_numbers: Indices) -> Indices:
        """The indices of the batches that begin at these rows."""
        return np.searchsorted(self.history.first_rows, row_numbers)

    def id_column_in(self, table: Table) -> str | None:
        """The name of the batch id column, as the table spells it."""
        assert self.spec.batches
        return Names(map(str, table)).find(self.spec.batches.id_column)

    @property
    def two_state(self) -> tuple[str, ...]:
        """The tags that only ever read 0 or 1."""
        is_state = [(np.isin(r.values, (0, 1)) | np.isnan(r.values)).all(axis=0) for r in self.rows]
        return tuple(compress(self.unfolding.tags, np.all(is_state, axis=0)))

    @property
    def totalisers(self) -> list[str]:
        """The inputs that go on counting from one batch to the next."""
        order = in_order(np.array([rows.times[0] for rows in self.rows]))
        if self.unfolding.reference.unit != "seconds":
            order = np.sort(order)
        values = np.concatenate([self.rows[batch].values for batch in order])
        batches = np.repeat(order, [len(self.rows[batch].values) for batch in order])
        tags = zip(self.unfolding.tags, values.T, strict=True)
        found = [tag for tag, column in tags if is_totaliser(column, batches)]
        inputs = (name for name in self.spec.measurements if name not in self.spec.outputs)
        return found + [n for n in inputs if n in self.table and is_totaliser(self.table[n][order])]

    def screened(self) -> Screened:
        """Screens the unfolded table, and numbers each row by its batch's first original row."""
        data, abnormal, flatline_limit = screen(self.table, self.table_spec)
        first_rows = np.append(0, self.history.first_rows)
        abnormal = [each._replace(row_numbers=first_rows[each.row_numbers]) for each in abnormal]
        data = replace(data, row_numbers=first_rows[data.row_numbers])
        return Screened(data, abnormal, flatline_limit)


def unfold(table: Table, spec: Spec) -> Unfolded:
    try:
        return _unfold(table, spec)
    except SampleError as error:  # the row reader is shared with scoring
        raise DataError(str(error)) from None


def _unfold(table: Table, spec: Spec) -> Unfolded:
    spec, columns = read_columns(table, spec)
    spec, idle_ids = with_idle_ids(table, spec, columns)
    history, selection = select_batches(spec, columns)
    spec, columns, unit = with_clock(table, spec, columns, history)
    assert spec.batches
    ids = columns[spec.batches.id_column]
    is_idle = np.isin(np.arange(len(ids)), selection.idle)
    reader = RowReader(spec, unit)
    every = reader.of_table(columns, len(ids), is_idle)
    history = without_excluded(history.split_and_sorted(every), spec, ids)
    if reader.calculator:  # again, now that the batches and their order in time are known
        calculated = calculated_rows(reader, columns, history, spec).columns
        every = reader.of_table(columns | calculated, len(ids), is_idle)
    rows = history.rows(every)

    steps = learn_steps(rows)
    aligned = _Aligned.by_time(rows, spec.batches.phase_column, steps)
    is_cut = are_truncated(aligned.lengths, _grades(spec, columns, history))
    truncated, kept = [history.ids[b] for b in np.flatnonzero(is_cut)], np.flatnonzero(~is_cut)
    if truncated:
        check_count(len(kept), f", once {listing(truncated)} are left out as truncated")
        history, rows = history.among(kept), [rows[batch] for batch in kept]
        aligned = _Aligned.by_time(rows, spec.batches.phase_column, steps)

    _check_phases(spec, [name for name, _ in aligned.visits])
    if column := spec.batches.maturity_column:
        if not any(directions := learn_directions(len(aligned.visits), rows, aligned.segments)):
            raise DataError(f"The `maturity_column`, {column!r}, moves one way in no phase.")
        aligned = _Aligned.of(aligned.visits, directions, steps, rows)
    phases = tuple(_phases(spec, aligned, rows, steps[0]))
    unfolding = Unfolding(spec, ReferenceTrajectory(phases, unit, *steps))

    table_spec = unfolding.spec(np.maximum(np.nanstd(aligned.lengths, axis=0), steps[0]))
    by_batch, unsteady = _constants(table_spec, columns, history)
    sums = [_sums(unfolding, *each) for each in zip(rows, aligned.segments, strict=True)]
    features = np.array([unfolding.values(*each) for each in zip(sums, aligned.ends, strict=True)])
    fences = learn_fences(features, _grades(spec, columns, history))
    by_batch |= zip((c.name for c in unfolding.columns), soft_clip(features, fences).T, strict=True)
    return Unfolded(
        table=by_batch,
        fences=fences,
        table_spec=_with_gaps_filled(table_spec, by_batch),
        spec=spec,
        unfolding=unfolding,
        history=history,
        rows=rows,
        segments=aligned.segments,
        sums=sums,
        lengths=aligned.lengths,
        selection=selection,
        found_idle_ids=idle_ids,
        truncated=truncated,
        unknown_phases=list(dict.fromkeys(n for p in aligned.ends for n in p.unknown_phases)),
        unsteady=unsteady,
    )


class _Aligned(NamedTuple):
    visits: list[Visit]
    directions: list[int]
    ends: list[PhasePosition]  # each batch's position after its last row
    segments: list[list[PhaseSegment]]

    @classmethod
    def of(
        cls,
        visits: list[Visit],
        directions: list[int],
        steps: tuple[float, float],
        batches: list[BatchRows],
    ) -> "_Aligned":
        aligner = Aligner([name for name, _ in visits], directions, *steps)
        results = (aligner.align(aligner.start(), rows) for rows in batches)
        ends, segments = zip(*results, strict=True)
        return cls(visits, directions, list(ends), list(segments))

    @classmethod
    def by_time(
        cls, batches: list[BatchRows], column: str | None, steps: tuple[float, float]
    ) -> "_Aligned":
        """Aligns by time. Drops visits left with under two batches, as when phase order varies."""
        visits = learn_visits(batches, column)
        while True:
            aligned = cls.of(visits, [0] * len(visits), steps, batches)
            counts = (~np.isnan(aligned.lengths)).sum(axis=0)
            if counts.min() > 1 or len(visits) == 1:
                return aligned
            del visits[counts.argmin()]

    @property
    def lengths(self) -> Array:
        return np.array([end.lengths for end in self.ends])


def _phases(
    spec: Spec, aligned: _Aligned, batches: list[BatchRows], step: float
) -> Iterator[Phase]:
    assert spec.batches
    phases = zip(aligned.visits, aligned.directions, aligned.lengths.T, strict=True)
    for index, (visit, direction, lengths) in enumerate(phases):
        covered = {tag for block in spec.blocks if covers(block, visit[0]) for tag in block.columns}
        if direction:  # the indicator variable cannot be monitored against itself
            covered -= {spec.batches.maturity_column}
        is_monitored = np.array([tag in covered for tag in tags_of(spec)])
        rows = PhaseRows.of(index, batches, aligned.segments)
        yield learn_phase(visit, direction, rows, lengths, is_monitored, step, spec.batches.parts)


def _check_phases(spec: Spec, names: list[str]) -> None:
    known = Labels(names)
    for block in spec.blocks:
        for name in block.phases or ():
            if known.find(name) is None:
                raise SpecError(
                    f"Block {block.name!r} names the phase {name!r}, which too few batches have. "
                    f"The phases are {listing(dict.fromkeys(names), 20)}."
                )


def _grades(spec: Spec, columns: Mapping[str, Array], history: BatchHistory) -> Indices:
    if not spec.grade_column:
        return np.zeros(len(history.ids), dtype=np.int64)
    names = labels_of(history.last_values(columns[spec.grade_column]))
    return np.unique(names, return_inverse=True)[1]


def _constants(
    spec: Spec, columns: Mapping[str, Array], history: BatchHistory
) -> tuple[dict[str, Array], list[str]]:
    """Returns the per-batch constants, and the names of those that vary within some batches."""
    found, unsteady = {}, []
    for name in (name for name in spec.columns if name in columns):
        column = without_sentinels(columns, name, spec)
        found[name], varying = history.last_values(column), history.varying(column)
        if 2 * len(varying) > len(history.ids):
            raise DataError(
                f"Column {name!r} changes within batches, such as {history.ids[varying[0]]!r}. "
                'Outside a block with "trajectory": true it must have one value to a batch.'
            )
        unsteady += [name] * bool(len(varying))
    return found, unsteady


def _with_gaps_filled(spec: Spec, table: dict[str, Array]) -> Spec:
    """Defaults to EM imputation for every method, since the many other columns predict a missing
    block well. The exception is an output that most batches lack, which EM would shrink."""
    table = read_columns(table, spec)[1] if spec.calculated else table
    is_sparse = any(np.isnan(table[name].astype(float)).mean() > 0.5 for name in spec.outputs)
    is_chosen = spec.gaps or spec.tolerance or spec.max_iterations
    return spec if is_chosen or is_sparse else spec.model_copy(update={"gaps": "em"})


def _sums(unfolding: Unfolding, rows: BatchRows, segments: list[PhaseSegment]) -> Sums:
    sums = unfolding.start()
    for segment in segments:
        sums = unfolding.add(sums, segment, rows.values[segment.rows])
    return sums
