from datetime import datetime
from typing import Annotated, Any, Literal, NotRequired, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    GetPydanticSchema,
    ValidationError,
    ValidatorFunctionWrapHandler,
    model_validator,
    with_config,
)
from pydantic_core import CoreSchema, core_schema
from typing_extensions import TypedDict

from engine import Baselines, Caution, ClassAccuracy, StepResult
from engine.hosting import InputLimits, Label, Movement, Name, Number, to_instant
from service.alarms.schemas import WithAlarms
from service.datasets.schemas import Title
from service.prediction.schemas import Prediction, States, Values, VersionChoice
from service.runs.parts import Span
from service.runtime.errors import invalid_request
from service.streams.paths import PATH, keys_of
from service.values.numbers import DecimalMark
from service.values.qualities import QualityScheme
from service.values.stamps import DateOrder
from service.web.bulk import BulkBody
from service.web.fields import LARGEST_INTEGER, Body, Id, LocalTime, Moment, Page, Paging, Slug

Delay = Annotated[int, Field(strict=True, ge=1, le=InputLimits.alarm_delay_steps)]
StreamStatus = Literal[
    "stopped", "silent", "alarm", "waiting", "idle", "insufficient_data", "normal"
]
Path = Annotated[str, Field(pattern=PATH, max_length=200)]
Template = Annotated[str, Field(pattern=r"^[^{}]*(\{[^{}]+\}[^{}]*)+$", max_length=200)]

_LATE = Field(description="How many readings came late, and will revise the stream.")


class PayloadPaths(Body):
    """Where a JSON message keeps its parts: keys joined by dots, with `*` for each item of a list
    or an object. What is not given, or not found in a message, is detected."""

    value: Path | None = Field(None, description="A value, or an object of values: `tags.*.val`.")
    name: Path | None = Field(None, description="By default the key at the last `*`, or the topic.")
    time: Path | None = None
    quality: Path | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.name and not self.value:
            raise ValueError("`name` needs `value`")
        for part in ("name", "time", "quality"):
            if keys_of(getattr(self, part)).count("*") > keys_of(self.value).count("*"):
                raise ValueError(f"`{part}` may have no more `*` than `value`")
        return self


class StreamSettings(VersionChoice):
    model: Slug
    interval_seconds: Annotated[Number, Field(ge=0.001, le=1e8)] | None = Field(
        None,
        description="Steps lie on the clock's grid, and hold each tag's last value. Without it, "
        "each reading that holds a process input is one step.",
    )
    max_gap_seconds: Annotated[Number, Field(ge=0)] | None = Field(
        None, description="A longer silence is not filled with steps. By default 300 intervals."
    )
    tags: dict[Name, Name] = Field(
        {},
        max_length=20_000,
        description="The model's column for a source's name, where they differ.",
    )
    name_template: Template | None = Field(
        None,
        description="A source's name, for line protocol and MQTT: from `{field}`, `{measurement}`, "
        "`{topic}` and any of a line's tags, such as `{id}`. By default `{field}`.",
    )
    payload: PayloadPaths | None = None
    timezone: Title | None = Field(None, description="For times without an offset: Europe/Oslo.")
    date_order: DateOrder | None = Field(None, description="As in 01/02/03.")
    decimal: DecimalMark | None = Field(None, description="The mark in numbers that come as text.")
    quality_scheme: QualityScheme | None = Field(None, description="What quality codes mean.")
    good_qualities: list[Name] = Field(
        [], max_length=50, description="Words or codes that are good, beside the usual ones."
    )
    on_delay_steps: Delay | None = Field(
        None, description="On-delay: consecutive steps over a limit to alarm. By default 2."
    )
    off_delay_steps: Delay | None = Field(
        None, description="Off-delay: consecutive steps under the limit to clear. By default 3."
    )
    silence_seconds: Annotated[Number, Field(ge=1, le=1e10)] | None = Field(
        None,
        description="So long without a process reading raises an alarm. By default 10 steps, "
        "and at least 15 seconds.",
    )
    is_bias_frozen: bool = Field(
        False,
        description="The bias update learns nothing from the results that come meanwhile. They "
        "are still stored, and compared with their predictions.",
    )
    revision_days: Annotated[Number, Field(ge=0, le=3650)] = Field(
        35,
        description="Readings and results that are up to so far behind the stream revise it. "
        "With 0 none do.",
    )


