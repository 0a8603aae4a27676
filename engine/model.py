"""The fitted model: immutable, storable, and able to score at any stage."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime

from engine.alarms.spells import Delays
from engine.batches.drawing import PhaseBands, bands
from engine.batches.judge import Judge
from engine.batches.tables import BatchTable
from engine.data.table import Table
from engine.errors import ModelFileError, SampleError
from engine.reporting.schemas import Report, Summary
from engine.scoring.advice import Question, Range, advise
from engine.scoring.results import (
    Advice,
    Diagnosis,
    Extra,
    Result,
    Sample,
    TableResult,
    TrajectoryRow,
    Values,
)
from engine.scoring.scorer import NO_TRAJECTORY, Scorer
from engine.scoring.tables import diagnose_table, score_table
from engine.series.clock import to_instant
from engine.spec.schema import Spec
from engine.storage import model_file
from engine.storage.contents import Contents
from engine.storage.state_file import read_state, write_state
from engine.streams.batches import BatchFollower
from engine.streams.follower import Follower
from engine.streams.pacing import Grid
from engine.streams.replay import replay
from engine.streams.results import Reading, ReplayResult, StepOutcome
from engine.streams.state import State


class StreamState:
    """What `Model.step` knows of one stream. It never changes: each step gives a new one.

    With `interval_seconds`, steps lie on the clock's grid and hold each column's last value, over
    silences of up to `max_gap_seconds`. Without, each reading with a process input is a step.
    An alarm starts after `on_delay_steps` over its limit, and ends after `off_delay_steps` under.
    """

    def __init__(
        self,
        interval_seconds: float | None = None,
        max_gap_seconds: float | None = None,
        *,
        on_delay_steps: int | None = None,
        off_delay_steps: int | None = None,
    ) -> None:
        delays = Delays.of(on_delay_steps, off_delay_steps)
        self._state = State(Grid.of(interval_seconds, max_gap_seconds), delays=delays)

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
        self._contents, parameters = contents, contents.parameters
        self._scorer = Scorer(parameters)
        self._judge = Judge(parameters, self._scorer) if parameters.batches else None
        self._follower = (
            BatchFollower(parameters, self._judge, fingerprint)
            if self._judge
            else Follower(parameters, self._scorer, fingerprint)
        )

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
        return Report.model_validate_json(self._contents.report)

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
        if judge := self._judge:
            batch = judge.read(values, grade, trajectory or (), finished)
            return judge.judge(batch, stage, include).result
        if trajectory:
            raise SampleError(NO_TRAJECTORY)
        return self._scorer.score(self._scorer.reader.read(values, grade, history), stage, include)

    def score_batch(self, samples: Iterable[Sample]) -> Iterator[Result]:
        """For each sample in turn, exactly what `score` gives it."""
        return self._each_alone(samples) if self._judge else self._scorer.score_batch(samples)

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

        Without `grade`, each row has the one in the table's grade column. With `batches`, the
        answer is for each batch that has any of the `rows`, as a finished one.
        """
        if self._judge:
            return BatchTable(self._judge, table, grade, rows).score(stage)
        return score_table(self._scorer, table, stage, grade, rows)

    def diagnose(
        self,
        table: Table,
        *,
        stage: int | None = None,
        grade: str | None = None,
        rows: slice = slice(None),
    ) -> Diagnosis:
        """The contributors and the movers of the `rows` taken together."""
        if self._judge:
            return BatchTable(self._judge, table, grade, rows).diagnose(stage)
        return diagnose_table(self._scorer, table, stage, grade, rows)

    def bands(self, grade: str | None = None) -> list[PhaseBands]:
        """For each phase of a batch, its tags' normal trajectories and the limits around them."""
        if not self._judge:
            raise SampleError("The model has no `batches`, and so no bands.")
        return bands(self._judge, self._scorer.reader.grade_of(grade))

    def step(
        self, state: StreamState, reading: Reading, *, now: datetime | None = None
    ) -> tuple[StreamState, StepOutcome]:
        """Follow a stream by one reading. Given `now`, a reading far in the future is skipped."""
        parsed = self._follower.parser.parse(reading)
        after, made, skipped = self._follower.step(
            state._state, parsed, to_instant(now) if now else None
        )
        return StreamState._holding(after), {
            "results": [one.result for one in made],
            "skipped": skipped,
        }

    def accept(self, state: StreamState) -> StreamState:
        """End the stream's process alarm, and take the shift behind it as the new normal."""
        return StreamState._holding(self._follower.accept(state._state, "")[0])

    def replay(
        self, table: Table, *, result_delay_steps: int = 1, result_every: int = 1
    ) -> Iterator[ReplayResult]:
        """What `step` gives each row, in order of time, while the table's results come late.

        A result first moves the step that is `result_delay_steps` after its own. Of each output's
        results, the first and then every `result_every`th are revealed. With `batches`, one batch
        follows another, and no result is revealed.
        """
        return replay(self._follower, table, result_delay_steps, result_every)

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
