"""Builds a model's full report."""

from collections.abc import Iterator
from functools import partial
from itertools import zip_longest

import numpy as np
from pydantic_core import to_json

from engine.fitted.monitor import OVERALL
from engine.fitted.parameters import Parameters
from engine.modes.labelling import CHANGING
from engine.modes.learning import TrainedModes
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
from engine.predictors import predictor_of
from engine.predictors.base import Predictor
from engine.reporting.drivers import drivers_of
from engine.reporting.equations import equation_of
from engine.reporting.fits import FitReporter, ReportRows, aligned_fits, share_explained
from engine.reporting.report_schemas import (
    EdgeStrength,
    HeldOutPredictions,
    MonitorReport,
    Report,
    StageReport,
)
from engine.reporting.schemas import SetAsidePeriod, Summary
from engine.reporting.summary import abnormal_rows, with_nulls
from engine.scoring.output_scales import OutputScale
from engine.series.learning import TrainedDynamics
from engine.training.split import Split
from engine.training.trained import TrainedStage

_MOST_ROWS = 1000
_EDGE_COMPONENTS = 3


def write_report(
    whole: Split,
    trained: list[TrainedStage],
    in_time: TrainedDynamics | None,
    summary: Summary,
    parameters: Parameters,
    modes: TrainedModes | None,
) -> bytes:
    data = whole.data
    rows, periods = evenly(len(data.grades), _MOST_ROWS), summary.set_aside or []
    predictor = predictor_of(parameters, parameters.submodels[0], data.layout)
    report = Report(
        summary=summary,
        rows=data.row_numbers[rows].tolist(),
        modes=modes and [None if m == CHANGING else m for m in modes.labels.modes[rows].tolist()],
        edges=[_edge(whole, in_time, *edge) for edge in data.layout.network.edges],
        stages=[_stage(whole, each, in_time, predictor, rows, periods) for each in trained],
        reference_spectra={name: s.tolist() for name, s in data.layout.reference_spectra.items()},
    )
    whole.release_rows()
    return to_json(report)


def _edge(whole: Split, in_time: TrainedDynamics | None, source: str, target: str) -> EdgeStrength:
    """With `series`, an edge to outputs is judged on their aligned features."""
    columns = whole.data.layout.network.blocks[target].columns
    found = {e.response.output: e.description for e in in_time.learnt} if in_time else {}
    aligned = [each.table.whole for name in columns if (each := found.get(name))]
    strengths = [_strength(each, source, target) for each in aligned or [whole]]
    return EdgeStrength(source=source, target=target, strength=float(np.mean(strengths)))


def _strength(whole: Split, source: str, target: str) -> float:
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
    return float(share * ratio(sum_of_squares(reduced), sum_of_squares(targets)))


def _stage(
    whole: Split,
    trained: TrainedStage,
    in_time: TrainedDynamics | None,
    predictor: Predictor,
    rows: Indices,
    periods: list[SetAsidePeriod],
) -> StageReport:
    stage, read = trained.stage, partial(ReportRows.of, whole, trained.stage)
    reported = read(rows)
    transfers = {n: predictor.transfer(stage.number, n) for n in trained.outputs}
    if in_time:
        fits = list(aligned_fits(whole.data, in_time, stage.number, rows))
    else:
        pairs = zip_longest(trained.fits, trained.choices)
        fits = [FitReporter(whole, fit, reported, read).report(choice) for fit, choice in pairs]
    return StageReport(
        stage=stage.number,
        fits=fits,
        equations={
            name: equation_of(whole.data, stage.scale, each)
            for name, each in transfers.items()
            if each.is_linear
        },
        held_out=dict(_held_out(whole, trained)),
        forward=dict(_forward(whole, in_time, stage.number)) if in_time else None,
        monitor=_monitor(whole, trained, reported, periods),
        drivers=dict(drivers_of(whole.data.layout, stage, transfers, reported, in_time)),
    )


def _held_out(whole: Split, trained: TrainedStage) -> Iterator[tuple[str, HeldOutPredictions]]:
    order = np.argsort(trained.tested)
    for name, errors in trained.errors.items():
        known, column = order[~np.isnan(errors[order])], whole.data.names.index(name)
        yield name, _predictions(whole, column, trained.tested[known], errors[known])


def _forward(
    whole: Split, in_time: TrainedDynamics, stage: int
) -> Iterator[tuple[str, HeldOutPredictions]]:
    data = whole.data
    for learnt in in_time.at(stage):
        forward, output = learnt.forward, learnt.response.output
        rows = in_time.clock.rows[forward.target.rows[forward.first :]]
        column = data.names.index(output)
        predicted = OutputScale.of(output, data.spec, in_time.logarithms).in_own_units(
            forward.predicted
        )
        yield output, _predictions(whole, column, rows, data.values[rows, column] - predicted)


def _predictions(whole: Split, column: int, rows: Indices, errors: Array) -> HeldOutPredictions:
    reported = evenly(len(rows), _MOST_ROWS)
    observed = whole.data.results(column)[rows[reported]]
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
