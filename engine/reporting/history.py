"""Reports on the training data: the periods set aside, the monitor's sensitivity, and drift."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from engine.data.screening import AbnormalPeriod
from engine.data.table import Table, as_array, as_times, kind_of
from engine.data.totalisers import are_noisy, is_totaliser
from engine.data.training_set import TrainingSet
from engine.errors import DataError
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, column_squares, evenly, ratio, zero_filled
from engine.numerics.robust import medians, robust_spread
from engine.reporting.schemas import Notice, Sensitivity, SetAsidePeriod
from engine.spec.names import Names, label, listing
from engine.spec.schema import Spec
from engine.training.sensitivity import smallest_shifts

NEARLY_BLIND = 10  # standard deviations
_PARTS = 10
_DRIFTING = 1 / 3  # share of variance between the parts, as with only 30 independent rows
_FEWEST_ROWS = 100
_MOST_ROWS = 2000
_MOST_CELLS = 500_000


def set_aside_periods(
    table: Table, spec: Spec, abnormal_periods: list[AbnormalPeriod], id_column: str | None
) -> list[SetAsidePeriod]:
    given = {str(name): name for name in table}
    if id_column and id_column not in given:
        raise DataError(f"The table has no column {id_column!r}.{Names(given).hint(id_column)}")
    if not abnormal_periods:
        return []
    named = spec.series and spec.series.time_column and Names(given).find(spec.series.time_column)
    columns = (as_times(as_array(table[given[name]])) for name in ([named] if named else given))
    times = next((column for column in columns if kind_of(column) == "time"), None)
    ids = as_array(table[given[id_column]]) if id_column else None
    return [_period(period, times, ids) for period in abnormal_periods]


def _period(period: AbnormalPeriod, times: Array | None, ids: Array | None) -> SetAsidePeriod:
    rows = period.row_numbers - 1
    start, end = (None, None) if times is None else _span(times[rows])
    first_id, last_id = (None, None) if ids is None else map(label, ids[rows[[0, -1]]].tolist())
    return SetAsidePeriod(
        cause=period.cause,
        first_row=rows[0] + 1,
        last_row=rows[-1] + 1,
        rows=len(rows),
        start=start,
        end=end,
        first_id=first_id,
        last_id=last_id,
        columns=period.columns,
        keeps_other_columns=period.keeps_rows,
    )


def _span(times: Array) -> tuple[datetime | None, datetime | None]:
    known = times[~np.isnat(times)].astype("datetime64[us]")
    ends = (known.min().item(), known.max().item()) if len(known) else (None, None)
    start, end = (t.replace(tzinfo=UTC) if isinstance(t, datetime) else None for t in ends)
    return start, end


def sensitivities(data: TrainingSet, stage: Stage) -> dict[str, Sensitivity]:
    """Covers the sensors that vary. A filtered block has no single reading to shift."""
    layout, shifts = data.layout, smallest_shifts(data, stage)
    filtered = {segment.block.name for segment in layout.segments if segment.filters}
    # Use a robust spread, since the outliers that widen the limits also inflate the ordinary one.
    typical = _nonzero_spread(_subsample(data, stage)) * stage.scale.spread[layout.sensors]
    sensors = (layout.features[index] for index in layout.sensors)
    return {
        sensor.column: Sensitivity(shift=shift, deviations=shift / spread)
        for sensor, shift, spread in zip(sensors, shifts[layout.sensors], typical, strict=True)
        if sensor.block not in filtered and np.isfinite(shift)
    }


def _nonzero_spread(rows: Array) -> Array:
    """Returns robust spreads. Where one is 0, the column's resting value is left out first."""
    spread = robust_spread(rows)
    resting = rows[:, spread == 0]
    if resting.size:
        spread[spread == 0] = robust_spread(np.where(resting == medians(resting), np.nan, resting))
    return np.where(spread > 0, spread, 1.0)


def history_notices(
    data: TrainingSet,
    stage: Stage,
    periods: list[SetAsidePeriod],
    found: dict[str, Sensitivity],
    has_modes: bool,
) -> Iterator[Notice]:
    if periods:
        counts = Counter(period.cause.replace("_", " ") for period in periods)
        kinds = ", ".join(f"{count:,} of {cause}" for cause, count in counts.items())
        rows = sum(period.rows for period in periods if not period.keeps_other_columns)
        yield Notice(
            code="periods_set_aside",
            message=f"Periods were set aside ({kinds}), with {rows:,} whole rows. `set_aside` "
            'lists them. If they were normal operation, train with "set_aside": false.',
            columns=list(dict.fromkeys(name for period in periods for name in period.columns[:1])),
        )
    if blind := [name for name, each in found.items() if each.deviations > NEARLY_BLIND]:
        yield Notice(
            code="nearly_blind",
            message=f"The flag would miss a shift of {NEARLY_BLIND} standard deviations in "
            f"{listing(blind)}. Upsets in the history widen the limits, as do very many columns."
            + " This is of the worst mode, which may have run briefly or not settled."
            * has_modes,
            columns=blind,
        )
    yield from of_totalisers(totals := _totalisers(data))
    # More history is no cure for a totaliser.
    if drifting := [n for n in data.layout.sources(_drifting(data, stage)) if n not in totals]:
        yield Notice(
            code="short_history",
            message=f"The history is short beside the drift of {listing(drifting)}, and shows only "
            "a few of their levels. Expect more faults than `confidence` says, or train on more.",
            columns=drifting,
        )


def _totalisers(data: TrainingSet) -> list[str]:
    order = np.arange(len(data.values)) if data.times is None else data.times.argsort(kind="stable")
    sensors = data.layout.sensors
    quiet = sensors[~are_noisy((data.values[:, column] for column in sensors), order)].tolist()
    found = data.layout.sources([c for c in quiet if is_totaliser(data.values[order, c])])
    return [name for name in found if name not in data.spec.outputs]


def of_totalisers(columns: list[str]) -> Iterator[Notice]:
    if columns:
        yield Notice(
            code="totalisers",
            message=f"These inputs only rise or only fall, as a totaliser or a counter does: "
            f"{listing(columns)}. Later readings are likely to leave the range of the history and "
            "raise false alarms, so leave them out, or use their rates.",
            columns=columns,
        )


def _drifting(data: TrainingSet, stage: Stage) -> Indices:
    if len(data.grades) < _FEWEST_ROWS:
        return np.arange(0)
    rows = zero_filled(_subsample(data, stage))
    between = np.var([part.mean(axis=0) for part in np.array_split(rows, _PARTS)], axis=0)
    by_chance = _PARTS / len(rows)
    share = ratio(between * len(rows), column_squares(rows))
    return np.asarray(data.layout.sensors[share > _DRIFTING + by_chance])


def _subsample(data: TrainingSet, stage: Stage) -> Array:
    """Returns evenly spaced rows of the sensors, standardised."""
    sensors = data.layout.sensors
    rows = evenly(len(data.grades), max(min(_MOST_ROWS, _MOST_CELLS // len(sensors)), 200))
    return stage.scale.of(sensors).standardise(data.cells(rows, sensors), data.grades[rows])
