"""Adding a report to a unit. Reports are only ever added, and its state follows from them."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, cast

import orjson
import sqlalchemy as sa

from engine import Caution
from engine.hosting import InputLimits, UnitRecord, listing
from service.alarms.store import with_alarms
from service.prediction.flags import as_numbers, rows_as_numbers, trajectory_for_engine, with_states
from service.registry.catalog import Catalog, Loaded
from service.registry.writing import Finder, VersionedWrite
from service.runtime.database import Row, insert_if_absent
from service.runtime.errors import ConflictError
from service.runtime.statements import Statement
from service.runtime.writer import Writer
from service.units import writing
from service.units.reports import record_of, reports_of
from service.units.schemas import UnitPrediction, UnitReport
from service.units.states import SharedState
from service.units.tables import reports, units
from service.web.context import Context

_MOST_REPORTS = 10_000
_REPEATED_ROWS = "These rows came before, and were not added. Give each row a `time`."
_LOCKED = Statement(
    sa.select(units)
    .filter_by(model=sa.bindparam("model"), unit_id=sa.bindparam("unit_id"))
    .with_for_update()
)
_BLANK_UNIT = dict.fromkeys(units.c.keys()) | writing.BLANK
_BLANK_REPORT = dict.fromkeys(reports.c.keys())


class _StartedMeanwhileError(Exception):
    """Another replica has just inserted the same unit."""


async def record(
    context: Context, name: str, report: UnitReport, key: str, by: str
) -> UnitPrediction:
    def work(connection: sa.Connection, find_version: Finder) -> UnitPrediction:
        address = {"model": name, "unit_id": report.unit_id}
        unit = _LOCKED.first(connection, address)
        loaded = find_version(name, unit.version if unit else report.version, report.alias)
        unit = unit or _as_row(_BLANK_UNIT | address | {"version": loaded.version})
        try:
            return _add(connection, unit, loaded, report, key, by)
        except sa.exc.IntegrityError:
            detail = f"Version {loaded.version} of {name!r} has just been deleted."
            raise ConflictError("version_deleted", detail) from None

    try:
        answer = await VersionedWrite(context[Writer], context[Catalog], work).done()
    except _StartedMeanwhileError:
        return await record(context, name, report, key, by)
    if not answer["is_repeat"]:
        context.metrics.predictions(name, answer["stage"], answer["status"]).inc()
    return answer


def _add(
    connection: sa.Connection, unit: Row, loaded: Loaded, report: UnitReport, key: str, by: str
) -> UnitPrediction:
    """`unit` is the unit's row from before this report. A new unit's has no id."""
    spec, history = loaded.model.spec, report.history and rows_as_numbers(report.history, loaded)
    values = with_states(as_numbers(report.values, loaded), report.states)
    rows = trajectory_for_engine(report.trajectory or [], loaded)
    parsed = loaded.hosted.parse_report(values, report.withdraw, report.grade, rows)
    content: dict[str, Any] = {"readings": parsed.readings, "grade": parsed.grade}
    content |= {"history": history, "measured_at": report.measured_at}
    if spec.batches:
        trajectory = [writing.stored_row(row) for row in parsed.rows]
        content |= {"trajectory": trajectory or None, "finished": report.finished}
    digest = hashlib.sha256(orjson.dumps([key, content], option=orjson.OPT_SORT_KEYS)).hexdigest()
    content |= {"fingerprint": digest, "reported_by": by}
    earlier = reports_of(connection, unit.id) if unit.id else ()
    is_repeat = any(row.fingerprint == digest for row in earlier)
    accepted = writing.accepted_columns(connection, unit.id) if unit.id and spec.batches else ()
    known = record_of(unit, earlier if is_repeat else _with(content, earlier, unit), accepted)
    if len(known.rows) > (most := InputLimits.batch_rows):
        raise ConflictError("too_many_rows", f"A batch can have {most:,} rows at most.")

    shared = SharedState(connection, unit, is_numbered := bool(spec.series and not spec.batches))
    if is_numbered and not known.number:
        known = known._replace(number=shared.next_number())
    with shared.running(loaded) as run:
        judged = run.step([known])[0].unit
    assert judged
    columns = writing.columns_of(
        spec, loaded.hosted.completed(known.readings), known.grade, judged.stages
    )
    columns |= {"number": known.number or None, "shift": judged.shift}
    if not is_repeat:
        unit = _store(connection, unit, content, columns)
    alarms = writing.alarms_of(connection, unit)
    if not is_repeat:
        alarms.replace(judged)

    latest = judged.stages[-1]
    cautions = [*parsed.hints, *_cautions(loaded, report, parsed.readings, known)]
    if is_repeat and any(row["time"] is None for row in parsed.rows):
        cautions.append(Caution(code="repeated_rows", message=_REPEATED_ROWS, columns=[]))
    about = {"model": loaded.name, "version": loaded.version, "sample_id": report.unit_id}
    about |= {"unit_id": report.unit_id, "unit_status": columns["status"], "is_repeat": is_repeat}
    about["off_spec_results"] = loaded.hosted.off_spec_results(spec, columns["readings"])
    about |= {"ignored": parsed.ignored, "warnings": latest["warnings"] + cautions}
    return cast(UnitPrediction, latest | about | with_alarms(alarms.active_states()))


def _with(report: dict[str, Any], earlier: Sequence[Row], unit: Row) -> list[Row]:
    if sum(not row.trajectory for row in earlier) >= _MOST_REPORTS:
        detail = f"Unit {unit.unit_id!r} has {_MOST_REPORTS:,} reports, and can take no more."
        raise ConflictError("too_many_reports", detail)
    return [*earlier, _as_row(_BLANK_REPORT | report)]


def _store(
    connection: sa.Connection, unit: Row, report: dict[str, Any], columns: dict[str, Any]
) -> Row:
    """Returns the unit's row from before the report, with an id even if it is new."""
    if is_new := not unit.id:
        first = {"model": unit.model, "unit_id": unit.unit_id, "version": unit.version}
        first["started_at"] = columns["updated_at"]
        if not (row := insert_if_absent(connection, units, **first, **columns)):
            raise _StartedMeanwhileError
        unit = _as_row(_BLANK_UNIT | first | {"id": row.id})
    writing.add_report(connection, unit.id, report, None if is_new else columns)
    return unit


def _as_row(fields: Mapping[str, Any]) -> Row:
    return cast(Row, SimpleNamespace(**fields))


def _cautions(
    loaded: Loaded, report: UnitReport, readings: dict[str, Any], known: UnitRecord
) -> Iterator[Caution]:
    if superseded := [name for name, value in readings.items() if known.readings[name] != value]:
        message = (
            f"A later report of {listing(superseded)} stands. To go back to an earlier value, send "
            "it with a new `measured_at` or a new Idempotency-Key."
        )
        yield Caution(code="superseded", message=message, columns=superseded)
    if report.version not in (None, loaded.version):
        message = f"The unit stays on version {loaded.version}."
        yield Caution(code="version_kept", message=message, columns=[])
