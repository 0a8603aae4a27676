"""The long account of a model."""

from collections.abc import Iterator

import numpy as np

from engine.arrays import Array, evenly, leading_scores, ratio, sum_of_squares, zero_filled
from engine.learner import Learner
from engine.monitoring.monitor import VOTERS
from engine.regression import Regression
from engine.reporting.fits import FitReporter, Shown, share_explained
from engine.reporting.schemas import (
    EdgeStrength,
    Equation,
    HeldOutPredictions,
    MonitorReport,
    Report,
    StageReport,
    Summary,
)
from engine.reporting.summary import with_nulls
from engine.stage import Stage
from engine.training import TrainedStage

_MOST_ROWS = 1000
_EDGE_COMPONENTS = 3


def build_report(learner: Learner, trained: list[TrainedStage], summary: Summary) -> Report:
    design = learner.design
    rows = evenly(len(design.grades), _MOST_ROWS)
    return Report(
        summary=summary,
        rows=design.row_numbers[rows].tolist(),
        edges=[_edge(learner, *edge) for edge in design.layout.network.edges],
        stages=[_stage(learner, own, Shown.of(learner, own.stage, rows)) for own in trained],
    )


def _edge(learner: Learner, source: str, target: str) -> EdgeStrength:
    design = learner.design
    is_output = design.layout.network.blocks[target].role == "output"
    sample = learner.labelled if is_output else learner.process
    whole = reduced = zero_filled(sample.rows[:, design.targets[target]])
    if whole.shape[1] > 20:  # three components cannot reach far past the leading directions
        reduced = leading_scores(whole, 20)
    inputs = sample.rows[:, design.layout.spans[source]]
    share = share_explained(inputs, reduced, sample.count, _EDGE_COMPONENTS) if reduced.any() else 0
    strength = share * ratio(sum_of_squares(reduced), sum_of_squares(whole))
    return EdgeStrength(source=source, target=target, strength=float(strength))


def _stage(learner: Learner, trained: TrainedStage, shown: Shown) -> StageReport:
    stage = trained.stage
    choices = trained.comparison[trained.method]
    fits = [
        FitReporter(learner, stage, solution, shown).report(choice)
        for solution, choice in zip(trained.solutions, choices, strict=True)
    ]
    if trained.description:
        fits.append(FitReporter(learner, stage, trained.description, shown).report(None))
    equations = (_equations(learner, stage, own.regression) for own in stage.outputs)
    return StageReport(
        stage=stage.number,
        fits=fits,
        equations={name: equation for own in equations for name, equation in own},
        held_out=dict(_held_out(learner, trained)),
        monitor=_monitor(learner, trained, shown),
    )


def _equations(
    learner: Learner, stage: Stage, regression: Regression
) -> Iterator[tuple[str, Equation]]:
    design, layout = learner.design, learner.design.layout
    slopes = np.zeros((len(stage.scale.spread), len(regression.names)))
    slopes[regression.inputs] = regression.terms.rotation @ regression.terms.loadings
    slopes = ratio(slopes, stage.scale.spread[:, None])
    intercepts = regression.intercepts - stage.scale.centres @ slopes
    names: list[str] = []
    raw: list[Array] = [slopes[:0]]
    for segment in layout.segments:
        if np.isin(
            np.arange(segment.features.start, segment.features.stop), regression.inputs
        ).any():
            if not segment.filters.is_linear:
                return
            names += map(str, layout.readings[segment.readings])
            raw.append(segment.filters.pull_back(slopes[segment.features]))
    typical = np.bincount(design.grades) @ intercepts / len(design.grades)
    for index, (name, own) in enumerate(zip(regression.names, np.vstack(raw).T, strict=True)):
        by_grade = dict(zip(design.grade_names, intercepts[:, index].tolist(), strict=True))
        yield (
            name,
            Equation(
                intercept=typical[index],
                grade_intercepts=by_grade if design.spec.grade_column else {},
                coefficients=dict(zip(names, own.tolist(), strict=True)),
            ),
        )


def _held_out(learner: Learner, trained: TrainedStage) -> Iterator[tuple[str, HeldOutPredictions]]:
    design = learner.design
    for choice in trained.comparison[trained.method]:
        order = np.argsort(choice.trial.rows)
        for column in choice.trial.columns:
            errors = trained.errors[design.names[column]]
            known = order[~np.isnan(errors[order])]
            shown = known[evenly(len(known), _MOST_ROWS)]
            observed = design.values[choice.trial.rows[shown], column]
            yield (
                design.names[column],
                HeldOutPredictions(
                    rows=design.row_numbers[choice.trial.rows[shown]].tolist(),
                    observed=observed.tolist(),
                    predicted=(observed - errors[shown]).tolist(),
                ),
            )


def _monitor(learner: Learner, trained: TrainedStage, shown: Shown) -> MonitorReport:
    monitor, calibration = trained.stage.monitor, trained.calibration
    picked = evenly(len(calibration.rows), _MOST_ROWS)
    values = calibration.statistics[picked, :VOTERS]
    unknown = np.isnan(values + calibration.limits.values[:VOTERS])
    t2, spe, residual_t2 = with_nulls(np.where(unknown, np.nan, values).T)
    spread = monitor.loadings @ monitor.rotation
    return MonitorReport(
        scores=(shown.inputs @ monitor.rotation).tolist(),
        score_covariance=(spread.T @ spread).tolist(),
        held_out_rows=learner.design.row_numbers[calibration.rows[picked]].tolist(),
        t2=t2,
        spe=spe,
        residual_t2=residual_t2,
    )
