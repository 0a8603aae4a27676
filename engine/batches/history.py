"""A table with many rows to a batch, sorted into its batches."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from engine.batches.rows import Rows, changes, labels_by_runs
from engine.data.table import kind_of
from engine.numerics.arrays import Array, Indices, Mask
from engine.numerics.precision import are_sentinels
from engine.spec.schema import Spec


class History(NamedTuple):
    """In the order of their first rows."""

    ids: list[str]
    members: list[Indices]  # each batch's rows of the table, in order of time

    @classmethod
    def of(cls, ids: Array, is_used: Mask) -> "History":
        """A row without an id belongs to no batch."""
        labels = labels_by_runs(ids)
        starts = changes(labels).tolist()
        found: dict[str, list[Indices]] = {}
        for start, stop in zip(starts, [*starts[1:], len(labels)], strict=False):
            if labels[start] and len(rows := start + np.flatnonzero(is_used[start:stop])):
                found.setdefault(labels[start], []).append(rows)
        return cls(list(found), [np.concatenate(parts) for parts in found.values()])

    @property
    def first_rows(self) -> Indices:
        """Counted from 1. A batch goes by its first row wherever rows are named."""
        return np.array([rows.min() + 1 for rows in self.members], dtype=np.int64)

    def among(self, batches: Indices) -> "History":
        return History([self.ids[b] for b in batches], [self.members[b] for b in batches])

    def in_order(self, times: Array) -> "History":
        """A batch in which some row has no time stays as it is."""
        return self._replace(
            members=[
                rows if np.isnan(times[rows]).any() else rows[times[rows].argsort(kind="stable")]
                for rows in self.members
            ]
        )

    def rows(self, every: Rows) -> list[Rows]:
        return [every.take(rows) for rows in self.members]

    def varying(self, column: Array) -> Indices:
        """The batches in which it has more than one value."""
        is_known = _is_known(column)
        held = (column[rows[is_known[rows]]] for rows in self.members)
        return np.flatnonzero([len(changes(values)) > 1 for values in held])

    def last_values(self, column: Array) -> Array:
        """For each batch, the last that is not missing."""
        is_known = _is_known(column)
        return np.asarray(column[[r[-1 - is_known[r][::-1].argmax()] for r in self.members]])


def cleared(columns: Mapping[str, Array], name: str, spec: Spec) -> Array:
    """With gaps in place of sentinels."""
    column = columns[name]
    if kind_of(column) != "number" or not (sentinels := spec.sentinels_of(name)):
        return column
    return np.where(are_sentinels(column, sentinels), np.nan, column)


def _is_known(column: Array) -> Mask:
    return np.asarray(
        labels_by_runs(column) != "" if kind_of(column) == "text" else column == column
    )
