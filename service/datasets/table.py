"""A table in memory. Tag names are opaque text, so Polars never sees them as names."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from engine.hosting import Names
from service.datasets.schemas import Kind
from service.runtime.errors import InvalidError, over_limit
from service.runtime.settings import Settings

_LONGEST_NAME = 1000
_KINDS: dict[type, Kind] = {pl.String: "text", pl.Datetime: "time"}

Integers = NDArray[np.int64]  # positions, or times in microseconds
Numbers = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Column:
    name: str
    values: pl.Series  # Float64, String, or Datetime in microseconds of UTC; null is missing
    unit: str | None = None
    sentinels: list[float] = field(default_factory=list)
    distrusted: pl.Series | None = None  # while a file is read: the rows of bad quality
    states: list[str] | None = None  # the words that were read as 0 and 1
    kind: Kind = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", _KINDS.get(type(self.values.dtype), "number"))

    @classmethod
    def of(cls, name: str, cells: NDArray[Any]) -> "Column":
        """From the engine's numbers with NaN, or its words with None."""
        if cells.dtype == object:
            return cls(name, pl.Series(cells.tolist(), dtype=pl.String))
        return cls(name, pl.Series(cells, nan_to_null=True))

    def holding(self, values: pl.Series) -> "Column":
        return Column(self.name, values, self.unit, self.sentinels, self.distrusted, self.states)

    def take(self, rows: Integers | pl.Series | list[int]) -> "Column":
        return self.holding(self.values.gather(rows))

    def as_written(self) -> pl.Series:
        """The values, with a file's own words in the place of 0 and 1."""
        if not self.states:
            return self.values
        words = dict(zip((0.0, 1.0), self.states, strict=True))
        return self.values.replace_strict(words, default=None, return_dtype=pl.String)

    def as_text(self) -> pl.Series:
        """Gives the same text for 25.0 and "25", so that the column can serve as a key."""
        if self.kind == "time":
            return self.values.dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
        text = self.values.cast(pl.String)
        return text.str.strip_suffix(".0") if self.kind == "number" else text


@dataclass
class Table:
    columns: list[Column]
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {column.name: column.values.to_numpy() for column in self.columns}

    def find(self, name: str, where: str) -> Column:
        names = Names(column.name for column in self.columns)
        found = require_column(names, name, f"There is no column {name!r} in {where}.")
        return next(column for column in self.columns if column.name == found)


def require_column(names: Names, name: str, complaint: str) -> str:
    """Returns the column that `name` means, or raises with a hint at similar names."""
    if (found := names.find(name)) is None:
        raise InvalidError("column_not_found", complaint + names.hint(name))
    return found


def frame_of(series: Iterable[pl.Series]) -> pl.DataFrame:
    return pl.DataFrame([values.alias(str(position)) for position, values in enumerate(series)])


def unused_name(name: str, taken: set[str]) -> str:
    return next(new for number in count(2) if (new := f"{name}_{number}") not in taken)


def named(columns: list[Column], notes: list[str]) -> list[Column]:
    """Gives each column a unique name."""
    taken, seen, result = {column.name for column in columns}, set(), []
    for position, column in enumerate(columns, 1):
        name = " ".join(column.name.splitlines()).strip()
        if not name and (name := f"column_{position}") in taken:
            name = unused_name(name, taken)
        if name in seen:
            name, repeated = unused_name(name, taken), name
            notes.append(f"Column {position} repeats the name {repeated!r} and is named {name!r}.")
        taken.add(name)
        seen.add(name)
        result.append(column if name == column.name else replace(column, name=name))
    return result


def with_labels(columns: list[Column], labels: list[Column], position: int = 0) -> list[Column]:
    """Inserts the labels at that position. Where names clash, the labels are renamed."""
    every, count = named([*columns, *labels], []), len(columns)
    return every[:position] + every[count:] + every[position:count]


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if len(name) > _LONGEST_NAME:
            raise InvalidError(
                "unreadable_file",
                f"The name {name[:40]!r}… has {len(name):,} characters, and {_LONGEST_NAME:,} is "
                "the most. If it is no name, set `header_row` or `separator`.",
            )


def check_size(rows: int, columns: int, settings: Settings) -> None:
    if columns > settings.max_columns:
        raise over_limit(f"The table has {columns:,} columns", settings.max_columns, "max_columns")
    if rows > settings.max_rows:
        raise over_limit(f"The table has {rows:,} rows", settings.max_rows, "max_rows")
    check_cells(rows * columns, settings)


def check_cells(cells: int, settings: Settings) -> None:
    if cells > settings.max_cells:
        raise over_limit(f"The table has {cells:,} cells", settings.max_cells, "max_cells")
