"""The events that a run is made of, and how a caller's reading or report becomes one."""

import math
from collections.abc import Collection, Sequence
from datetime import datetime
from operator import countOf
from typing import Any, Literal, NamedTuple, NotRequired

from typing_extensions import TypedDict

from engine.batches.shifts import Shift
from engine.data.calculator import number_of
from engine.data.layout import LARGEST_READING
from engine.errors import SampleError
from engine.numerics.precision import is_sentinel
from engine.online.laboratory import LaboratoryResults
from engine.scoring.naming import Namings
from engine.scoring.results import Caution, Result, TrajectoryRow, Values
from engine.series.clock import to_instant
from engine.spec.classes import ClassOutputs
from engine.spec.names import Names, label
from engine.spec.schema import Spec
from engine.spec.states import flag_of

Tags = dict[str, Any]  # numbers or None; and words for a running state, a batch's id and its phase
# Standing values are what a source held when it began to send. Its first values may be those too,
# or the first row of a history.
Opening = Literal["standing", "first"]

_LONGEST_STATE = 500


class Reading(TypedDict):
    """Process values, laboratory results, or both. A time without a zone is UTC."""

    time: datetime
    values: NotRequired[Values]
    grade: NotRequired[str | None]
    withdraw: NotRequired[Sequence[str]]  # outputs whose result at this time was wrong


class ParsedReading(NamedTuple):
    """A stream's reading, under the model's names."""

    time: int
    values: Tags | None  # None unless it holds a process input. Unknown names stay in it
    results: Tags  # raw and calculated ones. None withdraws
    grade: str | None
    batch: str  # the id that it names, if any
    intermediates: Tags  # those of its results that are inputs of a later stage
    opening: Opening | None = None
    is_revision: bool = False  # its values replace any of the same time
    skipped: Sequence[Caution] = ()  # why results that it held are not among `results`


class HeldValues(NamedTuple):
    """Values that came before the model knew their names. A stream on a grid holds them now."""

    values: Tags
    grade: str | None


class UnitRecord(NamedTuple):
    """All that has been reported of a unit, and what was known of it before its last report."""

    time: int
    readings: Tags  # None where one was withdrawn
    grade: str | None
    history: Sequence[Values]
    rows: list[TrajectoryRow]
    finished: bool
    number: int  # with `series`: its place in the order of units
    accepted: Collection[str]  # the columns of a batch whose faults have been accepted
    earlier_values: Values
    earlier_grade: str | None
    earlier_stages: Sequence[Result]
    has_progressed: bool  # whether the last report added rows to a batch, or finished it
    began: int = 0  # when it was first stored, which tells one batch from another
    shift: Shift | None = None  # that a batch is judged by, which is settled by its first rows

    @property
    def values(self) -> dict[str, float]:
        return {column: value for column, value in self.readings.items() if value is not None}


class Acceptance(NamedTuple):
    """Takes the shift behind an alarm of the stream, or of a `unit`, as normal."""

    key: str  # by which it can be undone
    unit: UnitRecord | None = None
    is_undone: bool = False
    output: str | None = None  # of a residual alarm. Without one, it is the process alarm
    # In place of a `unit`: its batch's id, and the `AcceptedBatchShift` without its key.
    measured: Sequence[Any] | None = None


class BatchUpdate(NamedTuple):
    """What has become known of a stream's latest batch in other ways. None is no news."""

    batch: str  # its id, since another batch may be running here once late readings have come
    values: Tags | None = None  # only those that have changed. None withdraws one
    grade: str | None = None
    accepted: Collection[str] | None = None
    is_finished: bool = False


Event = ParsedReading | HeldValues | UnitRecord | Acceptance | BatchUpdate


