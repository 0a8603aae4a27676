"""Validates the spec's `calculated` and `ranges`."""

from collections.abc import Mapping

from engine.errors import SpecError
from engine.spec.formulas.graph import Formulas
from engine.spec.names import Labels, Names
from engine.spec.schema import Spec, tags_of


def kinds_of(formulas: Formulas, kinds: Mapping[str, str]) -> dict[str, str]:
    """Checks formulas against the `kinds` of a table's columns, and returns their own kinds."""
    columns, calculated = Names(kinds), Labels(formulas.parsed)
    for name, formula in formulas.parsed.items():
        if columns.find(name):
            cause = "The dataset has a column of that name. Give the calculated tag another."
            raise formulas.error(name, 0, cause)
        for _, column, position, *_ in formula.columns:
            if column in formulas.parsed:
                continue
            if (found := columns.find(column)) is None:
                hint = columns.hint(column) or calculated.hint(column)
                raise formulas.error(name, position, f"{column!r} is not in the dataset.{hint}")
            if kinds[found] == "text":
                raise formulas.error(name, position, f"{column!r} holds text, not numbers.")
    return {n: "text" if f.gives_words else "number" for n, f in formulas.parsed.items()}


def check_uses(spec: Spec) -> None:
    """Checks that each calculated tag can be worked out where the spec uses it."""
    batches, formulas = spec.batches, spec.formulas
    if not spec.raw_measurements:
        raise SpecError("The blocks' formulas use no column of the dataset.")
    labels = [batches.id_column, batches.phase_column] if batches else []
    for name in [spec.time_column, *labels]:
        if name in spec.calculated:
            raise SpecError(f"{name!r} is calculated, so it cannot give times, ids or phases.")
    for name in spec.outputs:
        if formulas.reach([name]):
            raise SpecError(f"Output {name!r} cannot use a moving mean or a rate.")
    if batches:
        for name in set(spec.named_columns).difference(tags_of(spec)):
            if formulas.reach([name]):
                raise SpecError(
                    f"{name!r} uses a moving mean or a rate. With `batches`, only the columns of "
                    "a trajectory can."
                )
    _check_no_result_is_used_early(spec)


def _check_no_result_is_used_early(spec: Spec) -> None:
    due = {name: b.stage for b in spec.blocks if b.role == "output" for name in b.columns}
    for block in (block for block in spec.blocks if block.role == "process"):
        for name in spec.formulas.behind(block.columns):
            for _, column, position, *_ in spec.formulas.parsed[name].columns:
                if due.get(column, -1) >= block.stage:
                    cause = f"{column!r} is an output that block {block.name!r} cannot know yet."
                    raise spec.formulas.error(name, position, cause)


def check_ranges(spec: Spec, kinds: Mapping[str, str]) -> None:
    """`kinds` has all the columns that the spec uses, under its names."""
    for column, limits in spec.ranges.items():
        if column not in kinds:
            hint = Names(kinds).hint(column)
            raise SpecError(f"`ranges` names {column!r}, which the spec does not use.{hint}")
        if kinds[column] != "number":
            raise SpecError(f"`ranges` names {column!r}, which holds {kinds[column]}, not numbers.")
        if limits.lower is None and limits.upper is None:
            raise SpecError(f"The range of {column!r} needs a lower or an upper end.")
        if limits.lower is not None and limits.upper is not None and limits.lower >= limits.upper:
            raise SpecError(f"The lower end of the range of {column!r} is not below the upper.")