class Stream(BaseModel):
    name: str
    model: str
    version: int | None = Field(description="Null where it follows `alias`.")
    alias: str | None
    interval_seconds: float | None
    max_gap_seconds: float | None
    tags: dict[str, str]
    name_template: str | None
    payload: PayloadPaths | None
    timezone: str | None
    date_order: DateOrder | None
    decimal: DecimalMark | None
    quality_scheme: QualityScheme | None
    good_qualities: list[str]
    on_delay_steps: int | None
    off_delay_steps: int | None
    is_bias_frozen: bool
    silence_seconds: float | None
    revision_days: float
    status: StreamStatus = Field(
        description="The first of these that applies. `waiting` means that it has no step yet."
    )
    stop_reason: str | None = Field(description="Why a `stopped` stream refuses readings.")
    is_revising: bool = Field(description="Whether late data has yet to be worked in.")
    movement: Movement | None = Field(description="Null without `series`.")
    unit_id: str | None = Field(description="With `batches`: the unit of its latest batch.")
    created_at: datetime
    created_by: str
    steps: int = Field(description="All steps so far, including those no longer kept.")
    last_step_at: datetime | None = Field(description="By the readings' times.")
    last_received_at: datetime | None = Field(description="When new data last came (server time).")
    last_version: int | None = Field(description="The version that took the last reading.")


class StreamPage(Page[Stream]):
    pass


@with_config(ConfigDict(extra="forbid"))
class StreamReading(TypedDict):
    """A reading with only outputs is a laboratory result, and `time` is its sampling time."""

    time: Annotated[LocalTime, Field(description="Without an offset, in the stream's `timezone`.")]
    values: NotRequired[Annotated[Values, Field(description="By name. Null means missing.")]]
    states: NotRequired[States]
    grade: NotRequired[Annotated[Label | None, Field(description="It holds until it is changed.")]]
    withdraw: NotRequired[
        Annotated[list[Name], Field(description="Outputs whose result at this time was wrong.")]
    ]


