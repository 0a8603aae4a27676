"""Commands for streams and replays."""

import re
from argparse import Namespace
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any

from service.cli.calling import (
    Commands,
    add_command,
    add_options,
    add_version_choice,
    class_figures,
    given,
    send_file,
)
from service.client.calls import Client
from service.client.output import print_table, progress_bar, say

_MOST_SHOWN = 100
_PAYLOAD = "name", "value", "time", "quality"


def add_commands(commands: Commands) -> None:
    add_command(commands, _streams)
    stream = add_command(commands, _stream, "name", "model")
    stream.add_argument("--interval-seconds", type=float, help="put steps on the clock's grid")
    stream.add_argument("--max-gap-seconds", type=float, help="the longest silence to fill")
    stream.add_argument("--on-delay-steps", type=int, help="over a limit, to raise an alarm")
    stream.add_argument("--off-delay-steps", type=int, help="under it, to end the alarm")
    stream.add_argument("--silence-seconds", type=float, help="without readings, to raise one")
    stream.add_argument("--revision-days", type=float, help="how late data may be; 35 by default")
    stream.add_argument("--freeze-bias", action="store_true", help="learn nothing from results")
    stream.add_argument("--tag", nargs=2, action="append", default=[], metavar=("SOURCE", "COLUMN"))
    stream.add_argument("--name-template", help="such as '{measurement}.{field}'")
    for part in _PAYLOAD:
        stream.add_argument(f"--payload-{part}", metavar="PATH", help=f"to a JSON message's {part}")
    stream.add_argument("--timezone", help="of times without an offset, such as Europe/Oslo")
    stream.add_argument("--date-order", help="dmy, mdy or ymd")
    stream.add_argument("--decimal", help="the mark in numbers that come as text")
    stream.add_argument("--quality-scheme", help="what quality codes mean, such as opc_da")
    stream.add_argument("--good-quality", action="append", default=[], metavar="WORD")
    add_command(commands, _tags, "stream")
    results = add_command(commands, _results, "stream")
    results.add_argument("--since", help="in ISO 8601")
    results.add_argument("--until", help="which is left out")
    view = results.add_mutually_exclusive_group()
    view.add_argument("--revised", action="store_true", help="with the data that has come late")
    view.add_argument("--set-aside", action="store_true", help="those that a rewind has set aside")
    add_command(commands, _rewind, "stream").add_argument("to", help="a time, in ISO 8601")
    replay = add_command(commands, _replay, "model")
    replay.add_argument("file", help="or a dataset's id")
    replay.add_argument(
        "--result-delay-steps", type=int, help="how late results come; 1 by default"
    )
    replay.add_argument("--result-every", type=int, help="reveal only every so many results")
    replay.add_argument("--output", type=Path, help="write each step's answer there, as CSV")
    add_options(replay, "decimal=,")
    for parser in (stream, replay):
        add_version_choice(parser)


def _streams(client: Client, _: Namespace) -> None:
    """list the streams"""
    shown = ("name", "model", "alias", "last_version", "steps", "last_step_at", "status")
    streams = client.every("streams")
    print_table([{name: stream[name] for name in shown} for stream in streams])
    for stream in (each for each in streams if each.get("stop_reason")):
        say(f"{stream['name']} has stopped. {stream['stop_reason']}")
    for stream in (each for each in streams if each.get("is_revising")):
        say(f"{stream['name']} is being revised with data that came late.")


def _stream(client: Client, arguments: Namespace) -> None:
    """create a stream, or replace its settings"""
    request = given(arguments, "model", "version", "alias", "interval_seconds", "max_gap_seconds")
    request |= given(arguments, "on_delay_steps", "off_delay_steps", "silence_seconds")
    request |= given(arguments, "name_template", "revision_days") | {"tags": dict(arguments.tag)}
    request |= given(arguments, "timezone", "date_order", "decimal", "quality_scheme")
    request |= {"good_qualities": arguments.good_quality} if arguments.good_quality else {}
    request |= {"is_bias_frozen": True} if arguments.freeze_bias else {}
    if paths := {
        part: path for part in _PAYLOAD if (path := getattr(arguments, f"payload_{part}"))
    }:
        request["payload"] = paths
    stream = client.call("PUT", "streams", arguments.name, json=request)
    follows = stream["alias"] or f"version {stream['version']}"
    print(f"{stream['name']} follows {follows} of {stream['model']}")
    say(f"Post readings to {arguments.url.rstrip('/')}/v1/streams/{stream['name']}/readings")


