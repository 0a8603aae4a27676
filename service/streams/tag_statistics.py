"""What a stream has been sent: each name's last value, and a count of what could not be used."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from itertools import chain
from typing import Any

import orjson

from engine import Caution
from engine.hosting import InputLimits, Names, listing, to_instant, to_time
from service.registry.catalog import Catalog
from service.runtime.database import Database, now
from service.streams.definitions import OUTLINE, find, version_to_read
from service.streams.schemas import SkipCount, Tag, TagOverview
from service.streams.tables import streams
from service.values.texts import until_nul

LONGEST_NAME = 500

_MOST_NAMES = 25_000
_LONGEST_TEXT = 200
_MOST_COMPARISONS = 20_000
_SECOND = 1_000_000
_CLOCK_ERROR = 10 * _SECOND
_HOUR, _DAY = 3600 * _SECOND, 86_400 * _SECOND
_DECADES = 20 * 365 * _DAY
_IF_LOCAL = " If that is local time, set the stream's `timezone`."
_STEADY = 3  # times in a row
_STORED = ["names", "skips", "results", "ahead", "mapping", "behind", "qualities", "opc_da"]
_STORED += ["latest", "server_lead"]


class TagStatistics:
    """Stored as one JSON object. Times are microseconds."""

    def __init__(self, stored: bytes | None) -> None:
        parts = orjson.loads(stored) if stored else {}
        self.names: dict[str, list[Any]] = parts.get("names", {})  # value, time, received
        self.skips: dict[str, list[Any]] = parts.get("skips", {})  # count, last message, received
        self.results: dict[str, Any] = parts.get("results", {})  # each output's last good value
        self.ahead: list[Any] = parts.get("ahead", [])  # last future-dated name, time, received
        self.mapping: int | None = parts.get("mapping")  # a checksum of the last tag mapping
        self.behind: dict[str, int] = parts.get("behind", {})  # times in a row, by whole hours
        # Those that came without their tags' values: the time, whether good, and the value
        # that a bad one holds back, with its time if it came meanwhile.
        self.qualities: dict[str, list[Any]] = parts.get("qualities", {})
        self.opc_da: list[str] = parts.get("opc_da", [])  # words under which 192 has come
        self.latest: int = parts.get("latest", 0)  # the time of the newest process value
        self.server_lead: int = parts.get("server_lead", 0)  # of its gateway's time over its own
        self.newly_skipped: list[Caution] = []
        self.now = to_instant(now())

    def add(self, time: int, values: Mapping[str, Any]) -> dict[str, Any]:
        """A repeat does not displace a newer value, unless that lies in the future. Returns the
        earlier values of those that have changed while their time has not."""
        changed: dict[str, Any] = {}
        is_behind = _HOUR // 2 < self.now - time < _DAY and _hours_behind(time, self.now)
        for name, value in values.items():
            known = self.names.get(name)
            if len(name) <= LONGEST_NAME and not (known and time < known[1] <= self.now):
                short = until_nul(value)[:_LONGEST_TEXT] if type(value) is str else value
                self.names[name] = [short, time, self.now]
                if known and time == known[1]:
                    changed |= {name: known[0]} if short != known[0] else {}
                elif is_behind:
                    self.behind[name] = self.behind.get(name, 0) + 1
                elif self.behind:
                    self.behind.pop(name, None)
                if time > self.now + _CLOCK_ERROR:
                    self.ahead = [name, time, self.now]
        return changed

    def add_readings(self, readings: Iterable[Any]) -> None:
        """For speed, only the last few of the readings that have the same names are examined."""
        last: dict[tuple[str, ...], deque[Any]] = defaultdict(lambda: deque(maxlen=_STEADY))
        for index, reading in enumerate(readings):
            if isinstance(reading, dict):
                values = reading.get("values", {})
                values = reading["states"] | values if "states" in reading else values
                time, alike = to_instant(reading["time"]), last[tuple(values)]
                if not (alike and time < alike[-1][1] <= self.now):
                    alike.append((index, time, values))
        for _, time, values in sorted(chain.from_iterable(last.values())):
            self.add(time, values)

    def forget_after(self, time: int) -> None:
        """A later value would hold back the true ones that follow a rewind."""
        self.names = {name: each for name, each in self.names.items() if each[1] <= time}
        self.qualities = {name: each for name, each in self.qualities.items() if each[0] <= time}
        self.latest, self.ahead = min(self.latest, time), []

    def newest(self) -> int | None:
        return max((time for _, time, _ in self.names.values() if time <= self.now), default=None)

    def skip(self, notes: Iterable[Caution]) -> None:
        for note in notes:
            self.newly_skipped.append(note)
            _count(self.skips, note, self.now)

    def to_bytes(self, is_known: Callable[[str], bool]) -> bytes:
        """A source that makes up ever new names pushes out the unknown that were silent longest."""
        if len(names := self.names) > _MOST_NAMES:
            ranked = sorted(names, key=lambda name: (is_known(name), names[name][2]))
            self.names = {name: names[name] for name in ranked[-_MOST_NAMES:]}
            self.behind = {name: n for name, n in self.behind.items() if name in self.names}
        return orjson.dumps({part: getattr(self, part) for part in _STORED})


def by_code(notes: Iterable[Caution]) -> list[SkipCount]:
    counts: dict[str, list[Any]] = {}
    time = to_instant(now())
    for note in notes:
        _count(counts, note, time)
    return _listed(counts)


def describe(database: Database, catalog: Catalog, name: str) -> TagOverview:
    with database.reading() as connection:
        stream = find(connection, name, OUTLINE.add_columns(streams.c.tag_statistics))
        version = version_to_read(connection, stream)
    loaded, stats = catalog.load(stream.model, version), TagStatistics(stream.tag_statistics)
    known = loaded.hosted.columns
    columns = {each: known.find(stream.tags.get(each, each)) for each in sorted(stats.names)}
    unknown = [each for each, column in columns.items() if column is None]
    spec, found = loaded.model.spec, set(columns.values())
    # A reading carries its grade and its time outside its values.
    found |= {spec.grade_column, spec.time_column}
    lacking = [column for column in spec.sample_columns if column not in found]
    similar, tags = _suggestions(unknown, lacking), []
    for each, column in columns.items():
        value, time, received = stats.names[each]
        is_number = isinstance(value, int | float) and abs(value) <= InputLimits.reading
        tag = Tag(
            name=each,
            column=column,
            suggestion=similar.get(each),
            value=float(value) if is_number else None,
            text=None if is_number or value is None else str(value),
            time=to_time(time),
            received_at=to_time(received),
            age_seconds=(stats.now - time) / _SECOND,
        )
        tags.append(tag)
    inputs = [
        name
        for name, column in columns.items()
        if column and column not in loaded.hosted.result_columns
    ]
    skipped = _listed(stats.skips)
    warnings = [*_about_leads(stats, stream.last_step_at), *_about_lags(stats, inputs)]
    if stream.interval_seconds and len(unknown) > (most := InputLimits.held_unknown_tags):
        warnings.append(
            f"{len(unknown):,} names have come that the model lacks. Steps hold at most {most:,} "
            "of those, so have the source send fewer."
        )
    return TagOverview(
        unknown=unknown, lacking=lacking, tags=tags, skipped=skipped, warnings=warnings
    )


def _about_leads(stats: TagStatistics, last_step: datetime | None) -> Iterator[str]:
    if stats.ahead and stats.now - stats.ahead[2] < _DAY:
        name, time, received = stats.ahead
        yield (
            f"At {to_time(received):%Y-%m-%d %H:%M:%S} UTC, {name!r} came with a time "
            f"{(time - received) / _SECOND:,.0f} seconds ahead of the server's clock."
        ) + (_IF_LOCAL if time - received > _HOUR / 3 else "")
    if last_step and to_instant(last_step) > stats.now + _CLOCK_ERROR:
        yield (
            f"The stream has reached {last_step:%Y-%m-%d %H:%M:%S} UTC. Values with true times "
            "make no step until then, unless it is rewound."
        )


def _about_lags(stats: TagStatistics, inputs: list[str]) -> Iterator[str]:
    """A laboratory's result is always late, so only the others tell of a clock."""
    steady = (name for name in inputs if stats.behind.get(name, 0) >= _STEADY)
    if behind := {name: h for name in steady if (h := _hours_behind(*stats.names[name][1:]))}:
        yield (
            f"The times of {listing(behind, 3)} are steadily {max(behind.values()):g} hours behind "
            f"the server's clock.{_IF_LOCAL}"
        )
    if old := [n for n in inputs if stats.names[n][2] - stats.names[n][1] > _DECADES]:
        yield (
            f"The times of {listing(old, 3)} are in {to_time(stats.names[old[0]][1]).year}, "
            "decades behind the server's clock. Unless that is history, the source's clock is not "
            "set, or it counts from another year. `payload.time` can name another of its times."
        )


