"""Outputs that are classes. Start here to follow one through training and scoring.

The regressions predict indicator columns of 0 and 1 in a class output's place, as PLS-DA does, and
a classifier turns those predictions into probabilities. A result is kept as its class's number.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import count
from typing import Any

from engine.errors import SampleError, SpecError
from engine.numerics.precision import is_sentinel
from engine.spec.names import Names, canonical, label, listing
from engine.spec.schema import Spec
from engine.spec.states import flag_of

_BLANKS = {"", "-", "nan", "<na>", "n/a", "#n/a", "null"}


def name_of(cell: object) -> str:
    """A cell as a class's name, the same for 2, 2.0 and "2.0". A blank gives an empty name."""
    text = " ".join(label(int(cell) if isinstance(cell, bool) else cell).split())
    number = as_number(text)
    return "" if text.casefold() in _BLANKS else text if number is None else label(number)


def as_number(name: str) -> float | None:
    try:
        return number if math.isfinite(number := float(name)) else None
    except ValueError:
        return None


def _flags(names: Sequence[str]) -> list[float | None]:
    return [as_number(flag_of(name) or name) for name in names]


def is_two_state(names: Sequence[str]) -> bool:
    return _flags(names) in ([0, 1], [1, 0])


def class_numbers(names: Sequence[str]) -> dict[str, float]:
    """Two states such as fail and pass are 0 and 1, as in any other column. Otherwise a number
    stands for itself, and words count from 0."""
    given = _flags(names) if is_two_state(names) else list(map(as_number, names))
    free = (float(number) for number in count() if number not in given)
    numbers = [next(free) if number is None else number for number in given]
    return dict(sorted(zip(names, numbers, strict=True), key=lambda pair: pair[1]))


class ClassOutput:
    def __init__(self, spec: Spec, column: str) -> None:
        self.column, self.numbers = column, class_numbers(spec.classes[column])
        self.names = list(self.numbers)
        # A column of two states is its own indicator, and is predicted as a number too.
        self.is_two_state = is_two_state(self.names)
        # Each indicator's name, and the number of its class. Two classes need only one.
        self.indicators = {
            column if self.is_two_state else f"{column}={name}": self.numbers[name]
            for name in self.names[len(self.names) == 2 :]
        }
        self.sentinels = spec.model_copy(update={"classes": {}}).sentinels_of(column)
        self._by_name = {label(number): number for number in self.numbers.values()}
        self._by_name |= {canonical(name): number for name, number in self.numbers.items()}

    def find(self, result: object) -> float | None:
        """The number of a class that is given by its name or its number, or else None."""
        name = canonical(name_of(result))
        return self._by_name.get(flag_of(name) or name if self.is_two_state else name)

    def number_of(self, result: object) -> float | None:
        """As `find`, but only a blank or a sentinel gives None. Anything else is refused."""
        number, name = self.find(result), name_of(result)
        if number is None and name and not is_sentinel(as_number(name), self.sentinels):
            raise SampleError(
                f"The result of {self.column!r} is {result!r:.40}; it must be one of its classes, "
                f"{listing(self.names, 20)}."
            )
        return number


class ClassOutputs(dict[str, ClassOutput]):
    """A spec's class outputs by column, or those that have an indicator `among` some columns."""

    def __init__(self, spec: Spec, among: Collection[str] | None = None) -> None:
        every = (ClassOutput(spec, column) for column in spec.classes)
        kept = (each for each in every if among is None or each.indicators.keys() & set(among))
        super().__init__((each.column, each) for each in kept)
        # The output behind each indicator that callers do not know.
        self.owners = {
            name: column
            for column, each in self.items()
            for name in each.indicators.keys() - {column}
        }

    def indicated(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Replaces each class by its indicators. None stays None."""
        found = dict(values)
        for column in self.keys() & values.keys():
            number = self[column].number_of(found.pop(column))
            for name, own in self[column].indicators.items():
                found[name] = None if number is None else float(number == own)
        return found

    def own_columns(self, columns: Sequence[str]) -> list[str]:
        """Replaces indicators by their outputs."""
        return list(dict.fromkeys(self.owners.get(name, name) for name in columns))

    def own_words(self, message: str) -> str:
        """Does the same for a message, in which names are quoted."""
        for name, column in self.owners.items():
            quoted = repr(column)
            message = message.replace(repr(name), quoted).replace(f"{quoted}, {quoted}", quoted)
        return message


def with_indicators(spec: Spec) -> Spec:
    """The spec that is fitted, whose blocks hold indicators in the place of class outputs."""
    outputs = ClassOutputs(spec)
    for name in filter(Names(spec.columns).find, outputs.owners):
        raise SpecError(f"Rename the column {name!r}: that name is kept for a class.")
    for column in (column for column, each in outputs.items() if not each.is_two_state):
        for field in ("specifications", "ranges"):
            if column in getattr(spec, field):
                raise SpecError(f"`{field}` names {column!r}, which holds classes, not amounts.")

    def replaced(columns: list[str]) -> list[str]:
        return [n for c in columns for n in (outputs[c].indicators if c in outputs else [c])]

    blocks = [each.model_copy(update={"columns": replaced(each.columns)}) for each in spec.blocks]
    factors = spec.scale_factors
    if spec.scaling == "given":
        factors = factors | {name: factors[column] for name, column in outputs.owners.items()}
    return spec.model_copy(update={"blocks": blocks, "scale_factors": factors})


def without_indicators(spec: Spec) -> Spec:
    """Undoes `with_indicators`."""
    if not (outputs := ClassOutputs(spec)):
        return spec
    blocks = [b.model_copy(update={"columns": outputs.own_columns(b.columns)}) for b in spec.blocks]
    factors = {n: factor for n, factor in spec.scale_factors.items() if n not in outputs.owners}
    return spec.model_copy(update={"blocks": blocks, "scale_factors": factors})
