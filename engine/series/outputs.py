"""Gives a trained stage the cross-validated errors of its responses."""

from dataclasses import replace

import numpy as np

from engine.data.training_set import TrainingSet
from engine.scoring.output_scales import OutputScale
from engine.series.aligned import RIDGE
from engine.series.learning import TrainedDynamics
from engine.training.stages import with_outputs
from engine.training.trained import TrainedOutput, TrainedStage


def with_responses(
    data: TrainingSet, trained: TrainedStage, found: TrainedDynamics
) -> TrainedStage:
    """The errors are those without any bias update, as when a table is scored."""
    own = found.at(trained.stage.number)
    rows = [found.clock.rows[each.fit.target.rows] for each in own]
    tested, outputs = np.unique(np.concatenate([np.arange(0), *rows])), {}
    for each, own_rows in zip(own, rows, strict=True):
        fit, name, drift = each.fit, each.response.output, each.response.drift
        linear = replace(fit, nonlinear=None).held_out(fit.target.rows)[0]
        numbers = np.full((4, len(tested)), np.nan)
        if part := fit.nonlinear:
            found_numbers = part.fit.held_out, part.fit.fitted, linear, part.fit.spreads
        else:
            found_numbers = linear, fit.predict(fit.target.rows)[0], linear, np.ones(len(linear))
        numbers[:, np.searchsorted(tested, own_rows)] = found_numbers
        outputs[name] = TrainedOutput.of(
            OutputScale.of(name, data.spec, found.logarithms),
            data.values[tested, data.names.index(name)],
            numbers[:3],
            drift.quantile * drift.variance**0.5 * numbers[3],
            part.fit if part else None,
        )
    methods = [each.description.fit.task.method for each in own if each.description]
    method = max(methods, key=methods.count, default=RIDGE if own else trained.method)
    fits = [each.description.fit for each in own if each.description]
    changed = replace(trained, method=method, comparison={method: []}, fits=fits, tested=tested)
    return with_outputs(data, changed, outputs)
