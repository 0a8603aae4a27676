"""The fitted model: immutable, storable, and able to score at any stage."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from engine.batches.plot_data import PhaseBands, bands
from engine.batches.tables import BatchTable
from engine.data.class_columns import with_class_numbers
from engine.data.table import Table
from engine.errors import ModelFileError, SampleError
from engine.monitors.base import PROCESS
from engine.online.alarms import Delays
from engine.online.assembly import OnlineModel
from engine.online.events import Acceptance, Reading
from engine.online.explanations import explain_row
from engine.online.outputs import ReplayResult, StepOutcome, unshared
from engine.online.replay import replay
from engine.online.resampler import TimeGrid
from engine.online.state import State
from engine.online.step import step
from engine.online.tables import estimates_in_time
from engine.reporting.mode_names import named
from engine.reporting.report_schemas import Report
from engine.reporting.schemas import Summary
from engine.scoring.advice import Question, advise
from engine.scoring.classes import with_classes
from engine.scoring.diagnosis import with_bias_updates
from engine.scoring.plan import Range
from engine.scoring.results import (
    Advice,
    Diagnosis,
    Estimate,
    Explanation,
    Extra,
    Result,
    Sample,
    TableResult,
    TrajectoryRow,
    Values,
)
from engine.scoring.scorer import NO_TRAJECTORY
from engine.scoring.signatures import Signature
from engine.scoring.tables import diagnose_table, score_table
from engine.series.clock import to_instant
from engine.spec.schema import Spec
from engine.storage import model_file
from engine.storage.model_json import Contents
from engine.storage.state_file import read_state, write_state


class StreamState:
    """What `Model.step` knows of one stream. It never changes: each step gives a new one.

    With `interval_seconds`, steps lie on the clock's grid and hold each column's last value, over
    silences of up to `max_gap_seconds`. Without, each reading with a process input is a step.
    An alarm starts after `on_delay_steps` over its limit, and ends after `off_delay_steps` under.
    With `is_bias_frozen`, results are compared with their predictions, but nothing is learnt.
    """

    def __init__(
        self,
        interval_seconds: float | None = None,
        max_gap_seconds: float | None = None,
        *,
        on_delay_steps: int | None = None,
        off_delay_steps: int | None = None,
        is_bias_frozen: bool = False,
    ) -> None:
        delays = Delays.of(on_delay_steps, off_delay_steps)
        grid = TimeGrid.of(interval_seconds, max_gap_seconds)
        self._state = State(grid, delays, is_bias_frozen=is_bias_frozen)

    def to_bytes(self) -> bytes:
        return write_state(self._state)

    @classmethod
    def from_bytes(cls, stored: bytes) -> "StreamState":
        return cls._holding(read_state(stored))

    @classmethod
    def _holding(cls, state: State) -> "StreamState":
        made = cls()
        made._state = state
        return made


class Model:
    """Made by `train` or `Model.from_bytes`."""

    def __init__(self, contents: Contents, fingerprint: str = "") -> None:
        self._contents, self._online = contents, OnlineModel(contents.parameters, fingerprint)
        self._scorer, self._batches = self._online.scorer, self._online.batches
        self._classes = self._scorer.layout.classes

    @property
    def spec(self) -> Spec:
        return self._contents.parameters.asked

    @property
    def summary(self) -> Summary:
        return self._contents.summary

    @property
    def dataset_hash(self) -> str | None:
        return self._contents.dataset_hash

    @property
    def stages(self) -> list[int]:
        return list(self._scorer.stages)

    def report(self) -> Report:
        report = Report.model_validate_json(self._contents.report)
        report.summary.modes = self.summary.modes  # which may have been named since
        return report

    def with_mode_names(self, names: Sequence[str]) -> "Model":
        """The same model with other names for its operating modes, in the order of the summary."""
        parameters, summary = named(self._contents.parameters, self.summary, names)
        contents = replace(self._contents, parameters=parameters, summary=summary)
        return Model(contents, self._online.fingerprint)

    def to_bytes(self) -> bytes:
        return model_file.write(self._contents)

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Model":
        contents = model_file.read(stored)
        try:
            model = cls(contents, model_file.fingerprint(stored))
            model._scorer.warm_up()
        except (ValueError, LookupError, TypeError) as error:
            raise ModelFileError("The model file's parts do not fit together.") from error
        return model

    def score(
        self,
        values: Values,
        *,
        stage: int | None = None,
        grade: str | None = None,
        history: Sequence[Values] = (),
        include: Collection[Extra] = (),
        trajectory: Sequence[TrajectoryRow] | None = None,
        finished: bool = False,
    ) -> Result:
        """Predict and monitor one sample. `history` holds earlier `values`, oldest first.

        With `batches`, the sample is a batch, and `trajectory` holds its rows so far.
        """
        if self._batches:
            batch = self._batches.read(values, grade, trajectory or (), finished)
            return self._batches.score(batch, stage).answer(include)
        if trajectory:
            raise SampleError(NO_TRAJECTORY)
        readings = self._scorer.reader.read(values, grade, history)
        return self._scorer.score(readings, stage).answer(include)

    def score_batch(self, samples: Iterable[Sample]) -> Iterator[Result]:
        """For each sample in turn, exactly what `score` gives it."""
        return self._each_alone(samples) if self._batches else self._scorer.score_batch(samples)

    def _each_alone(self, samples: Iterable[Sample]) -> Iterator[Result]:
        for position, sample in enumerate(samples):
            try:
                result = self.score(**sample)
            except SampleError as error:
                raise SampleError(f"samples[{position}]: {error}") from None
            yield result

    def score_table(
        self,
        table: Table,
        *,
        stage: int | None = None,
        grade: str | None = None,
        rows: slice = slice(None),
    ) -> TableResult:
        """What `score` gives each of the `rows`, as arrays. The rows above one are its history.

        With `series`, the predictions are those that a stream would give the rows in order of time,
        before any bias update. Without `grade`, each row has the one in the table's grade column.
        With `batches`, the answer is for each batch that has any of the `rows`, as a finished one.
        """
        table = with_class_numbers(table, self._classes)
        if self._batches:
            result = BatchTable(self._batches, table, grade, rows).score(stage)
        else:
            self._scorer.check_stage(stage)
            columns = self._scorer.reader.columns_of(table)
            wanted = np.arange(*rows.indices(columns.row_count))
            in_time = estimates_in_time(self._online, table, columns, wanted, grade)
            result = score_table(self._scorer, columns, wanted, stage, grade, in_time)
        return with_classes(result, self._classes, self._contents.parameters.submodels[0].stages)

    def diagnose(
        self,
        table: Table,
        *,
        stage: int | None = None,
        grade: str | None = None,
        rows: slice = slice(None),
    ) -> Diagnosis:
        """The contributors and the movers of the `rows` taken together."""
        table = with_class_numbers(table, self._classes)
        if self._batches:
            return BatchTable(self._batches, table, grade, rows).diagnose(stage)
        return diagnose_table(self._scorer, table, stage, grade, rows)

    def explain(
        self,
        table: Table,
        *,
        row: int = -1,
        stage: int | None = None,
        grade: str | None = None,
        predictions: Mapping[str, Estimate] | None = None,
    ) -> dict[str, Explanation]:
        """Splits what `score_table` predicts for one row into what each tag gave.

        Given the `predictions` that a stream made for that row, the rest is its bias update.
        """
        self._scorer.check_stage(stage)
        found = explain_row(
            self._online, with_class_numbers(table, self._classes), row, stage, grade
        )
        return with_bias_updates(found, predictions or {})

    def bands(self, grade: str | None = None) -> list[PhaseBands]:
        """For each phase of a batch, its tags' normal trajectories and the limits around them."""
        if not self._batches:
            raise SampleError("The model has no `batches`, and so no bands.")
        return bands(self._batches, self._scorer.reader.grade_of(grade), {})

    def step(
        self, state: StreamState, reading: Reading, *, now: datetime | None = None
    ) -> tuple[StreamState, StepOutcome]:
        """Follow a stream by one reading. Given `now`, a reading far in the future is skipped."""
        events, clock = [self._online.parser.parse(reading)], to_instant(now) if now else None
        after, (output,) = step(self._online, state._state, events, clock)
        results = [unshared(made.result) for made in output.checked().steps]
        return StreamState._holding(after), {"results": results, "skipped": list(output.skipped)}

    def accept(self, state: StreamState, *, output: str | None = None) -> StreamState:
        """End the stream's process alarm, and take the shift behind it as the new normal.

        With `output`, do so for that output's residual alarm.
        """
        event = Acceptance("", output=output)
        return StreamState._holding(step(self._online, state._state, [event])[0])

    def signature(self, state: StreamState) -> Signature | None:
        """That of the stream's active process alarm, if it has one, for a `FaultLibrary`."""
        own = self._online.started(state._state)
        active = own.batch_alarms if self._batches else own.alarms
        alarms = self._online.alarms["batch" if self._batches else "step"].describe(active)
        return next((a.signature() for a in alarms if a.activation.topic == PROCESS), None)

    def replay(
        self, table: Table, *, result_delay_steps: int = 1, result_every: int = 1
    ) -> Iterator[ReplayResult]:
        """What `step` gives each row, in order of time, while the table's results come late.

        A result first moves the step that is `result_delay_steps` after its own. At 1 it comes
        with its own row, so an intermediate result is an input there. Of each output's results, the
        first and then every `result_every`th are revealed. With `batches`, one batch follows
        another, and no result is revealed. Of rows with one time, only the first is a step, and it
        gets their results.
        """
        return replay(self._online, table, result_delay_steps, result_every)

    def advise(
        self,
        values: Values,
        targets: Mapping[str, float],
        adjustable: Mapping[str, Range],
        *,
        grade: str | None = None,
        history: Sequence[Values] = (),
    ) -> Advice:
        """Settings of the `adjustable` columns, each within its (lower, upper), that bring the
        outputs closest to their `targets` without raising the flag."""
        question = Question.of(self._scorer.layout, targets, adjustable)
        return advise(self._scorer, question, values, grade, history)
