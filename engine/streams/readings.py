"""From a caller's reading to the model's names, with process values and results apart."""

from datetime import datetime
from typing import Any, NamedTuple

from engine.data.layout import LARGEST_READING
from engine.errors import SampleError
from engine.numerics.precision import is_sentinel
from engine.scoring.naming import Namings
from engine.series.clock import to_instant
from engine.spec.names import Names, label
from engine.spec.schema import Spec
from engine.streams.results import Reading

Numbers = dict[str, float | None]  # but for words: whether the plant runs, a batch's id and phase

_LONGEST_STATE = 500


class Parsed(NamedTuple):
    time: int
    values: Numbers | None  # None unless it holds a process input. Unknown names stay in it
    results: Numbers  # None withdraws
    grade: str | None
    batch: str = ""  # that it names


class Parser:
    def __init__(self, spec: Spec) -> None:
        self._spec, self._namings = spec, Namings(spec, [])
        self.outputs = spec.outputs
        self.inputs = frozenset(spec.measurements).difference(self.outputs)
        self._states = frozenset(spec.sample_columns) - {*spec.measurements, spec.grade_column}

    def parse(self, reading: Reading) -> Parsed:
        time, given = reading.get("time"), reading.get("values", {})
        if not isinstance(time, datetime) or time != time:
            raise SampleError(f"A reading's `time` must be a datetime, not {time!r:.40}.")
        if not hasattr(given, "keys"):
            raise SampleError(f"A reading's `values` must be given by name, not as {given!r:.40}.")
        named: dict[str, Any] = dict(self._namings.find(tuple(given)).apply(given))
        among_values = named.pop(self._spec.grade_column or "", None)
        grade = label(reading.get("grade")) or label(among_values) or None
        values = {
            name: value
            if type(value) is float and abs(value) <= LARGEST_READING
            else self._number(name, value)
            for name, value in named.items()
        }
        results: Numbers = dict.fromkeys(map(self._withdrawn, reading.get("withdraw", ())))
        for name in self.outputs:
            value = values.pop(name, None)
            if value is not None and not is_sentinel(value, self._spec.sentinels_of(name)):
                results[name] = value
        # A gateway sends null for all that it lacks, also beside a laboratory's result.
        held = (name for name, value in values.items() if value is not None or not results)
        is_process = not self.inputs.isdisjoint(held)
        is_process = is_process or not (results or self._states.isdisjoint(values))
        batch = label(values.get(self._spec.batches.id_column)) if self._spec.batches else ""
        return Parsed(to_instant(time), values if is_process else None, results, grade, batch)

    def renamed(self, values: dict[str, Any]) -> dict[str, Any]:
        """From another model's names to this one's, and without what this one calls an output."""
        names = Names([*self._spec.measurements, *self._states])
        found = {names.find(name) or name: value for name, value in values.items()}
        return {name: value for name, value in found.items() if name not in self.outputs}

    def _number(self, name: str, value: Any) -> Any:
        if name in self._states and isinstance(value, str):
            return value[:_LONGEST_STATE]
        try:
            number = float("nan" if value is None else value)
            if not abs(number) > LARGEST_READING:
                return None if number != number else number
        except (TypeError, ValueError, OverflowError):
            if name not in self.inputs and name not in self.outputs:
                return None  # a table's id or remark
        raise SampleError(
            f"The reading of {name[:200]!r} is {value!r:.40}; "
            f"it must be a number within ±{LARGEST_READING:g}, or null."
        )

    def _withdrawn(self, name: str) -> str:
        outputs = Names(self.outputs)
        if (found := outputs.find(name)) is None:
            raise SampleError(f"`withdraw` names {name!r}, which is no output.{outputs.hint(name)}")
        return found