def _hours_behind(time: int, received: int) -> float:
    """Returns 0 unless the lag is that of a time zone, to within five minutes."""
    hours = round((received - time) / _HOUR * 2) / 2
    is_a_zone = 1 <= hours <= 12 and (hours.is_integer() or hours in (2.5, 3.5, 9.5))
    return hours if is_a_zone and abs(received - time - hours * _HOUR) <= _HOUR / 12 else 0


def _suggestions(unknown: list[str], lacking: list[str]) -> dict[str, str]:
    """A source's name often ends with the column's, after the path to it."""
    columns, found = Names(lacking), {}
    for name in unknown[: _MOST_COMPARISONS // len(lacking) if lacking else 0]:
        end = name.replace("/", ".").rpartition(".")[2]
        if nearest := columns.nearest(end, cutoff=0.75) or columns.nearest(name, cutoff=0.75):
            found[name] = nearest[0]
    return found


def _count(counts: dict[str, list[Any]], note: Caution, time: int) -> None:
    counts[note["code"]] = [counts.get(note["code"], [0])[0] + 1, note["message"], time]


def _listed(counts: dict[str, list[Any]]) -> list[SkipCount]:
    return [
        SkipCount(code=code, count=count, message=message, last_at=to_time(time))
        for code, (count, message, time) in sorted(counts.items())
    ]
