"""Whether a version still does what its cross-validation promised."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa
from scipy.special import bdtr, chdtrc

from engine import ClassAccuracy, Model
from engine.hosting import Run, listing
from service.prediction.classes import ClassLog
from service.prediction.performance import Performance
from service.prediction.schemas import StagePerformance
from service.registry.catalog import Loaded
from service.runtime.database import Database, Row
from service.units.records import selected
from service.units.schemas import Health, PlantMovement, UnitSelection
from service.units.tables import states, units

# A deviation must be both large and significant, since every stage and output is tested.
_CHANCE = 0.001
_FEWEST = 10
_WORST_ERROR_RATIO = 1.5
_LEAST_COVERAGE = 0.85
_WORST_ALARM_EXCESS = 0.1


@dataclass(frozen=True)
class StreamMovements:
    """Gives how far the plant has moved on each stream that runs a version."""

    movements: Callable[[sa.Connection, str, int], list[PlantMovement]]


def assess(database: Database, loaded: Loaded, window: int, streams: StreamMovements) -> Health:
    """The laboratory is late and often sparse, so errors have a window of their own."""
    query = selected(loaded.name, UnitSelection(version=loaded.version))
    query = query.order_by(units.c.id.desc()).limit(window)
    with database.reading() as connection:
        recent = connection.execute(query).all()
        tested = connection.execute(query.where(units.c.has_results)).all()
        movements = streams.movements(connection, loaded.name, loaded.version)
        movements += _movement_of_units(connection, loaded)
    stages = [_performance(loaded.model, n, recent, tested) for n in loaded.model.stages]
    expected = round(1 - loaded.model.spec.confidence, 12)
    reasons = [reason for stage in stages for reason in _reasons(stage, expected)]
    for stage, validated in zip(stages, loaded.model.summary.stages, strict=True):
        reasons += _class_reasons(stage, validated.classes)
    reasons += [_moved(movement) for movement in movements if movement["distance"] > 1]
    return Health(
        model=loaded.name,
        version=loaded.version,
        units=len(recent),
        expected_alarm_rate=expected,
        stages=stages,
        movements=movements,
        retraining_due=bool(reasons),
        reasons=reasons,
    )


def _movement_of_units(connection: sa.Connection, loaded: Loaded) -> list[PlantMovement]:
    query = sa.select(states.c.state).filter_by(model=loaded.name, version=loaded.version)
    movement = Run(loaded.hosted, connection.scalar(query)).movement
    return [{**movement, "stream": None}] if movement else []


def _moved(movement: PlantMovement) -> str:
    where = f"Stream {movement['stream']!r} has" if movement["stream"] else "The units have"
    farthest = listing(mover["column"] for mover in movement["movers"][:3])
    return f"{where} moved beyond the limits of the training, farthest in {farthest}."


def _performance(
    model: Model, stage: int, recent: Sequence[Row], tested: Sequence[Row]
) -> StagePerformance:
    totals, compared = Performance(model, stage), defaultdict(list)
    classes, readings = ClassLog(model.spec), []
    totals.add_flags([r["status"] for unit in recent for r in unit.stages if r["stage"] == stage])
    for unit in tested:
        for result in (r for r in unit.stages if r["stage"] == stage):
            classes.add(result)
            readings.append(unit.readings)
            for name, estimate in result["predictions"].items():
                predicted = estimate["value"], estimate["lower"], estimate["upper"]
                compared[name].append((unit.readings.get(name), *predicted))
    for name, rows in compared.items():
        totals.add_errors(name, *np.array(rows, dtype=float).T)
    observed = {c: np.array([r.get(c) for r in readings], dtype=float) for c in model.spec.classes}
    totals.classes.add(classes.as_table(), observed)
    return totals.performance()


def _reasons(stage: StagePerformance, expected: float) -> Iterator[str]:
    where, rate = f"At stage {stage.stage}", stage.alarm_rate or 0.0
    is_high = stage.samples >= _FEWEST and rate > expected + _WORST_ALARM_EXCESS
    if is_high and _is_too_few(1 - rate, stage.samples, 1 - expected):
        yield (
            f"{where}, {rate:.0%} of recent units alarm, against {100 * expected:g}% in normal "
            "operation. If the plant is sound, it has moved."
        )
    for name, errors in stage.outputs.items():
        if errors.count < _FEWEST or not errors.rmsecv:
            continue
        ratio = min(errors.rmse / errors.rmsecv, 1e100)
        if ratio > _WORST_ERROR_RATIO and chdtrc(errors.count, errors.count * ratio**2) < _CHANCE:
            yield f"{where}, the error of {name!r} is {ratio:.3g} times the cross-validated one."
        elif errors.coverage < _LEAST_COVERAGE and _is_too_few(errors.coverage, errors.count, 0.95):
            share = errors.coverage
            yield f"{where}, only {share:.0%} of results for {name!r} lie in the interval."


def _class_reasons(stage: StagePerformance, validated: dict[str, ClassAccuracy]) -> Iterator[str]:
    for name, found in stage.classes.items():
        count, promised = sum(found.counts), validated[name]
        # After a cross-validation without a miss, a single one must not be too many.
        expected = min(promised.accuracy, 1 - 3 / (sum(promised.counts) + 3))
        is_worse = count >= _FEWEST and 1 - found.accuracy > _WORST_ERROR_RATIO * (1 - expected)
        if is_worse and _is_too_few(found.accuracy, count, expected):
            yield (
                f"At stage {stage.stage}, the class of {name!r} is right in {found.accuracy:.0%} "
                f"of results, against {promised.accuracy:.0%} in cross-validation."
            )


def _is_too_few(share: float, count: int, expected: float) -> bool:
    return bool(bdtr(round(share * count), count, expected) < _CHANCE)
