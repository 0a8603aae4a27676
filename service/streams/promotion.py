"""Checks a version against what the streams that follow an alias are sent."""

import math

import sqlalchemy as sa

from engine import Spec
from engine.hosting import Names, listing, to_instant
from service.registry import lookup
from service.registry.schemas import StreamWarning
from service.runtime.database import Row
from service.streams.definitions import OUTLINE
from service.streams.tables import streams
from service.streams.tag_statistics import TagStatistics

_STALE_STEPS = 300  # after which a tag is no longer being sent


def warnings(connection: sa.Connection, name: str, alias: str, version: int) -> list[StreamWarning]:
    spec, found = lookup.spec_of(connection, name, version), []
    query = OUTLINE.add_columns(streams.c.tag_statistics).filter_by(model=name, alias=alias)
    query = query.where(streams.c.name.is_not(None)).order_by(streams.c.name)
    for stream in connection.execute(query):
        if columns := _lacking(stream, spec):
            message = (
                f"Stream {stream.name!r} has no readings of {listing(columns)}, which version "
                f"{version} uses. Send them, or map the source's names in the stream's `tags`."
            )
            about = {"stream": stream.name, "columns": columns}
            found.append(StreamWarning(code="lacking_columns", message=message, **about))
    return found


def _lacking(stream: Row, spec: Spec) -> list[str]:
    """Nothing is known of a stream that has been sent nothing."""
    if not (sent := TagStatistics(stream.tag_statistics).names):
        return []
    oldest = -math.inf  # on a grid, a value is held for good
    if stream.last_step_at and stream.step_seconds and not stream.interval_seconds:
        oldest = to_instant(stream.last_step_at) - _STALE_STEPS * stream.step_seconds * 1e6
    inputs = [c for block in spec.blocks if block.role == "process" for c in block.columns]
    needed = [*spec.sources_of(inputs), *spec.state_columns]
    # A laboratory result may be in a formula, and a batch's id and phase have fields of their own.
    others = {*spec.outputs, spec.time_column, *(spec.batches.columns if spec.batches else ())}
    current = (
        name for name, (value, time, _) in sent.items() if value is not None and time >= oldest
    )
    names = Names(spec.sample_columns)
    others |= {names.find(stream.tags.get(name, name)) for name in current}
    return [column for column in needed if column not in others]
