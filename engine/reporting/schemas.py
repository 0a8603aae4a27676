"""The shapes of a model's summary."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from engine.nonlinear.stacking import Family


class Notice(BaseModel):
    """Something that the reader should know, with a stable code."""

    code: str
    message: str
    columns: list[str] = []
    rows: list[int] | None = Field(None, description="Those that the message lists, from 1.")


class Baselines(BaseModel):
    """One figure for each simple rule, on the same rows as the model's."""

    mean: float | None
    grade_mean: float | None = Field(description="Null without grades.")
    last_result: float | None = Field(description="Repeating the result before, however recent.")


class NonlinearSummary(BaseModel):
    """What `nonlinear` has proved for one output."""

    transform: Literal["log"] | None
    power_law: bool = Field(description="Whether some inputs enter by their logarithms too.")
    families: dict[Family, float] = Field(description="The weight of each that was kept.")
    spread_varies: bool = Field(description="Whether the interval's width follows the inputs.")
    linear_rmsecv: float | None = Field(description="Of the linear part alone.")


class OutputAccuracy(BaseModel):
    r2: float | None = Field(description="Share of variance explained in the training rows.")
    q2: float | None = Field(description="The same in held-out rows.")
    rmsecv: float | None = Field(description="Root mean square of the held-out errors.")
    interval: float = Field(description="Half the width of a complete sample's 95% interval.")
    baseline_rmsecv: Baselines | None = None
    nonlinear: NonlinearSummary | None = Field(None, description="With `nonlinear`.")


class CalibrationBin(BaseModel):
    """The results at which one class's probability lay in one tenth of the range."""

    name: str = Field(description="The class.")
    count: int
    predicted: float = Field(description="Their mean probability of that class.")
    observed: float = Field(description="The share of them that were of that class.")


class ClassAccuracy(BaseModel):
    """Predicted classes against the results."""

    names: list[str] = Field(description="The classes, in the order of `counts` and `confusion`.")
    counts: list[int] = Field(description="The results of each class.")
    confusion: list[list[int]] = Field(description="Observed classes x predicted classes.")
    accuracy: float = Field(description="The share of results that were of the likeliest class.")
    baseline_accuracy: float = Field(description="That of always naming the commonest class.")
    log_loss: float = Field(description="The mean of -ln of the observed class's probability.")
    baseline_log_loss: float = Field(description="That of always giving the classes' shares.")
    auc: float | None = Field(
        description="The area under the ROC curve of each class against the rest, averaged. Null "
        "if all results are of one class."
    )
    calibration: list[CalibrationBin]


class MethodScore(BaseModel):
    method: str
    components: int
    q2: float | None
    per_response: bool | None = Field(None, description="Each output has a fit of its own.")
    folds: int | None = Field(
        None,
        description="If it was dropped as clearly behind: after how many. `q2` is then estimated "
        "from its error beside the leader's in those.",
    )


class StageLimits(BaseModel):
    t2: float | None
    spe: float | None
    residual_t2: float | None


class StageSummary(BaseModel):
    stage: int
    method: str
    blocks: list[str] = Field(description="The blocks that the stage knows.")
    components: int
    monitor_components: int
    q2: float | None = Field(description="Pooled over the autoscaled outputs.")
    outputs: dict[str, OutputAccuracy]
    comparison: list[MethodScore] = Field(description="`pls` is the one unblocked model.")
    limits: StageLimits
    held_out_alarm_rate: float
    abnormal_rows: list[int] = Field(description="Counted from 1, the worst first, 100 at most.")
    per_response: bool | None = Field(None, description="Each output has a fit of its own.")
    baseline_q2: Baselines | None = None
    classes: dict[str, ClassAccuracy] = Field({}, description="In held-out rows.")


class BlockDelay(BaseModel):
    block: str
    delay_steps: int = Field(description="The lag at which the block tells most.")
    delay_seconds: float | None
    window_steps: int = Field(description="Over how many lags its effect is spread.")
    error_without_delay: float | None = Field(
        description="The held-out error with the block at lag 0, over that with its delay."
    )
    column: str | None = Field(None, description="If the delay is that of this tag alone.")


class OutputDynamics(BaseModel):
    """Errors are forward in time: of the last results, by a fit to those before them."""

    results: int = Field(description="Those that were learnt from.")
    delays: list[BlockDelay] = Field(description="A block that adds nothing can be absent.")
    earliest_lag: int = Field(description="If above 0, the output is known so many steps ahead.")
    deepest_lag: int
    feedback_gain: float = Field(
        description="The share of a result's surprise that is still heeded at the next result."
    )
    tested_results: int
    rmse: float = Field(description="With dynamics, and feedback from every earlier result.")
    rmse_without_feedback: float
    rmse_static: float = Field(description="With neither feedback nor any lag.")
    baseline_rmse: Baselines


