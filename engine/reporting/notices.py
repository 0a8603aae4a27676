"""What the reader of a model should beware of."""

from collections.abc import Iterator

import numpy as np

from engine.design import FEWEST_ROWS, Design
from engine.learner import Learner
from engine.names import listing
from engine.reporting.schemas import Notice
from engine.training import TrainedStage

_FEW_READINGS = 30
_WILD_ERROR = 15  # typical errors


def notices(
    learner: Learner,
    trained: list[TrainedStage],
    rare_grades: list[str],
    unmeasured: dict[str, list[str]],
) -> Iterator[Notice]:
    design, confidence = learner.design, learner.design.spec.confidence
    yield from _of_columns(learner)
    yield from _of_the_spec(design)
    needed, rows = round(3 / (1 - confidence)), min(len(own.calibration.rows) for own in trained)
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
        yield from _of_a_stage(design, stage)
    yield from _of_results(design, trained)


def _of_columns(learner: Learner) -> Iterator[Notice]:
    design, features = learner.design, learner.design.layout.features
    spreads = learner.process.scale.spread
    counts = {
        design.names[column]: np.count_nonzero(~np.isnan(design.values[:, column]))
        for column in np.flatnonzero(design.gappy)
    }
    outputs = {}
    if design.spec.outputs:
        outputs = dict(zip(design.names, learner.labelled.scale.spread, strict=True))
    found = {
        "constant_input": (
            "These inputs are constant and take no part in the fit",
            [f.column for f, own in zip(features, spreads, strict=False) if not own and not f.lag],
        ),
        "constant_output": (
            "These outputs are constant and are predicted as such",
            [name for name in design.spec.outputs if not outputs[name]],
        ),
        "few_readings": (
            f"These have under {_FEW_READINGS} readings, so intervals that rest on them are rough",
            [
                name
                for name, count in counts.items()
                if count < min(_FEW_READINGS, len(design.values) / 2)
            ],
        ),
        "rare_states": (
            "These inputs seldom leave one value, and doing so is taken as normal",
            [features[own].column for own in learner.study.rare_states if not features[own].lag],
        ),
    }
    for code, (message, columns) in found.items():
        if columns:
            yield Notice(code=code, message=f"{message}: {listing(columns)}.", columns=columns)


def _of_the_spec(design: Design) -> Iterator[Notice]:
    for column, values in design.unmatched.items():
        message = f"`select` names {listing(values)}, which column {column!r} does not hold."
        yield Notice(code="unmatched_values", message=message, columns=[column])
    for block in design.spec.blocks:
        if block.lags and block.name not in design.layout.spans:
            message = f"Block {block.name!r} is never an input, so its lags are not used."
            yield Notice(code="unused_lags", message=message)


def _of_results(design: Design, trained: list[TrainedStage]) -> Iterator[Notice]:
    """One mistyped result can ruin an output, and the monitor sees only inputs."""
    latest = {name: own for own in trained for name in own.errors}
    for name, stage in latest.items():
        errors, rows = stage.errors[name], stage.comparison[stage.method][0].trial.rows
        if np.isnan(errors).all():
            continue
        sizes = np.abs(errors - np.nanmedian(errors))
        is_wild = (sizes > _WILD_ERROR * np.nanmedian(sizes)) & (
            sizes**2 > 0.1 * np.nansum(sizes**2)
        )
        if is_wild.any():
            yield Notice(
                code="abnormal_results",
                message=f"{name!r} is far from its prediction in rows "
                f"{listing(design.row_numbers[rows[is_wild]].tolist())}, enough to sway the fit. "
                "If those results are wrong, put the rows in `exclude_rows`.",
                columns=[name],
            )


def _of_a_stage(design: Design, trained: TrainedStage) -> Iterator[Notice]:
    spec, stage = design.spec, trained.stage.number
    if spec.components and (found := trained.components) < spec.components:
        yield Notice(
            code="components_reduced",
            message=f"Stage {stage} has rank for {found} of the {spec.components} components.",
        )
    for solution in filter(None, [*trained.solutions, trained.description]):
        unsettled = [a for a, c in enumerate(solution.fit.convergence, 1) if not c.converged]
        if unsettled:
            cap = solution.fit.convergence[unsettled[0] - 1].iterations
            yield Notice(
                code="not_converged",
                message=f"At stage {stage}, components {listing(unsettled)} did not converge in "
                f"{cap} iterations. Raise `max_iterations` or `tolerance`, or use fewer.",
            )
    if count := len(trained.calibration.abnormal):
        yield Notice(
            code="abnormal_rows",
            message=f"At stage {stage}, {count} training rows look abnormal. If they were not "
            "normal operation, put them in `exclude_rows` and train again for tighter limits.",
        )
