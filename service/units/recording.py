"""Adding a report to a unit. Reports are only ever added, and its state follows from them."""

import hashlib
from typing import Any, cast

import orjson
import sqlalchemy as sa

from engine import Model, Result, SampleError, Spec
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
from service.prediction.flags import as_numbers, rows_as_numbers, trajectory_for_engine
from service.prediction.schemas import Values
from service.registry.catalog import Catalog, Loaded
from service.runtime.database import Row, insert_if_absent, now
from service.runtime.errors import ConflictError
from service.units import batches
from service.units.alarming import judge, judge_batch, standing_alarms
from service.units.reports import known_from, reports_of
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


def record(context: Context, name: str, report: UnitReport, key: str, by: str) -> UnitPrediction:
    is_unit = (units.c.model == name) & (units.c.unit_id == report.unit_id)
    with context.database.reading() as connection:
        version = connection.scalar(sa.select(units.c.version).where(is_unit))
    # The model is loaded outside the transaction, which therefore stays short.
    loaded = context[Catalog].load(name, version or report.version, report.alias)
    history = report.history and list(rows_as_numbers(report.history, loaded))
    report = report.model_copy(
        update={"values": as_numbers(report.values, loaded), "history": history}
    )
    try:
        with context.database.writing() as connection:
            first = {"model": name, "unit_id": report.unit_id, "version": loaded.version}
            insert_if_absent(
                connection, units, started_at=now(), updated_at=now(), **first, **BLANK
            )
            locked = sa.select(units).where(is_unit).with_for_update()
            unit = connection.execute(locked).first()
            is_ours = unit and unit.version == loaded.version
            answer = _add(connection, unit, loaded, report, key, by) if unit and is_ours else None
    except sa.exc.IntegrityError:
        detail = f"Version {loaded.version} of {name!r} has just been deleted."
        raise ConflictError("version_deleted", detail) from None
    if answer is None:  # another replica started the unit meanwhile, on another version
        return record(context, name, report, key, by)
    if not answer["is_repeat"]:
        context.metrics.predictions(name, answer["stage"], answer["status"]).inc()
    return answer


def _add(
    connection: sa.Connection, unit: Row, loaded: Loaded, report: UnitReport, key: str, by: str
) -> UnitPrediction:
    model = loaded.model
    given = trajectory_for_engine(report.trajectory or [], loaded)
    trajectory, values, naming = batches.in_model_terms(model, given, report.values)
    readings, grade = _in_model_terms(model, report, values)
    content: dict[str, Any] = {
        "readings": readings,
        "grade": grade,
        "history": report.history,
        "measured_at": report.measured_at,
    }
    if model.spec.batches:
        content |= {"trajectory": trajectory or None, "finished": report.finished}
    fingerprint = hashlib.sha256(
        orjson.dumps([key, content], option=orjson.OPT_SORT_KEYS)
    ).hexdigest()
    rows = reports_of(connection, unit.id)
    is_repeat = any(row.fingerprint == fingerprint for row in rows)
    if not is_repeat:
        if sum(not row.trajectory for row in rows) >= _MOST_REPORTS:
            detail = f"Unit {report.unit_id!r} has {_MOST_REPORTS:,} reports, and can take no more."
            raise ConflictError("too_many_reports", detail)
        insert = reports.insert().values(
            unit=unit.id, fingerprint=fingerprint, received_at=now(), reported_by=by, **content
        )
        rows = [*rows, connection.execute(insert.returning(reports)).one()]

    known = known_from(rows)
    verdicts = batches.verdicts_of(model, known) if model.spec.batches else []
    stages = [each.result for each in verdicts] or score_stages(connection, loaded, unit, known)
    latest, state = stages[-1], state_of(model.spec, known.values, known.grade, stages)
    if is_repeat:
        alarms = standing_alarms(connection, unit)
    else:
        if verdicts:
            alarms = judge_batch(connection, loaded, unit, known, verdicts)
        else:
            alarms = judge(connection, loaded, unit, known, stages)
        connection.execute(units.update().filter_by(id=unit.id).values(state))
    about = {"model": loaded.name, "version": loaded.version, "sample_id": report.unit_id}
    of_unit = {"unit_id": report.unit_id, "unit_status": state["status"], "is_repeat": is_repeat}
    superseded = [column for column, value in readings.items() if known.readings[column] != value]
    naming = naming or follower_of(model).scorer.reader.read(report.values, None, ()).naming
    result = _with_cautions(latest, loaded, report, naming, superseded)
    if is_repeat and any(row["time"] is None for row in trajectory):
        result["warnings"].append(caution("repeated_rows", _REPEATED_ROWS))
    return cast(UnitPrediction, result | about | alarms | of_unit)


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
    model: Model, report: UnitReport, values: Values
) -> tuple[dict[str, float | None], str | None]:
    """A null is no news, since gateways send one for every tag that they have not seen yet."""
    spec, names = model.spec, Names([*model.spec.measurements, *model.spec.state_columns])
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
        if (column := names.find(name)) and not is_sentinel(value, spec.sentinels_of(column)):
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
