"""Commands for alarms."""

from argparse import Namespace
from typing import Any

from service.cli.calling import Commands, add_command, given
from service.client.calls import Client
from service.client.output import print_table, say

_MOST_SHOWN = 100
_BRIEF = 40  # characters of a cause in a list of alarms


def add_commands(commands: Commands) -> None:
    listing = add_command(commands, _alarms)
    which = listing.add_mutually_exclusive_group()
    which.add_argument("--all", action="store_true", help="with those that have ended")
    which.add_argument("--found-late", action="store_true", help="those that a revision found")
    listing.add_argument("--stream")
    listing.add_argument("--model")
    add_command(commands, _acknowledge, "alarm").add_argument("--reason")
    shelve = add_command(commands, _shelve, "alarm")
    shelve.add_argument("--hours", type=float, required=True, help="0 takes it off the shelf")
    shelve.add_argument("--reason")
    accept = add_command(commands, _accept, "alarm")
    accept.add_argument("--reason", required=True)
    accept.add_argument("--undo", action="store_true", help="go back to the normal from before")
    add_command(commands, _alarm, "alarm")
    record = add_command(commands, _record, "alarm")
    choice = record.add_mutually_exclusive_group(required=True)
    choice.add_argument("--cause")
    choice.add_argument("--remove", action="store_true", help="remove what was recorded")
    record.add_argument("--remedy")
    add_command(commands, _causes).add_argument("--model")


def _alarms(client: Client, arguments: Namespace) -> None:
    """list the latest alarms that stand"""
    wanted = given(arguments, "stream", "model")
    if not arguments.all:
        wanted["is_found_late" if arguments.found_late else "is_active"] = True
    found = client.get("alarms", **wanted, limit=_MOST_SHOWN)
    print_table([_row(alarm) for alarm in found["items"]])


def _alarm(client: Client, arguments: Namespace) -> None:
    """show an alarm, and the recorded ones that it resembles"""
    alarm = client.get("alarms", arguments.alarm)
    in_full = {name: _line(alarm[name]) for name in ("cause", "remedy") if alarm[name]}
    print_table([_row(alarm) | in_full])
    if alike := alarm["resembles"]:
        print()
        print_table([{"similarity": each["similarity"]} | _cause_row(each) for each in alike])


def _record(client: Client, arguments: Namespace) -> None:
    """record an alarm's cause and remedy, for later alarms that are like it"""
    path = "alarms", arguments.alarm, "cause"
    if arguments.remove:
        client.call("DELETE", *path)
        return say(f"The cause of alarm {arguments.alarm} is removed.")
    recorded = client.call("PUT", *path, json=given(arguments, "cause", "remedy"))
    return print_table([_cause_row(recorded)])


def _causes(client: Client, arguments: Namespace) -> None:
    """list the latest recorded causes of alarms"""
    found = client.get("causes", **given(arguments, "model"), limit=_MOST_SHOWN)
    print_table([_cause_row(each) for each in found["items"]])


def _acknowledge(client: Client, arguments: Namespace) -> None:
    """record that an alarm has been seen"""
    _act(client, arguments, "acknowledge")


def _shelve(client: Client, arguments: Namespace) -> None:
    """keep an alarm quiet for a time"""
    if arguments.hours:
        return _act(client, arguments, "shelve", seconds=3600 * arguments.hours)
    return _act(client, arguments, "unshelve")


def _accept(client: Client, arguments: Namespace) -> None:
    """take the shift behind an alarm as the new normal"""
    _act(client, arguments, "undo-acceptance" if arguments.undo else "accept")


def _act(client: Client, arguments: Namespace, action: str, **fields: float) -> None:
    request = given(arguments, "reason") | fields
    alarm = client.post("alarms", arguments.alarm, action, json=request)
    print_table([_row(alarm)])
    if shift := alarm["accepted_shift"]:
        print()
        print_table([{"column": name, "normal_moved_by": by} for name, by in shift.items()])


def _row(alarm: dict[str, Any]) -> dict[str, Any]:
    states = {
        "found_late": alarm.get("is_found_late"),
        "accepted": alarm["accepted_at"],
        "shelved": alarm["is_shelved"],
        "acknowledged": alarm["acknowledged_at"],
    }
    return {
        "id": alarm["id"],
        "kind": alarm["kind"],
        "of": _owner(alarm),
        "since": alarm["since"][:19],
        "ended": alarm["ended_at"] and alarm["ended_at"][:19],
        "state": next((state for state, holds in states.items() if holds), "new"),
        "peak": alarm["peak"],
        "columns": " ".join(alarm["columns"][:3]),
        "cause": _cause_of(alarm),
    }


def _cause_of(alarm: dict[str, Any]) -> str:
    alike = [f"(like: {_line(each['cause'], _BRIEF)})" for each in alarm["resembles"]]
    return _line(alarm["cause"], _BRIEF) or next(iter(alike), "(like none recorded)")


def _line(text: str | None, most: int | None = None) -> str:
    line = " ".join((text or "").split())
    return line if line == line[:most] else f"{line[:most]}..."


def _cause_row(recorded: dict[str, Any]) -> dict[str, Any]:
    return {
        "alarm": recorded["alarm_id"],
        "of": _owner(recorded),
        "started": recorded["started_at"][:19],
        "cause": _line(recorded["cause"]),
        "remedy": _line(recorded["remedy"]),
    }


def _owner(alarm: dict[str, Any]) -> str:
    return str(alarm["stream"] or f"{alarm['model']} unit {alarm['unit_id']}")
