"""A control chart for single rows, on two signals: a tag's level and its jump from recent rows."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from engine.fitted.batches import Band, interpolate
from engine.numerics.arrays import Array, Indices, ratio

LEVEL, JUMP = range(2)
WINDOWS = 1, 2, 4
LAGS = max(WINDOWS)


class Offsets(NamedTuple):
    """Arrays of rows x tags. `centres` and `tolerances` have one such array for each signal."""

    distances: Array  # from the grade's normal trajectory
    centres: Array  # where the reading was expected
    tolerances: Array  # the allowance for timing, to which the control limit is added
    inflation: Array  # the factor on a jump's spread when earlier readings are missing


class BandChart:
    """A recipe step may come a row early or late, so the band widens where the trajectory moves."""

    def __init__(self, band: Band) -> None:
        self.band, normal = band, np.nan_to_num(band.normal)
        high, low = (extreme(normal, 3, axis=1) for extreme in (maximum_filter1d, minimum_filter1d))
        self.middle, self.tolerance = (high + low) / 2 + 0 * band.normal, (high - low) / 2
        bends = np.zeros_like(normal)
        bends[:, 1:-1] = np.abs(np.diff(normal, 2, axis=1))
        self._bends = maximum_filter1d(bends, 5, axis=1)

    def offsets(
        self, values: Array, cells: Array, grades: Indices | int, ages: Indices, recent: Array
    ) -> Offsets:
        """`recent` holds the distances of the previous `LAGS` rows."""
        normal, middle, tolerance, bends = (
            interpolate(curves, cells, grades)
            for curves in (self.band.normal, self.middle, self.tolerance, self._bends)
        )
        distances, windows = values - normal, self.band.windows
        recent_mean, counts = means_before(distances, ages, recent, windows)
        inflation = np.sqrt((1 + ratio(1.0, counts)) / (1 + 1 / windows))
        centres = np.array([middle, normal + recent_mean])
        return Offsets(distances, centres, np.array([tolerance, bends]), inflation)

    def spreads(self, cells: Array, offsets: Offsets) -> Array:
        """The standard deviations at these grid positions, as signals x rows x tags."""
        spreads = self.band.spreads[:, np.rint(cells).astype(np.int64)]
        spreads[JUMP] *= offsets.inflation
        return spreads

    def reaches(
        self, middle: Array, tolerance: Array, spreads: Array, widening: Array | float = 1.0
    ) -> Array:
        """How far a level may pass its tolerance, as (below, above) x rows x tags. `widening` is an
        accepted shift's factor, which the spreads hold already. It widens the fences too."""
        reach = self.band.limits[LEVEL] * spreads
        if (fences := self.band.fences) is None:
            return np.array([reach, reach])
        room = (np.array([middle - fences[0], fences[1] - middle]) - tolerance) * widening
        return np.asarray(np.fmin(reach, np.where(room > 0, room, np.nan)))


def sizes(values: Array, offsets: Offsets, spreads: Array) -> Array:
    """The excess over the tolerance, in spreads, as signals x rows x tags; 0 for missing data."""
    excess = np.abs(values - offsets.centres) - offsets.tolerances
    return np.asarray(np.fmax(ratio(excess, spreads), 0))


def means_before(
    distances: Array, ages: Indices, recent: Array, windows: Indices | int
) -> tuple[Array, Array]:
    """Each tag's mean over its window of earlier rows, and the number of readings in that mean."""
    padded, count = np.vstack([recent, distances]), len(distances)
    sums, counts = np.zeros((2, *distances.shape))
    for lag in range(1, LAGS + 1):
        earlier = padded[LAGS - lag :][:count]
        is_used = (ages >= lag)[:, None] & (windows >= lag) & ~np.isnan(earlier)
        sums += np.where(is_used, earlier, 0.0)
        counts += is_used
    return ratio(sums, counts, np.nan), counts
