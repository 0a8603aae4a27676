"""Columns that nearly always have one value, such as a standby pump's state.

Their rare value lies many standard deviations out, yet belongs to normal operation. Control limits
wide enough to accept it would miss faults in every other column.
"""

import numpy as np

from engine.data.training_set import RARE, TrainingSet
from engine.numerics.arrays import Array

_FEWEST_EVENTS = 3


def rare_states(data: TrainingSet) -> dict[int, float]:
    """Maps each such feature to the share of rows in which it leaves its usual value."""
    if data.spec.limits == "textbook":
        return {}
    found = {}
    for feature, usual in data.resting_values.items():
        readings = data.values[:, feature]
        is_unusual = readings[~np.isnan(readings)] != usual
        share = float(is_unusual.mean())
        # A rarer state fits within the allowed false alarm rate, and deserves an alarm.
        if (1 - data.spec.confidence) / 2 <= share < RARE and is_unusual.sum() >= _FEWEST_EVENTS:
            found[feature] = share
    return found


def with_states_balanced(rows: Array, states: dict[int, float]) -> Array:
    """Adds rows that give each state the variance it would have if it were on half the time.

    The rows follow the state's regression on the other columns, so residual variances do not grow.
    """
    added = []
    for feature, share in states.items():
        if feature < rows.shape[1] and (size := np.linalg.norm(rows[:, feature])):
            excess = 0.25 / (share * (1 - share)) - 1
            added.append(excess**0.5 / size * rows[:, feature] @ rows)
    return np.vstack([rows, *added]) if added else rows
