"""A stream's log: every event that it took. All that the stream knows follows from these.

An entry's number is its order of arrival, in which the live stream takes it. Its place is the time
that the stream would have reached had everything come on time. A revision goes by places.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import orjson
import sqlalchemy as sa

from engine.hosting import Acceptance, BatchUpdate, HeldValues, ParsedReading
from service.runs.columnar import decode, encode
from service.runs.parts import BEFORE_ALL, Span, Step
from service.runs.steps import AS_ANSWERED, BLOCK, StepStore
from service.runs.tables import log
from service.runtime.database import insert_many
from service.runtime.statements import Statement, Write


class Start(NamedTuple):
    """From here on the stream runs this version, with these settings."""

    model: str
    version: int
    interval_seconds: float | None
    max_gap_seconds: float | None
    on_delay_steps: int | None
    off_delay_steps: int | None
    is_bias_frozen: bool


Event = ParsedReading | HeldValues | Acceptance | BatchUpdate | Start
Position = tuple[int, int]  # a place, and then a number


class Entry(NamedTuple):
    place: int
    number: int
    received: int
    fingerprint: str  # of the model under whose names the event stands
    event: Event

    @property
    def position(self) -> Position:
        return self.place, self.number


# These names and the events' fields are stored.
_KINDS: dict[str, Any] = {
    "reading": ParsedReading,
    "held_values": HeldValues,
    "acceptance": Acceptance,
    "batch_update": BatchUpdate,
    "start": Start,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_AFTER = Statement(
    sa.select(log.c.content)
    .where(log.c.stream == sa.bindparam("stream"), log.c.number > sa.bindparam("number"))
    .order_by(log.c.number)
)


class Log:
    """The connection must see one moment: it is a snapshot, or it has the stream's lock."""

    def __init__(self, connection: sa.Connection, stream: int) -> None:
        self._connection, self._stream = connection, stream

    def append(self, entries: Sequence[Entry], later: list[Write] | None = None) -> None:
        if entries:
            self._insert(entries, orjson.dumps(list(map(_document, entries))), later)

    def pack(self, entries: Sequence[Entry], after: int, answered: Sequence[Step]) -> None:
        """Stores the entries by column, with all since that number.

        A reading whose values are those of an `answered` step only names that step.
        """
        entries, times = [*self.after(after), *entries], [step.time for step in answered]
        self._connection.execute(log.delete().where(self._is_own, log.c.number > after))
        for some in (entries[start : start + BLOCK] for start in range(0, len(entries), BLOCK)):
            documents, last = list(map(_document, some)), max(entry.place for entry in some)
            for document in documents:
                event = document["event"]
                if event.get("values") and event.get("time") == document["place"]:
                    index = bisect_left(times, event["time"])
                    step = answered[index] if index < len(times) else None
                    # A rewind that sets the step aside then writes this row anew.
                    if step and step.time < last and _are_equal(step.values, event["values"]):
                        event["values"], document["step"] = None, step.time
            self._insert(some, encode(documents))

    def after(self, number: int) -> list[Entry]:
        """Those that have come since, in the order of arrival."""
        rows = _AFTER.run(self._connection, {"stream": self._stream, "number": number})
        documents = (each for row in rows for each in decode(row.content).values())
        return self._entries(each for each in documents if each["number"] > number)

    def in_order(self, after: Position, most: int) -> list[Entry]:
        """The next entries in the order of their places."""
        outline = sa.select(log.c.number, log.c.first_place).where(self._is_own)
        outline = outline.where(log.c.last_place >= after[0]).order_by(log.c.first_place)
        found: list[dict[str, Any]] = []
        for number, first_place in self._connection.execute(outline).all():
            if len(found) == most and first_place > found[-1]["place"]:
                break
            found += [each for each in self._documents(number) if _position(each) > after]
            found = sorted(found, key=_position)[:most]
        return self._entries(found)

    def readings_at(self, times: Sequence[int], leeway: int) -> Iterator[ParsedReading]:
        """Those of the sorted times, if they were placed no further after them than `leeway`."""
        wanted, outline = set(times), sa.select(*log.c["number", "first_place", "last_place"])
        among = log.c.last_place >= times[0], log.c.first_place <= times[-1] + leeway
        for row in self._connection.execute(outline.where(self._is_own, *among)).all():
            if times[bisect_left(times, row.first_place - leeway)] <= row.last_place:
                found = (d for d in self._documents(row.number) if d["event"].get("time") in wanted)
                yield from (e.event for e in self._entries(found) if type(e.event) is ParsedReading)

    def last_place(self) -> int:
        place = self._connection.scalar(
            sa.select(sa.func.max(log.c.last_place)).where(self._is_own)
        )
        return BEFORE_ALL if place is None else int(place)

    def move(self, place: int, moved: Callable[[Entry], Entry]) -> int | None:
        """Lets `moved` give other places to the entries at the last place.

        Returns the number of the first that it has moved.
        """
        numbers, query = [], sa.select(log.c.number).where(self._is_own, log.c.last_place == place)
        for number in self._connection.scalars(query).all():
            entries = self._entries(documents := self._documents(number))
            after = list(map(moved, entries))
            if own := [a.number for a, b in zip(after, entries, strict=True) if a is not b]:
                self._connection.execute(log.delete().where(self._is_own, log.c.number == number))
                pairs = zip(documents, after, strict=True)
                self._insert(after, encode([each | {"place": a.place} for each, a in pairs]))
                numbers += own
        return min(numbers, default=None)

    def remove_after(self, place: int) -> Iterator[Entry]:
        """Removes the entries that are placed later, and yields them in the order of arrival."""
        query = sa.select(log.c.number).where(self._is_own, log.c.last_place > place)
        for number in self._connection.scalars(query.order_by(log.c.number)).all():
            entries = self._entries(self._documents(number))
            self._connection.execute(log.delete().where(self._is_own, log.c.number == number))
            if kept := [entry for entry in entries if entry.place <= place]:
                self._insert(kept, encode(list(map(_document, kept))))
            yield from (entry for entry in entries if entry.place > place)

    @property
    def _is_own(self) -> sa.ColumnElement[bool]:
        return log.c.stream == self._stream

    def _insert(
        self, entries: Sequence[Entry], content: bytes, later: list[Write] | None = None
    ) -> None:
        places = [entry.place for entry in entries]
        row = {"stream": self._stream, "number": entries[-1].number, "content": content}
        row |= {"first_place": min(places), "last_place": max(places)}
        insert_many(self._connection, log, [row], later)

    def _documents(self, number: int) -> list[dict[str, Any]]:
        query = sa.select(log.c.content).where(self._is_own, log.c.number == number)
        return decode(self._connection.execute(query).scalar_one()).values()

    def _entries(self, found: Iterable[dict[str, Any]]) -> list[Entry]:
        documents, values = list(found), dict[int, Any]()
        if times := [each["step"] for each in documents if each["step"] is not None]:
            store, span = (
                StepStore(self._connection, self._stream),
                Span(min(times), max(times) + 1),
            )
            for part in store.parts(AS_ANSWERED, span):
                values |= zip(part.times.tolist(), part.values("values"), strict=True)
        entries = []
        for each in documents:
            event = _KINDS[each["kind"]](**each["event"])
            if each["step"] is not None:  # which retention may have taken
                event = event._replace(values=values.get(each["step"]))
            entries.append(Entry(*_position(each), each["received"], each["fingerprint"], event))
        return entries


def _document(entry: Entry) -> dict[str, Any]:
    place, number, received, fingerprint, event = entry
    fields = dict(zip(event._fields, event, strict=True))
    fields.pop("skipped", None)
    return {
        "place": place,
        "number": number,
        "received": received,
        "fingerprint": fingerprint,
        "event": fields,
        "kind": _NAMES[type(event)],
        "step": None,
    }


def _are_equal(one: object, other: object) -> bool:
    return one is other or one == other


def _position(document: dict[str, Any]) -> Position:
    return document["place"], document["number"]
