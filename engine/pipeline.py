"""Trains a model from a table and a spec. Start here to follow a table through training."""

from dataclasses import replace
from functools import partial

import numpy as np

from engine.batches.learning import TrainedBatchLimits, fit_batch_limits, with_limits_in_force
from engine.batches.unfolded import Unfolded, unfold
from engine.data.classes import indicate_classes
from engine.data.flatlines import usual_gaps
from engine.data.logarithm import Logarithm
from engine.data.screening import screen
from engine.data.table import Table
from engine.data.training_set import TrainingSet
from engine.fitted.batches import BatchModel
from engine.fitted.modes import Mode
from engine.fitted.parameters import Parameters, Submodel
from engine.model import Model
from engine.modes.labelling import label_rows
from engine.modes.learning import ModeRows, TrainedModes, fit_modes, sees_more, with_resting_sensors
from engine.modes.visits import across_visits
from engine.numerics.memory import give_back
from engine.reporting.batches import with_batches
from engine.reporting.classes import with_class_accuracies
from engine.reporting.history import set_aside_periods
from engine.reporting.modes import with_unused_modes
from engine.reporting.out_of_range import with_out_of_range
from engine.reporting.report import write_report
from engine.reporting.residuals import with_residual_sensitivity
from engine.reporting.summary import summarise
from engine.series.clock import Clock, read_clock
from engine.series.learning import TrainedDynamics, fit_dynamics
from engine.series.mewma import fit_mewma
from engine.series.outputs import with_responses
from engine.spec.schema import Spec
from engine.storage.model_file import write
from engine.storage.model_json import Contents
from engine.training.classifiers import TrainedClassifier, fit_classifiers, with_classifiers
from engine.training.nonlinear import choose_logarithms
from engine.training.residuals import TrainedResiduals, fit_residual_limits
from engine.training.split import Split
from engine.training.stages import Progress, train_stages
from engine.training.trained import TrainedStage

# Beyond this many standard deviations, an input's effect is mostly magnified coefficient error.
_TRUSTED_RANGE = 10.0
_SCORED_ROWS = 2000


def train(
    table: Table,
    spec: Spec,
    *,
    progress: Progress = lambda done: None,
    dataset_hash: str | None = None,
    id_column: str | None = None,
) -> Model:
    """Fit every stage of the spec to a table of columns. `progress` is given the share done.

    `dataset_hash` is kept in the model, to say what it was trained on. `id_column` names the rows
    of the periods that are set aside. Use `joblib.parallel_config` to train in parallel.
    """
    # Reload the stored form, so that a fresh model and a loaded one give identical results.
    # The training set is freed by then, which for spectra makes room for the file.
    contents = _learn(table, spec, progress, dataset_hash, id_column)
    give_back()
    stored = write(contents)
    del contents
    give_back()
    return Model.from_bytes(stored)


def _learn(
    table: Table, spec: Spec, progress: Progress, dataset_hash: str | None, id_column: str | None
) -> Contents:
    table, spec = indicate_classes(table, spec)
    unfolded = unfold(table, spec) if spec.batches else None
    screened = unfolded.screened() if unfolded else screen(table, spec)
    every_grade, abnormal_periods, flatline_limits = screened
    spec = every_grade.spec  # this copy has its time column filled in
    if unfolded:
        id_column = unfolded.id_column_in(table)
    periods = set_aside_periods(table, spec, abnormal_periods, id_column)
    clock = read_clock(every_grade.times, every_grade.row_numbers) if spec.series else None
    parts = _Parts(progress, (1 + bool(spec.grade_column)) * (1 + bool(clock and spec.outputs)))

    if spec.nonlinear and not clock:
        every_grade = every_grade.transformed(choose_logarithms(Split.whole(every_grade)))

    # Grades with enough rows get their own means. A pooled submodel serves the other grades.
    data, pooled = every_grade, None
    if spec.grade_column:
        data = every_grade.common_grades()
        pooled = _train(Split.whole(every_grade.pooled()), unfolded, parts.next())[:2]
    whole = Split.whole(data)
    submodel, trained, limits = _train(whole, unfolded, parts.next())

    in_time, of_common = None, None
    if clock:
        of_common = clock.among(np.isin(every_grade.row_numbers, data.row_numbers))
        submodel, trained, in_time = _in_time(trained, data, of_common, parts.next())
        if pooled:
            pooled = _in_time(pooled[1], every_grade.pooled(), clock, parts.next(), in_time)[:2]

    submodel, trained, modes = _in_modes(submodel, trained, data, of_common)
    logarithms = in_time.logarithms if in_time else data.logarithms
    submodel, residuals = _with_residual_limits(submodel, trained, data, logarithms)
    if pooled:
        pooled = _with_residual_limits(*pooled, every_grade, logarithms)[0], pooled[1]

    rare_grades = [name for name in every_grade.grade_names if name not in data.grade_names]
    summary = summarise(whole, trained, rare_grades, in_time, periods, submodel.mewma, modes)
    summary = with_residual_sensitivity(summary, residuals)
    if spec.modes == 1 and _can_have_modes(submodel, spec):
        summary = with_unused_modes(summary, data, trained)
    batches = None
    if unfolded and limits:
        summary = with_batches(summary, unfolded, data, trained, limits)
        batches = BatchModel(unfolded.spec, unfolded.unfolding.reference, unfolded.fences)
    classifiers = list(fit_classifiers(data, trained))
    summary = with_class_accuracies(summary, spec, classifiers)
    summary = with_out_of_range(summary, table, unfolded.spec if unfolded else spec)
    parameters = Parameters(
        spec=spec,
        grades=tuple(data.grade_names),
        unmeasured_by_grade=summary.unmeasured_by_grade,
        submodels=(submodel, pooled[0]) if pooled else (submodel,),
        step_seconds=clock.step_seconds if clock else None,
        flatline_limits=with_resting_sensors(flatline_limits, modes) if modes else flatline_limits,
        usual_gaps=usual_gaps(every_grade.values, every_grade.layout.sensors),
        two_state=every_grade.two_state_columns() + (unfolded.two_state if unfolded else ()),
        trusted_range=_TRUSTED_RANGE,
        batches=batches,
        reference_spectra=data.layout.reference_spectra,
        logarithms=logarithms,
    )
    report = write_report(whole, trained, in_time, summary, parameters, modes)
    contents = Contents(parameters, summary, dataset_hash, report)
    return _with_classes(contents, classifiers, table, data) if classifiers else contents


