"""Builds a model's full report."""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np
from pydantic_core import to_json

from engine.data.layout import Feature
from engine.fitted.monitor import OVERALL
from engine.fitted.regression import Regression
from engine.fitted.stage import Stage
from engine.numerics.arrays import (
    Array,
    Indices,
    evenly,
    leading_scores,
    ratio,
    rows_of,
    sum_of_squares,
    zero_filled,
)
from engine.reporting.fits import FitReporter, ReportRows, share_explained
from engine.reporting.schemas import (
    EdgeStrength,
    Equation,
    HeldOutPredictions,
    MonitorReport,
    Report,
    SetAsidePeriod,
    StageReport,
    Summary,
)
from engine.reporting.summary import abnormal_rows, with_nulls
from engine.series.learning import TrainedDynamics
from engine.training.split import Split
from engine.training.trained import TrainedStage

_MOST_ROWS = 1000
_EDGE_COMPONENTS = 3


def write_report(
    whole: Split, trained: list[TrainedStage], in_time: TrainedDynamics | None, summary: Summary
) -> bytes:
    data = whole.data
    rows = evenly(len(data.grades), _MOST_ROWS)
    report = Report(
        summary=summary,
        rows=data.row_numbers[rows].tolist(),
        edges=[_edge(whole, *edge) for edge in data.layout.network.edges],
        stages=[_stage(whole, each, in_time, rows, summary.set_aside or []) for each in trained],
        reference_spectra={name: s.tolist() for name, s in data.layout.reference_spectra.items()},
    )
    whole.release_rows()
    return to_json(report)


def _edge(whole: Split, source: str, target: str) -> EdgeStrength:
    data = whole.data
    is_output = data.layout.network.blocks[target].role == "output"
    standardised = whole.modelled if is_output else whole.process
    targets = rows_of(standardised.rows.T, data.targets[target]).T
    targets = reduced = zero_filled(targets, standardised.is_spare)
    if targets.shape[1] > 20:  # three components use little beyond the leading PCA scores
        reduced = leading_scores(targets, 20)
    inputs = zero_filled(standardised.rows[:, data.layout.spans[source]], standardised.is_spare)
    count = standardised.row_count
    share = share_explained(inputs, reduced, count, _EDGE_COMPONENTS) if reduced.any() else 0
    strength = share * ratio(sum_of_squares(reduced), sum_of_squares(targets))
    return EdgeStrength(source=source, target=target, strength=float(strength))


def _stage(
    whole: Split,
    trained: TrainedStage,
    in_time: TrainedDynamics | None,
    rows: Indices,
    periods: list[SetAsidePeriod],
) -> StageReport:
    stage, reported = trained.stage, ReportRows.of(whole, trained.stage, rows)
    return StageReport(
        stage=stage.number,
        fits=[
            FitReporter(whole, stage, fit, reported).report(choice)
            for fit, choice in zip_longest(trained.fits, trained.choices)
        ],
        equations={
            name: equation
            for predictor in stage.outputs
            for name, equation in _equations(whole, stage, predictor.regression)
        },
        held_out=dict(_held_out(whole, trained)),
        forward=dict(_forward(whole, in_time, stage.number)) if in_time else None,
        monitor=_monitor(whole, trained, reported, periods),
    )


def _equations(
    whole: Split, stage: Stage, regression: Regression
) -> Iterator[tuple[str, Equation]]:
    data, layout = whole.data, whole.data.layout
    slopes = np.zeros((len(stage.scale.spread), len(regression.names)))
    slopes[regression.inputs] = regression.terms.rotation @ regression.terms.loadings
    slopes = ratio(slopes, stage.scale.spread[:, None])
    intercepts = regression.intercepts - stage.scale.centres @ slopes
    names: list[str] = []
    after_steps: dict[str, int] = {}
    raw: list[Array] = [slopes[:0]]
    for segment in layout.segments:
        features = np.arange(segment.features.start, segment.features.stop)
        if np.isin(features, regression.inputs).any():
            filters, block = segment.filters, segment.block.name
            if not filters.is_linear:
                after_steps[block] = filters.normalising_steps
            names += (str(Feature(name, block, segment.lag)) for name in filters.normalised_names)
            raw.append(filters.pull_back(slopes[segment.features]))
    typical = np.bincount(data.grades) @ intercepts / len(data.grades)
    by_output = zip(regression.names, np.vstack(raw).T, strict=True)
    for index, (name, coefficients) in enumerate(by_output):
        by_grade = dict(zip(data.grade_names, intercepts[:, index].tolist(), strict=True))
        equation = Equation(
            intercept=typical[index],
            grade_intercepts=by_grade if data.spec.grade_column else {},
            coefficients=dict(zip(names, coefficients.tolist(), strict=True)),
            after_steps=after_steps,
        )
        yield name, equation


def _held_out(whole: Split, trained: TrainedStage) -> Iterator[tuple[str, HeldOutPredictions]]:
    data = whole.data
    for choice in trained.choices:
        order = np.argsort(choice.errors.rows)
        for column in choice.errors.columns:
            name = data.names[column]
            errors = trained.errors[name]
            known = order[~np.isnan(errors[order])]
            yield name, _predictions(whole, column, choice.errors.rows[known], errors[known])


def _forward(
    whole: Split, in_time: TrainedDynamics, stage: int
) -> Iterator[tuple[str, HeldOutPredictions]]:
    for learnt in (each for each in in_time.learnt if each.response.stage == stage):
        forward, output = learnt.forward, learnt.response.output
        column = whole.data.names.index(output)
        yield output, _predictions(whole, column, forward.rows, forward.errors)


def _predictions(whole: Split, column: int, rows: Indices, errors: Array) -> HeldOutPredictions:
    reported = evenly(len(rows), _MOST_ROWS)
    observed = whole.data.values[rows[reported], column]
    return HeldOutPredictions(
        rows=whole.data.row_numbers[rows[reported]].tolist(),
        observed=observed.tolist(),
        predicted=(observed - errors[reported]).tolist(),
    )


def _monitor(
    whole: Split, trained: TrainedStage, reported: ReportRows, periods: list[SetAsidePeriod]
) -> MonitorReport:
    monitor, calibration = trained.stage.monitor, trained.calibration
    picked = evenly(len(calibration.rows), _MOST_ROWS)
    values = calibration.statistics[picked, :OVERALL]
    unknown = np.isnan(values + calibration.limits.values[:OVERALL])
    t2, spe, residual_t2 = with_nulls(np.where(unknown, np.nan, values).T)
    spread = monitor.loadings @ monitor.rotation
    return MonitorReport(
        scores=(reported.inputs @ monitor.rotation).tolist(),
        score_covariance=(spread.T @ spread).tolist(),
        held_out_rows=whole.data.row_numbers[calibration.rows[picked]].tolist(),
        t2=t2,
        spe=spe,
        residual_t2=residual_t2,
        abnormal_rows=abnormal_rows(whole, trained, periods),
    )
