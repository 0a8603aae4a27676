"""Where each reading goes. Readings become features by filters and lags; models see features."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.data.filters import Filters
from engine.numerics.arrays import Array
from engine.spec.network import Network
from engine.spec.schema import Block, Spec

# Squares and products of anything smaller stay finite.
LARGEST_READING = 1e100


class Feature(NamedTuple):
    column: str
    block: str
    lag: int

    def __str__(self) -> str:
        return f"{self.column}[t-{self.lag}]" if self.lag else self.column


@dataclass(frozen=True)
class Segment:
    """One block at one lag."""

    block: Block
    lag: int
    filters: Filters
    readings: slice
    features: slice


class Layout:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.network = Network(spec)
        self.readings: list[Feature] = []
        self.features: list[Feature] = []
        self.segments: list[Segment] = []
        self.spans: dict[str, slice] = {}  # each block's features, at all its lags
        for block in self.network.inputs:
            filters, first = Filters(block), len(self.features)
            for lag in range(block.lags + 1):
                readings = _extend(self.readings, block.columns, block.name, lag)
                features = _extend(self.features, filters.names, block.name, lag)
                self.segments.append(Segment(block, lag, filters, readings, features))
            self.spans[block.name] = slice(first, len(self.features))
        self.columns = [reading.column for reading in self.readings if not reading.lag]
        self.lags = max(segment.lag for segment in self.segments)
        current = (s for s in self.segments if not s.lag and s.block.role == "process")
        # The features that the process blocks' present readings give.
        self.sensors = np.concatenate([np.arange(len(self.features))[s.features] for s in current])
        self.is_filtered = any(segment.filters for segment in self.segments)

    def width(self, stage: int) -> int:
        """How many features the stage knows. They are the leading ones."""
        return self.spans[self.network.known(stage)[-1].name].stop  # type: ignore[no-any-return]

    def known_readings(self, stage: int) -> int:
        """How many of the readings those come from. They too are the leading ones."""
        return sum(len(b.columns) * (b.lags + 1) for b in self.network.known(stage))

    def known_spans(self, stage: int) -> dict[str, slice]:
        return {block.name: self.spans[block.name] for block in self.network.known(stage)}

    def position(self, column: str) -> int:
        """Where an unfiltered column's current reading stands among the features."""
        return next(i for i, f in enumerate(self.features) if (f.column, f.lag) == (column, 0))

    def sources(self, features: Iterable[int]) -> list[str]:
        """The columns that those features come from: for a filtered block, all of its own."""
        filtered = {s.block.name: s.block.columns for s in self.segments if s.filters}
        found = (self.features[index] for index in features)
        return list(dict.fromkeys(c for f in found for c in filtered.get(f.block, [f.column])))

    def features_of(self, readings: Array) -> Array:
        """Of one sample, or of samples x readings."""
        if not self.is_filtered:
            return readings
        rows = np.atleast_2d(readings)
        features = np.hstack([s.filters.apply(rows[:, s.readings]) for s in self.segments])
        return features.reshape(*readings.shape[:-1], -1)


def _extend(features: list[Feature], columns: list[str], block: str, lag: int) -> slice:
    features += [Feature(column, block, lag) for column in columns]
    return slice(len(features) - len(columns), len(features))
