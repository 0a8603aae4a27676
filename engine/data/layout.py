"""The order of the readings, and of the features that filters and lags make from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.data.filters import Filters
from engine.numerics.arrays import Array
from engine.spec.classes import ClassOutputs
from engine.spec.network import Network
from engine.spec.schema import Block, Spec

# Squares and products of readings below this stay finite.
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
    def __init__(self, spec: Spec, reference_spectra: Mapping[str, Array] = {}) -> None:
        self.spec = spec
        self.network = Network(spec)
        self.readings: list[Feature] = []
        self.features: list[Feature] = []
        self.segments: list[Segment] = []
        self.spans: dict[str, slice] = {}  # each block's features, at all its lags
        for block in self.network.inputs:
            filters, first = Filters(block, reference_spectra.get(block.name)), len(self.features)
            for lag in range(block.lags + 1):
                readings = _extend(self.readings, block.columns, block.name, lag)
                features = _extend(self.features, filters.names, block.name, lag)
                self.segments.append(Segment(block, lag, filters, readings, features))
            self.spans[block.name] = slice(first, len(self.features))
        self.columns = [reading.column for reading in self.readings if not reading.lag]
        self.classes = ClassOutputs(spec)
        self.lags = max(segment.lag for segment in self.segments)
        current = (s for s in self.segments if not s.lag and s.block.role == "process")
        # These are the features of the process blocks at lag 0.
        self.sensors = np.concatenate([np.arange(len(self.features))[s.features] for s in current])
        self.is_filtered = any(segment.filters for segment in self.segments)

    @property
    def reference_spectra(self) -> dict[str, Array]:
        """What MSC or EMSC has learnt, by block."""
        found = {segment.block.name: segment.filters.reference for segment in self.segments}
        return {name: spectrum for name, spectrum in found.items() if spectrum is not None}

    def width(self, stage: int) -> int:
        """Counts the features known at the stage. They are always the leading ones."""
        return self.spans[self.network.known(stage)[-1].name].stop  # type: ignore[no-any-return]

    def known_readings(self, stage: int) -> int:
        """Counts the readings known at the stage. They too are the leading ones."""
        return sum(len(b.columns) * (b.lags + 1) for b in self.network.known(stage))

    def known_spans(self, stage: int) -> dict[str, slice]:
        return {block.name: self.spans[block.name] for block in self.network.known(stage)}

    def position(self, column: str) -> int:
        """Returns the index of the feature that is an unfiltered column's current reading."""
        return next(i for i, f in enumerate(self.features) if (f.column, f.lag) == (column, 0))

    def sources(self, features: Iterable[int]) -> list[str]:
        """Names the columns behind those features. A filtered feature names its whole block."""
        filtered = {s.block.name: s.block.columns for s in self.segments if s.filters}
        found = (self.features[index] for index in features)
        return list(dict.fromkeys(c for f in found for c in filtered.get(f.block, [f.column])))

    def features_of(self, readings: Array) -> Array:
        """Applies the filters to one sample's readings, or to samples x readings."""
        if not self.is_filtered:
            return readings
        rows = np.atleast_2d(readings)
        features = np.hstack([s.filters.apply(rows[:, s.readings]) for s in self.segments])
        return features.reshape(*readings.shape[:-1], -1)


def _extend(features: list[Feature], columns: list[str], block: str, lag: int) -> slice:
    features += [Feature(column, block, lag) for column in columns]
    return slice(len(features) - len(columns), len(features))
