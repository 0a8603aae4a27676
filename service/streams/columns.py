"""What a source's names are to a stream's model, and what its text means for them."""

from contextlib import suppress
from functools import cache
from typing import Any, Literal

from engine import SampleError
from engine.hosting import HostedModel, InputLimits, to_instant
from service.registry.catalog import Loaded
from service.runtime.database import Row, now
from service.streams.formats import MessageFormat
from service.streams.points import Value
from service.streams.tag_statistics import LONGEST_NAME
from service.values.numbers import number_of
from service.values.texts import until_nul

Role = Literal["input", "output", "word", "grade", "unknown"]


class Columns:
    def __init__(self, stream: Row, loaded: Loaded) -> None:
        self._tags: dict[str, str] = stream.tags
        self._decimal: str | None = stream.decimal
        self._stream = stream
        self._hosted, spec = loaded.hosted, loaded.model.spec
        self._roles: dict[str | None, Role] = dict.fromkeys(spec.sample_columns, "word")
        self._roles |= dict.fromkeys(spec.raw_measurements, "input")
        self._roles |= dict.fromkeys(self._hosted.result_columns, "output")
        self._grade_column = spec.grade_column
        self.role = cache(self._role_of)

    def read(self, name: str, value: Value) -> Value:
        """Returns a value as its column takes it, or raises `SampleError`."""
        if value is None or is_number(value):
            return value
        column, role = self._column(name), self.role(name)
        value = until_nul(value) if isinstance(value, str) else value
        if column and column in self._hosted.classes and not isinstance(value, bool):
            return self._hosted.classes[column].number_of(value)
        takes_words = role == "grade" or column in (*self._hosted.word_columns, self._grade_column)
        if role in ("word", "grade") and takes_words and not isinstance(value, float):
            return value if isinstance(value, bool) else value[:LONGEST_NAME]
        if isinstance(value, str) and is_number(number := number_of(value, self._decimal)):
            return number
        if isinstance(value, str) and self._hosted.time_columns.find(column or name):
            with suppress(ValueError):
                return MessageFormat.of(self._stream).instants(to_instant(now())).read(value) / 1e6
        if (flag := HostedModel.flag_of(str(value)[:20])) and not self._hosted.quantities.find(
            column or name
        ):
            return float(flag)
        is_doubtful = isinstance(value, str) and any(is_number(number_of(value, m)) for m in ".,")
        remedy = " Check the stream's `decimal`." if is_doubtful else ""
        raise SampleError(f"{name!r} is {value!r:.60}, which is no reading of it.{remedy}")

    def or_missing(self, name: str, value: Value) -> Value:
        with suppress(SampleError):
            return self.read(name, value)
        return None

    def with_text_read(self, values: dict[str, Any]) -> dict[str, Any]:
        texts = (name for name, value in values.items() if type(value) is str)
        return values | {name: self.read(name, values[name]) for name in texts}

    def _column(self, name: str) -> str | None:
        return self._hosted.columns.find(self._tags.get(name, name))

    def _role_of(self, name: str) -> Role:
        return self._roles.get(self._column(name), "grade" if name == "grade" else "unknown")


def is_number(value: Value) -> bool:
    return type(value) is float and abs(value) <= InputLimits.reading
