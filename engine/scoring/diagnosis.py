"""Fault diagnosis: ranks the columns behind a fault, in one sample or over many."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from engine.data.layout import Feature
from engine.numerics.arrays import Array, Indices, ratio
from engine.scoring.results import Contributor, Diagnosis, Estimate, Explanation, Mover

TOP = 5


def contributors(
    names: Sequence[Feature], ranked: Indices, values: Array, rbc: Array, offsets: Array
) -> list[Contributor]:
    """Builds the entries of a contribution plot from what `View.reconstruct` returns."""
    total = float(rbc.sum()) or 1.0
    found = (a.tolist() for a in (ranked, rbc[ranked], values[ranked], offsets[ranked]))
    return [
        {
            "column": names[index].column,
            "block": names[index].block,
            "lag": names[index].lag,
            "share": contribution / total,
            "value": value,
            "expected": value - offset,
        }
        for index, contribution, value, offset in zip(*found, strict=True)
    ]


def movers(
    names: Sequence[Feature], among: Indices, values: Array, normal: Array, deviations: Array
) -> list[Mover]:
    ranked = among[(-np.abs(deviations[among])).argsort(kind="stable")[:TOP]]
    found = (a.tolist() for a in (ranked, values[ranked], normal[ranked], deviations[ranked]))
    return [
        {
            "column": names[index].column,
            "block": names[index].block,
            "value": value,
            "normal": level,
            "deviations": deviation,
        }
        for index, value, level, deviation in zip(*found, strict=True)
    ]


def summed_by_name(names: Iterable[str], parts: Iterable[float]) -> dict[str, float]:
    """The largest comes first."""
    sums: dict[str, float] = {}
    for name, part in zip(names, parts, strict=True):
        sums[name] = sums.get(name, 0.0) + part
    return dict(sorted(sums.items(), key=lambda pair: -abs(pair[1])))


def with_bias_updates(
    explanations: dict[str, Explanation], predictions: Mapping[str, Estimate]
) -> dict[str, Explanation]:
    """The bias update is what the `predictions` hold beyond the explained parts."""
    for name in explanations.keys() & predictions.keys():
        parts = explanations[name]
        parts["bias_update"] = predictions[name]["value"] - parts["baseline"]
        parts["bias_update"] -= sum(parts["tags"].values())
    return explanations


class ContributionSums(NamedTuple):
    """Each feature's diagnostic figures, summed over samples."""

    samples: int
    # Its six rows are: samples monitored, values, normal levels, deviations, RBCs and offsets.
    sums: Array

    @classmethod
    def none(cls, width: int) -> "ContributionSums":
        return cls(0, np.zeros((6, width)))

    def plus(self, other: "ContributionSums") -> "ContributionSums":
        return ContributionSums(self.samples + other.samples, self.sums + other.sums)

    def leaders(self) -> Indices:
        """Returns the top contributor, and the runners-up that are close and have deviated too.

        Smearing gives a large RBC to a column correlated with the faulty one, but does not move it.
        """
        ranked = (-self.sums[4]).argsort(kind="stable")[:TOP]
        moves, rbc = np.abs(self.sums[3:5, ranked])
        return np.asarray(ranked[(rbc > rbc[0] / 3) & (moves >= moves[0] / 2)])

    def diagnosis(self, names: Sequence[Feature]) -> Diagnosis:
        values, normal, deviations, _, offsets = ratio(self.sums[1:], self.sums[0])
        monitored, rbc = np.flatnonzero(self.sums[0]), self.sums[4]
        ranked = monitored[(-rbc[monitored]).argsort(kind="stable")[:TOP]]
        current = monitored[[not names[index].lag for index in monitored.tolist()]]
        first = contributors(names, ranked, values, rbc, offsets)
        return {
            "samples": self.samples,
            "block": first[0]["block"] if first else None,
            "contributors": first,
            "movers": movers(names, current, values, normal, deviations),
        }
