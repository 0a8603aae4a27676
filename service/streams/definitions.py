"""Creating, describing and deleting streams."""

from collections import Counter
from collections.abc import Callable

import sqlalchemy as sa

from engine import SampleError, Spec, StreamState
from engine.hosting import Names
from service.alarms.records import has_active
from service.datasets.table import require_column
from service.registry import lookup
from service.registry.schemas import DEFAULT_ALIAS
from service.registry.tables import aliases, versions
from service.runs.tables import steps
from service.runtime.database import Database, Query, Row, insert_if_absent, now
from service.runtime.errors import ConflictError, InvalidError, NotFoundError
from service.streams.schemas import PayloadPaths, Stream, StreamPage, StreamSettings
from service.streams.tables import streams
from service.units.schemas import PlantMovement
from service.units.tables import units
from service.values import zones
from service.web.fields import Paging

OUTLINE = sa.select(*(c for c in streams.c if c.name not in ("head", "tag_statistics")))
LOCKED = sa.select(streams).with_for_update(key_share=True)
RUNNING_UNIT = (
    sa.select(units.c.id)
    .where(units.c.model == streams.c.model, units.c.unit_id == streams.c.unit_id)
    .where(units.c.finished == sa.false())
    .correlate(streams)
    .scalar_subquery()
)
_RESULTS = sa.select(steps.c.result).where(steps.c.stream == streams.c.id)
LAST_RESULT = _RESULTS.order_by(steps.c.time.desc()).limit(1).scalar_subquery().label("result")
ALIASED = sa.select(aliases.c.version).filter_by(model=streams.c.model, alias=streams.c.alias)
IS_STOPPED = streams.c.alias.is_not(None) & ~ALIASED.correlate(streams).exists()
_NO_ALIAS = "Model '" + streams.c.model + "' no longer has the alias '" + streams.c.alias + "'. "
_REMEDY = "Promote a version to it, or point the stream at a version."
DESCRIBED = OUTLINE.add_columns(
    sa.case((IS_STOPPED, _NO_ALIAS + _REMEDY)).label("stop_reason"),
    sa.case(
        (IS_STOPPED, "stopped"),
        (streams.c.is_silent, "silent"),
        (has_active(streams.c.id, RUNNING_UNIT), "alarm"),
        (streams.c.last_status == "fault", "normal"),  # one step's flag is no alarm
        else_=sa.func.coalesce(streams.c.last_status, "waiting"),
    ).label("status"),
    streams.c.revise_from.is_not(None).label("is_revising"),
)


class StreamUsers(list[Callable[[sa.Connection, str], list[str]]]):
    """For each feature that refers to streams, a function that names its uses of one."""


def put(database: Database, name: str, request: StreamSettings, by: str) -> Stream:
    """A stream that exists keeps its history, and carries on under the new settings."""
    try:
        StreamState(request.interval_seconds, request.max_gap_seconds)
    except SampleError as error:
        raise InvalidError("invalid_request", str(error)) from None
    zones.check(request.timezone)
    model, alias = request.model, request.alias or DEFAULT_ALIAS
    settings = request.model_dump() | {"alias": None if request.version else alias}
    if request.payload == PayloadPaths():
        settings["payload"] = None
    first = {"name": name, "created_at": now(), "created_by": by, "steps": 0}
    try:
        with database.writing() as connection:
            version = request.version or lookup.aliased_version(connection, model, alias)
            _check_tags(request.tags, lookup.spec_of(connection, model, version))
            insert_if_absent(connection, streams, **first, **settings)
            connection.execute(streams.update().filter_by(name=name).values(settings))
            return Stream.model_validate(find(connection, name, DESCRIBED)._mapping)
    except sa.exc.IntegrityError:
        detail = f"Version {request.version} of {request.model!r} has just been deleted."
        raise ConflictError("version_deleted", detail) from None


def find(connection: sa.Connection, name: str, query: Query = OUTLINE) -> Row:
    row = connection.execute(query.where(streams.c.name == name)).first()
    if row is None:
        raise not_found(name)
    return row


def not_found(name: str) -> NotFoundError:
    return NotFoundError("stream_not_found", f"There is no stream named {name!r}.")


def version_in_force(connection: sa.Connection, stream: Row) -> int:
    """Reads the alias from the database, so that all replicas switch at the same call."""
    return int(stream.version or lookup.aliased_version(connection, stream.model, stream.alias))


def version_to_read(connection: sa.Connection, stream: Row) -> int:
    """A stopped stream is read by the version that it last ran, or else by the model's newest."""
    try:
        return version_in_force(connection, stream)
    except NotFoundError:
        query = sa.select(number := versions.c.version).filter_by(model=stream.model)
        query = query.order_by((number == stream.last_version).desc(), number.desc())
        if found := connection.scalar(query):
            return int(found)
        raise


def describe(database: Database, name: str) -> Stream:
    with database.reading() as connection:
        return Stream.model_validate(find(connection, name, DESCRIBED)._mapping)


def page(database: Database, paging: Paging) -> StreamPage:
    query = DESCRIBED.where(streams.c.name.is_not(None)).order_by(streams.c.name)
    with database.reading() as connection:
        return StreamPage.of(connection, query, paging)


def uses_of_version(connection: sa.Connection, name: str, version: int) -> list[str]:
    query = sa.select(streams.c.name).filter_by(model=name, version=version).limit(5)
    return [f"stream {stream!r}" for stream in connection.scalars(query)]


def movements(connection: sa.Connection, name: str, version: int) -> list[PlantMovement]:
    query = sa.select(*streams.c["name", "movement"]).filter_by(model=name, last_version=version)
    rows = connection.execute(query.where(streams.c.name.is_not(None)).order_by(streams.c.name))
    return [row.movement | {"stream": row.name} for row in rows if row.movement]


def _check_tags(tags: dict[str, str], spec: Spec) -> None:
    names = Names(spec.sample_columns)
    for column in tags.values():
        require_column(names, column, f"`tags` names the column {column!r}, which the model lacks.")
    for found, count in Counter(map(names.find, tags.values())).most_common(1):
        if count > 1:
            raise InvalidError("invalid_request", f"`tags` gives {found!r} {count} sources.")
