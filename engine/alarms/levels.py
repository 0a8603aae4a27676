"""Following the directions in which a plant wanders, without following a fault."""

from typing import NamedTuple

import numpy as np

from engine.fitted.watch import LEVEL_DELAY, Wander
from engine.numerics.arrays import Array

_JUMP = 5  # standard deviations


class Levels(NamedTuple):
    """With no age they are unknown, and are found anew from the coming steps."""

    recent: tuple[Array, ...] = ()  # one for each of the last steps, the oldest first
    age: float = 0.0
    is_held: bool = False  # where they were before the jump for which an alarm stands

    @property
    def is_settled(self) -> bool:
        return self.age >= LEVEL_DELAY

    def unknown(self) -> "Levels":
        return Levels(self.recent)

    def found_from(self, position: Array, wander: Wander, stride: float) -> "Levels":
        """Until they are settled, they are the mean so far. A jump, or a spike, starts it again."""
        if not self.age or self.has_jumped(position, wander, stride):
            return Levels((position,), stride)
        gains = np.maximum(_gains(wander, stride), stride / (self.age + stride))
        return self._moved(position, gains, stride)

    def followed_to(self, position: Array, wander: Wander, stride: float) -> "Levels":
        return self._moved(position, _gains(wander, stride), stride)

    def has_jumped(self, position: Array, wander: Wander, stride: float) -> bool:
        usual = _JUMP * max(stride, 1) ** 0.5 * wander.spreads
        natural = np.maximum(usual, wander.natural_leaps(position))
        return bool((np.abs(position - self.recent[-1]) > natural).any())

    def _moved(self, position: Array, gains: Array, stride: float) -> "Levels":
        level, age = self.recent[-1], self.age + stride
        level = level + gains * (position - level)
        earlier = self.recent if int(age) > int(self.age) else self.recent[:-1]
        return Levels((*earlier, level)[-max(round(LEVEL_DELAY / max(stride, 1)), 1) :], age)


def _gains(wander: Wander, stride: float) -> Array:
    return wander.gains if stride == 1 else 1 - (1 - wander.gains) ** stride
