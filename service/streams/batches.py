"""The units that a stream of batches starts, feeds and finishes, within one call's transaction."""

import secrets
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import sqlalchemy as sa

from engine.hosting import BatchNews, Parsed, State, to_time
from service.alarms.book import Book
from service.alarms.schemas import AlarmState
from service.registry.catalog import Loaded
from service.runtime.database import Row, insert_if_absent, now
from service.units.alarming import book_of
from service.units.batches import accepted_columns, follower_for, stored_row
from service.units.recording import BLANK, state_of
from service.units.tables import reports, units

_LONGEST_ID = 190  # which leaves room for a number


class Feeding:
    """One batch's unit, which it locks, and all that the call has to add to it."""

    def __init__(self, connection: sa.Connection, loaded: Loaded, unit: Row) -> None:
        self.unit, self._connection, self._loaded = unit, connection, loaded
        self.book: Book = book_of(connection, unit)
        self.news: dict[str, Any] = {}  # readings that the unit lacks
        self._rows: list[dict[str, Any]] = []
        self._last: BatchNews | None = None

    def add(self, news: BatchNews) -> None:
        self._last = news
        self._rows += [stored_row(news.row)] if news.row else []
        self.add_readings(news.constants)

    def add_readings(self, readings: dict[str, Any]) -> None:
        known = self.unit.readings | self.news
        self.news |= {name: v for name, v in readings.items() if known.get(name) != v}

    def store(self, by: str) -> None:
        last, unit, spec = self._last, self.unit, self._loaded.model.spec
        if not (last or self.news):
            return
        grade = (last and last.grade) or unit.grade
        report = {"readings": self.news, "grade": grade, "trajectory": self._rows or None}
        report |= {"finished": last and last.is_finished, "fingerprint": secrets.token_hex(16)}
        about = {"unit": unit.id, "received_at": now(), "reported_by": by}
        self._connection.execute(reports.insert().values(about | report))
        values = {n: v for n, v in (unit.readings | self.news).items() if v is not None}
        state = state_of(spec, values, grade, last.stages if last else unit.stages)
        state |= {"version": self._loaded.version} if last else {}
        self._connection.execute(units.update().filter_by(id=unit.id).values(state))
        self.book.store(follower_for(self._loaded.model).lookout)


class Batches:
    """The stream is locked before any of its units."""

    def __init__(
        self, connection: sa.Connection, stream: Row, loaded: Loaded, by: str, is_resumed: bool
    ) -> None:
        """`is_resumed` where another version had the steps so far."""
        self._is_resumed = is_resumed
        self._connection, self._stream, self._loaded, self._by = connection, stream, loaded, by
        self._follower = follower_for(loaded.model)
        self._units = sa.select(units).filter_by(model=loaded.name).with_for_update()
        unit = stream.unit_id and self._find(units.c.unit_id == stream.unit_id)
        self._feeding = self._feed(unit) if unit and unit.stream == stream.name else None
        self._is_untold = True

    @property
    def unit_id(self) -> str | None:
        """Of the batch that runs, or the last that did."""
        return self._feeding.unit.unit_id if self._feeding else None

    def told(self, state: State) -> State:
        """With what others have reported to the unit, and what has been accepted."""
        if not (self._feeding and self._is_untold):
            return state
        unit, self._is_untold = self._feeding.unit, False
        readings = dict.fromkeys(self._follower.judge.reader.constants) | unit.readings
        accepted = accepted_columns(self._connection, unit.id)
        return self._follower.told(state, readings | self._feeding.news, unit.grade, accepted)

    def follow(self, batches: Sequence[BatchNews], time: int) -> list[AlarmState]:
        """Gives the alarms of the batch that runs."""
        standing: list[AlarmState] = []
        for news in batches:
            if news.is_new or (self._is_resumed and not self._feeding):
                self.store()
                self._feeding, self._is_untold = self._feed(self._start(news.id, time)), True
            if not self._feeding:  # its unit has been deleted
                continue
            self._feeding.add(news)
            shown = self._feeding.book.follow(self._follower.lookout, news.spells, time)
            standing = [] if news.is_finished else shown["alarms"]
        return standing

    def take_results(self, reading: Parsed) -> bool:
        """For the batch that it names, or else the last to have begun by its time, if any."""
        is_its = (units.c.stream == self._stream.name) & (
            units.c.started_at <= to_time(reading.time)
        )
        if name := reading.batch[:_LONGEST_ID]:
            is_its = (units.c.unit_id == name) | (is_its & _is_namesake(name))
        if not (unit := self._find(is_its)):
            return False
        is_fed = self._feeding and self._feeding.unit.id == unit.id
        feeding = self._feeding if self._feeding and is_fed else self._feed(unit)
        feeding.add_readings(reading.results)
        measured = [name for name, value in reading.results.items() if value is not None]
        feeding.book.end_forecasts(self._follower.lookout, measured)
        if not is_fed:
            feeding.store(self._by)
        return True

    def store(self) -> None:
        if self._feeding:
            self._feeding.store(self._by)

    def _start(self, name: str, time: int) -> Row:
        """It takes over a unit that has no rows yet. An id that comes again gets a number."""
        name, loaded = name[:_LONGEST_ID], self._loaded
        ours = {"version": loaded.version, "stream": self._stream.name, "started_at": to_time(time)}
        for unit_id in self._names(name):
            address = {"model": loaded.name, "unit_id": unit_id}
            insert_if_absent(self._connection, units, updated_at=now(), **address, **ours, **BLANK)
            unit = self._connection.execute(self._units.filter_by(unit_id=unit_id)).one()
            if not (unit.stages and unit.stages[-1].get("progress", {"rows": 1})["rows"]):
                break
        change = units.update().filter_by(id=unit.id).values(ours)
        return self._connection.execute(change.returning(units)).one()

    def _names(self, name: str) -> Iterator[str]:
        yield name
        namesakes = sa.select(sa.func.count()).where(
            units.c.model == self._loaded.name, _is_namesake(name)
        )
        yield from (f"{name} ({n})" for n in count(2 + (self._connection.scalar(namesakes) or 0)))

    def _find(self, condition: sa.ColumnElement[bool]) -> Row | None:
        query = self._units.where(condition).order_by(units.c.started_at.desc()).limit(1)
        return self._connection.execute(query).first()

    def _feed(self, unit: Row) -> Feeding:
        return Feeding(self._connection, self._loaded, unit)


def _is_namesake(name: str) -> sa.ColumnElement[bool]:
    return units.c.unit_id.startswith(f"{name} (", autoescape=True)
