"""Adding a report to a unit. Reports are only ever added, and its state follows from them."""

import hashlib
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, cast

import orjson
import sqlalchemy as sa

from engine import Result, SampleError, Spec
from engine.hosting import (
    LARGEST_READING,
    Names,
    Naming,
    caution,
    follower_of,
    is_sentinel,
    label,
    listing,
)
from service.alarms.schemas import WithAlarms
from service.prediction.flags import as_numbers, rows_as_numbers, trajectory_for_engine
from service.prediction.schemas import Values
from service.registry.catalog import Catalog, Loaded
from service.registry.writing import Finder, VersionedWrite
from service.runtime.database import Row, insert_if_absent, insert_many, now
from service.runtime.errors import ConflictError
from service.runtime.statements import Statement
from service.runtime.writer import Writer
from service.units import batches
from service.units.alarming import judge, judge_batch, standing_alarms
from service.units.common import Common
from service.units.reports import Known, known_from, reports_of
from service.units.schemas import UnitPrediction, UnitReport
from service.units.scoring import score_stages
from service.units.tables import reports, units
from service.web.context import Context

_MOST_REPORTS = 10_000
_REPEATED_ROWS = "These rows came before, and were not added. Give each row a `time`."
BLANK = {
    "stage": 0,
    "status": "insufficient_data",
    "has_results": False,
    "readings": {},
    "stages": [],
}
_LOCKED = Statement(
    sa.select(units)
    .filter_by(model=sa.bindparam("model"), unit_id=sa.bindparam("unit_id"))
    .with_for_update()
)
_CHANGE = Statement(units.update().filter_by(id=sa.bindparam("unit")))
_UNSTORED = dict.fromkeys(units.c.keys()) | BLANK
_UNSAID = dict.fromkeys(reports.c.keys())


class _StartedMeanwhileError(Exception):
    """By another replica."""


async def record(
    context: Context, name: str, report: UnitReport, key: str, by: str
) -> UnitPrediction:
    def work(connection: sa.Connection, find_version: Finder) -> UnitPrediction:
        address = {"model": name, "unit_id": report.unit_id}
        unit = _LOCKED.first(connection, address)
        loaded = find_version(name, unit.version if unit else report.version, report.alias)
        unit = unit or _as_row(_UNSTORED | address | {"version": loaded.version})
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
    """`unit` is its row from before the report. That of a new one has no id."""
    model, history = loaded.model, report.history and list(rows_as_numbers(report.history, loaded))
    numbers = as_numbers(report.values, loaded)
    given = trajectory_for_engine(report.trajectory or [], loaded)
    trajectory, values, naming = batches.in_model_terms(model, given, numbers)
    readings, grade = _in_model_terms(loaded, report, values)
    content: dict[str, Any] = {
        "readings": readings,
        "grade": grade,
        "history": history,
        "measured_at": report.measured_at,
    }
    if model.spec.batches:
        content |= {"trajectory": trajectory or None, "finished": report.finished}
    fingerprint = hashlib.sha256(
        orjson.dumps([key, content], option=orjson.OPT_SORT_KEYS)
    ).hexdigest()
    rows = reports_of(connection, unit.id) if unit.id else ()
    is_repeat, new = any(row.fingerprint == fingerprint for row in rows), None
    if not is_repeat:
        if sum(not row.trajectory for row in rows) >= _MOST_REPORTS:
            detail = f"Unit {report.unit_id!r} has {_MOST_REPORTS:,} reports, and can take no more."
            raise ConflictError("too_many_reports", detail)
        new = content | {"fingerprint": fingerprint, "received_at": now(), "reported_by": by}
        rows = [*rows, _as_row(_UNSAID | new)]

    known = known_from(rows)
    latest, status, alarms = _assess(connection, loaded, unit, known, new)
    about = {"model": loaded.name, "version": loaded.version, "sample_id": report.unit_id}
    of_unit = {"unit_id": report.unit_id, "unit_status": status, "is_repeat": is_repeat}
    superseded = [column for column, value in readings.items() if known.readings[column] != value]
    naming = naming or follower_of(model).scorer.reader.read(numbers, None, ()).naming
    result = _with_cautions(latest, loaded, report, naming, superseded)
    if is_repeat and any(row["time"] is None for row in trajectory):
        result["warnings"].append(caution("repeated_rows", _REPEATED_ROWS))
    return cast(UnitPrediction, result | about | alarms | of_unit)


