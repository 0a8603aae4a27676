from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field, StringConstraints, field_validator
from typing_extensions import TypedDict

from engine import AlarmKind, Diagnosis, StandingAlarm
from engine.hosting import Number
from service.web.fields import Body, Moment, Page, Paging, Remark, Slug

Action = Literal[
    "acknowledge", "shelve", "unshelve", "accept", "undo_acceptance", "record_cause", "remove_cause"
]
Words = Annotated[Remark, StringConstraints(strip_whitespace=True, min_length=1)]

_LONGEST_SHELVING = 90 * 86_400


class AlarmState(StandingAlarm):
    """An alarm's state at the time of the answer."""

    id: str
    is_acknowledged: bool
    is_shelved: bool


class WithAlarms(TypedDict):
    alarm: Annotated[AlarmState | None, Field(description="The first of `alarms`.")]
    alarms: Annotated[list[AlarmState], Field(description="The active alarms, worst kind first.")]


class RecordedCause(BaseModel):
    """What an engineer has written about an alarm."""

    alarm_id: str
    cause: str
    remedy: str | None
    kind: AlarmKind
    stream: str | None
    unit_id: str | None
    model: str
    version: int
    columns: list[str]
    started_at: datetime
    recorded_at: datetime
    recorded_by: str
    is_alarm_deleted: bool = Field(description="Whether the alarm went with its stream or unit.")


class Resemblance(RecordedCause):
    similarity: float = Field(description="From 0.75 to 1. It is not a probability.")


class Alarm(BaseModel):
    """Times are the readings' own for a stream, and the server's for silence and for units."""

    id: str
    kind: AlarmKind
    stream: str | None
    unit_id: str | None
    model: str
    version: int
    block: str | None
    columns: list[str] = Field(description="The columns to check, largest contributor first.")
    is_active: bool = Field(description="Whether the alarm condition is still present.")
    is_found_late: bool = Field(
        description="Whether a revision found it in the past. Nobody was told of it."
    )
    started_at: datetime
    since: datetime = Field(description="When it last became active.")
    ended_at: datetime | None
    spells: int = Field(description="How often it became active before it was acknowledged.")
    peak: float = Field(description="A multiple of the limit; for `off_spec`, a probability.")
    peak_at: datetime
    is_acknowledged: bool
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    is_shelved: bool
    shelved_until: datetime | None
    accepted_at: datetime | None
    cause: str | None = Field(description="As recorded for this alarm.")
    remedy: str | None
    resembles: list[Resemblance] = Field(
        description="Up to five recorded alarms of the model that are like it, the closest first."
    )
    is_new: bool = Field(description="Whether it resembles no recorded alarm.")


class AlarmAction(BaseModel):
    action: Action
    done_at: datetime
    done_by: str
    reason: str | None
    shelved_until: datetime | None


class AlarmDetail(Alarm):
    diagnosis: Diagnosis | None = Field(
        description="For `process` and `residual`: of its longest activation."
    )
    accepted_shift: dict[str, float] | None = Field(
        description="How far its acceptance moved each column's normal level."
    )
    actions: list[AlarmAction] = Field(description="The oldest first.")


class AlarmEvent(BaseModel):
    """An alarm's start or end, as sent by webhook, MQTT and server-sent events."""

    id: str = Field(description="The same in every attempt to deliver it.")
    type: Literal["alarm.started", "alarm.ended"]
    timestamp: datetime = Field(description="By the server's clock.")
    data: Alarm


class AlarmPage(Page[Alarm]):
    pass


class AlarmFilter(Paging):
    stream: Slug | None = None
    model: Slug | None = None
    unit_id: str | None = Field(None, max_length=200)
    kind: AlarmKind | None = None
    is_active: bool | None = None
    is_acknowledged: bool | None = None
    is_shelved: bool | None = None
    is_found_late: bool | None = None
    since: Moment | None = Field(None, description="Not ended before this time.")
    until: Moment | None = Field(None, description="Started before this time.")


class ActionRequest(Body):
    reason: Remark | None = None


class ShelveRequest(ActionRequest):
    seconds: Annotated[Number, Field(ge=1, le=_LONGEST_SHELVING, description="90 days at most.")]


class AcceptRequest(Body):
    reason: Words


class CauseRequest(Body):
    cause: Words
    remedy: Remark | None = Field(None, description="An empty one is none.")

    @field_validator("remedy")
    @classmethod
    def _none_if_empty(cls, remedy: str | None) -> str | None:
        return (remedy or "").strip() or None


class CauseFilter(Paging):
    model: Slug | None = None


class CausePage(Page[RecordedCause]):
    pass
