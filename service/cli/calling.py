"""What the commands that call a server share."""

import json
import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _SubParsersAction
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from service.client.calls import Client
from service.client.output import say
from service.runtime.errors import InvalidError

Commands: TypeAlias = "_SubParsersAction[ArgumentParser]"


def add_command(
    commands: Commands, run: Callable[[Client, Namespace], None], *positional: str
) -> ArgumentParser:
    parser = commands.add_parser(run.__name__.strip("_"), help=run.__doc__, description=run.__doc__)
    for name in positional:
        parser.add_argument(name)
    url = os.environ.get("STAGEWISE_URL") or "http://127.0.0.1:8000"
    parser.add_argument(
        "--url", default=url, help="the server (STAGEWISE_URL); the key is STAGEWISE_API_KEY"
    )
    parser.set_defaults(run=lambda a: run(Client(a.url, os.environ.get("STAGEWISE_API_KEY")), a))
    return parser


def add_options(parser: ArgumentParser, example: str) -> None:
    parser.add_argument(
        "-o",
        "--option",
        action="append",
        default=[],
        type=_pair,
        metavar="NAME=VALUE",
        help=f"a field of the request, such as {example}",
    )


def add_version_choice(parser: ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--version", type=int)
    choice.add_argument("--alias")


def chosen_version(client: Client, arguments: Namespace) -> int:
    path = "models", arguments.model, "aliases", arguments.alias or "production"
    return int(arguments.version or client.get(*path)["version"])


def _pair(text: str) -> tuple[str, str]:
    if "=" not in text:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    name, _, value = text.partition("=")
    return name, value


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def read_json(file: str) -> Any:
    try:
        content = json.loads(Path(file).read_bytes())
        json.dumps(content, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise InvalidError("invalid_json", f"{file} is not valid JSON: {error}.") from None
    return content


def announce(dataset: dict[str, Any]) -> str:
    say(f"{dataset['name']}: {dataset['rows']:,} rows, {len(dataset['columns']):,} columns")
    for note in dataset["notes"]:
        say(f"  {note}")
    return str(dataset["id"])


def send_file(client: Client, arguments: Namespace) -> str:
    fields: dict[str, list[str]] = {}
    for name, value in arguments.option:
        fields.setdefault(name, []).append(value)
    with Path(arguments.file).open("rb") as file:
        return announce(client.post("datasets", files={"file": file}, data=fields))


def class_figures(accuracy: dict[str, Any]) -> dict[str, Any]:
    shown = "accuracy", "baseline_accuracy", "log_loss", "baseline_log_loss", "auc"
    return {figure: accuracy[figure] for figure in shown}