def _assess(
    connection: sa.Connection, loaded: Loaded, unit: Row, known: Known, new: dict[str, Any] | None
) -> tuple[Result, str, WithAlarms]:
    """Its latest result, its status and its alarms. They are stored if there is a `new` report."""
    model, follower, number, common = loaded.model, follower_of(loaded.model), unit.number, None
    if model.spec.batches:
        verdicts = batches.verdicts_of(model, known)
        stages = [each.result for each in verdicts]
    else:
        is_needed = bool(follower.tracks) or follower.lookout.watchers[0].has_watch
        common = Common(connection, unit, is_needed)
        number = number or (common.next_number() if follower.tracks else None)
        stages = score_stages(common, loaded, unit, number, known)
    state = state_of(model.spec, known.values, known.grade, stages) | {"number": number}
    if new is None:
        alarms = standing_alarms(connection, unit)
    else:
        unit = _store(connection, unit, state)
        insert_many(connection, reports, [new | {"unit": unit.id}])
        if common:
            alarms = judge(connection, common, loaded, unit, known, stages)
        else:
            alarms = judge_batch(connection, loaded, unit, known, verdicts)
    if common:
        common.store()
    return stages[-1], state["status"], alarms


def _store(connection: sa.Connection, unit: Row, state: dict[str, Any]) -> Row:
    """Gives the row from before the report again, now sure to have an id."""
    if unit.id:
        _CHANGE.run(connection, state | {"unit": unit.id})
        return unit
    first = {"model": unit.model, "unit_id": unit.unit_id, "version": unit.version}
    started = insert_if_absent(connection, units, started_at=state["updated_at"], **first, **state)
    if not started:
        raise _StartedMeanwhileError
    return _as_row(_UNSTORED | first | {"id": started.id})


def _as_row(fields: Mapping[str, Any]) -> Row:
    return cast(Row, SimpleNamespace(**fields))


def state_of(
    spec: Spec, values: dict[str, float], grade: str | None, stages: list[Result]
) -> dict[str, Any]:
    """What a unit's row keeps of its reports."""
    latest = stages[-1]
    return {
        "updated_at": now(),
        "grade": grade,
        "stage": latest["stage"],
        "status": "fault" if any(result["fault"] for result in stages) else latest["status"],
        "has_results": not values.keys().isdisjoint(spec.outputs),
        "finished": latest["progress"]["finished"] if "progress" in latest else None,
        "readings": values,
        "stages": stages,
    }


def _in_model_terms(
    loaded: Loaded, report: UnitReport, values: Values
) -> tuple[dict[str, float | None], str | None]:
    """A null is no news, since gateways send one for every tag that they have not seen yet."""
    spec, names = loaded.model.spec, loaded.readable
    readings: dict[str, float | None] = {}
    for name in report.withdraw:
        if (column := names.find(name)) is None:
            raise SampleError(
                f"`withdraw` names {name!r}, which the model lacks.{names.hint(name)}"
            )
        readings[column] = None
    grade = report.grade
    for name, value in values.items():
        if value is None:
            continue
        if abs(value) > LARGEST_READING:
            raise SampleError(f"The reading of {name!r} must lie within ±{LARGEST_READING:g}.")
        column = names.find(name)
        sentinels = spec.sentinels_of(column) if column else []
        if column and not (sentinels and is_sentinel(value, sentinels)):
            readings[column] = value
        elif spec.grade_column and Names([spec.grade_column]).find(name):
            grade = grade or label(value)
    return readings, grade


def _with_cautions(
    result: Result, loaded: Loaded, report: UnitReport, naming: Naming, superseded: list[str]
) -> Result:
    cautions = [warning for warning in naming.cautions if warning["code"] == "unknown_column"]
    if superseded:
        message = (
            f"A later report of {listing(superseded)} stands. To go back to an earlier value, send "
            "it with a new `measured_at` or a new Idempotency-Key."
        )
        cautions.append(caution("superseded", message, superseded))
    if report.version not in (None, loaded.version):
        cautions.append(caution("version_kept", f"The unit stays on version {loaded.version}."))
    return {**result, "ignored": list(naming.ignored), "warnings": result["warnings"] + cautions}
