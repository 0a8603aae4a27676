"""Commands that call a running server."""

import json
import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _SubParsersAction
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from service.client.calls import Client
from service.client.output import print_table, say
from service.runtime.errors import InvalidError


def add_commands(commands: "_SubParsersAction[ArgumentParser]") -> None:
    def command(run: Callable[[Client, Namespace], None], *positional: str) -> ArgumentParser:
        parser = commands.add_parser(
            run.__name__.strip("_"), help=run.__doc__, description=run.__doc__
        )
        for name in positional:
            parser.add_argument(name)
        url = os.environ.get("STAGEWISE_URL") or "http://127.0.0.1:8000"
        parser.add_argument(
            "--url", default=url, help="the server (STAGEWISE_URL); the key is STAGEWISE_API_KEY"
        )
        parser.set_defaults(
            run=lambda a: run(Client(a.url, os.environ.get("STAGEWISE_API_KEY")), a)
        )
        return parser

    upload, score = command(_upload, "file"), command(_score, "model", "file")
    join = command(_join)
    join.add_argument("datasets", nargs="+")
    join.add_argument("--key", required=True)
    for parser in (upload, score, join):
        parser.add_argument(
            "-o",
            "--option",
            action="append",
            default=[],
            type=_pair,
            metavar="NAME=VALUE",
            help="a field of the request, such as decimal=, or repeated=last",
        )
    command(_train, "model", "dataset", "spec").add_argument("--description", default="")
    command(_list).add_argument("model", nargs="?")
    command(_datasets)
    promote, rollback = command(_promote, "model"), command(_rollback, "model")
    promote.add_argument("version", type=int)
    for parser in (promote, rollback):
        parser.add_argument("--alias", default="production")
        parser.add_argument("--expected-version", type=int)
        parser.add_argument("--reason")
    predict = command(_predict, "model")
    predict.add_argument("readings", nargs="+", type=_reading, metavar="COLUMN=NUMBER")
    predict.add_argument("--grade")
    for parser in (predict, score):
        parser.add_argument("--stage", type=int)
        choice = parser.add_mutually_exclusive_group()
        choice.add_argument("--version", type=int)
        choice.add_argument("--alias")
    score.add_argument("--output", type=Path, help="instead of standard output")


def _pair(text: str) -> tuple[str, str]:
    if "=" not in text:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    name, _, value = text.partition("=")
    return name, value


def _reading(text: str) -> tuple[str, float | None]:
    name, equals, value = text.rpartition("=")  # a tag's name may hold `=` itself
    try:
        if equals and (not value or abs(float(value)) < float("inf")):
            return name, float(value) if value else None
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not COLUMN=NUMBER")


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _announce(dataset: dict[str, Any]) -> str:
    say(f"{dataset['name']}: {dataset['rows']:,} rows, {len(dataset['columns']):,} columns")
    for note in dataset["notes"]:
        say(f"  {note}")
    return str(dataset["id"])


def _send_file(client: Client, arguments: Namespace) -> str:
    fields: dict[str, list[str]] = {}
    for name, value in arguments.option:
        fields.setdefault(name, []).append(value)
    with Path(arguments.file).open("rb") as file:
        return _announce(client.call("POST", "datasets", files={"file": file}, data=fields))


def _upload(client: Client, arguments: Namespace) -> None:
    """upload a file and print the dataset's id"""
    print(_send_file(client, arguments))


def _join(client: Client, arguments: Namespace) -> None:
    """join datasets on a key and print the new one's id"""
    request = {"dataset_ids": arguments.datasets, "key": arguments.key, **dict(arguments.option)}
    print(_announce(client.call("POST", "datasets", "join", json=request)))


def _train(client: Client, arguments: Namespace) -> None:
    """train a version from a dataset's id and a spec's JSON file"""
    try:
        spec = json.loads(Path(arguments.spec).read_bytes())
        json.dumps(spec, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise InvalidError(
            "invalid_json", f"{arguments.spec} is not valid JSON: {error}."
        ) from None
    request = {"dataset_id": arguments.dataset, "spec": spec, "description": arguments.description}
    with tqdm(total=100, desc="Training", bar_format="{l_bar}{bar}| {elapsed}") as bar:
        version = client.train(
            arguments.model, request, lambda done: bar.update(100 * done - bar.n)
        )
    aliases = f" ({', '.join(version['aliases'])})" if version["aliases"] else ""
    print(f"{arguments.model} version {version['version']}{aliases}")
    shown = ("stage", "method", "components", "q2", "held_out_alarm_rate")
    print_table([{name: stage[name] for name in shown} for stage in version["summary"]["stages"]])
    for warning in version["summary"]["warnings"]:
        say(warning["message"])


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
    request = _given(arguments, "version", "expected_version", "reason")
    _report_move(
        client.call("PUT", "models", arguments.model, "aliases", arguments.alias, json=request)
    )


def _rollback(client: Client, arguments: Namespace) -> None:
    """undo an alias's latest promotion"""
    path = ("models", arguments.model, "aliases", arguments.alias, "rollback")
    _report_move(client.call("POST", *path, json=_given(arguments, "expected_version", "reason")))


def _report_move(move: dict[str, Any]) -> None:
    print(f"{move['alias']} of {move['model']} is version {move['version']}")


def _predict(client: Client, arguments: Namespace) -> None:
    """score one sample and print the answer as JSON"""
    request = {"values": dict(arguments.readings)}
    request |= _given(arguments, "stage", "grade", "version", "alias")
    print(
        json.dumps(
            client.call("POST", "models", arguments.model, "predict", json=request), indent=2
        )
    )


def _score(client: Client, arguments: Namespace) -> None:
    """score every row of a file and write the results as CSV"""
    model, alias = ("models", arguments.model), arguments.alias or "production"
    version = arguments.version or client.call("GET", *model, "aliases", alias)["version"]
    dataset_id = _send_file(client, arguments)
    try:
        query = {"dataset_id": dataset_id} | _given(arguments, "stage")
        scores = client.send("GET", "v1", *model, "versions", version, "scores", params=query)
    finally:
        client.send("DELETE", "v1", "datasets", dataset_id)
    (arguments.output.write_bytes if arguments.output else sys.stdout.buffer.write)(scores.content)
