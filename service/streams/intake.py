"""Taking readings. They and all that follows from them are stored together or not at all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

import orjson
import sqlalchemy as sa

from engine import Caution
from service.registry.catalog import Catalog
from service.registry.writing import Finder, VersionedWrite
from service.runtime.errors import over_limit
from service.runtime.writer import Writer
from service.streams.assembler import ReadingAssembler
from service.streams.call import Call, Incoming, StepCounts
from service.streams.live import RecentStates
from service.streams.points import Message
from service.streams.schemas import ReadingsAnswer, Receipt
from service.streams.tag_statistics import by_code

_IDLE_TIMEOUT = 300  # seconds. A call's steps are all worked out within its transaction


@dataclass(frozen=True)
class Intake:
    writer: Writer
    catalog: Catalog
    max_batch: int
    count: Callable[[StepCounts], None]  # is called after each commit
    states: RecentStates = field(default_factory=RecentStates)

    async def take(self, name: str, readings: Incoming, key: str, by: str) -> ReadingsAnswer:
        """The answer's results are JSON already."""
        most = self.max_batch
        if len(readings) > most:
            raise over_limit(f"The call has {len(readings):,} readings", most, "max_batch")

        def work(connection: sa.Connection, find_version: Finder) -> Call:
            call = Call(connection, name, find_version, by, self.states)
            call.fold(call.as_written(readings), key, most)
            if len(call.steps) > most and len(readings) > 1:
                raise over_limit("The call completes too many steps", most, "max_batch")
            call.store()
            return call

        call = await VersionedWrite(self.writer, self.catalog, work, _IDLE_TIMEOUT).done()
        self._after_commit(call)
        results = orjson.dumps([step.result for step in call.steps], option=orjson.OPT_UTC_Z)
        answer = {"results": orjson.Fragment(results), "skipped": call.skipped}
        return cast(ReadingsAnswer, answer | ({"late": call.late} if call.late else {}))

    def take_messages(self, name: str, messages: Sequence[Message], by: str) -> Receipt:
        """A gateway cannot be asked to send less, so a long backlog takes several transactions.
        If one of them fails, sending it all again is harmless."""
        rest: Incoming = []
        skipped: list[Caution] = []
        made = late = 0

        def work(connection: sa.Connection, find_version: Finder) -> tuple[Call, Incoming]:
            call, incoming = Call(connection, name, find_version, by, self.states), rest
            if messages:
                incoming = ReadingAssembler(call.stream, call.columns, call.stats).readings(
                    messages
                )
            taken = call.fold(incoming[: self.max_batch], "", self.max_batch)
            call.store()
            return call, incoming[taken:]

        while messages or rest:
            call, rest = VersionedWrite(self.writer, self.catalog, work, _IDLE_TIMEOUT).wait()
            self._after_commit(call)
            messages, made, late = (), made + len(call.steps), late + call.late
            skipped += call.stats.newly_skipped
        return Receipt(steps=made, skipped=by_code(skipped), late=late)

    def _after_commit(self, call: Call) -> None:
        self.count(call.counts)
        self.states.add(call.stream.id, call.live.to_remember())
