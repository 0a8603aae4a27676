"""What a host may ask of a model, beyond what any program may."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.batches.idle_ids import find_idle_ids
from engine.batches.plot_data import PhaseBands, bands, positions
from engine.batches.rows import MOST_ROWS
from engine.batches.shifts import Shift
from engine.data.calculator import with_calculated
from engine.data.class_columns import numbers_of
from engine.data.filled_results import filling_of
from engine.data.layout import LARGEST_READING
from engine.data.sampling import LONGEST_GAP
from engine.data.table import Table
from engine.data.totalisers import are_noisy, is_totaliser
from engine.errors import SampleError
from engine.hosting.formulas import by_formula, check_formulas
from engine.model import Model
from engine.monitors.base import Activation
from engine.monitors.off_spec import alarming_results, off_spec_results
from engine.numerics.arrays import Array, Indices
from engine.numerics.precision import are_sentinels, is_sentinel
from engine.online.alarms import LONGEST_DELAY, ActiveAlarm
from engine.online.events import Tags, UnitRecord
from engine.online.outputs import ReplayResult, skipped
from engine.online.records import REMEMBERED_STEPS
from engine.online.replay import Schedule, replay, schedule
from engine.online.resampler import CLOCK_ERROR, MOST_HELD_UNKNOWN
from engine.online.tables import dynamic_predictors
from engine.reporting.classes import class_accuracy
from engine.scoring.diagnosis import with_bias_updates
from engine.scoring.ranges import NormalRange, ranges_of
from engine.scoring.results import Caution, TrajectoryRow
from engine.scoring.scorer import NO_TRAJECTORY
from engine.spec.checks import check_spec
from engine.spec.classes import ClassOutput, class_numbers, is_two_state
from engine.spec.formulas.graph import MOST_FORMULAS
from engine.spec.names import Names, label, listing
from engine.spec.schema import MOST_CLASSES, Spec
from engine.spec.states import STATES, flag_of
from engine.storage.model_file import FORMAT_VERSION
from engine.training.baselines import live_errors


class InputLimits:
    """The largest inputs that the engine takes."""

    reading = LARGEST_READING
    batch_rows = MOST_ROWS
    formulas = MOST_FORMULAS
    classes = MOST_CLASSES  # of one output
    alarm_delay_steps = LONGEST_DELAY
    result_delay_steps = REMEMBERED_STEPS
    clock_error = CLOCK_ERROR  # microseconds
    held_unknown_tags = MOST_HELD_UNKNOWN
    gap_steps = LONGEST_GAP  # between two steps, or between a step and its result


class ParsedReport(NamedTuple):
    """A unit's report, under the model's names."""

    readings: Tags  # None withdraws
    grade: str | None
    rows: list[TrajectoryRow]
    ignored: list[str]
    hints: list[Caution]  # at the columns that ignored names may mean


class HostedModel:
    format_version = FORMAT_VERSION  # in which every model is written
    skipped = staticmethod(skipped)
    with_bias_updates = staticmethod(with_bias_updates)
    off_spec_results = staticmethod(off_spec_results)
    # What training recognises in a column, so that a proposed spec agrees with it.
    are_noisy = staticmethod(are_noisy)
    is_totaliser = staticmethod(is_totaliser)
    filling_of = staticmethod(filling_of)
    find_idle_ids = staticmethod(find_idle_ids)
    with_calculated = staticmethod(with_calculated)
    check_spec = staticmethod(check_spec)
    check_formulas = staticmethod(check_formulas)
    by_formula = staticmethod(by_formula)
    # How the engine reads error codes and binary states, so that files are read alike.
    are_sentinels = staticmethod(are_sentinels)
    state_words = STATES
    flag_of = staticmethod(flag_of)
    # A class is stored as its number, and judged as training judged it.
    class_numbers = staticmethod(class_numbers)
    is_two_state = staticmethod(is_two_state)
    class_accuracy = staticmethod(class_accuracy)

    def __init__(self, model: Model) -> None:
        self.online, self._spec = model._online, (spec := model.spec)
        self.parse = self.online.parser.parse
        self.columns = Names(spec.sample_columns)
        self.classes = self.online.parser.classes
        self.word_columns = self.online.parser.words
        self.quantities = Names(set(spec.measurements).difference(self.online.parameters.two_state))
        sources = [name for name in spec.sample_columns if name in self.online.parser.sources]
        self._readable = dict.fromkeys([*spec.raw_measurements, *spec.state_columns, *sources])
        # A time may be sent for these, since only formulas use them.
        clock = [] if spec.batches else filter(None, [spec.time_column])
        self.time_columns = Names({*sources, *clock}.difference(spec.measurements))
        self.result_columns = self.online.parser.results
        self.result_inputs = self.online.result_inputs
        self.completed = self.online.parser.laboratory.of_unit

    @property
    def has_one_predictor(self) -> bool:
        """Before format 5, a version with `series` held a regression beside its dynamics."""
        return not self.online.bias_updates or bool(dynamic_predictors(self.online))

    def normal_ranges(self, grade: str | None) -> dict[str, NormalRange]:
        """Without a grade of its own, a model with grades gives the ranges over all of them."""
        ranges = ranges_of(self.online.parameters, self.online.scorer, grade)
        return {name: ranges[name] for name in self._spec.measurements if name in ranges}

    def off_spec_alarms(self, results: Tags, time: int) -> list[ActiveAlarm]:
        """The alarms of a batch for results that come by its stream, and may come after its end."""
        names = alarming_results(self.online.parameters, results)
        raised = (Activation(("off_spec", n), time, 0, 1.0, time, (n,), None) for n in names)
        return self.online.alarms["batch"].describe(tuple(raised))

    def possible_results(self, output: str, results: Array) -> Array:
        """Puts NaN for impossible results, which say nothing of a version's errors."""
        for limits in self.online.parameters.submodels[-1].residual_limits or ():
            if limits.output == output:
                return np.where([*map(limits.is_possible, results.tolist())], results, np.nan)
        return results

    def replay(self, table: Table, late: int, every: int, is_brief: bool) -> Iterator[ReplayResult]:
        """As `Model.replay`. A brief result may hold only its row, time, status, predictions,
        classes, headings and alarms."""
        return replay(self.online, table, late, every, is_brief)

    def replay_schedule(self, table: Table) -> Schedule:
        return schedule(self.online, table)

    def bands(self, grade: str | None, shift: Shift | None) -> list[PhaseBands]:
        """The bands that a batch with this accepted shift is judged by."""
        assert self.online.batches
        return bands(self.online.batches, self.online.scorer.reader.grade_of(grade), shift or {})

    def positions(self, unit: UnitRecord) -> list[tuple[str | None, float | None]]:
        """The phase of each of a batch's rows, and its progress there."""
        batches = self.online.batches
        assert batches
        return positions(batches, batches.reader.of_list(unit.rows, unit.values, unit.grade).rows)

    def parse_report(
        self, values: Tags, withdraw: Sequence[str], grade: str | None, rows: list[TrajectoryRow]
    ) -> ParsedReport:
        """A null is no news, since gateways send one for every tag that they have not seen yet."""
        spec, readings, given = self._spec, dict[str, Any](), values
        if batches := self.online.batches:
            _, constants, naming = batches.reader.of_list(rows, values, None)
            tags = [n for n, c in self.columns.match(values).items() if c in batches.reader.tags]
            if astray := [name for name in tags if values[name] is not None]:
                raise SampleError(
                    f"Readings of {listing(astray)} belong in the rows of `trajectory`."
                )
            rows = [
                self._row(row, batches.reader.row_columns, batches.options.phase_column)
                for row in rows
            ]
            given = {name: value for name, value in constants.items() if value is not None} | values
        elif rows:
            raise SampleError(NO_TRAJECTORY)
        for name in withdraw:
            if (column := self.columns.find(name) or "") not in self._readable:
                hint = Names(self._readable).hint(name)
                raise SampleError(f"`withdraw` names {name!r}, which the model lacks.{hint}")
            readings[column] = None
        columns = self.columns.match(given)
        worded = (name for name, column in columns.items() if column in self.classes)
        given = given | {
            name: self.classes[columns[name]].number_of(given[name]) for name in worded
        }
        for name, value in ((name, value) for name, value in given.items() if value is not None):
            if isinstance(value, str):
                hint = Names(self.classes).hint(name)
                raise SampleError(f"`states` names {name!r}, which holds no classes.{hint}")
            if abs(value) > LARGEST_READING:
                raise SampleError(f"The reading of {name!r} must lie within ±{LARGEST_READING:g}.")
            if (column := columns.get(name, "")) in self._readable:
                if not ((sentinels := spec.sentinels_of(column)) and is_sentinel(value, sentinels)):
                    readings[column] = value
            elif column == spec.grade_column:
                grade = grade or label(value)
        if not batches:
            naming = self.online.scorer.reader.read(values, None, ()).naming
        hints = [each for each in naming.cautions if each["code"] == "unknown_column"]
        return ParsedReport(readings, grade, rows, list(naming.ignored), hints)

    def _row(self, row: TrajectoryRow, kept: list[str], phase_column: str | None) -> TrajectoryRow:
        given = row["values"]
        named = {column: given[name] for name, column in self.columns.match(given).items()}
        phase = row.get("phase") or label(named.get(phase_column or "")) or None
        values = {name: named[name] for name in kept if name in named}
        return {"time": row.get("time"), "phase": phase, "values": values}

    @staticmethod
    def class_results(spec: Spec, column: str, cells: Array) -> Array:
        """The number of each cell's class, or NaN."""
        return numbers_of(ClassOutput(spec, column), cells)

    @staticmethod
    def baseline_errors(results: Array, grades: Indices, late: int, every: int) -> Array:
        """The fields of `Baselines` x steps: each rule's errors, by the results revealed so far."""
        return np.array(live_errors(results, grades, late, every))
