"""What the measured columns say about the missing ones, in a form for each size of gap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from engine.numerics.arrays import Array, Indices, Mask, positions_by


@dataclass(frozen=True)
class Gap:
    """One pattern, of any size."""

    missing: Indices
    left: Array  # columns x k; measured rows @ left @ right estimates the missing columns
    right: Array  # k x missing
    spill: Array  # the estimate's error covariance is spill @ spill.T + diag(noise)
    noise: Array
    precision_diagonal: Array  # of the measured columns on their own

    def fill(self, rows: Array) -> Array:
        filled = rows.copy()
        filled[..., self.missing] = 0.0
        filled[..., self.missing] = filled @ self.left @ self.right
        return filled

    def lost_variance(self, rotation: Array, loadings: Array) -> Array:
        """How much the gap adds to the error variance of `rows @ rotation @ loadings`."""
        lost = rotation[self.missing]
        through = self.spill.T @ lost
        scores = through.T @ through + lost.T @ (self.noise[:, None] * lost)
        return np.asarray(((scores @ loadings) * loadings).sum(axis=0))


class SmallGap:
    """A few missing columns, as a low-rank change to the complete case. It answers as `Gap` does.

    `missing` may be patterns x k. Everything then has that leading axis, and each pattern gets to
    the bit what it would get alone.
    """

    def __init__(self, precision: Array, identity: Array, missing: Indices) -> None:
        self.missing, self._precision = missing, precision
        # Where each pair of missing columns stands in a flattened matrix of columns x columns.
        self.pairs = missing[..., :, None] * len(precision) + missing[..., None, :]
        self.selector = identity.take(missing, 0)  # k x columns
        self.doubt = np.linalg.inv(precision.take(self.pairs))  # the estimates' error covariance
        self._pulls = precision.take(missing, 0)
        self._slopes = self.doubt @ self._pulls

    @property
    def precision_diagonal(self) -> Array:
        return np.asarray(self._precision.diagonal() - (self._slopes * self._pulls).sum(axis=-2))

    def fill(self, rows: Array) -> Array:
        """For rows with zeros in the gaps."""
        return np.asarray(rows - rows @ self._slopes.mT @ self.selector)

    def lost_variance(self, rotation: Array, loadings: Array) -> Array:
        lost = rotation.take(self.missing, 0) @ loadings
        return np.asarray((self.doubt @ lost * lost).sum(axis=-2))


def patterns_of(gaps: Mask, at_least: int = 1) -> list[tuple[Indices, Indices]]:
    """The missing columns and the rows of each pattern of gaps, the commonest first."""
    gappy = np.flatnonzero(gaps.any(axis=1))
    alike = positions_by(as_keys(gaps[gappy])).values()
    ordered = sorted(
        (gappy[each] for each in alike if len(each) >= at_least), key=len, reverse=True
    )
    return [(np.flatnonzero(gaps[rows[0]]), rows) for rows in ordered]


def for_each_pattern(
    patterns: list[tuple[Indices, Indices]], work: Callable[[Indices], Array], largest_small: int
) -> Iterator[tuple[Indices, Array]]:
    """Each one's rows, and what `work` makes of its missing columns. Small ones come stacked."""
    for size, alike in positions_by(len(missing) for missing, _ in patterns).items():
        missing = np.array([patterns[each][0] for each in alike])
        found = work(missing) if size <= largest_small else map(work, missing)
        yield from zip((patterns[each][1] for each in alike), found, strict=True)


def as_keys(masks: Mask) -> list[bytes]:
    """One for each row, and equal for equal rows."""
    packed = np.ascontiguousarray(np.packbits(masks, axis=1))
    keys: list[bytes] = packed.view(f"V{packed.shape[1]}").ravel().tolist()
    return keys


def by_gap_count(gaps: Mask) -> Iterator[tuple[Indices, Indices]]:
    """Batches of rows with equally many gaps, and the missing columns of each row."""
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for batch in np.array_split(rows, min(len(rows) * count**2 // 2_000_000 + 1, len(rows))):
            yield batch, missing_in(gaps[batch])


def missing_in(gaps: Mask) -> Indices:
    """The missing columns of one row, or of each of several that have equally many."""
    return gaps.nonzero()[-1].reshape(*gaps.shape[:-1], -1)
