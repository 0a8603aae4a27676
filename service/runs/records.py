"""What the engine needs of a step in order to learn from its laboratory result.

A record is larger than all the rest of its step. So it is kept only while a result may be on its
way, or once one has come. Any other is worked out again from the steps.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence

import sqlalchemy as sa

from service.runs.parts import Span
from service.runs.steps import AS_REVISED, StepStore
from service.runs.tables import records, steps
from service.runtime.database import insert_many
from service.runtime.statements import Statement

Record = tuple[str, bytes]  # a model's fingerprint, and what that model made
ResultTimes = Callable[[int, int], Iterable[int]]  # from one time up to another

_AT = Statement(
    sa.select(*records.c["fingerprint", "record"]).filter_by(
        stream=sa.bindparam("stream"), time=sa.bindparam("time")
    )
)
_AT_ONCE = 5000


class RecordStore:
    def __init__(self, connection: sa.Connection, stream: int) -> None:
        self._connection, self._stream = connection, stream
        self._is_own = records.c.stream == stream

    def at(self, time: int) -> Record | None:
        """That of the last step up to the time. It is empty if the step has none."""
        if found := self._of_step(time):
            return found
        if not (last := StepStore(self._connection, self._stream).last(AS_REVISED, time, 1)):
            # Retention may have taken a step whose result a revision has yet to take again.
            query = sa.select(*records.c["fingerprint", "record"]).order_by(records.c.time.desc())
            query = query.where(self._within(Span(until=time))).limit(1)
            kept = self._connection.execute(query).first()
            return (kept[0], kept[1]) if kept else None
        time = int(last[0].times[0])
        earlier = sa.select(*steps.c["fingerprint", "record"]).where(steps.c.record.is_not(None))
        earlier = earlier.filter_by(stream=self._stream, time=time, kind="answered")
        row = self._of_step(time) or self._connection.execute(earlier).first()
        return (row[0], row[1]) if row else ("", b"")

    def add(self, made: Mapping[int, Record], span: Span, results: ResultTimes) -> None:
        """Stores the records that were `made`, except that before the span's end only those with a
        result are kept. So are only those of the stored ones within the span."""
        stored = self._times(span)
        if not (times := sorted({*stored, *made})):
            return
        wanted = {times[-1], *times[bisect_left(times, span.until) :]}
        if len(wanted) < len(times):
            wanted |= {times[bisect_right(times, t) - 1] for t in results(times[0], times[-1])}
        unwanted = [time for time in stored if time not in wanted]
        for start in range(0, len(unwanted), _AT_ONCE):
            among = self._is_own, records.c.time.in_(unwanted[start : start + _AT_ONCE])
            self._connection.execute(records.delete().where(*among))
        # A revision may have got further than the live stream's last checkpoint.
        wanted.difference_update(self._times(Span(min(made), max(made) + 1)) if made else ())
        rows = [
            {"stream": self._stream, "time": time, "fingerprint": model, "record": record}
            for time, (model, record) in made.items()
            if time in wanted
        ]
        insert_many(self._connection, records, rows)

    def remove(self, span: Span) -> None:
        self._connection.execute(records.delete().where(self._within(span)))

    def _times(self, span: Span) -> Sequence[int]:
        return self._connection.scalars(sa.select(records.c.time).where(self._within(span))).all()

    def _within(self, span: Span) -> sa.ColumnElement[bool]:
        return self._is_own & (records.c.time >= span.since) & (records.c.time < span.until)

    def _of_step(self, time: int) -> Record | None:
        row = _AT.first(self._connection, {"stream": self._stream, "time": time})
        return (row.fingerprint, row.record) if row else None
