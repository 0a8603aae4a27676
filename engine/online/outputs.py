"""What events give: the answers that callers get, and what a host needs in order to store them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, NamedTuple, NotRequired, cast

from pydantic import Field
from typing_extensions import TypedDict

from engine.batches.scorer import BatchScore
from engine.batches.shifts import Shift
from engine.errors import SampleError
from engine.monitors.base import Topic
from engine.numerics.caching import cached_property
from engine.online.alarms import ActiveAlarm, StandingAlarm
from engine.online.events import Tags
from engine.online.resampler import TimeStep
from engine.predictors.bias_update import PredictionRecord
from engine.scoring.answers import Score
from engine.scoring.results import Caution, Heading, ResidualCheck, Result, TrajectoryRow, caution
from engine.series.clock import to_time
from engine.spec.names import listing

MOST_WAITING = 5000
_REASONS = {
    "far_future": "Its time is far ahead of both the clock and the stream.",
    "nothing_known": "It has no value for any of the model's columns.",
    "late_or_repeated": "The stream has already reached this time. Without `interval_seconds`, "
    "the tags of one time must come together.",
    "repeated_result": "The stream already has this result.",
    "no_such_result": "The stream has no result at exactly that time to withdraw.",
    "no_step_for_result": "The stream has no running step at that time, so nothing is learnt.",
    "result_too_old": "Too many later results have been learnt for this one to change anything.",
    "impossible_result": "It is an error code, or absurdly far from all of the history's results, "
    "so nothing is learnt.",
    "too_many_waiting": f"{MOST_WAITING:,} results are already waiting for their steps.",
}


class StepResult(Result):
    time: datetime
    heading: list[Heading]
    held: NotRequired[
        Annotated[list[str], Field(description="Columns that hold a value through an outage.")]
    ]
    finished_batch: NotRequired[Result]  # the last answer for the batch that ended with this step
    alarm: Annotated[StandingAlarm | None, Field(description="The first of `alarms`.")]
    alarms: Annotated[list[StandingAlarm], Field(description="The most pressing first.")]


class ReplayResult(StepResult):
    row: int  # of the table, counted from 1


class StepOutcome(TypedDict):
    results: list[StepResult]  # one for each step that the reading completed
    skipped: list[Caution]  # what in the reading was not used, and why


class StreamBatch(NamedTuple):
    """What a host may know of a stream's batch."""

    id: str
    began: int
    constants: Tags
    grade: str | None
    accepted: Collection[str]
    is_over: bool


@dataclass
class UnitOutput:
    scores: Sequence[Score]  # of each stage so far
    alarms: list[ActiveAlarm]
    unjudged: Collection[Topic] = ()  # alarms that stay as they are
    residuals: dict[str, ResidualCheck] = field(default_factory=dict)
    # The rest is for a stream's batch: what it is called, and what the step added to it.
    batch: str = ""
    grade: str | None = None
    is_new: bool = False
    row: TrajectoryRow | None = None
    constants: Tags = field(default_factory=dict)
    so_far: StreamBatch | None = None

    @cached_property
    def stages(self) -> list[Result]:
        return [self.answer(score) for score in self.scores]

    @property
    def shift(self) -> Shift | None:
        """The accepted shift that a batch is judged by, once it has rows."""
        last = self.scores[-1]
        return (
            last.batch.state.shift
            if isinstance(last, BatchScore) and last.batch.state.rows
            else None
        )

    def answer(self, score: Score) -> Result:
        result = score.answer()
        if self.residuals and score is self.scores[-1]:
            result["residuals"] = self.residuals
        if self.batch:
            result["progress"]["batch_id"] = self.batch
        return result


class StepOutput(NamedTuple):
    step: TimeStep
    result: StepResult
    record: PredictionRecord | None  # None without a bias update
    alarms: list[ActiveAlarm]  # the stream's own, without its batch's
    has_dead_block: bool = False
    finished: UnitOutput | None = None  # the batch that ended with the step
    running: UnitOutput | None = None

    @property
    def status(self) -> str:
        """That of the stream, for which a block without readings is too little."""
        return "insufficient_data" if self.has_dead_block else self.result["status"]


class Output(NamedTuple):
    """What one event gave."""

    steps: Sequence[StepOutput] = ()
    skipped: Sequence[Caution] = ()
    is_news: bool = False  # whether a reading told anything new of the process
    unit: UnitOutput | None = None
    shift: dict[str, float] = {}  # noqa: RUF012 (of an acceptance, by column)
    measured: Sequence[object] = ()  # for an `Acceptance` that repeats a batch's, after its id

    def checked(self) -> "Output":
        """For callers who want an error, and not a note, when a reading cannot be used."""
        for note in self.skipped:
            if note["code"] == "invalid_reading":
                raise SampleError(note["message"])
        return self


def skipped(code: str, columns: Iterable[str] = ()) -> Caution:
    return caution(code, _REASONS[code], list(columns))


def late(names: Iterable[str], is_on_grid: bool) -> Caution:
    if not is_on_grid:
        return skipped("late_or_repeated")
    message = (
        f"The stream already has {listing(names, 3) or 'a grade'} for this time, or a later one."
    )
    return caution("late_or_repeated", message, [])


def step_result(
    result: Result, step: TimeStep, heading: list[Heading], alarms: Iterable[ActiveAlarm]
) -> StepResult:
    found, listed = cast(StepResult, result), [each.summary for each in alarms]
    found["time"], found["heading"] = to_time(step.time), heading
    if "classes" in result:  # whose indicators are not for callers
        found["heading"] = [each for each in heading if each["column"] in result["predictions"]]
    found["alarm"], found["alarms"] = listed[0] if listed else None, listed
    if step.held:
        found["held"] = list(step.held)
    return found


def unshared(result: StepResult) -> StepResult:
    """For a caller who may change it, since neighbouring steps share their `residuals`."""
    if checks := result.get("residuals"):
        result["residuals"] = {name: check.copy() for name, check in checks.items()}
    return result
