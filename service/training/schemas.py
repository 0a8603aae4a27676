from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from engine import Spec
from engine.hosting import InputLimits, Name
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


class FormulasRequest(Body):
    calculated: dict[Name, str] = Field(
        max_length=InputLimits.formulas, description="As in a spec."
    )


class CheckedFormula(BaseModel):
    kind: Literal["number", "text"]
    sources: list[str] = Field(description="The raw columns that it rests on.")


class FormulaFault(BaseModel):
    name: str
    position: int = Field(description="In the formula's text, counted from 0.")
    message: str


class CheckedFormulas(BaseModel):
    formulas: dict[str, CheckedFormula] = Field(description="Empty if there is a fault.")
    fault: FormulaFault | None = Field(description="The first one.")


class Proposal(BaseModel):
    spec: Spec
    time_column: str | None = Field(description="With `id_column`, it names the rows in trends.")
    id_column: str | None
    spectra: list[str] = Field(description="The blocks whose columns are a spectrum's channels.")
    notes: list[str] = Field(description="What was left out, and what to check.")
