"""A stream's stored past, which the engine reads for a late result and for a new version."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import orjson
import sqlalchemy as sa

from engine import StreamState
from engine.hosting import Run
from service.registry.catalog import Loaded
from service.runtime.database import Row
from service.streams.laboratory import current_results
from service.streams.tables import bias_histories, lab_results, steps
from service.units.bias_history import BiasHistories

_HISTORIES = BiasHistories(bias_histories)
_IS_EARLIER = steps.c.stream == sa.bindparam("stream"), steps.c.time <= sa.bindparam("until")
_LAST = sa.select(steps).where(*_IS_EARLIER).order_by(steps.c.time.desc())
_RECORD = _LAST.with_only_columns(steps.c.fingerprint, steps.c.record).limit(1)
_STEPS = _LAST.with_only_columns(*steps.c["time", "number", "readings"])
_STEPS = _STEPS.limit(sa.bindparam("count"))


class StreamLog:
    def __init__(self, connection: sa.Connection, stream: Row) -> None:
        self._connection, self._stream, self._id = connection, stream, stream.id

    def resume(self, loaded: Loaded) -> Run:
        stream, self._spec = self._stream, loaded.model.spec
        read_history = partial(_HISTORIES.read, self._connection, stream=self._id)
        names = "on_delay_steps", "off_delay_steps", "is_bias_frozen"
        options = {name: getattr(stream, name) for name in names}
        settings = StreamState(stream.interval_seconds, stream.max_gap_seconds, **options)
        return Run(loaded.hosted, stream.state, read_history, self, settings, owner=self._id)

    def save(self, run: Run) -> bytes:
        """Stores the bias update's history, and returns the state for the stream's row."""
        state, history = run.save()
        _HISTORIES.write(self._connection, history, stream=self._id)
        return state

    def steps_until(self, time: int, count: int) -> list[tuple[Any, ...]]:
        rows = self._connection.execute(_STEPS, {"stream": self._id, "until": time, "count": count})
        return [(row.time, row.number, *orjson.loads(row.readings)) for row in rows][::-1]

    def record_at(self, time: int) -> tuple[str, bytes] | None:
        row = self._connection.execute(_RECORD, {"stream": self._id, "until": time}).first()
        return (row.fingerprint, row.record) if row else None

    def results(self, count: int, until: int | None) -> Iterator[tuple[int, str, float]]:
        stored = sa.select(lab_results.c.output).filter_by(stream=self._id)
        time = lab_results.c.time
        for name in self._connection.scalars(stored.distinct()).all():
            query = current_results(self._id, self._spec).where(lab_results.c.output == name)
            parts = [query]
            if until is not None:
                earlier = query.where(time <= until).order_by(time.desc()).limit(count)
                parts = [earlier, query.where(time > until)]
            for part in parts:
                yield from self._connection.execute(part)