def _with_residual_limits(
    submodel: Submodel,
    trained: list[TrainedStage],
    data: TrainingSet,
    logarithms: dict[str, Logarithm],
) -> tuple[Submodel, list[TrainedResiduals]]:
    """Batches have no residual alarm. Their limits only tell which results are impossible."""
    found = fit_residual_limits(data, trained, logarithms)
    submodel = replace(submodel, residual_limits=tuple(each.limits for each in found))
    return submodel, [] if submodel.batch_limits else found


def _with_classes(
    contents: Contents, classifiers: list[TrainedClassifier], table: Table, data: TrainingSet
) -> Contents:
    """Classifiers come last, since they go by the intervals that the finished model gives."""
    model, end = Model(contents), data.row_numbers[-1]
    rows = slice(max(end - _SCORED_ROWS, 0), end)
    parameters = with_classifiers(
        contents.parameters, classifiers, lambda n: model.score_table(table, stage=n, rows=rows)
    )
    return replace(contents, parameters=parameters)


class _Parts:
    """Splits the progress equally among `count` parts of the work."""

    def __init__(self, progress: Progress, count: int) -> None:
        self._progress, self._count, self._begun = progress, count, 0

    def next(self) -> Progress:
        before, self._begun = self._begun, self._begun + 1
        return lambda done: self._progress((before + done) / self._count)


def _train(
    whole: Split, unfolded: Unfolded | None, progress: Progress
) -> tuple[Submodel, list[TrainedStage], TrainedBatchLimits | None]:
    """Trains a submodel's stages and, for batches, its time-varying control limits."""
    trained = train_stages(whole, lambda done: progress(done * (0.7 if unfolded else 1)))
    learnt = fit_batch_limits(unfolded, whole, trained) if unfolded else None
    if learnt:
        trained = [with_limits_in_force(each, learnt.limits) for each in trained]
        progress(1.0)
    stages = tuple(each.stage for each in trained)
    return Submodel(stages, batch_limits=learnt.limits if learnt else None), trained, learnt


def _can_have_modes(submodel: Submodel, spec: Spec) -> bool:
    return spec.limits == "calibrated" and not submodel.batch_limits


def _in_modes(
    submodel: Submodel, trained: list[TrainedStage], data: TrainingSet, clock: Clock | None
) -> tuple[Submodel, list[TrainedStage], TrainedModes | None]:
    """Gives each operating mode its monitor and, for a time series, its MEWMA charts."""
    is_wanted = data.spec.modes != 1 and _can_have_modes(submodel, data.spec)
    if not (is_wanted and (labels := label_rows(data, trained[-1].stage, data.spec.modes))):
        return submodel, trained, None
    found, by_mode = fit_modes(data, trained, labels)
    if found.modes.expects_new and not (data.spec.modes or sees_more(found, trained[-1].stage)):
        return submodel, trained, None
    if clock:
        charted = tuple(map(partial(_with_charts, clock), found.modes.modes, found.parts))
        found = replace(found, modes=replace(found.modes, modes=charted))
    mewma = submodel.mewma if found.modes.expects_new else None
    return replace(submodel, mewma=mewma, modes=found.modes), by_mode, found


def _with_charts(clock: Clock, mode: Mode, part: ModeRows) -> Mode:
    data, own, stage = part.read(), clock.among(part.is_member), mode.stages[-1]
    mewma = fit_mewma(data, own, stage)
    visits = np.split(own.rows, own.starts[1:])
    return replace(mode, mewma=mewma and across_visits(mewma, data, stage, visits))


def _in_time(
    trained: list[TrainedStage],
    data: TrainingSet,
    clock: Clock,
    progress: Progress,
    like: TrainedDynamics | None = None,
) -> tuple[Submodel, list[TrainedStage], TrainedDynamics | None]:
    """Adds the models of a time series: the MEWMA charts, and the outputs' predictors."""
    mewma, learnt = fit_mewma(data, clock, trained[-1].stage), None
    if data.spec.outputs:
        learnt = fit_dynamics(data, clock, trained[-1].stage, progress, like)
        trained = [with_responses(data, each, learnt) for each in trained]
    stages = tuple(each.stage for each in trained)
    return Submodel(stages, learnt.dynamics if learnt else None, mewma), trained, learnt
