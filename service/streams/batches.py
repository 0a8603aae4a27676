"""The units that a stream of batches starts, feeds and finishes, within one call's transaction.

A stream is locked before any of its units.
"""

import re
from collections.abc import Iterator
from itertools import count
from typing import Any

import sqlalchemy as sa

from engine.hosting import BatchUpdate, ParsedReading, StreamBatch, UnitOutput, to_instant, to_time
from service.alarms import events
from service.alarms.schemas import AlarmState
from service.registry.catalog import Loaded
from service.registry.writing import Finder
from service.runtime.database import Row, insert_if_absent, now
from service.streams.live import LiveRun
from service.units import writing
from service.units.tables import units

_LONGEST_ID = 190  # which leaves room for a number
_LOCKED = sa.select(units).with_for_update()
_NEWEST = _LOCKED.order_by(units.c.started_at.desc()).limit(1)


class BatchUnit:
    """One batch's unit, which is locked, and all that the call adds to it."""

    def __init__(self, connection: sa.Connection, loaded: Loaded, unit: Row) -> None:
        self.unit, self._connection, self._loaded = unit, connection, loaded
        self.alarms = writing.alarms_of(connection, unit)
        self._added: dict[str, Any] = {}  # readings that the unit lacks
        self._rows: list[dict[str, Any]] = []
        self._last: UnitOutput | None = None
        self._fed_until = unit.fed_until

    def as_update(self, batch: StreamBatch) -> BatchUpdate:
        """What others have reported to the unit or accepted, and the engine's batch lacks.

        It holds nothing else, so that it stays true when late readings come before it in the log.
        """
        readings, grade = self.unit.readings | self._added, self.unit.grade
        names = (
            n for n in [*readings, *batch.constants] if readings.get(n) != batch.constants.get(n)
        )
        accepted = writing.accepted_columns(self._connection, self.unit.id)
        return BatchUpdate(
            batch.id,
            {name: readings.get(name) for name in names} or None,
            None if grade == batch.grade else grade,
            None if set(accepted) == set(batch.accepted) else accepted,
        )

    def add(self, output: UnitOutput, time: int | None = None) -> None:
        self._last, self._fed_until = output, self._fed_until if time is None else time
        self._rows += [writing.stored_row(output.row)] if output.row else []
        self.add_readings(output.constants)

    def add_readings(self, readings: dict[str, Any]) -> None:
        known = self.unit.readings | self._added
        self._added |= {name: v for name, v in readings.items() if known.get(name) != v}

    def add_results(self, results: dict[str, float | None]) -> None:
        """A result ends the alarm of its forecast, and has its own if it is off specification."""
        alarms_of, time = self._loaded.hosted.off_spec_alarms, to_instant(now())
        was_off = {e.activation.topic[1] for e in alarms_of(self.unit.readings | self._added, time)}
        judged = [name for name, value in results.items() if value is not None or name in was_off]
        self.add_readings(results)
        self.alarms.follow_results(judged, alarms_of(results, time))

    def store(self, by: str) -> None:
        last, unit, spec = self._last, self.unit, self._loaded.model.spec
        if not (last or self._added):
            return
        grade = (last and last.grade) or unit.grade
        stages = last.stages if last else unit.stages
        readings = self._loaded.hosted.completed(unit.readings | self._added)
        columns = writing.columns_of(spec, readings, grade, stages)
        columns["version"] = self._loaded.version if last else unit.version
        columns["shift"] = last.shift if last else unit.shift
        columns["fed_until"] = self._fed_until
        report = {"readings": self._added, "grade": grade, "trajectory": self._rows or None}
        report |= {"finished": columns["finished"] if last else None, **writing.of_stream(by)}
        writing.add_report(self._connection, unit.id, report, columns)
        self.alarms.store()


def latest_unit(connection: sa.Connection, stream: Row) -> Row | None:
    """Returns the unit of the running batch, or of the last batch that ran."""
    if not stream.unit_id:
        return None
    return connection.execute(_NEWEST.filter_by(stream=stream.name, unit_id=stream.unit_id)).first()


def abandon(
    connection: sa.Connection, stream: Row, unit: Row | None, find_version: Finder, by: str
) -> None:
    """Finishes a running batch that its stream will feed no more, and ends its alarms."""
    if unit is None or unit.finished:
        return
    loaded = find_version(unit.model, unit.version, None)
    run = LiveRun(connection, stream, loaded, find_version).run
    fed = BatchUnit(connection, loaded, unit)
    end = run.batch and fed.as_update(run.batch)._replace(is_finished=True)
    if finished := end and run.step([end])[0].unit:
        fed.add(finished)
        fed.store(by)
    events.end_all(connection, of_unit=unit.id)


