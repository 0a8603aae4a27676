"""The types of samples and results. They are dicts, as objects would cost more than scoring."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Annotated, Literal, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from engine.numerics.arrays import Array, Indices, Mask
from engine.spec.names import listing

Extra = Literal["forecasts", "scores", "contributions", "explanations"]
Status = Literal["normal", "fault", "insufficient_data", "idle"]
Values = Mapping[str, float | None]

JUDGED: tuple[Status, ...] = "normal", "fault"
DEAD_BLOCK = "dead_block"
STUCK_SENSOR = "stuck_sensor"
OUT_OF_RANGE = "out_of_range"


class TrajectoryRow(TypedDict):
    """One moment of a batch. Without a `phase` it has that of the row before."""

    values: Values
    phase: NotRequired[str | None]
    time: NotRequired[datetime | None]


class Sample(TypedDict):
    """The arguments of `Model.score`, for one of a batch."""

    values: Values
    stage: NotRequired[int | None]
    grade: NotRequired[str | None]
    history: NotRequired[Sequence[Values]]
    include: NotRequired[Collection[Extra]]
    trajectory: NotRequired[Sequence[TrajectoryRow] | None]
    finished: NotRequired[bool]


class Estimate(TypedDict):
    """A value in its own units, with a 95% interval."""

    value: float
    lower: float
    upper: float
    off_spec_probability: NotRequired[float]


class Heading(Estimate):
    """Where an output is heading for the material that is now at a stage."""

    stage: int
    column: str
    steps: Annotated[int, Field(description="Until that material reaches the output.")]
    due: Annotated[
        datetime | None, Field(description="Null while the length of a step is unknown.")
    ]


class Classification(TypedDict):
    value: Annotated[str, Field(description="The likeliest class.")]
    probabilities: Annotated[dict[str, float], Field(description="By class. They add up to 1.")]


class Explanation(TypedDict):
    """The parts of one prediction, in the output's units. They add up to it."""

    baseline: Annotated[float, Field(description="With every tag at its usual level.")]
    tags: Annotated[dict[str, float], Field(description="What each adds, the largest first.")]
    bias_update: float


class Statistic(TypedDict):
    value: float
    limit: float
    alarm: bool


class BlockStatistics(TypedDict):
    t2: Statistic | None
    spe: Statistic | None


class Stretch(TypedDict):
    """Where in a batch: by time in the phase, or by maturity."""

    phase: Annotated[str | None, Field(description="Null without a phase column.")]
    start: float
    end: float


_During = Annotated[Stretch, Field(description="For a trajectory: where it tells most.")]


class Contributor(TypedDict):
    column: str
    block: str
    lag: Annotated[int, Field(description="0 for the current reading, 1 for the one before.")]
    share: float
    value: float
    expected: Annotated[float, Field(description="What the other readings imply for this one.")]
    t2: NotRequired[Annotated[float, Field(description="The column's part of T².")]]
    spe: NotRequired[Annotated[float, Field(description="The column's part of SPE.")]]
    during: NotRequired[_During]


class Mover(TypedDict):
    column: str
    block: str
    value: float
    normal: Annotated[float, Field(description="Its normal level.")]
    deviations: Annotated[float, Field(description="From that, signed, in standard deviations.")]
    during: NotRequired[_During]


class MeasuredOutput(TypedDict):
    """Measured against predicted, in the output's units."""

    measured: float
    expected: Annotated[
        float, Field(description="The usual result for those inputs, before any bias update.")
    ]
    lower: Annotated[float, Field(description="The residual alarm's limit.")]
    upper: float


class ResidualCheck(MeasuredOutput):
    time: Annotated[datetime | None, Field(description="That of the result. Null for a unit.")]


class Diagnosis(TypedDict):
    """Of several samples together. Values are their means."""

    samples: int
    block: Annotated[str | None, Field(description="That of the first contributor.")]
    contributors: list[Contributor]
    movers: list[Mover]
    residual: NotRequired[Annotated[MeasuredOutput, Field(description="Of a `residual` alarm.")]]


class Caution(TypedDict):
    code: str
    message: str
    columns: list[str]


FindingKind = Literal[
    "outside_band", "jump", "overrun", "underrun", "skipped_phase", "offset", "noise"
]


class BatchFinding(TypedDict):
    """A tag's readings, or a phase's length, beyond their limits. The numbers are of the worst."""

    kind: FindingKind
    column: Annotated[str, Field(description="A tag, or a name such as `heat length`.")]
    block: str
    during: Stretch
    at: Annotated[float, Field(description="Where in that stretch it was worst.")]
    value: float
    normal: float
    lower: float
    upper: float
    severity: Annotated[float, Field(description="As a multiple of its limit.")]


