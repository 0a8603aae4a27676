"""Field types and base classes that the schemas of several features share."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, Generic, Self, TypeVar

import sqlalchemy as sa
from fastapi import Header
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from service.runtime.database import Query

Item = TypeVar("Item")

LARGEST_INTEGER = 2**31 - 1


def _in_range(time: datetime) -> datetime:
    if not 1000 <= time.year <= 9000:
        raise ValueError("The year must lie between 1000 and 9000")
    return time


def _in_utc(time: datetime) -> datetime:
    _in_range(time)
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _no_bare_number(time: Any) -> Any:
    """Seconds, milliseconds and 20260101 cannot be told apart for certain."""
    if not isinstance(time, str) or not time[1:].count("-"):
        raise ValueError("Give the time as ISO 8601, such as 2026-01-01T08:00:00Z")
    return time


Moment = Annotated[datetime, AfterValidator(_in_utc)]
IsoTime = Annotated[Moment, BeforeValidator(_no_bare_number)]
LocalTime = Annotated[datetime, AfterValidator(_in_range), BeforeValidator(_no_bare_number)]
Slug = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length=100)]
Id = Annotated[str, Field(min_length=1, max_length=64)]
Remark = Annotated[str, Field(max_length=2000)]
IdempotencyKey = Annotated[str, Header(alias="Idempotency-Key", max_length=200)]
StageNumber = Annotated[int, Field(strict=True, ge=0, le=1_000_000)]
RowNumber = Annotated[int, Field(strict=True, ge=1, le=LARGEST_INTEGER)]
VersionNumber = Annotated[int, Field(ge=1, le=LARGEST_INTEGER)]
StrictVersionNumber = Annotated[int, Field(strict=True, ge=1, le=LARGEST_INTEGER)]


class Body(BaseModel):
    """A request. A misspelt field is refused, where ignoring it would change the answer."""

    model_config = ConfigDict(extra="forbid")


class Paging(BaseModel):
    limit: int = Field(100, ge=1, le=1000)
    offset: int = Field(0, ge=0, le=LARGEST_INTEGER)


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    total: int = Field(description="The number of items on all pages together.")

    @classmethod
    def of(
        cls,
        connection: sa.Connection,
        query: Query,
        paging: Paging,
        complete: Callable[[Sequence[Any]], Sequence[Any]] = list,
    ) -> Self:
        """`complete` may add fields to the page's rows."""
        count = sa.select(sa.func.count()).select_from(query.order_by(None).subquery())
        rows = connection.execute(query.limit(paging.limit).offset(paging.offset)).mappings()
        return cls.model_validate(
            {"items": complete(rows.all()), "total": connection.scalar(count)}
        )
