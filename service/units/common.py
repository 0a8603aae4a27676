"""What a version's units have in common: their numbers, their lessons, and what is normal."""

from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from engine.hosting import (
    Feedbacks,
    Vigil,
    read_feedbacks,
    read_vigil,
    write_feedbacks,
    write_vigil,
)
from service.runtime.database import Row, insert_if_absent
from service.runtime.statements import Statement
from service.units.lessons import Lessons, LessonTable
from service.units.tables import feedback, unit_lessons

_IS_ITS = (
    feedback.c.model == sa.bindparam("of_model"),
    feedback.c.version == sa.bindparam("of_version"),
)
_LOCKED = Statement(sa.select(feedback).where(*_IS_ITS).with_for_update())
_CHANGE = Statement(feedback.update().where(*_IS_ITS))
_LESSONS = LessonTable(unit_lessons)
_read_feedbacks = lru_cache(maxsize=32)(read_feedbacks)  # they change only with a result


class Common:
    """Making one locks it. A version without `series` has none until a shift is accepted."""

    def __init__(self, connection: sa.Connection, unit: Row, is_needed: bool) -> None:
        self._connection, self._address = connection, {"model": unit.model, "version": unit.version}
        self._its = {"of_model": unit.model, "of_version": unit.version}
        row = _LOCKED.first(connection, self._its)
        if row is None and is_needed:
            insert_if_absent(connection, feedback, units=0, **self._address)
            row = _LOCKED.first(connection, self._its)
        self._row = row
        self._changes: dict[str, Any] = {}
        self.vigil = read_vigil(row.vigil) if row and row.vigil else None

    def next_number(self) -> int:
        assert self._row
        number = self._changes["units"] = int(self._row.units) + 1
        return number

    def feedbacks_for(self, number: int, has_results: bool) -> Feedbacks:
        """Empty before the first result. A unit that adds none and is later than all needs only
        their conclusions."""
        held = _read_feedbacks(self._row.state) if self._row and self._row.state else ()
        self._lessons = Lessons(self._connection, _LESSONS, held, **self._address)
        if has_results or not all(each.ends_before(number) for each in held):
            return self._lessons.whole()
        return held

    def set_feedbacks(self, feedbacks: Feedbacks) -> None:
        self._changes["state"] = write_feedbacks(self._lessons.keep(feedbacks))

    def set_vigil(self, vigil: Vigil) -> None:
        self.vigil, self._changes["vigil"] = vigil, write_vigil(vigil)

    def store(self) -> None:
        if self._row and self._changes:
            _CHANGE.run(self._connection, self._its | self._changes)
