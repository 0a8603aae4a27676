from datetime import datetime
from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, StrictBool

from engine import PhaseBands, Result, Status
from engine.hosting import Label, Movement, Name
from service.alarms.schemas import WithAlarms
from service.datasets.schemas import Title
from service.prediction.schemas import (
    Prediction,
    Readings,
    StagePerformance,
    Trajectory,
    Values,
    VersionChoice,
)
from service.values.serials import is_epoch
from service.web.fields import Body, Moment, Page, Paging, Slug, VersionNumber


def _no_doubtful_number(time: Any) -> Any:
    """Allows a number only if an upload would also read it as seconds or ms since 1970."""
    try:
        number = float(time)
    except (TypeError, ValueError, OverflowError):
        return time
    if not is_epoch(number):
        raise ValueError("Give ISO 8601, such as 2026-01-01T08:00:00Z, or seconds since 1970")
    return time


class UnitReport(Readings, VersionChoice):
    """New readings of one unit. `version` and `alias` count only in a unit's first report."""

    unit_id: Annotated[Label, Field(min_length=1, max_length=200)]
    values: Values = Field({}, description="By column name. A null changes nothing.")
    states: dict[str, Label] = Field(
        {}, max_length=100, description="Results that are classes, by column name."
    )
    measured_at: Annotated[Moment, BeforeValidator(_no_doubtful_number)] | None = Field(
        None, description="Of two timed readings of a column, the later one counts."
    )
    withdraw: list[Name] = Field([], description="Columns whose earlier reading was wrong.")
    trajectory: Trajectory | None = Field(None, description="With `batches`: its further rows.")
    finished: StrictBool | None = Field(None, description="With `batches`. Null changes nothing.")


OffSpecResults = Annotated[
    list[str], Field(description="The outputs whose results lie outside their `specifications`.")
]


class UnitPrediction(Prediction, WithAlarms):
    unit_id: str
    unit_status: Annotated[Status, Field(description="`fault` if any stage so far shows one.")]
    off_spec_results: OffSpecResults
    is_repeat: Annotated[bool, Field(description="The same report came before: nothing changed.")]


class Unit(BaseModel):
    model: str
    unit_id: str
    version: int
    grade: str | None
    stage: int = Field(description="The latest stage with a reading.")
    status: Status = Field(description="`fault` if any stage so far shows one.")
    has_results: bool = Field(description="Whether a laboratory result has come in.")
    off_spec_results: OffSpecResults = []
    finished: bool | None = Field(description="Null unless it is a batch.")
    stream: str | None = Field(description="The stream that feeds the unit, if any.")
    started_at: datetime
    updated_at: datetime
    values: dict[str, float] = Field(validation_alias=AliasChoices("values", "readings"))
    stages: list[Result] = Field(description="The result at each stage so far, from `values`.")


class RecordedReading(BaseModel):
    column: str
    value: float | None = Field(description="Null where the reading was withdrawn.")
    is_current: bool
    measured_at: datetime | None
    received_at: datetime
    reported_by: str


class Outcome(BaseModel):
    """A laboratory result beside what one stage had predicted."""

    stage: int
    column: str
    observed: float
    predicted: float
    error: float = Field(description="Observed minus predicted.")
    inside_interval: bool


class PlacedRow(BaseModel):
    time: datetime | None
    phase: str | None
    at: float | None = Field(description="Position in the version's bands. Null if skipped.")
    values: dict[str, float | None]


class UnitDetail(Unit):
    trajectory: list[PlacedRow]
    outcomes: list[Outcome]
    history: list[RecordedReading] = Field(description="Every reading, in the order received.")
    bands: list[PhaseBands] | None = Field(
        None, description="A batch's own bands, if an accepted shift has moved the version's."
    )


class UnitSelection(BaseModel):
    version: VersionNumber | None = None
    status: Status | None = None
    stage: int | None = Field(None, ge=0, le=1_000_000)
    grade: str | None = Field(None, max_length=500)
    has_results: bool | None = None
    finished: bool | None = None
    stream: Slug | None = None
    search: str | None = Field(None, max_length=200, description="A part of the unit's id.")
    since: Moment | None = Field(None, description="Started at this time or later.")
    until: Moment | None = Field(None, description="Started before this time.")


class UnitFilter(UnitSelection, Paging):
    pass


class UnitPage(Page[Unit]):
    pass


class UnitsDatasetRequest(UnitSelection, Body):
    model: Slug
    name: Title | None = None


class PlantMovement(Movement):
    stream: Annotated[str | None, Field(description="Null for the version's units.")]


class Health(BaseModel):
    model: str
    version: int
    units: int = Field(description="The number of recent units that the alarm rates cover.")
    expected_alarm_rate: float
    stages: list[StagePerformance]
    movements: list[PlantMovement] = Field(description="With `series`: the plant's drift.")
    retraining_due: bool
    reasons: list[str]
