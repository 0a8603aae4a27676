from functools import partial
from typing import Annotated

from fastapi import File, Query, Response
from fastapi.concurrency import run_in_threadpool

from engine import Report
from service.registry import aliases, versions
from service.registry.catalog import Catalog
from service.registry.schemas import (
    AliasMove,
    AliasMoveFilter,
    AliasMovePage,
    ModelFile,
    ModelPage,
    Promotion,
    Rollback,
    Version,
    VersionNotes,
    VersionPage,
)
from service.web.context import Caller, Current
from service.web.fields import Moment, Paging, Slug, VersionNumber
from service.web.files import answers_with, on_disk
from service.web.routing import router

reading = router("registry", "predict")
engineering = router("registry", "train")
administration = router("registry", "admin")

VERSION = "/v1/models/{name}/versions/{version}"
_ALIAS = "/v1/models/{name}/aliases/{alias}"


@reading.get("/v1/models")
def list_models(paging: Annotated[Paging, Query()], context: Current) -> ModelPage:
    return versions.page_of_models(context.database, paging)


@reading.get("/v1/models/{name}/versions")
def list_versions(name: Slug, paging: Annotated[Paging, Query()], context: Current) -> VersionPage:
    return versions.page(context.database, name, paging)


@reading.get(VERSION)
def get_version(name: Slug, version: VersionNumber, context: Current) -> Version:
    return versions.describe(context.database, name, version)


@engineering.get(f"{VERSION}/report")
def get_report(name: Slug, version: VersionNumber, context: Current) -> Report:
    """Scores, loadings, VIP, equations, contributions of blocks and held-out results."""
    return context[Catalog].load(name, version).model.report()


@engineering.patch(VERSION)
def annotate_version(
    name: Slug, version: VersionNumber, body: VersionNotes, context: Current
) -> Version:
    changed = versions.annotate(context.database, name, version, body)
    context.try_refresh()
    return changed


@administration.delete(VERSION, status_code=204)
def delete_version(name: Slug, version: VersionNumber, context: Current) -> None:
    """Refused while an alias or a recorded unit is on the version."""
    versions.delete(context.database, name, version, context[versions.VersionUsers])
    context.try_refresh()


@engineering.get(f"{VERSION}/file", **answers_with("application/octet-stream"))
def export_version(name: Slug, version: VersionNumber, context: Current) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}-{version}.stagewise"'}
    content = versions.exported(context.database, name, version)
    return Response(content, headers=headers, media_type="application/octet-stream")


@engineering.post("/v1/models/{name}/import", status_code=201)
async def import_version(
    name: Slug, body: Annotated[ModelFile, File()], context: Current, caller: Caller
) -> Version:
    """An exported file becomes the model's next version."""
    async with on_disk(body.file, context) as path:
        packed = await context.in_child(partial(versions.Packed.of_file, path))
    add = partial(versions.add_imported, context.database, name, packed, body.description, caller)
    return await run_in_threadpool(add)


@reading.get(_ALIAS)
def get_alias(name: Slug, alias: Slug, context: Current, at: Moment | None = None) -> AliasMove:
    """The move that put the alias where it is, or where it was `at` a given time."""
    return aliases.in_force(context.database, name, alias, at)


@administration.put(_ALIAS)
def set_alias(
    name: Slug, alias: Slug, body: Promotion, context: Current, caller: Caller
) -> AliasMove:
    followers = context[aliases.AliasFollowers]
    move = aliases.promote(context.database, name, alias, body, caller, followers)
    context.try_refresh()
    return move


@administration.post(f"{_ALIAS}/rollback")
def roll_back_alias(
    name: Slug, alias: Slug, context: Current, caller: Caller, body: Rollback | None = None
) -> AliasMove:
    """Undoes the latest promotion. A second call undoes the one before it."""
    followers = context[aliases.AliasFollowers]
    move = aliases.roll_back(context.database, name, alias, body or Rollback(), caller, followers)
    context.try_refresh()
    return move


@administration.delete(_ALIAS, status_code=204)
def delete_alias(name: Slug, alias: Slug, context: Current, caller: Caller) -> None:
    aliases.remove(context.database, name, alias, caller, context[aliases.AliasUsers])
    context.try_refresh()


@reading.get("/v1/models/{name}/alias-history")
def list_alias_moves(
    name: Slug, wanted: Annotated[AliasMoveFilter, Query()], context: Current
) -> AliasMovePage:
    """Lists a model's promotions and rollbacks, newest first."""
    return aliases.history(context.database, name, wanted)
