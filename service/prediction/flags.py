"""Readings as the engine takes them. A PLC sends a state as `true` or `false`, or as a word."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from engine import SampleError, TrajectoryRow
from engine.hosting import to_instant
from service.prediction.schemas import Trajectory, Values
from service.registry.catalog import Loaded

_FLAG_OR_TIME = frozenset([bool, str])


def as_numbers(values: Values, loaded: Loaded) -> Values:
    """Turns flags into 1 and 0, and times into seconds since 1970."""
    if _FLAG_OR_TIME.isdisjoint(map(type, values.values())):
        return values
    given: dict[str, Any] = values  # whose published type has only numbers
    times = {n: _seconds(n, value, loaded) for n, value in given.items() if type(value) is str}
    return flags_as_numbers(values, loaded) | times


def flags_as_numbers(values: Values, loaded: Loaded) -> Values:
    """1 and 0, unless the model knows the column as a quantity."""
    if bool not in map(type, values.values()):
        return values
    flags = {name: 1.0 if value else 0.0 for name, value in values.items() if type(value) is bool}
    for name in flags:
        if loaded.hosted.quantities.find(name):
            raise SampleError(
                f"The reading of {name!r} must be a number. True and false stand for 1 and 0 only "
                "where the model was trained on those two."
            )
    return values | flags


def _seconds(name: str, time: str, loaded: Loaded) -> float:
    if not loaded.hosted.time_columns.find(name):
        raise SampleError(
            f"The reading of {name[:200]!r} must be a number. Only formulas take times."
        )
    try:
        return to_instant(datetime.fromisoformat(time)) / 1e6
    except (ValueError, OverflowError):
        raise SampleError(
            f"The reading of {name!r} is {time!r}, which is no ISO 8601 time."
        ) from None


def with_states(values: Values, states: dict[str, str]) -> dict[str, Any]:
    """The engine takes numbers and words together. Generated clients want them apart."""
    return {**states, **values}


def trajectory_for_engine(rows: Trajectory, loaded: Loaded) -> list[TrajectoryRow]:
    return [
        {
            "time": row.get("time"),
            "phase": row.get("phase"),
            "values": with_states(as_numbers(row["values"], loaded), row.get("states", {})),
        }
        for row in rows
    ]


def rows_as_numbers(rows: Sequence[Values] | None, loaded: Loaded) -> Sequence[Values]:
    return [as_numbers(row, loaded) for row in rows] if rows else ()
