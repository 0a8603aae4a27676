"""Validates a spec against a table's columns, before any fitting."""

from collections import Counter
from collections.abc import Mapping
from itertools import count

from engine.errors import SpecError
from engine.spec.batch_checks import are_apart, check_batch_columns, check_batches
from engine.spec.classes import ClassOutput
from engine.spec.formula_checks import check_ranges, check_uses, kinds_of
from engine.spec.names import Names, listing
from engine.spec.network import Network
from engine.spec.schema import Block, Condition, Spec, Step

_NEEDS_OUTPUTS = ("pls", "mbpls", "path", "block_pls", "ridge")
_REQUIRED_FIELD = {
    "savitzky_golay": "window",
    "window_average": "window",
    "principal_components": "components",
    "remove_variable": "column",
}


def check_spec(
    spec: Spec, kinds: Mapping[str, str], row_count: int | None = None
) -> tuple[Spec, dict[str, str]]:
    """Returns the spec with its time column filled in, and the table's name for each raw column.
    `kinds` maps table columns to `number`, `text` or `time`. Raises `SpecError` if invalid."""
    spec = _with_throughput_block(_with_time_column(spec, kinds))
    calculated = kinds_of(spec.formulas, kinds)
    kinds = {**kinds, **calculated}
    check_batches(spec)
    _check_blocks(spec)
    Network(spec)
    _check_options(spec)
    matches = _match_columns(spec, kinds)
    check_uses(spec)
    check_ranges(spec, {name: kinds[found] for name, found in matches.items()})
    for condition in spec.select + spec.running:
        _check_condition(condition, kinds[matches[condition.column]])
    if spec.series and (name := spec.series.time_column) and kinds[matches[name]] != "time":
        raise SpecError(
            f"The `time_column`, {name!r}, is of kind {kinds[matches[name]]}, not time."
        )
    check_batch_columns(spec, {name: kinds[found] for name, found in matches.items()})
    if row_count is not None:
        check_excluded(spec, row_count)
    return spec, {name: found for name, found in matches.items() if name not in calculated}


def _with_time_column(spec: Spec, kinds: Mapping[str, str]) -> Spec:
    """A series that names no time column gets the table's first."""
    first = next((name for name, kind in kinds.items() if kind == "time"), None)
    if not spec.series or spec.series.time_column or spec.batches or not first:
        return spec
    return spec.model_copy(update={"series": spec.series.model_copy(update={"time_column": first})})


def _with_throughput_block(spec: Spec) -> Spec:
    """A throughput that is in no block gets one of its own, at the first stage."""
    if not spec.series or spec.batches or not (name := spec.series.throughput_column):
        return spec
    owners = {column: block for block in spec.blocks for column in block.columns}
    if found := Names(owners).find(name):
        if owners[found].role == "output" or any(s.is_filter for s in owners[found].preprocessing):
            raise SpecError(
                f"The `throughput_column`, {name!r}, must be an unfiltered process tag."
            )
        series = spec.series.model_copy(update={"throughput_column": found})
        return spec.model_copy(update={"series": series})
    taken = {block.name for block in spec.blocks}
    title = next(each for each in ("throughput" + "_" * n for n in count()) if each not in taken)
    own = Block(name=title, stage=min(block.stage for block in spec.blocks), columns=[name])
    return spec.model_copy(update={"blocks": [own, *spec.blocks]})


def check_excluded(spec: Spec, row_count: int) -> None:
    if max(spec.exclude_rows, default=0) > row_count:
        raise SpecError(f"`exclude_rows` names row {max(spec.exclude_rows)} of only {row_count}.")


def _check_blocks(spec: Spec) -> None:
    for name, uses in Counter(block.name for block in spec.blocks).items():
        if uses > 1:
            raise SpecError(f"{uses} blocks are named {name!r}; each needs a name of its own.")
    listed: dict[str, list[Block]] = {}
    for block in spec.blocks:
        for column in block.columns:
            for other in listed.setdefault(column, []):
                if not are_apart(other, block):
                    hint = " Give them different `phases`." * (block.trajectory and block != other)
                    raise SpecError(
                        f"Column {column!r} is listed twice, in block {other.name!r} "
                        f"and in block {block.name!r}.{hint}"
                    )
            listed[column].append(block)
    owners = {column: blocks[0] for column, blocks in listed.items()}
    for block in spec.blocks:
        _check_preprocessing(block, owners)


