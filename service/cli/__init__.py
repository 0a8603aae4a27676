"""The `stagewise` command."""

import argparse
import sys
from importlib.metadata import version

from service.cli import alarms, connections, explaining, local, modes, remote, streams
from service.runtime.errors import ServiceError


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stagewise", description="Staged quality prediction and process monitoring."
    )
    parser.add_argument("--version", action="version", version=version("stagewise"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (local, remote, streams, explaining, modes, alarms, connections):
        module.add_commands(commands)
    return parser


def main() -> None:
    arguments = build_parser().parse_args()
    try:
        arguments.run(arguments)
    except (ServiceError, OSError) as error:
        cause = str(getattr(error.__cause__, "orig", "")).partition("\n")[0]
        sys.exit(f"stagewise: {error} {cause}".strip())
    except KeyboardInterrupt:
        sys.exit(130)
