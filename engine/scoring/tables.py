"""Scores every row of a table, and returns the results as arrays."""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, cast

import numpy as np

from engine.data.layout import Feature, Layout
from engine.data.table import Table
from engine.fitted.monitor import OVERALL
from engine.numerics.arrays import Array, Indices, Mask
from engine.scoring.answers import CONSTANT_CHANGED, add_late_outputs, withhold
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.modes import ModeMonitors
from engine.scoring.readings import Columns, Rows
from engine.scoring.results import Diagnosis, TableResult
from engine.scoring.scorer import Scorer
from engine.scoring.view import Evaluation, View

Part = dict[str, Any]  # some rows of a `TableResult`; a value that they share is given once
# A dynamic predictor's estimates at a view's stage, for some positions among the wanted rows.
InTime = Callable[[View, Indices], Part]

_CELLS_AT_ONCE = 400_000  # a few megabytes, which stay in cache
_FEWEST_AT_ONCE = 100


def score_table(
    scorer: Scorer,
    columns: Columns,
    wanted: Indices,
    stage: int | None,
    grade: str | None,
    in_time: InTime | None = None,
) -> TableResult:
    result = blank(scorer.layout, len(wanted))
    if scorer.modes:
        result["mode"] = np.full(len(wanted), None)
    for positions, alike in in_groups(scorer, columns, wanted, grade):
        for served, part in _parts(scorer, alike, stage, positions, in_time):
            enter(result, positions[served], part)
    return result


def diagnose_table(
    scorer: Scorer, table: Table, stage: int | None, grade: str | None, rows: slice
) -> Diagnosis:
    scorer.check_stage(stage)
    columns, names = scorer.reader.columns_of(table), scorer.layout.features
    wanted = np.arange(*rows.indices(columns.row_count))
    contributions = ContributionSums.none(len(names))
    for _, alike in in_groups(scorer, columns, wanted, grade):
        for served, view in scorer.views(alike.grade.submodel, stage, alike.absent):
            if view.is_sufficient and not alike.is_idle:
                found = view.evaluate(alike.features[served], alike.grade.index)
                modes = scorer.modes_of(view)
                judged = [each[:2] for _, each in modes.judge(view, found)] if modes else []
                for monitor, own in judged or [(view, found)]:
                    contributions = contributions.plus(monitor.contribution_sums(own, own.grade))
    return contributions.diagnosis(names)