def _check_preprocessing(block: Block, owners: dict[str, Block]) -> None:
    if block.scale_as_whole and block.trajectory:
        raise SpecError(f"`scale_as_whole` is for spectra, but {block.name!r} is a trajectory.")
    if sum(step.corrects_scatter for step in block.preprocessing) > 1:
        raise SpecError(f"Block {block.name!r} can have only one step of msc or emsc.")
    width, learnt = len(block.columns), False
    for step in block.preprocessing:
        fault = _step_fault(step, width)
        if block.role == "output":
            fault = "cannot be applied to outputs"
        elif step.is_filter and block.trajectory:
            fault = "is for spectra, and cannot be applied to trajectories"
        elif step.is_filter and learnt:
            fault = "must come before principal_components and remove_variable"
        elif step.kind == "remove_variable" and step.column:
            owner = owners.get(step.column)
            if not owner or owner is block or owner.role == "output" or owner.stage > block.stage:
                fault = f"needs {step.column!r} in another process block, at no later stage"
            elif owner.trajectory:
                fault = f"needs {step.column!r} to have one value to a batch"
            elif any(other.is_filter for other in owner.preprocessing):
                fault = f"needs {step.column!r} in a block without filters"
        if fault:
            raise SpecError(f"Step {step.kind} of block {block.name!r} {fault}.")
        learnt = learnt or not step.is_filter
        if step.kind == "window_average" and step.window:
            width = -(-width // step.window)


def _step_fault(step: Step, width: int) -> str | None:
    required = _REQUIRED_FIELD.get(step.kind)
    if required and getattr(step, required) is None:
        return f"needs `{required}`"
    if (step.kind == "snv" or step.corrects_scatter) and width < 3 + step.baseline_degree:
        return f"needs at least {3 + step.baseline_degree} columns"
    if step.window and step.window > width:
        return f"has a window of {step.window} but only {width} columns"
    if step.kind == "savitzky_golay" and step.window:
        if step.window % 2 == 0 or step.window <= step.degree:
            return "needs an odd window that is larger than its degree"
        if step.derivative > step.degree:
            return "needs a degree of at least its derivative"
    return None


def _check_options(spec: Spec) -> None:
    outputs = spec.outputs
    if not outputs and spec.method in _NEEDS_OUTPUTS:
        raise SpecError(
            f'Method {spec.method!r} needs a block with "role": "output". '
            "To monitor without outputs, choose 'mbpca', 'pca' or 'network'."
        )
    if spec.method == "ridge" and (spec.components or spec.randomization):
        raise SpecError(
            "Method 'ridge' has a penalty in place of components, so it takes neither "
            "`components` nor `randomization`. `monitor_components` sizes the monitor."
        )
    if (spec.modes or 1) > 1 and (spec.batches or spec.limits == "textbook"):
        cause = "`batches`, whose limits follow phases" if spec.batches else "'textbook' limits"
        raise SpecError(f"Several `modes` cannot be combined with {cause}.")
    if spec.grade_column in spec.measurements:
        raise SpecError(f"The grade column {spec.grade_column!r} cannot also be in a block.")
    if (spec.cross_validation.scheme == "grouped") != bool(spec.cross_validation.group_column):
        raise SpecError("Cross-validation's scheme 'grouped' and its `group_column` go together.")
    if spec.grade_column and spec.grade_column == spec.cross_validation.group_column:
        raise SpecError(
            "`group_column` cannot be the grade column: a held-out grade has no centre."
        )
    for column, limits in spec.specifications.items():
        if column not in outputs:
            hint = Names(outputs).hint(column)
            raise SpecError(f"`specifications` names {column!r}, which is not an output.{hint}")
        if limits.lower is None and limits.upper is None:
            raise SpecError(f"The specification of {column!r} needs a lower or an upper limit.")
        if limits.lower is not None and limits.upper is not None and limits.lower >= limits.upper:
            raise SpecError(f"The lower specification limit of {column!r} is not below the upper.")
    for column in spec.series.bias_limits if spec.series else ():
        if column not in outputs:
            hint = Names(outputs).hint(column)
            raise SpecError(f"`bias_limits` names {column!r}, which is no output of numbers.{hint}")
    for column in spec.classes:
        if {column, *ClassOutput(spec, column).indicators}.isdisjoint(outputs):
            hint = Names(outputs).hint(column)
            raise SpecError(f"`classes` names {column!r}, which is not an output.{hint}")
    if unknown := set(spec.column_sentinels).difference(
        spec.measurements, spec.sources_of(spec.calculated), spec.classes
    ):
        raise SpecError(f"`column_sentinels` names {listing(sorted(unknown))}, in no block.")
    if spec.scale_factors and spec.scaling != "given":
        raise SpecError('`scale_factors` apply only with "scaling": "given".')
    by_column = (c for block in spec.blocks if not block.scale_as_whole for c in block.columns)
    unscaled = [column for column in dict.fromkeys(by_column) if column not in spec.scale_factors]
    if spec.scaling == "given" and unscaled:
        raise SpecError(f"`scale_factors` has no factor for {listing(unscaled)}.")


def _match_columns(spec: Spec, kinds: Mapping[str, str]) -> dict[str, str]:
    names = Names(kinds)
    owners = {column: block.name for block in spec.blocks for column in block.columns}
    matches: dict[str, str] = {}
    taken: dict[str, str] = {}
    for column in dict.fromkeys([*spec.named_columns, *spec.columns, *spec.calculated]):
        where = f"Column {column!r}" + (f" of block {owners[column]!r}" if column in owners else "")
        found = names.find(column)
        if found is None:
            raise SpecError(f"{where} is not in the dataset.{names.hint(column)}")
        if found in spec.calculated and found != column:
            raise SpecError(f"{where} must be spelt as in `calculated`: {found!r}.")
        if column in owners:
            if kinds[found] != "number" and (kinds[found] != "text" or column not in spec.outputs):
                raise SpecError(f"{where} holds {kinds[found]}, not numbers.")
            if taken.setdefault(found, column) != column:
                raise SpecError(f"{where} and {taken[found]!r} are the same column, {found!r}.")
        matches[column] = found
    return matches


def _check_condition(condition: Condition, kind: str) -> None:
    tests = {"number": {"values", "minimum", "maximum"}, "time": {"start", "end"}}
    allowed = tests.get(kind, {"values"})
    given = set(condition.model_dump(exclude_none=True)) - {"column", "exclude"}
    if not given or given - allowed:
        raise SpecError(
            f"Column {condition.column!r} is of kind {kind}: "
            f"select it by {' or '.join(sorted(allowed))}."
        )
