"""What can be found wrong with a connection without calling out."""

from collections import defaultdict
from functools import cache
from importlib.util import find_spec

import sqlalchemy as sa

from engine.hosting import Names, listing
from service.connections.schemas import (
    OF_CLASSES,
    ConnectionSettings,
    OpcUaSettings,
    ProtocolSettings,
    WriteBack,
)
from service.connections.secrets import Secrets
from service.connections.tables import connections
from service.datasets.table import require_column
from service.prediction.classes import amounts_of
from service.registry import lookup
from service.runtime.database import Row
from service.runtime.errors import InvalidError, NotFoundError
from service.runtime.settings import Settings
from service.streams.definitions import OUTLINE, find, version_to_read


def check_server(chosen: ProtocolSettings, settings: Settings) -> None:
    """Raises unless this server has what the connection needs."""
    secrets = Secrets(settings)
    for field, name in chosen.secrets.items():
        secrets.reveal(name, field)
    if isinstance(chosen, OpcUaSettings):
        if not find_spec("asyncua"):
            raise InvalidError("extra_missing", "OPC UA needs Stagewise's extra `opcua` installed.")
        if chosen.write_back and not settings.allow_write_back:
            detail = "Writing to the plant is off. It takes STAGEWISE_ALLOW_WRITE_BACK=true."
            raise InvalidError("write_back_off", detail)


def check_streams(
    connection: sa.Connection, chosen: ProtocolSettings, lock: bool = False
) -> list[str]:
    """Returns warnings. The lock keeps the streams from being deleted, but lets readings pass."""
    query = OUTLINE.with_for_update(read=True, key_share=True) if lock else OUTLINE
    found = {name: find(connection, name, query) for name in sorted(set(chosen.named_streams))}
    if not isinstance(chosen, OpcUaSettings):
        return []
    return _check_outputs(connection, chosen.write_back, found) + [
        f"Give stream {name!r} an `interval_seconds`, or nodes that have not changed are missing."
        for name in dict.fromkeys(chosen.fed_streams)
        if not found[name].interval_seconds
    ]


def _check_outputs(
    connection: sa.Connection, targets: list[WriteBack], streams: dict[str, Row]
) -> list[str]:
    """A new node is refused. One that was saved only warns, since a promotion took its output."""

    @cache
    def outputs_of(name: str, of_classes: bool) -> Names:
        version = version_to_read(connection, streams[name])
        spec = lookup.spec_of(connection, streams[name].model, version)
        return Names(spec.classes if of_classes else amounts_of(spec))

    @cache
    def saved() -> list[WriteBack]:
        every = map(ConnectionSettings.stored, connection.execute(sa.select(connections)))
        return [target for each in every if each.opcua for target in each.opcua.write_back]

    nodes = defaultdict[str, list[str]](list)  # by what is wrong with them
    for each in targets:
        if each.column:
            model, of_classes = streams[each.stream].model, each.value in OF_CLASSES
            try:
                detail = f"`write_back` names {each.column!r}, which is no output of {model!r}"
                if outputs_of(each.stream, not of_classes).find(each.column):
                    detail += " that holds classes" if of_classes else " that holds amounts"
                require_column(outputs_of(each.stream, of_classes), each.column, f"{detail}.")
            except (InvalidError, NotFoundError) as error:
                if each not in saved():
                    raise
                nodes[error.detail].append(each.node)
    return [
        f"{cause} So the value in {listing(own)} is stale, and the stream's `is_valid` is false."
        for cause, own in nodes.items()
    ]
