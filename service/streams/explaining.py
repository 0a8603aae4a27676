"""Splits a stored step's predictions into what each tag and the bias update gave."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import orjson

from engine.hosting import InputLimits, to_instant
from service.datasets.table import unused_name
from service.prediction.explaining import require_one_predictor
from service.registry.catalog import Catalog, Loaded
from service.runs.parts import AFTER_ALL, Part, Span, Step
from service.runs.steps import AS_ANSWERED, AS_REVISED, StepStore, View
from service.runtime.errors import InvalidError, NotFoundError
from service.streams.definitions import find
from service.streams.history import place_results, table_to_score, times_of
from service.streams.laboratory import known_to
from service.web.context import Context

_MOST_STEPS = 25_000


def explain(context: Context, name: str, time: datetime | None, is_revised: bool) -> bytes:
    """Returns JSON, in which the stored result is as it was answered, or as revised."""
    view = AS_REVISED if is_revised else AS_ANSWERED
    with context.database.snapshot() as connection:
        stream, until = find(connection, name), to_instant(time) if time else AFTER_ALL
        last = StepStore(connection, stream.id).last(view, until, 1)
    if not last:
        detail = f"Stream {name!r} has no step {'at or before that time' if time else 'yet'}."
        raise NotFoundError("step_not_found", detail)
    result = (step := last[0].steps()[0]).result
    loaded = context[Catalog].load(result["model"], result["version"])
    if (spec := loaded.model.spec).batches:
        detail = "A batch's predictions are explained on its unit, with `include=explanations`."
        raise InvalidError("stream_of_batches", detail)
    require_one_predictor(loaded)
    with context.database.snapshot() as connection:
        past = _past(StepStore(connection, stream.id), view, step, loaded) or last
        # On a grid, a step is made only after the readings of its own time.
        place = step.time + bool(stream.interval_seconds) if is_revised else None
        results = known_to(connection, stream.id, step, spec, int(past[0].times[0]), place)
    table, times = table_to_score(spec, past), times_of(past)
    if not spec.time_column:  # the engine finds the breaks by any column of times
        table[unused_name("time", set(spec.sample_columns))] = times.astype("datetime64[us]")
    table |= _result_columns(results, times, result["missing"])
    found = loaded.model.explain(table, stage=result["stage"], predictions=result["predictions"])
    return orjson.dumps(result | {"explanations": found})


def _past(store: StepStore, view: View, step: Step, loaded: Loaded) -> list[Part]:
    """The step, after those that its predictions can depend on."""
    reach, length = loaded.hosted.online.reach, loaded.hosted.online.step_length or 0
    # A stream that runs faster than the model's own steps has more of them in that time.
    count = store.count(view, Span(step.time - round(reach * length), step.time + 1))
    found = store.last(view, step.time, min(max(count, reach + 1), _MOST_STEPS))
    if (spec := loaded.model.spec).series or not found:
        return found
    # Lags stop at a break and at an idle step. The windows of formulas need the idle steps.
    numbers = np.concatenate([part.numbers("number") for part in found])
    is_idle = np.array([s == "idle" for part in found for s in part.values("result", "status")])
    is_stop = (np.diff(numbers) > InputLimits.gap_steps) | (is_idle[:-1] & (not spec.calculated))
    since = int(times_of(found)[np.flatnonzero(np.append(True, is_stop))[-1]])
    return [part.within(Span(since)) for part in found if part.times[-1] >= since]


def _result_columns(results: Sequence[Any], times: Any, missing: list[str]) -> dict[str, Any]:
    """The step itself had an intermediate result only if it does not list that as `missing`."""
    columns: dict[str, Any] = {}
    place_results(results, times, columns)
    latest = {output: value for _, output, value in results}
    for output, cells in columns.items():
        cells[-1] = np.nan if output in missing else latest[output]
    return columns
