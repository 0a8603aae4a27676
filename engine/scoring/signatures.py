"""Fault signatures: which columns carry a fault, and how each of them behaves.

Two signatures are compared by the cosine of their columns' shares. Each column counts only as far
as it behaves alike in both, which is measured by the Bhattacharyya coefficient.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.errors import SampleError
from engine.numerics.arrays import Array, Indices
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.results import Diagnosis

# A column's share of the fault while it stays too high, stays too low, and changes sides. Columns
# are named, and shares have no unit, so a signature holds for any version of a model.
Signature = dict[str, list[float]]

_HIGH, _LOW, _ALTERNATING = range(3)
_ALIKE = 0.75  # the similarity from which one fault resembles another
_MOST_COLUMNS = 100
_NEGLIGIBLE = 0.02  # of the largest column's share


class SignatureSums(NamedTuple):
    """Each feature's share of the fault, summed over samples."""

    sums: Array  # behaviours x features
    values: Array  # of the last sample
    sides: Array  # of the last sample: 1 above what the other readings imply, and -1 below

    @classmethod
    def after(cls, before: "SignatureSums | None", sample: ContributionSums) -> "SignatureSums":
        _, values, _, deviations, rbc, offsets = sample.sums
        if before and np.array_equal(values, before.values):
            return before  # or noise would look steady in a stream that holds its values
        # A column that is only correlated with the faulty one has a large RBC, but has not moved.
        shares = rbc / (rbc.max() or 1.0) * np.sqrt(np.abs(deviations))
        sides = np.sign(offsets)
        behaviours = np.where(sides < 0, _LOW, _HIGH)
        if before:
            behaviours[sides * before.sides < 0] = _ALTERNATING
        sums = before.sums.copy() if before else np.zeros((3, len(shares)))
        sums[behaviours, np.arange(len(shares))] += shares / (shares.sum() or 1.0)
        return cls(sums, values, sides)

    def signature(self, columns: Sequence[str], groups: Indices) -> Signature:
        """`groups` gives the position in `columns` of each feature."""
        sums = np.array([np.bincount(groups, each, len(columns)) for each in self.sums])
        totals = sums.sum(axis=0)
        largest = (-totals).argsort(kind="stable")[:_MOST_COLUMNS]
        kept = largest[totals[largest] > _NEGLIGIBLE * totals.max()]
        shares = (sums[:, kept] / totals.sum()).T.round(6).tolist()
        return dict(zip((columns[index] for index in kept), shares, strict=True))


class FaultLibrary:
    """The signatures of known faults, among which those like another fault can be found."""

    def __init__(self, signatures: Sequence[Signature]) -> None:
        entries = defaultdict(list)
        for position, signature in enumerate(signatures):
            for column, parts in _unit_vector(signature).items():
                entries[column].append((position, *parts))
        self._count = len(signatures)
        self._by_column = {column: np.array(rows) for column, rows in entries.items()}

    def resembling(self, signature: Signature) -> list[tuple[int, float]]:
        """The positions of the known signatures that are like it, each with its similarity from 0
        to 1. The most similar comes first."""
        similarities = np.zeros(self._count)
        for column, parts in _unit_vector(signature).items():
            if (known := self._by_column.get(column)) is not None:
                similarities[known[:, 0].astype(int)] += known[:, 1:] @ parts
        similarities = similarities.round(3)
        ranked = (-similarities).argsort(kind="stable")[: np.sum(similarities >= _ALIKE)]
        return list(zip(ranked.tolist(), similarities[ranked].tolist(), strict=True))

    @staticmethod
    def rough_signature(diagnosis: Diagnosis | None, columns: Sequence[str] = ()) -> Signature:
        """From a diagnosis's contributors, or else from columns. It knows of no oscillation."""
        found: Signature = {}
        for each in diagnosis["contributors"] if diagnosis else ():
            if each["share"] > 0:
                behaviour = _LOW if each["value"] < each["expected"] else _HIGH
                found.setdefault(each["column"], [0.0] * 3)[behaviour] += each["share"]
        return found or {column: [1.0, 0.0, 0.0] for column in columns or [""]}


def _unit_vector(signature: Signature) -> Signature:
    """The similarity of two signatures is the dot product of these."""
    parts = np.array([*signature.values()], dtype=float)
    if parts.shape[1:] != (3,) or not (parts.min() >= 0 and 0 < parts.sum() < np.inf):
        raise SampleError("A signature needs three shares for each column, none of them negative.")
    parts /= parts.max()
    roots = np.sqrt(parts * parts.sum(axis=1, keepdims=True))
    return dict(zip(signature, (roots / np.linalg.norm(roots)).tolist(), strict=True))
