"""The warnings that training gives about the data, the spec and the fit."""

from collections.abc import Iterator

import numpy as np

from engine.data.training_set import FEWEST_ROWS, TrainingSet
from engine.nonlinear.trees import why_no_trees
from engine.reporting.schemas import Notice
from engine.spec.names import listing
from engine.spec.schema import Spec
from engine.training.held_out import outlying_errors
from engine.training.split import Split
from engine.training.trained import TrainedStage

_FEW_READINGS = 30


def notices(
    whole: Split,
    trained: list[TrainedStage],
    rare_grades: list[str],
    unmeasured: dict[str, list[str]],
) -> Iterator[Notice]:
    data, confidence = whole.data, whole.data.spec.confidence
    yield from _of_columns(whole)
    yield from _of_the_spec(data)
    needed, rows = round(3 / (1 - confidence)), min(len(each.calibration.rows) for each in trained)
    if rows < needed:
        yield Notice(
            code="too_few_rows",
            message=f"{rows} usable rows are too few to promise a confidence of {confidence:g}, "
            f"which takes about {needed}. The limits rest on a fitted distribution and may alarm "
            "more or less often than stated.",
        )
    if rare_grades:
        yield Notice(
            code="rare_grades",
            message=f"Grades {listing(rare_grades)} have under {FEWEST_ROWS} usable rows. Their "
            "samples are scored by a second model, pooled over all grades.",
        )
    for grade, columns in unmeasured.items():
        message = f"Grade {grade!r} has next to no readings of {listing(columns)}. "
        message += "For that grade they are neither used nor predicted."
        yield Notice(code="unmeasured_in_grade", message=message, columns=columns)
    for stage in trained:
        yield from _of_a_stage(data, stage)
    yield from _of_results(data, trained)


def _of_columns(whole: Split) -> Iterator[Notice]:
    data, features = whole.data, whole.data.layout.features
    spreads = whole.process.scale.spread
    counts = {
        data.names[column]: np.count_nonzero(~np.isnan(data.values[:, column]))
        for column in np.flatnonzero(data.gappy)
    }
    outputs = {}
    if data.spec.outputs:
        outputs = dict(zip(data.names, whole.modelled.scale.spread, strict=True))
    constant = [f.column for f, s in zip(features, spreads, strict=False) if not s and not f.lag]
    message = "These inputs are constant and take no part in the fit"
    yield from _if_any("constant_input", message, constant)
    constant = [name for name in data.spec.outputs if not outputs[name]]
    message = "These outputs are constant and are predicted as such"
    yield from _if_any("constant_output", message, constant)
    sparse = [name for name, n in counts.items() if n < min(_FEW_READINGS, len(data.values) / 2)]
    message = f"These have under {_FEW_READINGS} readings, so intervals that rest on them are rough"
    yield from _if_any("few_readings", message, sparse)
    states = [features[index].column for index in whole.rare_states if not features[index].lag]
    message = "These inputs seldom leave one value, and doing so is taken as normal"
    yield from _if_any("rare_states", message, states)


def _if_any(code: str, message: str, columns: list[str]) -> Iterator[Notice]:
    if columns:
        yield Notice(code=code, message=f"{message}: {listing(columns)}.", columns=columns)


def of_conditions(spec: Spec, unmatched: dict[str, list[str]]) -> Iterator[Notice]:
    for column, values in unmatched.items():
        message = f"A condition names {listing(values)}, which column {column!r} does not hold."
        yield Notice(code="unmatched_values", message=message, columns=[column])
    if of_time := [condition.column for condition in spec.running if condition.is_of_time]:
        message = f"`running` has a condition on {listing(of_time)}. "
        message += "Times pick training rows only, so no sample is idle because of it."
        yield Notice(code="running_by_time", message=message, columns=of_time)


def _of_the_spec(data: TrainingSet) -> Iterator[Notice]:
    yield from of_conditions(data.spec, data.unmatched)
    if data.spec.nonlinear and (error := why_no_trees(int(data.has_output.sum()))):
        message = "No trees were tried, because LightGBM does not load. Install the OpenMP "
        yield Notice(code="no_trees", message=f"{message}library, such as libgomp1: {error:.200}")
    for block in data.spec.blocks:
        if block.lags and block.name not in data.layout.spans:
            message = f"Block {block.name!r} is never an input, so its lags are not used."
            yield Notice(code="unused_lags", message=message)


def _of_results(data: TrainingSet, trained: list[TrainedStage]) -> Iterator[Notice]:
    """Warns of outlying results. One typo can ruin a fit, and the monitor sees only inputs."""
    latest = {name: stage for stage in trained for name in stage.errors}
    for name, stage in latest.items():
        errors, rows = stage.errors[name], stage.tested
        if outliers := data.row_numbers[rows[outlying_errors(errors)]].tolist():
            yield Notice(
                code="abnormal_results",
                message=f"{name!r} is far from its prediction in rows "
                f"{listing(outliers)}, enough to sway the fit. "
                "If those results are wrong, put the rows in `exclude_rows`.",
                columns=[name],
                rows=outliers,
            )


def _of_a_stage(data: TrainingSet, trained: TrainedStage) -> Iterator[Notice]:
    spec, stage = data.spec, trained.stage.number
    if spec.components and (found := trained.components) < spec.components:
        message = f"Stage {stage} has rank for {found} of the {spec.components} components."
        yield Notice(code="components_reduced", message=message)
    for fit in trained.fits:
        unconverged = [a for a, c in enumerate(fit.projection.convergence, 1) if not c.converged]
        if unconverged:
            cap = fit.projection.convergence[unconverged[0] - 1].iterations
            yield Notice(
                code="not_converged",
                message=f"At stage {stage}, components {listing(unconverged)} did not converge in "
                f"{cap} iterations. Raise `max_iterations` or `tolerance`, or use fewer.",
            )
    if count := len(trained.calibration.abnormal):
        yield Notice(
            code="abnormal_rows",
            message=f"At stage {stage}, {count} training rows look abnormal. If they were not "
            "normal operation, put them in `exclude_rows` and train again for tighter limits.",
        )
