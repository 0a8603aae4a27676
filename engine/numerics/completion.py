"""Replaces rows that have missing data by complete ones, using expectation-maximisation (EM)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from engine.numerics.arrays import (
    NEGLIGIBLE,
    Array,
    Indices,
    Mask,
    ratio,
    root_of,
    rows_of,
    spectrum,
    sum_of_squares,
    zero_filled,
)
from engine.numerics.covariance import Covariance, estimate, full_covariance
from engine.numerics.gaps import ScatteredGaps, patterns_of
from engine.numerics.threads import in_threads

_MOST_CYCLES = 30
_CLOSE_ENOUGH = 0.02  # measured after whitening, so that tight correlations count like any other
START_FORGOTTEN = 0.005  # stricter, for a start that other rows have had a say in
_MOST_UNKNOWN = 0.2  # of the variance in any direction
_COMMON_ROWS, _COMMON_GAPS = 30, 1000  # a pattern this common is solved once for all its rows
_BATCH = 8000
_MOST_KEPT_CELLS = 4_000_000  # a larger table is not copied, but read again in each step


def without_gaps(rows: Array, freedom: int, factors: int) -> Array:
    """Returns complete rows whose cross-products are the EM estimate for these rows."""
    if not np.isnan(rows.sum()):
        return rows
    if factors:
        filled = zero_filled(rows)
        for _ in range(3):
            filled = estimate(filled, freedom, factors).complete(rows)
        return filled
    return run_em(rows, freedom, [np.arange(len(rows))]).rows


class Measured(NamedTuple):
    """For each column of some rows, sums over its measured cells."""

    counts: Array
    sums: Array
    squares: Array


class Expected(NamedTuple):
    """The result of an E-step on some rows."""

    size: int  # rows
    sums: Array
    scatter: Array  # cross-products
    unknown: Array  # the part of them that is the imputed values' error covariance


Sums = TypeVar("Sums", Measured, Expected)


def total_of(parts: Sequence[Sums]) -> Sums:
    totals: list[Any] = [sum(field) for field in zip(*parts, strict=True)]
    return type(parts[0])(*totals)


class EmEstimate(NamedTuple):
    rows: Array  # complete rows with the estimated cross-products
    assumed: Array  # the covariance that the last E-step was given
    measured: list[Measured]  # for each part of the rows
    expected: list[Expected]  # likewise, from that step


def run_em(
    rows: Array, freedom: int, parts: list[Indices], start: Array | None = None
) -> EmEstimate:
    """Estimates a full covariance. The result does not depend on how the rows are parted.

    `start` is a covariance close to the answer, from which one step is usually enough.
    """
    gaps = np.isnan(rows)
    pieces = list(in_threads(partial(_Part, rows, gaps), parts))
    measured = [piece.measured for piece in pieces]
    seen, _, squares = total_of(measured)
    is_free = (squares > 0) * (squares > 0)[:, None]
    least_seen = max(seen.min(), 1) / len(rows)

    def step(scatter: Array) -> tuple[Array, Covariance, list[Expected]]:
        covariance = full_covariance(*spectrum(scatter), freedom)
        expected = list(in_threads(lambda piece: piece.expected(covariance), pieces))
        return total_of(expected).scatter, covariance, expected

    scatter = sum((piece.scatter for piece in pieces), np.diag(len(rows) - seen))
    scatter = scatter if start is None else start * freedom
    for _ in range(_MOST_CYCLES):
        assumed = scatter / freedom
        once, covariance, expected = step(scatter)
        change = _whitened((once / freedom - assumed) * is_free, covariance)
        if np.abs(change).max() < _CLOSE_ENOUGH * least_seen:  # a sparse column converges slowly
            break
        if start is not None and still_to_come(assumed, total_of(expected)) < START_FORGOTTEN:
            break
        scatter = _extrapolated(scatter, once, step(once)[0])
    return EmEstimate(root_of(once * is_free), assumed, measured, expected)


def still_to_come(assumed: Array, expected: Expected, shift: Array | None = None) -> float:
    """Bounds how far the later steps would move the whitened estimate, or returns infinity.

    If a share f of the variance in any direction is unknown, each step is at most 2 f times the
    last. `shift` is how far this step has moved the means.
    """
    freedom = expected.size - 1
    covariance = full_covariance(*spectrum(expected.scatter), freedom)
    unknown = np.linalg.eigvalsh(_whitened(expected.unknown / freedom, covariance))[-1]
    step = np.abs(_whitened(expected.scatter / freedom - assumed, covariance)).max()
    if shift is not None:
        step = max(step, np.abs(covariance.whiten(shift)).max())
    return float(step * 2 * unknown / (1 - 2 * unknown)) if unknown < _MOST_UNKNOWN else np.inf


def _whitened(matrix: Array, covariance: Covariance) -> Array:
    return covariance.whiten(covariance.whiten(matrix).T)


class _Batch:
    """A batch of rows whose missing-data patterns are rare."""

    def __init__(self, rows: Array, gaps: Mask, members: Indices) -> None:
        self._rows, self._members = rows, members
        self._gaps = ScatteredGaps(rows_of(gaps, members))
        zeroed = self._read()
        self.zeroed = _of_complete(zeroed)
        self._kept = zeroed if rows.size <= _MOST_KEPT_CELLS else None

    def expected(self, precision: Array) -> Expected:
        if not len(self._gaps.cells[0]):
            return self.zeroed
        zeroed = self._read() if self._kept is None else self._kept
        return total_of([self.zeroed, Expected(0, *self._gaps.added_moments(zeroed, precision))])

    def _read(self) -> Array:
        return self._gaps.zeroed(rows_of(self._rows, self._members))


class _Part:
    """Some of the rows, prepared for E-steps."""

    def __init__(self, rows: Array, gaps: Mask, members: Indices) -> None:
        own = rows_of(gaps, members)
        is_rare = np.asarray(own.any(axis=1))
        is_complete = ~is_rare
        # Each common pattern's missing columns, stand-ins for its rows, and their count and sums.
        self._common: list[tuple[Indices, Array, int, Array]] = []
        total = _of_complete(rows[:0])
        for missing, alike in patterns_of(own, at_least=_COMMON_ROWS):
            if len(missing) * len(alike) < _COMMON_GAPS:
                continue
            zeroed = _zero_filled_moments(rows, members[alike])
            is_tall = len(alike) > rows.shape[1]
            stand_ins = root_of(zeroed.scatter) if is_tall else zero_filled(rows[members[alike]])
            self._common.append((missing, stand_ins, len(alike), zeroed.sums))
            total, is_rare[alike] = total_of([total, zeroed]), False
        if is_rare.mean() > 0.5:  # picking the complete rows out would cost more than it saves
            is_rare, is_complete = is_rare | is_complete, np.zeros_like(is_complete)
        self._rare = list(in_threads(partial(_Batch, rows, gaps), _batches(members[is_rare])))
        self._complete = _zero_filled_moments(rows, members[is_complete])
        total = total_of([total, self._complete, *(batch.zeroed for batch in self._rare)])
        self.scatter = total.scatter  # with zeros for the missing values
        counts = len(members) - np.count_nonzero(own, axis=0)
        self.measured = Measured(counts, total.sums, np.diag(total.scatter))

    def expected(self, covariance: Covariance) -> Expected:
        total, precision = self._complete, covariance.precision
        for missing, rows, size, sums in self._common:
            gap = covariance.gap(missing)
            filled, unknown = gap.fill(rows), np.zeros_like(precision)
            unknown[np.ix_(missing, missing)] = size * gap.spill @ gap.spill.T
            own = Expected(size, gap.fill(sums), filled.T @ filled + unknown, unknown)
            total = total_of([total, own])
        return total_of([total, *in_threads(lambda batch: batch.expected(precision), self._rare)])


def _of_complete(rows: Array) -> Expected:
    scatter = rows.T @ rows
    return Expected(len(rows), np.ones(len(rows)) @ rows, scatter, np.zeros(scatter.shape))


def _zero_filled_moments(rows: Array, members: Indices) -> Expected:
    batches = (_of_complete(zero_filled(rows_of(rows, each))) for each in _batches(members))
    return total_of([_of_complete(rows[:0]), *batches])


def _batches(members: Indices) -> list[Indices]:
    return [members[start : start + _BATCH] for start in range(0, len(members), _BATCH)]


def _extrapolated(start: Array, once: Array, twice: Array) -> Array:
    """SQUAREM (Varadhan and Roland): accelerates EM by extrapolating from two steps.

    EM never recovers a variance that has reached zero, so none may fall by more than half.
    """
    first, bend = once - start, twice - 2 * once + start
    stride = min(float(ratio(sum_of_squares(first), sum_of_squares(bend))) ** 0.5, 1000)
    while stride > 1.1:
        ahead = start + 2 * stride * first + stride**2 * bend
        if np.linalg.eigvalsh(ahead - twice / 2)[0] > -NEGLIGIBLE * np.trace(twice):
            return np.asarray(ahead)
        stride = (stride + 1) / 2
    return twice
