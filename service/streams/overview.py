"""Every stream and running unit at a glance, the worst first."""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import Any

import orjson
import sqlalchemy as sa
from pydantic import BaseModel, Field

from engine import Classification, Estimate
from service.alarms import records
from service.alarms.schemas import Alarm
from service.prediction.schemas import STATISTICS
from service.runtime.database import Database, Row, now
from service.streams.definitions import DESCRIBED, LAST_RESULT, RUNNING_UNIT
from service.streams.schemas import StreamStatus
from service.streams.tables import streams
from service.units.tables import units

_MOST_UNITS = 200
_RUNS_FOR = timedelta(days=1)  # after a unit's last report, since its results may never come
_ORDER = ["stopped", "silent", "alarm", "insufficient_data", "waiting", "normal", "idle"]
_STREAMS = DESCRIBED.add_columns(LAST_RESULT, RUNNING_UNIT.label("running"))

Owner = str | tuple[str, str] | None  # a stream's name, or a unit's model and id


class Watched(BaseModel):
    """A stream, with its batch if it has one; or a unit on its own."""

    stream: str | None
    unit_id: str | None
    model: str
    status: StreamStatus
    stop_reason: str | None = Field(None, description="Why a `stopped` stream refuses readings.")
    alarms: list[Alarm] = Field(description="The active alarms.")
    as_of: datetime | None = Field(description="The time of its last step, or its last report.")
    stage: int | None = None
    phase: str | None = None
    mode: str | None = Field(None, description="The operating mode, if it has several.")
    distance: float | None = Field(
        None, description="The largest of T², SPE and residual T², as a multiple of its limit."
    )
    predictions: dict[str, Estimate] = {}
    classes: dict[str, Classification] = {}
    has_dead_block: bool = Field(False, description="A block has no readings, and is not watched.")
    is_held: bool = Field(False, description="Its last step holds a value through an outage.")


class Overview(BaseModel):
    as_of: datetime = Field(description="By the server's clock.")
    items: list[Watched] = Field(description="Unacknowledged alarms first, and idle items last.")
    total: int = Field(description=f"With the units past the first {_MOST_UNITS}.")


def describe(database: Database) -> Overview:
    # A unit's alarm never ends, so it lists the unit only until it is acknowledged or shelved.
    is_unhandled = records.has_unhandled(units.c.id)
    is_running = units.c.stream.is_(None) & ~units.c.has_results & units.c.finished.is_not(True)
    is_its_own = units.c.stream.is_(None) | units.c.finished
    among = units.c.updated_at > now() - _RUNS_FOR, is_running | (is_unhandled & is_its_own)
    listed = sa.select(units).where(*among).limit(_MOST_UNITS)
    listed = listed.order_by(is_unhandled.desc(), units.c.id.desc())
    with database.reading() as connection:
        of_streams = connection.execute(_STREAMS.where(streams.c.name.is_not(None))).all()
        of_units = connection.execute(listed).all()
        count = connection.scalar(sa.select(sa.func.count(units.c.id)).where(*among)) or 0
        unit_ids = [row.id for row in of_units] + [row.running for row in of_streams if row.running]
        active = records.active(connection, [row.id for row in of_streams], unit_ids)
    alarms: dict[Owner, list[Alarm]] = defaultdict(list)
    for alarm in active:
        alarms[(alarm.model, alarm.unit_id) if alarm.unit_id else alarm.stream].append(alarm)
    items = [_stream(row, alarms) for row in of_streams] + [_unit(row, alarms) for row in of_units]
    return Overview(as_of=now(), items=sorted(items, key=_rank), total=len(of_streams) + count)


def _stream(row: Row, alarms: dict[Owner, list[Alarm]]) -> Watched:
    return Watched(
        stream=row.name,
        unit_id=row.unit_id if row.running else None,
        model=row.model,
        status=row.status,
        stop_reason=row.stop_reason,
        alarms=alarms[row.name] + (alarms[row.model, row.unit_id] if row.running else []),
        as_of=row.last_step_at,
        **(_summary(orjson.loads(row.result)) if row.result else {}),
    )


def _unit(row: Row, alarms: dict[Owner, list[Alarm]]) -> Watched:
    active = alarms[row.model, row.unit_id]
    return Watched(
        stream=None,
        unit_id=row.unit_id,
        model=row.model,
        status="alarm" if active else "normal" if row.status == "fault" else row.status,
        alarms=active,
        as_of=row.updated_at,
        **_summary(row.stages[-1]),
    )


def _summary(result: dict[str, Any]) -> dict[str, Any]:
    judged = filter(None, (result[name] for name in STATISTICS))
    dead = (each["columns"][0] for each in result["warnings"] if each["code"] == "dead_block")
    classes = result.get("classes", {})
    return {
        "stage": result["stage"],
        "phase": result.get("progress", {}).get("phase"),
        "mode": result.get("mode"),
        "distance": max((s["value"] / s["limit"] for s in judged if s["limit"]), default=None),
        "predictions": result["predictions"],
        "classes": classes,
        "is_held": "held" in result,
        # A laboratory's block that is merely late is still predicted.
        "has_dead_block": any(column not in result["predictions"] | classes for column in dead),
    }


def _rank(item: Watched) -> tuple[Any, ...]:
    is_unhandled = any(not (a.is_acknowledged or a.is_shelved) for a in item.alarms)
    is_quiet = all(alarm.is_shelved for alarm in item.alarms)
    by_status = _ORDER.index(item.status), not item.has_dead_block
    # The present distance is not used, since rows would then change places at every step.
    peak = max((alarm.peak for alarm in item.alarms), default=0)
    name = item.stream or item.unit_id or ""
    return not is_unhandled, is_quiet, *by_status, item.stream is None, -peak, name
