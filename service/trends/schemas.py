from datetime import datetime
from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from engine import Status
from engine.hosting import Name
from service.streams.schemas import Period
from service.web.fields import Body, Id, RowNumber, StageNumber

Numbers = list[float | None]

_MOST_POINTS = 200_000


class TrendsRequest(Period, Body):
    columns: list[Name] = Field([], max_length=20_000)
    points: int = Field(
        4000, strict=True, ge=100, le=_MOST_POINTS, description="More rows than these are thinned."
    )


class DatasetTrendsRequest(TrendsRequest):
    time_column: Name | None = Field(None, description="By default the fullest column of times.")
    id_column: Name | None = Field(None, description="By default the first named like an id.")
    first_row: RowNumber = Field(1, description="Counted from 1.")
    last_row: RowNumber | None = Field(None, description="Included. By default the dataset's last.")
    rows: Annotated[list[RowNumber], Field(max_length=_MOST_POINTS)] | None = Field(
        None, description="Return only these rows."
    )


class ScoreTrendsRequest(DatasetTrendsRequest):
    dataset_id: Id
    stage: StageNumber | None = None


class Trends(TypedDict):
    """Every list has an entry for each of `rows`. They are in order of time, if there is one."""

    time_column: str | None
    id_column: str | None
    total: Annotated[int, Field(description="How many rows there are in the period.")]
    examined: Annotated[
        int, Field(description="The rows searched for spikes, which is all of them.")
    ]
    rows: Annotated[
        list[int],
        Field(description="Counted from 1. For a stream, its steps: 0 once they are thinned."),
    ]
    times: list[datetime | None] | None
    ids: list[str | None] | None
    values: Annotated[dict[str, Numbers], Field(description="The columns of numbers.")]
    texts: Annotated[dict[str, list[str | None]], Field(description="The other columns.")]


class StatisticTrend(TypedDict):
    values: Numbers
    limits: Numbers


class PredictionTrend(TypedDict):
    values: Numbers
    lower: Numbers
    upper: Numbers


class ResultTrends(Trends):
    """`values` also has the outputs' laboratory results."""

    statuses: Annotated[
        list[Status], Field(description="`insufficient_data` in a stream's thinned history.")
    ]
    modes: Annotated[list[str | None] | None, Field(description="Null with only one mode.")]
    is_in_alarm: Annotated[list[bool] | None, Field(description="Null except for a stream.")]
    is_held: Annotated[
        list[bool] | None,
        Field(description="For a stream: whether any column holds its value through an outage."),
    ]
    is_revised: Annotated[
        list[bool] | None, Field(description="For a stream: whether a revision made the step anew.")
    ]
    statistics: Annotated[dict[str, StatisticTrend], Field(description="t2, spe and residual_t2.")]
    predictions: dict[str, PredictionTrend]
    residuals: Annotated[
        dict[str, PredictionTrend],
        Field(
            description="For a stream: the last result that each step had, less what was expected, "
            "between the residual alarm's limits."
        ),
    ]
    probabilities: Annotated[
        dict[str, dict[str, Numbers]], Field(description="By output and class.")
    ]
