"""What a stream has been sent: each name's last value, and a count of what could not be used."""

from collections.abc import Iterable, Mapping
from typing import Any

import orjson
import sqlalchemy as sa

from engine.hosting import LARGEST_READING, SECOND, Caution, Names, to_instant, to_time
from service.registry.catalog import Catalog
from service.runtime.database import Database, now
from service.streams.definitions import find, version_in_force
from service.streams.schemas import SkipCount, StreamTags, Tag
from service.streams.tables import streams

LONGEST_NAME = 500

_MOST_NAMES = 25_000
_LONGEST_TEXT = 200
_MOST_COMPARISONS = 20_000


class Sightings:
    """Stored as a JSON list of its three parts."""

    def __init__(self, stored: bytes | None) -> None:
        self.names: dict[str, list[Any]]  # value, time, received
        self.skips: dict[str, list[Any]]  # by code: count, last message, received
        self.results: dict[str, Any]  # the last good value of each name that gives an output
        self.names, self.skips, self.results = orjson.loads(stored) if stored else ({}, {}, {})
        self.newly_skipped: list[Caution] = []
        self._now = to_instant(now())

    def add(self, time: int, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            if len(name) <= LONGEST_NAME:
                short = value[:_LONGEST_TEXT] if type(value) is str else value
                self.names[name] = [short, time, self._now]

    def add_readings(self, readings: Iterable[Any]) -> None:
        """Of readings that have the same names, only the last is looked into."""
        last: dict[tuple[str, ...], tuple[Any, dict[str, Any]]] = {}
        for reading in readings:
            if isinstance(reading, dict):
                values = reading.get("states", {}) | reading.get("values", {})
                last.pop(names := tuple(values), None)
                last[names] = reading["time"], values
        for time, values in last.values():
            self.add(to_instant(time), values)

    def skip(self, notes: Iterable[Caution]) -> None:
        for note in notes:
            self.newly_skipped.append(note)
            _count(self.skips, note, self._now)

    def to_bytes(self) -> bytes:
        """A source that makes up ever new names pushes out those that have been silent longest."""
        names = self.names
        if len(names) > _MOST_NAMES:
            names = dict(sorted(names.items(), key=lambda item: item[1][2])[-_MOST_NAMES:])
        return orjson.dumps([names, self.skips, self.results])


def by_code(notes: Iterable[Caution]) -> list[SkipCount]:
    counts: dict[str, list[Any]] = {}
    time = to_instant(now())
    for note in notes:
        _count(counts, note, time)
    return _listed(counts)


def describe(database: Database, catalog: Catalog, name: str) -> StreamTags:
    with database.reading() as connection:
        stream = find(connection, name, sa.select(streams))
        version = version_in_force(connection, stream)
    loaded, seen = catalog.load(stream.model, version), Sightings(stream.sightings)
    columns = {
        each: loaded.columns.find(stream.tags.get(each, each)) for each in sorted(seen.names)
    }
    unknown = [each for each, column in columns.items() if column is None]
    spec, found = loaded.model.spec, set(columns.values())
    # A grade can come outside the values.
    lacking = [each for each in spec.measurements + spec.state_columns if each not in found]
    likes, clock = _suggestions(unknown, lacking), to_instant(now())
    tags = []
    for each, column in columns.items():
        value, time, received = seen.names[each]
        is_number = isinstance(value, int | float) and abs(value) <= LARGEST_READING
        tags.append(
            Tag(
                name=each,
                column=column,
                suggestion=likes.get(each),
                value=float(value) if is_number else None,
                text=None if is_number or value is None else str(value),
                time=to_time(time),
                received_at=to_time(received),
                age_seconds=(clock - time) / SECOND,
            )
        )
    return StreamTags(unknown=unknown, lacking=lacking, tags=tags, skipped=_listed(seen.skips))


def _suggestions(unknown: list[str], lacking: list[str]) -> dict[str, str]:
    """A source's name often ends with the column's, after the path to it."""
    columns, found = Names(lacking), {}
    for name in unknown[: _MOST_COMPARISONS // max(len(lacking), 1)]:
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
