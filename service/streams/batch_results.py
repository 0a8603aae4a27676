"""Giving a stream's laboratory results to the right batches, once a revision has changed those."""

from collections import defaultdict
from collections.abc import Sequence

import sqlalchemy as sa

from engine.hosting import ParsedReading, to_instant, to_time
from service.registry.catalog import Loaded
from service.runs.log import Entry
from service.runtime.database import Row
from service.streams.batches import unit_of_result
from service.streams.laboratory import LabResultStore
from service.streams.tables import lab_results
from service.units.revising import BY_REVISION


class BatchResults:
    """The stream is locked, and its units have the starts that the revision has found."""

    def __init__(self, connection: sa.Connection, stream: Row, loaded: Loaded) -> None:
        self._connection, self._stream, self._loaded = connection, stream, loaded
        self._own = sa.select(lab_results).filter_by(stream=stream.id).order_by(lab_results.c.id)
        self._changed = defaultdict[str, set[str]](set)  # outputs, by unit

    def place(self, entries: Sequence[Entry]) -> None:
        fingerprint = self._loaded.hosted.online.fingerprint
        for entry in entries:
            if isinstance(event := entry.event, ParsedReading) and event.results:
                model, time = self._loaded.name, min(event.time, entry.place)
                unit = unit_of_result(self._connection, self._stream.name, model, event.batch, time)
                if unit and entry.fingerprint == fingerprint:
                    self._give(entry, event, unit)

    def withdraw_set_aside(self, after: int) -> None:
        query = self._own.where(lab_results.c.is_set_aside, lab_results.c.time > after)
        for row in self._connection.execute(query.where(lab_results.c.batch.is_not(None))):
            self._changed[row.unit_id].add(row.output)

    def changes(self) -> dict[str, dict[str, float | None]]:
        """Each unit's last result of every output that has changed."""
        found = {unit: dict[str, float | None].fromkeys(of) for unit, of in self._changed.items()}
        if found:
            query = self._own.where(lab_results.c.unit_id.in_(found), ~lab_results.c.is_set_aside)
            query = query.order_by(None).order_by(*lab_results.c["received_at", "id"])
            for row in self._connection.execute(query):
                if row.output in found[row.unit_id]:
                    found[row.unit_id][row.output] = row.value
        return found

    def _give(self, entry: Entry, reading: ParsedReading, unit: Row) -> None:
        query = self._own.filter_by(time=reading.time, batch=reading.batch)
        stored, refused = self._connection.execute(query).all(), {}
        for output, value in reading.results.items():
            own = [row for row in stored if row.output == output]
            for row in (row for row in own if row.unit_id != unit.unit_id and not row.is_set_aside):
                change = lab_results.update().filter_by(id=row.id).values(unit_id=unit.unit_id)
                self._connection.execute(change)
                self._changed[row.unit_id].add(output)
                self._changed[unit.unit_id].add(output)
            # The log also has the results that were refused because their batch was unknown.
            is_known = own and (
                own[-1].value == value or own[-1].received_at >= to_time(entry.received)
            )
            if not is_known and value is not None and to_instant(unit.started_at) <= entry.place:
                refused[output] = value
        if refused:
            stream = self._stream
            store = LabResultStore(self._connection, stream.id, self._loaded.model.spec, [], "")
            store.add(unit.unit_id, reading.time, refused, stream.steps, entry.place, reading.batch)
            store.store(to_time(entry.received), BY_REVISION)
            self._changed[unit.unit_id].update(refused)
