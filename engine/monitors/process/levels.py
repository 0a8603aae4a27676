"""The levels of the slow features, which follow the plant's natural drift but not a fault."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from engine.fitted.mewma import LEVEL_DELAY, SlowFeatures
from engine.numerics.arrays import Array

_JUMP = 5  # standard deviations


class SlowLevels(NamedTuple):
    """At an age of 0 the levels are unknown, and are estimated afresh from the coming steps."""

    recent: tuple[Array, ...] = ()  # one for each of the last steps, the oldest first
    age: float = 0.0
    is_held: bool = False  # at their values from before a jump, for as long as it is in alarm

    @property
    def is_settled(self) -> bool:
        return self.age >= LEVEL_DELAY

    def unknown(self) -> "SlowLevels":
        return SlowLevels(self.recent)

    def estimated_from(self, scores: Array, slow: SlowFeatures, stride: float) -> "SlowLevels":
        """Until they are settled, they are the mean so far. A jump, or a spike, starts it again."""
        if not self.age or self.has_jumped(scores, slow, stride):
            return SlowLevels((scores,), stride)
        gains = np.maximum(_gains(slow, stride), stride / (self.age + stride))
        return self._moved([scores], [gains], [stride])[0]

    def followed_to(self, scores: Array, slow: SlowFeatures, stride: float) -> "SlowLevels":
        return self._moved([scores], [_gains(slow, stride)], [stride])[0]

    def followed_through(
        self, scores: Array, slow: SlowFeatures, strides: Sequence[float]
    ) -> tuple["SlowLevels", list[Array]]:
        """Takes a row for each step. Also returns the oldest recent level before each."""
        gains = {stride: _gains(slow, stride) for stride in set(strides)}
        return self._moved(scores, map(gains.__getitem__, strides), strides)

    def has_jumped(self, scores: Array, slow: SlowFeatures, stride: float) -> bool:
        usual = _JUMP * max(stride, 1) ** 0.5 * slow.spreads
        natural = np.maximum(usual, slow.natural_jumps(scores))
        return bool((np.abs(scores - self.recent[-1]) > natural).any())

    def _moved(
        self, scores: Iterable[Array], gains: Iterable[Array], strides: Iterable[float]
    ) -> tuple["SlowLevels", list[Array]]:
        recent, age, oldest = list(self.recent), self.age, []
        for row, own, stride in zip(scores, gains, strides, strict=False):
            oldest.append(recent[0])
            level = recent[-1] if int(age + stride) > int(age) else recent.pop()
            recent.append(level + own * (row - level))
            del recent[: -LEVEL_DELAY if stride <= 1 else -max(round(LEVEL_DELAY / stride), 1)]
            age += stride
        return SlowLevels(tuple(recent), age), oldest


def _gains(slow: SlowFeatures, stride: float) -> Array:
    return slow.gains if stride == 1 else 1 - (1 - slow.gains) ** stride
