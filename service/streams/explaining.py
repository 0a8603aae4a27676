"""Splits a stored step's predictions into what each tag and the bias update gave."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np
import orjson
import sqlalchemy as sa

from engine.hosting import InputLimits, to_instant
from service.datasets.table import unused_name
from service.prediction.explaining import require_one_predictor
from service.registry.catalog import Catalog, Loaded
from service.runtime.database import Row
from service.runtime.errors import InvalidError, NotFoundError
from service.streams.definitions import find
from service.streams.history import place_results, table_to_score
from service.streams.laboratory import known_to
from service.streams.tables import steps
from service.web.context import Context

_MOST_STEPS = 25_000


def explain(context: Context, name: str, time: datetime | None) -> bytes:
    """Returns JSON, in which the stored result is as it was first given."""
    with context.database.reading() as connection:
        query = sa.select(steps).filter_by(stream=find(connection, name).id)
        query = query.where(steps.c.time <= to_instant(time)) if time else query
        step = connection.execute(query.order_by(steps.c.time.desc()).limit(1)).first()
    if step is None:
        detail = f"Stream {name!r} has no step {'at or before that time' if time else 'yet'}."
        raise NotFoundError("step_not_found", detail)
    result = orjson.loads(step.result)
    loaded = context[Catalog].load(result["model"], result["version"])
    if (spec := loaded.model.spec).batches:
        detail = "A batch's predictions are explained on its unit, with `include=explanations`."
        raise InvalidError("stream_of_batches", detail)
    require_one_predictor(loaded)
    with context.database.reading() as connection:
        past = _past(connection, step, loaded)
        results = known_to(connection, step, spec, past[0].time)
    table, times = table_to_score(spec, past), np.array([each.time for each in past])
    if not spec.time_column:  # the engine finds the breaks by any column of times
        table[unused_name("time", set(spec.sample_columns))] = times.astype("datetime64[us]")
    table |= _result_columns(results, times, result["missing"])
    found = loaded.model.explain(table, stage=result["stage"], predictions=result["predictions"])
    return orjson.dumps(result | {"explanations": found})


def _past(connection: sa.Connection, step: Row, loaded: Loaded) -> Sequence[Row]:
    """The step, after those that its predictions can depend on."""
    reach, length = loaded.hosted.online.reach, loaded.hosted.online.step_length or 0
    spec, wanted = loaded.model.spec, steps.c["time", "number", "readings"]
    query = sa.select(*wanted, *[] if spec.series else [steps.c.result]).filter_by(
        stream=step.stream
    )
    query = query.where(steps.c.time <= step.time).order_by(steps.c.time.desc())
    found = list(connection.execute(query.limit(min(reach + 1, _MOST_STEPS))))
    # A stream that runs faster than the model's own steps has more of them in that time.
    earlier = steps.c.time.between(step.time - round(reach * length), found[-1].time - 1)
    found += connection.execute(query.where(earlier).limit(_MOST_STEPS - len(found)))
    if not spec.series:
        # Lags stop at a break and at an idle step. The windows of formulas need the idle steps.
        for count, (later, each) in enumerate(pairwise(found), 1):
            is_idle = not spec.calculated and orjson.loads(each.result)["status"] == "idle"
            if is_idle or later.number - each.number > InputLimits.gap_steps:
                return found[:count][::-1]
    return found[::-1]


def _result_columns(results: Sequence[Any], times: Any, missing: list[str]) -> dict[str, Any]:
    """The step itself had an intermediate result only if it does not list that as `missing`."""
    columns: dict[str, Any] = {}
    place_results(results, times, columns)
    latest = {output: value for _, output, value in results}
    for output, cells in columns.items():
        cells[-1] = np.nan if output in missing else latest[output]
    return columns
