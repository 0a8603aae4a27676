"""JSON: Kepware's, Telegraf's, our own readings, a flat object, or one value with its time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from service.connections.payloads.line_protocol import by_quality
from service.connections.payloads.stamps import instant_of, is_good
from service.streams.points import Point, Value

Record = dict[str, Any]

_TIMES = "time", "timestamp", "ts"
_NAMES = "id", "name", "tag", "tagname"
_BESIDE_A_VALUE = {*_TIMES, *_NAMES, "value", "quality", "v", "q", "t"}


def is_kepware(content: Any) -> bool:
    return isinstance(content, dict) and isinstance(content.get("values"), list)


def kepware(content: Record, received: int) -> Iterator[Point | str]:
    sent = received
    with suppress(ValueError):
        sent = instant_of(content.get("timestamp"))
    return _each(content["values"], "values", lambda record: _single(record, None, sent))


def read(content: Any, name: str, received: int) -> Iterator[Point | str]:
    """For each record its point, or why it has none. `name` is for a value that brings none."""
    if is_kepware(content):
        return kepware(content, received)
    if not isinstance(content, dict | list):
        return iter([Point(received, {name: _value(content)})])
    place, records = "records", content if isinstance(content, list) else [content]
    if isinstance(content, dict):
        lists = ((k, content[k]) for k in ("readings", "metrics") if type(content.get(k)) is list)
        place, records = next(lists, (place, records))
    return _each(records, place, lambda record: _point(record, name, received))


def _each(
    records: list[Any], place: str, parse: Callable[[Record], Point]
) -> Iterator[Point | str]:
    for index, record in enumerate(records):
        try:
            if not isinstance(record, dict):
                raise ValueError("It is no object")
            yield parse(record)
        except ValueError as error:
            yield f"{place}[{index}]: {error}."


def _point(record: Record, name: str, received: int) -> Point:
    keys = {key.lower(): value for key, value in record.items()}
    others = (value for key, value in keys.items() if key not in _BESIDE_A_VALUE)
    is_single = "value" in keys or ("v" in keys and bool(keys.keys() & {"q", "id"}))
    if is_single and all(isinstance(value, str) for value in others):  # such as a unit
        return _single(record, name, received)
    time = _time(keys, _TIMES, received)
    if isinstance(fields := record.get("fields"), dict):
        tags = record["tags"] if isinstance(record.get("tags"), dict) else {}
        labels = {key: str(value) for key, value in tags.items()}
        labels["measurement"] = str(record.get("name", ""))
        return Point(time, by_quality(dict(_flat(fields))), labels)
    withdraw = record.get("withdraw", [])
    if not (isinstance(withdraw, list) and all(isinstance(each, str) for each in withdraw)):
        raise ValueError("`withdraw` is no list of names")
    values: dict[str, Value] = {}
    for key, value in record.items():
        if key in ("values", "states") and isinstance(value, dict):
            values.update(_flat(value))
        elif key.lower() not in _TIMES and key != "withdraw":
            values.update(_flat({key: value}))
    return Point(time, values, withdraw=withdraw)


def _single(record: Record, name: str | None, received: int) -> Point:
    keys = {key.lower(): value for key, value in record.items()}
    name = next((keys[key] for key in _NAMES if isinstance(keys.get(key), str)), name)
    if not name or not keys.keys() & {"v", "value"}:
        raise ValueError("It lacks `id` or `v`")
    quality = keys.get("q", keys.get("quality"))
    # As a number, Kepware's flag is 1, and OPC DA's good codes run from 192.
    is_good_code = type(quality) is int and (quality == 1 or 192 <= quality <= 255)
    is_trusted = quality is None or is_good_code or is_good(quality)
    value = _value(keys.get("v", keys.get("value"))) if is_trusted else None
    return Point(_time(keys, ("t", *_TIMES), received), {name: value})


def _time(keys: Record, names: Iterable[str], received: int) -> int:
    """A tag that has never been read has the time 0."""
    return next((instant_of(keys[name]) for name in names if keys.get(name)), received)


def _flat(record: Record, path: str = "") -> Iterator[tuple[str, Value]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{path}{key}."[:1000])
        else:
            yield path + key, _value(value)


def _value(value: Any) -> Value:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, float) or (isinstance(value, int) and value.bit_length() < 1000):
        return float(value) if value == value else None
    return "a list" if isinstance(value, list) else "no number"
