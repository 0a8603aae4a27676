"""From a caller's names and values to the model's vector of readings."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from engine.data.layout import LARGEST_READING, Layout
from engine.errors import SampleError
from engine.numerics.arrays import Array
from engine.scoring.results import Caution, caution
from engine.spec.names import Names

Values = Mapping[str, float | None]

_MOST_REMEMBERED_NAMES = 10_000
_MOST_SUGGESTIONS = 2_000  # pairs of names to compare


class Naming(NamedTuple):
    """What one list of caller's names means."""

    renamed: dict[str, str]  # the caller's name -> the model's, where they differ
    ignored: list[str]
    cautions: list[Caution]


class Reader:
    def __init__(self, layout: Layout) -> None:
        self._layout, spec = layout, layout.spec
        self._names = Names([*spec.measurements, *filter(None, [spec.grade_column])])
        self._inputs = [reading.column for reading in layout.readings if not reading.lag]
        sentinels = (spec.sentinels_of(reading.column) for reading in layout.readings)
        self._sentinels = [np.array(each) for each in zip_longest(*sentinels, fillvalue=np.nan)]
        # Callers send the same names every time.
        self._remembered = lru_cache(maxsize=64)(self._interpret)

    def naming(self, values: Values) -> Naming:
        names = tuple(values)
        return (self._remembered if len(names) < _MOST_REMEMBERED_NAMES else self._interpret)(names)

    def in_own_names(self, values: Values, naming: Naming | None = None) -> Values:
        renamed = (naming or self.naming(values)).renamed
        return {renamed.get(name, name): v for name, v in values.items()} if renamed else values

    def vector(
        self, values: Values, history: Sequence[Values], unusable: Collection[str]
    ) -> tuple[Array, bytes]:
        """The readings with NaN in the gaps, and the mask of those as a key."""
        if self._layout.lags:
            earlier = [self.in_own_names(row) for row in history[: -self._layout.lags - 1 : -1]]
            rows = [values, *earlier, *[{}] * self._layout.lags]
            listed = [rows[lag].get(column) for column, _, lag in self._layout.readings]
        else:
            listed = list(map(values.get, self._inputs))
        try:
            vector = np.array(listed, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise self._refusal(listed) from None
        if unusable:
            vector[[reading.column in unusable for reading in self._layout.readings]] = np.nan
        for sentinel in self._sentinels:
            vector[vector == sentinel] = np.nan
        if True in (np.abs(vector) > LARGEST_READING).tobytes():  # `any` takes far longer
            raise self._refusal(listed)
        return vector, np.isnan(vector).tobytes()

    def _refusal(self, listed: list[float | None]) -> SampleError:
        reading, value = next(
            (reading, value)
            for reading, value in zip(self._layout.readings, listed, strict=True)
            if value is not None
            and (not isinstance(value, int | float | np.number) or abs(value) > LARGEST_READING)
        )
        return SampleError(
            f"The reading of {str(reading)!r} is {value!r:.40}; it must be a number within "
            f"±{LARGEST_READING:g}, or null."
        )

    def _interpret(self, names: tuple[str, ...]) -> Naming:
        matched: dict[str, str] = {}
        ignored = []
        for name in names:
            own = self._names.find(name)
            if own is None:
                ignored.append(name)
            elif matched.setdefault(own, name) != name:
                raise SampleError(f"{matched[own]!r} and {name!r} are both readings of {own!r}.")
        renamed = {name: own for own, name in matched.items() if name != own}
        unnamed = [name for name in self._inputs if name not in matched]
        cautions = []
        if len(ignored) * len(unnamed) <= _MOST_SUGGESTIONS:
            candidates = Names(unnamed)
            for name in ignored:
                if nearest := candidates.nearest(name, cutoff=0.75):
                    message = f"The model has no column {name!r}. Did you mean {nearest[0]!r}?"
                    cautions.append(caution("unknown_column", message, [name]))
        return Naming(renamed, ignored, cautions[:5])
