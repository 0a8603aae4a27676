"""What the engineer asks for: blocks, stages, edges and the options of the fit."""

from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from engine.spec.formulas.graph import MOST_FORMULAS, Formulas
from engine.spec.names import Labels, Names, canonical, label

MOST_IDLE_IDS = 50
MOST_CLASSES = 20
MOST_MODES = 20


def _number_as_label(value: Any) -> Any:
    return label(value) if type(value) in (int, float) else value


Name = Annotated[str, Field(min_length=1, max_length=500)]
Label = Annotated[str, Field(max_length=500), BeforeValidator(_number_as_label)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Count = Annotated[int, Field(strict=True, ge=1, le=1000)]
StageNumber = Annotated[int, Field(strict=True, ge=0, le=1_000_000)]
Seed = Annotated[int, Field(strict=True, ge=0, le=2**31 - 1)]
Method = Literal["auto", "pls", "mbpls", "network", "path", "block_pls", "ridge", "pca", "mbpca"]


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Step(Part):
    """One preprocessing step of a block."""

    kind: Literal[
        "snv",
        "msc",
        "emsc",
        "savitzky_golay",
        "window_average",
        "principal_components",
        "remove_variable",
    ]
    window: Count | None = Field(None, description="For `savitzky_golay` and `window_average`.")
    degree: int = Field(2, ge=0, le=6, description="For `savitzky_golay`, and `emsc`'s baseline.")
    derivative: int = Field(0, ge=0, le=6, description="For `savitzky_golay`.")
    components: Count | None = Field(None, description="For `principal_components`.")
    column: Name | None = Field(None, description="For `remove_variable`.")

    @property
    def is_filter(self) -> bool:
        """Filters act on one row at a time; the other steps are learnt in each fold."""
        return self.kind not in ("principal_components", "remove_variable")

    @property
    def corrects_scatter(self) -> bool:
        return self.kind in ("msc", "emsc")

    @property
    def baseline_degree(self) -> int:
        return self.degree if self.kind == "emsc" else 0


class Block(Part):
    """Columns that belong together and become known at one stage."""

    name: Name
    stage: StageNumber
    columns: list[Name] = Field(min_length=1)
    role: Literal["process", "output"] = "process"
    lags: int = Field(0, strict=True, ge=0, le=50, description="Earlier rows that are inputs too.")
    preprocessing: list[Step] = Field([], max_length=10)
    trajectory: bool = Field(False, description="With `batches`: followed through each batch.")
    phases: Annotated[list[Label], Field(min_length=1, max_length=100)] | None = Field(
        None, description="Those that a trajectory block covers. By default all."
    )
    scale_as_whole: bool = Field(
        False,
        description="For a spectrum: centre the columns and divide them all by one number, so "
        "that noise does not get the weight of a band. It overrides `scaling` for this block.",
    )


class Edge(Part):
    source: Name
    target: Name


class CrossValidation(Part):
    scheme: Literal["contiguous", "shuffled", "grouped", "leave_one_out"] = "contiguous"
    folds: int = Field(10, strict=True, ge=2, le=100)
    group_column: Name | None = Field(None, description="For `grouped`: the lot of each row.")
    seed: Seed = 0


class Randomization(Part):
    permutations: int = Field(199, strict=True, ge=19, le=10_000)
    seed: Seed = 0


class NetworkOptions(Part):
    close_links: bool = Field(True, description="Close a link that no longer helps its output.")
    screen_variables: bool = Field(False, description="Leave out columns that help no output.")
    without_outputs: Literal["whole_to_blocks", "blocks_to_whole"] = "whole_to_blocks"


class SeriesOptions(Part):
    """The rows are in time order: learn delays, dynamics and feedback for streams and units."""

    time_column: Name | None = Field(
        None, description="By default the first column of times. Without one, each row is a step."
    )
    max_delay_steps: Annotated[int, Field(strict=True, ge=0, le=10_000)] | None = Field(
        None, description="The longest delay to look for: a tenth of the rows, up to 1,000."
    )
    throughput_column: Name | None = Field(
        None, description="A flow. Delays are then amounts of that flow, and not of time."
    )
    bias_limits: dict[str, Annotated[Number, Field(ge=0)]] = Field(
        {},
        description="By output: the most that the bias update may add or take away, in the "
        "output's units. 0 turns it off.",
    )
    bias_follows_alarm: bool = Field(
        False,
        description="Let the bias update learn from results beyond the residual limits, for a soft "
        "sensor whose alarms nobody attends. The `residual` alarm still stands.",
    )


class BatchOptions(Part):
    """The table has many rows to a batch."""

    id_column: Name
    phase_column: Name | None = None
    time_column: Name | None = Field(
        None,
        description="Times, or numbers such as minutes. By default the first column of times that "
        "moves within batches. Without one, time is counted in rows.",
    )
    maturity_column: Name | None = Field(
        None, description="It measures progress in each phase in which it moves one way."
    )
    parts: int = Field(10, strict=True, ge=1, le=50, description="The most to cut a phase into.")
    # It is not written while it is unset, so that other models keep their bytes and fingerprints.
    idle_ids: Annotated[list[Label], Field(max_length=MOST_IDLE_IDS)] | None = Field(
        None,
        description="Ids that mean 'no batch', such as 0. By default training looks for them. An "
        "empty list makes every id a batch.",
        exclude_if=lambda ids: ids is None,
    )

    @property
    def columns(self) -> list[str]:
        named = self.id_column, self.phase_column, self.time_column, self.maturity_column
        return list(filter(None, named))

    def batch_named(self, value: object) -> str:
        """The id as text, or "" for no batch. A gateway may send as 0000 what a file had as 0."""
        name = label(value)
        return "" if any(Names([idle]).find(name) for idle in self.idle_ids or ()) else name


class Specification(Part):
    """The limits between which an output is on specification."""

    lower: Number | None = None
    upper: Number | None = None


class Range(Part):
    """The values that a column can physically take. Both ends are included."""

    lower: Number | None = None
    upper: Number | None = None


class Condition(Part):
    """Picks rows by one column. Both ends of a range are included."""

    column: Name
    values: list[Label] | None = None
    minimum: Number | None = None
    maximum: Number | None = None
    start: datetime | None = None
    end: datetime | None = None
    exclude: bool = Field(False, description="Leave out the rows that match, not the others.")

    @property
    def is_of_time(self) -> bool:
        return bool(self.start or self.end)


class Spec(Part):
    """A network of blocks and how to fit it."""

    blocks: list[Block] = Field(min_length=1)
    edges: list[Edge] | None = Field(
        None, description="By default a process block feeds later blocks and its stage's outputs."
    )
    method: Method = "auto"
    components: Count | None = Field(None, description="By default chosen by cross-validation.")
    max_components: Count = Field(15, description="The most that cross-validation tries.")
    monitor_components: Count | None = None
    confidence: Number = Field(0.99, ge=0.5, le=0.999999)
    limits: Literal["calibrated", "textbook"] = "calibrated"
    grade_column: Name | None = None
    specifications: dict[str, Specification] = {}
    classes: dict[str, Annotated[list[Label], Field(max_length=MOST_CLASSES)]] = Field(
        {},
        description="Outputs that are classes, each with its classes' names. Training adds those "
        "that it finds, and every output that holds words.",
    )
    scaling: Literal["standard", "given", "none"] = "standard"
    scale_factors: dict[str, Annotated[Number, Field(ge=1e-50, le=1e50)]] = {}
    gaps: Literal["nipals", "em"] | None = Field(
        None,
        description="How to fit gaps. By default `nipals`, but `em` under `auto` and `ridge`.",
    )
    tolerance: Number | None = Field(None, ge=1e-15, le=1)
    max_iterations: int | None = Field(None, strict=True, ge=1, le=100_000)
    per_response: bool = Field(False, description="Fit each output column on its own.")
    network: NetworkOptions = NetworkOptions()
    cross_validation: CrossValidation = CrossValidation()
    randomization: Randomization | None = None
    select: list[Condition] = Field([], description="Train on the rows that meet all of these.")
    running: list[Condition] = Field(
        [],
        description="These all hold while the plant runs. Other rows and samples are idle: never "
        "trained on, and never in alarm.",
    )
    set_aside: bool = Field(
        True,
        description="With calibrated limits, leave out shutdowns, gross upsets and frozen sensors.",
    )
    exclude_rows: list[Annotated[int, Field(strict=True, ge=1, le=2**31)]] = Field(
        [], description="Rows to leave out, counted from 1."
    )
    sentinels: list[Number] = Field([], max_length=50, description="Readings that mean 'missing'.")
    column_sentinels: dict[str, Annotated[list[Number], Field(max_length=50)]] = Field(
        {}, description="More of those, for single columns. A dataset's own are entered here."
    )
    units: dict[str, Label] = Field({}, description="Engineering units by column, for display.")
    calculated: dict[Name, str] = Field(
        {},
        max_length=MOST_FORMULAS,
        description="Formulas by name, such as `a / b`. Such a name serves wherever a column does. "
        "Callers still send the raw tags.",
    )
    ranges: dict[str, Range] = Field(
        {}, description="A reading outside is missing. A prediction and its interval stay inside."
    )
    nonlinear: bool = Field(
        False,
        description="Keep curvature, interactions and a transformed output, where held-out error "
        "proves them.",
    )
    modes: int | None = Field(
        None,
        strict=True,
        ge=1,
        le=MOST_MODES,
        description="How many operating modes the monitor has. By default they are found from the "
        "history, with calibrated limits.",
    )
    series: SeriesOptions | None = None
    batches: BatchOptions | None = None

    def sentinels_of(self, column: str) -> list[float]:
        """A formula's result is no instrument's reading, so `sentinels` do not apply to it.

        A class output looks for its own, so that the sentinel 0 cannot blank an indicator.
        """
        if self.classes and any(f"{column}=".startswith(f"{name}=") for name in self.classes):
            return []
        shared = [] if column in self.calculated else self.sentinels
        return shared + self.column_sentinels.get(column, [])

    @property
    def fits_around_gaps(self) -> bool:
        """Whether NIPALS is asked for. Under `auto`, sparse outputs can still call for it."""
        return uses_nipals(self)

    @property
    def outputs(self) -> list[str]:
        return [name for block in self.blocks if block.role == "output" for name in block.columns]

    @property
    def measurements(self) -> list[str]:
        return list(dict.fromkeys(name for block in self.blocks for name in block.columns))

    @property
    def time_column(self) -> str | None:
        options = self.batches or self.series
        return options.time_column if options else None

    @property
    def formulas(self) -> Formulas:
        """Raises `SpecError` if one of `calculated` is faulty."""
        columns = tuple(self.named_columns) if self.calculated else ()
        return _formulas(tuple(self.calculated.items()), columns)

    def sources_of(self, columns: Iterable[str]) -> list[str]:
        """The raw columns that those rest on. One that is not calculated rests on itself."""
        return self.formulas.sources(columns)

    @property
    def raw_measurements(self) -> list[str]:
        """The columns of the blocks, with its raw tags in place of each calculated one."""
        return self.sources_of(self.measurements)

    @property
    def state_columns(self) -> list[str]:
        """Those that a sample holds only to say whether the plant is running."""
        known = Labels([*self.raw_measurements, *filter(None, [self.grade_column])])
        tested = self.sources_of(c.column for c in self.running if not c.is_of_time)
        named = {canonical(name): name for name in tested}
        return [name for name in named.values() if not known.find(name)]

    @property
    def scored_columns(self) -> list[str]:
        """Every column that scoring uses, raw or calculated."""
        others = [self.grade_column, *self.state_columns]
        others += [c.column for c in self.running if c.column in self.calculated]
        others += self.batches.columns if self.batches else []
        return list(dict.fromkeys([*self.measurements, *filter(None, others)]))

    @property
    def sample_columns(self) -> list[str]:
        """Every column that scoring reads from a caller. Windows read the time too."""
        used = self.scored_columns
        clock = self.time_column if self.formulas.reach(used) else None
        return self.sources_of([*used, *filter(None, [clock])])

    @property
    def named_columns(self) -> list[str]:
        """Every column that the spec names outside its formulas."""
        others = [self.grade_column, self.cross_validation.group_column]
        others += [self.series.time_column if self.series else None]
        others += self.batches.columns if self.batches else []
        others += [condition.column for condition in self.select + self.running]
        return list(dict.fromkeys([*self.measurements, *filter(None, others)]))

    @property
    def columns(self) -> list[str]:
        """Every column that training reads from a table."""
        return self.sources_of([*self.named_columns, *self.calculated])


@lru_cache(maxsize=32)
def _formulas(texts: tuple[tuple[str, str], ...], columns: tuple[str, ...]) -> Formulas:
    return Formulas(dict(texts), columns)


def tags_of(spec: Spec) -> list[str]:
    """The columns that are followed through a batch."""
    return list(dict.fromkeys(c for b in spec.blocks if b.trajectory for c in b.columns))


def uses_nipals(spec: Spec, outputs_beyond_em: bool = False) -> bool:
    """NIPALS fits around the gaps. EM, the alternative, first estimates the cross-products.

    `outputs_beyond_em` means that outputs are sparse and there are too few rows for a full
    covariance. EM would then shrink those outputs to nothing.
    """
    if spec.gaps:
        return spec.gaps == "nipals"
    is_iteration_set = bool(spec.tolerance or spec.max_iterations)
    return spec.method not in ("auto", "ridge") or is_iteration_set or outputs_beyond_em
