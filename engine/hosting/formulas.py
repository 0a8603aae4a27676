"""Formulas on a table for which there is no model yet."""

from collections.abc import Mapping
from typing import Any

from engine.data.calculator import with_calculated
from engine.data.table import kind_of
from engine.numerics.arrays import Array
from engine.spec.formula_checks import kinds_of
from engine.spec.formulas.graph import Formulas
from engine.spec.formulas.parser import FormulaError
from engine.spec.schema import Block, Spec


def check_formulas(texts: Mapping[str, str], kinds: Mapping[str, str]) -> dict[str, Any]:
    """Describes each formula, or else the first fault. `kinds` are of the table's columns."""
    try:
        found = kinds_of(formulas := Formulas(texts, kinds), kinds)
    except FormulaError as error:
        fault = {"name": error.name, "position": error.position, "message": error.cause}
        return {"formulas": {}, "fault": fault}
    described = {name: {"kind": found[name], "sources": formulas.sources([name])} for name in texts}
    return {"formulas": described, "fault": None}


def by_formula(name: str, text: str, table: Mapping[str, Array]) -> Array:
    """One formula's value in each row. The `name` must be that of no column."""
    formulas = Formulas({name: text}, table)
    kinds_of(formulas, {column: kind_of(cells) for column, cells in table.items()})
    if formulas.reach([name]):
        raise formulas.error(name, 0, "Moving means and rates belong in a model's spec.")
    block = Block.model_construct(name=name, stage=0, columns=[name, *formulas.sources([name])])
    spec = Spec.model_construct(blocks=[block], calculated={name: text})
    return with_calculated(spec, table, [name])[name]
