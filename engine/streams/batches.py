"""A stream of batches: its id tag says where one ends and the next begins."""

from collections.abc import Collection, Sequence
from itertools import takewhile
from typing import cast

from engine.alarms.batches import BatchLookout, involved
from engine.alarms.spells import FEED, PROCESS, Delays, Finding, Spell, Topic, advance
from engine.batches.judge import Batch, Judge, Verdict
from engine.errors import SampleError
from engine.fitted.parameters import Parameters
from engine.scoring.results import Result, TrajectoryRow
from engine.series.clock import SECOND, to_time
from engine.spec.names import label
from engine.streams.follower import BatchNews, Follower, Made, Transition
from engine.streams.pacing import Grid, Pacing, Step
from engine.streams.past import Mark
from engine.streams.readings import Numbers, Parsed
from engine.streams.results import StepResult
from engine.streams.state import Memory, State, Underway

_LONGEST_BATCH = 3  # times the usual one, for a new version to go over again
_LONGEST_SILENCE = 3  # intervals


class BatchFollower(Follower):
    lookout: BatchLookout

    def __init__(self, parameters: Parameters, judge: Judge, fingerprint: str) -> None:
        super().__init__(parameters, judge.scorer, fingerprint)
        assert judge.spec.batches
        self.judge, self._options, course = judge, judge.spec.batches, judge.course
        self.lookout = BatchLookout(parameters, judge)
        self.step_length = course.step * SECOND if course.unit == "seconds" else None
        self.reach = round(_LONGEST_BATCH * sum(p.length for p in course.phases) / course.step)

    def step(self, state: State, reading: Parsed, now: int | None = None) -> Transition:
        """A silence is left as a gap: held values would be rows that the batch never had.

        A result counts for the running batch if it names that one, or was drawn in its time.
        """
        grid = state.grid
        tight = grid and Grid(
            grid.interval, min(grid.longest_silence, _LONGEST_SILENCE * grid.interval)
        )
        after = super().step(state._replace(grid=tight), reading, now)
        after = after._replace(state=after.state._replace(grid=grid))
        batch = after.state.memory and after.state.memory.batch
        if not (batch and reading.results):
            return after
        is_its = reading.batch == batch.id if reading.batch else reading.time >= batch.began
        return after._replace(state=self.told(after.state, reading.results)) if is_its else after

    def told(
        self,
        state: State,
        constants: Numbers,
        grade: str | None = None,
        accepted: Collection[str] | None = None,
    ) -> State:
        """With what has become known of the running batch in other ways."""
        if not (state.memory and (batch := state.memory.batch)):
            return state
        batch = batch._replace(
            constants=batch.constants | constants,
            grade=grade or batch.grade,
            accepted=batch.accepted if accepted is None else tuple(accepted),
        )
        return state._replace(memory=state.memory._replace(batch=batch))

    def accept(self, state: State, key: str) -> tuple[State, dict[str, float]]:
        """For the running batch alone. What is normal does not move."""
        memory = self._memory_of(state)
        if not (memory.batch and memory.vigil and memory.vigil.process):
            raise SampleError("No process alarm stands, so there is no shift to accept.")
        columns = involved([verdict.result for verdict in self._verdicts(memory.batch)])
        spells = tuple(spell for spell in memory.vigil.spells if spell.topic != PROCESS)
        state = state._replace(memory=memory._replace(vigil=memory.vigil._replace(spells=spells)))
        accepted = [*memory.batch.accepted, *columns]
        return self.told(state, {}, accepted=accepted), dict.fromkeys(columns, 0.0)

    def rehearse(self, steps: Sequence[Step]) -> tuple[Memory, Mark | None]:
        steps = [step._replace(values=self.parser.renamed(step.values)) for step in steps]
        memory, column = self.blank_memory(), self._options.id_column
        if not (steps and (name := label(steps[-1].values.get(column)))):
            return memory, None
        own = [*takewhile(lambda step: label(step.values.get(column)) == name, steps[::-1])][::-1]
        return memory._replace(batch=self._with_steps(self._begun(name, own[0]), own)), None

    def _advance(
        self,
        memory: Memory,
        step: Step,
        results: Numbers,
        pacing: Pacing,
        stride: float,
        delays: Delays,
    ) -> tuple[Memory, Made]:
        vigil, before = memory.vigil or self.lookout.start(), memory.batch
        spells = tuple(spell for spell in vigil.spells if spell.topic != FEED)
        batch, step = self._next(before, step)
        is_new = batch is not None and (before is None or batch.began != before.began)
        news = []
        if before and not before.is_over and (is_new or (batch and batch.is_over)):
            news.append(self._news(before._replace(is_over=True), spells, step, False))
        if batch and not batch.is_over:
            news.append(self._news(batch, () if is_new else spells, step, is_new))
        running = news[-1] if news and not news[-1].is_finished else None

        result = cast(StepResult, (running.stages[-1] if running else self.judge.idle()).copy())
        result["time"], result["heading"] = to_time(step.time), []
        if running and running.row:
            unsaid = self.judge.reader.namings.of_unsaid_states(step.values)
            result["warnings"] = result["warnings"] + unsaid
        if news and news[0].is_finished:
            result["finished_batch"] = news[0].stages[-1]
        silences = tuple(spell for spell in vigil.spells if spell.topic == FEED)
        silences = advance(silences, self._silence(running), step.time, delays)
        vigil = vigil._replace(spells=(*silences, *(running.spells if running else ())))
        self._add_alarms(result, vigil, vigil.raised)
        of_stream = [spell for spell in vigil.raised if spell.topic == FEED]
        return memory._replace(batch=batch, vigil=vigil), Made(step, result, None, of_stream, news)

    def _next(self, before: Underway | None, step: Step) -> tuple[Underway | None, Step]:
        """The batch after the step; and the step, with the id and the phase that it left unsaid.

        An empty id ends a batch. So does standing idle, under another id or once it could be over.
        """
        column, held = self._options.id_column, before.id if before and not before.is_over else ""
        name = held if (given := step.values.get(column)) is None else label(given)
        unsaid, phase = {column: name}, self._phase(step) or (before.phase if before else "")
        unsaid |= {self._options.phase_column: phase} if self._options.phase_column else {}
        step = step._replace(values=cast(Numbers, step.values | unsaid))
        is_idle = self.judge.reader.running.is_idle(step.values, step.grade)
        if before and name == before.id and not (is_idle and self.judge.could_be_over(before.run)):
            batch = before._replace(is_over=before.is_over and is_idle)
        elif name and not is_idle:
            batch = self._begun(name, step)
        else:
            return before and before._replace(is_over=True, phase=phase), step
        return self._with_steps(batch, [step]), step

    def _phase(self, step: Step) -> str:
        return label(step.values.get(self._options.phase_column or ""))

    def _begun(self, name: str, step: Step) -> Underway:
        return Underway(name, step.time, self.judge.tracker.start(), {})

    def _with_steps(self, batch: Underway, steps: Sequence[Step]) -> Underway:
        constants, grade = batch.constants, steps[-1].grade or batch.grade
        for step in steps:
            constants = constants | self._constants(step)
        rows = [row for step in steps if (row := self._row(step))]
        given = self.judge.reader.of_list(rows, constants, grade)
        run = self.judge.tracker.advance(batch.run, given.rows, self.scorer.reader.grade_of(grade))
        return batch._replace(
            run=run, constants=constants, phase=self._phase(steps[-1]), grade=grade
        )

    def _constants(self, step: Step) -> Numbers:
        given = ((name, step.values.get(name)) for name in self.judge.reader.constants)
        return {name: value for name, value in given if value is not None}

    def _row(self, step: Step) -> TrajectoryRow | None:
        """A step that names no tag only brings the batch's id, phase or raw materials."""
        reader, values = self.judge.reader, step.values
        if values.keys().isdisjoint(reader.tags):
            return None
        kept = {name: values[name] for name in reader.row_columns if name in values}
        return {"time": to_time(step.time), "phase": self._phase(step) or None, "values": kept}

    def _verdicts(self, batch: Underway) -> list[Verdict]:
        readings = self.scorer.reader.read(batch.constants, batch.grade, ())
        verdicts = self.judge.judge_stages(Batch(batch.run, readings, batch.is_over))
        for verdict in verdicts:
            verdict.result["progress"]["batch_id"] = batch.id
        return verdicts

    def _news(
        self, batch: Underway, spells: tuple[Spell, ...], step: Step, is_new: bool
    ) -> BatchNews:
        verdicts = self._verdicts(batch)
        measured = [name for name, value in batch.constants.items() if value is not None]
        spells = self.lookout.spells(spells, verdicts, step.time, measured, batch.accepted)
        stages: list[Result] = [verdict.result for verdict in verdicts]
        row, constants = (None, {}) if batch.is_over else (self._row(step), self._constants(step))
        return BatchNews(
            batch.id, is_new, batch.is_over, row, constants, batch.grade, stages, spells
        )

    def _silence(self, running: BatchNews | None) -> dict[Topic, Finding]:
        row, tags = running and running.row, self.judge.reader.tags
        is_blank = row and all(row["values"].get(tag) is None for tag in tags)
        return {FEED: Finding(1.0, tuple(tags[:20]))} if is_blank else {}
