"""From process readings to steps. This part of a stream's state serves any model."""

from typing import NamedTuple

from engine.errors import SampleError
from engine.fitted.series import LONGEST_GAP
from engine.series.clock import RECENT_GAPS, SECOND, steps_in, usual_gap
from engine.streams.readings import Numbers, Parsed

_BRIDGED_INTERVALS = 300  # by default
_MOST_BRIDGED_INTERVALS = 5000
_MOST_HELD = 20_000
_CLOCK_ERROR = 300 * SECOND
_DAY = 86_400 * SECOND


class Grid(NamedTuple):
    """In microseconds."""

    interval: int
    longest_silence: int  # that is still filled with steps

    @classmethod
    def of(cls, interval_seconds: float | None, max_gap_seconds: float | None) -> "Grid | None":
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


class Step(NamedTuple):
    time: int
    number: int  # steps since the stream began, with those that its gaps would have held
    values: Numbers
    grade: str | None


class Pacing(NamedTuple):
    last_step: int | None = None  # its time
    number: int = 0  # of the last step
    gaps: tuple[int, ...] = ()  # between the recent steps
    latest: int | None = None  # the time of the newest process reading
    held: Numbers = {}  # noqa: RUF012 (replaced, never changed)
    held_since: dict[str, int] = {}  # noqa: RUF012
    grade: str | None = None
    grade_since: int | None = None

    @property
    def usual_gap(self) -> int | None:
        return usual_gap(self.gaps) if self.gaps else None

    def reaches(self, step_time: int, time: int) -> bool:
        """Whether a step still tells of the plant at a later time."""
        return not self.gaps or time - step_time <= LONGEST_GAP * usual_gap(self.gaps)

    def is_far_ahead(self, time: int, now: int) -> bool:
        """Such a time would make all true readings late. A source whose clock is merely fast, or a
        simulation, keeps its own pace and is let through."""
        if time <= now + _CLOCK_ERROR:
            return False
        if self.latest is None or not self.gaps:
            return time > max(now, self.latest or now) + _DAY
        expected = min(2 * max(self.gaps), LONGEST_GAP * usual_gap(self.gaps))
        return time > self.latest + max(expected, _CLOCK_ERROR)


def pace(pacing: Pacing, reading: Parsed, grid: Grid | None) -> tuple[Pacing, list[Step]]:
    """The steps that a reading completes. If it holds no news, `pacing` itself comes back."""
    if grid:
        return _on_grid(pacing, reading, grid)
    if pacing.last_step is not None and reading.time <= pacing.last_step:
        return pacing, []
    pacing = _with_grade(pacing, reading)
    if reading.values is None:
        return pacing, []
    gap = reading.time - (reading.time if pacing.last_step is None else pacing.last_step)
    pacing = _stepped(pacing, reading.time, steps_in(gap, pacing.gaps), reading.time)
    return pacing, [Step(reading.time, pacing.number, reading.values, pacing.grade)]


def _on_grid(pacing: Pacing, reading: Parsed, grid: Grid) -> tuple[Pacing, list[Step]]:
    """A step is complete once a later reading shows that no more is to come for it."""
    steps = []
    if pacing.latest is not None:
        begin = (
            pacing.latest if pacing.last_step is None else max(pacing.latest, pacing.last_step + 1)
        )
        first = -(-begin // grid.interval) * grid.interval
        was_silent = reading.time - pacing.latest > grid.longest_silence
        for time in range(first, reading.time, grid.interval)[: 1 if was_silent else None]:
            gap = time - (time if pacing.last_step is None else pacing.last_step)
            pacing = _stepped(pacing, time, max(round(gap / grid.interval), 1), pacing.latest)
            steps.append(Step(time, pacing.number, pacing.held, pacing.grade))
    since, has_room = pacing.held_since, len(pacing.held) < _MOST_HELD
    news = {
        name: value
        for name, value in (reading.values or {}).items()
        if (reading.time > since[name] if name in since else has_room)
    }
    if news:
        held_since = since | dict.fromkeys(news, reading.time)
        pacing = pacing._replace(held=pacing.held | news, held_since=held_since)
    pacing = _with_grade(pacing, reading)
    if pacing.latest is None or reading.time > pacing.latest:
        pacing = pacing._replace(latest=reading.time)
    return pacing, steps


def _stepped(pacing: Pacing, time: int, steps: int, latest: int | None) -> Pacing:
    gaps = pacing.gaps
    if pacing.last_step is not None:
        gaps = (*gaps[1 - RECENT_GAPS :], time - pacing.last_step)
    return pacing._replace(last_step=time, number=pacing.number + steps, gaps=gaps, latest=latest)


def _with_grade(pacing: Pacing, reading: Parsed) -> Pacing:
    if reading.grade and (pacing.grade_since is None or reading.time > pacing.grade_since):
        return pacing._replace(grade=reading.grade, grade_since=reading.time)
    return pacing
