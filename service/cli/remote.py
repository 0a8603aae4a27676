"""Commands that call a running server."""

import json
import re
import sys
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from service.cli.calling import (
    Commands,
    add_command,
    add_options,
    add_version_choice,
    announce,
    chosen_version,
    class_figures,
    given,
    read_json,
    send_file,
)
from service.cli.modes import print_modes
from service.client.calls import Client
from service.client.output import print_table, progress_bar, say

_SHOWN_PERIODS = 20


def add_commands(commands: Commands) -> None:
    command = partial(add_command, commands)
    upload, score = command(_upload, "file"), command(_score, "model", "file")
    for parser in (upload, score):
        add_options(parser, "decimal=,")
    join = command(_join)
    join.add_argument("datasets", nargs="+", help="by time, the first sets the rows")
    way = join.add_mutually_exclusive_group(required=True)
    way.add_argument("--key")
    way.add_argument("--tolerance-seconds", type=float, help="join by time, this far apart at most")
    join.add_argument("--aggregates", metavar="FILE", help="with --key: a JSON list of aggregates")
    add_options(join, "repeated=last")
    command(_train, "model", "dataset", "spec").add_argument("--description", default="")
    command(_list).add_argument("model", nargs="?")
    command(_datasets)
    promote, rollback = command(_promote, "model"), command(_rollback, "model")
    promote.add_argument("version", type=int)
    for parser in (promote, rollback):
        parser.add_argument("--dry-run", action="store_true", help="only check the alias's streams")
        parser.add_argument("--alias", default="production")
        parser.add_argument("--expected-version", type=int)
        parser.add_argument("--reason")
    predict = command(_predict, "model")
    predict.add_argument("readings", nargs="+", type=_reading, metavar="COLUMN=NUMBER")
    predict.add_argument("--grade")
    predict.add_argument("--explain", action="store_true", help="add what each tag gave")
    predict.add_argument(
        "--state",
        action="append",
        type=_state,
        metavar="COLUMN=WORD",
        help="a reading in words, such as an earlier stage's class",
    )
    for parser in (predict, score):
        parser.add_argument("--stage", type=int)
        add_version_choice(parser)
    score.add_argument("--output", type=Path, help="instead of standard output")


def _reading(text: str) -> tuple[str, float | str | None]:
    name, equals, value = text.rpartition("=")  # a tag's name may hold `=` itself
    if equals and re.match(r"\d{4}-\d\d-\d\d", value):  # a time, for a formula
        return name, value
    try:
        if equals and (not value or abs(float(value)) < float("inf")):
            return name, float(value) if value else None
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not COLUMN=NUMBER")


def _state(text: str) -> tuple[str, str]:
    name, equals, word = text.rpartition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not COLUMN=WORD")
    return name, word


def _upload(client: Client, arguments: Namespace) -> None:
    """upload a file and print the dataset's id"""
    print(send_file(client, arguments))


def _join(client: Client, arguments: Namespace) -> None:
    """join datasets on a key or by time, and print the new one's id"""
    route, request = "join", {"dataset_ids": arguments.datasets, "key": arguments.key}
    if arguments.key is None:
        tables = [{"dataset_id": dataset} for dataset in arguments.datasets]
        route, request = "join-by-time", {"tables": tables} | given(arguments, "tolerance_seconds")
    if arguments.aggregates:
        request["aggregates"] = read_json(arguments.aggregates)
    print(announce(client.post("datasets", route, json=request | dict(arguments.option))))


def _train(client: Client, arguments: Namespace) -> None:
    """train a version from a dataset's id and a spec's JSON file"""
    spec = read_json(arguments.spec)
    request = {"dataset_id": arguments.dataset, "spec": spec, "description": arguments.description}
    with progress_bar("Training") as progress:
        version = client.train(arguments.model, request, progress)
    aliases = f" ({', '.join(version['aliases'])})" if version["aliases"] else ""
    print(f"{arguments.model} version {version['version']}{aliases}")
    summary = version["summary"]
    print_table([_stage_row(stage) for stage in summary["stages"]])
    _print_classes(summary["stages"])
    if summary["series"]:
        print()
        print_table(list(_series_rows(summary["series"])))
    if summary["modes"]:
        print()
        print_modes(summary["modes"])
    if summary["batches"]:
        _print_phases(summary["batches"]["phases"])
    if shifts := summary.get("residual_sensitivity"):
        print()
        print_table(
            [{"output": n, "residual_alarm_catches": s["shift"]} for n, s in shifts.items()]
        )
    if periods := summary["set_aside"]:
        print()
        print_table([_period_row(period) for period in periods[:_SHOWN_PERIODS]])
        if len(periods) > _SHOWN_PERIODS:
            say(f"The version's `set_aside` has {len(periods) - _SHOWN_PERIODS:,} more.")
    for warning in summary["warnings"]:
        say(warning["message"])


def _print_phases(phases: list[dict[str, Any]]) -> None:
    print()
    print_table([{k: v for k, v in phase.items() if k != "sensitivity"} for phase in phases])
    print()
    print_table(
        [
            {
                "phase": phase["phase"],
                "tag": tag,
                "smallest_offset": own["shift"],
                "deviations": own["deviations"],
            }
            for phase in phases
            for tag, own in (phase.get("sensitivity") or {}).items()
        ]
    )


