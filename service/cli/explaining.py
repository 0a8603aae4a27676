"""Commands that say what drives a version, and what lies behind one prediction."""

from argparse import Namespace
from typing import Any

from service.cli.calling import Commands, add_command, add_version_choice, chosen_version, given
from service.client.calls import Client
from service.client.output import print_table, say
from service.runtime.errors import InvalidError

_SHOWN_TAGS = 15


def add_commands(commands: Commands) -> None:
    drivers, explain = add_command(commands, _drivers, "model"), add_command(commands, _explain)
    drivers.add_argument("--stage", type=int, help="by default each output's last")
    add_version_choice(drivers)
    explain.add_argument("name", help="a stream's, or with --unit a model's")
    which = explain.add_mutually_exclusive_group()
    which.add_argument("--time", help="of the step, in ISO 8601; by default the latest")
    which.add_argument("--unit", help="a unit's id")
    for parser in (drivers, explain):
        parser.add_argument("--all", action="store_true", help=f"not only {_SHOWN_TAGS} tags")


def _drivers(client: Client, arguments: Namespace) -> None:
    """print each tag's importance, gain and dead time for a version's outputs"""
    version = chosen_version(client, arguments)
    stages = client.get("models", arguments.model, "versions", version, "report")["stages"]
    if any(stage.get("drivers") is None for stage in stages):
        detail = f"Version {version} was trained by a release without drivers. Train it again."
        raise InvalidError("version_too_old", detail)
    if not (wanted := [each for each in stages if arguments.stage in (None, each["stage"])]):
        numbers = ", ".join(str(each["stage"]) for each in stages)
        raise InvalidError("invalid_request", f"The version's stages are {numbers}.")
    latest = {name: found for stage in wanted for name, found in stage["drivers"].items()}
    most = None if arguments.all else _SHOWN_TAGS
    print_table([_driver_row(n, each) for n, found in latest.items() for each in found[:most]])


def _driver_row(output: str, driver: dict[str, Any]) -> dict[str, Any]:
    tag = driver["column"] + (f", {driver['lag']} back" if driver["lag"] else "")
    row = {"output": output, "tag": tag, "importance": f"{driver['importance']:.1%}"}
    row |= {"gain": driver["gain"], "bends": "yes" if driver["curve"] else None}
    timing = ("dead_time_steps", "dead_time_seconds") if driver["step_response"] else ()
    return row | {name: driver[name] for name in timing}


def _explain(client: Client, arguments: Namespace) -> None:
    """split the predictions of a stream's step, or of a unit, among the tags"""
    if arguments.unit is None:
        result = client.get("streams", arguments.name, "explanation", **given(arguments, "time"))
        say(f"The step of {result['time']}, by {result['model']} version {result['version']}")
    else:
        unit = client.get("models", arguments.name, "units", arguments.unit, include="explanations")
        result = unit["stages"][-1]
        say(f"Stage {result['stage']}, by {unit['model']} version {unit['version']}")
    rows = [
        {"output": output, "part": part, "value": f"{value:.6g}"}
        for output, parts in result["explanations"].items()
        for part, value in _parts(parts, None if arguments.all else _SHOWN_TAGS)
    ]
    print_table(rows)


def _parts(parts: dict[str, Any], most: int | None) -> list[tuple[str, float]]:
    tags = list(parts["tags"].items())
    found = [("(baseline)", parts["baseline"]), *tags[:most]]
    if rest := tags[len(found) - 1 :]:
        found.append((f"({len(rest):,} more)", sum(value for _, value in rest)))
    found.append(("(bias update)", parts["bias_update"]))
    return [*found, ("(prediction)", sum(value for _, value in found))]
