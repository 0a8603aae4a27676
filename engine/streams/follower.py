"""The step that follows a stream. Start here to follow a reading."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from operator import itemgetter
from typing import NamedTuple, TypeVar, cast

from engine.alarms.lookout import Lookout, Vigil
from engine.alarms.spells import Delays, Spell
from engine.errors import SampleError
from engine.fitted.parameters import Parameters
from engine.fitted.series import LONGEST_GAP
from engine.scoring.estimates import off_spec_chance
from engine.scoring.readings import Readings
from engine.scoring.results import Caution, Result, TrajectoryRow, caution
from engine.scoring.scorer import Scorer
from engine.series.clock import RECENT_GAPS, SECOND, to_time, usual_gap
from engine.spec.names import listing
from engine.streams.pacing import Pacing, Step, pace
from engine.streams.past import Mark
from engine.streams.readings import Numbers, Parsed, Parser
from engine.streams.results import Heading, StepResult
from engine.streams.state import Memory, State
from engine.streams.track import Predicted, Track, tracks_of

Item = TypeVar("Item")

_MOST_WAITING = 5000
_REASONS = {
    "far_future": "Its time is far ahead of both the clock and the stream.",
    "nothing_known": "It has no value for any of the model's columns.",
    "late_or_repeated": "The stream has already reached this time. Without `interval_seconds`, "
    "the tags of one time must come together.",
    "repeated_result": "The stream already has this result.",
    "no_such_result": "The stream has no result at exactly that time to withdraw.",
    "no_step_for_result": "The stream has no running step at that time, so nothing is learnt.",
    "result_too_old": "Too many later results have been learnt for this one to change anything.",
    "too_many_waiting": f"{_MOST_WAITING:,} results are already waiting for their steps.",
}


def skipped(code: str, columns: Iterable[str] = ()) -> Caution:
    return caution(code, _REASONS[code], list(columns))


class BatchNews(NamedTuple):
    """What a step did to one batch."""

    id: str
    is_new: bool
    is_finished: bool
    row: TrajectoryRow | None
    constants: Numbers  # that the step held
    grade: str | None
    stages: list[Result]
    spells: tuple[Spell, ...]


class Made(NamedTuple):
    step: Step
    result: StepResult
    mark: Mark | None  # None without `series`
    spells: list[Spell]  # of the result's `alarms`, but for those that are a batch's
    batches: Sequence[BatchNews] = ()  # the one that it finished, and the one that runs


class Transition(NamedTuple):
    state: State
    made: list[Made]
    skipped: list[Caution]


class Follower:
    """It holds nothing of any stream, and reads no clock."""

    def __init__(self, parameters: Parameters, scorer: Scorer, fingerprint: str) -> None:
        self.fingerprint, self.scorer = fingerprint, scorer
        self.parser = Parser(parameters.asked)
        self.tracks = tracks_of(parameters, scorer.layout)
        self._spec, self._lags = parameters.spec, scorer.layout.lags
        self.lookout = Lookout(parameters, scorer)
        in_time = parameters.series or parameters.watching
        seconds = in_time and in_time.step_seconds
        self.step_length = seconds * SECOND if seconds else None
        # The earlier steps that a result can depend on.
        self.reach = max(self._lags, 0, *(track.reach for track in self.tracks))

    def blank_memory(self) -> Memory:
        feedbacks = tuple(track.start() for track in self.tracks)
        return Memory(self.fingerprint, (), (None,) * len(feedbacks), feedbacks)

    def step(self, state: State, reading: Parsed, now: int | None = None) -> Transition:
        memory, pacing = self._memory_of(state), state.pacing
        if now is not None and pacing.is_far_ahead(reading.time, now):
            return Transition(state, [], [skipped("far_future", reading.results)])
        made, notes = [], []
        if reading.values is not None or (reading.grade and not reading.results):
            pacing, steps = pace(pacing, reading, state.grid)
            if pacing is state.pacing:
                notes.append(skipped("late_or_repeated"))
            number = state.pacing.number
            stride = self._stride(state.grid.interval if state.grid else state.pacing.usual_gap)
            for step in steps:
                memory = self._with_waiting_learnt(memory, state.pacing, step.time)
                if step.number - number > LONGEST_GAP:
                    vigil = memory.vigil and memory.vigil.after_a_break()
                    memory = memory._replace(history=(), vigil=vigil)
                beside = {} if state.grid else reading.results
                memory, one = self._advance(memory, step, beside, pacing, stride, state.delays)
                made.append(one)
                number = step.number
        elif not reading.results:
            notes.append(skipped("nothing_known"))
        if reading.results and self.tracks:
            memory, codes = self.take_results(memory, pacing, reading.time, reading.results)
            notes += [skipped(code, [output]) for output, code in codes.items()]
        return Transition(State(state.grid, pacing, memory, state.delays), made, notes)

    def accept(self, state: State, key: str) -> tuple[State, dict[str, float]]:
        """Takes the shift behind the process alarm as normal, and says what it is."""
        memory = self._memory_of(state)
        if not (memory.vigil and memory.vigil.process):
            raise SampleError("No process alarm stands, so there is no shift to accept.")
        vigil, shift = self.lookout.accept(memory.vigil, key)
        return state._replace(memory=memory._replace(vigil=vigil)), shift

    def take_results(
        self, memory: Memory, pacing: Pacing, time: int, results: Numbers
    ) -> tuple[Memory, dict[str, str]]:
        """None withdraws. Also gives the reason for each of which nothing came."""
        if pacing.last_step is not None and time <= pacing.last_step:
            return self._learn(memory, pacing, time, results)
        waiting, codes = memory.waiting, {}
        for output, result in results.items():
            start = bisect_left(waiting, (time, output))
            is_there = start < len(waiting) and waiting[start][:2] == (time, output)
            new = () if result is None else ((time, output, result),)
            if len(waiting) - is_there + len(new) > _MOST_WAITING:
                codes[output] = "too_many_waiting"
            else:
                waiting = (*waiting[:start], *new, *waiting[start + is_there :])
        return memory._replace(waiting=waiting), codes

    def rehearse(self, steps: Sequence[Step]) -> tuple[Memory, Mark | None]:
        """The memory that stored steps leave, and the last one's mark. Nothing is predicted."""
        memory, mark, number = self.blank_memory(), None, 0
        gaps = tuple(b.time - a.time for a, b in pairwise(steps[-RECENT_GAPS - 1 :]))
        stride = self._stride(usual_gap(gaps) if gaps else None)
        for step in steps:
            history = memory.history if step.number - number <= LONGEST_GAP else ()
            values, number = self.parser.renamed(step.values), step.number
            memory = memory._replace(history=self._remembered(history, values))
            readings = self.scorer.reader.read(values, step.grade, ())
            if readings.is_idle:
                memory, mark = memory._replace(history=()), Mark.idle(step.time)
            elif self.tracks:
                which, grade = readings.grade.is_pooled, readings.grade.index
                track, position = self.tracks[which], self._position(step)
                flow = track.transit.advance(
                    memory.flows[which], position, readings.features, grade, stride
                )
                numbers = track.numbers_for_mark(track.transit.total(flow, grade), None)
                mark = Mark(step.time, position, which, grade, numbers)
                memory = memory._replace(flows=_with(memory.flows, which, flow))
        return memory, mark

    def _memory_of(self, state: State) -> Memory:
        memory = state.memory or self.blank_memory()
        if memory.model != self.fingerprint:
            raise SampleError("The stream's state was made by another model. Start a new one.")
        return memory

    def _advance(
        self,
        memory: Memory,
        step: Step,
        results: Numbers,
        pacing: Pacing,
        stride: float,
        delays: Delays,
    ) -> tuple[Memory, Made]:
        """The `results` that came with the step count only where the model has them as inputs."""
        values = step.values | results if results else step.values
        readings = self.scorer.reader.read(values, step.grade, memory.history)
        history = () if readings.is_idle else self._remembered(memory.history, values)
        if self.tracks and not readings.is_idle:
            memory, result, mark = self._predicted(memory, step, readings, pacing, stride)
        else:
            result, mark = cast(StepResult, self.scorer.score(readings, None, ())), None
            result["time"], result["heading"] = to_time(step.time), []
            if self.tracks:
                mark = Mark.idle(step.time)
                memory = memory._replace(past=memory.past.add(mark))
        ahead = ((each["column"], each) for each in result["heading"])
        vigil = memory.vigil or self.lookout.start()
        vigil = self.lookout.step(vigil, readings, result, ahead, step.time, delays, stride)
        spells = vigil.raised
        self._add_alarms(result, vigil, spells)
        return memory._replace(history=history, vigil=vigil), Made(step, result, mark, spells)

    def _add_alarms(self, result: StepResult, vigil: Vigil, spells: list[Spell]) -> None:
        alarms = [self.lookout.shown(spell) for spell in spells]
        result["alarm"], result["alarms"] = alarms[0] if alarms else None, alarms
        if vigil.baseline.moved > 1 and (movement := self.lookout.movement(vigil)):
            columns = [mover["column"] for mover in movement["movers"]]
            message = f"The plant has moved from its training, farthest in {listing(columns[:3])}."
            result["warnings"].append(caution("plant_moved", message, columns))

    def _predicted(
        self, memory: Memory, step: Step, readings: Readings, pacing: Pacing, stride: float
    ) -> tuple[Memory, StepResult, Mark]:
        which, grade = readings.grade.is_pooled, readings.grade.index
        track, belief = self.tracks[which], memory.feedbacks[which].belief
        position = self._position(step)
        flow = track.transit.advance(
            memory.flows[which], position, readings.features, grade, stride
        )
        total = track.transit.total(flow, grade)
        told = track.predict(belief, total, position, grade)
        result = cast(StepResult, self.scorer.score(readings, None, (), track.by_stages(told)))
        result["time"], result["heading"] = to_time(step.time), []
        if track.leading:
            ahead = track.predict_ahead(belief, flow, grade)
            step_length = self.step_length or pacing.usual_gap
            result["heading"] = self._heading(track, ahead, result, step_length)
        if flow.tick < (needed := track.warm_up.get(result["stage"], 0)):
            message = (
                f"The model looks {needed} steps back, and has {flow.tick} since the last gap."
            )
            result["warnings"].append(caution("warming_up", message))
        mark = Mark(step.time, position, which, grade, track.numbers_for_mark(total, told))
        flows, past = _with(memory.flows, which, flow), memory.past.add(mark)
        return memory._replace(flows=flows, past=past), result, mark

    def _heading(
        self, track: Track, ahead: Predicted, result: StepResult, step_length: float | None
    ) -> list[Heading]:
        found: list[Heading] = []
        values, halves = ahead.values.tolist(), ahead.half_widths.tolist()
        for index, stage, output, steps in track.leading:
            if stage <= result["stage"] and output in result["predictions"]:
                value, half = values[index], halves[index]
                heading: Heading = {
                    "stage": stage,
                    "column": output,
                    "steps": steps,
                    "due": _later(result["time"], steps * step_length) if step_length else None,
                    "value": value,
                    "lower": value - half,
                    "upper": value + half,
                }
                if limits := self._spec.specifications.get(output):
                    heading["off_spec_probability"] = off_spec_chance(heading, limits)
                found.append(heading)
        return found

    def _with_waiting_learnt(self, memory: Memory, pacing: Pacing, until: int) -> Memory:
        """Those from before the coming step belong to the last one."""
        if not memory.waiting or not (count := bisect_left(memory.waiting, (until,))):
            return memory
        due, memory = memory.waiting[:count], memory._replace(waiting=memory.waiting[count:])
        for time, alike in groupby(due, key=itemgetter(0)):
            memory, _ = self._learn(memory, pacing, time, {name: value for _, name, value in alike})
        return memory

    def _learn(
        self, memory: Memory, pacing: Pacing, time: int, results: Numbers
    ) -> tuple[Memory, dict[str, str]]:
        mark = memory.past.at(time)
        if mark is None or mark.is_idle or not pacing.reaches(mark.time, time):
            return memory, dict.fromkeys(results, "no_step_for_result")
        before, codes = memory.feedbacks[mark.is_pooled], {}
        after = self.tracks[mark.is_pooled].revised(before, time, mark, results)
        for output, result in results.items():
            if (lessons := before.by_output[output]).is_settled(time):
                codes[output] = "result_too_old"
            elif after.by_output[output] is lessons:
                codes[output] = "no_such_result" if result is None else "repeated_result"
        return memory._replace(feedbacks=_with(memory.feedbacks, mark.is_pooled, after)), codes

    def _position(self, step: Step) -> float:
        return step.time / self.step_length if self.step_length else float(step.number)

    def _stride(self, gap: int | None) -> float:
        return gap / self.step_length if gap and self.step_length else 1.0

    def _remembered(self, history: tuple[Numbers, ...], values: Numbers) -> tuple[Numbers, ...]:
        return (*history, values)[-self._lags :] if self._lags else ()


def _with(items: tuple[Item, ...], index: int, item: Item) -> tuple[Item, ...]:
    return (*items[:index], item, *items[index + 1 :])


def _later(time: datetime, microseconds: float) -> datetime | None:
    try:
        return time + timedelta(microseconds=microseconds)
    except OverflowError:
        return None
