"""Groups the rows of a table into batches."""

from collections.abc import Mapping
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from engine.batches.rows import BatchRows, RowReader, changes, in_order, labels_by_runs
from engine.data.calculator import Calculated
from engine.data.table import kind_of
from engine.numerics.arrays import Array, Indices, Mask
from engine.numerics.precision import are_sentinels
from engine.spec.schema import BatchOptions, Spec

_SHORTEST_BREAK = 20  # in sampling intervals


class BatchHistory(NamedTuple):
    """The batches of a table, in the order of their first rows."""

    ids: list[str]
    members: list[Indices]  # each batch's rows of the table, in order of time

    @classmethod
    def of(cls, ids: Array, is_used: Mask, options: BatchOptions) -> "BatchHistory":
        """A row without an id, or with an idle one, belongs to no batch."""
        labels = labels_by_runs(ids)
        starts = changes(labels).tolist()
        found: dict[str, list[Indices]] = {}
        for start, stop in zip(starts, [*starts[1:], len(labels)], strict=False):
            if labels[start] and len(rows := start + np.flatnonzero(is_used[start:stop])):
                found.setdefault(labels[start], []).append(rows)
        names = list(filter(options.batch_named, found))
        return cls(names, [np.concatenate(found[name]) for name in names])

    @property
    def first_rows(self) -> Indices:
        """The first row of each batch, from 1. It stands for the batch wherever rows are named."""
        return np.array([rows.min() + 1 for rows in self.members], dtype=np.int64)

    def among(self, batches: Indices) -> "BatchHistory":
        return BatchHistory([self.ids[b] for b in batches], [self.members[b] for b in batches])

    def split_and_sorted(self, every: BatchRows) -> "BatchHistory":
        """Sorts each batch by time. An id reused after a long break becomes a numbered batch."""
        found = []
        for name, rows in zip(self.ids, self.members, strict=True):
            rows = rows[in_order(every.times[rows])]
            pieces = enumerate(np.split(rows, _restarts(every, rows)), 1)
            found += [(own.min(), name if n == 1 else f"{name} ({n})", own) for n, own in pieces]
        found.sort(key=itemgetter(0))
        return BatchHistory([name for _, name, _ in found], [rows for _, _, rows in found])

    def rows(self, every: BatchRows) -> list[BatchRows]:
        return [every.take(rows) for rows in self.members]

    def varying(self, column: Array) -> Indices:
        """The batches in which the column has more than one value."""
        is_known = _is_known(column)
        held = (column[rows[is_known[rows]]] for rows in self.members)
        return np.flatnonzero([len(changes(values)) > 1 for values in held])

    def last_values(self, column: Array) -> Array:
        """Each batch's last value that is not missing."""
        is_known = _is_known(column)
        return np.asarray(column[[r[-1 - is_known[r][::-1].argmax()] for r in self.members]])


def calculated_rows(
    reader: RowReader, columns: Mapping[str, Array], history: BatchHistory, spec: Spec
) -> Calculated:
    """The trajectories' calculated tags. A per-batch constant counts in all its batch's rows."""
    filled, members = dict(columns), history.members
    rows, count = np.concatenate([np.arange(0), *members]), len(columns[reader.options.id_column])
    for name in {*reader.constants} & {*reader.calculator.sources} & columns.keys():
        last = history.last_values(column := without_sentinels(columns, name, spec).copy())
        column[rows] = np.repeat(last, [len(own) for own in members])
        filled[name] = column
    return reader.calculator.of_table(filled, count, members)


def without_sentinels(columns: Mapping[str, Array], name: str, spec: Spec) -> Array:
    """The column with NaN in place of its sentinel values."""
    column = columns[name]
    if kind_of(column) != "number" or not (sentinels := spec.sentinels_of(name)):
        return column
    return np.where(are_sentinels(column, sentinels), np.nan, column)


def _restarts(every: BatchRows, rows: Indices) -> list[int]:
    """Where the opening phase recurs after a break of over half the batch's duration so far."""
    gaps = np.diff(rows if np.isnan(every.times[rows]).any() else every.times[rows])
    step = np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.inf
    starts, opening = [0], {every.phases[row] for row in rows[:2]}
    for start in (np.flatnonzero(gaps > _SHORTEST_BREAK * step) + 1).tolist():
        is_long = 2 * gaps[start - 1] > step * (start - starts[-1])
        if is_long and every.phases[rows[start]] in opening and start - starts[-1] > 2:
            starts.append(start)
    return starts[1:]


def _is_known(column: Array) -> Mask:
    is_text = kind_of(column) == "text"
    return np.asarray(labels_by_runs(column) != "" if is_text else column == column)
