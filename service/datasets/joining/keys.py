"""Joining on a key, such as a batch number."""

import polars as pl

from engine.hosting import listing
from service.datasets.joining.aggregates import aggregated, over_keys
from service.datasets.joining.sides import Side, load_sides, side_by_side, title_of
from service.datasets.schemas import JoinRequest
from service.datasets.table import Table, check_size
from service.runtime.database import Database
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings


def by_key(request: JoinRequest, database: Database, settings: Settings) -> tuple[str, Table]:
    sides = load_sides(request.dataset_ids, database, settings)
    notes: list[str] = []
    reduced = aggregated(sides, request, settings, notes)
    table = join(reduced, request.key, request.keep, request.repeated, settings)
    table.notes[:0] = notes
    return request.name or title_of(sides), table


def join(sides: list[Side], key: str, keep: str, repeated: str, settings: Settings) -> Table:
    notes: list[str] = []
    sides = [
        _one_row_per_key(side, key, "allow" if repeated == "share" and not i else repeated, notes)
        for i, side in enumerate(sides)
    ]
    columns = [side.table.find(key, side.title) for side in sides]
    keys = [column.as_text() for column in columns]
    known = pl.concat(keys).unique(maintain_order=True)
    shared = known
    for side_keys in keys:
        shared = shared.filter(shared.is_in(side_keys.implode()))
    if shared.is_empty():
        pairs = zip(sides, keys, strict=True)
        examples = "; ".join(f"{side.title} has {listing(own[:3])}" for side, own in pairs)
        raise InvalidError("no_matching_keys", f"No {key!r} is in every table: {examples}.")
    rest = known.filter(~known.is_in(keys[0].implode()))
    result = pl.concat([keys[0], rest]) if keep == "all" else keys[0]
    if keep == "matched":
        result = result.filter(result.is_in(shared.implode()))
    for side, side_keys in zip(sides, keys, strict=True):
        if len(lacking := known.filter(~known.is_in(side_keys.implode()))):
            fate, some = "left out" if keep == "matched" else "unmatched", _some(lacking)
            notes.append(f"{len(lacking)} keys are not in {side.title}, so {fate}: {some}.")
    check_size(len(result), sum(len(side.table.columns) - 1 for side in sides) + 1, settings)

    rows = [_positions(result, side_keys) for side_keys in keys[1:]]
    first = keys[0].is_in(result.implode()).arg_true()
    rows.insert(0, first.extend_constant(None, len(result) - len(first)))
    key_values = result
    if len({column.kind for column in columns}) == 1:
        taken = (column.values.gather(own) for column, own in zip(columns, rows, strict=True))
        key_values = pl.select(pl.coalesce(*taken)).to_series()
    parts = [
        Side(side.title, Table([c.take(own) for c in side.table.columns if c is not by]))
        for side, by, own in zip(sides, columns, rows, strict=True)
    ]
    place = next(i for i, column in enumerate(sides[0].table.columns) if column is columns[0])
    parts[0].table.columns.insert(place, columns[0].holding(key_values))
    return side_by_side(parts, notes)


def _some(keys: pl.Series) -> str:
    return listing(keys[:8]) + (" and more" if len(keys) > 8 else "")


def _positions(wanted: pl.Series, keys: pl.Series) -> pl.Series:
    return wanted.replace_strict(keys, range(len(keys)), default=None, return_dtype=pl.UInt32)


def _one_row_per_key(side: Side, key: str, rule: str, notes: list[str]) -> Side:
    keys = side.table.find(key, side.title).as_text()
    kept = keys.is_not_null()
    if blank := keys.null_count():
        notes.append(f"{blank} rows of {side.title} have no {key!r} and were left out.")
    repeats = keys.filter(keys.is_duplicated() & kept).unique(maintain_order=True)
    if len(repeats):
        found = f"{len(repeats)} keys are repeated in {side.title}: {_some(repeats)}."
        if rule in ("refuse", "share"):
            advice = (
                "Give `aggregates`, or set `repeated` to first, last, mean, sum or count; or to "
            )
            advice += "share, with this table first."
            raise InvalidError("repeated_keys", f"{found} {advice}")
        outcome = "All rows were kept." if rule == "allow" else f"The {rule} was taken."
        notes.append(f"{found} {outcome}")
        if rule != "allow":
            kept &= keys.is_last_distinct() if rule == "last" else keys.is_first_distinct()
    columns = side.table.columns
    if len(repeats) and rule in ("mean", "sum", "count"):
        by = side.table.find(key, side.title)
        columns = [
            over_keys(c, keys, rule) if c.kind == "number" and c is not by else c for c in columns
        ]
    return Side(side.title, Table([c.holding(c.values.filter(kept)) for c in columns]))
