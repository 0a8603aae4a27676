"""What programs can rely on, as plain data. `python -m tests.released.surface NAME` records it."""

import argparse
import inspect
import json
import os
import sys
from pathlib import Path
from unittest import mock

import engine
from service.cli import build_parser
from service.runtime.settings import Settings
from tests.data import ROOT


def openapi():
    """Another test holds this file equal to what the service serves."""
    return json.loads((ROOT / "openapi" / "openapi.json").read_bytes())


def settings():
    schema, prefix = Settings.model_json_schema(), Settings.model_config["env_prefix"]
    return {
        "properties": {prefix + name.upper(): part for name, part in schema["properties"].items()},
        "required": [prefix + name.upper() for name in schema.get("required", [])],
    }


def commands():
    with mock.patch.dict(os.environ, clear=True):  # some defaults come from the environment
        return dict(_commands(build_parser(), "stagewise"))


def _commands(parser, name):
    flags, positionals = {}, []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, subparser in action.choices.items():
                yield from _commands(subparser, f"{name} {word}")
            continue
        argument = {
            "values": action.nargs,
            "type": action.type.__name__ if action.type in (int, float) else "text",
            "choices": action.choices,
            "default": action.default,
            "required": action.required,
            "repeats": isinstance(action, argparse._AppendAction),
            "excludes": sorted(
                flag
                for group in parser._mutually_exclusive_groups
                if action in group._group_actions
                for other in group._group_actions
                if other is not action
                for flag in other.option_strings
            ),
        }
        flags |= dict.fromkeys(action.option_strings, argument)
        positionals += [] if action.option_strings else [argument]
    yield name, {"flags": flags, "positionals": positionals}


def python(package=engine):
    names = {}
    for name in package.__all__:
        value = getattr(package, name)
        names[name] = _describe(value)
        if inspect.isclass(value):
            names |= {f"{name}.{member}": about for member, about in _members(value, package)}
    return names


def _members(cls, package):
    """Those that the package defines, and not those that come from a library's base class."""
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] == package.__name__:
            for name in {*vars(base), *inspect.get_annotations(base)} - {"model_config"}:
                if not name.startswith("_"):
                    # A field that is only annotated may share a name with a method of `dict`.
                    yield name, _describe(getattr(cls, name) if name in vars(base) else None)


def _describe(value):
    if inspect.isclass(value):
        caught_as = [base.__name__ for base in value.__mro__[1:] if issubclass(base, Exception)]
        return {"kind": "class", "caught_as": caught_as}
    if not callable(value):
        return {"kind": "attribute"} | ({"value": value} if isinstance(value, str) else {})
    parameters = inspect.signature(value).parameters.values()
    return {"kind": "function", "parameters": [_parameter(parameter) for parameter in parameters]}


def _parameter(parameter):
    about = {"name": parameter.name, "kind": parameter.kind.name.lower()}
    if parameter.default is not parameter.empty:
        about["default"] = "a function" if callable(parameter.default) else repr(parameter.default)
    return about


PARTS = {part.__name__: part for part in (openapi, commands, settings, python)}


def record(name):
    folder = Path(__file__).parent / name
    folder.mkdir()
    for part, describe in PARTS.items():
        (folder / f"{part}.json").write_text(json.dumps(describe(), sort_keys=True) + "\n")


if __name__ == "__main__":
    record(sys.argv[1])
