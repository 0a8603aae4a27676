"""From a request's sample to its answer."""

import asyncio
from collections.abc import Collection
from time import perf_counter
from typing import cast

from engine import SampleError
from engine.results import Extra
from service.metrics import Metrics
from service.prediction.schemas import BatchRequest, Prediction, Sample
from service.registry.catalog import Loaded

_TURN_SECONDS = 0.001  # how long a batch may keep other requests waiting


def score(
    loaded: Loaded,
    sample: Sample,
    metrics: Metrics,
    stage: int | None = None,
    include: Collection[Extra] | None = None,
) -> Prediction:
    result = loaded.model.score(
        sample.values,
        stage=stage if sample.stage is None else sample.stage,
        grade=sample.grade,
        history=sample.history or (),
        include=sample.include or include or (),
    )
    metrics.predictions(loaded.name, result["stage"], result["status"]).inc()
    origin = {"model": loaded.name, "version": loaded.version, "sample_id": sample.sample_id}
    return cast(Prediction, origin | result)


async def score_batch(loaded: Loaded, batch: BatchRequest, metrics: Metrics) -> list[Prediction]:
    results, turn_began = [], perf_counter()
    for position, sample in enumerate(batch.samples):
        try:
            results.append(score(loaded, sample, metrics, batch.stage, batch.include))
        except SampleError as error:
            raise SampleError(f"samples[{position}]: {error}") from None
        if perf_counter() - turn_began > _TURN_SECONDS:
            await asyncio.sleep(0)
            turn_began = perf_counter()
    return results
