"""Packs the steps that an earlier release stored as rows, and merges small blocks.

Until then they are read as they are.
"""

import threading
from functools import partial
from statistics import median

import numpy as np
import sqlalchemy as sa

from engine.hosting import to_instant
from service.runs.head import Head
from service.runs.old_steps import OldSteps
from service.runs.parts import Span
from service.runs.records import RecordStore
from service.runtime.database import Database, Row
from service.runtime.logs import log
from service.runtime.space import give_back_space
from service.streams.laboratory import times_of_results
from service.streams.live import awaited_since
from service.streams.tables import lab_results, streams
from service.streams.upkeep import in_turns


def pack_earlier_steps(database: Database, stop: threading.Event) -> None:
    if in_turns(database, _pack_some, stop) and not stop.is_set():
        log.info("The steps of an earlier release have been packed")
        give_back_space(database, stop)


def merge_blocks(database: Database, stop: threading.Event) -> None:
    in_turns(database, _merge_some, stop)


def _merge_some(connection: sa.Connection, stream: Row) -> bool:
    head = Head.read(stream.head)
    if (until := OldSteps(connection, stream.id).merge(head.merged_until)) is None:
        return False
    head.merged_until = until
    connection.execute(streams.update().filter_by(id=stream.id).values(head=head.to_bytes()))
    return True


def _pack_some(connection: sa.Connection, stream: Row) -> bool:
    store = OldSteps(connection, stream.id)
    if (records := store.pack_rows(Head.read(stream.head).rows_since)) is None:
        return False
    # The oldest releases did not store how long a stream's steps are.
    seconds = stream.step_seconds or median(np.diff([*records]).tolist() or [0]) / 1e6
    awaited = _awaited_since(connection, stream, seconds)
    results = partial(times_of_results, connection, stream.id)
    RecordStore(connection, stream.id).add(records, Span(awaited, awaited), results)
    return True


def _awaited_since(connection: sa.Connection, stream: Row, seconds: float) -> int:
    """The head knows only of new results, so the live stream awaits as if there had been none."""
    last = to_instant(stream.last_step_at) if stream.last_step_at else None
    newest = sa.select(sa.func.max(lab_results.c.time)).filter_by(stream=stream.id)
    newest = newest.group_by(lab_results.c.output)
    stored = connection.scalars(newest).all()
    return min(awaited_since(last, seconds, each) for each in (stored, ()))
