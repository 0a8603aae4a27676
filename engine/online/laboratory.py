"""Which raw columns are laboratory results, and what `ranges` and formulas make of those."""

from collections.abc import Iterable, Mapping
from typing import Any

from engine.data.calculator import Calculator
from engine.errors import SampleError
from engine.scoring.results import Caution, caution, out_of_range
from engine.spec.classes import ClassOutputs
from engine.spec.names import Names, listing
from engine.spec.schema import Spec, tags_of


class LaboratoryResults:
    """A calculated output's raw tags are results, unless an input or a condition uses them too."""

    def __init__(self, spec: Spec) -> None:
        outputs = spec.outputs
        others = [name for name in spec.scored_columns if name not in outputs]
        of_process = spec.formulas.used_by(others, ends=outputs).difference(outputs)
        self.sources = spec.sources_of(outputs)
        self.columns = [name for name in self.sources if name not in of_process]
        self._behind = {n: spec.sources_of([n]) for n in outputs if n in spec.calculated}
        self._names = Names([*outputs, *self.columns])
        self._calculator = Calculator(spec, outputs)
        self._classes = ClassOutputs(spec)
        self._ranged = Calculator(spec, spec.sample_columns)
        # A unit keeps these beside its readings. A window's value is of its moment alone.
        kept = sorted((spec.calculated.keys() & spec.measurements) - set(tags_of(spec)))
        self._kept = {n: spec.sources_of([n]) for n in kept if not spec.formulas.reach([n])}
        self._of_unit = Calculator(spec, self._kept)

    def withdrawals(self, names: Iterable[str]) -> dict[str, Any]:
        """Withdrawing a calculated output withdraws the results behind it."""
        found = []
        for name in names:
            if (column := self._names.find(name)) is None:
                hint = self._names.hint(name)
                raise SampleError(f"`withdraw` names {name!r}, which is no output.{hint}")
            found += [column, *self._own(column)]
        return dict.fromkeys(found)

    def of_reading(
        self, results: dict[str, Any], values: Mapping[str, Any]
    ) -> tuple[dict[str, Any], list[Caution]]:
        """Adds the outputs that one reading of a stream gives, and drops impossible results."""
        if not (self._calculator and (results or self._behind)):
            return results, []
        row, outside = self._calculated(self._calculator, {**values, **results})
        outside = [name for name in outside if name not in values]
        found = {name: value for name, value in results.items() if name not in outside}
        notes = [out_of_range(outside)] if outside else []
        for name, sources in self._behind.items():
            given = [results[each] for each in self._own(name) if each in results]
            if not (given or (not self._own(name) and not values.keys().isdisjoint(sources))):
                continue
            if None in given or _is_known(row[name]):
                found[name] = None if None in given else row[name]
            elif given and not outside:
                message = (
                    f"{name!r} cannot be worked out. It needs {listing(sources)} in one reading."
                )
                notes.append(caution("incomplete_result", message, [name]))
        return found, notes

    def of_unit(self, readings: dict[str, Any]) -> dict[str, Any]:
        """A unit's readings with its calculated tags, and with None for what is out of range."""
        if not (self._ranged or self._kept):
            return readings
        row, _ = self._calculated(self._of_unit, readings)
        calculated = {
            name: row[name] if _is_known(row[name]) else None
            for name, sources in self._kept.items()
            if name in readings or not readings.keys().isdisjoint(sources)
        }
        return self._ranged.of_rows([readings])[0][0] | calculated

    def _calculated(
        self, calculator: Calculator, values: Mapping[str, Any]
    ) -> tuple[dict[str, Any], list[str]]:
        """Also returns what is out of range. A class that training never saw is no result."""
        (row,), outside = calculator.of_rows([values])
        classes = self._classes.keys() & self._behind.keys()
        return row | {name: self._classes[name].find(row[name]) for name in classes}, outside

    def _own(self, output: str) -> list[str]:
        return [name for name in self._behind.get(output, ()) if name in self.columns]


def _is_known(value: Any) -> bool:
    return value is not None and value == value