def _tags(client: Client, arguments: Namespace) -> None:
    """show what a stream has been sent, and what it lacks"""
    found = client.get("streams", arguments.stream, "tags")
    rows = [
        {
            "name": tag["name"],
            "column": tag["column"] or (tag["suggestion"] and f"({tag['suggestion']}?)"),
            "value": tag["text"] or tag["value"],
            "age": timedelta(seconds=round(age)) if (age := tag["age_seconds"]) > -1 else "ahead",
        }
        for tag in found["tags"]
    ]
    print_table(rows)
    if found["lacking"]:
        say(f"Nothing has come for: {', '.join(found['lacking'])}")
    for warning in found["warnings"]:
        say(warning)
    for skip in found["skipped"]:
        say(f"{skip['count']:,} {skip['code']}, last at {skip['last_at'][:19]}Z: {skip['message']}")


def _results(client: Client, arguments: Namespace) -> None:
    """list a stream's latest results, by default as they were answered"""
    wanted = given(arguments, "since", "until", "revised", "set_aside")
    path = "streams", arguments.stream, "results"
    found = client.get(*path, **wanted, newest_first=True, limit=_MOST_SHOWN)
    results = found["items"][::-1]
    outputs = list(dict.fromkeys(output for each in results for output in _predicted(each)))
    print_table([_result_row(each, outputs) for each in results])
    if found["total"] > len(results):
        say(f"These are the last {len(results)} of {found['total']:,}.")


def _predicted(result: dict[str, Any]) -> dict[str, Any]:
    outputs = result["predictions"] | result.get("classes", {})
    return {output: each["value"] for output, each in outputs.items()}


def _result_row(result: dict[str, Any], outputs: list[str]) -> dict[str, Any]:
    row, predicted = {"time": result["time"], "status": result["status"]}, _predicted(result)
    row |= {f"{output}_predicted": predicted.get(output) for output in outputs}
    row["alarms"] = " ".join(alarm["kind"] for alarm in result.get("alarms", []))
    held = result.get("held", [])
    return row | {"held": " ".join(held[:3]) + (f" and {len(held) - 3} more" if held[3:] else "")}


def _rewind(client: Client, arguments: Namespace) -> None:
    """set aside a stream's readings, results and steps after a time"""
    path = "streams", arguments.stream

    def set_aside() -> int:
        return int(client.get(*path, "results", set_aside=True, limit=1)["total"])

    before = set_aside()
    stream = client.post(*path, "rewind", json={"to": arguments.to})
    last = f"its last step is at {stream['last_step_at']}" if stream["steps"] else "it has no step"
    print(f"{stream['name']} is rewound, and {last}")
    say(f"Steps set aside: {set_aside() - before:,}. `stagewise results --set-aside` lists them.")


def _replay(client: Client, arguments: Namespace) -> None:
    """run a file through a version as if live, and print the errors beside the simple rules'"""
    request = given(arguments, "version", "alias", "result_delay_steps", "result_every")
    request["dataset_id"] = arguments.file
    with ExitStack() as stack:
        if arguments.output:
            request["save_as"] = "replay"
        if Path(arguments.file).exists() or not re.fullmatch("[0-9a-f]{16}", arguments.file):
            request["dataset_id"] = send_file(client, arguments)
            stack.callback(client.send, "DELETE", "v1", "datasets", request["dataset_id"])
        with progress_bar("Replaying") as bar:
            found = client.follow("models", arguments.model, "replay", json=request, progress=bar)
        if saved := found["saved_dataset_id"]:
            stack.callback(client.send, "DELETE", "v1", "datasets", saved)
            arguments.output.write_bytes(client.send("GET", "v1", "datasets", saved, "csv").content)
    print(f"{found['steps']:,} steps through {arguments.model} version {found['version']}")
    if repeated := found.get("repeated_rows"):
        print(f"Skipped, as on a stream: {repeated:,} rows that repeat an earlier row's time")
    print(f"Alarms: {found['alarm_spells']:,}, standing in {found['alarm_rate']:.1%} of the steps")
    if classes := found.get("classes"):
        print_table([{"output": name} | class_figures(each) for name, each in classes.items()])
    if not found["outputs"]:
        return None if classes else say("There are no results to compare with.")
    rows = [
        {"output": name}
        | {figure: errors[figure] for figure in ("count", "r2", "coverage", "rmse")}
        | {f"{rule}_rmse": rmse for rule, rmse in errors["baseline_rmse"].items()}
        for name, errors in found["outputs"].items()
    ]
    return print_table(rows)
