"""Array types, and the small linear algebra that everything shares."""

import math
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpstrf, dsyevd

Array = NDArray[Any]  # of floats, unless said otherwise
Indices = NDArray[Any]
Mask = NDArray[Any]
Key = TypeVar("Key", bound=Hashable)

# A sum of squares below this share of its original is rounding error.
NEGLIGIBLE = 1e-13
_PIECE_CELLS = 400_000
_FEW_VECTORS = 30


def sum_of_squares(values: Array) -> float:
    if values.ndim == 2 and not values.flags.forc:  # flattening would copy it
        return float(np.einsum("ij,ij->", values, values))
    flat = values.ravel(order="K")
    return float(flat.dot(flat))


def column_squares(values: Array) -> Array:
    return row_squares(values.T)


def row_squares(values: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", values, values))


def zero_filled(values: Array, overwrite: bool = False) -> Array:
    """Zeros in place of NaN. Without gaps it is the array itself, not a copy."""
    if not (gaps := np.isnan(values)).any():
        return values
    filled = values if overwrite else values.copy(order="K")
    np.copyto(filled, 0.0, where=gaps)
    return filled


def unit(vector: Array) -> Array:
    """Scales the vector to length one. A zero vector stays zero."""
    length = math.sqrt(vector.dot(vector))
    return vector / length if length else vector


def ratio(numerator: Array | float, denominator: Array | float, otherwise: float = 0.0) -> Array:
    """Divides where the denominator is positive, and gives `otherwise` elsewhere."""
    is_positive = np.asarray(np.greater(denominator, 0))
    if False not in is_positive.tobytes("A"):
        return np.asarray(np.divide(numerator, denominator))
    result = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=result, where=is_positive)
    return result


def excess(values: Array, bound: float) -> Array | None:
    """Returns the part of each value that lies outside ±bound, or None if all are inside."""
    if True not in (np.abs(values) > bound).tobytes():
        return None
    return np.asarray(values - np.clip(values, -bound, bound))


def columns_of(vectors: list[Array], length: int) -> Array:
    """The vectors side by side, even when there are none."""
    return np.array(vectors).reshape(len(vectors), length).T


def leading_sign(vector: Array) -> float:
    """The sign that makes the largest element positive, which fixes a component's direction."""
    return -1.0 if vector[np.abs(vector).argmax()] < 0 else 1.0


def evenly(count: int, at_most: int) -> Indices:
    """Up to `at_most` positions spread over `range(count)`."""
    if count <= at_most:
        return np.arange(count)
    return np.linspace(0, count - 1, at_most).astype(np.int64)


def is_run(places: Indices) -> bool:
    is_as_long = len(places) and places[-1] - places[0] == len(places) - 1
    return bool(is_as_long and (places[1:] > places[:-1]).all())


def rows_of(values: Array, rows: Indices) -> Array:
    """Selects rows. The result is a view if they are contiguous."""
    if is_run(rows):
        return values[rows[0] : rows[-1] + 1]
    return values.T.take(rows, axis=1).T if values.flags.f_contiguous else values[rows]


def in_pieces(count: int, cells_each: int, at_least: int = 1) -> list[slice]:
    """`range(count)` in pieces of a few megabytes, which stay in cache."""
    size = max(_PIECE_CELLS // max(cells_each, 1), at_least)
    return [slice(start, start + size) for start in range(0, count, size)]


def runs(mask: Mask) -> list[slice]:
    """Returns the contiguous stretches in which the mask is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def positions_by(keys: Iterable[Key]) -> dict[Key, list[int]]:
    positions: dict[Key, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return positions


def spectrum(square: Array) -> tuple[Array, Array]:
    """A cross-product matrix's eigenvalues above rounding error, largest first, and vectors."""
    values, vectors = np.linalg.eigh(square)
    kept = np.flatnonzero(values > NEGLIGIBLE * max(values.sum(), 0))[::-1]
    return values[kept], vectors[:, kept]


def root_of(cross_products: Array) -> Array:
    """Returns R with R'R equal to the cross-products, and at most as many rows as columns."""
    values, vectors = spectrum(cross_products)
    return np.asarray((vectors * np.sqrt(values)).T * (np.diag(cross_products) > 0))


def pivoted_root(products: Array) -> tuple[Array, Indices]:
    """Pivoted Cholesky: returns R with R R' = products, and R's rows that form a triangle."""
    factor, pivots, rank, _ = dpstrf(products, lower=True)
    root = np.empty((len(products), rank), order="F")
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root, pivots[:rank] - 1


def principal_axes(rows: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` sums of squares and right singular vectors, from the smaller cross-product."""
    if rows.shape[1] <= rows.shape[0]:
        squares, axes = spectrum(rows.T @ rows)
        return squares[:count], axes[:, :count]
    squares, scores = spectrum(rows @ rows.T)
    return squares[:count], rows.T @ scores[:, :count] / np.sqrt(squares[:count])


def leading_axis(rows: Array) -> Array:
    """The first right singular vector, or zeros for a zero matrix."""
    if len(rows) == 1 < rows.shape[1]:
        return unit(rows[0])
    if 0 < min(rows.shape) <= _FEW_VECTORS:  # NumPy's checks would take longer than the work
        is_tall = rows.shape[1] <= len(rows)
        squares, vectors, _ = dsyevd(rows.T.dot(rows) if is_tall else rows.dot(rows.T), lower=True)
        if squares[-1] > 0:
            return np.asarray(vectors[:, -1] if is_tall else unit(vectors[:, -1].dot(rows)))
    _, axes = principal_axes(rows, 1)
    return axes[:, 0] if axes.size else np.zeros(rows.shape[1])


def leading_scores(rows: Array, count: int, kernel: Array | None = None) -> Array:
    """Orthogonal columns close to the first `count` principal scores, largest first.

    A large matrix gets subspace iteration from a fixed start among the rows, so that the result
    does not depend on the order of the columns. `kernel` is `rows @ rows.T`, if it is at hand.
    """
    width = count + 8
    if min(rows.shape) <= 3 * width:
        return np.asarray(rows @ principal_axes(rows, count)[1])
    basis = np.random.RandomState(0).standard_normal((len(rows), width))
    for _ in range(2):
        basis = np.linalg.qr(rows @ (basis.T @ rows).T if kernel is None else kernel @ basis)[0]
    if kernel is None:
        reduced = basis.T @ rows
    squares, axes = spectrum(reduced @ reduced.T if kernel is None else basis.T @ kernel @ basis)
    return np.asarray(basis @ axes[:, :count] * np.sqrt(squares[:count]))
