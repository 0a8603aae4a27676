"""What drives an output: each tag's importance, gain, dead time, step response and curve.

All are read off the predictor that runs. Where that is not linear, they are means over a sample of
the history, as in partial dependence (Friedman, 2001).
"""

from collections.abc import Iterator

import numpy as np

from engine.data.layout import Layout
from engine.data.standardising import Scale
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, evenly, ratio, rows_of
from engine.predictors.transfer import Transfer
from engine.reporting.fits import ReportRows
from engine.reporting.report_schemas import Curve, Driver, StepResponse
from engine.series.learning import TrainedDynamics

_MOST_DRIVERS = 200
_EVALUATIONS = 10_000  # about so many go into each kind of figure
_MOST_CURVES, _CURVE_POINTS = 12, 21
_BENT = 0.05  # a curve leaves its best line by this share of its height
_LEAST_FOR_A_CURVE = 0.005  # importance
_BEGUN = 0.15  # the share of its height at which a step response has clearly begun


def drivers_of(
    layout: Layout,
    stage: Stage,
    transfers: dict[str, Transfer],
    reported: ReportRows,
    in_time: TrainedDynamics | None,
) -> Iterator[tuple[str, list[Driver]]]:
    """They are those of the commonest grade."""
    grade = int(np.bincount(reported.grades).argmax())
    sample = rows_of(reported.inputs, np.flatnonzero(reported.grades == grade))
    fits = {each.response.output: each.fit for each in in_time.at(stage.number)} if in_time else {}
    for name, transfer in transfers.items():
        drivers = _Drivers(layout, stage.scale, transfer, sample, grade)
        if not in_time:
            yield name, drivers.ranked()
            continue
        effects = fits[name].effects()[fits[name].timeline.inputs.known_at(stage.number)]
        yield name, drivers.ranked(effects, in_time.clock.step_seconds)


class _Drivers:
    def __init__(
        self, layout: Layout, scale: Scale, transfer: Transfer, sample: Array, grade: int
    ) -> None:
        """`sample` has standardised, complete rows of the grade."""
        self._layout, self._transfer, self._grade = layout, transfer, grade
        self._scale = scale.of(transfer.features)
        self._inputs = rows_of(sample.T, transfer.features).T
        self._channels = self._inputs @ transfer.gains + transfer.intercepts[grade]

    def ranked(
        self, effects: Array | None = None, step_seconds: float | None = None
    ) -> list[Driver]:
        """With dynamics, `effects` are the standard deviations of the inputs' linear parts."""
        importances, found = self._importances(effects), []
        ranked = np.argsort(-importances, kind="stable")[: np.count_nonzero(importances)]
        for rank, place in enumerate(ranked[:_MOST_DRIVERS].tolist()):
            column, block, lag = self._layout.features[self._transfer.features[place]]
            lags, values, sizes = self._step_response(place, min(len(ranked), _MOST_DRIVERS))
            driver = Driver(
                column=column, block=block, lag=lag, importance=importances[place], gain=values[-1]
            )
            if effects is not None:
                driver.dead_time_steps = steps = _dead_time(lags, sizes)
                driver.dead_time_seconds = step_seconds and steps * step_seconds
                driver.step_response = StepResponse(steps=lags.tolist(), values=values.tolist())
            if rank < _MOST_CURVES and importances[place] >= _LEAST_FOR_A_CURVE:
                driver.curve = self._curve(place)
            found.append(driver)
        return found

    def _importances(self, effects: Array | None) -> Array:
        """The mean squared change of the prediction when an input takes another row's value."""
        transfer, gains = self._transfer, self._transfer.gains.copy()
        if effects is not None:  # a tag that acts only while it moves has no steady gain
            gains[:, 0] = np.copysign(effects, gains[:, 0])
        squares = gains[:, 0] ** 2
        if not transfer.is_linear:
            used = np.flatnonzero(gains.any(axis=1))
            rows = self._some(len(used))
            others = np.random.RandomState(0).permutation(len(self._inputs))[rows]
            before = transfer.outcome(channels := self._channels[rows], self._grade)
            changes = (self._inputs[others] - self._inputs[rows]).T[used, :, None]
            after = transfer.outcome(channels + changes * gains[used, None], self._grade)
            squares[used] = np.square(after - before).mean(axis=1)
        return ratio(squares, squares.sum())

    def _step_response(self, place: int, tags: int) -> tuple[Indices, Array, Array]:
        """The lags between which it is straight, its values, and its root mean square by row."""
        transfer, weights = self._transfer, self._transfer.weights[place]
        sums = np.cumsum(weights * np.diff(transfer.edges)[:, None], axis=0)
        bends = np.append((weights[1:] != weights[:-1]).any(axis=1), weights[-1].any())
        lags, sums = transfer.edges[1:][bends] - 1, sums[bends]
        if not len(lags) or lags[0]:
            lags, sums = np.append(0, lags), np.vstack([weights[:1], sums])
        changes = sums[:, :1]
        if not transfer.is_linear:
            # A step of one standard deviation, about each row's own level.
            before = self._channels[self._some(tags * len(lags))] - transfer.gains[place] / 2
            changes = transfer.outcome(before + sums[:, None], self._grade)
            changes -= transfer.outcome(before, self._grade)
        values = changes.mean(axis=1) / self._scale.spread[place]
        return lags, values, np.sqrt(np.square(changes).mean(axis=1))

    def _curve(self, place: int) -> Curve | None:
        transfer, own = self._transfer, self._inputs[:, place]
        if transfer.is_linear or len(np.unique(own)) < 3:
            return None
        levels = np.linspace(np.quantile(own, 0.005), np.quantile(own, 0.995), _CURVE_POINTS)
        rows = self._some(_MOST_CURVES * _CURVE_POINTS)
        moves = (levels[:, None] - own[rows])[..., None] * transfer.gains[place]
        values = transfer.outcome(self._channels[rows] + moves, self._grade).mean(axis=1)
        steps = np.arange(len(values))
        line = np.polyval(np.polyfit(steps, values, 1), steps)
        # A tag that acts only in a product has a level curve, in which noise would pass for a bend.
        usual = transfer.outcome(self._channels[rows], self._grade).std()
        if np.abs(values - line).max() <= _BENT * max(np.ptp(values), usual):
            return None
        readings = self._scale.centres[self._grade, place] + levels * self._scale.spread[place]
        return Curve(readings=readings.tolist(), values=values.tolist())

    def _some(self, uses: int) -> Indices:
        return evenly(len(self._inputs), max(_EVALUATIONS // max(uses, 1), 10))


def _dead_time(lags: Indices, sizes: Array) -> int:
    by_lag = np.interp(np.arange(lags[-1] + 1), lags, sizes)
    return int(np.argmax(by_lag >= _BEGUN * by_lag.max()))