def _or_its_fault(reading: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """A bad reading becomes an `InvalidError` in the list, and so cannot fail the others."""
    try:
        return validate(reading)
    except ValidationError as error:
        faults = error.errors(include_input=False)
    values = reading.get("values") if isinstance(reading, dict) else None
    if isinstance(values, dict) and (texts := {n: v for n, v in values.items() if type(v) is str}):
        # How a number is written depends on the stream, so the text is read later.
        rest = _or_its_fault(reading | {"values": values | dict.fromkeys(texts)}, validate)
        return rest | {"values": rest["values"] | texts} if isinstance(rest, dict) else rest
    return invalid_request({**fault, "loc": fault["loc"] or ("reading",)} for fault in faults)


def _plainly_first(kind: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
    """A sound reading is read straight from the JSON, which a wrapping function would prevent."""
    forgiving = core_schema.no_info_wrap_validator_function(_or_its_fault, handler(kind))
    return core_schema.union_schema([handler(kind), forgiving], mode="left_to_right")


class ReadingsRequest(BulkBody):
    listed = "readings"

    readings: list[Annotated[StreamReading, GetPydanticSchema(_plainly_first)]] = Field(
        description="In the order in which they became known."
    )


class StreamResult(Prediction, StepResult, WithAlarms):  # type: ignore[misc]
    pass


class Skipped(Caution):
    """What was not used of one reading, and why."""

    index: Annotated[int, Field(description="In `readings`, counted from 0.")]


class ReadingsAnswer(TypedDict):
    results: Annotated[list[StreamResult], Field(description="One for each completed step.")]
    skipped: list[Skipped]
    late: NotRequired[Annotated[int, _LATE]]


class SkipCount(BaseModel):
    code: str
    count: int
    message: str = Field(description="The latest message with this code.")
    last_at: datetime


class Receipt(BaseModel):
    steps: int = Field(description="The number of completed steps.")
    skipped: list[SkipCount]
    late: Annotated[int, _LATE] = Field(0, exclude_if=lambda count: not count)


class Tag(BaseModel):
    """A tag and its last value. If that was missing or bad, `value` and `text` are null."""

    name: str = Field(description="The tag's name at its source.")
    column: str | None = Field(description="Null if the model does not know it.")
    suggestion: str | None = Field(description="For an unknown name, a likely `lacking` column.")
    value: float | None
    text: str | None
    time: datetime = Field(description="The value's own time stamp.")
    received_at: datetime
    age_seconds: float = Field(description="From `time` until now.")


class TagOverview(BaseModel):
    unknown: list[str] = Field(description="Names that have come, and that the model lacks.")
    lacking: list[str] = Field(description="The model's columns for which nothing has come.")
    tags: list[Tag]
    skipped: list[SkipCount] = Field(description="What could not be used, since the stream began.")
    warnings: list[str] = Field(description="Of sources' clocks, and of too many unknown names.")


class StreamResultPage(Page[StreamResult]):
    pass


class Period(BaseModel):
    since: Moment | None = Field(None, description="At this time or later.")
    until: Moment | None = Field(None, description="Before this time.")

    @property
    def span(self) -> Span:
        given = self.model_dump(include={"since", "until"}, exclude_none=True)
        return Span(**{name: to_instant(time) for name, time in given.items()})


class PeriodPaging(Period, Paging):
    newest_first: bool = False


class ResultPaging(PeriodPaging):
    revised: bool = Field(False, description="As they are with the data that has come late.")
    set_aside: bool = Field(False, description="Only those that a rewind has set aside.")


class RewindRequest(Body):
    to: LocalTime = Field(description="Without an offset, in the stream's `timezone`.")


class LabResult(BaseModel):
    time: datetime = Field(description="When the sample was drawn.")
    unit_id: str | None = Field(description="With `batches`: the unit of the result's batch.")
    column: str
    value: float | None = Field(description="Null where the result was withdrawn.")
    class_name: str | None = Field(None, description="For a class, whose number is `value`.")
    is_current: bool
    is_set_aside: bool = Field(description="By a rewind.")
    received_at: datetime
    reported_by: str


class LabResultPage(Page[LabResult]):
    pass


class StreamDatasetRequest(Period, Body):
    stream: Slug
    name: Title | None = None


class ReplayRequest(VersionChoice):
    dataset_id: Id
    result_delay_steps: int = Field(
        1,
        strict=True,
        ge=1,
        le=InputLimits.result_delay_steps,
        description="From a result's own step to the first whose bias it updates. At 1 it comes "
        "with its own row, so an intermediate result is an input there.",
    )
    result_every: int = Field(
        1,
        strict=True,
        ge=1,
        le=LARGEST_INTEGER,
        description="Reveal only every nth result. Errors are still computed against all.",
    )
    save_as: Title | None = Field(
        None, description="Keep each step's answer, as a dataset of this name."
    )


class ReplayErrors(BaseModel):
    count: int = Field(description="Predictions that have a laboratory result to compare with.")
    rmse: float
    bias: float = Field(description="The mean of observed minus predicted.")
    r2: float | None = Field(description="Against the mean of those results.")
    coverage: float = Field(description="The share of results in their 95% prediction interval.")
    baseline_rmse: Baselines = Field(description="Simple rules' RMSE, from the revealed results.")


class Replay(BaseModel):
    model: str
    version: int
    dataset_id: str
    steps: int
    repeated_rows: int = Field(
        description="Rows that were no steps, because an earlier row has the same time. A stream "
        "skips those too."
    )
    fault_rate: float | None = Field(description="The share of monitored steps with a fault.")
    alarm_rate: float = Field(description="The share of all steps with an active alarm.")
    alarm_spells: int = Field(description="How often an alarm was raised, with none accepted.")
    outputs: dict[str, ReplayErrors]
    classes: dict[str, ClassAccuracy] = {}
    saved_dataset_id: str | None