class BatchProgress(TypedDict):
    batch_id: NotRequired[Annotated[str, Field(description="In a stream.")]]
    phase: Annotated[str | None, Field(description="Null before the first row, or without any.")]
    at: Annotated[float, Field(description="In that phase: by time, or by maturity.")]
    share: Annotated[float, Field(description="Of a usual batch. Only a finished one has 1.")]
    rows: int
    finished: bool


class Result(TypedDict):
    stage: int
    status: Status
    fault: bool | None
    predictions: dict[str, Estimate]
    t2: Statistic | None
    spe: Statistic | None
    residual_t2: Statistic | None
    blocks: dict[str, BlockStatistics]
    fault_block: Annotated[str | None, Field(description="The block of the first contributor.")]
    contributors: list[Contributor]
    movers: NotRequired[  # only a unit that an earlier release recorded lacks it
        Annotated[list[Mover], Field(description="On a fault, the farthest from their levels.")]
    ]
    missing: list[str]
    ignored: list[str]
    warnings: list[Caution]
    mode: NotRequired[
        Annotated[
            str | None,
            Field(
                description="With several operating modes: the name of the sample's. Null if it "
                "is between two, is near none, or cannot be told."
            ),
        ]
    ]
    off_spec_probability: NotRequired[
        Annotated[float, Field(description="That any output ends outside its specification.")]
    ]
    classes: NotRequired[
        Annotated[dict[str, Classification], Field(description="For outputs that are classes.")]
    ]
    forecasts: NotRequired[dict[str, Estimate]]
    scores: NotRequired[list[float]]
    contributions: NotRequired[list[Contributor]]
    explanations: NotRequired[dict[str, Explanation]]
    residuals: NotRequired[
        Annotated[
            dict[str, ResidualCheck],
            Field(description="By output: a unit's result, or the last that a stream has."),
        ]
    ]
    progress: NotRequired[Annotated[BatchProgress, Field(description="With `batches`.")]]
    findings: NotRequired[
        Annotated[list[BatchFinding], Field(description="With `batches`: the worst first.")]
    ]


class Estimates(TypedDict):
    value: Array
    lower: Array
    upper: Array
    off_spec_probability: NotRequired[Array]


class Classifications(TypedDict):
    value: Array  # a name, or None
    probabilities: dict[str, Array]


class Statistics(TypedDict):
    value: Array
    limit: Array
    alarm: Mask


class TableResult(TypedDict):
    """A `Result` in which every value is an array, with an entry for each row.

    Where a row's result has no such number the entry is NaN, and a flag is False.
    """

    stage: Indices
    status: Array
    fault: Mask
    predictions: dict[str, Estimates]
    t2: Statistics
    spe: Statistics
    residual_t2: Statistics
    blocks: dict[str, dict[str, Statistics]]
    fault_block: Array  # a name, or None
    first_contributor: Array  # a column's name, or None
    first_mover: Array  # the same
    missing: Array  # a tuple of columns' names
    warnings: Array  # a tuple of codes
    mode: NotRequired[Array]  # a name, or None
    off_spec_probability: NotRequired[Array]
    classes: NotRequired[dict[str, Classifications]]
    # With `batches` there is an entry for each batch, and these say which it is.
    batch_id: NotRequired[Array]
    first_row: NotRequired[Indices]  # counted from 1
    observed: NotRequired[dict[str, Array]]  # the outputs that the table holds


AdviceStatus = Literal["reachable", "out_of_reach", "outside_limits", "insufficient_data"]


class Advice(TypedDict):
    status: AdviceStatus
    message: str
    stage: Annotated[int, Field(description="The stage whose model was asked.")]
    settings: dict[str, float]
    predictions: Annotated[dict[str, Estimate], Field(description="With those settings.")]
    t2: Statistic | None
    spe: Statistic | None
    residual_t2: Statistic | None
    classes: NotRequired[dict[str, Classification]]
    mode: NotRequired[Annotated[str | None, Field(description="The one whose limits were kept.")]]
    estimated: Annotated[list[str], Field(description="Inputs that were neither read nor set.")]
    ignored: list[str]
    warnings: list[Caution]


def caution(code: str, message: str, columns: list[str] | None = None) -> Caution:
    return {"code": code, "message": message, "columns": columns or []}


def out_of_range(columns: list[str]) -> Caution:
    message = f"Outside the spec's `ranges`, and so taken as missing: {listing(columns)}."
    return caution(OUT_OF_RANGE, message, columns)
