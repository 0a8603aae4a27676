"""Resampling process readings into steps. This part of a stream's state serves any model."""

from collections import Counter
from collections.abc import Sequence, Set
from typing import NamedTuple

from engine.data.sampling import LONGEST_GAP, RECENT_GAPS, steps_in, usual_gap
from engine.errors import SampleError
from engine.online.events import HeldValues, Opening, ParsedReading, Tags
from engine.series.clock import SECOND

CLOCK_ERROR = 300 * SECOND  # by which a source's clock may differ from the server's
MOST_HELD_UNKNOWN = 1000  # tags that the model lacks, which a later version may be trained on

_BRIDGED_INTERVALS = 300  # by default
_MOST_BRIDGED_INTERVALS = 5000
_MOST_UNHELD = 20_000
_STEADY_INTERVALS = 30  # in each of which a tag must have come, before its absence tells anything
_HOUR, _DAY = 3600 * SECOND, 86_400 * SECOND


class TimeGrid(NamedTuple):
    interval: int  # in microseconds, as all times are
    longest_silence: int  # that is still filled with steps

    @classmethod
    def of(cls, interval_seconds: float | None, max_gap_seconds: float | None) -> "TimeGrid | None":
        if interval_seconds is None:
            if max_gap_seconds is not None:
                raise SampleError("`max_gap_seconds` applies only with `interval_seconds`.")
            return None
        if not 0.001 <= interval_seconds <= 1e8:
            raise SampleError("`interval_seconds` must lie between 0.001 and 1e8.")
        if max_gap_seconds is None:
            max_gap_seconds = _BRIDGED_INTERVALS * interval_seconds
        if not 0 <= max_gap_seconds <= _MOST_BRIDGED_INTERVALS * interval_seconds:
            most = f"{_MOST_BRIDGED_INTERVALS:,} times `interval_seconds`"
            raise SampleError(f"`max_gap_seconds` must lie between 0 and {most}.")
        return cls(round(interval_seconds * SECOND), round(max_gap_seconds * SECOND))


class TimeStep(NamedTuple):
    time: int
    number: int  # steps since the stream began, with those that its gaps would have held
    values: Tags
    grade: str | None
    intermediates: Tags = {}  # noqa: RUF012 (never changed)
    held: Sequence[str] = ()  # the columns whose values only stand in for readings that are overdue


class Resampler(NamedTuple):
    last_step: int | None = None  # its time
    number: int = 0  # of the last step
    gaps: tuple[int, ...] = ()  # between the recent steps
    latest: int | None = None  # the time of the newest process reading
    held: Tags = {}  # noqa: RUF012 (replaced, never changed)
    held_since: dict[str, int] = {}  # noqa: RUF012
    grade: str | None = None
    grade_since: int | None = None
    intermediates: Tags = {}  # noqa: RUF012 (on a grid, for the coming step alone)
    unheld: Tags = {}  # noqa: RUF012 (likewise: unknown tags for which `held` has no room)
    opening: Opening | None = None  # of the newest reading, if none but such have come before it
    opened_at: int = 0  # when that came, by the server's clock
    silences: tuple[int, ...] = ()  # before each of the recent readings that completed steps
    steady_since: dict[str, int] = {}  # noqa: RUF012 (from when a column came for every step)

    @property
    def usual_gap(self) -> int | None:
        return usual_gap(self.gaps) if self.gaps else None

    def has_passed(self, time: int) -> bool:
        return self.last_step is not None and time <= self.last_step

    def reaches(self, step_time: int, time: int) -> bool:
        """Whether a step is recent enough to stand for the plant at a later time."""
        return not self.gaps or time - step_time <= LONGEST_GAP * usual_gap(self.gaps)

    def is_far_ahead(self, time: int, now: int) -> bool:
        """Such a time would make all true readings late. A simulation, or a source whose clock is
        merely fast, keeps its own pace and is let through."""
        if time <= now + CLOCK_ERROR:
            return False
        if self.latest is None or not self.gaps:
            return time > max(now, self.latest or now) + _DAY
        expected = min(2 * max(self.gaps), LONGEST_GAP * usual_gap(self.gaps))
        return time > self.latest + max(expected, CLOCK_ERROR)


