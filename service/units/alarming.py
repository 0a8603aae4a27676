"""A unit's alarms. What is normal belongs to its version, and so to all that version's units."""

from collections.abc import Sequence
from datetime import datetime

import sqlalchemy as sa

from engine import Result
from engine.hosting import (
    JUDGED,
    PROCESS,
    JudgedUnit,
    Verdict,
    follower_of,
    involved,
    to_instant,
)
from service.alarms.book import Book, Source
from service.alarms.schemas import WithAlarms
from service.registry.catalog import Loaded
from service.runtime.database import Row, now
from service.runtime.errors import NotFoundError
from service.units.batches import accepted_columns, follower_for, verdicts_of
from service.units.common import Common
from service.units.reports import Known, known_from, reports_of
from service.units.tables import units


def judge(
    connection: sa.Connection,
    common: Common,
    loaded: Loaded,
    unit: Row,
    known: Known,
    stages: Sequence[Result],
) -> WithAlarms:
    """`unit` is its row from before the report. It counts as a step when it is first complete."""
    follower, last = follower_of(loaded.model), loaded.model.stages[-1]
    judged = _judged(common, loaded, known, stages)
    if _is_complete(stages, last) and not _is_complete(unit.stages, last):
        common.set_vigil(judged.vigil)
    # A laboratory result does not have the process judged again, by what is normal by now.
    columns = [
        *(r.column for r in follower.scorer.layout.readings),
        *loaded.state_columns,
    ]
    values = known.values
    is_same = unit.grade == known.grade and all(
        values.get(c) == unit.readings.get(c) for c in columns
    )
    return _follow(connection, loaded, unit, judged, known, keeps_process=is_same)


def judge_batch(
    connection: sa.Connection,
    loaded: Loaded,
    unit: Row,
    known: Known,
    verdicts: Sequence[Verdict],
    undone: str = "",
) -> WithAlarms:
    """`undone` is an alarm whose acceptance no longer counts."""
    lookout, time = follower_for(loaded.model).lookout, to_instant(now())
    accepted = accepted_columns(connection, unit.id, but=undone)
    book = book_of(connection, unit)
    book.follow(lookout, lookout.spells((), verdicts, time, known.values, accepted), time)
    book.store(lookout)
    return book.standing()


def standing_alarms(connection: sa.Connection, unit: Row) -> WithAlarms:
    return book_of(connection, unit).standing()


class AlarmedUnit:
    def __init__(self, connection: sa.Connection, alarm: Row) -> None:
        locked = sa.select(units).filter_by(id=alarm.of_unit).with_for_update()
        if (unit := connection.execute(locked).first()) is None:
            raise NotFoundError("unit_not_found", f"Unit {alarm.unit_id!r} has been deleted.")
        self._connection, self._unit = connection, unit
        self._common = Common(connection, unit, is_needed=unit.finished is None)
        self._known = known_from(reports_of(connection, unit.id))

    def accept(self, loaded: Loaded, key: str) -> tuple[dict[str, float], datetime]:
        """For a batch, it holds in that one alone, and what is normal does not move."""
        if loaded.model.spec.batches:
            return dict.fromkeys(involved(self._unit.stages), 0.0), now()
        vigil, shift = _judged(self._common, loaded, self._known, self._unit.stages).accept(key)
        if shift:
            self._common.set_vigil(vigil)
            self._common.store()
        return shift, now()

    def undo(self, loaded: Loaded, key: str) -> None:
        if loaded.model.spec.batches:
            verdicts = verdicts_of(loaded.model, self._known)
            judge_batch(self._connection, loaded, self._unit, self._known, verdicts, undone=key)
            return
        if vigil := self._common.vigil:
            self._common.set_vigil(vigil.without(key))
            self._common.store()
        judged = _judged(self._common, loaded, self._known, self._unit.stages)
        _follow(self._connection, loaded, self._unit, judged, self._known, keeps_process=False)


def _judged(common: Common, loaded: Loaded, known: Known, stages: Sequence[Result]) -> JudgedUnit:
    follower = follower_of(loaded.model)
    readings = follower.scorer.reader.read(known.values, known.grade, known.history)
    return JudgedUnit(follower.lookout, common.vigil or follower.lookout.start(), readings, stages)


def _follow(
    connection: sa.Connection,
    loaded: Loaded,
    unit: Row,
    judged: JudgedUnit,
    known: Known,
    keeps_process: bool,
) -> WithAlarms:
    book, lookout = book_of(connection, unit), follower_of(loaded.model).lookout
    time = to_instant(now())
    book.follow(lookout, judged.spells(time, known.values), time, [PROCESS] * keeps_process)
    book.store(lookout)
    return book.standing()


def book_of(connection: sa.Connection, unit: Row) -> Book:
    source = Source(unit.model, unit.version, None, unit.stream, unit.id, unit.unit_id)
    return Book(connection, source, is_calm=not unit.stages)  # nothing has been said of it yet


def _is_complete(stages: Sequence[Result], last: int) -> bool:
    return any(each["stage"] == last and each["status"] in JUDGED for each in stages)
