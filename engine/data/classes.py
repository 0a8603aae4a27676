"""Finds the classes in a training table's outputs, and adds their indicators to it."""

from collections import Counter

from engine.data.class_columns import indicator_columns
from engine.data.table import Table, as_array, kind_of
from engine.data.training_set import read_columns
from engine.errors import DataError, SpecError
from engine.numerics.arrays import Array
from engine.numerics.precision import is_sentinel
from engine.spec.classes import (
    ClassOutput,
    ClassOutputs,
    as_number,
    class_numbers,
    name_of,
    with_indicators,
)
from engine.spec.names import Names, canonical, listing
from engine.spec.schema import MOST_CLASSES, Spec


def indicate_classes(table: Table, spec: Spec) -> tuple[Table, Spec]:
    """Returns the table and the spec to fit. That spec lists the classes of each class output."""
    given = {str(name): name for name in table}
    found = Names(given).match(spec.outputs)
    worded = [c for c, name in found.items() if kind_of(as_array(table[given[name]])) == "text"]
    worded += [name for name, formula in spec.formulas.parsed.items() if formula.gives_words]
    if not spec.classes and set(worded).isdisjoint(spec.outputs):
        return table, spec
    unlisted = spec.model_copy(update={"classes": {name: [] for name in spec.classes}})
    columns = read_columns(table, unlisted)[1]
    wanted = (name for name in spec.outputs if name in worded or name in spec.classes)
    spec = spec.model_copy(update={"classes": {n: _classes(spec, n, columns[n]) for n in wanted}})
    indicators = indicator_columns(ClassOutputs(spec), columns)
    added = {
        found.get(name, name): column
        for name, column in indicators.items()
        if name not in spec.calculated
    }
    return {name: table[key] for name, key in given.items()} | added, with_indicators(spec)


def _classes(spec: Spec, column: str, cells: Array) -> list[str]:
    """Those that the spec lists, and then the table's others, each in its commonest spelling."""
    listed = [name_of(name) for name in spec.classes.get(column, ())]
    if len(set(map(canonical, listed)) - {""}) < len(listed):
        raise SpecError(f"The `classes` of {column!r} must differ, and none can be blank.")
    known = ClassOutput(spec.model_copy(update={"classes": {column: listed}}), column)
    if kind_of(cells) == "number":
        cells = cells[cells == cells]
    spellings: dict[str, str] = {}
    for cell, _ in Counter(cells.tolist()).most_common():
        name = name_of(cell)
        if name and known.find(name) is None and not is_sentinel(as_number(name), known.sentinels):
            spellings.setdefault(canonical(name), name)
    others = [name for _, name in sorted(spellings.items())]
    numbers = [name for name in others if as_number(name) is not None]
    if numbers and column not in spec.classes:
        words = [name for name in others if as_number(name) is None]
        held = f"mixes numbers with words such as {listing(words, 3)}" if words else "holds text"
        raise DataError(
            f"Column {column!r} {held}. To predict an amount, give it as numbers, with blanks "
            "for the rest. To predict classes, name it in `classes`."
        )
    if numbers and any(as_number(name) is None for name in listed):
        raise DataError(
            f"Column {column!r} holds {listing(numbers, 3)}, which its `classes` lack. "
            "Numbers stand for the listed words, counted from 0."
        )
    names = listed + others
    if not 2 <= len(names) <= MOST_CLASSES:
        raise DataError(
            f"An output needs 2 to {MOST_CLASSES} classes, and {column!r} has {len(names):,}"
            + (f": {listing([name[:40] for name in names], 5)}." if names else ".")
        )
    if too_long := [name[:40] for name in names if len(name) > 500]:
        raise DataError(f"Class {too_long[0]!r}… of {column!r} has over 500 characters.")
    return list(class_numbers(names))
