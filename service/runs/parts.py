"""A stream's step, and steps that follow each other, of which any field can be read alone."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from service.alarms.schemas import AlarmState
from service.alarms.store import with_alarms
from service.datasets.table import Integers, Mask, Numbers
from service.registry.catalog import Loaded
from service.runs.columns import Column

BEFORE_ALL, AFTER_ALL = -(2**62), 2**62  # any step's time


class Span(NamedTuple):
    since: int = BEFORE_ALL
    until: int = AFTER_ALL  # which is left out


class Step(NamedTuple):
    time: int
    ordinal: int  # counts the stream's steps, as they stood when this one was made
    number: int  # the engine's, which skips over gaps
    received: int  # when the reading that completed it came
    values: dict[str, Any]
    grade: str | None
    result: dict[str, Any]

    @classmethod
    def of(
        cls,
        made: Sequence[Any],
        result: Mapping[str, Any],
        alarms: list[AlarmState],
        loaded: Loaded,
        ordinal: int,
        received: int,
    ) -> "Step":
        """`made` is the engine's step. The stored `alarms` replace the engine's own."""
        time, number, values, grade = made[:4]
        answer = {"model": loaded.name, "version": loaded.version, "sample_id": None, **result}
        answer |= with_alarms(alarms)
        return cls(time, ordinal, number, received, values, grade, answer)


class Part:
    """Steps that follow each other, read by the fields of `Step` and the keys within those."""

    def __init__(
        self, documents: Column, rows: slice = slice(None), is_revised: bool = False
    ) -> None:
        self._columns: dict[tuple[str, ...], Column] = {(): documents}
        self._rows, self.is_revised = rows, is_revised
        self.times = self.integers("time")

    def values(self, *path: str) -> list[Any]:
        return self._at(path).values()[self._rows]

    def objects(self, *path: str) -> NDArray[Any]:
        return self._at(path).objects()[self._rows]

    def numbers(self, *path: str) -> Numbers:
        return self._at(path).numbers()[self._rows]

    def integers(self, *path: str) -> Integers:
        return self._at(path).integers()[self._rows]

    def has_items(self, *path: str) -> Mask:
        return self._at(path).has_items()[self._rows]

    def keys(self, *path: str) -> list[str]:
        """Some may be only of other steps in the same block."""
        return self._at(path).keys()

    def steps(self) -> list[Step]:
        return list(map(Step._make, zip(*map(self.values, Step._fields), strict=True)))

    def __getitem__(self, rows: slice) -> "Part":
        start, stop, _ = rows.indices(len(self.times))
        first = self._rows.start or 0
        return Part(self._columns[()], slice(first + start, first + stop), self.is_revised)

    def within(self, span: Span) -> "Part":
        start, stop = self.times.searchsorted(span).tolist()
        return self if stop - start == len(self.times) else self[start:stop]

    def _at(self, path: tuple[str, ...]) -> Column:
        """Columns are remembered, since fields share their parents."""
        if (found := self._columns.get(path)) is None:
            found = self._columns[path] = self._at(path[:-1]).under(path[-1])
        return found