def resample(
    resampler: Resampler,
    reading: ParsedReading,
    grid: TimeGrid | None,
    columns: Set[str],
    now: int | None,
) -> tuple[Resampler, list[TimeStep]]:
    """The steps that a reading completes. If it holds no news, `resampler` itself comes back."""
    if grid:
        return _on_grid(resampler, reading, grid, columns, reading.time if now is None else now)
    if resampler.has_passed(reading.time):
        return resampler, []
    resampler = _with_grade(resampler, reading)
    if reading.values is None:
        return resampler, []
    gap = reading.time - (reading.time if resampler.last_step is None else resampler.last_step)
    resampler = _stepped(resampler, reading.time, steps_in(gap, resampler.gaps), reading.time)
    number, grade = resampler.number, resampler.grade
    return resampler, [TimeStep(reading.time, number, reading.values, grade, reading.intermediates)]


def hold(resampler: Resampler, event: HeldValues) -> Resampler:
    """Any reading replaces these, unless their tags have had a later one."""
    return resampler._replace(
        held=resampler.held | event.values,
        held_since=dict.fromkeys(event.values, 0) | resampler.held_since,
        grade=event.grade or resampler.grade,
    )


def _on_grid(
    resampler: Resampler, reading: ParsedReading, grid: TimeGrid, columns: Set[str], now: int
) -> tuple[Resampler, list[TimeStep]]:
    """A step is complete once a later reading shows that no more is to come for it."""
    time, latest, steps = reading.time, resampler.latest, list[TimeStep]()
    if latest is None or time > latest:
        is_opening = latest is None or bool(resampler.opening)
        if latest is not None and not (is_opening and reading.opening):
            start = _start(resampler, latest, time, grid)
            resampler, steps = _steps_between(resampler, start, time, grid, columns)
            is_opening = time - start > grid.longest_silence
        opening = reading.opening if is_opening else None
        resampler = resampler._replace(
            latest=time, opening=opening, opened_at=now if opening else 0
        )
    if steps and (unknown := resampler.held.keys() - columns):
        oldest = time - max(grid.longest_silence, _BRIDGED_INTERVALS * grid.interval)
        resampler = _without(resampler, {n for n in unknown if resampler.held_since[n] < oldest})
    return _with_grade(_with_news(resampler, reading, grid, columns), reading), steps


def _start(resampler: Resampler, latest: int, time: int, grid: TimeGrid) -> int:
    """Returns where the next steps begin. A standing value's time is that of its last change, and
    nobody has watched the plant from then until it came."""
    if not resampler.opening or time - latest <= LONGEST_GAP * grid.interval:
        return latest
    if resampler.opening == "first" and time < resampler.opened_at - CLOCK_ERROR:
        # A history starts with a whole row, or with tags that soon change.
        is_row = min(resampler.held_since.values(), default=0) == latest
        if is_row or time - latest <= _HOUR:
            return latest
    return max(latest, min(resampler.opened_at, time))


