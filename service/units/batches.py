"""A unit that is a batch: its rows, what they say, and its alarms."""

from collections.abc import Sequence
from typing import Any, cast

import sqlalchemy as sa

from engine import Model, SampleError, TrajectoryRow
from engine.hosting import (
    MOST_ROWS,
    NO_TRAJECTORY,
    BatchFollower,
    Names,
    Naming,
    Verdict,
    follower_of,
    label,
    listing,
    positions,
    to_instant,
)
from service.alarms.tables import alarms
from service.runtime.errors import ConflictError
from service.units.reports import Known
from service.units.schemas import PlacedRow


def follower_for(model: Model) -> BatchFollower:
    return cast(BatchFollower, follower_of(model))


def stored_row(row: TrajectoryRow) -> dict[str, Any]:
    time = row.get("time")
    return {"time": time and to_instant(time), "phase": row.get("phase"), "values": row["values"]}


def in_model_terms(
    model: Model, rows: Sequence[TrajectoryRow], values: dict[str, Any]
) -> tuple[list[dict[str, Any]], dict[str, Any], Naming | None]:
    """The rows to store; the `values`, with what the rows say of the batch as a whole; and, for a
    batch, what its names mean."""
    if not (options := model.spec.batches):
        if rows:
            raise SampleError(NO_TRAJECTORY)
        return [], values, None
    reader = follower_for(model).judge.reader
    given, tags = reader.of_list(rows, values, None), Names(reader.tags)
    if astray := [name for name, value in values.items() if value is not None and tags.find(name)]:
        raise SampleError(f"Readings of {listing(astray)} belong in the rows of `trajectory`.")
    names, stored = Names(model.spec.sample_columns), []
    for row in rows:
        named = {names.find(name): value for name, value in row["values"].items()}
        phase = row.get("phase") or label(named.get(options.phase_column or "")) or None
        kept = {name: named[name] for name in reader.row_columns if name in named}
        stored.append(stored_row({"time": row.get("time"), "phase": phase, "values": kept}))
    constants = {name: value for name, value in given.constants.items() if value is not None}
    return stored, constants | values, given.naming


def verdicts_of(model: Model, known: Known) -> list[Verdict]:
    if len(known.rows) > MOST_ROWS:
        raise ConflictError("too_many_rows", f"A batch can have {MOST_ROWS:,} rows at most.")
    judge = follower_for(model).judge
    return judge.judge_stages(judge.read(known.values, known.grade, known.rows, known.finished))


def accepted_columns(connection: sa.Connection, unit: int, but: str = "") -> list[str]:
    """Those whose faults have been accepted in this batch."""
    query = sa.select(alarms.c.accepted_shift).filter_by(of_unit=unit)
    shifts = connection.scalars(query.where(alarms.c.accepted_at.is_not(None), alarms.c.id != but))
    return [column for shift in shifts for column in shift]


def placed_rows(model: Model, known: Known) -> list[PlacedRow]:
    judge = follower_for(model).judge
    places = positions(judge, judge.reader.of_list(known.rows, known.values, known.grade).rows)
    return [
        PlacedRow(
            time=row.get("time"),
            phase=phase or row.get("phase"),
            at=at,
            values={name: v for name, v in row["values"].items() if not isinstance(v, str)},
        )
        for row, (phase, at) in zip(known.rows, places, strict=True)
    ]
