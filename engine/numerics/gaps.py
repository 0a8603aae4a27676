"""Conditional-mean imputation. A "gap" is the set of columns that a sample is missing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from engine.numerics.arrays import Array, Indices, Mask, in_pieces, positions_by


@dataclass(frozen=True)
class Gap:
    """The distribution of any number of missing columns, given the measured ones."""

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
    """A few missing columns, handled as a low-rank update. Its methods match those of `Gap`.

    `missing` may be patterns x k. Every result then has that leading axis, and is bit for bit what
    each pattern would get alone.
    """

    def __init__(self, precision: Array, identity: Array, missing: Indices) -> None:
        self.missing, self._precision = missing, precision
        # Where each pair of missing columns stands in a flattened matrix of columns x columns.
        self.pairs = missing[..., :, None] * len(precision) + missing[..., None, :]
        self.selector = identity.take(missing, 0)  # k x columns
        self.error_covariance = np.linalg.inv(precision.take(self.pairs))  # of the estimates
        self._pulls = precision.take(missing, 0)
        self._slopes = self.error_covariance @ self._pulls

    @property
    def precision_diagonal(self) -> Array:
        return np.asarray(self._precision.diagonal() - (self._slopes * self._pulls).sum(axis=-2))

    def fill(self, rows: Array) -> Array:
        """Imputes the missing values, which must be zeros in `rows`."""
        return np.asarray(rows - rows @ self._slopes.mT @ self.selector)

    def lost_variance(self, rotation: Array, loadings: Array) -> Array:
        lost = rotation.take(self.missing, 0) @ loadings
        return np.asarray((self.error_covariance @ lost * lost).sum(axis=-2))


class ScatteredGaps:
    """The missing cells of many rows, grouped by how many each row lacks."""

    def __init__(self, gaps: Mask) -> None:
        if gaps.strides[0] < gaps.strides[1]:
            columns, rows = np.divmod(np.flatnonzero(gaps.T), len(gaps))
        else:
            rows, columns = np.divmod(np.flatnonzero(gaps), gaps.shape[1])
        sizes = np.bincount(rows, minlength=1)[rows]
        order = np.argsort((sizes * len(gaps) + rows) * gaps.shape[1] + columns)
        self.cells, sizes = (rows[order], columns[order]), sizes[order]
        # Some rows with k gaps each, and their missing columns as k x rows.
        self._groups: list[tuple[Indices, Indices]] = []
        for start, stop in pairwise([*np.flatnonzero(np.diff(sizes, prepend=0)), len(sizes)]):
            rows, columns = (each[start:stop].reshape(-1, sizes[start]) for each in self.cells)
            for piece in in_pieces(len(rows), columns.shape[1] * gaps.shape[1]):
                self._groups.append((rows[piece, 0], columns[piece].T.copy()))

    def zeroed(self, rows: Array) -> Array:
        """Returns a row-major copy with zeros for the missing values."""
        copy = np.array(rows, order="C")
        copy[self.cells] = 0.0
        return copy

    def estimates(self, zeroed: Array, precision: Array) -> Array:
        """The conditional mean of each of the `cells`."""
        return np.concatenate([means.T.ravel() for _, means, _ in self._solved(zeroed, precision)])

    def added_moments(self, zeroed: Array, precision: Array) -> tuple[Array, Array, Array]:
        """Returns what the missing values are expected to add to the zero-filled rows' sums and
        cross-products, and the part of the latter that is the estimates' error covariance."""
        (of_means, of_errors), estimates = np.zeros((2, precision.size)), []
        for pairs, means, covariances in self._solved(zeroed, precision):
            np.add.at(of_means, pairs.ravel(), (means[:, None] * means).ravel())
            np.add.at(of_errors, pairs.ravel(), covariances.ravel())
            estimates.append(means.T.ravel())
        values = np.concatenate(estimates)
        with_measured = sparse.coo_array((values, self.cells[::-1]), zeroed.shape[::-1]) @ zeroed
        products = (of_means + of_errors).reshape(precision.shape) + with_measured + with_measured.T
        sums = np.bincount(self.cells[1], values, len(precision))
        return sums, products, of_errors.reshape(precision.shape)

    def _solved(self, zeroed: Array, precision: Array) -> Iterator[tuple[Indices, Array, Array]]:
        """For each group: its pairs of columns, its estimates and their error covariances."""
        for rows, missing in self._groups:
            pulls = np.vecdot(zeroed.take(rows, 0)[:, None], precision.take(missing.T, 0))
            pairs = missing[:, None] * len(precision) + missing
            covariances = _inverses(precision.take(pairs))
            yield pairs, -np.einsum("ijr,rj->ir", covariances, pulls), covariances