def _steps_between(
    resampler: Resampler, start: int, end: int, grid: TimeGrid, columns: Set[str]
) -> tuple[Resampler, list[TimeStep]]:
    begin = start if resampler.last_step is None else max(start, resampler.last_step + 1)
    times, steps = range(-(-begin // grid.interval) * grid.interval, end, grid.interval), []
    for time in times[: 1 if end - start > grid.longest_silence else None]:
        gap = time - (time if resampler.last_step is None else resampler.last_step)
        before, count = resampler, max(round(gap / grid.interval), 1)
        resampler = _stepped(resampler, time, count, resampler.latest)
        values = before.unheld | before.held if before.unheld else before.held
        held = _overdue(before, time, start, end, grid, columns)
        step = TimeStep(time, resampler.number, values, before.grade, before.intermediates, held)
        steps.append(step)
    if steps:
        silences = *resampler.silences[1 - RECENT_GAPS :], end - start
        resampler = resampler._replace(silences=silences)
    return resampler, steps


def _overdue(
    resampler: Resampler, time: int, start: int, end: int, grid: TimeGrid, columns: Set[str]
) -> Sequence[str]:
    """A source that reports on change says nothing while a value stands, and that value is good.

    So a value is overdue only if all the feed is silent from `start` to `end`, for far longer than
    is usual, or if several tags that came for every step have stopped at once. One alone may be a
    valve that has reached its limit.
    """
    interval, since, steady = grid.interval, resampler.held_since, resampler.steady_since
    if end - start > LONGEST_GAP * interval and time - start >= interval:
        recent = sorted(resampler.silences)
        if recent and end - start > LONGEST_GAP * recent[len(recent) * 3 // 4]:
            return [n for n, value in resampler.held.items() if n in columns and value is not None]
    newest = min(end - LONGEST_GAP * interval - 1, time - interval)
    stopped = {
        name: -(-last // interval)  # the step that it last came for
        for name, last in since.items()
        if last <= newest
        and time - last <= grid.longest_silence
        and last - steady.get(name, last) >= _STEADY_INTERVALS * interval
        and resampler.held[name] is not None
    }
    if len(stopped) < 2:
        return ()
    together = Counter(stopped.values())
    return [name for name, step in stopped.items() if together[step] > 1]


def _with_news(
    resampler: Resampler, reading: ParsedReading, grid: TimeGrid, columns: Set[str]
) -> Resampler:
    """A gateway reports a failure under the time of the last good value, so that is news too."""
    time, held, since = reading.time, resampler.held, resampler.held_since
    news = {
        name: value
        for name, value in (reading.values or {}).items()
        if time > (last := since.get(name, time - 1))
        or (time == last and value != held[name] and (value is None or reading.is_revision))
    }
    is_coming = not resampler.has_passed(time)
    unknown = news.keys() - held.keys() - columns
    if unknown and len(unknown) + len(held.keys() - columns) > MOST_HELD_UNKNOWN:
        unheld = resampler.unheld | {name: news.pop(name) for name in sorted(unknown)}
        if is_coming and len(unheld) <= _MOST_UNHELD and unheld != resampler.unheld:
            resampler = resampler._replace(unheld=unheld)
    if not news:
        return resampler
    pending, steady = resampler.intermediates, resampler.steady_since
    lapsed = time - 2 * grid.interval  # which allows for jitter
    begun = [n for n in news if n in columns and (n not in steady or since.get(n, 0) < lapsed)]
    return resampler._replace(
        steady_since=steady | dict.fromkeys(begun, time) if begun else steady,
        held=held | news,
        held_since=since | dict.fromkeys(news, time),
        intermediates=pending | reading.intermediates if is_coming else pending,
    )


def _without(resampler: Resampler, names: Set[str]) -> Resampler:
    if not names:
        return resampler
    held = {name: value for name, value in resampler.held.items() if name not in names}
    return resampler._replace(held=held, held_since={n: resampler.held_since[n] for n in held})


def _stepped(resampler: Resampler, time: int, steps: int, latest: int | None) -> Resampler:
    last_step, number, gaps = resampler[:3]
    if last_step is not None:
        gaps = (*gaps[1 - RECENT_GAPS :], time - last_step)
    after = Resampler._make((time, number + steps, gaps, latest, *resampler[4:]))
    has_pending = after.intermediates or after.unheld
    return after._replace(intermediates={}, unheld={}) if has_pending else after


def _with_grade(resampler: Resampler, reading: ParsedReading) -> Resampler:
    if reading.grade and (resampler.grade_since is None or reading.time > resampler.grade_since):
        return resampler._replace(grade=reading.grade, grade_since=reading.time)
    return resampler
