from functools import partial
from typing import Annotated, cast

from fastapi import Query, Response

from engine import Diagnosis
from engine.hosting import Label
from service.prediction import datasets
from service.prediction.flags import as_numbers, rows_as_numbers
from service.prediction.schemas import (
    AdviceRequest,
    BatchPrediction,
    BatchRequest,
    Comparison,
    ComparisonRequest,
    DiagnosisRequest,
    ExplanationRequest,
    NormalBands,
    NormalRanges,
    Prediction,
    PredictRequest,
    RowExplanations,
    SettingsAdvice,
)
from service.prediction.scoring import score, score_batch, score_each
from service.registry.catalog import Catalog
from service.runtime.errors import over_limit
from service.web.context import Context, Current
from service.web.fields import Id, Slug, VersionNumber
from service.web.files import answers_with, csv_from_child
from service.web.routing import DirectRoute, instantly, router, routine

scoring = router("prediction", "predict", DirectRoute)
advising = router("prediction", "predict")
engineering = router("prediction", "train")


def _predict_if_loaded(
    name: str, bodies: list[PredictRequest], context: Context
) -> list[Prediction | None]:
    cached = context[Catalog].cached
    versions = [cached(name, body.version, body.alias) for body in bodies]
    return score_each(versions, bodies, context.metrics)


@scoring.post("/v1/models/{name}/predict")
@instantly(_predict_if_loaded)
@routine
async def predict(name: Slug, body: PredictRequest, context: Current) -> Prediction:
    """Predicts one sample's quality, and checks it against the control limits."""
    loaded = await context[Catalog].get(name, body.version, body.alias)
    return score(loaded, body, context.metrics)


@scoring.post("/v1/models/{name}/predict-batch")
@routine
async def predict_batch(name: Slug, body: BatchRequest, context: Current) -> BatchPrediction:
    """Each sample gets the answer that it would get alone."""
    if (count := len(body.samples)) > (most := context.settings.max_batch):
        raise over_limit(f"The batch has {count:,} samples", most, "max_batch")
    loaded = await context[Catalog].get(name, body.version, body.alias)
    return {"results": await score_batch(loaded, body, context.metrics)}


@advising.post("/v1/models/{name}/advise")
def advise(name: Slug, body: AdviceRequest, context: Current) -> SettingsAdvice:
    """Suggests settings for the stages ahead, from correlations in past operation."""
    loaded = context[Catalog].load(name, body.version, body.alias)
    ranges = {column: (bounds.lower, bounds.upper) for column, bounds in body.adjustable.items()}
    values, history = as_numbers(body.values, loaded), rows_as_numbers(body.history, loaded)
    advice = loaded.model.advise(values, body.targets, ranges, grade=body.grade, history=history)
    return cast(SettingsAdvice, {"model": name, "version": loaded.version} | advice)


@advising.get("/v1/models/{name}/versions/{version}/bands")
def get_bands(
    name: Slug, version: VersionNumber, context: Current, grade: Label | None = None
) -> NormalBands:
    """For a batch model: each tag's normal (golden batch) trajectory and limits, by phase."""
    return {"phases": context[Catalog].load(name, version).model.bands(grade)}


@advising.get("/v1/models/{name}/versions/{version}/ranges")
def get_ranges(
    name: Slug, version: VersionNumber, context: Current, grade: Label | None = None
) -> NormalRanges:
    """Each input's normal range in training. Filtered spectra and trajectories have none."""
    return {"columns": context[Catalog].load(name, version).hosted.normal_ranges(grade)}


@engineering.get("/v1/models/{name}/versions/{version}/scores", **answers_with("text/csv"))
async def score_dataset(
    name: Slug,
    version: VersionNumber,
    dataset_id: Id,
    context: Current,
    stage: Annotated[int | None, Query(ge=0)] = None,
) -> Response:
    """Scores each of the dataset's rows or batches, with errors against its measured outputs."""
    write = partial(datasets.write_scores, context.settings, name, version, dataset_id, stage)
    return await csv_from_child(write, f"{name}-{version}-scores.csv", context)


@engineering.post("/v1/models/{name}/diagnose")
async def diagnose_dataset(name: Slug, body: DiagnosisRequest, context: Current) -> Diagnosis:
    """Each column's contribution over a period of a dataset."""
    loaded = await context[Catalog].get(name, body.version, body.alias)
    work = partial(datasets.diagnose, context.settings, name, loaded.version, body)
    return await context.in_child(work)


@engineering.post("/v1/models/{name}/explain")
async def explain_row(name: Slug, body: ExplanationRequest, context: Current) -> RowExplanations:
    """Splits what `scores` predicts for one row of a dataset into what each tag gave."""
    loaded = await context[Catalog].get(name, body.version, body.alias)
    work = partial(datasets.explain, context.settings, name, loaded.version, body)
    return await context.in_child(work)


@engineering.post("/v1/models/{name}/compare")
async def compare_versions(name: Slug, body: ComparisonRequest, context: Current) -> Comparison:
    """Errors, interval coverage and alarm rate of several versions on one dataset."""
    return await context.in_child(partial(datasets.compare, context.settings, name, body))
