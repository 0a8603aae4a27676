"""Reduces the rows of each key to one: their sum, their count, the first or the last of them."""

from dataclasses import replace

import polars as pl

from engine.hosting import HostedModel, Names, listing
from service.datasets.joining.sides import Side
from service.datasets.schemas import Aggregate, JoinRequest
from service.datasets.table import Column, Table, check_cells, frame_of, unused_name
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings

_KINDS = {"sum": ["number"], "mean": ["number"], "min": ["number", "time"]}
_KINDS["max"] = _KINDS["min"]


def over_keys(
    column: Column, keys: pl.Series, function: str, order: Column | None = None
) -> Column:
    """Gives each row its key's aggregate. A sum of nothing but blanks is blank, and not zero."""
    value, rank = pl.col("0"), pl.col("2")
    in_order = value.filter(rank.is_not_null()).sort_by(rank.drop_nulls(), maintain_order=True)
    rules = {
        "sum": pl.when(value.count() > 0).then(value.sum()),
        "count": value.count().cast(pl.Float64),
        "first": (in_order if order else value).first(),
        "last": (in_order if order else value).last(),
        # A sum of equal numbers, divided, need not give that number back.
        "mean": pl.when(value.min() == value.max()).then(value.min()).otherwise(value.mean()),
        "min": value.min(),
        "max": value.max(),
    }
    frame = frame_of([column.values, keys, order.values if order else keys])
    values = frame.select(rules[function].over("1")).to_series()
    if function in ("sum", "count"):  # to which the readings' sentinels do not apply
        values = values.set(values.is_infinite().fill_null(False), None)
        return Column(column.name, values, column.unit if function == "sum" else None)
    return column.holding(values)


def aggregated(
    sides: list[Side], request: JoinRequest, settings: Settings, notes: list[str]
) -> list[Side]:
    """A table that has aggregates becomes its keys and those."""
    wanted: dict[int, list[Aggregate]] = {}
    taken = [request.key]
    for each in request.aggregates:
        if Names(taken).find(each.name):
            detail = (
                f"Aggregate {each.name!r} needs a name that the key and the others do not have."
            )
            raise InvalidError("invalid_request", detail)
        taken.append(each.name)
        wanted.setdefault(_place_of(each, sides, request.dataset_ids), []).append(each)
    check_cells(sum(len(sides[place].table) * len(own) for place, own in wanted.items()), settings)
    sides = sides.copy()
    for place, own in wanted.items():
        title, table = sides[place].title, sides[place].table
        key = table.find(request.key, title)
        keys = key.as_text()
        rows = (keys.is_first_distinct() | keys.is_null()).arg_true()
        columns = [_aggregate(each, sides[place], keys).take(rows) for each in own]
        sides[place] = Side(title, Table([key.take(rows), *columns]))
        names = listing(each.name for each in own)
        notes.append(f"The {len(table):,} rows of {title} were reduced by key, to {names}.")
    return sides


def _place_of(aggregate: Aggregate, sides: list[Side], ids: list[str]) -> int:
    places = [p for p, each in enumerate(ids) if aggregate.dataset_id in (None, each)]
    if not places:
        detail = f"The `dataset_id` of aggregate {aggregate.name!r} is not among `dataset_ids`."
        raise InvalidError("invalid_request", detail)
    reached = {place: _reached(aggregate, sides[place].table) for place in places}
    best = [place for place in places if reached[place] == max(reached.values())]
    if len(best) > 1 and reached[best[0]] == float("inf"):
        detail = (
            f"Aggregate {aggregate.name!r} fits {sides[best[0]].title} and {sides[best[1]].title}."
        )
        raise InvalidError("invalid_request", f"{detail} Give it a `dataset_id`.")
    return best[0]


def _reached(aggregate: Aggregate, table: Table) -> float:
    """How far its text fits the table. If none fits, the nearest table words the error."""
    kinds = {column.name: column.kind for column in table.columns}
    if aggregate.formula is None:
        names = Names(kinds)
        if aggregate.column is None or names.find(aggregate.column):
            return float("inf")
        return len(names.nearest(aggregate.column))
    texts = {_free_name(aggregate, table): aggregate.formula}
    fault = HostedModel.check_formulas(texts, kinds)["fault"]
    return fault["position"] + ("Did you mean" in fault["message"]) / 2 if fault else float("inf")


def _free_name(aggregate: Aggregate, table: Table) -> str:
    """An aggregate may be named as a column that its formula uses."""
    names = {column.name for column in table.columns}
    return (
        unused_name(aggregate.name, names) if Names(names).find(aggregate.name) else aggregate.name
    )


def _aggregate(aggregate: Aggregate, side: Side, keys: pl.Series) -> Column:
    table, column = side.table, Column("", keys)
    if aggregate.column is not None:
        column = table.find(aggregate.column, side.title)
    elif aggregate.formula is not None:
        name = _free_name(aggregate, table)
        column = Column.of(name, HostedModel.by_formula(name, aggregate.formula, table.arrays()))
    if column.kind not in _KINDS.get(aggregate.function, [column.kind]):
        detail = (
            f"Aggregate {aggregate.name!r} cannot take the {aggregate.function} of {column.kind}."
        )
        raise InvalidError("invalid_request", detail)
    order = table.find(aggregate.order_column, side.title) if aggregate.order_column else None
    return replace(over_keys(column, keys, aggregate.function, order), name=aggregate.name)
