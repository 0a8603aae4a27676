"""What a stream takes and gives. Plain dicts, like a sample and its answer."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from engine.alarms.results import StandingAlarm
from engine.scoring.results import Caution, Estimate, Result, Values


class Reading(TypedDict):
    """Process values, laboratory results, or both. A time without a zone is UTC."""

    time: datetime
    values: NotRequired[Values]
    grade: NotRequired[str | None]
    withdraw: NotRequired[Sequence[str]]  # outputs whose result at this time was wrong


class Heading(Estimate):
    """Where an output is heading for the material that is now at a stage."""

    stage: int
    column: str
    steps: Annotated[int, Field(description="Until that material reaches the output.")]
    due: Annotated[
        datetime | None, Field(description="Null while the length of a step is unknown.")
    ]


class TimedResult(Result):
    time: datetime
    heading: list[Heading]
    finished_batch: NotRequired[Result]  # the last answer for the batch that ended with this step


class StepResult(TimedResult):
    alarm: Annotated[StandingAlarm | None, Field(description="The first of `alarms`.")]
    alarms: Annotated[list[StandingAlarm], Field(description="The most pressing first.")]


class ReplayResult(StepResult):
    row: int  # of the table, counted from 1


class StepOutcome(TypedDict):
    results: list[StepResult]  # one for each step that the reading completed
    skipped: list[Caution]  # what in the reading was not used, and why
