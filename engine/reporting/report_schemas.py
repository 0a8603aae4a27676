"""The shapes of a model's full report. A matrix is a list of rows."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, WrapSerializer, WrapValidator

from engine.reporting.schemas import Summary


def _kept_as_array(given: Any, validate: Any) -> Any:
    return given if isinstance(given, np.ndarray) else validate(given)


def _written_as_lists(matrix: Any, write: Any) -> Any:
    return write(matrix.tolist() if isinstance(matrix, np.ndarray) else matrix)


# Training gives arrays, which become lists one at a time as they are written. For spectra, all the
# lists together would take more memory than the table.
Matrix = Annotated[
    list[list[float]], WrapValidator(_kept_as_array), WrapSerializer(_written_as_lists)
]


class BlockReport(BaseModel):
    name: str
    columns: list[str]
    explained_variance: list[float] = Field(description="Cumulative over the components.")
    weights: Matrix = Field(description="Columns x components.")
    loadings: Matrix = Field(description="Columns x components.")
    scores: Matrix = Field(description="The report's rows x components.")
    super_weights: list[float] | None
    vip: list[float] | None = Field(description="Its mean square over the known columns is 1.")


class LinkReport(BaseModel):
    """What one known block does for one output block, as shares of the latter's variance."""

    source: str
    target: str
    dimension: int = Field(description="Components used; 0 for a link that was closed at once.")
    total_contribution: float = Field(description="The blocks' shares add up to the R².")
    separate_contribution: float = Field(description="If the block were the only input.")
    marginal_contributions: list[float] = Field(description="Each of its scores on its own.")


class PathCoefficients(BaseModel):
    source: str
    target: str
    coefficients: list[float]


class Decomposition(BaseModel):
    """PLS as NAG's G02LBF states it: scores of unit length, explained variance in per cent."""

    x_weights: Matrix
    x_loadings: Matrix
    x_scores: Matrix
    y_loadings: Matrix
    y_scores: Matrix
    x_explained: list[float]
    y_explained: Matrix = Field(description="Components x outputs, cumulative.")
    x_residuals: Matrix | None = Field(description="Left out above 50,000 cells.")
    y_residuals: list[list[float | None]]


class FitReport(BaseModel):
    """One fit. A stage has several where outputs differ in their sources, or by `per_response`."""

    outputs: list[str]
    components: int
    q2_by_components: list[float | None]
    step_contributions: dict[str, list[float]] = Field(description="Per output block.")
    blocks: list[BlockReport]
    links: list[LinkReport]
    path_coefficients: list[PathCoefficients]
    screened_columns: list[str]
    iterations: list[int] = Field(description="Per component; empty for a direct solution.")
    converged: bool
    risks: list[float] | None = Field(description="The randomization test's p-value per component.")
    decomposition: Decomposition | None
    penalty: float | None = Field(
        None, description="For `ridge`: what is added to the diagonal of the scaled X'X."
    )


class Equation(BaseModel):
    """prediction = intercept + the sum of coefficient x reading, in raw units."""

    intercept: float
    grade_intercepts: dict[str, float]
    coefficients: dict[str, float]
    after_steps: dict[str, int] = Field(
        {},
        description="For each block with SNV, MSC or EMSC: its coefficients apply to what comes "
        "out of this many of its preprocessing steps, and not to the raw readings.",
    )


class StepResponse(BaseModel):
    """The output's change after the tag rises by one unit. It is straight between the points."""

    steps: list[int]
    values: list[float]


class Curve(BaseModel):
    """The mean prediction at each reading of one tag, with the others as in the history."""

    readings: list[float]
    values: list[float]


class Driver(BaseModel):
    column: str
    block: str
    lag: int = Field(description="Above 0 for one of a block's `lags`.")
    importance: float = Field(description="Its share of what all the tags do to the prediction.")
    gain: float = Field(description="The steady change of the output for one unit of the tag.")
    dead_time_steps: int | None = Field(None, description="With `series`.")
    dead_time_seconds: float | None = None
    step_response: StepResponse | None = Field(None, description="With `series`.")
    curve: Curve | None = Field(None, description="Where the tag's effect bends.")


class HeldOutPredictions(BaseModel):
    rows: list[int]
    observed: list[float]
    predicted: list[float]


class MonitorReport(BaseModel):
    scores: Matrix
    score_covariance: Matrix
    held_out_rows: list[int]
    t2: list[float | None]
    spe: list[float | None]
    residual_t2: list[float | None]
    abnormal_rows: list[int] | None = Field(
        None, description="All of them, the worst first. The summary has the first 100."
    )


class StageReport(BaseModel):
    stage: int
    fits: list[FitReport]
    equations: dict[str, Equation] = Field(description="By output.")
    held_out: dict[str, HeldOutPredictions]
    forward: dict[str, HeldOutPredictions] | None = Field(
        None, description="With `series`: the predictions behind `rmse`, made forward in time."
    )
    monitor: MonitorReport
    drivers: dict[str, list[Driver]] | None = Field(
        None, description="For each output, up to 200 tags, the most important first."
    )


class EdgeStrength(BaseModel):
    source: str
    target: str
    strength: float = Field(description="The target's variance that the source alone explains.")


class Report(BaseModel):
    summary: Summary
    rows: list[int] = Field(description="The rows that scores are listed for, 1,000 at most.")
    modes: list[int | None] | None = Field(
        None,
        description="With several: the index of each of those rows' modes in the summary. Null "
        "for a row between two.",
    )
    edges: list[EdgeStrength]
    stages: list[StageReport]
    reference_spectra: dict[str, list[float]] = Field(
        {}, description="By block: the mean spectrum that MSC or EMSC corrects each row to."
    )
