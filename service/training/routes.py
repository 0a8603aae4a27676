import asyncio
from functools import partial
from time import monotonic
from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from engine.hosting import HostedModel
from service.datasets import store
from service.training import jobs
from service.training.proposing import proposal
from service.training.schemas import (
    UNFINISHED,
    CheckedFormulas,
    FormulasRequest,
    Job,
    JobFilter,
    JobPage,
    Proposal,
    TrainingRequest,
)
from service.web.context import Caller, Current
from service.web.fields import Id, IdempotencyKey, Slug
from service.web.links import location
from service.web.routing import router, routine

engineering = router("training", "train")

_LONGEST_WAIT = 300


@engineering.get("/v1/datasets/{id}/proposal")
async def propose_spec(id: Id, context: Current) -> Proposal:
    """Proposes a spec from the columns' names and readings, for you to correct."""
    return await context.in_child(partial(proposal.of_dataset, context.settings, id))


@engineering.post("/v1/datasets/{id}/check-formulas")
def check_formulas(id: Id, body: FormulasRequest, context: Current) -> CheckedFormulas:
    """Says what each formula rests on, or where the first fault is. Nothing is stored."""
    kinds = {column.name: column.kind for column in store.describe(context.database, id).columns}
    return CheckedFormulas(**HostedModel.check_formulas(body.calculated, kinds))


@engineering.post("/v1/models/{name}/versions", status_code=202)
def train_version(
    name: Slug,
    body: TrainingRequest,
    context: Current,
    caller: Caller,
    request: Request,
    response: Response,
    key: IdempotencyKey = "",
) -> Job:
    """A request that is repeated with the same `Idempotency-Key` gets the same job."""
    job = jobs.submit(context, name, body, key or None, caller)
    response.headers["Location"] = location(request, f"/v1/jobs/{job.id}")
    return job


@engineering.get("/v1/jobs")
def list_jobs(wanted: Annotated[JobFilter, Query()], context: Current) -> JobPage:
    return jobs.page(context.database, wanted)


@engineering.get("/v1/jobs/{job_id}")
@routine
async def get_job(
    job_id: Id, context: Current, wait: Annotated[float, Query(ge=0, allow_inf_nan=False)] = 0
) -> Job:
    """Waits up to `wait` seconds, and 300 at most, for the job to end."""
    deadline, pause = monotonic() + min(wait, _LONGEST_WAIT), 0.02
    while True:
        job = await run_in_threadpool(jobs.describe, context.database, job_id)
        if job.status not in UNFINISHED or monotonic() >= deadline or context.is_stopping:
            return job
        pause = min(pause * 1.2, 0.5, deadline - monotonic())
        await asyncio.sleep(pause)


@engineering.post("/v1/jobs/{job_id}/cancel")
def cancel_job(job_id: Id, context: Current) -> Job:
    return jobs.cancel(context.database, job_id)
