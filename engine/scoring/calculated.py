"""Adds the calculated tags to what a caller sends, and notes what the answer must say of them."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.data.calculator import Calculator
from engine.data.layout import Layout
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Array, Mask
from engine.scoring.naming import Lacking, Naming
from engine.scoring.results import Caution, Values, caution, out_of_range
from engine.spec.classes import without_indicators
from engine.spec.names import listing
from engine.spec.schema import Spec

_NO_LAG = ""  # no column's name. It marks the rows of a stream's history that are for windows alone


class CalculatedTable(NamedTuple):
    columns: dict[str, Array]  # the raw and the calculated ones
    lacking: Array  # for each row, a `Lacking`
    is_outside: Mask  # the rows that have a value out of range
    is_too_early: Mask  # those that lack the earlier row for a rate

    def cautions(self, is_outside: bool, is_too_early: bool) -> list[Caution]:
        """A table's results give only the codes of warnings."""
        return [out_of_range([])] * is_outside + [_too_early([])] * is_too_early


class CalculatedTags:
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        spec, self._lags = layout.spec, layout.lags
        self._calculator = Calculator(
            spec, without_indicators(spec).scored_columns, parameters.step_seconds
        )
        self.reach = self._calculator.reach + layout.lags  # the earlier rows that a sample needs
        self._sources = {n: spec.sources_of([n]) for n in layout.columns if n in spec.calculated}
        self._rates = [name for name in self._sources if spec.formulas.has_rate(name)]
        self._stages = _stages(spec, parameters.asked) if self._sources else []
        has_clock = spec.time_column in spec.sample_columns
        self._clock = spec.time_column if has_clock else None

    def __bool__(self) -> bool:
        return bool(self._calculator)

    def of_sample(
        self, values: Values, history: Sequence[Values], naming: Naming
    ) -> tuple[Values, Sequence[Values], Naming]:
        """Takes and returns rows under the model's names."""
        (*earlier, filled), outside = self._calculator.of_rows([*history, values], self._lags + 1)
        lacking = {
            name: [s for s in sources if np.isnan(self._calculator.reading(s, values.get(s)))]
            for name, sources in self._sources.items()
            if filled[name] != filled[name]
        }
        cautions = [out_of_range(outside)] if outside else []
        if early := [name for name in self._rates if lacking.get(name) == []]:
            cautions.append(_too_early(early))
        filled |= dict.fromkeys(self._not_yet_known(values))
        if lacking or cautions:
            naming = naming._replace(cautions=naming.cautions + cautions, lacking=lacking)
        return filled, [{} if _NO_LAG in row else row for row in earlier], naming

    def of_table(self, table: Mapping[str, Array], count: int) -> CalculatedTable:
        found = self._calculator.of_table(table, count)
        is_outside, is_too_early = np.zeros((2, count), dtype=bool)
        for rows in found.outside.values():
            is_outside |= rows
        lacking: dict[int, dict[str, list[str]]] = {}
        not_yet_known = self._not_yet_known(table)
        for name, sources in self._sources.items():
            is_missing = found.columns[name] != found.columns[name]
            is_unexplained = is_missing.copy()
            for source in sources:
                is_blank = is_missing & np.isnan(found.sources[source])
                is_unexplained &= ~is_blank
                for row in np.flatnonzero(is_blank).tolist():
                    lacking.setdefault(row, {}).setdefault(name, []).append(source)
            is_too_early |= is_unexplained & (name in self._rates)
        by_row = np.full(count, Lacking(), dtype=object)
        by_row[list(lacking)] = list(lacking.values())
        columns = {n: c for n, c in {**table, **found.columns}.items() if n not in not_yet_known}
        return CalculatedTable(columns, by_row, is_outside, is_too_early)

    def timed(self, values: dict[str, Any], seconds: float) -> dict[str, Any]:
        """A stream's step, with its time if formulas read that."""
        return {**values, self._clock: seconds} if self._clock else values

    def remember(self, history: Sequence[Any], values: Values, is_idle: bool) -> tuple[Any, ...]:
        """A stream's history after a step. Lags stop at an idle step, but a window may say when the
        plant runs. The rows that only windows need keep only the columns for those."""
        rows, kept = [*history, values][-self.reach :], self._calculator.remembered
        stop = len(rows) if is_idle else max(len(rows) - self._lags, 0)
        for place in range(max(len(rows) - self._lags - 1, 0), stop):
            row = rows[place]
            rows[place] = {name: row[name] for name in kept if name in row} | {_NO_LAG: None}
        return tuple(rows) if self._calculator.reach or (self._lags and not is_idle) else ()

    def _not_yet_known(self, named: Container[str]) -> list[str]:
        """The calculated tags of the stages that the caller has named no raw tag of. A value for
        blanks must not make such a stage look measured."""
        found: list[str] = []
        for own, calculated in self._stages:
            if any(name in named for name in own):
                break
            found += calculated
        return found


def _stages(spec: Spec, asked: Spec) -> list[tuple[list[str], list[str]]]:
    """The raw tags that each stage adds, and its calculated inputs. The last stage comes first.

    A stage that adds no tag goes with the one before. A batch's rows start their own stages.
    """
    followed = max((block.stage for block in asked.blocks if block.trajectory), default=-1)
    stages: list[tuple[list[str], list[str]]] = []
    seen: set[str] = set()
    for stage in sorted({block.stage for block in spec.blocks}):
        blocks = (b for b in spec.blocks if b.stage == stage and b.role == "process")
        columns = [name for block in blocks for name in block.columns]
        if own := [name for name in spec.sources_of(columns) if name not in seen]:
            stages.append((own, []))
        seen.update(own)
        if stages and stage > followed:
            stages[-1][1].extend(name for name in columns if name in spec.calculated)
    return stages[::-1]


def _too_early(names: list[str]) -> Caution:
    message = f"A rate needs the reading before this one, in `history`: {listing(names)}."
    return caution("incomplete_history", message, names)
