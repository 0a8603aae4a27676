"""Qualities that come as tags of their own, such as `temp_quality`. Only the model can tell them
from a product's quality or a pump's status, so a name that it knows is never one."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from engine import Caution
from engine.hosting import HostedModel, label
from service.streams.columns import Columns
from service.streams.points import Value, note
from service.streams.tag_statistics import TagStatistics
from service.values.qualities import (
    Qualities,
    code_of,
    is_opc_da_good,
    is_opc_ua_code,
    kind_of_quality,
    of_a_laboratory,
    quality_of_tag,
)

_VALUE_SUFFIXES = "value", "Value", "VALUE", "val", "pv", "PV"
_TOGETHER = 5 * 10**6  # microseconds from a value to its quality


def unknown_quality(name: str, quality: Any, is_kept: bool) -> Caution:
    is_word = type(quality) is str and code_of(quality) is None
    return note(
        "unknown_quality",
        f"{name!r:.200} came with the quality {quality!r:.80}, which is not known, and "
        f"{'was used' if is_kept else 'counts as missing'}. Set the stream's "
        f"{'`good_qualities`' if is_word else '`quality_scheme` or `good_qualities`'}.",
    )


def is_a_state(status: Any, qualities: Qualities) -> bool:
    """Whether a status is such as `Running`, which says nothing of a value."""
    text = label(status)[:20]
    is_listed = qualities.lists("true") and type(status) is bool
    return code_of(text) is None and HostedModel.flag_of(text) is not None and not is_listed


class QualityTags:
    def __init__(self, qualities: Qualities, columns: Columns, stats: TagStatistics) -> None:
        self._qualities, self._role, self._stats = qualities, columns.role, stats

    def of_row(self, key: str, quality: Value, names: list[str]) -> bool | None:
        """Judges the quality under a key that names no tag. Beside several process values it may
        as well be the product's, so it then needs the stream's settings, as it does in a file."""
        roles, word = {*map(self._role, names)} - {"unknown"}, key.lower()
        if not roles or kind_of_quality(word) not in ("quality", "status") or word == "q":
            return None
        if roles != {"output"} and of_a_laboratory(label(quality)) is not None:
            return None
        if len(names) == 1 or roles == {"output"} or self._qualities.is_stated:
            return self._verdict(names[0], word, quality, is_noted=True)
        verdict = self._verdict(names[0], word, quality, is_noted=False)
        if verdict is False:
            message = f"{key!r} is {quality!r:.60} beside several values, which were used. "
            remedy = "If it is their quality, set `quality_scheme` or `payload.quality`."
            self._stats.skip([note("unknown_quality", message + remedy)])
        return None

    def applied(self, time: int, given: dict[str, Value]) -> dict[str, Value]:
        """A quality that comes without its value stands until a later one. A good one brings back
        the value that came just before it, or else the one from before the failure, if none has
        come since."""
        standing, values = self._stats.qualities, dict(given)
        for name, tag, word in self._with_tags(given):
            is_known = self._role(tag) != "unknown"
            if (is_good := self._verdict(tag, word, given[name], is_known)) is None:
                continue
            since, was_good, kept, kept_at = standing.get(tag, (time, True, None, None))
            if tag not in given and time >= since:
                if was_good:
                    kept, kept_at = self._stats.names.get(tag, [None])[0], None
                elif is_good and time - (kept_at or time) <= _TOGETHER:
                    values[tag] = kept
                standing[tag] = [min(time, self._stats.now), is_good, kept, kept_at]
            elif time >= since:
                standing.pop(tag, None)
            values |= {} if is_good else {tag: None}
            if is_known:
                del values[name]
        for tag in standing.keys() & given.keys():
            since, is_good, *_ = standing[tag]
            if not is_good and time >= since:
                standing[tag], values[tag] = [since, False, given[tag], time], None
        return values

    def _with_tags(self, values: dict[str, Value]) -> Iterator[tuple[str, str, str]]:
        """A tag that is not mapped yet is judged too, since its last value will then count."""
        nested: dict[str, list[str]] | None = None
        for name in values:
            if self._role(name) == "unknown" and (about := quality_of_tag(name)):
                stem = name[: len(about.tag) + 1]  # `temp/quality` also judges `temp/value`
                nested = self._by_object(values) if nested is None else nested
                beside = found if len(found := nested.get(stem, [])) == 1 else []
                for tag in (*(stem + suffix for suffix in _VALUE_SUFFIXES), about.tag, *beside):
                    if tag in values or self._role(tag) != "unknown":
                        yield name, tag, about.word
                        break

    def _by_object(self, values: dict[str, Value]) -> dict[str, list[str]]:
        """The known names under each nested key, as `temp.reading` is under `temp.`."""
        found = defaultdict(list)
        for name in values:
            if "." in name and self._role(name) != "unknown":
                found[name[: name.rindex(".") + 1]].append(name)
        return found

    def _verdict(self, tag: str, word: str, quality: Value, is_noted: bool) -> bool | None:
        """Returns None if it is no quality, as steam's 0.97 is not, or one that is not known."""
        qualities, text = self._qualities, label(quality)
        is_vague = kind_of_quality(word) != "quality" or word == "q"
        is_fraction = type(quality) is float and not quality.is_integer()
        if (
            not text
            or qualities.scheme == "ignore"
            or (is_vague and is_a_state(quality, qualities))
        ):
            return None
        if is_fraction and qualities.scheme != "proficy":
            return None
        verdict = qualities.of_one(quality)
        if (code := code_of(text)) is not None and not qualities.knows_codes:
            # 0 is good in OPC UA. It is bad where good values have come with OPC DA's 192.
            if code == 192 and word not in (words := self._stats.opc_da):
                words[:] = [*words[-9:], word]
            if not is_opc_ua_code(code):
                is_opc_da = word in self._stats.opc_da or (is_opc_da_good(code) and not is_vague)
                verdict = is_opc_da_good(code) if is_opc_da else None
        if verdict is None and is_noted:
            self._stats.skip([unknown_quality(tag, quality, is_kept=True)])
        return verdict