def _stage_row(stage: dict[str, Any]) -> dict[str, Any]:
    row = {name: stage[name] for name in ("stage", "method", "components", "q2")}
    rules = [q2 for q2 in (stage["baseline_q2"] or {}).values() if q2 is not None]
    row["best_baseline_q2"] = max(rules, default=None)
    return row | {"held_out_alarm_rate": stage["held_out_alarm_rate"]}


def _print_classes(stages: list[dict[str, Any]]) -> None:
    """Prints each stage's figures, and each output's confusion matrix at its last stage."""
    every = [(s["stage"], *pair) for s in stages for pair in s.get("classes", {}).items()]
    if every:
        print()
        print_table([{"stage": s, "output": n} | class_figures(f) for s, n, f in every])
    for output, found in {output: found for _, output, found in every}.items():
        headings = [f"observed {output}", *(f"predicted {name}" for name in found["names"])]
        rows = zip(found["names"], found["confusion"], strict=True)
        print()
        print_table([dict(zip(headings, [name, *row], strict=True)) for name, row in rows])


def _period_row(period: dict[str, Any]) -> dict[str, Any]:
    return {
        "set_aside": period["cause"],
        "from": period["start"] or period["first_id"] or f"row {period['first_row']}",
        "to": period["end"] or period["last_id"] or f"row {period['last_row']}",
        "rows": period["rows"],
        "columns": " ".join(period["columns"][:3]),
    }


def _series_rows(series: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for stage in series["stages"]:
        for name, found in stage["outputs"].items():
            baselines = [rmse for rmse in found["baseline_rmse"].values() if rmse is not None]
            delays = [
                f"{d.get('column') or d['block']}={d['delay_steps']}" for d in found["delays"]
            ]
            yield {
                "stage": stage["stage"],
                "output": name,
                "forward_rmse": found["rmse"],
                "best_baseline_rmse": min(baselines),
                "feedback_gain": round(found["feedback_gain"], 2),
                "delay_steps": " ".join(delays),
            }


def _list(client: Client, arguments: Namespace) -> None:
    """list the models, or one model's versions"""
    if not arguments.model:
        models = client.every("models")
        for model in models:
            model["aliases"] = " ".join(f"{alias}={n}" for alias, n in model["aliases"].items())
        return print_table(models)
    rows = [
        {
            "version": version["version"],
            "aliases": " ".join(version["aliases"]),
            "final_q2": version["summary"]["stages"][-1]["q2"],
            "created_at": version["created_at"][:19],
            "tags": " ".join(version["tags"]),
            "description": version["description"],
        }
        for version in client.every("models", arguments.model, "versions")
    ]
    return print_table(rows)


def _datasets(client: Client, _: Namespace) -> None:
    """list the datasets"""
    shown = ("id", "name", "rows", "created_at")
    print_table([{name: dataset[name] for name in shown} for dataset in client.every("datasets")])


def _promote(client: Client, arguments: Namespace) -> None:
    """move an alias to a version"""
    request = given(arguments, "version", "expected_version", "reason")
    path = "models", arguments.model, "aliases", arguments.alias
    _move(client, arguments, "PUT", path, request)


def _rollback(client: Client, arguments: Namespace) -> None:
    """undo an alias's latest promotion"""
    path = ("models", arguments.model, "aliases", arguments.alias, "rollback")
    _move(client, arguments, "POST", path, given(arguments, "expected_version", "reason"))


def _move(
    client: Client,
    arguments: Namespace,
    method: str,
    path: tuple[str, ...],
    request: dict[str, Any],
) -> None:
    move = client.call(method, *path, json=request | {"dry_run": arguments.dry_run})
    verb = "would be" if arguments.dry_run else "is"
    print(f"{move['alias']} of {move['model']} {verb} version {move['version']}")
    for warning in move["warnings"]:
        say(f"Warning: {warning['message']}")


def _predict(client: Client, arguments: Namespace) -> None:
    """score one sample and print the answer as JSON"""
    request: dict[str, Any] = {"values": dict(arguments.readings)}
    request |= {"states": dict(arguments.state)} if arguments.state else {}
    request |= {"include": ["explanations"]} if arguments.explain else {}
    request |= given(arguments, "stage", "grade", "version", "alias")
    print(json.dumps(client.post("models", arguments.model, "predict", json=request), indent=2))


def _score(client: Client, arguments: Namespace) -> None:
    """score every row of a file and write the results as CSV"""
    model, version = ("models", arguments.model), chosen_version(client, arguments)
    dataset_id = send_file(client, arguments)
    try:
        query = {"dataset_id": dataset_id} | given(arguments, "stage")
        scores = client.send("GET", "v1", *model, "versions", version, "scores", params=query)
    finally:
        client.send("DELETE", "v1", "datasets", dataset_id)
    (arguments.output.write_bytes if arguments.output else sys.stdout.buffer.write)(scores.content)
