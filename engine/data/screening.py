"""Removes abnormal operation from the training data. Start here to follow data screening."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from engine.data.extremes import impossible_readings, without_valid_extremes
from engine.data.flatlines import SHORTEST_FLATLINE, Flatlines, flatlines
from engine.data.reference_set import ReferenceSet, SensorData
from engine.data.regimes import ABNORMAL_DEVIATION, classify_rows
from engine.data.table import Table
from engine.data.training_set import LeftOut, TrainingSet, read_training_set
from engine.errors import DataError
from engine.numerics.arrays import Array, Indices, Mask, ratio, runs
from engine.numerics.robust import medians, robust_spread
from engine.spec.schema import Spec

Cause = Literal["shutdown", "upset", "frozen_sensor"]

_FEWEST_ROWS = 100  # with fewer rows, outliers cannot be told from normal operation
_MOST_TAGS = 10


class AbnormalPeriod(NamedTuple):
    cause: Cause
    row_numbers: Indices
    columns: list[str]  # the abnormal tags; for a shutdown or an upset, the most deviant first
    keeps_rows: bool = False  # if true, only those columns' readings are removed


class Screened(NamedTuple):
    data: TrainingSet
    abnormal_periods: list[AbnormalPeriod]  # in the table's order
    flatline_limit: Array  # for each sensor, the steps without a change that make a fault


def screen(table: Table, spec: Spec) -> Screened:
    data = read_training_set(table, spec)
    abnormal_periods: list[AbnormalPeriod] = []
    may_set_aside = spec.set_aside and spec.limits == "calibrated"
    may_set_aside &= len(data.grades) >= _FEWEST_ROWS
    modes = np.zeros(data.row_numbers[-1] + 1, dtype=np.int64)  # by row number

    def without(found: list[AbnormalPeriod]) -> TrainingSet:
        abnormal_periods.extend(found)
        return _read_without(table, spec, abnormal_periods) if found else data

    if may_set_aside and spec.grade_column:
        # Pool the grades first, or a long shutdown would become its grade's normal level.
        pooled = _shutdowns_and_upsets(data.pooled())[0]
        data = without([period for period in pooled if period.cause == "shutdown"])
    if may_set_aside:
        found, modes[data.row_numbers] = _shutdowns_and_upsets(data)
        data = without(found)
    by_sensor = _sensor_flatlines(data)
    if may_set_aside:
        data = without(list(_frozen_periods(data, by_sensor)))
    return Screened(
        replace(data, modes=modes[data.row_numbers]),
        sorted(abnormal_periods, key=lambda period: period.row_numbers[0]),
        np.array([each.flatline_limit for each in by_sensor]),
    )


def _read_without(table: Table, spec: Spec, abnormal_periods: list[AbnormalPeriod]) -> TrainingSet:
    rows = [np.arange(0), *(p.row_numbers - 1 for p in abnormal_periods if not p.keeps_rows)]
    cells: dict[str, list[Indices]] = {}
    for period in (p for p in abnormal_periods if p.keeps_rows):
        for column in period.columns:
            cells.setdefault(column, []).append(period.row_numbers - 1)
    left_out = LeftOut(np.concatenate(rows), {c: np.concatenate(p) for c, p in cells.items()})
    try:
        return read_training_set(table, spec, left_out)
    except DataError as error:
        cause = f"{len(left_out.rows):,} rows were set aside as shutdowns or upsets"
        raise DataError(f'{error} {cause}; "set_aside": false keeps them.') from None


def _shutdowns_and_upsets(data: TrainingSet) -> tuple[list[AbnormalPeriod], Indices]:
    """Returns the shutdowns and upsets, and each row's operating mode."""
    history = SensorData(data)
    found = classify_rows(history)
    # A named method alone must give the numbers that it always gave, so no single tag is judged.
    by_tag = data.spec.method in ("auto", "ridge") or data.spec.nonlinear or bool(data.spec.series)
    is_upset = without_valid_extremes(history, found, keeps_peaks=by_tag)
    causes: dict[Cause, Mask] = {"shutdown": found.is_shutdown, "upset": is_upset}
    spans = ((cause, run) for cause, is_excluded in causes.items() for run in runs(is_excluded))
    periods = [_period(history, found.reference, cause, run) for cause, run in spans]
    if by_tag:
        periods += _impossible_periods(history, ~(found.is_shutdown | is_upset), found.modes)
    return periods, found.modes


