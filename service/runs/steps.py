"""A stream's steps. Only this file knows that they are stored in blocks, and the latest in rows."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby
from math import ceil
from typing import Any, Literal

import orjson
import sqlalchemy as sa

from engine.hosting import to_instant, to_time
from service.runs.columnar import decode, encode
from service.runs.columns import Listed
from service.runs.parts import Part, Span, Step
from service.runs.tables import blocks, steps
from service.runtime.database import Database, Query, Row, insert_many
from service.runtime.statements import Write

# An answered step is superseded once a revision has made its time anew. Thinned steps are what is
# left after retention: they come before all others, and have no predictions (see `old_steps.py`).
Kind = Literal["answered", "superseded", "revised", "set_aside", "thinned"]
View = tuple[Kind, ...]

AS_ANSWERED: View = "answered", "superseded"
AS_REVISED: View = "answered", "revised"
SET_ASIDE: View = ("set_aside",)
THINNED: View = ("thinned",)
WITH_THINNED: View = *THINNED, *AS_REVISED
IN_FULL: View = *AS_ANSWERED, "revised"

BLOCK = 1000  # steps at most, until blocks are merged

_ALL = 10**9  # more steps than a caller could hold
_SCANNED_AT_ONCE = 16  # blocks


class StepStore:
    """The connection must see one moment: it is a snapshot, or it has the stream's lock."""

    def __init__(self, connection: sa.Connection, stream: int) -> None:
        self._connection, self._stream = connection, stream

    def count(self, view: View, span: Span) -> int:
        return self.count_rows(view, span) + self.count_packed(view, span)

    def count_packed(self, view: View, span: Span) -> int:
        is_whole = (blocks.c.first >= span.since) & (blocks.c.last < span.until)
        among = self._blocks(view, span)
        count = self._scalar(sa.select(sa.func.sum(blocks.c.steps)).where(among, is_whole))
        ends = self._connection.scalars(sa.select(blocks.c.content).where(among, ~is_whole))
        return count + sum(len(Part(decode(each)).within(span).times) for each in ends)

    def count_rows(self, view: View, span: Span) -> int:
        """Those steps that are not packed yet, and so are slow to read."""
        return self._scalar(sa.select(sa.func.count()).where(self._rows(view, span)))

    def parts(
        self, view: View, span: Span, limit: int = _ALL, offset: int = 0, newest_first: bool = False
    ) -> list[Part]:
        """Up to `limit` steps, counted from either end. A part always has its oldest first."""
        found: list[Part] = []
        for block, times in self._in_order(view, span, offset + limit, newest_first):
            if limit <= 0:
                break
            is_whole = not block or (span.since <= block.first and block.last < span.until)
            if is_whole and offset >= (count := block.steps if block else len(times)):
                offset -= count
                continue
            if block:
                part = self._load(block.id).within(span)
                start, stop = min(offset, count := len(part.times)), min(offset + limit, count)
                if stop - start < count:
                    part = part[count - stop : count - start] if newest_first else part[start:stop]
                offset -= start
            else:
                times, offset = times[offset : offset + limit], 0
                rows = self._read_rows(self._rows(view, Span(min(times), max(times) + 1)))
                part = Part(Listed([step_of(row)._asdict() for row in rows]))
            found += [part] if len(part.times) else []
            limit -= len(part.times)
        return found

    def first_parts(self, view: View, span: Span) -> tuple[list[Part], Span]:
        """A few blocks with the rows among them, and the span that is left after those."""
        of_blocks, of_rows = _scanning(view)
        wanted, until = {"stream": self._stream, **span._asdict()}, span.until
        found = self._connection.execute(of_blocks, wanted).all()
        if len(found) == _SCANNED_AT_ONCE:
            until = min(until, found[-1].last + 1)
        if len(rows := self._connection.execute(of_rows, wanted | {"until": until}).all()) == BLOCK:
            until = rows[-1].time + 1
            found = [block for block in found if block.last < until]
        lasts = [block.last for block in found]
        runs = (run for _, run in groupby(rows, lambda row: bisect_left(lasts, row.time)))
        parts = [Part(Listed([step_of(row)._asdict() for row in run])) for run in runs]
        parts += [part for block in found if len((part := _part_of(block).within(span)).times)]
        return sorted(parts, key=lambda part: part.times[0]), Span(until, span.until)

    def last(self, view: View, until: int, count: int) -> list[Part]:
        """The last steps up to that time and with it, oldest first."""
        return self.parts(view, Span(until=until + 1), count, newest_first=True)[::-1]

    def append(self, answered: Sequence[Step], later: list[Write] | None = None) -> None:
        rows = [
            {
                "stream": self._stream,
                "time": step.time,
                "ordinal": step.ordinal,
                "number": step.number,
                "received_at": to_time(step.received),
                "fingerprint": "",
                "readings": orjson.dumps([step.values, step.grade]),
                "result": orjson.dumps(step.result, option=orjson.OPT_UTC_Z),
            }
            for step in answered
        ]
        insert_many(self._connection, steps, rows, later)

    def pack(self, answered: Sequence[Step], since: int) -> list[Step]:
        """Stores the steps in blocks, with the rows from that time on, and returns all of those.

        The latest stays a row, so that a query of all streams can show their last results.
        """
        rows = self._read_rows(among := self._rows(AS_ANSWERED, Span(since)))
        found = [*map(step_of, rows), *answered]
        kinds: list[Kind] = [row.kind for row in rows] + ["answered"] * len(answered)
        if found:
            self._connection.execute(steps.delete().where(among, steps.c.time < found[-1].time))
            self._pack(found[:-1], kinds)
            self.append(answered[-1:])
        return found

    def revise(self, span: Span, revised: Sequence[Step]) -> None:
        """From now on these stand for the span, in place of any earlier revision."""
        self._cut(span.since)
        self._cut(span.until)
        for table, among in (steps, self._rows), (blocks, self._blocks):
            change = table.update().where(among(("answered",), span))
            self._connection.execute(change.values(kind="superseded"))
        earlier = self.last(AS_REVISED, span.since - 1, 1)
        if earlier and revised:  # so that frequent small revisions leave no small blocks
            is_small = blocks.c.steps < BLOCK // 2
            end = Span(int(earlier[0].times[0]), span.since)
            for block in self._delete(self._blocks(("revised",), end) & is_small):
                revised = [*Part(decode(block.content)).steps(), *revised]
        self._connection.execute(blocks.delete().where(self._blocks(("revised",), span)))
        self._insert("revised", revised)

    def set_aside(self, since: int) -> int:
        """Returns how many answered steps that was. Their revisions are dropped."""
        self._cut(since)
        count = self.count(AS_ANSWERED, span := Span(since))
        while rows := self._read_rows(among := self._rows(AS_ANSWERED, span), BLOCK):
            self._connection.execute(steps.delete().where(among, steps.c.time <= rows[-1].time))
            self._insert("set_aside", list(map(step_of, rows)))
        change = blocks.update().where(self._blocks(AS_ANSWERED, span))
        self._connection.execute(change.values(kind="set_aside"))
        self._connection.execute(blocks.delete().where(self._blocks(("revised",), span)))
        return count

    def _in_order(
        self, view: View, span: Span, most: int, newest_first: bool
    ) -> Iterator[tuple[Row | None, list[int]]]:
        """Each block without its content, or the times of a run of rows."""
        outline = sa.select(*blocks.c["id", "first", "last", "steps"])
        outline = outline.where(self._blocks(view, span)).limit(most + 1)
        outline = outline.order_by(blocks.c.first.desc() if newest_first else blocks.c.last)
        times = sa.select(time := steps.c.time).where(self._rows(view, span)).limit(most)
        times = times.order_by(time.desc() if newest_first else time)
        found: list[tuple[int, Any]] = [(t, None) for t in self._connection.scalars(times)]
        found += [(block.first, block) for block in self._connection.execute(outline)]
        found.sort(key=lambda pair: pair[0], reverse=newest_first)
        for block, run in groupby(found, lambda pair: pair[1]):
            yield block, [time for time, _ in run]

    def _pack(self, found: Sequence[Step], kinds: Sequence[Kind]) -> None:
        """A block is of one kind, and lies on one side of every other block."""
        if not found:
            return
        among = self._blocks(IN_FULL, Span(found[0].time, found[-1].time))
        firsts = sorted(self._connection.scalars(sa.select(blocks.c.first).where(among)))
        keys = (
            (kind, bisect_left(firsts, step.time) if kind == "answered" else 0, step)
            for kind, step in zip(kinds, found, strict=False)
        )
        for (kind, _), alike in groupby(keys, lambda each: each[:2]):
            self._insert(kind, [step for *_, step in alike])

    def _cut(self, time: int) -> None:
        """Leaves no block with steps both before that time and from then on."""
        for block in self._delete(self._blocks(IN_FULL, Span(time, time))):
            part = Part(decode(block.content))
            self._insert(block.kind, part.within(Span(until=time)).steps())
            self._insert(block.kind, part.within(Span(time)).steps())

    def _insert(self, kind: Kind, found: Sequence[Step], most: int = BLOCK) -> None:
        size = ceil(len(found) / ceil(len(found) / most)) if found else 1
        for some in (found[start : start + size] for start in range(0, len(found), size)):
            row: dict[str, Any] = {"stream": self._stream, "kind": kind, "steps": len(some)}
            row |= {"first": some[0].time, "last": some[-1].time}
            row["received_at"] = to_time(max(step.received for step in some))
            row["content"] = encode([step._asdict() for step in some])
            insert_many(self._connection, blocks, [row])

    def _delete(self, among: sa.ColumnElement[bool]) -> Sequence[Row]:
        return self._connection.execute(blocks.delete().where(among).returning(blocks)).all()

    def _load(self, block: int) -> Part:
        query = sa.select(*blocks.c["kind", "content"]).filter_by(id=block)
        return _part_of(self._connection.execute(query).one())

    def _read_rows(self, among: sa.ColumnElement[bool], most: int | None = None) -> Sequence[Row]:
        query = sa.select(steps).where(among).order_by(steps.c.time).limit(most)
        return self._connection.execute(query).all()

    def _rows(self, view: View, span: Span) -> sa.ColumnElement[bool]:
        return _among_rows(self._stream, view, *span)

    def _blocks(self, view: View, span: Span) -> sa.ColumnElement[bool]:
        return _among_blocks(self._stream, view, *span)

    def _scalar(self, query: sa.Select[Any]) -> int:
        return int(self._connection.scalar(query) or 0)