class StageDynamics(BaseModel):
    stage: int
    outputs: dict[str, OutputDynamics]


class SeriesSummary(BaseModel):
    step_seconds: float | None = Field(description="Null where each row is a step.")
    runs: int = Field(description="Stretches of the history between its breaks.")
    max_delay_steps: int = Field(description="The longest delay that was looked for.")
    usual_throughput: float | None = Field(
        None, description="With a `throughput_column`: the flow at which all delays are stated."
    )
    stages: list[StageDynamics]


class SetAsidePeriod(BaseModel):
    """Both ends are included."""

    cause: Literal["shutdown", "upset", "frozen_sensor"]
    first_row: int = Field(description="Counted from 1.")
    last_row: int
    rows: int
    start: datetime | None = Field(description="Null where the table has no times.")
    end: datetime | None
    first_id: str | None = Field(description="Null where it has no column of ids.")
    last_id: str | None
    columns: list[str] = Field(description="Those that mark it, the most telling first.")
    keeps_other_columns: bool = Field(description="Only the readings of `columns` were left out.")


class Sensitivity(BaseModel):
    """The smallest shift in one reading that raises the flag in 90% of complete samples."""

    shift: float = Field(description="In the column's own units.")
    deviations: float = Field(description="In its standard deviations, outliers apart.")


class MarkingTag(BaseModel):
    column: str
    level: float = Field(description="Its mean in the mode.")
    spread: float = Field(description="Its standard deviation there.")
    overall_level: float = Field(description="Its mean over the whole history.")


class ModeSummary(BaseModel):
    """An operating mode. With grades, its levels are those of the first."""

    name: str
    rows: int
    visits: int = Field(description="How often the plant entered it.")
    first_row: int = Field(description="Counted from 1.")
    last_row: int
    marked_by: list[MarkingTag] = Field(description="The tags that tell it from the other modes.")
    limits: StageLimits = Field(description="At the last stage.")
    sensitivity: dict[str, Sensitivity]


class PhaseSummary(BaseModel):
    """A length outside the shortest and the longest is a finding. With grades, these span all."""

    phase: str | None = Field(description="A usual second visit is named like `heat (2)`.")
    batches: int = Field(description="Those that have it.")
    progress_by: str = Field(description="`rows`, `seconds`, or a column's name.")
    parts: int = Field(description="0 where no block covers it.")
    usual_length: float
    shortest_length: float
    longest_length: float
    sensitivity: dict[str, Sensitivity] | None = Field(
        None, description="By tag: the smallest offset through the phase that 90% of batches show."
    )


class RunningIntervals(BaseModel):
    stage: int
    phase: str | None
    parts_done: int
    outputs: dict[str, float] = Field(description="Half the width of each 95% interval.")


class BatchesSummary(BaseModel):
    time_unit: str = Field(description="Of lengths: `rows`, `seconds`, or a column's name.")
    phases: list[PhaseSummary]
    truncated: list[str] = Field(description="The batches that were left out as cut off.")
    abnormal: list[str] = Field(description="Those that alarm when held out, the worst first.")
    held_out_alarm_rate: float = Field(description="The share that ever do.")
    odd: list[str] | None = Field(
        None, description="Those so unlike the rest that the control limits leave them out."
    )
    intervals: list[RunningIntervals] = Field(description="Along a batch, and last at its end.")


class Summary(BaseModel):
    rows: int = Field(description="With `batches`, the batches. Each goes by its first row.")
    rows_without_outputs: int = Field(description="They serve the monitor but not the regression.")
    grades: dict[str, int] = Field(description="Rows of each grade that has its own centre.")
    unmeasured_by_grade: dict[str, list[str]] = Field(
        description="Columns that a grade has too few readings of to use or predict."
    )
    stages: list[StageSummary]
    warnings: list[Notice]
    series: SeriesSummary | None = None
    idle_rows: int | None = Field(None, description="Those that `running` left out.")
    set_aside: list[SetAsidePeriod] | None = Field(None, description="In the table's order.")
    sensitivity: dict[str, Sensitivity] | None = Field(
        None, description="At the last stage. With several modes, each tag's worst."
    )
    modes: list[ModeSummary] | None = Field(
        None, description="If there are several: the commonest first."
    )
    wandering: list[str] | None = Field(
        None, description="With `series`, the columns whose normal level alarms let wander."
    )
    batches: BatchesSummary | None = None
    residual_sensitivity: dict[str, Sensitivity] | None = Field(
        None, description="By output: the shift that puts 90% of results beyond a residual limit."
    )
