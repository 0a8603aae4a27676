"""Time stamps, as text or as numbers, brought to UTC."""

from zoneinfo import available_timezones

import numpy as np
import polars as pl

from engine.hosting import Names
from service.datasets.reading.grid import ambiguous
from service.datasets.schemas import ReadOptions
from service.runtime.errors import InvalidError

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_STAMP = (
    r"(?i)^(?<a>[0-9]{1,4})(?<mark>[-/. ])(?<b>[0-9]{1,2}|[a-z]{3,9})[-/. ](?<c>[0-9]{1,4})"
    r"(?:,?[T ]\s*(?<hour>[0-9]{1,2}):(?<minute>[0-9]{2})"
    r"(?::(?<second>[0-9]{2})(?:[.,:](?<fraction>[0-9]{1,9}))?)?"
    r"\s*(?<half>[ap]m)?\s*(?<offset>z|utc|[-+][0-9]{2}(?::?[0-9]{2})?)?)?$"
)
_ORDERS = {"ymd": "abc", "dmy": "cba", "mdy": "cab"}  # which part is the year, month and day
_SECOND, _DAY = 10**6, 86_400 * 10**6
_EXCEL_1970 = 25_569
# Least, greatest, and the microseconds in one, for the years 1980 to 2100.
_EXCEL_DAYS = (29_221, 73_051, _DAY)
_EXCEL_MICRODAYS = (29_221e6, 73_051e6, _DAY / 1e6)  # WinCC's Time_ms
_EPOCHS = [(3.15e8 * 10**k, 4.11e9 * 10**k, _SECOND / 10**k) for k in (0, 3, 6, 9)]


def looks_like_times(cells: pl.Series) -> bool:
    sample = cells.drop_nulls().head(200)
    return 2 * int(_in_usual_form(sample).str.contains(_STAMP).sum()) > len(sample)


def _in_usual_form(cells: pl.Series) -> pl.Series:
    """`Mar 1, 2025`, `20250301T080000` and `p.m.`, as `_STAMP` has them."""
    return (
        cells.str.replace(r"^([A-Za-z]{3,9})\.? (\d\d?),? (\d{4})", "$2 $1 $3")
        .str.replace(r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)", "$1-$2-$3 $4:$5:$6")
        .str.replace(r"([aApP])\. ?[mM]\.", "${1}m")
    )


class TimeReader:
    def __init__(self, options: ReadOptions) -> None:
        self._order, self._zone = options.date_order, options.timezone
        if self._zone and self._zone not in (zones := available_timezones()):
            detail = f"timezone: {self._zone!r} is unknown.{Names(zones).hint(self._zone)}"
            raise InvalidError("invalid_request", detail)
        self.assumed_utc = False

    def from_text(self, cells: pl.Series, name: str, series: pl.Series | None = None) -> pl.Series:
        """`series` tells apart the runs of times in one column, as the tags of a long table do."""
        distinct = cells.drop_nulls().unique(maintain_order=True)
        parts = _in_usual_form(distinct).str.extract_groups(_STAMP).struct.unnest()
        clock = self._in_settled_order(parts, distinct, name)
        offsets = parts.select(_offset()).to_series()
        positions = cells.replace_strict(
            distinct, range(len(distinct)), default=None, return_dtype=pl.UInt32
        )
        exact = (clock - offsets).gather(positions)
        local = clock.set(offsets.is_not_null(), None).gather(positions)
        return exact.fill_null(self.in_utc(local, name, series))

    def from_numbers(
        self, numbers: pl.Series, name: str, series: pl.Series | None = None
    ) -> pl.Series | None:
        """None unless all are Excel serials, or all epoch times in one unit."""
        values = numbers.drop_nulls().to_numpy()
        for scale in (_EXCEL_DAYS, _EXCEL_MICRODAYS, *_EPOCHS):
            least, greatest, unit = scale
            if len(values) and least <= values.min() and values.max() <= greatest:
                if scale in _EPOCHS:
                    return (numbers * unit).round().cast(pl.Int64).cast(pl.Datetime("us"))
                # A serial is seldom written with the digits that a millisecond takes.
                step = 1000 if scale is _EXCEL_DAYS else _SECOND
                clock = ((numbers * unit - _EXCEL_1970 * _DAY) / step).round().cast(pl.Int64) * step
                return self.in_utc(_snapped(clock).cast(pl.Datetime("us")), name, series)
        return None

    def in_utc(self, times: pl.Series, name: str, series: pl.Series | None = None) -> pl.Series:
        if getattr(times.dtype, "time_zone", None):
            return times.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        if not self._zone or times.null_count() == len(times):
            self.assumed_utc |= times.null_count() < len(times)
            return times
        early, late = (
            times.dt.replace_time_zone(self._zone, ambiguous=side, non_existent="null")
            for side in ("earliest", "latest")
        )
        if len(skipped := times.filter(early.is_null()).drop_nulls()):
            detail = f"Column {name!r} has {skipped[0]}, an hour that clocks in {self._zone} skip."
            raise ambiguous(f"{detail} Set the `timezone` that the file was written in.")
        if (repeated := (early != late).fill_null(False)).any():
            early = late.zip_with(_is_second_pass(times, repeated, series), early)
        return self.in_utc(early, name)

    def _in_settled_order(self, parts: pl.DataFrame, distinct: pl.Series, name: str) -> pl.Series:
        known = parts.drop_nulls("a")
        if (known["a"].str.len_chars() == 4).all():
            orders = ["ymd"]
        elif self._order:
            orders = [self._order]
        else:
            day_first = (known["mark"] == ".") | known["b"].str.contains("^[A-Za-z]")
            orders = ["dmy"] if day_first.all() else ["dmy", "mdy"]
        readings = [parts.select(_clock(order)).to_series() for order in orders]
        if len(orders) > 1 and _may_start_with_the_year(parts, readings):
            raise ambiguous(
                f"In column {name!r}, {distinct[0]!r} may have the year first. Set `date_order`."
            )
        fewest = min(times.null_count() for times in readings)
        if fewest > parts["a"].null_count():
            best = min(readings, key=lambda times: times.null_count())
            example = distinct.filter(best.is_null() & parts["a"].is_not_null())[0]
            raise ambiguous(
                f"Column {name!r} has {example!r}, which is no date in the order of the others. "
                "Check `date_order`."
            )
        readings = [times for times in readings if times.null_count() == fewest]
        if readings[0].equals(readings[-1]):
            return readings[0]
        # Read the wrong way round, a record that runs on past midnight leaps by a month.
        leaps = [
            np.diff(times.drop_nulls().sort().to_physical().to_numpy()).max(initial=0)
            for times in readings
        ]
        if min(leaps) < _DAY and max(leaps) > 27 * _DAY:
            return readings[int(np.argmin(leaps))]
        example = distinct.filter(readings[0] != readings[1])[0]
        raise ambiguous(
            f"In column {name!r}, {example!r} may have the day or the month first. "
            "Set `date_order` to dmy or mdy."
        )


