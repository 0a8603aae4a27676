"""The interface between a protocol and the service: a `Connector` and its context."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from time import monotonic, sleep
from typing import Any, Generic, TypeVar

import sqlalchemy as sa

from service.connections.checks import check_streams
from service.connections.leases import Lease
from service.connections.outbox import Memory
from service.connections.schemas import ConnectionTest, ProtocolSettings, State
from service.connections.secrets import Secrets
from service.connections.tables import connections
from service.registry.catalog import Catalog
from service.runtime.children import report_progress
from service.runtime.database import Database, Row, now
from service.runtime.logs import log
from service.runtime.settings import Settings
from service.runtime.writer import Writer
from service.streams.call import StepCounts
from service.streams.intake import Intake
from service.streams.points import Message

Chosen = TypeVar("Chosen", bound=ProtocolSettings)

_CHECK_SECONDS = 0.5
_COUNT_SECONDS = 2
_MOST_WARNINGS = 20


class PeerError(Exception):
    """What has gone wrong with a peer, in words for an engineer."""


class StopConnector(BaseException):
    """Tells this process to stop. As a `BaseException`, it passes all handlers of failures."""

    def __init__(self, is_changed: bool = False, is_deleted: bool = False) -> None:
        self.is_changed, self.is_deleted = is_changed, is_deleted


class ConnectorContext:
    """What the service offers a connector. Once its lease is lost, it records only counts."""

    def __init__(self, database: Database, settings: Settings, lease: Lease, row: Row) -> None:
        self.database, self.settings = database, settings
        self.id: str = row.id
        self.memory: Memory = row.memory
        self.received = self.sent = 0  # since they were last recorded
        self._lease, self._edition = lease, row.edition
        self._status: dict[str, Any] = {"state": "starting", "error": None, "warnings": []}
        self._stored: dict[str, Any] = {}
        self._warnings: dict[str, str] = {}
        self._checked = self._recorded = 0.0
        self._steps = StepCounts()
        catalog = Catalog(database, settings.model_cache_size, lambda _: None)
        self._intake = Intake(Writer(database), catalog, settings.max_batch, self._steps.update)

    def take(self, stream: str, messages: Sequence[Message]) -> None:
        """Stores the messages. They may be acknowledged once this returns."""
        self._intake.take_messages(stream, messages, f"(connection {self._lease.name})")

    def remember(self, **changes: Any) -> None:
        """Stores these at once, for whichever process runs the connection next."""
        if (memory := self.memory | changes) != self.memory:
            self._record(memory=memory)
            self.memory = memory

    def report(self, state: State, error: str | None = None) -> None:
        if (state, error) != (self._status["state"], self._status["error"]):
            about = {"connection": self._lease.name, "cause": error}
            (log.warning if error else log.info)(f"Connection is {state}", about)
            self._status |= {"since": now()} if state != self._status["state"] else {}
            self._status |= {"state": state, "error": error}
            self._checked = 0.0

    def warn(self, subject: str, text: str | None) -> None:
        """Replaces the last warning on that subject. None clears it."""
        if self._warnings.get(subject) != text:
            self._warnings.pop(subject, None)
            if text:
                log.warning("Connection warns", {"connection": self._lease.name, "cause": text})
                self._warnings[subject] = text
            self._status["warnings"] = list(self._warnings.values())[-_MOST_WARNINGS:]

    def check_streams(self, chosen: ProtocolSettings) -> None:
        with self.database.reading() as connection:
            self.warn("streams", " ".join(check_streams(connection, chosen)) or None)

    def switch_off(self, error: str) -> None:
        self._record(is_enabled=False, error=error, state="down", since=now())
        raise StopConnector

    def check(self) -> None:
        """Connectors call this often. It raises unless the connection is still ours."""
        if monotonic() - self._checked < _CHECK_SECONDS:
            return
        is_due = (self.received or self.sent) and monotonic() - self._recorded > _COUNT_SECONDS
        if is_due or self._status != self._stored:
            self._record()
        else:
            self._confirm()
        report_progress(self._steps)
        self._checked = monotonic()

    def wait(self, seconds: float) -> None:
        end = monotonic() + seconds
        while (left := end - monotonic()) > 0:
            self.check()
            sleep(min(left, _CHECK_SECONDS))
        self.check()

    def _record(self, **values: Any) -> None:
        row = connections.update().filter_by(id=self.id)
        ours = row.filter_by(lease=self._lease.token, edition=self._edition)
        received, sent = connections.c.received + self.received, connections.c.sent + self.sent
        with self.database.writing() as connection:
            connection.execute(row.values(received=received, sent=sent))
            is_ours = connection.execute(ours.values(self._status | values)).rowcount
        self.received = self.sent = 0
        if not is_ours:
            self._confirm()
        self._stored, self._recorded = dict(self._status), monotonic()

    def _confirm(self) -> None:
        query = sa.select(connections.c.lease, connections.c.edition).filter_by(id=self.id)
        with self.database.reading() as connection:
            row = connection.execute(query).first()
        if row is None or (row.lease, row.edition) != (self._lease.token, self._edition):
            if self.received or self.sent:
                self._record()
            report_progress(self._steps)
            is_changed = row is None or row.lease == self._lease.token
            raise StopConnector(is_changed, is_deleted=row is None)


class Connector(ABC, Generic[Chosen]):
    """A protocol's client. It may block its process. If `run` raises, it is retried later."""

    def __init__(self, settings: Chosen, secrets: Secrets) -> None:
        self.settings, self.secrets = settings, secrets

    @abstractmethod
    def test(self, found: ConnectionTest) -> None:
        """Tries the peer, and leaves nothing behind. It adds to `found`, and raises on failure."""

    @abstractmethod
    def run(self, context: ConnectorContext) -> None:
        """Connects, and works until something fails or `context.check` raises."""

    def leave(self, context: ConnectorContext, is_deleted: bool) -> None:
        """The connection was changed or deleted: frees what the peer need no longer keep."""
        return
