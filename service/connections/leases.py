"""Which process runs which connection. Only our own clock counts, since replicas' differ."""

import os
import socket
from collections.abc import Collection
from datetime import datetime
from secrets import token_hex
from time import monotonic
from typing import NamedTuple

import sqlalchemy as sa

from service.connections.tables import connections
from service.runtime.database import Database, now

_ENABLED = sa.select(*connections.c["id", "name", "lease", "beat_at"]).filter_by(is_enabled=True)


class Lease(NamedTuple):
    connection: str  # its id
    name: str
    token: str


class Leases:
    def __init__(self, database: Database, seconds: float) -> None:
        self._database, self._seconds = database, seconds
        self._first_seen: dict[tuple[str, datetime], float] = {}

    def are_wanted(self) -> bool:
        with self._database.reading() as connection:
            return connection.execute(_ENABLED).first() is not None

    def claim(self, passed_over: Collection[str]) -> Lease | None:
        """One that is free, or whose heartbeat stands still."""
        earlier, self._first_seen = self._first_seen, {}  # an outage starts the count again
        with self._database.reading() as connection:
            rows = connection.execute(_ENABLED).all()
        pulses = ((row.lease, row.beat_at) for row in rows)
        self._first_seen = {pulse: earlier.get(pulse, monotonic()) for pulse in pulses}
        for row in (row for row in rows if row.id not in passed_over):
            silence = monotonic() - self._first_seen[row.lease, row.beat_at]
            if row.lease is None or silence > self._seconds:
                lease = Lease(row.id, row.name, token_hex(8))
                holder = f"{socket.gethostname()}:{os.getpid()}"
                take = connections.update().filter_by(
                    id=row.id, lease=row.lease, beat_at=row.beat_at
                )
                take = take.values(lease=lease.token, holder=holder, beat_at=now())
                with self._database.writing() as connection:
                    if connection.execute(take.values(state="starting", since=now())).rowcount:
                        return lease
        return None

    def beat(self, leases: Collection[Lease]) -> None:
        self._change(leases, beat_at=now())

    def release(self, leases: Collection[Lease], **values: object) -> None:
        self._change(leases, lease=None, **values)

    def _change(self, leases: Collection[Lease], **values: object) -> None:
        if leases:
            ours = connections.c.lease.in_([lease.token for lease in leases])
            with self._database.writing() as connection:
                connection.execute(connections.update().where(ours).values(values))
