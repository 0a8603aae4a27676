"""The command that lists and names a version's operating modes."""

from argparse import Namespace
from typing import Any

from service.cli.calling import Commands, add_command, add_version_choice, chosen_version
from service.client.calls import Client
from service.client.output import print_table, say
from service.runtime.errors import InvalidError


def add_commands(commands: Commands) -> None:
    modes = add_command(commands, _modes, "model")
    add_version_choice(modes)
    modes.add_argument("--rename", nargs=2, action="append", default=[], metavar=("OLD", "NEW"))


def _modes(client: Client, arguments: Namespace) -> None:
    """print a version's operating modes and the tags that mark them, or name them"""
    path = "models", arguments.model, "versions", chosen_version(client, arguments)
    modes, renamed = client.get(*path)["summary"]["modes"] or [], dict(arguments.rename)
    names = [mode["name"] for mode in modes]
    for name in renamed.keys() - set(names):
        raise InvalidError("invalid_request", f"The version has no mode {name!r}.")
    if renamed:
        notes = {"mode_names": [renamed.get(name, name) for name in names]}
        modes = client.call("PATCH", *path, json=notes)["summary"]["modes"]
    if modes:
        print_modes(modes)
    else:
        say("The version has one operating mode.")


def print_modes(modes: list[dict[str, Any]]) -> None:
    print_table([_row(mode) for mode in modes])


def _row(mode: dict[str, Any]) -> dict[str, Any]:
    tags = ", ".join(f"{tag['column']} {tag['level']:.4g}" for tag in mode["marked_by"])
    seen = {name: mode[name] for name in ("rows", "visits", "first_row", "last_row")}
    return {"mode": mode["name"], **seen, "marked_by": tags}
