"""A stream's laboratory results. All are kept as they came, so that repeats are recognised."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from engine import Caution, Spec
from engine.hosting import HostedModel, ParsedReading, to_time
from service.prediction.classes import names_by_number
from service.runs.parts import BEFORE_ALL, Span, Step
from service.runtime.database import Database, Query, Row, insert_many
from service.streams.definitions import find
from service.streams.points import Value
from service.streams.schemas import LabResult, LabResultPage, PeriodPaging
from service.streams.tables import lab_results

Identity = tuple[str | None, int, str]  # of a result: its batch's unit, its time and its output

_TIMES_AT_ONCE = 5000
_SUPERSEDED = (
    "This was sent before and has been changed since, so it counts as a retry. "
    "To apply it again, send a new `Idempotency-Key` header."
)

_AT_TIMES = (
    sa.select(lab_results)
    .filter_by(stream=sa.bindparam("stream"), is_set_aside=False)
    .where(lab_results.c.time.in_(sa.bindparam("times", expanding=True)))
    .order_by(lab_results.c.id)
)
_later = lab_results.alias()
_IS_CURRENT = ~lab_results.c.is_set_aside & ~sa.exists().where(
    _later.c.stream == lab_results.c.stream,
    _later.c.time == lab_results.c.time,
    _later.c.output == lab_results.c.output,
    lab_results.c.unit_id.is_(None) | (_later.c.unit_id == lab_results.c.unit_id),
    _later.c.id > lab_results.c.id,
)


class LabResultStore:
    """The results at the times that one call names, and those that the call adds."""

    def __init__(
        self, connection: sa.Connection, stream: int, spec: Spec, times: list[int], key: str
    ) -> None:
        self._names = {column: names_by_number(spec, column) for column in spec.classes}
        self._connection, self._stream, self._key = connection, stream, key
        self._received: set[tuple[Identity, Value]] = set()  # under this idempotency key
        self._current: dict[Identity, Value] = {}
        self._places: dict[tuple[int, str], int] = {}  # in the log, by time and output
        self._added: list[dict[str, Any]] = []
        for start in range(0, len(times), _TIMES_AT_ONCE):
            wanted = {"stream": stream, "times": times[start : start + _TIMES_AT_ONCE]}
            for row in connection.execute(_AT_TIMES, wanted):
                value = row.class_name or row.value
                self._current[identity := (row.unit_id, row.time, row.output)] = value
                self._places[identity[1:]] = BEFORE_ALL if row.place is None else row.place
                if row.idempotency_key == key:
                    self._received.add((identity, value))

    def deduplicate(
        self, reading: ParsedReading, unit_id: str | None
    ) -> tuple[ParsedReading, list[Caution]]:
        fresh, notes = {}, []
        for output, number in reading.results.items():
            value = self._class_of(output, number) or number
            own, of_any = (unit_id, reading.time, output), (None, reading.time, output)
            is_repeat = not self._received.isdisjoint([(own, value), (of_any, value)])
            if self._current.get(own, self._current.get(of_any)) == value:
                code = "no_such_result" if value is None and not is_repeat else "repeated_result"
                notes.append(HostedModel.skipped(code, [output]))
            elif is_repeat:
                notes.append(Caution(code="repeated_result", message=_SUPERSEDED, columns=[output]))
            else:
                fresh[output] = number
        return reading._replace(results=fresh), notes

    def place_of_earlier(self, reading: ParsedReading) -> int | None:
        """The last place of the results that the reading corrects or withdraws, if any."""
        keys = ((reading.time, output) for output in reading.results)
        return max((self._places[key] for key in keys if key in self._places), default=None)

    def add(
        self,
        unit_id: str | None,
        time: int,
        results: dict[str, float | None],
        steps_before: int,
        place: int,
        batch: str,
    ) -> None:
        for output, value in results.items():
            name = self._class_of(output, value)
            self._current[identity := (unit_id, time, output)] = name or value
            self._received.add((identity, name or value))
            self._places[time, output] = place
            about = {"unit_id": unit_id, "time": time, "output": output, "place": place}
            about |= {"steps_before": steps_before, "batch": batch if unit_id else None}
            self._added.append(about | {"value": value, "class_name": name})

    def move(self, place: int, places: dict[int, int]) -> None:
        """The results at that place get the one for their time."""
        for row in (row for row in self._added if row["place"] == place):
            row["place"] = places.get(row["time"], place)
        for key in (key for key, own in self._places.items() if own == place):
            self._places[key] = places.get(key[0], place)
        change = lab_results.update().filter_by(stream=self._stream, place=place)
        for time, later in places.items():
            self._connection.execute(change.filter_by(time=time).values(place=later))

    def store(self, received_at: datetime, by: str) -> int:
        """Returns how many results were added."""
        about = {"stream": self._stream, "idempotency_key": self._key}
        about |= {"received_at": received_at, "reported_by": by}
        if self._added:
            insert_many(self._connection, lab_results, [about | each for each in self._added])
        return len(self._added)

    def _class_of(self, output: str, number: float | None) -> str | None:
        return None if number is None else self._names.get(output, {}).get(number)


def current_results(stream: int, spec: Spec) -> Query:
    """Selects the results that have been neither corrected nor withdrawn."""
    value = _value_for(spec)
    query = sa.select(*lab_results.c["time", "output"], value.label("value"))
    return query.where(lab_results.c.stream == stream, value.is_not(None), _IS_CURRENT)


def bring_forward(
    connection: sa.Connection, stream: int, time: int, output: str, place: int
) -> bool:
    """Moves a result from that place to its own time, unless it has been changed or moved."""
    query = sa.select(lab_results.c.id, lab_results.c.place)
    query = query.filter_by(stream=stream, time=time, output=output, is_set_aside=False)
    if len(rows := connection.execute(query).all()) != 1 or rows[0].place != place:
        return False
    connection.execute(lab_results.update().filter_by(id=rows[0].id).values(place=time))
    return True


def times_of_results(
    connection: sa.Connection, stream: int, first: int, last: int
) -> Sequence[int]:
    query = sa.select(time := lab_results.c.time).distinct().filter_by(stream=stream)
    return connection.scalars(query.where(time.between(first, last))).all()


def known_to(
    connection: sa.Connection, stream: int, step: Step, spec: Spec, since: int, place: int | None
) -> list[tuple[int, str, float]]:
    """The time, output and value of the results up to a step, as they stood when it was made.

    Given a `place`, they are those that a revision puts before it.
    """
    time, output, before, received_at = lab_results.c[
        "time", "output", "steps_before", "received_at"
    ]
    had_come: sa.ColumnElement[bool] = (before < step.ordinal) | (
        before.is_(None) & (received_at <= to_time(step.received))
    )
    if place is not None:
        had_come = sa.func.coalesce(lab_results.c.place < place, had_come)
    query = sa.select(time, output, _value_for(spec)).order_by(time, lab_results.c.id)
    query = query.filter_by(stream=stream, is_set_aside=False)
    query = query.where(time.between(since, step.time), had_come)
    current = {(at, name): value for at, name, value in connection.execute(query)}
    return [(*key, value) for key, value in current.items() if value is not None]


def _value_for(spec: Spec) -> sa.ColumnElement[Any]:
    """A result's value. For a class it is this spec's number, or null if the spec lacks it."""
    output, value, class_name = lab_results.c["output", "value", "class_name"]
    if not spec.classes:
        return value
    cases = []
    for column, names in spec.classes.items():
        for name, number in HostedModel.class_numbers(names).items():
            is_named = sa.func.lower(class_name) == sa.func.lower(name)
            is_meant = is_named | (class_name.is_(None) & (value == number))
            cases.append((sa.and_(output == column, is_meant), number))
    amount = sa.case((output.not_in(spec.classes), value))
    return sa.case(*cases, else_=amount)


def _during(span: Span, stream: int) -> list[sa.ColumnElement[bool]]:
    (since, until), time = span, lab_results.c.time
    return [lab_results.c.stream == stream, time >= since, time < until]


def results_during(
    database: Database, stream: int, spec: Spec, span: Span, *more: Any
) -> Sequence[Row]:
    """Each has its time, output and value, and then any `more` columns."""
    query = current_results(stream, spec).add_columns(*more)
    query = query.where(*_during(span, stream))
    return database.rows(query.order_by(lab_results.c.time))


def count_sampling_times(connection: sa.Connection, stream: int, span: Span) -> int:
    query = sa.select(sa.func.count(lab_results.c.time.distinct())).where(*_during(span, stream))
    return connection.scalar(query) or 0


def page(database: Database, name: str, wanted: PeriodPaging) -> LabResultPage:
    order = [c.desc() if wanted.newest_first else c for c in (lab_results.c.time, lab_results.c.id)]
    query = sa.select(lab_results, _IS_CURRENT.label("is_current")).order_by(*order)
    with database.reading() as connection:
        among = _during(wanted.span, find(connection, name).id)
        total = connection.scalar(sa.select(sa.func.count()).where(*among))
        query = query.where(*among).limit(wanted.limit).offset(wanted.offset)
        rows = connection.execute(query).all()
    items = [
        LabResult(**row._asdict() | {"time": to_time(row.time), "column": row.output})
        for row in rows
    ]
    return LabResultPage(items=items, total=total or 0)
