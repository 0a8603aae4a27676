"""A stream's prediction records, in order of time."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from engine.predictors.bias_update import PredictionRecord

REMEMBERED_STEPS = 50_000
_PAGE = 250
_TIME = attrgetter("time")


class Records(NamedTuple):
    """The records are kept in pages, so that adding one copies little."""

    pages: tuple[tuple[PredictionRecord, ...], ...] = ()

    @classmethod
    def of(cls, records: Iterable[PredictionRecord]) -> "Records":
        ordered = tuple(sorted(records, key=_TIME))
        return cls(tuple(ordered[i : i + _PAGE] for i in range(0, len(ordered), _PAGE)))

    def extended(self, records: Sequence[PredictionRecord]) -> "Records":
        pages = self.pages
        while records:
            if pages and (room := _PAGE - len(pages[-1])):
                pages = *pages[:-1], (*pages[-1], *records[:room])
            else:
                pages = *pages[-REMEMBERED_STEPS // _PAGE :], tuple(records[: (room := _PAGE)])
            records = records[room:]
        return Records(pages)

    def last(self) -> "Records":
        return Records(tuple(page[-1:] for page in self.pages[-1:]))

    def at(self, time: int) -> PredictionRecord | None:
        """The last record at or before the time."""
        if not (index := bisect_right(self.pages, time, key=lambda page: page[0].time)):
            return None
        page = self.pages[index - 1]
        return page[bisect_right(page, time, key=_TIME) - 1]