def _may_start_with_the_year(parts: pl.DataFrame, others: list[pl.Series]) -> bool:
    """Read from the other end, the days of 25-03-14 and 25-03-15 would be years apart."""
    year_first = parts.select(_clock("ymd")).to_series()
    spans = [
        np.ptp(times.drop_nulls().to_physical().to_numpy())
        for times in (year_first, *others)
        if times.null_count() == parts["a"].null_count()
    ]
    is_readable = year_first.null_count() == parts["a"].null_count()
    return is_readable and all(spans[0] < span for span in spans[1:])


def _snapped(microseconds: pl.Series) -> pl.Series:
    """To whole seconds, if rounding in the file is all that keeps them from it."""
    whole = (microseconds + _SECOND // 2) // _SECOND * _SECOND
    return whole if ((whole - microseconds).abs() <= 50_000).all() else microseconds


def _clock(order: str) -> pl.Expr:
    """What the clock showed, or null for a date that does not exist."""
    year, month, day = (
        pl.when(pl.col("a").str.len_chars() == 4).then(pl.col(iso)).otherwise(pl.col(written))
        for iso, written in zip("abc", _ORDERS[order], strict=True)
    )
    number = year.cast(pl.Int32, strict=False)
    full_year = number + pl.when(number < 70).then(2000).when(number < 100).then(1900).otherwise(0)
    month = month.str.to_lowercase().str.head(3).replace(_MONTHS, list(map(str, range(1, 13))))
    date = pl.concat_str(full_year, month, day, separator="-").str.to_date("%Y-%m-%d", strict=False)
    hour, minute, second = (
        pl.col(n).cast(pl.Int64).fill_null(0) for n in ("hour", "minute", "second")
    )
    half = pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    fraction = pl.col("fraction").fill_null("0").str.pad_end(6, "0").str.head(6).cast(pl.Int64)
    elapsed = pl.duration(hours=hour, minutes=minute, seconds=second, microseconds=fraction)
    return pl.when((hour <= 24) & (minute < 60) & (second <= 60)).then(
        date.cast(pl.Datetime("us")) + elapsed
    )


def _offset() -> pl.Expr:
    digits = pl.col("offset").str.replace_all("[^0-9]", "").str.pad_end(4, "0").cast(pl.Int64)
    sign = pl.when(pl.col("offset").str.starts_with("-")).then(-1).otherwise(1)
    return pl.duration(minutes=sign * (digits // 100 * 60 + digits % 100))


def _is_second_pass(times: pl.Series, repeated: pl.Series, series: pl.Series | None) -> pl.Series:
    """In the hour that autumn repeats, the second pass starts where a run's clock steps back."""
    frame = pl.DataFrame({"time": times.to_physical(), "repeated": repeated})
    frame = frame.with_columns(run=pl.lit(0) if series is None else series)
    time, inside = pl.col("time"), pl.col("repeated")
    frame = frame.with_columns(rising=time.diff().sign().sum().over("run") >= 0)
    step = time.diff() * pl.when("rising").then(1).otherwise(-1)
    # One reading an hour shows the same time twice; denser ones step back.
    is_hourly = (step.filter(step > 0).min() >= 3600 * _SECOND).fill_null(True)
    turns = ((step < 0) | ((step == 0) & is_hourly)) & inside & inside.shift()
    frame = frame.with_columns(turns=turns.fill_null(False).over("run"), day=time // _DAY)
    turned = pl.col("turns").cum_sum().over("run", "day") > 0
    return frame.select(turned == pl.col("rising")).to_series()
