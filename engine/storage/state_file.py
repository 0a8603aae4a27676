"""A stream's state as bytes: a line that names the format, a line of JSON, and the arrays' cells.

The keys and the orders in this file are the format. Like a model file, it cannot run code.
"""

import math
import struct
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from pydantic_core import from_json, to_json

from engine.alarms.lookout import Vigil
from engine.alarms.spells import Delays
from engine.errors import ModelFileError
from engine.numerics.arrays import Array
from engine.series.kalman import Belief
from engine.storage.underway import underway_as_json, underway_from_json
from engine.storage.vigil import vigil_as_json, vigil_from_json
from engine.streams.feedback import Evidence, Lessons
from engine.streams.pacing import Grid, Pacing
from engine.streams.past import Mark, Past
from engine.streams.state import Memory, State
from engine.streams.track import Feedback
from engine.streams.transit import Flow

Json = dict[str, Any]
Stored = TypeVar("Stored")

_HEADER = b"STAGEWISE STATE 3"
# The first has no `delays` and no `vigil`. Before the third, lessons always have three `beliefs`.
_HEADERS = b"STAGEWISE STATE 1", b"STAGEWISE STATE 2", _HEADER
_FLOATS = np.dtype("<f8")
_MARK = struct.Struct("<qd?i")
_PACING = "last_step", "number", "gaps", "latest", "held", "held_since", "grade", "grade_since"


def write_state(state: State) -> bytes:
    cells = _Writer()
    return cells.beside(
        {
            "grid": state.grid and [state.grid.interval, state.grid.longest_silence],
            "pacing": {name: getattr(state.pacing, name) for name in _PACING},
            "memory": state.memory and _write_memory(state.memory, cells),
            "delays": [state.delays.on, state.delays.off],
        }
    )


def read_state(content: bytes) -> State:
    def build(stored: Json, cells: _Reader) -> State:
        pacing = Pacing(**stored["pacing"] | {"gaps": tuple(stored["pacing"]["gaps"])})
        memory = stored["memory"] and _read_memory(stored["memory"], cells)
        grid = stored["grid"] and Grid(*stored["grid"])
        return State(grid, pacing, memory, Delays(*stored.get("delays", ())))

    return _read(content, build)


def write_feedbacks(feedbacks: tuple[Feedback, ...]) -> bytes:
    cells = _Writer()
    return cells.beside({"feedbacks": [_write_feedback(each, cells) for each in feedbacks]})


def read_feedbacks(content: bytes) -> tuple[Feedback, ...]:
    return _read(content, _read_feedbacks)


def write_vigil(vigil: Vigil) -> bytes:
    cells = _Writer()
    return cells.beside(vigil_as_json(vigil, cells))


def read_vigil(content: bytes) -> Vigil:
    return _read(content, vigil_from_json)


def write_mark(mark: Mark) -> bytes:
    head = _MARK.pack(mark.time, mark.position, mark.is_pooled, mark.grade)
    return head + mark.numbers.astype(_FLOATS, copy=False).tobytes()


def read_mark(content: bytes) -> Mark:
    time, position, is_pooled, grade = _MARK.unpack_from(content)
    return Mark(time, position, is_pooled, grade, np.frombuffer(content[_MARK.size :], _FLOATS))


class _Writer(list[bytes]):
    """Takes an array's cells, and gives its shape for the JSON. They are read in the same order."""

    def __call__(self, array: Any) -> tuple[int, ...]:
        cells = np.asarray(array, _FLOATS)
        self.append(cells.tobytes())
        return cells.shape

    def beside(self, stored: Json) -> bytes:
        return b"".join([_HEADER, b"\n", to_json(stored), b"\n", *self])


class _Reader:
    def __init__(self, content: bytes) -> None:
        self._left = np.frombuffer(content, _FLOATS)

    def __call__(self, shape: list[int]) -> Array:
        count = math.prod(shape)
        # A copy of its own, since arithmetic can round differently at another alignment.
        cells, self._left = self._left[:count].copy(), self._left[count:]
        return cells.reshape(shape)