class BatchFeed:
    def __init__(
        self, connection: sa.Connection, stream: Row, loaded: Loaded, unit: Row | None, by: str
    ) -> None:
        """`unit` is the stream's latest."""
        self._connection, self._stream, self._loaded, self._by = connection, stream, loaded, by
        self._fed = BatchUnit(connection, loaded, unit) if unit else None
        self._is_stale = True  # whether the engine lacks the unit's latest data
        self.takes_over = False  # whether a running batch that has no unit is to get one

    @property
    def unit_id(self) -> str | None:
        return self._fed.unit.unit_id if self._fed else None

    def updates(self, batch: StreamBatch | None) -> list[BatchUpdate]:
        """Returns the events that the engine must get before the next reading."""
        is_stale, self._is_stale = self._is_stale, False
        if not (self._fed and batch and is_stale):
            return []
        update = self._fed.as_update(batch)
        return [] if update == BatchUpdate(batch.id) else [update]

    def follow(
        self, finished: UnitOutput | None, running: UnitOutput | None, time: int
    ) -> list[AlarmState]:
        """Adds a step's outputs to their units, and returns the running batch's alarms."""
        active: list[AlarmState] = []
        for output in filter(None, [finished, running]):
            if output.is_new or (self.takes_over and not self._fed):
                self.store()
                unit = start_unit(
                    self._connection, self._stream.name, self._loaded, output.batch, time
                )
                self._fed, self._is_stale = BatchUnit(self._connection, self._loaded, unit), True
            if self._fed:  # unless its unit has been deleted
                self._fed.add(output, time)
                active = self._fed.alarms.follow(output.alarms, time)
        return active if running else []

    def unit_for(self, reading: ParsedReading) -> Row | None:
        model, stream = self._loaded.name, self._stream.name
        return unit_of_result(self._connection, stream, model, reading.batch, reading.time)

    def add_results(self, unit: Row, results: dict[str, float | None]) -> None:
        is_fed = self._fed and self._fed.unit.id == unit.id
        fed = self._fed if self._fed and is_fed else BatchUnit(self._connection, self._loaded, unit)
        fed.add_results(results)
        if not is_fed:
            fed.store(self._by)
            self._is_stale = True  # the engine may have credited a batch of the same name

    def store(self) -> None:
        if self._fed:
            self._fed.store(self._by)


def unit_of_result(
    connection: sa.Connection, stream: str, model: str, batch: str, time: int
) -> Row | None:
    """Finds the batch that a result names, or else the last to have begun by its time. Where an id
    has been used several times, the time tells which batch is meant."""
    query = _NEWEST.filter_by(model=model, stream=stream)
    if name := batch[:_LONGEST_ID]:
        query = query.where((units.c.unit_id == name) | _is_numbered_copy(name))
    begun = query.where(units.c.started_at <= to_time(time))
    if (unit := connection.execute(begun).first()) or not name:
        return unit
    return connection.execute(query.order_by(None).order_by(units.c.started_at)).first()


def start_unit(
    connection: sa.Connection, stream: str, loaded: Loaded, batch: str, time: int
) -> Row:
    """Reuses a unit that has no rows and no other stream. Otherwise it numbers the id."""
    ours = {"version": loaded.version, "stream": stream, "started_at": to_time(time)}
    for unit_id in _names(connection, loaded.name, batch[:_LONGEST_ID]):
        address = {"model": loaded.name, "unit_id": unit_id}
        insert_if_absent(connection, units, **address, **ours, **writing.BLANK, updated_at=now())
        unit = connection.execute(_LOCKED.filter_by(**address)).one()
        if unit.stream in (None, stream) and not has_rows(unit):
            break
    change = units.update().filter_by(id=unit.id).values(ours)
    return connection.execute(change.returning(units)).one()


def unit_named(connection: sa.Connection, model: str, batch: str) -> Row | None:
    query = sa.select(units).filter_by(model=model, unit_id=batch[:_LONGEST_ID])
    return connection.execute(query).first()


def is_named_after(unit: Row, batch: str) -> bool:
    return bool(re.fullmatch(re.escape(batch[:_LONGEST_ID]) + r"( \(\d+\))?", unit.unit_id))


def has_rows(unit: Row) -> bool:
    return bool(unit.stages and unit.stages[-1].get("progress", {"rows": 1})["rows"])


def _names(connection: sa.Connection, model: str, name: str) -> Iterator[str]:
    yield name
    is_copy = units.c.model == model, _is_numbered_copy(name)
    emptied = sa.select(units.c.unit_id).where(*is_copy, units.c.stream.is_(None))
    emptied = emptied.where(units.c.fed_until.is_not(None))  # by a rewind
    yield from connection.scalars(emptied.order_by(units.c.id)).all()
    copies = connection.scalar(sa.select(sa.func.count()).where(*is_copy)) or 0
    yield from (f"{name} ({n})" for n in count(2 + copies))


def _is_numbered_copy(name: str) -> sa.ColumnElement[bool]:
    return units.c.unit_id.startswith(f"{name} (", autoescape=True)
