"""Widens a mode's MEWMA charts for the small differences between one visit and the next.

An average takes the noise out of such a difference, and would alarm on it for the whole visit.
"""

from dataclasses import replace

import numpy as np

from engine.data.training_set import TrainingSet
from engine.fitted.mewma import MewmaModel
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, evenly, principal_axes, zero_filled

_FEWEST_VISITS = 3
_LONG_RUN = 1000  # rows
_SHORTEST_VISIT = 10  # rows
_MOST_FEATURES = 32
_MARGIN = 2.5  # on a variance that rests on few visits


def across_visits(
    model: MewmaModel, data: TrainingSet, stage: Stage, visits: list[Indices]
) -> MewmaModel | None:
    """`visits` has the rows of each. After only a few short ones, the fault flag must serve."""
    if len(visits) < _FEWEST_VISITS and len(data.grades) < _LONG_RUN:
        return None
    features = model.features[stage.scale.spread[model.features] > 0]
    features = features[evenly(len(features), _MOST_FEATURES)]
    scale, long = stage.scale.of(features), [own for own in visits if len(own) >= _SHORTEST_VISIT]
    rows = [zero_filled(scale.standardise(data.cells(r, features), data.grades[r])) for r in long]
    variance = _MARGIN * _between(rows) if len(rows) > 1 else 0.0
    widened = (
        replace(each, limit=each.limit * (1 + variance * each.span)) for each in model.charts
    )
    return replace(model, charts=tuple(widened))


def _between(visits: list[Array]) -> float:
    """The variance of the visits' levels, as a share of the variance within a visit.

    The difference between a visit's halves shows how much its mean varies by chance. The median
    over the principal components leaves out the few that drift, which the slow features follow.
    """
    within = np.vstack([rows - rows.mean(axis=0) for rows in visits])
    squares, axes = principal_axes(within, within.shape[1])
    whitening = axes * np.sqrt(len(within) / squares)
    halves = [[half.mean(axis=0) for half in np.array_split(rows, 2)] for rows in visits]
    first, second = np.transpose(np.array(halves) @ whitening, (1, 0, 2))
    by_chance = np.mean((first - second) ** 2, axis=0) / 4
    excess = np.var((first + second) / 2, axis=0, ddof=1) - by_chance
    return max(float(np.median(excess)), 0.0) if len(excess) else 0.0
