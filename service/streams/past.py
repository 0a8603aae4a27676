"""A stream's stored past, which the engine reads for an earlier step's result and a new version."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import repeat
from typing import Any

import sqlalchemy as sa

from engine import Spec
from service.runs.records import Record, RecordStore
from service.runs.steps import AS_REVISED, StepStore
from service.streams.laboratory import current_results
from service.streams.tables import lab_results

Connect = Callable[[], AbstractContextManager[sa.Connection]]


class StreamPast:
    def __init__(self, connect: Connect, stream: int, spec: Spec, place: int | None) -> None:
        """Results that are placed after `place` are not known yet."""
        self._connect, self._stream, self._spec, self._place = connect, stream, spec, place

    def steps_until(self, time: int, count: int) -> Iterator[tuple[Any, ...]]:
        with self._connect() as connection:
            parts = StepStore(connection, self._stream).last(AS_REVISED, time, count)
        for part in parts:
            fields = map(part.values, ("time", "number", "values", "grade"))
            held = (each or () for each in part.values("result", "held"))
            yield from zip(*fields, repeat({}), held)

    def record_at(self, time: int) -> Record | None:
        with self._connect() as connection:
            return RecordStore(connection, self._stream).at(time)

    def results(self, count: int, until: int | None) -> list[Any]:
        time, place, found = lab_results.c.time, lab_results.c.place, list[Any]()
        known = current_results(self._stream, self._spec)
        if self._place is not None:
            known = known.where(place.is_(None) | (place <= self._place))
        outputs = sa.select(lab_results.c.output).filter_by(stream=self._stream).distinct()
        with self._connect() as connection:
            for name in connection.scalars(outputs).all():
                query = known.where(lab_results.c.output == name)
                if until is not None:
                    earlier = query.where(time <= until).order_by(time.desc()).limit(count)
                    found += connection.execute(earlier)
                    query = query.where(time > until)
                found += connection.execute(query)
        return found