def _inverses(matrices: Array) -> Array:
    """Inverts k x k x n positive definite matrices. For many small ones, the sweep operator
    (Goodnight) is faster than the overhead of calling LAPACK on each."""
    if matrices.shape[-1] < 20 * len(matrices) or len(matrices) > 10:
        return np.linalg.inv(matrices.T).T
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k]
        row = matrices[k] * pivot
        matrices -= matrices[k][:, None] * row
        matrices[k] = matrices[:, k] = row
        matrices[k, k] = -pivot
    return np.negative(matrices, out=matrices)


def patterns_of(
    gaps: Mask, at_least: int = 1, at_most: int | None = None
) -> list[tuple[Indices, Indices]]:
    """The missing columns and the rows of each pattern of gaps, the commonest first.

    A pattern needs `at_least` rows to be listed, and `at_most` patterns are returned.
    """
    gappy = np.flatnonzero(gaps.any(axis=1))
    packed = _packed(gaps).take(gappy, 0)
    order = np.lexsort(packed.view(np.uint16).T)  # short keys get a radix sort
    is_first = np.ones(len(gappy), dtype=bool)
    is_first[1:] = np.diff(packed.T.take(order, 1)).any(axis=0)
    starts, rows = np.flatnonzero(is_first), gappy[order]
    counts = np.diff(starts, append=len(rows))
    ranked = np.argsort(rows[starts] - counts * len(gaps))  # ties go by their first row
    ranked = ranked[: np.count_nonzero(counts >= at_least)][:at_most]
    starts, counts = starts[ranked], counts[ranked]
    spans = zip(gaps[rows[starts]], starts.tolist(), (starts + counts).tolist(), strict=True)
    return [(pattern.nonzero()[0], rows[start:stop]) for pattern, start, stop in spans]


def for_each_pattern(
    patterns: list[tuple[Indices, Indices]], work: Callable[[Indices], Array], largest_small: int
) -> Iterator[tuple[Indices, Array]]:
    """Yields each pattern's rows and `work(missing)`. Small patterns are passed to it stacked."""
    for size, alike in positions_by(len(missing) for missing, _ in patterns).items():
        missing = np.array([patterns[each][0] for each in alike])
        found = work(missing) if size <= largest_small else map(work, missing)
        yield from zip((patterns[each][1] for each in alike), found, strict=True)


def as_keys(masks: Mask) -> list[bytes]:
    """Returns a hashable key for each row of the masks."""
    packed = _packed(masks)
    keys: list[bytes] = packed.view(f"V{8 * packed.shape[1]}").ravel().tolist()
    return keys


def _packed(masks: Mask) -> Indices:
    """Packs each row's bits into 64-bit words."""
    packed = np.zeros((len(masks), -(-masks.shape[1] // 64) * 8), dtype=np.uint8)
    bits = masks.view(np.uint8)
    octets = bits[:, ::8].copy(order="K")
    for place in range(1, 8):  # `packbits` is slow on rows that are not contiguous
        octets[:, : (masks.shape[1] + 7 - place) // 8] += bits[:, place::8] * np.uint8(1 << place)
    packed[:, : octets.shape[1]] = octets
    return packed.view(np.uint64)


def missing_in(gaps: Mask) -> Indices:
    """The missing columns of one row, or of each of several that have equally many."""
    return gaps.nonzero()[-1].reshape(*gaps.shape[:-1], -1)