def _impossible_periods(
    history: SensorData, is_kept: Mask, modes: Indices
) -> Iterator[AbnormalPeriod]:
    data, found = history.data, list(impossible_readings(history, is_kept))
    is_impossible = np.zeros(history.count, dtype=bool)
    for _, rows in found:
        is_impossible[rows] = modes[rows] == 0
    for run in runs(is_impossible):
        tags = (tag for tag, rows in found if ((run.start <= rows) & (rows < run.stop)).any())
        yield AbnormalPeriod("upset", data.row_numbers[run], data.layout.sources(tags)[:_MOST_TAGS])


def _period(history: SensorData, normal: ReferenceSet, cause: Cause, run: slice) -> AbnormalPeriod:
    data, rows = history.data, np.arange(run.start, run.stop)
    subset = rows[:: 1 + len(rows) // 200]
    deviations = normal.deviations(subset)
    ranked = np.argsort(-deviations, kind="stable")[:_MOST_TAGS]
    tags = ranked[deviations[ranked] >= min(ABNORMAL_DEVIATION, deviations.max() / 2)]
    readings = history.readings(subset)[:, tags]
    if cause == "upset" and len(rows) >= SHORTEST_FLATLINE and (readings == readings[0]).all():
        cause = "frozen_sensor"
    columns = [data.names[feature] for feature in history.features[tags]]
    return AbnormalPeriod(cause, data.row_numbers[rows], columns)


def _sensor_flatlines(data: TrainingSet) -> list[Flatlines]:
    """Finds each sensor's flatlines. In a filtered block, only the middle feature is checked."""
    layout, never = data.layout, Flatlines([], np.inf)
    spectra = [range(s.features.start, s.features.stop) for s in layout.segments if s.filters]
    skipped = {f for span in spectra for f in span if f != (span.start + span.stop) // 2}
    return [never if f in skipped else flatlines(data.values[:, f]) for f in layout.sensors]


def _frozen_periods(data: TrainingSet, by_sensor: list[Flatlines]) -> Iterator[AbnormalPeriod]:
    """Removes whole rows where most sensors flatline, and otherwise only the flat readings."""
    layout, counts = data.layout, np.zeros(len(data.grades), dtype=np.int64)
    periods: dict[tuple[int, int], list[int]] = {}
    for feature, found in zip(layout.sensors.tolist(), by_sensor, strict=True):
        for run in found.frozen:
            periods.setdefault((run.start, run.stop), []).append(feature)
            counts[run] += 1
    is_outage = counts > max(sum(np.isfinite(each.flatline_limit) for each in by_sensor) / 2, 1)
    for run in runs(is_outage):
        overlapping = (of for (a, b), of in periods.items() if a < run.stop and b > run.start)
        columns = layout.sources(f for of in overlapping for f in of)[:_MOST_TAGS]
        yield AbnormalPeriod("frozen_sensor", data.row_numbers[run], columns)
    for (start, stop), features in periods.items():
        if not is_outage[start:stop].all() and not _is_a_mode(data, start, stop, features):
            rows, columns = data.row_numbers[start:stop], layout.sources(features)
            yield AbnormalPeriod("frozen_sensor", rows, columns, keeps_rows=True)


def _is_a_mode(data: TrainingSet, start: int, stop: int, frozen: list[int]) -> bool:
    """Whether other tags stepped at both ends of a flatline, as when a product has no additive."""
    others = np.setdiff1d(data.layout.sensors, frozen)
    for edge in (start, stop):
        if SHORTEST_FLATLINE <= edge <= len(data.grades) - SHORTEST_FLATLINE:
            around = data.values[edge - SHORTEST_FLATLINE : edge + SHORTEST_FLATLINE]
            before, after = np.split(around[:, others], 2)
            spread = np.maximum(robust_spread(before), robust_spread(after))
            shifts = ratio(np.abs(medians(after) - medians(before)), spread)
            if not (shifts > ABNORMAL_DEVIATION).any():
                return False
    return True
