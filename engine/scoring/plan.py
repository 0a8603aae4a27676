"""A sample whose adjustable columns are still open, and what any settings of them would give."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from engine.errors import SampleError
from engine.numerics.arrays import Array
from engine.scoring.answers import Score
from engine.scoring.readings import Readings
from engine.scoring.results import Estimate, Values
from engine.scoring.scorer import Scorer
from engine.scoring.view import View

Range = tuple[float | None, float | None]


class Plan:
    """Settings are counted in standard deviations from their means in the history.

    A tag that only formulas use has neither, so the middle and a quarter of its bounds serve.
    """

    def __init__(
        self,
        scorer: Scorer,
        ranges: Mapping[str, Range],
        values: Values,
        grade: str | None,
        history: Sequence[Values],
    ) -> None:
        layout, spec = scorer.layout, scorer.layout.spec
        self._scorer, self._sample, self._names = scorer, (values, grade, history), list(ranges)
        given = scorer.reader.read(values, grade, history)
        self.grade, self._given = given.grade, given
        self._limits = np.array([_within(n, each, scorer) for n, each in ranges.items()]).T
        own = [name for name in ranges if name in layout.columns]
        self._is_feature = np.isin(self._names, own)
        self._features = [layout.position(name) for name in own]
        self._readings = [i for i, r in enumerate(layout.readings) if r.column in own and not r.lag]
        calculated = (name for name in layout.columns if name in spec.calculated)
        self._has_formulas = not ranges.keys().isdisjoint(
            spec.formulas.used_by(calculated) - {*spec.calculated}
        )
        scale = scorer.prepared(self.grade.submodel, scorer.stages[-1]).stage.scale
        with np.errstate(invalid="ignore"):
            self._centre, self._spread = self._limits.mean(axis=0), np.ptp(self._limits, axis=0) / 4
        self._centre[self._is_feature] = scale.centres[self.grade.index, self._features]
        self._spread[self._is_feature] = scale.spread[self._features]
        for name, spread, is_feature in zip(ranges, self._spread, self._is_feature, strict=True):
            if not np.isfinite(spread):
                raise SampleError(f"{name!r} acts through a formula, and needs both bounds.")
            if not spread and is_feature and name not in self.grade.unmeasured:
                raise SampleError(f"{name!r} was constant in training, so its effect is unknown.")
        self._spread[self._spread == 0] = 1.0
        with np.errstate(over="ignore"):
            self.bounds = (self._limits - self._centre) / self._spread
        self.usual = self._read(self._centre)
        self.view = scorer.build_view(self.grade.submodel, None, self.usual.absent, True)

    def settings(self, standardised: Array) -> Array:
        return np.asarray(np.clip(self._centre + standardised * self._spread, *self._limits))

    def at(self, standardised: Array) -> Readings | None:
        """None if a formula has no value there."""
        found = self._read(self._centre + standardised * self._spread)
        return found if found.absent == self.usual.absent else None

    def estimates(self, readings: Readings) -> dict[str, Estimate]:
        one = self.view.evaluate(readings.features, self.grade.index)
        return self.view.prepared.predictor.at_rest(self.view, one, False)

    def modes(self) -> list[int | None]:
        """The modes whose limits may be kept, the likeliest by what is not adjustable first."""
        if not (modes := self._scorer.modes_of(self.view)):
            return [None]
        features = self.usual.features.copy()
        features[self._features] = np.nan
        return [*modes.likeliest_first(self.view.stage.number, features, self.grade.index)]

    def monitor(self, mode: int | None) -> View:
        modes = self._scorer.modes
        return modes.view(self.view, mode) if modes and mode is not None else self.view

    def score(self, readings: Readings, mode: int | None) -> Score:
        one, modes = self.view.evaluate(readings.features, self.grade.index), self._scorer.modes
        in_mode = modes.at(self.view, one, mode) if modes and mode is not None else None
        return Score.of(readings, self.view, one, in_mode=in_mode)

    def is_linear(self, outputs: Iterable[str]) -> bool:
        spec = self._scorer.layout.spec
        return not (self._has_formulas or spec.nonlinear or spec.ranges.keys() & outputs)

    def _read(self, settings: Array) -> Readings:
        found, (values, grade, history) = self._given, self._sample
        if self._has_formulas:
            named = dict(zip(self._names, settings.tolist(), strict=True))
            raw = {n: v for n, v in named.items() if n not in self._scorer.layout.spec.calculated}
            found = self._scorer.reader.read({**values, **raw}, grade, history)
        features, absent = found.features.copy(), np.frombuffer(found.absent, dtype=bool).copy()
        features[self._features], absent[self._readings] = settings[self._is_feature], False
        return replace(found, features=features, absent=absent.tobytes())


def _within(name: str, bounds: Range, scorer: Scorer) -> tuple[float, float]:
    """The caller's bounds, and no farther than the column's range."""
    possible = scorer.layout.spec.ranges.get(name)
    ends = [bounds, (possible.lower, possible.upper) if possible else (None, None)]
    lowers, uppers = np.array(ends, dtype=float).T
    lower, upper = np.fmax.reduce([*lowers, -np.inf]), np.fmin.reduce([*uppers, np.inf])
    if lower > upper:
        raise SampleError(f"The bounds of {name!r} lie outside its range in the spec.")
    return float(lower), float(upper)
