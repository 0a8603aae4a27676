"""Cells that become missing, and the notes that say so."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import polars as pl

from engine.hosting import HostedModel, listing
from service.datasets.reading.vocabulary import CENSORED
from service.datasets.table import Column, Integers, Numbers

# Likely sentinels. Nines, as in -999.9, and the limits of integers and floats are known by their
# digits, since a tag that is logged in tenths has -3276.8 for -32768.
_LIMIT = re.compile(r"-9{3,}(\.9+|\.25)?|9{4,}(\.9+)?|-?3\.402823e\+38")
_SCALED_LIMIT = re.compile(r"(3\.276[678]00|6\.553[45]00|8\.38860[78]|2\.147484|4\.294967)e\+")
# A purity may be 99.99, so these count only far from the other readings.
_SCALED_NINES = re.compile(r"-9+\.9+|-99|999(\.9+)?|99\.99+|-?(9\.9+|1)e\+[1-9]\d+")
# Any other number counts if it comes again, and is this many times as large as all other readings.
_FAR, _FEWEST_LEVELS = 10, 10
_SMALLEST = 3  # which spares most columns of a spectrum these checks


def note_lost_text(name: str, texts: pl.Series, notes: list[str]) -> None:
    notes += lost_text_notes([name], np.zeros(len(texts), dtype=np.int64), texts).get(0, [])


def lost_text_notes(names: list[str], owners: Integers, texts: pl.Series) -> dict[int, list[str]]:
    """Each text has an owner, which is the position of its column among the `names`."""
    if texts.is_empty():
        return {}
    tallies = (
        pl.DataFrame({"owner": owners, "text": texts})
        .group_by("owner", "text")
        .len()
        .sort("len", "text", descending=[True, False])
        .group_by("owner", is_censored=pl.col("text").str.contains(CENSORED))
        .agg(pl.col("text", "len").head(10), total=pl.col("len").sum(), distinct=pl.len())
        .sort("is_censored")
    )
    notes = defaultdict(list)
    for owner, is_censored, commonest, counts, total, distinct in tallies.rows():
        what = "results beyond a detection limit" if is_censored else "cells of text"
        tally = ", ".join(f"{t[:60]!r} ({n})" for t, n in zip(commonest, counts, strict=True))
        more = " and others" if distinct > len(commonest) else ""
        notes[owner].append(
            f"In column {names[owner]!r}, {total} {what} became missing: {tally}{more}."
        )
    return notes


class Sentinels:
    def __init__(self, named: list[float], notes: list[str]) -> None:
        self._named, self._notes = named, notes
        self.unmet = set(named)

    def cleared(self, column: Column) -> Column:
        values, name, notes = column.values, column.name, self._notes
        numbers = values.to_numpy()
        is_kept = np.isfinite(numbers)
        if infinite := np.count_nonzero(np.isinf(numbers)):
            notes.append(f"In column {name!r}, {infinite} infinite values became missing.")
        if (
            self._named
            and (found := HostedModel.are_sentinels(numbers, self._named) & is_kept).any()
        ):
            met = np.unique(numbers[found])
            self.unmet -= {s for s in self.unmet if HostedModel.are_sentinels(met, [s]).any()}
            notes.append(
                f"In column {name!r}, {found.sum()} sentinels became missing: "
                f"{listing(met.tolist())}."
            )
            is_kept &= ~found
        if np.count_nonzero(is_kept) < values.count():
            values = pl.Series(np.where(is_kept, numbers, np.nan), nan_to_null=True)
        for suspect, count in _suspects(numbers if is_kept.all() else numbers[is_kept]):
            notes.append(
                f"Column {name!r} holds {suspect} in {count} rows. If that means 'missing', name "
                "it in `sentinels`."
            )
        return Column(name, values, column.unit, self._named, column.distrusted, column.states)


def _suspects(numbers: Numbers) -> Iterator[tuple[str, int]]:
    """The least or the greatest of finite numbers, if it is likely a sentinel, and its count."""
    if not len(numbers):
        return
    low, high = float(numbers.min()), float(numbers.max())
    for end, other in {low: high, high: low}.items():
        if abs(end) >= _SMALLEST and _is_suspect(end, other, numbers):
            short = f"{end:.7g}"
            is_enough = HostedModel.are_sentinels(np.array([end]), [float(short)])[0]
            yield short if is_enough else repr(end), int(np.count_nonzero(numbers == end))


def _is_suspect(end: float, other_end: float, numbers: Numbers) -> bool:
    text = f"{end:.7g}"
    is_limit = bool(_LIMIT.fullmatch(text) or _SCALED_LIMIT.match(f"{abs(end):.6e}"))
    if is_limit or _SCALED_NINES.fullmatch(text):
        if not len(rest := numbers[numbers != end]):
            return is_limit
        with np.errstate(over="ignore", invalid="ignore"):
            gap = abs(rest - end).min()
            return bool(gap > rest.std() and (is_limit or gap > abs(end) / 2))
    if abs(end) <= _FAR * abs(other_end) or np.count_nonzero(numbers == end) < 2:
        return False
    rest = numbers[numbers != end]
    return bool(abs(end) > _FAR * abs(rest).max() and len(np.unique(rest)) >= _FEWEST_LEVELS)
