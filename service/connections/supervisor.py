"""A web worker's share of the connections. Each runs in a child process of low priority, so that
no protocol holds up scoring or can crash it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from service.connections.leases import Lease, Leases
from service.connections.running import run
from service.runtime.background import repeating
from service.runtime.children import Child
from service.runtime.database import Database
from service.runtime.errors import UnavailableError
from service.runtime.logs import log
from service.runtime.metrics import Metrics
from service.runtime.settings import Settings
from service.streams.call import StepCounts

_POLL_SECONDS = 0.5
_BACKOFF_SECONDS = 5  # before a connection whose process has failed is claimed again


@dataclass
class _Process:
    child: Child[None] | None = None
    counted: StepCounts = field(default_factory=StepCounts)


class Supervisor:
    def __init__(self, database: Database, settings: Settings, metrics: Metrics) -> None:
        self._settings, self._metrics = settings, metrics
        self._leases = Leases(database, settings.connection_lease_seconds)
        self._is_wanted = False
        self._held: dict[Lease, _Process] = {}
        self._retry_at: dict[str, float] = {}

    def reload(self) -> None:
        """While there is no connection, the database is not even asked."""
        self._is_wanted = self._settings.run_connections and self._leases.are_wanted()

    @contextmanager
    def running(self, is_stopping: Callable[[], bool]) -> Iterator[None]:
        """The heartbeat has its own thread, since just starting a child can outlast a lease."""
        stop, interval = threading.Event(), self._settings.connection_lease_seconds / 4

        def poll() -> None:
            if not is_stopping():  # the same signal may have ended the children
                self._poll()

        try:
            with (
                repeating(lambda: self._leases.beat(list(self._held)), interval, "leases", stop),
                repeating(poll, _POLL_SECONDS, "connections", stop),
            ):
                yield
        finally:  # a connection loses nothing by being killed, and another replica is waiting
            for held in list(self._held.values()):
                if held.child:
                    held.child.close()
            with suppress(UnavailableError):
                self._leases.release(list(self._held))

    def _poll(self) -> None:
        for lease, held in list(self._held.items()):
            self._watch(lease, held)
        self._retry_at = {key: end for key, end in self._retry_at.items() if end > monotonic()}
        skipped = {*self._retry_at, *(lease.connection for lease in self._held)}
        # We claim one at a time, so that other workers get their share.
        if self._is_wanted and (won := self._leases.claim(skipped)):
            self._held[won] = held = _Process()
            held.child = Child(partial(run, self._settings, won), self._settings, is_endless=True)

    def _watch(self, lease: Lease, held: _Process) -> None:
        failure = {}
        try:
            if not held.child:
                raise UnavailableError("worker_lost", "Its process could not be started.")
            has_ended = held.child.wait(0.002)
        except Exception as error:
            log.warning("Connection's process failed", {"connection": lease.name, "cause": error})
            has_ended, failure = True, {"error": "Its process failed. The log has the cause."}
            self._retry_at[lease.connection] = monotonic() + _BACKOFF_SECONDS
        if held.child and (counts := held.child.progress):
            self._metrics.count_steps(counts - held.counted)
            held.counted = counts
        if has_ended:
            del self._held[lease]
            if held.child:
                held.child.close()
            self._leases.release([lease], **failure)
