from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from engine import Spec
from service.web.fields import Body, Id, Page, Paging, Remark, Slug

JobStatus = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED = ("queued", "running")


class TrainingRequest(Body):
    dataset_id: Id
    spec: Spec
    description: Remark = ""


class Job(BaseModel):
    id: str
    model: str
    dataset_id: str
    status: JobStatus
    progress: float = Field(description="From 0 to 1.")
    version: int | None = Field(description="The new version, once the job has succeeded.")
    error: str | None
    error_code: str | None
    attempts: int
    created_at: datetime
    created_by: str
    finished_at: datetime | None


class JobFilter(Paging):
    model: Slug | None = None
    status: JobStatus | None = None


class JobPage(Page[Job]):
    pass


class Proposal(BaseModel):
    spec: Spec
    time_column: str | None = Field(description="With `id_column`, it names the rows in trends.")
    id_column: str | None
    spectra: list[str] = Field(description="The blocks whose columns are a spectrum's channels.")
    notes: list[str] = Field(description="What was left out, and what to check.")
