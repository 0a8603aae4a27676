from functools import partial
from typing import Annotated, cast

from fastapi import Query, Request, Response

from engine import Diagnosis
from service.datasets.routes import create
from service.datasets.schemas import Dataset
from service.registry.catalog import Catalog
from service.streams import (
    datasets,
    definitions,
    diagnosis,
    explaining,
    history,
    laboratory,
    overview,
    replay,
    retention,
    rewinding,
    tag_statistics,
)
from service.streams.call import Incoming
from service.streams.intake import Intake
from service.streams.schemas import (
    LabResultPage,
    Period,
    PeriodPaging,
    ReadingsAnswer,
    ReadingsRequest,
    Replay,
    ReplayRequest,
    ResultPaging,
    RewindRequest,
    Stream,
    StreamDatasetRequest,
    StreamPage,
    StreamResult,
    StreamResultPage,
    StreamSettings,
    TagOverview,
)
from service.web.context import Caller, Current
from service.web.fields import IdempotencyKey, Moment, Paging, Slug
from service.web.progress import JSON_LINES, with_progress
from service.web.routing import StoringRoute, router, routine

storing = router("streams", "predict", StoringRoute)
following = router("streams", "predict")
engineering = router("streams", "train")
administration = router("streams", "admin")


@storing.post("/v1/streams/{stream}/readings")
@routine
async def send_readings(
    stream: Slug, body: ReadingsRequest, context: Current, caller: Caller, key: IdempotencyKey = ""
) -> ReadingsAnswer:
    """A reading that cannot be used is named in `skipped`, and never fails the others."""
    return await context[Intake].take(stream, cast(Incoming, body.readings), key, caller)


@following.get("/v1/streams/{stream}/results", response_model=StreamResultPage)
def list_stream_results(
    stream: Slug, wanted: Annotated[ResultPaging, Query()], context: Current
) -> Response:
    """Lists a stream's results, oldest first. By default they are as they were answered."""
    return Response(history.page(context.database, stream, wanted), media_type="application/json")


@following.get("/v1/streams/{stream}/lab-results")
def list_lab_results(
    stream: Slug, wanted: Annotated[PeriodPaging, Query()], context: Current
) -> LabResultPage:
    """Lists laboratory results, including corrected and withdrawn ones, oldest sample first."""
    return laboratory.page(context.database, stream, wanted)


@following.get("/v1/streams/{stream}/tags")
def get_stream_tags(stream: Slug, context: Current) -> TagOverview:
    """Each tag's last value from any source, matched against the current version's columns."""
    return tag_statistics.describe(context.database, context[Catalog], stream)


@following.get("/v1/streams/{stream}/diagnosis")
def diagnose_stream(
    stream: Slug, period: Annotated[Period, Query()], context: Current
) -> Diagnosis:
    """Each column's contribution over a period, against the current version's training data."""
    return diagnosis.diagnose(context, stream, period)


@following.get("/v1/streams/{stream}/explanation", response_model=StreamResult)
def explain_step(
    stream: Slug, context: Current, time: Moment | None = None, revised: bool = False
) -> Response:
    """The result of the last step at or before `time`, or of the latest, with `explanations`."""
    return Response(
        explaining.explain(context, stream, time, revised), media_type="application/json"
    )


@following.get("/v1/overview")
@routine
def get_overview(context: Current) -> overview.Overview:
    """Every stream and running unit, the worst first."""
    return overview.describe(context.database)


@following.get("/v1/streams")
def list_streams(paging: Annotated[Paging, Query()], context: Current) -> StreamPage:
    return definitions.page(context.database, paging)


@following.get("/v1/streams/{stream}")
def get_stream(stream: Slug, context: Current) -> Stream:
    return definitions.describe(context.database, stream)


@engineering.put("/v1/streams/{stream}")
def put_stream(stream: Slug, body: StreamSettings, context: Current, caller: Caller) -> Stream:
    """Creates a stream, or replaces its settings and keeps its history."""
    return definitions.put(context.database, stream, body, caller)


@engineering.post("/v1/streams/{stream}/rewind")
def rewind_stream(stream: Slug, body: RewindRequest, context: Current, caller: Caller) -> Stream:
    """Sets aside the readings, results and steps after a time, so that true readings can follow."""
    return rewinding.rewind(context, stream, body, caller)


@administration.delete("/v1/streams/{stream}", status_code=204)
def delete_stream(stream: Slug, context: Current, caller: Caller) -> None:
    """Deletes a stream with its steps, results and alarms. A running batch is finished."""
    retention.delete(context, stream, caller)


@engineering.post("/v1/datasets/from-stream", status_code=201)
async def create_dataset_from_stream(
    body: StreamDatasetRequest, context: Current, caller: Caller
) -> Dataset:
    return await create(partial(datasets.as_table, body), context, caller)


@engineering.post("/v1/models/{name}/replay", response_model=Replay)
async def replay_dataset(
    name: Slug, body: ReplayRequest, request: Request, context: Current, caller: Caller
) -> Replay | Response:
    """Replays a dataset as if it were a stream, with its laboratory results revealed late.

    With `Accept: application/x-ndjson`, lines of `{"progress"}` come first, and then one
    `{"answer"}` or `{"error"}`.
    """
    loaded = await context[Catalog].get(name, body.version, body.alias)
    work = partial(replay.run, context.settings, name, loaded.version, body, caller)
    if JSON_LINES in request.headers.get("accept", ""):
        return with_progress(work, context)
    return await context.in_child(work)
