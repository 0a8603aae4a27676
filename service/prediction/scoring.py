"""From a request's sample to its answer."""

import asyncio
from time import perf_counter
from typing import cast

import orjson

from engine import SampleError
from service.prediction.schemas import BatchRequest, Prediction, PredictRequest, Sample
from service.registry.catalog import Loaded
from service.runtime.metrics import Metrics

_TURN_SECONDS = 0.001  # how long a batch may keep other requests waiting


def score(
    loaded: Loaded, sample: Sample, request: PredictRequest | BatchRequest, metrics: Metrics
) -> Prediction:
    result = loaded.model.score(
        sample.values,
        stage=request.stage if sample.stage is None else sample.stage,
        grade=sample.grade,
        history=sample.history or (),
        include=sample.include or request.include or (),
    )
    if not request.is_trial:
        metrics.predictions(loaded.name, result["stage"], result["status"]).inc()
    origin = {"model": loaded.name, "version": loaded.version, "sample_id": sample.sample_id}
    return cast(Prediction, origin | result)


async def score_batch(loaded: Loaded, batch: BatchRequest, metrics: Metrics) -> list[Prediction]:
    """Each answer becomes JSON at once. Thousands of live dicts would keep the collector busy."""
    results, turn_began = [], perf_counter()
    for position, sample in enumerate(batch.samples):
        try:
            results.append(orjson.Fragment(orjson.dumps(score(loaded, sample, batch, metrics))))
        except SampleError as error:
            raise SampleError(f"samples[{position}]: {error}") from None
        if perf_counter() - turn_began > _TURN_SECONDS:
            await asyncio.sleep(0)
            turn_began = perf_counter()
    return cast(list[Prediction], results)
