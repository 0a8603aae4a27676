"""A stream's state as it was at points of its log. The older they are, the fewer are kept."""

import zlib
from itertools import pairwise
from typing import Any, NamedTuple

import sqlalchemy as sa

from engine.hosting import Snapshot, to_instant, to_time
from service.runs.log import Position, Start
from service.runs.tables import checkpoints
from service.runtime.database import Query, insert_many

_CLOSEST, _FURTHEST = 100, 20_000  # steps between two that are kept
_NOT_COMPRESSED = b"STAGEWISE"  # as earlier releases stored a state


class Checkpoint(NamedTuple):
    id: int
    place: int | None  # None if it has taken entries out of order. No revision can start there
    number: int  # of the last entry that it has taken
    steps: int
    received: int
    start: Start | None
    snapshot: Snapshot


class Checkpoints:
    def __init__(self, connection: sa.Connection, stream: int) -> None:
        self._connection, self._stream = connection, stream
        self._is_own = checkpoints.c.stream == stream

    def get(self, id: int) -> Checkpoint | None:
        return self._first(sa.select(checkpoints).filter_by(id=id))

    def last_until(self, place: int) -> Checkpoint | None:
        query = sa.select(checkpoints).where(checkpoints.c.place <= place)
        latest = (column.desc() for column in checkpoints.c["place", "number", "id"])
        return self._first(query.order_by(*latest))

    def first_place(self) -> int | None:
        """How far back the stream can be revised."""
        query = sa.select(sa.func.min(checkpoints.c.place)).where(self._is_own)
        place: int | None = self._connection.scalar(query)
        return place

    def add(self, checkpoint: Checkpoint) -> int:
        """Returns the state's size before compression."""
        parts = checkpoint.snapshot.stored()
        state, history = (each and zlib.compress(each, 1) for each in parts)
        row: dict[str, Any] = dict(
            zip(("id", "place", "number", "steps"), checkpoint, strict=False)
        )
        row |= {"stream": self._stream, "received_at": to_time(checkpoint.received)}
        row |= {"start": checkpoint.start, "state": state, "bias_history": history}
        insert_many(self._connection, checkpoints, [row])
        return sum(len(each or b"") for each in parts)

    def set_place(self, id: int, place: int) -> None:
        change = checkpoints.update().where(self._is_own, checkpoints.c.id == id)
        self._connection.execute(change.values(place=place))

    def void_after(self, position: Position) -> None:
        """Later ones no longer follow from the entries before them."""
        is_later = sa.tuple_(*checkpoints.c["place", "number"]) > position
        self._connection.execute(
            checkpoints.update().where(self._is_own, is_later).values(place=None)
        )

    def thin(self, live: int) -> None:
        """Going back to a checkpoint then costs at most half as much again as going forward from
        the wanted point. `live` is the one that the stream goes on from."""
        query = sa.select(*checkpoints.c["id", "place", "steps"]).where(self._is_own)
        rows = self._connection.execute(query.order_by(*checkpoints.c["place", "number"])).all()
        in_order = [row for row in rows if row.place is not None]
        kept = in_order[:1]
        for row, later in pairwise(in_order[1:]):
            allowed = min(max((in_order[-1].steps - later.steps) // 2, _CLOSEST), _FURTHEST)
            kept += [row] if later.steps - kept[-1].steps > allowed else []
        wanted = {live, *(row.id for row in kept + in_order[-1:])}
        if unwanted := [row.id for row in rows if row.id not in wanted]:
            among = self._is_own, checkpoints.c.id.in_(unwanted)
            self._connection.execute(checkpoints.delete().where(*among))

    def _first(self, query: Query) -> Checkpoint | None:
        if not (row := self._connection.execute(query.where(self._is_own).limit(1)).first()):
            return None
        state, history = (
            zlib.decompress(each) if each and not each.startswith(_NOT_COMPRESSED) else each
            for each in (row.state, row.bias_history)
        )
        about = row.id, row.place, row.number, row.steps, to_instant(row.received_at)
        return Checkpoint(*about, row.start and Start(*row.start), Snapshot.read(state, history))
