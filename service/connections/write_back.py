"""The values that may be written to a plant: what a stream has found, and never advice."""

from collections.abc import Sequence
from typing import Any

import orjson
import sqlalchemy as sa

from engine.hosting import JUDGED, Names
from service.alarms.records import has_unshelved
from service.connections.schemas import WriteBack
from service.runtime.database import Database, Row
from service.streams.tables import steps, streams

_BEATS = 2**15  # so that it fits a PLC's 16-bit integer
_LAST_RESULT = (
    sa.select(steps.c.result)
    .where(steps.c.stream == streams.c.id)
    .order_by(steps.c.time.desc())
    .limit(1)
    .scalar_subquery()
)


def values_for(
    database: Database, targets: Sequence[WriteBack], beat: int
) -> list[float | bool | None]:
    """None leaves a node as it is."""
    has_alarm = has_unshelved(streams.c.id).label("has_alarm")
    query = sa.select(*streams.c["name", "is_silent"], has_alarm, _LAST_RESULT.label("result"))
    query = query.where(streams.c.name.in_({target.stream for target in targets}))
    with database.reading() as connection:
        rows = {row.name: row for row in connection.execute(query)}
    estimates = {name: _estimates(row) for name, row in rows.items()}
    values: list[float | bool | None] = []
    for target in targets:
        found = estimates[target.stream]
        if target.column:
            estimate = found.get(Names(found).find(target.column) or "", {})
            values.append(estimate.get("value" if target.value == "prediction" else target.value))
        elif target.value == "is_valid":
            wanted = (t.column for t in targets if t.stream == target.stream and t.column)
            values.append(bool(found) and all(map(Names(found).find, wanted)))
        elif target.value == "alarm":
            values.append(bool(rows[target.stream].has_alarm))
        else:
            values.append(beat % _BEATS)
    return values


def _estimates(stream: Row) -> dict[str, Any]:
    """None of a plant that stands still, has too few readings, or has fallen silent."""
    result = orjson.loads(stream.result) if stream.result and not stream.is_silent else None
    return dict(result["predictions"]) if result and result["status"] in JUDGED else {}
