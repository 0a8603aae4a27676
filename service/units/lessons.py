"""What laboratory results have taught a stream, or a version's units.

Predictions need only the conclusions, which their owner's row holds. The recent results are kept
too, so that one can be revised. They are many times as large, so they have a row of their own.
"""

from typing import Any

import sqlalchemy as sa

from engine.hosting import Feedbacks, read_feedbacks, write_feedbacks
from service.runtime.statements import Statement


class LessonTable:
    """Its primary key names the owner."""

    def __init__(self, table: sa.Table) -> None:
        is_theirs = [column == sa.bindparam(f"of_{column.name}") for column in table.primary_key]
        self.select = Statement(sa.select(table.c.content).where(*is_theirs))
        self.update = Statement(table.update().where(*is_theirs).returning(*table.primary_key))
        self.insert = Statement(table.insert())


class Lessons:
    """The caller holds the lock on the owner's row, which has `held`."""

    def __init__(
        self, connection: sa.Connection, table: LessonTable, held: Feedbacks, **owner: Any
    ) -> None:
        self._connection, self._table, self._owner, self._held = connection, table, owner, held
        self._theirs = {f"of_{name}": value for name, value in owner.items()}
        # Earlier releases kept the whole in the owner's row, from which it has yet to be moved.
        self._stored = held if all(feedback.is_brief for feedback in held) else None

    def whole(self) -> Feedbacks:
        if self._stored and (row := self._table.select.first(self._connection, self._theirs)):
            self._stored = read_feedbacks(row.content)
        return self._stored or self._held

    def keep(self, feedbacks: Feedbacks) -> Feedbacks:
        """Gives what the owner's row is to hold. Only what `whole` gave may have been taught."""
        if feedbacks is self._stored is self._held or not feedbacks:
            return feedbacks
        if feedbacks is not self._stored:
            content = {"content": write_feedbacks(feedbacks)}
            if not self._table.update.run(self._connection, self._theirs | content):
                self._table.insert.run(self._connection, self._owner | content)
        return tuple(feedback.in_brief() for feedback in feedbacks)
