"""Whether a sample shows the plant to be idle. One that does not say is taken as running."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from engine.errors import SampleError
from engine.numerics.arrays import Array, Indices, Mask
from engine.spec.names import Names, canonical, label
from engine.spec.schema import Condition, Spec
from engine.spec.states import flag_meant, flag_of


class Running:
    """Conditions on time pick training rows only."""

    def __init__(self, spec: Spec) -> None:
        names = Names(spec.sample_columns)
        self._spec = spec
        self._conditions = [
            (names.find(condition.column) or condition.column, condition)
            for condition in spec.running
            if not condition.is_of_time
        ]

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def is_idle(self, values: Mapping[str, Any], grade: str | None) -> bool:
        return any(
            self._fails(name, condition, self._given(name, grade) or values.get(name))
            for name, condition in self._conditions
        )

    def idle_rows(self, arrays: Mapping[str, Array], rows: Indices, grade: str | None) -> Mask:
        is_idle = np.zeros(len(rows), dtype=bool)
        for name, condition in self._conditions:
            if given := self._given(name, grade):
                is_idle |= self._fails(name, condition, given)
            elif name in arrays:
                is_idle |= [self._fails(name, condition, v) for v in arrays[name][rows].tolist()]
        return is_idle

    def _given(self, name: str, grade: str | None) -> str | None:
        return grade if name == self._spec.grade_column else None

    def _fails(self, name: str, condition: Condition, value: Any) -> bool:
        if not (text := label(value)) or value in self._spec.sentinels_of(name):
            return False
        matches = condition.values is None or _is_listed(_plain(text), condition.values)
        if condition.minimum is not None:
            matches &= _number(name, value) >= condition.minimum
        if condition.maximum is not None:
            matches &= _number(name, value) <= condition.maximum
        return matches == condition.exclude


def _is_listed(plain: str, values: list[str]) -> bool:
    """A word equals its flag, but no other word: `Start` may be another state than `Run`."""
    listed = set(map(_plain, values))
    return plain in listed or plain == flag_meant(values) or flag_of(plain) in listed


def _plain(text: str) -> str:
    """True is 1, since files and gateways spell a flag in either way."""
    plain = canonical(text)
    with suppress(ValueError):
        return label(float(plain))
    return {"true": "1", "false": "0"}.get(plain, plain)


def _number(name: str, value: Any) -> float:
    try:
        return float(flag_of(label(value)) or value)
    except (TypeError, ValueError, OverflowError):
        detail = f"The reading of {name!r} is {value!r:.40}; it must be a number, or null."
        raise SampleError(detail) from None
