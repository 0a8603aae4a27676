"""What a monitor is given, and what it reports."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar, cast

import numpy as np

from engine.batches.scorer import BatchScorer
from engine.fitted.parameters import Parameters
from engine.fitted.residuals import ResidualPoint
from engine.numerics.arrays import Indices, Mask
from engine.numerics.caching import cached_property
from engine.scoring.answers import Score
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.results import Caution, Diagnosis, Heading
from engine.scoring.scorer import Scorer
from engine.scoring.signatures import FaultLibrary, Signature, SignatureSums

# The most pressing first.
AlarmKind = Literal["silent_feed", "process", "stuck_sensor", "off_spec", "residual"]
Topic = tuple[AlarmKind, str]  # with the block that is stuck or silent, or the output that is off
# A stream's step; a unit; a batch; and the step of a stream whose units are batches.
Source = Literal["step", "unit", "batch", "batch_step"]
MonitorState = TypeVar("MonitorState")

PROCESS: Topic = "process", ""
FEED: Topic = "silent_feed", ""  # while it is violated, nothing else can be judged
MOST_COLUMNS = 20  # that an alarm names
FEWEST_SKIMMED = 4  # fewer steps are quicker one by one


class LimitViolation(NamedTuple):
    severity: float  # as a multiple of the limit, or as a probability
    columns: tuple[str, ...] = ()  # the known causes
    contributions: ContributionSums | None = None  # from which other causes are named


Violations = dict[Topic, LimitViolation]


class Activation(NamedTuple):
    """One unbroken period of an alarm, from its first violation on."""

    topic: Topic
    since: int | None  # None during the on-delay
    timer: int  # the steps of the on-delay, or of the off-delay, that have passed
    peak: float
    peak_time: int
    columns: tuple[str, ...]
    contributions: ContributionSums | None  # summed over its violations
    signature_sums: SignatureSums | None = None  # over the same, for a process alarm


@dataclass(slots=True)
class Observation:
    source: Source
    time: int
    scores: Sequence[Score]  # of each stage so far. A stream's step has only the latest stage's
    heading: Sequence[Heading] = ()
    stride: float = 1.0  # the stream's sampling interval, divided by the training data's
    measured: Mapping[str, float] = field(default_factory=dict)  # a unit's values
    # Of a unit's results. A step has the last result of each output whose results keep away.
    residuals: Mapping[str, ResidualPoint] = field(default_factory=dict)
    accepted: Collection[str] = ()  # the columns of a batch whose faults have been accepted
    blank_tags: Sequence[str] = ()  # all the tags, if a batch's row has a value for none
    active: Sequence[Activation] = ()  # the monitor's own alarms before this observation
    # Set by the monitors that check sensors, for those that run after them.
    stuck_columns: Collection[str] = ()
    weight: float = 1.0  # as a share of one independent sample. A mere repeat has 0
    is_silent: bool = False  # whether the feed is dead, so that nothing else is checked
    cautions: Sequence[Caution] = ()  # of the monitors that have run


class Monitor(Generic[MonitorState]):
    """Checks observations against limits. It holds a model, and the caller holds its state."""

    name: ClassVar[str]  # under which its state is stored
    kinds: ClassVar[Collection[AlarmKind]]
    sources: ClassVar[Collection[Source]]
    state_type: ClassVar[Any] = None  # made of named tuples, arrays and the types of JSON

    def __init__(self, parameters: Parameters, scorer: Scorer, batches: BatchScorer | None) -> None:
        self.parameters, self.scorer, self.batches = parameters, scorer, batches
        self.layout = scorer.layout
        self.block_of = {c: block.name for block in parameters.spec.blocks for c in block.columns}
        self.block_of |= {feature.column: feature.block for feature in self.layout.features}

    def start(self) -> MonitorState:
        return cast(MonitorState, None)

    def take_over(self, state: MonitorState) -> MonitorState | None:
        """What still holds of the state that a stream had under another model, if anything."""
        return None

    def check(self, state: MonitorState, sample: Observation) -> tuple[MonitorState, Violations]:
        raise NotImplementedError

    def skim(self, state: MonitorState, samples: Sequence[Observation]) -> tuple[MonitorState, int]:
        """Does in arrays what `check` would do for the first steps, while they are plainly within
        the limits. Returns the state after them, and their number, which may be 0.

        The steps are of one grade, and the monitor has no alarm before them. A monitor that has
        `cautions` adds them to those steps.
        """
        return state, 0

    def interrupt(self, state: MonitorState, is_idle: bool) -> MonitorState:
        """Called for an idle step in place of `check`, and before the first step after a break."""
        return state

    def accept(
        self, state: MonitorState, key: str, unit: Observation | None
    ) -> tuple[MonitorState, dict[str, float]]:
        """Takes the shift behind a stream's alarm, or a `unit`'s, as normal, and returns it."""
        return state, {}

    def undo_acceptance(self, state: MonitorState, key: str) -> MonitorState:
        return state

    def cautions(self, state: MonitorState) -> list[Caution]:
        return []

    def causes(self, activation: Activation) -> tuple[str | None, list[str]]:
        """The block and the columns to look at."""
        columns = list(activation.columns)
        return self.block_of[columns[0]] if columns and activation.topic != FEED else None, columns

    def diagnosis(self, activation: Activation) -> Diagnosis | None:
        return activation.contributions and activation.contributions.diagnosis(self.layout.features)

    def signature(self, activation: Activation) -> Signature:
        sums = activation.signature_sums
        found = sums and sums.signature(*self.feature_groups)
        return found or FaultLibrary.rough_signature(self.diagnosis(activation), activation.columns)

    @cached_property
    def feature_groups(self) -> tuple[list[str], Indices]:
        """The columns, and the position among them of each feature."""
        names, groups = np.unique([f.column for f in self.layout.features], return_inverse=True)
        return names.tolist(), groups


def leading(flags: Mask | Iterable[object]) -> int:
    """The number of true flags before the first false one."""
    if isinstance(flags, np.ndarray):
        return (flags.tobytes() + b"\0").index(False)
    return len(list(takewhile(bool, flags)))


def silence_of(columns: Sequence[str]) -> LimitViolation:
    return LimitViolation(1.0, tuple(columns[:MOST_COLUMNS]))
