"""The part of a revision that concerns a stream's batches: finding their units, and revising those.

The stream is locked before any of its units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from engine.hosting import (
    BatchUpdate,
    Output,
    StreamBatch,
    StreamRun,
    UnitOutput,
    to_instant,
    to_time,
)
from service.alarms.found_late import Shown, match_alarms
from service.alarms.schemas import AlarmState
from service.registry.catalog import Loaded
from service.registry.writing import Finder
from service.runs.log import Entry
from service.runs.parts import AFTER_ALL, BEFORE_ALL, Span
from service.runs.steps import AS_REVISED, StepStore
from service.runtime.database import Row
from service.streams.batch_results import BatchResults
from service.streams.batches import has_rows, is_named_after, start_unit, unit_named
from service.streams.folding import fold
from service.streams.past import Connect
from service.units import writing
from service.units.reports import reports_of
from service.units.revising import UnitRevision, constants_from_others, revise_unit
from service.units.tables import units


@dataclass
class _Batch:
    latest: StreamBatch
    steps: list[tuple[int, UnitOutput]] = field(default_factory=list)  # in this stretch, by time
    unit: Row | None = None


class BatchRevision:
    """One stretch's. It is made before the run has taken any entry."""

    def __init__(self, stream: Row, loaded: Loaded, run: StreamRun, find_version: Finder) -> None:
        self._name, self._loaded, self._run = stream.name, loaded, run
        self._find_version, self._before = find_version, run.batch
        self._after = self._last_step
        self.alarms: dict[int, list[AlarmState]] = {}  # of each step's running batch, by time

    def fold(self, connect: Connect, entries: Sequence[Entry], most_steps: float) -> list[Output]:
        """Like `fold`. A batch learns what was reported for it beforehand, as it does when live."""
        outputs: list[Output] = []
        for entry in entries:
            if most_steps < 0:
                break
            outputs += fold(self._run, [entry])
            most_steps -= len(steps := outputs[-1].steps)
            if (batch := self._run.batch) and any(s.running and s.running.is_new for s in steps):
                with connect() as connection:
                    self._run.step(self._announced(connection, batch, entry.received))
        return outputs

    def store(
        self,
        connection: sa.Connection,
        stream: Row,
        taken: Sequence[tuple[Entry, Output]] | None,
        is_done: bool,
        shown: Shown,
    ) -> dict[str, Any]:
        """Returns the changes to the stream's row. It must come before the steps are stored.

        `taken` is None if no step was made anew, so that only a rewind can have changed anything.
        """
        if taken is None:
            self._before, self._after = self._run.batch, self._last_step
        batches = self._batches([output for _, output in taken or ()])
        others = self._match(connection, stream, batches, is_done)
        revisions = {unit.id: (unit, self._of_stray(unit)) for unit in others}
        for each in batches:
            if each.unit:
                revisions[each.unit.id] = each.unit, self._of_batch(each, stream, is_done)
                self._match_alarms(connection, each, each.unit, shown)
        for unit, revision in revisions.values():  # since results go by the units' starts
            if place := {
                k: v for k, v in revision.columns.items() if k in ("stream", "started_at")
            }:
                connection.execute(units.update().filter_by(id=unit.id).values(place))

        results = BatchResults(connection, stream, self._loaded)
        results.place([entry for entry, _ in taken or ()])
        if is_done:
            results.withdraw_set_aside(self._last_step)
        for unit_id, values in results.changes().items():
            query = sa.select(units).filter_by(model=self._loaded.name, unit_id=unit_id)
            if found := connection.execute(query.with_for_update()).first():
                revisions.setdefault(found.id, (found, UnitRevision()))[1].results = values

        for unit, revision in revisions.values():
            loaded, wanted = (
                self._loaded,
                (unit.model, revision.columns.get("version", unit.version)),
            )
            if wanted != (loaded.name, loaded.version):
                loaded = self._find_version(*wanted, None)
            revise_unit(connection, unit, loaded, revision, max(self._last_step, 0))
        latest = batches[-1].unit if batches else None
        return {"unit_id": latest and latest.unit_id} if is_done else {}

    @property
    def _last_step(self) -> int:
        return BEFORE_ALL if self._run.last_step is None else self._run.last_step

    def _announced(
        self, connection: sa.Connection, batch: StreamBatch, received: int
    ) -> list[BatchUpdate]:
        unit = unit_named(connection, self._loaded.name, batch.id)
        if not unit or unit.stream not in (None, self._name):
            return []
        if has_rows(unit) and not (unit.stream and to_instant(unit.started_at) >= batch.began):
            return []  # it is that of an earlier batch with this id
        earlier = reports_of(connection, unit.id)
        known = (
            r for r in earlier if not r.is_from_stream and to_instant(r.received_at) <= received
        )
        grade = next((row.grade for row in reversed([*known]) if row.grade), None)
        values = constants_from_others(earlier, self._loaded, received)
        return [BatchUpdate(batch.id, values, None if batch.grade else grade)]

    def _batches(self, outputs: Sequence[Output]) -> list[_Batch]:
        """Those of the stretch in order, from the one that was the latest before it."""
        found = {self._before.began: _Batch(self._before)} if self._before else {}
        for made in (made for output in outputs for made in output.steps):
            for output in filter(None, [made.finished, made.running]):
                assert output.so_far
                batch = found.setdefault(output.so_far.began, _Batch(output.so_far))
                batch.latest = output.so_far
                batch.steps.append((made.step.time, output))
        return list(found.values())

    def _match(
        self, connection: sa.Connection, stream: Row, batches: Sequence[_Batch], is_done: bool
    ) -> list[Row]:
        """Gives each batch its unit, and returns the other units that were fed in the stretch."""
        free = self._fed_units(connection, batches, is_done)
        for batch, following in zip(batches, [*batches[1:], None], strict=False):
            name, began = batch.latest.id, batch.latest.began
            end = following.latest.began if following else AFTER_ALL
            if batch.latest.is_over:
                end = min(end, self._last_step + 1)
            earliest = self._after + 1 if began > self._after else BEFORE_ALL
            own = (u for u in free if u.model == self._loaded.name and is_named_after(u, name))
            alike = [unit for unit in own if earliest <= to_instant(unit.started_at) < end]
            if alike:
                batch.unit = min(alike, key=lambda unit: unit.started_at < to_time(began))
                free.remove(batch.unit)
        for batch in batches:
            name, began = batch.latest.id, batch.latest.began
            is_lacking = not batch.unit and began > self._after
            if is_lacking and not self._was_deleted(connection, stream, batch):
                batch.unit = start_unit(connection, self._name, self._loaded, name, began)
                # The next batch of this id must find it taken.
                revision = self._of_batch(batch, stream, is_done)
                revise_unit(connection, batch.unit, self._loaded, revision, began)
                query = sa.select(units).filter_by(id=batch.unit.id)
                batch.unit = connection.execute(query).one()
        used = {batch.unit.id for batch in batches if batch.unit}
        return [
            unit
            for unit in free
            if unit.id not in used and (is_done or to_instant(unit.started_at) <= self._last_step)
        ]

    def _fed_units(
        self, connection: sa.Connection, batches: Sequence[_Batch], is_done: bool
    ) -> list[Row]:
        """With the next one after the stretch, which may be that of its last batch."""
        own = sa.select(units).filter_by(stream=self._name).order_by(units.c.started_at)
        is_fed = units.c.fed_until > self._after
        if batches:
            is_fed |= units.c.started_at >= to_time(batches[0].latest.began)
        query = own.where(is_fed).with_for_update()
        if is_done:
            return list(connection.execute(query))
        if self._run.last_step is None:
            return []
        has_begun = units.c.started_at <= to_time(self._last_step)
        found = connection.execute(query.where(has_begun)).all()
        return [*found, *connection.execute(query.where(~has_begun).limit(1))]

    def _was_deleted(self, connection: sa.Connection, stream: Row, batch: _Batch) -> bool:
        """Whether the stream has had steps of this batch before, and yet there is no unit."""
        if unit_named(connection, self._loaded.name, batch.latest.id):
            return False
        store, span = (
            StepStore(connection, stream.id),
            Span(batch.latest.began, batch.steps[-1][0] + 1),
        )
        parts = store.parts(AS_REVISED, span)
        return any(batch.latest.id in p.values("result", "progress", "batch_id") for p in parts)

    def _of_batch(self, batch: _Batch, stream: Row, is_done: bool) -> UnitRevision:
        rows = [writing.stored_row(output.row) for _, output in batch.steps if output.row]
        revision, latest = UnitRevision(self._after, rows=rows), batch.latest
        is_over = latest.is_over or stream.model != self._loaded.name
        if is_over or is_done:
            revision.batch, revision.finished = latest, is_over
        else:
            revision.until = self._last_step
        if batch.steps:
            time, last = batch.steps[-1]
            if revision.until is not None and batch.unit:
                time = max(time, batch.unit.fed_until or time)
            revision.columns = {"version": self._loaded.version, "shift": last.shift}
            revision.columns["fed_until"] = time
            if latest.began > self._after:
                revision.columns["started_at"] = to_time(latest.began)
        return revision

    def _of_stray(self, unit: Row) -> UnitRevision:
        """A unit whose batch has gone altogether is left without rows, for a stream to take up."""
        revision = UnitRevision(self._after, finished=True)
        if (began := to_instant(unit.started_at)) > self._after:
            revision.batch = StreamBatch("", began, {}, None, (), True)
            revision.finished, revision.columns = False, {"stream": None, "shift": None}
        return revision

    def _match_alarms(
        self, connection: sa.Connection, batch: _Batch, unit: Row, shown: Shown
    ) -> None:
        source = writing.source_of(unit)._replace(version=self._loaded.version)
        active = [(time, output.alarms) for time, output in batch.steps]
        states = match_alarms(connection, source, active, shown)
        for (time, output), own in zip(batch.steps, states, strict=True):
            if not (output.so_far and output.so_far.is_over):
                self.alarms[time] = own
