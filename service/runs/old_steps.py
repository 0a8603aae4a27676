"""A stream's old steps, which are packed if they are still rows, then merged, and later thinned.

The thinned history has the readings of evenly spaced steps, and of each step with a laboratory
result. Of a step's `result` it keeps only `held`, whose values are null, and it adds `spacing`: the
microseconds to which the step's neighbours were thinned, or 0 if none were left out.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from service.runs.parts import AFTER_ALL, BEFORE_ALL, Part, Span, Step
from service.runs.records import Record, ResultTimes
from service.runs.steps import (
    AS_ANSWERED,
    AS_REVISED,
    BLOCK,
    IN_FULL,
    THINNED,
    StepStore,
    View,
    step_of,
)
from service.runs.tables import blocks, steps
from service.runtime.database import Row
from service.runtime.uptime import CLOCK_TOLERANCE

_JITTER = 1.05  # by which thinned steps may be further apart than was asked
# A merged block has at most so many steps and bytes, since it is unpacked whole for a page of
# results; and they came within so long a time, since they are kept until the last is old.
_MERGED_STEPS, _MERGED_BYTES, _MERGED_AGE = 2 * BLOCK, 1_000_000, timedelta(days=2)
_MERGED_AT_ONCE = 20  # blocks


class Age(NamedTuple):
    """What was received while the clock was ahead is neither old nor recent."""

    oldest: datetime  # that is kept
    now: datetime

    def is_old(self, table: sa.Table) -> sa.ColumnElement[bool]:
        return table.c.received_at < self.oldest

    def is_recent(self, table: sa.Table) -> sa.ColumnElement[bool]:
        return table.c.received_at.between(self.oldest, self.now + CLOCK_TOLERANCE)


class OldSteps(StepStore):
    """The connection must have the stream's lock."""

    def pack_rows(self, until: int | None) -> dict[int, Record] | None:
        """Packs the first few rows before that time, but never the last of all.

        Returns the records that an earlier release kept in them, or None if there were no rows.
        """
        last = self._end(steps.c.time.desc(), self._rows(AS_ANSWERED, Span()), BEFORE_ALL)
        among = self._rows(AS_ANSWERED, Span(until=last if until is None else min(until, last)))
        if not (rows := self._read_rows(among, BLOCK // 2)):
            return None
        self._connection.execute(steps.delete().where(among, steps.c.time <= rows[-1].time))
        self._pack(list(map(step_of, rows)), [row.kind for row in rows])
        with_record = (row for row in rows if row.record and row.kind == "answered")
        return {row.time: (row.fingerprint, row.record) for row in with_record}

    def merge(self, since: int) -> int | None:
        """Joins the first few blocks from that time on, so that long periods are quick to read.

        Returns the time to go on from, or None if more may yet join them.
        """
        size = sa.func.length(blocks.c.content).label("size")
        query = sa.select(*blocks.c["kind", "first", "last", "steps", "received_at"], size)
        query = query.where(self._blocks(AS_ANSWERED, Span(since))).order_by(blocks.c.last)
        found = self._connection.execute(query.limit(_MERGED_AT_ONCE + 1)).all()
        if (count := _fitting_together(found[:_MERGED_AT_ONCE])) == len(found):
            return None
        span = Span(found[0].first, found[count - 1].last + 1)
        if self.count_rows(AS_ANSWERED, Span(since, span.until)):  # which are to be packed first
            return None
        # A revision may have made steps in a gap between them.
        if count > 1 and not self.count(("revised",), span):
            merged = [step for part in self.parts(AS_ANSWERED, span) for step in part.steps()]
            self._connection.execute(blocks.delete().where(self._blocks(AS_ANSWERED, span)))
            self._insert("answered", merged, _MERGED_STEPS)
        return span.until

    def old_until(self, view: View, age: Age) -> int:
        """Steps go in the order of their times: up to the last old one before any recent one.

        So one that was received by a wrong clock goes with its neighbours.
        """
        rows, among = self._rows(view, Span()), self._blocks(view, Span())
        recent = min(
            self._end(steps.c.time.asc(), rows & age.is_recent(steps), AFTER_ALL),
            self._end(blocks.c.first.asc(), among & age.is_recent(blocks), AFTER_ALL),
        )
        rows, among = self._rows(view, Span(until=recent)), self._blocks(view, Span(until=recent))
        old = max(
            self._end(steps.c.time.desc(), rows & age.is_old(steps), BEFORE_ALL - 1),
            self._end(blocks.c.last.desc(), among & age.is_old(blocks), BEFORE_ALL - 1),
        )
        return min(old + 1, recent)

    def thin(self, until: int, spacing: int, results: ResultTimes) -> int:
        """Moves the first few steps before that time into the thinned history.

        Returns the time up to which steps have gone.
        """
        until = min(until, self._end_of_few(AS_REVISED, until))
        self._cut(until)
        if parts := self.parts(AS_REVISED, Span(until=until)):
            later = self.parts(AS_REVISED, Span(until), 1)
            end = int(later[0].times[0]) if later else AFTER_ALL
            self._extend(_thinned(parts, spacing, list(results(int(parts[0].times[0]), end - 1))))
        self._connection.execute(steps.delete().where(self._rows(AS_ANSWERED, Span(until=until))))
        self._connection.execute(blocks.delete().where(self._blocks(IN_FULL, Span(until=until))))
        return until

    def _end_of_few(self, view: View, until: int) -> int:
        """It is the end of a block or a row, so that as few blocks as possible are cut."""
        count = 0
        for block, times in self._in_order(view, Span(until=until), BLOCK, newest_first=False):
            count += block.steps if block else len(times)
            if count >= BLOCK:
                return int(block.last if block else times[-1]) + 1
        return until

    def _extend(self, thinned: list[Step]) -> None:
        """A small last block is written anew with them."""
        last = sa.select(*blocks.c["id", "steps"]).where(self._blocks(THINNED, Span()))
        found = self._connection.execute(last.order_by(blocks.c.last.desc()).limit(1)).first()
        if thinned and found and found.steps < BLOCK // 2:
            thinned = [*self._load(found.id).steps(), *thinned]
            self._connection.execute(blocks.delete().filter_by(id=found.id))
        self._insert("thinned", thinned)

    def _end(self, order: sa.UnaryExpression[Any], among: sa.ColumnElement[bool], none: int) -> int:
        """The first value in that order, or `none`."""
        query = sa.select(order.element).where(among).order_by(order).limit(1)
        found = self._connection.scalar(query)
        return none if found is None else int(found)


def _fitting_together(found: Sequence[Row]) -> int:
    """How many of the first blocks make one. Those that a revision has superseded stay apart."""
    count = size = 0
    for index, block in enumerate(found):
        count, size = count + block.steps, size + block.size
        is_apart = abs(block.received_at - found[0].received_at) > _MERGED_AGE
        if block.kind != "answered" or is_apart or count > _MERGED_STEPS or size > _MERGED_BYTES:
            return max(index, 1)
    return len(found)


def evenly_spaced(times: Any, numbers: Any, spacing: int) -> Any:
    """Marks every so-manyth step, so that they are up to `spacing` apart.

    It goes by their numbers, so that jitter in the times leaves no holes, and so that it finds the
    same steps again among those that have been thinned.
    """
    counts = np.diff(numbers)
    lengths = np.diff(times)[counts > 0] / counts[counts > 0]
    stride = int(_JITTER * spacing / np.median(lengths)) if len(lengths) else 1
    # The allowance is for jitter alone. Steps of a second are thinned to 60, and not to 63.
    stride = min(stride, round(spacing / np.median(lengths))) if stride > 1 else 1
    return numbers % stride == 0


def _thinned(parts: Sequence[Part], spacing: int, results: Sequence[int]) -> list[Step]:
    times = np.concatenate([part.times for part in parts])
    is_kept = evenly_spaced(times, np.concatenate([p.numbers("number") for p in parts]), spacing)
    about = {"spacing": 0 if is_kept.all() else spacing}
    is_kept[np.searchsorted(times, results, "right") - 1] = True
    received = max(max(part.values("received")) for part in parts)
    paths = ["time"], ["number"], ["values"], ["grade"], ["result", "held"]
    rows = (row for part in parts for row in zip(*(part.values(*p) for p in paths), strict=True))
    return [
        Step(time, 0, number, received, values | dict.fromkeys(held or ()), grade, result)
        for (time, number, values, grade, held), is_wanted in zip(rows, is_kept, strict=True)
        if is_wanted
        for result in [about | {"held": held}]
    ]
