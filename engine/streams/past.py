"""What a stream remembers of each step, so that a late result can be set against it."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array

REMEMBERED_STEPS = 50_000
_PAGE = 250


class Mark(NamedTuple):
    time: int
    position: float  # on the model's clock, in steps
    is_pooled: bool
    grade: int
    numbers: Array  # as its track lays them out

    @classmethod
    def idle(cls, time: int) -> "Mark":
        return cls(time, 0.0, False, 0, np.zeros(0))

    @property
    def is_idle(self) -> bool:
        return not len(self.numbers)


class Past(NamedTuple):
    """Marks in order of time. They lie in pages, so that adding one copies little."""

    pages: tuple[tuple[Mark, ...], ...] = ()

    @classmethod
    def of(cls, marks: Iterable[Mark]) -> "Past":
        ordered = tuple(sorted(marks, key=lambda mark: mark.time))
        return cls(tuple(ordered[i : i + _PAGE] for i in range(0, len(ordered), _PAGE)))

    @property
    def marks(self) -> list[Mark]:
        return [mark for page in self.pages for mark in page]

    def add(self, mark: Mark) -> "Past":
        pages = self.pages
        if pages and len(pages[-1]) < _PAGE:
            return Past((*pages[:-1], (*pages[-1], mark)))
        return Past((*pages[-REMEMBERED_STEPS // _PAGE :], (mark,)))

    def at(self, time: int) -> Mark | None:
        """The last at or before the time."""
        if not (index := bisect_right(self.pages, time, key=lambda page: page[0].time)):
            return None
        page = self.pages[index - 1]
        return page[bisect_right(page, time, key=lambda mark: mark.time) - 1]
