"""Accepting a unit's alarm, and undoing that."""

from datetime import datetime

import sqlalchemy as sa

from engine.hosting import Acceptance, Output
from service.registry.catalog import Loaded
from service.runtime.database import Row, now
from service.runtime.errors import NotFoundError
from service.units.reports import record_of, reports_of
from service.units.states import SharedState
from service.units.tables import units
from service.units.writing import accepted_columns, alarms_of


class AlarmedUnit:
    def __init__(self, connection: sa.Connection, alarm: Row) -> None:
        locked = sa.select(units).filter_by(id=alarm.of_unit).with_for_update()
        if (unit := connection.execute(locked).first()) is None:
            raise NotFoundError("unit_not_found", f"Unit {alarm.unit_id!r} has been deleted.")
        self._connection, self._unit = connection, unit

    def accept(
        self, loaded: Loaded, key: str, output: str | None
    ) -> tuple[dict[str, float], datetime]:
        return self._step(loaded, Acceptance(key, output=output)).shift, now()

    def undo(self, loaded: Loaded, key: str) -> None:
        judged = self._step(loaded, Acceptance(key, is_undone=True)).unit
        assert judged
        alarms_of(self._connection, self._unit).replace(judged)

    def _step(self, loaded: Loaded, event: Acceptance) -> Output:
        connection, unit = self._connection, self._unit
        accepted = accepted_columns(connection, unit.id, but=event.key)
        record = record_of(unit, reports_of(connection, unit.id), accepted)
        return self._take(loaded, event._replace(unit=record))

    def _take(self, loaded: Loaded, event: Acceptance) -> Output:
        """Steps the run that keeps the acceptance."""
        with SharedState(self._connection, self._unit, is_needed=True).running(loaded) as run:
            return run.step([event])[0]
