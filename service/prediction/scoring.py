"""Scoring the samples of a request."""

import asyncio
from collections import defaultdict
from time import perf_counter
from typing import cast

import orjson

import engine
from service.prediction.flags import as_numbers, rows_as_numbers, trajectory_for_engine, with_states
from service.prediction.schemas import BatchRequest, Prediction, PredictRequest, Sample, Scoring
from service.registry.catalog import Loaded
from service.runtime.metrics import Metrics

_TURN_SECONDS = 0.001  # how long a batch may keep other requests waiting


def score(loaded: Loaded, request: PredictRequest, metrics: Metrics) -> Prediction:
    result = loaded.model.score(**_for_engine(request, loaded))
    return _answer(loaded, request, request, result, metrics)


def score_each(
    versions: list[Loaded | None], requests: list[PredictRequest], metrics: Metrics
) -> list[Prediction | None]:
    """Scores those that have a version. If any is refused, none has been counted."""
    if len(requests) == 1:
        return [score(versions[0], requests[0], metrics) if versions[0] else None]
    samples: dict[Loaded, list[engine.Sample]] = defaultdict(list)
    for loaded, request in zip(versions, requests, strict=True):
        if loaded:
            samples[loaded].append(_for_engine(request, loaded))
    results = {each: iter([*each.model.score_batch(own)]) for each, own in samples.items()}
    return [
        _answer(loaded, request, request, next(results[loaded]), metrics) if loaded else None
        for loaded, request in zip(versions, requests, strict=True)
    ]


async def score_batch(loaded: Loaded, batch: BatchRequest, metrics: Metrics) -> list[Prediction]:
    """Each answer becomes JSON at once. Thousands of live dicts would keep the collector busy."""
    answers, turn_began = [], perf_counter()
    samples = (_with_defaults(position, batch, loaded) for position in range(len(batch.samples)))
    results = loaded.model.score_batch(samples)
    for sample, result in zip(batch.samples, results, strict=True):
        answer = _answer(loaded, sample, batch, result, metrics)
        answers.append(orjson.Fragment(orjson.dumps(answer)))
        if perf_counter() - turn_began > _TURN_SECONDS:
            await asyncio.sleep(0)
            turn_began = perf_counter()
    return cast(list[Prediction], answers)


def _with_defaults(position: int, batch: BatchRequest, loaded: Loaded) -> engine.Sample:
    try:
        sample = _for_engine(batch.samples[position], loaded)
    except engine.SampleError as error:
        raise engine.SampleError(f"samples[{position}]: {error}") from None
    sample["include"] = sample["include"] or batch.include or ()
    if sample["stage"] is None:
        sample["stage"] = batch.stage
    return sample


def _for_engine(sample: Sample, loaded: Loaded) -> engine.Sample:
    values, history = as_numbers(sample.values, loaded), rows_as_numbers(sample.history, loaded)
    rows = trajectory_for_engine(sample.trajectory, loaded) if sample.trajectory else None
    return {
        "values": with_states(values, sample.states) if sample.states else values,
        "stage": sample.stage,
        "grade": sample.grade,
        "history": history,
        "include": sample.include or (),
        "trajectory": rows,
        "finished": sample.finished,
    }


def _answer(
    loaded: Loaded, sample: Sample, request: Scoring, result: engine.Result, metrics: Metrics
) -> Prediction:
    if not request.is_trial:
        metrics.predictions(loaded.name, result["stage"], result["status"]).inc()
    return {
        "model": loaded.name,
        "version": loaded.version,
        "sample_id": sample.sample_id,
        **result,
    }
