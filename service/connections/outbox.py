"""What a connection still has to deliver.

Alarms' events and streams' results are stored in order, so its memory needs only how far it has
come: `event`, with those `put_aside` for another try, and the time of each stream's last `step`.
"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from service.alarms import events
from service.connections.schemas import MqttPublishing, ProtocolSettings, Recipient
from service.runs.parts import BEFORE_ALL
from service.runtime.database import Database, Row
from service.streams.history import StreamPosition, positions, results_after

Memory = dict[str, Any]

_AT_ONCE = 1000


def initial_memory(
    connection: sa.Connection,
    memory: Memory,
    before: ProtocolSettings | None,
    chosen: ProtocolSettings,
    latest_event: int,
) -> Memory:
    """Whatever is newly subscribed to is delivered from now on, without its history."""
    kept = {key: value for key, value in memory.items() if key not in ("event", "step", "rewinds")}
    if not (recipient := chosen.recipient):
        return kept
    earlier, steps, rewinds = before.recipient if before else None, {}, {}
    for stream in positions(connection):
        if _takes_results(recipient, stream.name):
            is_known = _takes_results(earlier, stream.name)
            steps[str(stream.id)] = _sent_until(memory, stream) if is_known else stream.time
            rewinds[str(stream.id)] = stream.rewinds
    return kept | {"event": memory.get("event", latest_event), "step": steps, "rewinds": rewinds}


def unsent_events(
    database: Database, memory: Memory, recipient: Recipient
) -> tuple[Sequence[Row], int]:
    """Returns the next few events, and the `event` to remember once they are dealt with."""
    wanted = events.among(recipient.streams, recipient.kinds)
    return events.after(database, memory["event"], events.latest(database), wanted)


def unsent_results(
    database: Database, memory: Memory, recipient: Recipient
) -> tuple[list[tuple[str, bytes]], Memory]:
    """Returns the next few results by stream, and what to remember once they are sent."""
    with database.reading() as connection:
        wanted = [each for each in positions(connection) if _takes_results(recipient, each.name)]
    found: list[tuple[str, bytes]] = []
    steps = {}
    for stream in wanted:
        time = _sent_until(memory, stream)
        if stream.time > time and len(found) < _AT_ONCE:
            rows = results_after(database, stream.id, time)
            found += [(stream.name, row.result) for row in rows]
            time = rows[-1].time if rows else stream.time  # they are past their retention
        steps[str(stream.id)] = time
    return found, {"step": steps, "rewinds": {str(each.id): each.rewinds for each in wanted}}


def count_unsent(connection: sa.Connection, memory: Memory, recipient: Recipient | None) -> int:
    if not recipient:
        return 0
    wanted = events.among(recipient.streams, recipient.kinds)
    put_aside = memory.get("put_aside", ())
    return events.count_after(connection, memory["event"], wanted) + len(put_aside)


def _sent_until(memory: Memory, stream: StreamPosition) -> int:
    time = memory.get("step", {}).get(str(stream.id), BEFORE_ALL)
    return stream.resumed(time, memory.get("rewinds", {}).get(str(stream.id), 0))


def _takes_results(recipient: Recipient | None, stream: str) -> bool:
    is_publisher = isinstance(recipient, MqttPublishing) and recipient.results
    return bool(recipient and is_publisher and stream in (recipient.streams or [stream]))
