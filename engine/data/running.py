"""Tests whether a sample shows an idle plant. Without a reading, it is taken to be running."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from engine.data.selection import in_range
from engine.errors import SampleError
from engine.numerics.arrays import Array, Indices, Mask
from engine.numerics.precision import are_sentinels, is_sentinel
from engine.spec.names import Names, canonical, label
from engine.spec.schema import Condition, Spec
from engine.spec.states import STATES, flag_meant, flag_of


class _Test(NamedTuple):
    name: str
    condition: Condition
    spellings: set[str] | None  # the accepted spellings of the condition's `values`


class Running:
    """The spec's `running` conditions, except those on time, which only select training rows."""

    def __init__(self, spec: Spec) -> None:
        names = Names([*spec.scored_columns, *spec.raw_measurements])
        self._spec = spec
        tested = (each for each in spec.running if not each.is_of_time)
        self._tests = [_Test(names.find(c.column) or c.column, c, _spellings(c)) for c in tested]
        self.columns = [test.name for test in self._tests]

    def __bool__(self) -> bool:
        return bool(self._tests)

    def is_idle(self, values: Mapping[str, Any], grade: str | None) -> bool:
        return any(
            self._fails(test, self._given(test.name, grade) or values.get(test.name))
            for test in self._tests
        )

    def idle_rows(self, arrays: Mapping[str, Array], rows: Indices, grade: str | None) -> Mask:
        is_idle = np.zeros(len(rows), dtype=bool)
        for test in self._tests:
            if given := self._given(test.name, grade):
                is_idle |= self._fails(test, given)
            elif test.name in arrays:
                is_idle |= self._fail_each(test, arrays[test.name][rows])
        return is_idle

    def _fail_each(self, test: _Test, cells: Array) -> Mask:
        if test.spellings is None and cells.dtype == float:
            is_blank = np.isnan(cells) | are_sentinels(cells, self._spec.sentinels_of(test.name))
            return np.asarray(
                ~is_blank & (in_range(test.condition, cells) == test.condition.exclude)
            )
        values = cells.tolist()
        fails = {value: self._fails(test, value) for value in dict.fromkeys(values)}
        return np.array([fails[value] for value in values], dtype=bool)

    def _given(self, name: str, grade: str | None) -> str | None:
        return grade if name == self._spec.grade_column else None

    def _fails(self, test: _Test, value: Any) -> bool:
        name, condition, spellings = test
        if not (text := label(value)) or is_sentinel(value, self._spec.sentinels_of(name)):
            return False
        matches = spellings is None or _plain(text) in spellings
        if condition.minimum is not None:
            matches &= _number(name, value) >= condition.minimum
        if condition.maximum is not None:
            matches &= _number(name, value) <= condition.maximum
        return matches == condition.exclude


def _spellings(condition: Condition) -> set[str] | None:
    """A state word matches its 0 or 1, but not a synonym: `Start` and `Run` may be two states."""
    if condition.values is None:
        return None
    listed, flag = set(map(_plain, condition.values)), flag_meant(condition.values)
    words = {word for pair in STATES for word in pair if flag_of(word) in listed}
    return listed | words | ({flag} if flag else set())


def _plain(text: str) -> str:
    """Normalises a value. True becomes 1, since files and gateways spell a flag either way."""
    plain = canonical(text)
    with suppress(ValueError):
        return label(float(plain))
    return {"true": "1", "false": "0"}.get(plain, plain)


def _number(name: str, value: Any) -> float:
    flag = flag_of(value) if isinstance(value, str) else None
    try:
        return float(flag or value)
    except (TypeError, ValueError, OverflowError):
        detail = f"The reading of {name!r} is {value!r:.40}; it must be a number, or null."
        raise SampleError(detail) from None
