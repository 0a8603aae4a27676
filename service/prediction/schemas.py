from typing import Annotated, Final, NotRequired, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    StrictBool,
    WithJsonSchema,
    model_validator,
    with_config,
)
from pydantic_core import core_schema
from typing_extensions import TypedDict

from engine import Advice, ClassAccuracy, Explanation, Extra, PhaseBands, Result, Status
from engine.hosting import InputLimits, Label, Name, NormalRange, Number
from service.web.bulk import BulkBody
from service.web.fields import Body, Id, IsoTime, RowNumber, Slug, StageNumber, StrictVersionNumber

JUDGED: tuple[Status, ...] = "normal", "fault"
STATISTICS: Final = "t2", "spe", "residual_t2"

_READING = core_schema.union_schema(
    [
        core_schema.float_schema(strict=True, allow_inf_nan=False),
        core_schema.bool_schema(strict=True),
        core_schema.str_schema(strict=True, pattern=r"^\d{4}-\d\d-\d\d", max_length=50),  # a time
    ],
    mode="left_to_right",
    custom_error_type="finite_number",
)
# Published as a number, since generated clients handle a union badly.
Value = Annotated[float, GetPydanticSchema(lambda *_: _READING), WithJsonSchema({"type": "number"})]
Values = dict[str, Value | None]
States = Annotated[
    dict[str, Label],
    Field(
        max_length=100, description="Text readings: for the conditions in `running`, and classes."
    ),
]
History = Annotated[
    list[Values], Field(max_length=1000, description="Earlier `values`, oldest first.")
]


class VersionChoice(Body):
    version: StrictVersionNumber | None = None
    alias: Slug | None = Field(None, description="By default `production`.")

    @model_validator(mode="after")
    def _not_both(self) -> Self:
        if self.version and self.alias:
            raise ValueError("Give `version` or `alias`, not both")
        return self


class Readings(Body):
    values: Values = Field(description="By column name. Null or absent means missing.")
    grade: Label | None = None
    history: History | None = None


@with_config(ConfigDict(extra="forbid"))
class TrajectoryRow(TypedDict):
    """One time point of a batch's trajectory."""

    values: Values
    phase: NotRequired[Annotated[Label | None, Field(description="By default as a row earlier.")]]
    time: NotRequired[
        Annotated[IsoTime | None, Field(description="By default one usual interval later.")]
    ]
    states: NotRequired[States]


Trajectory = Annotated[
    list[TrajectoryRow],
    Field(max_length=InputLimits.batch_rows, description="With `batches`: oldest first."),
]


class Sample(Readings):
    trajectory: Trajectory | None = None
    finished: StrictBool = Field(False, description="Whether the batch has had its last row.")
    states: States | None = None
    stage: StageNumber | None = Field(None, description="By default the latest one measured.")
    sample_id: Label | None = None
    include: list[Extra] | None = None


class Scoring(VersionChoice):
    is_trial: bool = Field(
        False, description="Marks a what-if, which the prediction metrics do not count."
    )


class PredictRequest(Sample, Scoring):
    pass


class BatchRequest(Scoring, BulkBody):
    listed = "samples"

    samples: list[Sample]
    stage: StageNumber | None = Field(None, description="For samples that name none.")
    include: list[Extra] | None = Field(None, description="For samples that name none.")


class Prediction(Result):
    model: str
    version: int
    sample_id: str | None


class BatchPrediction(TypedDict):
    results: list[Prediction]


class Bounds(Body):
    lower: Number | None = None
    upper: Number | None = None


class AdviceRequest(Readings, VersionChoice):
    targets: dict[Name, Number] = Field(description="The wanted value of each output that matters.")
    adjustable: dict[Name, Bounds] = Field(max_length=100, description="The columns to set.")


class SettingsAdvice(Advice):
    model: str
    version: int


class NormalBands(TypedDict):
    phases: list[PhaseBands]


class NormalRanges(TypedDict):
    columns: dict[str, NormalRange]


class ComparisonRequest(Body):
    dataset_id: Id
    versions: list[StrictVersionNumber] = Field(min_length=1, max_length=20)


class DiagnosisRequest(VersionChoice):
    dataset_id: Id
    first_row: RowNumber = Field(1, description="Counted from 1.")
    last_row: RowNumber | None = Field(None, description="Included. By default the dataset's last.")


class ExplanationRequest(VersionChoice):
    dataset_id: Id
    row: RowNumber = Field(description="Counted from 1.")
    stage: StageNumber | None = Field(None, description="By default the latest one measured.")


class RowExplanations(BaseModel):
    explanations: dict[str, Explanation]


class OutputErrors(BaseModel):
    count: int = Field(description="Predictions that have a laboratory result to compare with.")
    rmse: float
    bias: float = Field(description="The mean of observed minus predicted.")
    coverage: float = Field(description="The share of results in their 95% prediction interval.")
    rmsecv: float | None = Field(description="The cross-validated RMSE, for comparison.")


class StagePerformance(BaseModel):
    stage: int
    samples: int = Field(description="Samples with enough readings to be monitored.")
    alarm_rate: float | None
    outputs: dict[str, OutputErrors]
    classes: dict[str, ClassAccuracy] = {}


class VersionPerformance(BaseModel):
    version: int
    stages: list[StagePerformance]


class Comparison(BaseModel):
    model: str
    dataset_id: str
    versions: list[VersionPerformance]