def _read(content: bytes, build: Callable[[Json, _Reader], Stored]) -> Stored:
    header, stored, cells = [*content.split(b"\n", 2), b"", b""][:3]
    if header not in _HEADERS:
        raise ModelFileError("This is not a stream's state, or it is from a later release.")
    try:
        return build(from_json(stored), _Reader(cells))
    except (ValueError, TypeError, LookupError) as error:
        raise ModelFileError("The stream's state is damaged.") from error


def _write_memory(memory: Memory, cells: _Writer) -> Json:
    return {
        "model": memory.model,
        "history": memory.history,
        "flows": [flow and _write_flow(flow, cells) for flow in memory.flows],
        "feedbacks": [_write_feedback(feedback, cells) for feedback in memory.feedbacks],
        "waiting": memory.waiting,
        "past": [
            [mark.time, mark.position, mark.is_pooled, mark.grade, cells(mark.numbers)]
            for mark in memory.past.marks
        ],
        "vigil": memory.vigil and vigil_as_json(memory.vigil, cells),
        "batch": memory.batch and underway_as_json(memory.batch, cells),
    }


def _read_memory(stored: Json, cells: _Reader) -> Memory:
    return Memory(
        model=stored["model"],
        history=tuple(stored["history"]),
        flows=tuple(flow and _read_flow(flow, cells) for flow in stored["flows"]),
        feedbacks=_read_feedbacks(stored, cells),
        waiting=tuple(map(tuple, stored["waiting"])),
        past=Past.of(
            Mark(time, position, is_pooled, grade, cells(shape))
            for time, position, is_pooled, grade, shape in stored["past"]
        ),
        vigil=stored.get("vigil") and vigil_from_json(stored["vigil"], cells),
        batch=stored.get("batch") and underway_from_json(stored["batch"], cells),
    )


def _write_flow(flow: Flow, cells: _Writer) -> Json:
    arrays = flow.earlier, flow.latest, flow.held, flow.held_ticks
    return {
        "began": flow.began,
        "position": flow.position,
        "tick": flow.tick,
        "arrays": [*map(cells, arrays)],
    }


def _read_flow(stored: Json, cells: _Reader) -> Flow:
    return Flow(stored["began"], stored["position"], stored["tick"], *map(cells, stored["arrays"]))


def _write_feedback(feedback: Feedback, cells: _Writer) -> Json:
    return {
        output: {
            "settled_until": lessons.settled_until,
            "beliefs": [
                [*map(cells, (b.position, b.means, b.shortfalls, b.quantiles, b.leans, b.misses))]
                for b in _beliefs_of(lessons)
            ],
            "recent": [(each.time, each.position, each.grade) for each in lessons.recent],
            "numbers": cells([each.numbers for each in lessons.recent]),
        }
        for output, lessons in feedback.by_output.items()
    }


def _beliefs_of(lessons: Lessons) -> tuple[Belief, ...]:
    """Without recent results, all three are the same."""
    beliefs = lessons.settled, lessons.halfway, lessons.current
    return beliefs[-1:] if lessons.is_brief else beliefs


def _read_feedbacks(stored: Json, cells: _Reader) -> tuple[Feedback, ...]:
    return tuple(
        Feedback({output: _read_lessons(lessons, cells) for output, lessons in feedback.items()})
        for feedback in stored["feedbacks"]
    )


def _read_lessons(stored: Json, cells: _Reader) -> Lessons:
    beliefs = [Belief(*map(cells, shapes)) for shapes in stored["beliefs"]]
    settled, halfway, current = beliefs * 3 if len(beliefs) == 1 else beliefs
    pairs = zip(stored["recent"], cells(stored["numbers"]), strict=True)
    recent = tuple(
        Evidence(time, position, grade, numbers) for (time, position, grade), numbers in pairs
    )
    return Lessons(stored["settled_until"], settled, recent, halfway, current)
