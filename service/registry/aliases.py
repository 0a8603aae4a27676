"""Moving aliases. Every move is added to a history that nothing changes afterwards."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from engine.hosting import listing
from service.registry import lookup
from service.registry.schemas import (
    AliasMove,
    AliasMoveFilter,
    AliasMovePage,
    Promotion,
    Rollback,
    StreamWarning,
)
from service.registry.tables import alias_moves, aliases
from service.runtime.database import Database, Query, now
from service.runtime.errors import ConflictError, NotFoundError


class AliasUsers(list[Callable[[sa.Connection, str, str], list[str]]]):
    """Functions that name the connections which depend on a model's alias."""


@dataclass(frozen=True)
class AliasFollowers:
    """Given a model, an alias and a version, `warnings` checks the streams that would run it."""

    warnings: Callable[[sa.Connection, str, str, int], list[StreamWarning]]


def promote(
    database: Database,
    name: str,
    alias: str,
    request: Promotion,
    by: str,
    followers: AliasFollowers,
) -> AliasMove:
    with database.revising() as connection:
        lookup.version_row(connection, name, request.version)
        made = move(connection, name, alias, request.version, request, by)
        made.warnings = followers.warnings(connection, name, alias, request.version)
        return made


def roll_back(
    database: Database, name: str, alias: str, request: Rollback, by: str, followers: AliasFollowers
) -> AliasMove:
    """Undoes the latest promotion not yet undone, so a second rollback goes further back."""
    with database.revising() as connection:
        lookup.aliased_version(connection, name, alias)
        promoted: list[int] = []
        for row in connection.execute(_moves(name, alias).order_by(alias_moves.c.id)):
            if row.is_rollback:
                promoted.pop()
            else:
                promoted = [] if row.version is None else [*promoted, row.version]
        if len(promoted) < 2:
            detail = f"Alias {alias!r} of model {name!r} has no earlier version to go back to."
            raise ConflictError("nothing_to_roll_back", detail)
        lookup.version_row(connection, name, promoted[-2])
        made = move(connection, name, alias, promoted[-2], request, by, is_rollback=True)
        made.warnings = followers.warnings(connection, name, alias, promoted[-2])
        return made


def remove(database: Database, name: str, alias: str, by: str, users: AliasUsers) -> None:
    with database.revising() as connection:
        lookup.aliased_version(connection, name, alias)
        if uses := [use for uses_of in users for use in uses_of(connection, name, alias)]:
            detail = f"The connection {listing(uses)} feeds a stream that follows {alias!r}."
            raise ConflictError("alias_in_use", detail)
        move(connection, name, alias, None, Rollback(), by)


def move(
    connection: sa.Connection,
    name: str,
    alias: str,
    version: int | None,
    request: Rollback,
    by: str,
    is_rollback: bool = False,
) -> AliasMove:
    """Call it within `Database.revising`, which makes the comparison and the move atomic."""
    last = _latest(connection, _moves(name, alias))
    current = last.version if last else None
    if request.expected_version not in (None, current or 0):
        actual = f"version {current}" if current else "no version"
        detail = f"Alias {alias!r} is on {actual}; you expected {request.expected_version}."
        raise ConflictError("stale_alias", detail)
    if last and current == version:
        return last
    made = AliasMove(
        model=name,
        alias=alias,
        version=version,
        previous_version=current,
        is_rollback=is_rollback,
        reason=request.reason or "",
        moved_at=now(),
        moved_by=by,
    )
    if request.dry_run:
        return made
    connection.execute(aliases.delete().filter_by(model=name, alias=alias))
    if version:
        connection.execute(aliases.insert().values(model=name, alias=alias, version=version))
    connection.execute(alias_moves.insert().values(made.model_dump(exclude={"warnings"})))
    return made


def in_force(database: Database, name: str, alias: str, at: datetime | None) -> AliasMove:
    query = _moves(name, alias)
    with database.reading() as connection:
        found = _latest(connection, query.where(alias_moves.c.moved_at <= at) if at else query)
    if not found or not found.version:
        when = f" at {at.isoformat()}" if at else ""
        raise NotFoundError("alias_not_found", f"Model {name!r} has no alias {alias!r}{when}.")
    return found


def history(database: Database, name: str, wanted: AliasMoveFilter) -> AliasMovePage:
    with database.reading() as connection:
        query = _moves(name, wanted.alias).order_by(alias_moves.c.id.desc())
        found = AliasMovePage.of(connection, query, wanted)
        if not found.total:
            lookup.require_model(connection, name)
        return found


def _moves(name: str, alias: str | None) -> Query:
    query = sa.select(alias_moves).where(alias_moves.c.model == name)
    return query.where(alias_moves.c.alias == alias) if alias else query


def _latest(connection: sa.Connection, moves: Query) -> AliasMove | None:
    row = connection.execute(moves.order_by(alias_moves.c.id.desc()).limit(1)).mappings().first()
    return AliasMove.model_validate(row) if row else None
