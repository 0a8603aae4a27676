"""Enters a call's readings in the log, each at the place that it would have had on time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from statistics import median_low
from typing import NamedTuple

import sqlalchemy as sa

from engine import Caution
from engine.hosting import InputLimits, Output, ParsedReading
from service.runs.checkpoints import Checkpoints
from service.runs.log import Log
from service.runs.parts import AFTER_ALL
from service.runtime.database import Row
from service.streams.folding import before_step_of
from service.streams.laboratory import LabResultStore
from service.streams.live import LiveRun

_HOUR, _DAY = 3_600_000_000, 86_400_000_000
_RECENT_DELAYS, _FEWEST_DELAYS = 9, 3
_GAP = 1.5  # steps between two readings, beyond which one may be missing
_LATE_STEPS = 50  # by which a result must be later than usual, since laboratories vary


class Placed(NamedTuple):
    notes: list[Caution]  # without those that a revision will make untrue
    of_results: int
    is_late: bool


class Placer:
    def __init__(
        self,
        connection: sa.Connection,
        stream: Row,
        live: LiveRun,
        results: LabResultStore,
        readings: Iterable[ParsedReading],
    ) -> None:
        """It must be made before the run has taken any of the call's `readings`."""
        self._connection, self._stream, self._live, self._head = connection, stream, live, live.head
        self._results = results
        self._interval = round((stream.interval_seconds or 0) * 1e6)
        self._held_since = live.run.held_since
        self._logged: dict[int, list[ParsedReading]] = defaultdict(list)  # by time
        if times := {each.time for each in readings if self._is_missed(each) and self._news(each)}:
            for each in Log(connection, stream.id).readings_at(sorted(times), self._interval):
                self._logged[each.time].append(each)

    def place(self, reading: ParsedReading, output: Output) -> Placed:
        head, notes, time = self._head, list(output.skipped), reading.time
        is_missed, of_values = self._is_missed(reading), None
        if is_missed and (news := self._news(reading)) and self._is_late(reading, output):
            notes, of_values = _without(notes, "late_or_repeated"), time
            reading, head.late_place, head.began = news, time, min(head.began, time)
        elif output.is_news:
            if head.result_place == head.place:
                self._after_outage(time)
            head.place = of_values = max(head.place, time)
            head.late_place, head.began = None, min(head.began, head.place)
        elif is_missed and news:  # It is too late to revise the stream, and is kept for a rewind.
            of_values = head.place

        of_results = head.place
        replaces = self._results.place_of_earlier(reading) if reading.results else None
        if reading.results and self._live.run.compares_results:
            if (pending := self._live.revise_from) is not None and pending <= time:
                notes = _without(notes, "no_step_for_result")
            others = _without(notes, "result_too_old")
            of_results = self._of_results(reading, len(others) < len(notes), replaces)
            if of_results == head.place:
                is_first = head.result_place != of_results
                head.result_time = time if is_first else max(time, head.result_time)
                head.result_place = of_results
            else:
                notes = others
                self._live.revise(before_step_of(time, self._live.run))
        elif reading.results and head.late_place is not None and self._live.has_batches:
            behind = max(head.late_place, head.late_place if replaces is None else replaces)
            of_results = behind if time <= head.late_place else head.place
        if not reading.results:
            places = [] if of_values is None else [(of_values, reading)]
        elif of_values is None or of_values == of_results:
            places = [(of_results, reading)]
        else:
            results = reading._replace(values=None, grade=None)
            places = [(of_values, reading._replace(results={})), (of_results, results)]
        for place, event in places:
            self._live.log(event, place)
            self._logged[time].append(event)
        return Placed(notes, of_results, any(place < head.place for place, _ in places))

    def _is_missed(self, reading: ParsedReading) -> bool:
        """Whether it tells of the process at a time that steps have been made for."""
        is_process = reading.values is not None or bool(reading.grade and not reading.results)
        return is_process and self._has_passed(reading.time) and not reading.opening

    def _has_passed(self, time: int) -> bool:
        return time + (-time % self._interval if self._interval else 0) < self._head.place

    def _news(self, reading: ParsedReading) -> ParsedReading | None:
        """The reading without what has come before for its time, or None if that leaves nothing.

        A null that follows a value of the same time is a failure of now, and not of that time.
        """
        earlier = self._logged.get(time := reading.time, ())
        if reading.values is None:
            return None if any(each.grade for each in earlier) else reading
        if not self._interval:
            return None if any(each.values is not None for each in earlier) else reading
        known = {name for each in earlier for name in each.values or ()}
        values = {
            name: value
            for name, value in reading.values.items()
            if name not in known and self._held_since.get(name) != time
        }
        return (
            None if self._live.run.columns.isdisjoint(values) else reading._replace(values=values)
        )

    def _is_late(self, reading: ParsedReading, output: Output) -> bool:
        """A tag's only value, from long before the stream began, is what that tag stands at."""
        is_standing = output.is_news and reading.time < self._head.began - _HOUR
        return not is_standing and self._is_revisable(reading.time)

    def _of_results(self, reading: ParsedReading, is_too_old: bool, replaces: int | None) -> int:
        """A result always comes after its step. It stays behind the reading that it came behind,
        and one that has been held up goes where results usually come."""
        head, time = self._head, reading.time
        if time > head.place:  # it waits for its step
            return head.place
        newest = [head.results[name] for name in reading.results if name in head.results]
        is_in_order = all(time > each[0] for each in newest)
        usual, place = median_low(head.delays or [0]), head.place
        if is_in_buffer := head.late_place is not None and time <= head.late_place:
            place = head.late_place or 0
        delay = place - time
        is_held_up = self._is_unusual(delay, usual, is_in_order or replaces is not None)
        if not is_in_buffer and (is_held_up or is_too_old):
            place = time if is_too_old and not self._has_passed(time + usual) else time + usual
        # It must not overtake a result that it came after and belongs after.
        earlier = [each[1] for each in newest if time > each[0]]
        place = max([place, *earlier, *([] if replaces is None else [replaces])])
        if not (self._has_passed(place) and self._is_revisable(place)):
            place = head.place
        # A backlog comes all at one point, so it counts once and does not become the usual.
        if is_in_order and head.delayed_until != time + delay:
            head.delays, head.delayed_until = (
                [*head.delays[1 - _RECENT_DELAYS :], delay],
                time + delay,
            )
        for name in reading.results:
            head.results[name] = max(head.results.get(name, []), [time, place])
        return place

    def _after_outage(self, until: int) -> None:
        """Results that came while the process data stayed away are spread over that time. They
        would otherwise be known too early to the steps that its buffer makes."""
        head, step = self._head, self._live.run.step_length
        if not (step and self._stream.revision_days and until - head.place > _GAP * step):
            return
        # The last delay may only have been measured up to where the stream had stalled.
        is_doubtful = head.delayed_until == head.place and len(head.delays) > 1
        delays = head.delays[:-1] if is_doubtful else head.delays
        if head.result_time + (usual := median_low(delays or [0])) < head.place + step / 2:
            return
        head.delays = delays
        moved = self._live.postpone(partial(_behind_reading, usual, head.place, until))
        self._results.move(head.place, moved)
        for each in (each for each in head.results.values() if each[1] == head.place):
            each[1] = moved.get(each[0], head.place)

    def _is_unusual(self, delay: int, usual: int, is_in_order: bool) -> bool:
        """A correction, or a result that no later one has overtaken, must be far later still."""
        if is_in_order and len(self._head.delays) < _FEWEST_DELAYS:
            return False
        leeway = _LATE_STEPS * self._live.run.step_length
        return delay > usual * (InputLimits.gap_steps if is_in_order else 1) + leeway

    def _is_revisable(self, place: int) -> bool:
        return max(revisable_since(self._stream, self._head.place), self._first) <= place

    @cached_property
    def _first(self) -> int:
        place = Checkpoints(self._connection, self._stream.id).first_place()
        return AFTER_ALL if place is None else place


def revisable_since(stream: Row, place: int) -> int:
    """By the stream's setting, once it has reached that place. Its log may begin later."""
    return place - int(stream.revision_days * _DAY)


def _behind_reading(delay: int, start: int, end: int, time: int) -> int:
    """The place of a result within an outage, just behind any reading that long after its time."""
    return min(time + delay + 1, end - 1) if time + delay > start else start


def _without(notes: Sequence[Caution], code: str) -> list[Caution]:
    return [each for each in notes if each["code"] != code]