def in_groups(
    scorer: Scorer, columns: Columns, wanted: Indices, grade: str | None
) -> Iterator[tuple[Indices, Rows]]:
    """Yields groups of the same grade and running state, with their positions in `wanted`."""
    step = max(_CELLS_AT_ONCE // len(scorer.layout.readings), _FEWEST_AT_ONCE)
    for start in range(0, len(wanted), step):
        for positions, alike in scorer.reader.read_rows(columns, wanted[start:][:step], grade):
            yield start + positions, alike


def _parts(
    scorer: Scorer, rows: Rows, stage: int | None, positions: Indices, in_time: InTime | None
) -> Iterator[tuple[Indices, Part]]:
    for served, view in scorer.views(rows.grade.submodel, stage, rows.absent):
        yield served, _score_with(view, scorer, rows.only(served), positions[served], in_time)


def _score_with(
    view: View, scorer: Scorer, rows: Rows, positions: Indices, in_time: InTime | None
) -> Part:
    grade = rows.grade
    of_view = [caution["code"] for caution in view.cautions]
    of_caller = [caution["code"] for caution in rows.naming.cautions + grade.cautions]
    part: Part = {
        "stage": view.stage.number,
        "missing": rows.with_sources(_missing(view, rows.absent)),
        "warnings": as_one_entry(of_view + of_caller),
        "predictions": {},
    }
    if rows.is_idle:
        return part | {"status": "idle", "warnings": as_one_entry(of_caller)}
    if not view.is_sufficient:
        return part
    found = view.evaluate(rows.features, grade.index)
    modes = scorer.modes_of(view)
    part |= _in_modes(modes, view, found) if modes else _monitoring(view, found)
    estimates = in_time(view, positions) if in_time else _estimates(view, found, part["fault"])
    part["predictions"] = estimates
    if view.risk:
        part["off_spec_probability"] = view.risk.add_to_arrays(estimates)
    if len(view.constants):
        has_changed = view.changed_constants(found, grade.index).any(axis=1)
        warned = as_one_entry([*of_view, CONSTANT_CHANGED, *of_caller])
        part["warnings"] = np.where(has_changed, warned, part["warnings"])
    if modes:
        notes = part.pop("mode_warnings")
        part["warnings"] = np.broadcast_to(part["warnings"], len(notes)).copy()
        for row in np.flatnonzero(notes).tolist():
            part["warnings"][row] = (*of_view, notes[row], *part["warnings"][row][len(of_view) :])
    if withhold(part["predictions"], grade):
        del part["off_spec_probability"]
    if view.late_outputs:
        earlier = blank(scorer.layout, len(rows.absent))
        for served, each in _parts(scorer, rows, scorer.stage_before(view), positions, in_time):
            enter(earlier["predictions"], served, each["predictions"])
        add_late_outputs(part["predictions"], view, earlier["predictions"])
    return part


def _missing(view: View, absent: Mask) -> Array:
    if (absent == absent[0]).all():
        return as_one_entry(view.missing)
    missing_data = view.prepared.missing_data
    names = tuple(missing_data.missing(absent))
    ends = missing_data.missing_now(absent).sum(axis=1).cumsum().tolist()
    return np.fromiter((names[start:end] for start, end in pairwise([0, *ends])), object)


def _in_modes(modes: ModeMonitors, view: View, found: Evaluation) -> Part:
    count = len(found.features)
    part: Part = {name: np.full(count, None) for name in ("mode", "mode_warnings")}
    empty: Mapping[str, Any] = blank(view.layout, count)
    for rows, each in modes.judge(view, found):
        own = _monitoring(each.view, each.evaluation)
        part = {name: empty[name] for name in own} | part
        note = each.cautions[0]["code"] if each.cautions else None
        enter(part, rows, own | {"mode": each.name, "mode_warnings": note})
    return part


def _monitoring(view: View, found: Evaluation) -> Part:
    limits = np.where(np.isfinite(view.limit_values), view.limit_values, np.nan)
    values = np.where(np.isnan(limits), np.nan, found.statistics)
    alarms = values > limits
    fault = np.asarray(alarms[:, :OVERALL].any(axis=1))
    statistics = [
        {"value": value, "limit": limit, "alarm": alarm}
        for value, limit, alarm in zip(values.T, limits.T, alarms.T, strict=True)
    ]
    columns, blocks, movers = np.full((3, len(fault)), None)
    if fault.any():
        first = _largest(view, view.rbc(found, fault)[0], view.is_monitored, fault)
        columns[fault] = [feature and feature.column for feature in first]
        blocks[fault] = [feature and feature.block for feature in first]
        farthest = _largest(view, np.abs(found.standardised[fault]), view.can_be_mover, fault)
        movers[fault] = [feature and feature.column for feature in farthest]
    return _by_name(statistics, view.blocks) | {
        "status": np.array(["normal", "fault"], dtype=object)[fault.astype(int)],
        "fault": fault,
        "fault_block": blocks,
        "first_contributor": columns,
        "first_mover": movers,
    }


def _largest(view: View, sizes: Array, eligible: Mask, fault: Mask) -> list[Feature | None]:
    """For each faulty row, returns the eligible feature with the largest size, or None."""
    eligible = np.broadcast_to(eligible, (len(fault), sizes.shape[1]))[fault]
    largest = np.where(eligible, sizes, -1).argmax(axis=1)
    pairs = zip(largest.tolist(), eligible[np.arange(len(eligible)), largest].tolist(), strict=True)
    return [view.layout.features[index] if is_eligible else None for index, is_eligible in pairs]


def _estimates(view: View, found: Evaluation, fault: Mask) -> Part:
    if (beyond := view.out_of_range(found) if fault.any() else None) is not None:
        beyond[~fault] = 0.0
    return view.estimates(found, beyond)


def _by_name(statistics: list[Any], blocks: list[str]) -> Part:
    """Gives names to statistics that are listed in the monitor's order."""
    t2, spe, residual_t2, *of_blocks = statistics
    pairs = zip(blocks, of_blocks[::2], of_blocks[1::2], strict=True)
    by_block = {name: {"t2": t2, "spe": spe} for name, t2, spe in pairs}
    return {"t2": t2, "spe": spe, "residual_t2": residual_t2, "blocks": by_block}


def blank(layout: Layout, count: int) -> TableResult:
    def numbers(*names: str) -> Part:
        return {name: np.full(count, np.nan) for name in names}

    spec, blocks = layout.spec, list(layout.spans)
    statistics = [
        numbers("value", "limit") | {"alarm": np.zeros(count, dtype=bool)}
        for _ in range(OVERALL + 2 * len(blocks))
    ]
    result: Part = {
        "stage": np.zeros(count, dtype=np.int64),
        "status": np.full(count, "insufficient_data", dtype=object),
        "fault": np.zeros(count, dtype=bool),
        "predictions": {name: numbers("value", "lower", "upper") for name in spec.outputs},
        **_by_name(statistics, blocks),
    }
    for name in ("fault_block", "first_contributor", "first_mover", "missing", "warnings"):
        result[name] = np.full(count, None)
    for name in spec.specifications:
        result["predictions"][name] |= numbers("off_spec_probability")
    if spec.specifications:
        result |= numbers("off_spec_probability")
    return cast(TableResult, result)


def enter(result: Mapping[str, Any], rows: Indices, part: Part) -> None:
    for name, value in part.items():
        if isinstance(value, dict):
            enter(result[name], rows, value)
        else:
            result[name][rows] = value


def as_one_entry(names: list[str]) -> Array:
    """Wraps a tuple so that NumPy assigns all of it to each row, instead of unpacking it."""
    entry = np.empty((), dtype=object)
    entry[()] = tuple(names)
    return entry
