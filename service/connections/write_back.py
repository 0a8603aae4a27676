"""The values that may be written to a plant: what a stream has found, and never advice."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import orjson
import sqlalchemy as sa

from engine.hosting import HostedModel, Names
from service.alarms.records import has_active
from service.connections.schemas import WriteBack
from service.prediction.schemas import JUDGED
from service.runtime.database import Database, Row
from service.streams.alarming import is_stale
from service.streams.definitions import IS_STOPPED, LAST_RESULT, RUNNING_UNIT
from service.streams.tables import streams

_BEATS = 2**15  # so that it fits a PLC's 16-bit integer


def values_for(
    database: Database, targets: Sequence[WriteBack], beat: int
) -> dict[str, float | None]:
    """Returns the value for each node. None leaves the node as it is."""
    shown = streams.c["name", "is_silent", "silence_seconds", "step_seconds"]
    has_alarm = has_active(streams.c.id, RUNNING_UNIT, unshelved=True).label("has_alarm")
    query = sa.select(*shown, has_alarm, IS_STOPPED.label("is_stopped"), LAST_RESULT)
    query = query.where(streams.c.name.in_({target.stream for target in targets}))
    rows = {row.name: row for row in database.rows(query)}
    estimates = {name: _estimates(row) for name, row in rows.items()}
    values: dict[str, float | None] = {}
    for target in targets:
        found = estimates[target.stream]
        if target.column:
            estimate = found.get(Names(found).find(target.column) or "", {})
            value = estimate.get("value" if target.value == "prediction" else target.value)
        elif target.value == "is_valid":
            value = bool(found)
        elif target.value == "alarm":
            value = bool(rows[target.stream].has_alarm)
        else:
            value = beat % _BEATS
        values[target.node] = value
    return values


def _estimates(stream: Row) -> dict[str, Any]:
    """Returns only current predictions: a backlog's are no more valid than a dead feed's."""
    if stream.is_stopped or stream.is_silent or not stream.result:
        return {}
    result = orjson.loads(stream.result)
    if is_stale(stream, datetime.fromisoformat(result["time"])):
        return {}
    is_dead = any(map(_lacks_readings, result.get("alarms", ())))
    if result["status"] not in JUDGED or is_dead:
        return {}
    found = dict(result["predictions"])
    for column, each in result.get("classes", {}).items():
        name, probabilities = each["value"], each["probabilities"]
        number = HostedModel.class_numbers(list(probabilities))[name]
        found[column] = found.get(column, {}) | {
            "class": number,
            "probability": probabilities[name],
        }
    return found


def _lacks_readings(alarm: dict[str, Any]) -> bool:
    """Shelving the alarm of a missing or frozen sensor is the decision to run without it."""
    if alarm["kind"] == "stuck_sensor":
        return not alarm["is_shelved"]
    return bool(alarm["kind"] == "silent_feed")
