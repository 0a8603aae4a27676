"""A stream's past, from the database: for a late result, and for a new version to carry on from."""

import orjson
import sqlalchemy as sa

from engine.hosting import Follower, Mark, Names, Pacing, Past, State, Step, read_mark
from service.streams.laboratory import standing
from service.streams.tables import lab_results, steps

_RELEARNT_RESULTS = 100  # of each output
# Steps to go through again in one call: for one mark, and for all together.
_MOST_FOR_A_MARK = 25_000
_MOST_IN_ALL = 100_000

_UNTIL = (
    sa.select(steps.c.time, steps.c.number, steps.c.fingerprint, steps.c.mark, steps.c.readings)
    .where(steps.c.stream == sa.bindparam("stream"), steps.c.time <= sa.bindparam("until"))
    .order_by(steps.c.time.desc())
    .limit(sa.bindparam("count"))
)


class Recall:
    def __init__(
        self, connection: sa.Connection, stream: int, follower: Follower, pacing: Pacing
    ) -> None:
        self._connection, self._stream, self._follower = connection, stream, follower
        # A stream can run faster than the model's own steps.
        faster = (follower.step_length or 0) / (pacing.usual_gap or float("inf"))
        self._reach = min(round(follower.reach * max(faster, 1)) + 1, _MOST_FOR_A_MARK)
        self._left = _MOST_IN_ALL

    def with_marks(self, state: State, times: list[int]) -> State:
        """With the steps that results of those times belong to. The newest are the first served."""
        memory, last = state.memory, state.pacing.last_step
        if not (memory and self._follower.tracks) or last is None:
            return state
        marks = {mark.time: mark for mark in memory.past.marks}
        for time in sorted({time for time in times if time < last}, reverse=True):
            if mark := self._mark_at(time):
                marks[mark.time] = mark
        return state._replace(memory=memory._replace(past=Past.of(marks.values())))

    def resumed(self, state: State) -> State:
        """Much as if this model had been running all along: on the last steps and results."""
        follower, pacing = self._follower, state.pacing
        rename = follower.parser.renamed
        pacing = pacing._replace(held=rename(pacing.held), held_since=rename(pacing.held_since))
        recent = [] if pacing.last_step is None else self._steps_until(pacing.last_step)
        memory, mark = follower.rehearse(recent)
        memory = memory._replace(past=Past.of([mark] if mark else []))
        state = state._replace(pacing=pacing, memory=memory)
        results = self._recent_results(pacing.last_step) if follower.tracks else []
        memory = self.with_marks(state, [time for time, _, _ in results]).memory or memory
        for time, output, value in results:
            memory, _ = follower.take_results(memory, pacing, time, {output: value})
        return state._replace(memory=memory)

    def _mark_at(self, time: int) -> Mark | None:
        row = self._connection.execute(
            _UNTIL, {"stream": self._stream, "until": time, "count": 1}
        ).first()
        if row and row.fingerprint == self._follower.fingerprint:
            return read_mark(row.mark)
        return (
            self._follower.rehearse(self._steps_until(time))[1] if row and self._left > 0 else None
        )

    def _steps_until(self, time: int) -> list[Step]:
        wanted = {"stream": self._stream, "until": time, "count": self._reach}
        rows = self._connection.execute(_UNTIL, wanted).all()
        self._left -= len(rows)
        return [Step(row.time, row.number, *orjson.loads(row.readings)) for row in reversed(rows)]

    def _recent_results(self, last_step: int | None) -> list[tuple[int, str, float]]:
        """In order of time, with all that still wait for their steps."""
        outputs, time, found = Names(self._follower.parser.outputs), lab_results.c.time, []
        stored = sa.select(lab_results.c.output).filter_by(stream=self._stream).distinct()
        for name in self._connection.scalars(stored).all():
            if output := outputs.find(name):
                query = standing(self._stream).where(lab_results.c.output == name)
                parts = [query]
                if last_step is not None:
                    latest = query.where(time <= last_step).order_by(time.desc())
                    parts = [latest.limit(_RELEARNT_RESULTS), query.where(time > last_step)]
                rows = (row for part in parts for row in self._connection.execute(part))
                found += [(row.time, output, row.value) for row in rows]
        return sorted(found)
