"""What a connection still has to deliver.

Alarms' events and streams' results are stored in order, so its memory needs only how far it has
come: `event`, with those `put_aside` for another try, and the time of each stream's last `step`.
"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from service.alarms import events
from service.connections.schemas import MqttPublishing, ProtocolSettings, Recipient
from service.runtime.database import Database, Row
from service.streams.history import BEFORE_ALL, heads, results_after

Memory = dict[str, Any]

_AT_ONCE = 1000


def opened(
    connection: sa.Connection,
    memory: Memory,
    before: ProtocolSettings | None,
    chosen: ProtocolSettings,
    latest_event: int,
) -> Memory:
    """What it was not yet told of begins now, and not with the history."""
    kept = {key: value for key, value in memory.items() if key not in ("event", "step")}
    if not (recipient := chosen.recipient):
        return kept
    earlier, sent = before.recipient if before else None, memory.get("step", {})
    steps = {
        str(head.id): sent.get(str(head.id), BEFORE_ALL)
        if _takes_results(earlier, head.name)
        else head.time
        for head in heads(connection)
        if _takes_results(recipient, head.name)
    }
    return kept | {"event": memory.get("event", latest_event), "step": steps}


def unsent_events(
    database: Database, memory: Memory, recipient: Recipient
) -> tuple[Sequence[Row], int]:
    """The next few, and the `event` to remember once they are dealt with."""
    wanted = events.among(recipient.streams, recipient.kinds)
    return events.after(database, memory["event"], events.latest(database), wanted)


def unsent_results(
    database: Database, memory: Memory, recipient: Recipient
) -> tuple[list[tuple[str, bytes]], dict[str, int]]:
    """The next few, each with its stream's name, and the `step` to remember once they are sent."""
    with database.reading() as connection:
        wanted = [head for head in heads(connection) if _takes_results(recipient, head.name)]
    found: list[tuple[str, bytes]] = []
    steps = {}
    for head in wanted:
        time = memory["step"].get(str(head.id), BEFORE_ALL)
        if head.time > time and len(found) < _AT_ONCE:
            rows = results_after(database, head.id, time)
            found += [(head.name, row.result) for row in rows]
            time = rows[-1].time if rows else head.time  # they are past their retention
        steps[str(head.id)] = time
    return found, steps


def count_unsent(connection: sa.Connection, memory: Memory, recipient: Recipient | None) -> int:
    if not recipient:
        return 0
    wanted = events.among(recipient.streams, recipient.kinds)
    return events.count_after(connection, memory["event"], wanted) + len(
        memory.get("put_aside", ())
    )


def _takes_results(recipient: Recipient | None, stream: str) -> bool:
    is_publisher = isinstance(recipient, MqttPublishing) and recipient.results
    return bool(recipient and is_publisher and stream in (recipient.streams or [stream]))