class Parser:
    def __init__(self, spec: Spec, features: Collection[str]) -> None:
        """`features` are the columns that some stage takes as inputs."""
        self._spec, self._namings = spec, Namings(spec, [])
        self.outputs = spec.outputs
        self.laboratory = LaboratoryResults(spec)
        self.results = self.laboratory.columns  # the raw columns that come as laboratory results
        process = (c for block in spec.blocks if block.role == "process" for c in block.columns)
        clock = None if spec.batches else spec.time_column
        self.inputs = frozenset(spec.sources_of(process)) - {*self.results, clock}
        self.classes = ClassOutputs(spec)
        behind_features = set(spec.sources_of(self.classes.own_columns(list(features))))
        self.intermediates = [name for name in self.results if name in behind_features]
        others = {*self.inputs, *self.results, spec.grade_column, clock}
        self.states = frozenset(spec.sample_columns) - others
        self.sources = frozenset(spec.sources_of(spec.calculated))  # which may be times
        self.columns = self.inputs | self.states
        names = Names(self.states)
        limited = (c for c in spec.running if c.minimum is not None or c.maximum is not None)
        self.words = self.states - {names.find(each.column) for each in limited} - self.sources
        self.words -= spec.ranges.keys()
        self._sentinels = {name: spec.sentinels_of(name) for name in self.results}

    def parse(self, reading: Reading) -> ParsedReading:
        time, given = reading.get("time"), reading.get("values", {})
        if not isinstance(time, datetime) or time != time:
            raise SampleError(f"A reading's `time` must be a datetime, not {time!r:.40}.")
        if not hasattr(given, "keys"):
            raise SampleError(f"A reading's `values` must be given by name, not as {given!r:.40}.")
        named: Tags = dict(self._namings.find(tuple(given)).apply(given))
        return self.parse_at(to_instant(time), named, reading.get("grade"), reading.get("withdraw"))

    def parse_at(
        self,
        time: int,
        named: Tags,
        grade: str | None = None,
        withdrawn: Sequence[str] | None = None,
    ) -> ParsedReading:
        """Takes values under the model's names, and keeps their dict."""
        among_values = named.pop(self._spec.grade_column or "", None)
        grade = label(grade) or label(among_values) or None
        values = named if _are_plain(named.values()) else self._numbers(named)
        results = self.laboratory.withdrawals(withdrawn) if withdrawn else {}
        for name, sentinels in self._sentinels.items():
            if (value := values.pop(name, None)) is not None and name in self.classes:
                value = self.classes[name].number_of(value)
            if value is not None and not (sentinels and is_sentinel(value, sentinels)):
                results[name] = value
        results, skipped = self.laboratory.of_reading(results, values)
        has_results = results or skipped
        # A gateway sends null for all that it lacks, also beside a laboratory's result.
        held = (n for n, v in values.items() if v is not None) if has_results else values
        is_process = not self.inputs.isdisjoint(held)
        is_process = is_process or not (has_results or self.states.isdisjoint(values))
        options = self._spec.batches
        batch = options.batch_named(values.get(options.id_column)) if options else ""
        inputs = {n: results[n] for n in self.intermediates if n in results} if results else {}
        process = values if is_process else None
        return ParsedReading(time, process, results, grade, batch, inputs, None, False, skipped)

    def outputs_among(self, results: Tags) -> Tags:
        """Leaves out the raw results that only formulas use."""
        if not (results and self._spec.calculated):
            return results
        return {name: value for name, value in results.items() if name in self.outputs}

    def raw(self, values: Values) -> Values:
        """Leaves out the calculated tags, which are kept beside a unit's readings."""
        calculated = self._spec.calculated
        return {n: v for n, v in values.items() if n not in calculated} if calculated else values

    def renamed(self, values: Tags) -> Tags:
        """Gives another model's values this one's names, and drops this one's outputs."""
        names = Names([*self._spec.raw_measurements, *self.states]).match(values)
        found = {names.get(name, name): value for name, value in values.items()}
        return {name: value for name, value in found.items() if name not in self.results}

    def _numbers(self, named: Tags) -> Tags:
        return {
            name: value
            if type(value) is float and abs(value) <= LARGEST_READING
            else self._number(name, value)
            for name, value in named.items()
        }

    def _number(self, name: str, value: Any) -> Any:
        if name in self.classes:
            return self.classes[name].number_of(value)
        if name in self.sources:
            number = number_of(name, value)
            return None if number != number else number
        # A word that a limit cannot judge must not be held, or every later step would fail.
        is_word = isinstance(value, str) and name in self.states
        if is_word and (name in self.words or not value.strip() or flag_of(value)):
            return value[:_LONGEST_STATE]
        try:
            number = float("nan" if value is None else value)
            if not abs(number) > LARGEST_READING:
                return None if number != number else number
        except (TypeError, ValueError, OverflowError):
            if name not in self.columns and name not in self.results:
                return None  # a table's id or remark
        raise SampleError(
            f"The reading of {name[:200]!r} is {value!r:.40}; "
            f"it must be a number within ±{LARGEST_READING:g}, or null."
        )


def _are_plain(values: Collection[Any]) -> bool:
    """Whether all are floats, and none is NaN or too large. It is quicker than looking at each."""
    return (
        countOf(map(type, values), float) == len(values) and math.hypot(*values) <= LARGEST_READING
    )
