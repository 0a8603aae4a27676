"""The fitted parameters of a batch model: the reference trajectory and the limits along it."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from engine.numerics.arrays import Array, Indices
from engine.numerics.caching import cached_property
from engine.numerics.covariance import Covariance
from engine.spec.schema import Spec


@dataclass(frozen=True)
class Phase:
    """Progress is the time since the phase began, or the indicator variable times `direction`."""

    name: str  # empty without a phase column
    visit: int  # which occurrence of the phase in a batch this is, from 1
    direction: int  # 1 or -1 as the indicator variable rises or falls; 0 if progress is time
    length: float  # the median duration
    is_required: bool  # every batch had it
    grid: Array  # evenly spaced values of progress
    normal: Array  # grid x tags: the median over all grades; NaN where a tag is not monitored
    edges: Array  # the boundaries of its parts (time slices). The last part is open-ended
    fewest: Indices  # parts x tags: the readings that a mean needs; 0 if there is no column

    @property
    def title(self) -> str:
        return self.name if self.visit == 1 else f"{self.name} ({self.visit})"

    @property
    def parts(self) -> int:
        return len(self.edges) - 1

    def part_of(self, progress: Array | float) -> Indices:
        return np.asarray(self.edges[1:-1].searchsorted(progress, "right"))

    def grid_index(self, progress: Array) -> Array:
        """Fractional indices into the grid, clipped to its ends."""
        return np.asarray(np.interp(progress, self.grid, np.arange(len(self.grid))))

    def shown(self, progress: float) -> float:
        return float(progress * (self.direction or 1))

    @cached_property
    def levels(self) -> Array:
        """The mean of the reference trajectory in each part, as parts x tags."""
        bounds = zip(self.edges[:-1], self.edges[1:], strict=True)
        points = (np.linspace(start, end, 41)[1::2] for start, end in bounds)
        return np.array([interpolate(self.normal, self.grid_index(p)).mean(axis=0) for p in points])


@dataclass(frozen=True)
class ReferenceTrajectory:
    """A time point is the index of the part that a batch is in, counted over all phases."""

    phases: tuple[Phase, ...]
    unit: str  # of time: `rows`, `seconds`, or `numbers` from the time column
    step: float  # the usual sampling interval
    longest_step: float  # after a longer interval, a row is not compared with earlier rows

    @cached_property
    def starts(self) -> list[int]:
        """Each phase's first time point, followed by the time point of a finished batch."""
        return list(accumulate((phase.parts for phase in self.phases), initial=0))

    @cached_property
    def fewest(self) -> Indices:
        """The readings that a part's mean needs, as time points x tags."""
        return np.vstack([phase.fewest for phase in self.phases])


@dataclass(frozen=True)
class Band:
    """The control limits of one phase's single rows, and of its length."""

    normal: Array  # grades x grid x tags
    spreads: Array  # signals x grid x tags: standard deviations of the level and of the jump
    limits: Array  # signals x tags, in spreads
    windows: Indices  # for each tag, the number of earlier rows that a jump is measured from
    lengths: Array  # grades x 3: the shortest, the usual and the longest
    # Since format 5.
    fences: Array | None = None  # 2 x tags: the bounds that no band passes, or NaN for none
    flatline_limits: Array | None = None  # 2 x tags: the rows that a tag may be flat, and silent


@dataclass(frozen=True)
class RunningChart:
    """The normal level and noise of each tag (its two signals) over windows of whole parts."""

    windows: Indices  # windows x 2: the time points at which each begins and is complete
    floors: Array  # each tag's resolution
    centres: Array  # grades x time points x signals x tags
    spreads: Array  # time points x signals x tags; 0 where a part is not charted
    window_spreads: Array  # windows x signals x tags: of the mean of its standardised parts
    covariances: tuple[Covariance, ...]  # of each window's standardised means
    limits: Array  # windows x 2 x signals x tags: for a mean alone, and given the others
    distance_limits: Array  # for each window's Mahalanobis distance


@dataclass(frozen=True)
class TimeVaryingLimits:
    """A stage's limits at one time point, for a batch that lacks only its future data."""

    limits: Array  # one for each statistic of its monitor
    half_widths: Array  # of its outputs' prediction intervals


@dataclass(frozen=True)
class BatchLimits:
    bands: tuple[Band, ...]  # for each phase
    time_varying: dict[tuple[int, int], TimeVaryingLimits]  # by stage and time point
    running: RunningChart | None = None  # since format 5


@dataclass(frozen=True)
class BatchModel:
    spec: Spec  # the caller's spec, before unfolding
    reference: ReferenceTrajectory
    fences: Array  # 2 x unfolded columns: the outlier bounds for soft clipping, or NaN for none


def interpolate(curves: Array, cells: Array, grades: Indices | int | None = None) -> Array:
    """Interpolates (grades x) grid x tags linearly to rows x tags. Flat curves stay exact."""
    below = cells.astype(np.int64)
    above = np.minimum(below + 1, curves.shape[-2] - 1)
    low, high = (curves[at] if grades is None else curves[grades, at] for at in (below, above))
    return np.asarray(low + (high - low) * (cells - below)[:, None])
