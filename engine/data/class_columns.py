"""Turns a column of classes into their numbers, or into indicators."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from engine.data.table import Table, as_array, kind_of
from engine.numerics.arrays import Array
from engine.spec.classes import ClassOutput, ClassOutputs
from engine.spec.names import Names


def numbers_of(output: ClassOutput, cells: Any) -> Array:
    """The number of each cell's class. A cell that is none of the classes gives NaN."""
    cells = as_array(cells)
    if kind_of(cells) == "number":
        return np.where(np.isin(cells, list(output.numbers.values())), cells, np.nan)
    entries = cells.tolist()
    numbers = {cell: output.find(cell) for cell in set(entries)}
    return np.array([numbers[cell] for cell in entries], dtype=float)


def indicator_columns(outputs: ClassOutputs, columns: Mapping[str, Array]) -> dict[str, Array]:
    found = {}
    for output in (each for column, each in outputs.items() if column in columns):
        numbers = numbers_of(output, columns[output.column])
        for name, own in output.indicators.items():
            found[name] = np.where(np.isnan(numbers), np.nan, numbers == own)
    return found


def numbered(outputs: ClassOutputs, columns: Mapping[str, Array]) -> dict[str, Array]:
    """Columns under the model's names, with each class as its number."""
    return {n: numbers_of(outputs[n], c) if n in outputs else c for n, c in columns.items()}


def with_class_numbers(table: Table, outputs: ClassOutputs) -> Table:
    """A table to score, in which each class is its number."""
    if not outputs:
        return table
    columns = {str(name): table[name] for name in table}
    found = Names(columns).match(outputs).items()
    return columns | {name: numbers_of(outputs[column], columns[name]) for column, name in found}
