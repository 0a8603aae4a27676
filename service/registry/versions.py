"""Adding, describing and deleting versions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa

from engine import Model, ModelFileError
from engine.hosting import HostedModel
from service.registry import lookup
from service.registry.aliases import move
from service.registry.schemas import (
    DEFAULT_ALIAS,
    ModelPage,
    Rollback,
    Version,
    VersionNotes,
    VersionOutline,
    VersionPage,
)
from service.registry.tables import aliases, models, versions
from service.runtime.database import Database, insert_if_absent, now
from service.runtime.errors import ConflictError
from service.runtime.settings import MEGABYTE
from service.web.fields import Paging

_OUTLINE = [column for column in versions.c if column.name not in ("spec", "content")]
_LARGEST_MODEL_MB = 400  # both databases hold this in one cell


class VersionUsers(list[Callable[[sa.Connection, str, int], list[str]]]):
    """For each feature that refers to versions, a function that names its uses of one."""


@dataclass(frozen=True)
class Packed:
    """A model as the registry stores it. Packing is slow, so a child process does it."""

    content: bytes
    spec: dict[str, Any]
    summary: dict[str, Any]
    dataset_hash: str | None

    @classmethod
    def of(cls, model: Model) -> Self:
        content = model.to_bytes()
        _check_size(len(content))
        spec, summary = (part.model_dump(mode="json") for part in (model.spec, model.summary))
        return cls(content, spec, summary, model.dataset_hash)

    @classmethod
    def of_file(cls, path: Path) -> Self:
        _check_size(path.stat().st_size)
        model = Model.from_bytes(path.read_bytes())
        try:
            model.report()
        except ValueError as error:
            raise ModelFileError("The model file's report is not valid.") from error
        return cls.of(model)


def _check_size(size: int) -> None:
    if size > _LARGEST_MODEL_MB * MEGABYTE:
        raise ModelFileError(f"A model cannot be larger than {_LARGEST_MODEL_MB} MB.")


def register(
    connection: sa.Connection,
    name: str,
    packed: Packed,
    dataset_id: str | None,
    description: str,
    by: str,
) -> int:
    """Call it within `Database.revising`."""
    is_first = not lookup.has_versions(connection, name)
    insert_if_absent(connection, models, name=name, last_version=0)
    count = models.update().where(models.c.name == name).returning(models.c.last_version)
    number = int(connection.scalar(count.values(last_version=models.c.last_version + 1)) or 0)
    row = versions.insert().values(
        model=name,
        version=number,
        dataset_id=dataset_id,
        format_version=HostedModel.format_version,
        description=description,
        tags=[],
        created_at=now(),
        created_by=by,
        **vars(packed),
    )
    connection.execute(row)
    if is_first:
        move(connection, name, DEFAULT_ALIAS, number, Rollback(reason="First version"), by)
    return number


def add_imported(
    database: Database, name: str, packed: Packed, description: str, by: str
) -> Version:
    with database.revising() as connection:
        version = register(connection, name, packed, None, description, by)
        return _describe(connection, name, version)


def describe(database: Database, name: str, version: int) -> Version:
    with database.reading() as connection:
        return _describe(connection, name, version)


def load(database: Database, name: str, version: int) -> Model:
    content, names = _stored(database, name, version)
    return with_names(Model.from_bytes(content), names)


def exported(database: Database, name: str, version: int) -> bytes:
    """The file as it was stored, unless its modes have been named since."""
    content, names = _stored(database, name, version)
    if not names:
        return content
    named = with_names(model := Model.from_bytes(content), names)
    return content if named is model else named.to_bytes()


def mode_names(connection: sa.Connection, name: str, version: int) -> list[str]:
    """They are kept in the stored summary, since a changed file would restart its streams."""
    summary = lookup.version_row(connection, name, version, versions.c.summary)["summary"]
    return [mode["name"] for mode in summary.get("modes") or ()]


def with_names(model: Model, names: list[str]) -> Model:
    is_same = names == [mode.name for mode in model.summary.modes or ()]
    return model if is_same else model.with_mode_names(names)


def annotate(database: Database, name: str, version: int, notes: VersionNotes) -> Version:
    address, changes = {"model": name, "version": version}, notes.model_dump(exclude_none=True)
    if (names := changes.pop("mode_names", None)) is not None:
        named = load(database, name, version).with_mode_names(names)
        changes["summary"] = named.summary.model_dump(mode="json")
    with database.revising() if names else database.writing() as connection:
        if changes:
            connection.execute(versions.update().filter_by(**address).values(changes))
        return _describe(connection, name, version)


def delete(database: Database, name: str, version: int, users: VersionUsers) -> None:
    with database.revising() as connection:
        address = {"model": name, "version": version}
        # The lock makes a use that is just beginning either count or fail.
        connection.execute(sa.select(versions.c.version).filter_by(**address).with_for_update())
        uses = [f"alias {alias!r}" for alias in _describe(connection, name, version).aliases]
        uses += [use for uses_of in users for use in uses_of(connection, name, version)]
        if uses:
            detail = f"Version {version} of {name!r} is in use by {' and '.join(uses)}."
            raise ConflictError("version_in_use", detail)
        connection.execute(versions.delete().filter_by(**address))


def uses_of_dataset(connection: sa.Connection, dataset_id: str) -> list[str]:
    query = sa.select(versions.c.model, versions.c.version).filter_by(dataset_id=dataset_id)
    return [f"version {number} of {name!r}" for name, number in connection.execute(query)]


def page(database: Database, name: str, paging: Paging) -> VersionPage:
    query = sa.select(*_OUTLINE).where(versions.c.model == name).order_by(versions.c.version.desc())
    with database.reading() as connection:
        lookup.require_model(connection, name)
        found = VersionPage.of(connection, query, paging)
        _add_aliases(connection, name, found.items)
        return found


def page_of_models(database: Database, paging: Paging) -> ModelPage:
    query = sa.select(
        versions.c.model.label("name"),
        sa.func.count().label("versions"),
        sa.func.max(versions.c.version).label("latest_version"),
    )
    with database.reading() as connection:
        found = ModelPage.of(connection, query.group_by("name").order_by("name"), paging)
        by_name = {model.name: model for model in found.items}
        for row in connection.execute(sa.select(aliases).where(aliases.c.model.in_(by_name))):
            by_name[row.model].aliases[row.alias] = row.version
        return found


def _stored(database: Database, name: str, version: int) -> tuple[bytes, list[str]]:
    with database.reading() as connection:
        content = lookup.version_row(connection, name, version, versions.c.content)["content"]
        return bytes(content), mode_names(connection, name, version)


def _describe(connection: sa.Connection, name: str, version: int) -> Version:
    row = lookup.version_row(connection, name, version, *_OUTLINE, versions.c.spec)
    found = Version.model_validate(row)
    _add_aliases(connection, name, [found])
    return found


def _add_aliases(connection: sa.Connection, name: str, found: Sequence[VersionOutline]) -> None:
    query = sa.select(aliases).where(aliases.c.model == name).order_by(aliases.c.alias)
    rows = connection.execute(query).all()
    for outline in found:
        outline.aliases = [row.alias for row in rows if row.version == outline.version]
