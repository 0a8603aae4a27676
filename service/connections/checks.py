"""What can be found wrong with a connection without calling out."""

from importlib.util import find_spec

import sqlalchemy as sa

from engine import Spec
from engine.hosting import Names
from service.connections.schemas import OpcUaSettings, ProtocolSettings
from service.connections.secrets import Secrets
from service.registry import lookup
from service.registry.tables import versions
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings
from service.streams.definitions import find, version_in_force
from service.streams.tables import streams

_STREAM = sa.select(*streams.c["name", "model", "version", "alias", "interval_seconds"])


def check_server(chosen: ProtocolSettings, settings: Settings) -> None:
    """Whether this server has what the connection needs."""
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
    """Gives warnings. The lock keeps them from being deleted meanwhile, and lets readings pass."""
    query = _STREAM.with_for_update(read=True, key_share=True) if lock else _STREAM
    found = {name: find(connection, name, query) for name in sorted(set(chosen.named_streams))}
    if not isinstance(chosen, OpcUaSettings):
        return []
    for each in (each for each in chosen.write_back if each.column):
        stream = found[each.stream]
        version = version_in_force(connection, stream)
        stored = lookup.version_row(connection, stream.model, version, versions.c.spec)
        outputs = Names(Spec.model_validate(stored["spec"]).outputs)
        if each.column and not outputs.find(each.column):
            detail = f"`write_back` names {each.column!r}, which is no output of {stream.model!r}."
            raise InvalidError("column_not_found", detail + outputs.hint(each.column))
    return [
        f"Give stream {name!r} an `interval_seconds`, or nodes that have not changed are missing."
        for name in dict.fromkeys(chosen.fed_streams)
        if not found[name].interval_seconds
    ]
