"""Jobs as callers see them: submitted, watched and cancelled."""

import hashlib
import secrets
from typing import get_args

import sqlalchemy as sa

from engine import Spec
from engine.hosting import HostedModel
from service.datasets import store
from service.datasets.schemas import Dataset
from service.runtime.database import Database, insert_if_absent, now
from service.runtime.errors import ConflictError, NotFoundError, over_limit
from service.training.schemas import UNFINISHED, Job, JobFilter, JobPage, JobStatus, TrainingRequest
from service.training.tables import jobs
from service.web.context import Context

_SELECT = sa.select(*(jobs.c[name] for name in Job.model_fields))


def submit(
    context: Context, name: str, request: TrainingRequest, idempotency_key: str | None, by: str
) -> Job:
    database, settings = context.database, context.settings
    if (blocks := len(request.spec.blocks)) > settings.max_blocks:
        raise over_limit(f"The spec has {blocks} blocks", settings.max_blocks, "max_blocks")
    spec = _fitted_to(request.spec, store.describe(database, request.dataset_id))
    job_id = secrets.token_hex(8)
    request_hash = hashlib.sha256(request.model_dump_json(exclude_defaults=True).encode())
    with database.writing() as connection:
        store.hold(connection, request.dataset_id)
        insert_if_absent(
            connection,
            jobs,
            id=job_id,
            model=name,
            dataset_id=request.dataset_id,
            status="queued",
            progress=0.0,
            attempts=0,
            heartbeats=0,
            idempotency_key=idempotency_key,
            request_hash=request_hash.hexdigest(),
            created_at=now(),
            created_by=by,
            description=request.description,
            spec=spec.model_dump(mode="json"),
        )
        if idempotency_key:
            same_key = (jobs.c.model == name) & (jobs.c.idempotency_key == idempotency_key)
            first = connection.execute(sa.select(jobs.c.id, jobs.c.request_hash).where(same_key))
            job_id, first_hash = first.one()
            if first_hash != request_hash.hexdigest():
                detail = f"This Idempotency-Key was used for job {job_id}, with another body."
                raise ConflictError("idempotency_key_reused", detail)
        return _describe(connection, job_id)


def _fitted_to(spec: Spec, dataset: Dataset) -> Spec:
    """Checks the spec against the dataset, and adds the dataset's sentinels and units."""
    kinds = {column.name: column.kind for column in dataset.columns}
    spec, matches = HostedModel.check_spec(spec, kinds, dataset.rows)
    columns = {column.name: column for column in dataset.columns}
    used = {name: columns[matches[name]] for name in spec.raw_measurements}
    units = {name: column.unit for name, column in used.items() if column.unit}
    sentinels = {name: column.sentinels for name, column in used.items() if column.sentinels}
    changes = {"units": units | spec.units, "column_sentinels": sentinels | spec.column_sentinels}
    return spec.model_copy(update=changes)


def describe(database: Database, job_id: str) -> Job:
    with database.reading() as connection:
        return _describe(connection, job_id)


def page(database: Database, wanted: JobFilter) -> JobPage:
    query = _SELECT.filter_by(**wanted.model_dump(include={"model", "status"}, exclude_none=True))
    with database.reading() as connection:
        return JobPage.of(connection, query.order_by(jobs.c.created_at.desc()), wanted)


def cancel(database: Database, job_id: str) -> Job:
    with database.writing() as connection:
        change = jobs.update().where(jobs.c.id == job_id, jobs.c.status.in_(UNFINISHED))
        connection.execute(change.values(status="cancelled", lease=None, finished_at=now()))
        job = _describe(connection, job_id)
    if job.status != "cancelled":
        raise ConflictError("job_finished", f"Job {job_id} has already {job.status}.")
    return job


def count_by_status(database: Database) -> dict[str, int]:
    query = sa.select(jobs.c.status, sa.func.count()).group_by(jobs.c.status)
    return dict.fromkeys(get_args(JobStatus), 0) | dict(map(tuple, database.rows(query)))


def uses_of_dataset(connection: sa.Connection, dataset_id: str) -> list[str]:
    query = sa.select(jobs.c.id).filter_by(dataset_id=dataset_id)
    query = query.where(jobs.c.status.in_(UNFINISHED))
    return [f"job {job_id}" for job_id in connection.scalars(query)]


def _describe(connection: sa.Connection, job_id: str) -> Job:
    row = connection.execute(_SELECT.where(jobs.c.id == job_id)).mappings().first()
    if row is None:
        raise NotFoundError("job_not_found", f"There is no job {job_id!r}.")
    return Job.model_validate(row)
