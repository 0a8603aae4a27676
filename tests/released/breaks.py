"""Each function names the ways in which the surface `now` breaks a program written `then`."""

import math
import re
from itertools import zip_longest

_SCOPES = [None, "predict", "train", "admin"]
_LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")


class _Schemas:
    """Compares JSON schemas of two documents.

    What a program sends must still be accepted, with the same meaning. What it receives must still
    hold all that it did, in the same types; new fields and new words in an enumeration are allowed.
    """

    def __init__(self, then, now, is_sent):
        self._documents, self._is_sent, self._compared = (then, now), is_sent, {}

    def breaks(self, then, now, where):
        if "default" in then and self._is_sent and then["default"] != now.get("default"):
            yield f"{where} has another default"
        before, after = map(_by_type, (then, now), self._documents)
        narrow, wide = (before, after) if self._is_sent else (after, before)
        for kind in narrow:
            fitting = (kind, "number" if kind == "integer" else kind, "anything")
            if (match := next((name for name in fitting if name in wide), None)) is None:
                yield f"{where} {'no longer takes' if self._is_sent else 'may now be'} {kind}"
            elif self._is_sent:
                yield from self._of_one_type(narrow[kind], wide[match], where)
            else:
                yield from self._of_one_type(wide[match], narrow[kind], where)

    def _of_one_type(self, then, now, where):
        if (id(then), id(now)) in self._compared:  # a schema that many routes share
            return
        self._compared[id(then), id(now)] = (
            then,
            now,
        )  # kept alive, or their ids could be used again
        if lost := [word for word in then.get("enum", []) if word not in now.get("enum", [word])]:
            yield f"{where} has lost {lost}"
        required = [set(schema.get("required", [])) for schema in (then, now)]
        if self._is_sent:
            yield from (f"{where}.{name} is now required" for name in required[1] - required[0])
            yield from (f"{where} has a tighter {rule}" for rule in _tighter_rules(then, now))
        else:
            yield from (f"{where}.{name} may now be absent" for name in required[0] - required[1])
            if "format" in then and then["format"] != now.get("format"):
                yield f"{where} has another format"
        for name, field in then.get("properties", {}).items():
            if name in now.get("properties", {}):
                yield from self.breaks(field, now["properties"][name], f"{where}.{name}")
            else:
                yield f"{where}.{name} is gone"
        for inner in ("items", "additionalProperties"):
            if isinstance(then.get(inner), dict):
                yield from self.breaks(then[inner], now.get(inner) or {}, f"{where}[]")


def _by_type(schema, document):
    """The alternatives that a schema allows, with references followed."""
    if "$ref" in schema:
        target = document
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        return _by_type(target, document)
    if "anyOf" in schema:
        options = (_by_type(option, document) for option in schema["anyOf"])
        return {kind: part for option in options for kind, part in option.items()}
    return {schema.get("type", "anything"): schema}


def _tighter_rules(then, now):
    yield from (r for r in _LOWER_BOUNDS if now.get(r, -math.inf) > then.get(r, -math.inf))
    yield from (r for r in _UPPER_BOUNDS if now.get(r, math.inf) < then.get(r, math.inf))
    yield from (
        r for r in ("pattern", "format", "multipleOf") if r in now and now[r] != then.get(r)
    )
    yield from ["enum"] * ("enum" in now and "enum" not in then)


def openapi(then, now):
    # Generated clients name their classes after these.
    for group, members in then["components"].items():
        yield from (f"{name} is gone" for name in members if name not in now["components"][group])
    sent, received = _Schemas(then, now, is_sent=True), _Schemas(then, now, is_sent=False)
    for path, operations in then["paths"].items():
        for method, before in operations.items():
            where, after = f"{method.upper()} {path}", now["paths"].get(path, {}).get(method)
            if after is None:
                yield f"{where} is gone"
                continue
            for name in ("operationId", "tags"):
                if before[name] != after[name]:
                    yield f"{where} has another {name}"
            if _SCOPES.index(_scope(after)) > _SCOPES.index(_scope(before)):
                yield f"{where} needs a wider scope"
            yield from sent.breaks(_request(before), _request(after), where)
            yield from received.breaks(_answers(before), _answers(after), where)


def _scope(operation):
    found = re.search(r"Needs the scope `(\w+)`", operation.get("description", ""))
    return found and found[1]


def _request(operation):
    """Its parameters and its body, as the fields of one object."""
    fields = {f"{part['in']}.{part['name']}": part for part in operation.get("parameters", [])}
    schemas = {name: part["schema"] for name, part in fields.items()}
    if body := operation.get("requestBody"):
        fields["body"], schemas["body"] = body, _contents(body)
    required = [name for name, part in fields.items() if part.get("required")]
    return {"properties": schemas, "required": required}


def _answers(operation):
    return {"properties": {code: _contents(r) for code, r in operation["responses"].items()}}


def _contents(holder):
    return {"properties": {kind: c["schema"] for kind, c in holder.get("content", {}).items()}}


def settings(then, now):
    return _Schemas(then, now, is_sent=True).breaks(then, now, "settings")


def commands(then, now):
    for name, before in then.items():
        if (after := now.get(name)) is None:
            yield f"{name} is gone"
            continue
        for flag in before["flags"] | after["flags"]:
            pair = before["flags"].get(flag), after["flags"].get(flag)
            yield from _argument(*pair, f"{name} {flag}", before["flags"])
        for place, pair in enumerate(zip_longest(before["positionals"], after["positionals"]), 1):
            yield from _argument(*pair, f"{name}: argument {place}", before["flags"])


def _argument(then, now, where, released_flags):
    if now is None:
        yield f"{where} is gone"
    elif now["required"] and not (then and then["required"]):
        yield f"{where} is now required"
    elif then:
        for aspect in ("values", "type", "default"):
            if then[aspect] != now[aspect]:
                yield f"{where} has changed its {aspect}"
        if now["choices"] and not (then["choices"] and set(then["choices"]) <= set(now["choices"])):
            yield f"{where} has fewer choices"
        if then["repeats"] and not now["repeats"]:
            yield f"{where} can no longer be repeated"
        for flag in set(now["excludes"]).intersection(released_flags).difference(then["excludes"]):
            yield f"{where} now excludes {flag}"


def python(then, now):
    for name, before in then.items():
        if (after := now.get(name)) is None:
            yield f"{name} is gone"
        elif any(before[key] != after.get(key) for key in ("kind", "value") if key in before):
            yield f"{name} is something else"
        elif before["kind"] == "function":
            yield from _parameters(before["parameters"], after["parameters"], name)
        elif lost := set(before.get("caught_as", [])).difference(after.get("caught_as", [])):
            yield f"{name} is no longer caught as {sorted(lost)}"


def _parameters(then, now, where):
    before, after = ({p["name"]: p | {"at": i} for i, p in enumerate(ps)} for ps in (then, now))
    for name, old in before.items():
        if (new := after.get(name)) is None:
            yield f"{where} has lost {name}"
        elif new["kind"] not in (old["kind"], "positional_or_keyword") or (
            old["kind"] != "keyword_only" and old["at"] != new["at"]
        ):
            yield f"{where} takes {name} in another way"
        elif "default" in old and old["default"] != new.get("default"):
            yield f"{where} has another default for {name}"
    for name, new in after.items():
        if name not in before and "default" not in new and not new["kind"].startswith("var_"):
            yield f"{where} now requires {name}"
