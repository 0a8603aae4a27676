from functools import partial

from fastapi import Response
from fastapi.concurrency import run_in_threadpool

from service.trends import datasets, streams
from service.trends.schemas import (
    DatasetTrendsRequest,
    ResultTrends,
    ScoreTrendsRequest,
    Trends,
    TrendsRequest,
)
from service.web.context import Current
from service.web.fields import Id, Slug, VersionNumber
from service.web.routing import router, routine

following = router("trends", "predict")
engineering = router("trends", "train")

_json = partial(Response, media_type="application/json")


@engineering.post("/v1/datasets/{id}/trends", response_model=Trends)
async def get_dataset_trends(id: Id, body: DatasetTrendsRequest, context: Current) -> Response:
    """Some columns over a period, with each row's time and id. Thinning keeps the spikes."""
    return _json(await context.in_child(partial(datasets.of_columns, context.settings, id, body)))


@engineering.post("/v1/models/{name}/versions/{version}/trends", response_model=ResultTrends)
async def get_score_trends(
    name: Slug, version: VersionNumber, body: ScoreTrendsRequest, context: Current
) -> Response:
    """A dataset's scores, as `scores` gives them, over a period and thinned."""
    work = partial(datasets.of_scores, context.settings, name, version, body)
    return _json(await context.in_child(work))


@following.post("/v1/streams/{stream}/trends", response_model=ResultTrends)
@routine
async def get_stream_trends(stream: Slug, body: TrendsRequest, context: Current) -> Response:
    """A stream's results as revised by late data, with the readings of `columns`, thinned."""
    plan = await run_in_threadpool(streams.plan_for, context.database, stream, body)
    if plan.is_small:
        return _json(await context.in_turn(partial(streams.read, context.database, plan, body)))
    return _json(await context.in_child(partial(streams.in_child, context.settings, plan, body)))
