"""What a child process does with a connection: run it, test it, or browse its server."""

import os
import ssl
from contextlib import closing, suppress
from importlib import import_module
from time import monotonic, sleep
from typing import Any

import sqlalchemy as sa

from service.connections.checks import check_server, check_streams
from service.connections.leases import Lease
from service.connections.schemas import (
    ConnectionSettings,
    ConnectionTest,
    NodeList,
    OpcUaSettings,
    ProtocolSettings,
)
from service.connections.secrets import Secrets
from service.connections.station import Link, LinkError, Relieved, Station
from service.connections.tables import connections
from service.runtime.database import Database
from service.runtime.errors import InvalidError, ServiceError, UnavailableError
from service.runtime.logs import configure_logs
from service.runtime.settings import Settings

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 15.0  # seconds


def run(settings: Settings, lease: Lease) -> None:
    """Until the connection is changed, deleted or taken over."""
    configure_logs(settings.log_level)
    with closing(Database(settings)) as database:
        ours = sa.select(connections).filter_by(lease=lease.token, is_enabled=True)
        with database.reading() as connection:
            row = connection.execute(ours).first()
        if row:
            _keep_up(Station(database, settings, lease, row), ConnectionSettings.stored(row).chosen)


def test(settings: Settings, chosen: ProtocolSettings, warnings: list[str]) -> ConnectionTest:
    found = ConnectionTest(is_ok=True, error=None, warnings=warnings, server_certificate=None)
    secrets = Secrets(settings)
    try:
        _link(chosen, secrets).test(found)
    except Exception as error:
        found.is_ok, found.error = False, _in_words(error, secrets)
    return found


def browse(settings: Settings, chosen: OpcUaSettings, node: str) -> NodeList:
    from service.connections.protocols.opcua import OpcUaLink

    secrets = Secrets(settings)
    try:
        return NodeList(items=OpcUaLink(chosen, secrets).browse(node))
    except Exception as error:
        raise InvalidError("connection_failed", _in_words(error, secrets)) from None


def _link(chosen: ProtocolSettings, secrets: Secrets) -> Link[Any]:
    """Its library is loaded only here, in the child."""
    module = import_module(f"service.connections.protocols.{chosen.protocol}")
    link: Link[Any] = module.LINK(chosen, secrets)
    return link


def _keep_up(station: Station, chosen: ProtocolSettings) -> None:
    secrets, link, pause = Secrets(station.settings), None, _FIRST_PAUSE
    try:
        while True:
            began = monotonic()
            try:
                station.check()  # so without the database, we stay away from the peer
                check_server(chosen, station.settings)
                with station.database.reading() as connection:
                    station.warn("streams", " ".join(check_streams(connection, chosen)) or None)
                link = link or _link(chosen, secrets)
                link.run(station)
            except Exception as error:
                station.report("down", _in_words(error, secrets))
            has_worked = monotonic() - began > 2 * _LONGEST_PAUSE
            pause = _FIRST_PAUSE if has_worked else min(1.5 * pause, _LONGEST_PAUSE)
            try:
                station.wait(pause)
            except UnavailableError:
                pause = _FIRST_PAUSE
                sleep(1)
    except Relieved as relief:
        if link and relief.is_changed:
            with suppress(Exception):
                link.leave(station, relief.is_deleted)


def _in_words(error: BaseException, secrets: Secrets) -> str:
    if isinstance(error, LinkError | ServiceError):
        text = str(error)
    elif isinstance(error, TimeoutError):
        text = "The peer does not answer."
    elif isinstance(error, ssl.SSLCertVerificationError):
        text = f"The peer's certificate is not trusted: {error.verify_message}"
    elif isinstance(error, OSError):
        is_of_socket = isinstance(error, ConnectionError) and error.errno
        cause = os.strerror(error.errno or 0) if is_of_socket else error.strerror or error
        text = f"The peer cannot be reached: {cause}"
    else:
        text = f"{type(error).__name__}: {error}"
    text = secrets.hidden_in(text).replace("\0", "")[:1000]
    return text if text.endswith((".", "?")) else f"{text}."
