from functools import partial
from typing import Annotated, Literal

from fastapi import Query

from service.datasets.routes import create
from service.datasets.schemas import Dataset
from service.registry.catalog import Catalog
from service.units import exporting, health, recording, records
from service.units.schemas import (
    Health,
    UnitDetail,
    UnitFilter,
    UnitPage,
    UnitPrediction,
    UnitReport,
    UnitsDatasetRequest,
)
from service.web.context import Caller, Current
from service.web.fields import IdempotencyKey, Slug, VersionNumber
from service.web.routing import StoringRoute, router

storing = router("units", "predict", StoringRoute)
following = router("units", "predict")
engineering = router("units", "train")
administration = router("units", "admin")


@storing.post("/v1/models/{name}/units")
async def report_unit(
    name: Slug, body: UnitReport, context: Current, caller: Caller, key: IdempotencyKey = ""
) -> UnitPrediction:
    """Merges the readings with the unit's earlier ones, and answers with its current prediction."""
    return await recording.record(context, name, body, key, caller)


@following.get("/v1/models/{name}/units")
def list_units(name: Slug, wanted: Annotated[UnitFilter, Query()], context: Current) -> UnitPage:
    """Lists a model's recorded units, newest first."""
    return records.page(context.database, name, wanted)


@following.get("/v1/models/{name}/units/{unit_id:path}")
def get_unit(
    name: Slug, unit_id: str, context: Current, include: Literal["explanations"] | None = None
) -> UnitDetail:
    """With `include=explanations`, each stage's predictions are split among the tags."""
    return records.describe(context.database, context[Catalog], name, unit_id, bool(include))


@administration.delete("/v1/models/{name}/units/{unit_id:path}", status_code=204)
def delete_unit(name: Slug, unit_id: str, context: Current) -> None:
    records.delete(context.database, name, unit_id)


@following.get("/v1/models/{name}/health")
def get_model_health(
    name: Slug,
    context: Current,
    version: VersionNumber | None = None,
    window: Annotated[int, Query(ge=1, le=2000)] = 100,
) -> Health:
    """Alarm rates and errors over the last `window` units. By default of `production`."""
    loaded = context[Catalog].load(name, version)
    return health.assess(context.database, loaded, window, context[health.StreamMovements])


@engineering.post("/v1/datasets/from-units", status_code=201)
async def create_dataset_from_units(
    body: UnitsDatasetRequest, context: Current, caller: Caller
) -> Dataset:
    return await create(partial(exporting.as_table, body), context, caller)
