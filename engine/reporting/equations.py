"""A linear predictor's steady state, as an equation in raw units."""

import numpy as np

from engine.data.layout import Feature
from engine.data.standardising import Scale
from engine.data.training_set import TrainingSet
from engine.numerics.arrays import Array, ratio
from engine.predictors.transfer import Transfer
from engine.reporting.report_schemas import Equation


def equation_of(data: TrainingSet, scale: Scale, transfer: Transfer) -> Equation:
    slopes = np.zeros(len(scale.spread))
    slopes[transfer.features] = transfer.gains[:, 0]
    slopes = ratio(slopes, scale.spread)
    intercepts = transfer.intercepts[:, 0] - scale.centres @ slopes
    names: list[str] = []
    after_steps: dict[str, int] = {}
    raw: list[Array] = [slopes[:0]]
    for segment in data.layout.segments:
        features = np.arange(segment.features.start, segment.features.stop)
        if np.isin(features, transfer.features).any():
            filters, block = segment.filters, segment.block.name
            if not filters.is_linear:
                after_steps[block] = filters.normalising_steps
            names += (str(Feature(name, block, segment.lag)) for name in filters.normalised_names)
            raw.append(filters.pull_back(slopes[segment.features]))
    by_grade = dict(zip(data.grade_names, intercepts.tolist(), strict=True))
    return Equation(
        intercept=np.bincount(data.grades) @ intercepts / len(data.grades),
        grade_intercepts=by_grade if data.spec.grade_column else {},
        coefficients=dict(zip(names, np.concatenate(raw).tolist(), strict=True)),
        after_steps=after_steps,
    )
