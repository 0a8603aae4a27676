"""Which rows of a long series to draw, so that it looks as it would with all of them."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from service.datasets.table import Integers, Numbers

_FEWEST_SPANS = 50


def thinned(places: Integers, series: Sequence[Numbers], points: int) -> Integers:
    """Keeps both ends, and each series' extremes in each equal span of the ascending `places`.

    That makes `points` at most, unless the series are so many that the spans would be too few.
    """
    if len(places) <= points:
        return np.arange(len(places))
    edges = edges_of(places[0], places[-1], len(series), points)
    return np.union1d([0, len(places) - 1], extremes(places, series, edges))


def edges_of(first: int, last: int, series: int, points: int) -> Integers:
    """Where each span but the first begins."""
    spans = max((points - 2) // (2 * max(series, 1)), _FEWEST_SPANS)
    return np.linspace(first, last, spans, endpoint=False).astype(np.int64)[1:]


def extremes(places: Integers, series: Sequence[Numbers], edges: Integers) -> Integers:
    """The positions of each series' first lowest and first highest value in each span."""
    starts = np.unique(np.append(0, np.searchsorted(places, edges)))
    starts = starts[starts < len(places)]
    lengths = np.diff(starts, append=len(places))
    kept = [starts[:0] if series else starts]
    for values, way in product(series, (np.fmin, np.fmax)):
        found = np.flatnonzero(values == np.repeat(way.reduceat(values, starts), lengths))
        # A span without a value points to the next one's extreme, or past the end.
        firsts = np.searchsorted(found, starts)
        kept.append(found[firsts[firsts < len(found)]])
    return np.unique(np.concatenate(kept))