def scan(database: Database, stream: int, view: View, span: Span) -> Iterator[Part]:
    """Reads a long period a little at a time, since a reader blocks SQLite's writers."""
    while span.since < span.until:
        with database.snapshot() as connection:
            parts, span = StepStore(connection, stream).first_parts(view, span)
        yield from parts


@cache
def _scanning(view: View) -> tuple[Query, Query]:
    """For the first blocks and rows. Building these takes as long as running them."""
    stream, since, until = (sa.bindparam(n, type_=sa.BigInteger) for n in ("stream", *Span._fields))
    of_blocks = sa.select(*blocks.c["kind", "last", "content"]).order_by(blocks.c.last)
    of_rows = sa.select(steps).order_by(steps.c.time)
    return (
        of_blocks.where(_among_blocks(stream, view, since, until)).limit(_SCANNED_AT_ONCE),
        of_rows.where(_among_rows(stream, view, since, until)).limit(BLOCK),
    )


def _among_rows(stream: Any, view: View, since: Any, until: Any) -> sa.ColumnElement[bool]:
    if not {*view} & {*AS_ANSWERED}:  # no row is of another kind, so none need be read
        return sa.false()
    among = sa.and_(steps.c.stream == stream, steps.c.time >= since, steps.c.time < until)
    return among if "superseded" in view else among & steps.c.kind.in_(view)


def _among_blocks(stream: Any, view: View, since: Any, until: Any) -> sa.ColumnElement[bool]:
    overlaps = blocks.c.last >= since, blocks.c.first < until
    return sa.and_(blocks.c.stream == stream, blocks.c.kind.in_(view), *overlaps)


def _part_of(block: Row) -> Part:
    return Part(decode(block.content), is_revised=block.kind == "revised")


def step_of(row: Row) -> Step:
    values, grade = orjson.loads(row.readings)
    about = row.time, row.ordinal, row.number, to_instant(row.received_at)
    return Step(*about, values, grade, orjson.loads(row.result))
