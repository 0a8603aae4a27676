"""Outputs that are classes: their columns in a table, and their accuracy against results."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from engine import ClassAccuracy, Classification, Spec
from engine.hosting import HostedModel
from service.datasets.table import Column, Numbers


def amounts_of(spec: Spec) -> list[str]:
    """The outputs that `predictions` has, among which are classes of two states."""
    classes = spec.classes
    return [n for n in spec.outputs if n not in classes or HostedModel.is_two_state(classes[n])]


def names_by_number(spec: Spec, column: str) -> dict[float, str]:
    numbers = HostedModel.class_numbers(spec.classes[column])
    return {number: name for name, number in numbers.items()}


def names_of(spec: Spec, column: str, numbers: Numbers) -> pl.Series:
    names = names_by_number(spec, column)
    return pl.Series(list(map(names.get, numbers.tolist())), dtype=pl.String)


def results_column(spec: Spec, column: str, names: pl.Series) -> Column:
    """Results to train on again, in the form that an upload of them would have."""
    numbers = HostedModel.class_numbers(spec.classes[column])
    if HostedModel.is_two_state(list(numbers)) and names.drop_nulls().is_in(list(numbers)).all():
        values = names.replace_strict(numbers, default=None, return_dtype=pl.Float64)
        return Column(column, values, states=list(numbers))
    return Column(column, names)


def score_columns(column: str, found: Mapping[str, Any]) -> Iterator[Column]:
    """`found` is one output's entry in a table's `classes`."""
    yield Column(f"{column}_class", pl.Series(list(found["value"]), dtype=pl.String))
    for name, probabilities in found["probabilities"].items():
        yield Column(f"{column}_probability_{name}", pl.Series(probabilities, nan_to_null=True))


class ClassLog:
    """Collects answers' classes one at a time, and gives them as a scored table has them."""

    def __init__(self, spec: Spec) -> None:
        self._classes = spec.classes
        self._answers: list[Mapping[str, Classification]] = []

    def add(self, result: Mapping[str, Any]) -> None:
        if self._classes:
            self._answers.append(result.get("classes", {}))

    def as_table(self) -> dict[str, Any]:
        return {column: self._column(column) for column in self._classes}

    def _column(self, column: str) -> dict[str, Any]:
        own: list[Any] = [answer.get(column, {}) for answer in self._answers]
        probabilities = {
            name: np.array([each.get("probabilities", {}).get(name) for each in own], dtype=float)
            for name in self._classes[column]
        }
        return {"value": [each.get("value") for each in own], "probabilities": probabilities}


class ClassTotals:
    """Results beside their predicted probabilities, over any number of samples."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._parts: dict[str, list[Numbers]] = defaultdict(list)

    def add(self, classes: Mapping[str, Any], observed: Mapping[str, Numbers]) -> None:
        """Takes a scored table's `classes`. Samples without a result or a class do not count."""
        for column in (column for column in classes if column in observed):
            rows = np.column_stack([observed[column], *classes[column]["probabilities"].values()])
            self._parts[column].append(rows[~np.isnan(rows).any(axis=1)])

    def accuracies(self) -> dict[str, ClassAccuracy]:
        found = {}
        for column, parts in self._parts.items():
            if len(rows := np.vstack(parts)):
                names = names_by_number(self._spec, column)
                observed = np.searchsorted(list(names), rows[:, 0])
                found[column] = HostedModel.class_accuracy([*names.values()], observed, rows[:, 1:])
        return found
