"""What both kinds of join share."""

from dataclasses import dataclass, replace

from service.datasets import store
from service.datasets.table import Column, Table, check_size, unused_name
from service.runtime.database import Database
from service.runtime.settings import Settings


@dataclass(frozen=True)
class Side:
    title: str
    table: Table


def side_by_side(sides: list[Side], notes: list[str]) -> Table:
    """A column that two tables have alike is kept once; where they differ, both are."""
    columns: dict[str, Column] = {}
    taken = {column.name for side in sides for column in side.table.columns}
    for side in sides:
        for column in side.table.columns:
            name, earlier = column.name, columns.get(column.name)
            subject = f"Column {name!r} of {side.title}"
            if earlier and earlier.kind == column.kind and earlier.values.equals(column.values):
                notes.append(f"{subject} repeats an earlier one and was kept once.")
                continue
            if earlier:
                taken.add(name := unused_name(name, taken))
                notes.append(f"{subject} differs from an earlier one and is named {name!r}.")
            columns[name] = replace(column, name=name)
    return Table(list(columns.values()), notes)


def load_sides(dataset_ids: list[str], database: Database, settings: Settings) -> list[Side]:
    found = [store.describe(database, dataset_id) for dataset_id in dataset_ids]
    check_size(0, sum(len(dataset.columns) - 1 for dataset in found) + 1, settings)
    names = [dataset.name for dataset in found]
    titles = [f"{n!r}" if names.count(n) == 1 else f"table {i}" for i, n in enumerate(names, 1)]
    return [Side(t, store.load(database, d.id)) for t, d in zip(titles, found, strict=True)]


def title_of(sides: list[Side]) -> str:
    return " + ".join(side.title.strip("'") for side in sides)[:200]
