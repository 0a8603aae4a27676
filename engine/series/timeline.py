"""A history's inputs as running sums, so that the mean over any window is one subtraction."""

from copy import copy

import numpy as np

from engine.data.training_set import TrainingSet
from engine.fitted.series import Throughput, Window
from engine.numerics.arrays import Array, Indices, evenly, principal_axes, rows_of
from engine.numerics.threads import in_threads
from engine.series.clock import Clock
from engine.series.inputs import Inputs, steps_to_hold, with_held
from engine.series.lags import Design, Lags
from engine.series.target import Target

# Beyond this many inputs, the widest blocks are reduced to their principal components.
_MOST_COLUMNS = 400
_FEWEST_COMPONENTS = 20
_SAMPLE_ROWS = 2000
_SUMMED_AT_ONCE = 1000  # rows
_MOST_LEVELLED_GRADES = 16  # the Kalman covariance grows with the square of this
_SELECTED = 10.0  # the factor on a selected tag's column, which cuts its penalty to a hundredth


class Timeline:
    """Rows are in the clock's order. Before a run, the inputs are taken to equal its first row.

    It starts with the process blocks. An intermediate result is added once it can be predicted.
    """

    def __init__(
        self, data: TrainingSet, clock: Clock, inputs: Inputs, throughput: Throughput | None
    ) -> None:
        self.clock = clock
        self.inputs = inputs
        self.ages = clock.ages(_rates(data, clock, throughput))
        self.grades = data.grades[clock.rows]
        self.grades_with_bias, self.carries_grade = _latest_grades(self.grades), False
        # Runs are joined end to end. A lag takes its last row, or the previous one if it has none.
        advances = np.diff(self.ages, prepend=0)
        advances[clock.starts] = 1
        self.ticks = np.cumsum(advances) - 1
        self._row_at = np.searchsorted(self.ticks, np.arange(self.ticks[-1] + 1), "right") - 1
        self.holds = np.zeros(len(inputs.features))
        self._sums: dict[str, Array] = {}
        self._reduced: dict[str, tuple[Array, Array]] = {}  # a wide block's basis, and its sums
        blocks = [name for name, span in inputs.spans.items() if span.start < inputs.process_count]
        list(in_threads(lambda block: self.add(block, self._read(data, block)), blocks))

    def add(self, block: str, rows: Array) -> None:
        """`rows` are the block's standardised inputs, without gaps."""
        self._sums[block] = _running_sums(rows_of(rows, self._row_at))
        most = max(_MOST_COLUMNS // len(self.inputs.spans), _FEWEST_COMPONENTS)
        if len(self.inputs.features) > _MOST_COLUMNS and rows.shape[1] > most:
            basis = principal_axes(rows[evenly(len(rows), _SAMPLE_ROWS)], most)[1]
            self._reduced[block] = basis, self._sums[block] @ basis

    def with_grade_carried(self) -> "Timeline":
        """A copy in which a grade change has the same lags as any other change of the inputs."""
        other = copy(self)
        other.carries_grade, other._sums, other._reduced = True, {}, {}
        for block, sums in self._sums.items():
            offsets = self.inputs.grade_offsets[:, self.inputs.spans[block]]
            other._sums[block] = _running_sums(offsets[self.grades[self._row_at]])
            other._sums[block] += sums
        for block, (basis, _) in self._reduced.items():
            other._reduced[block] = basis, other._sums[block] @ basis
        return other

    def unreduced(self) -> "Timeline":
        """A copy in which every block has a column for each of its inputs."""
        other = copy(self)
        other._reduced = {}
        return other

    def width(self, design: Design) -> int:
        return sum(self._sums_of(lags).shape[1] for lags in design)

    def columns(self, rows: Indices, design: Design) -> Array:
        """The design's regressors for these rows, as rows x columns."""
        columns, start = np.empty((len(rows), self.width(design))), 0
        for lags in design:
            sums = self._sums_of(lags)
            means = [self._total(rows, sums, w) * _weight(lags, w) for w in lags.windows]
            columns[:, start : (start := start + sums.shape[1])] = sum(means[1:], means[0])
        return columns

    def owners(self, design: Design) -> Indices:
        """The input behind each column of an unreduced timeline."""
        every = np.arange(len(self.inputs.features))
        found = (every[self.inputs.spans[lags.block]][_tags(lags)] for lags in design)
        return np.concatenate([every[:0], *found])

    def masses(self, design: Design) -> Array:
        """The sum of each column's weights over its lags."""
        sums = [_SELECTED if lags.is_selected else 1.0 for lags in design]
        return np.repeat(sums, [self.width((lags,)) for lags in design])

    def future_terms(self, rows: Indices, design: Design, lead: int) -> tuple[Array, Array]:
        """What the lags below `lead` add to the columns: actual, and with inputs held at `lead`."""
        both, start = np.zeros((2, len(rows), self.width(design))), 0
        for lags in design:
            sums = self._sums_of(lags)
            actual, held = both[:, :, start : (start := start + sums.shape[1])]
            for window in (window for window in lags.windows if window.first < lead):
                near = window._replace(last=min(window.last, lead - 1))
                share = _weight(lags, window)
                actual += share * self._total(rows, sums, near)
                held += share * near.width * self._total(rows, sums, Window(lags.block, lead, lead))
        return both[0], both[1]

    def detrended(self, target: Target, design: Design) -> tuple[Array, Array]:
        """The detrended columns and results, ready for a fit."""
        return target.detrended(self.columns(target.rows, design)), target.detrended(target.results)

    def lagged_sums(self, rows: Indices, weights: Array, block: str, lags: int) -> Array:
        """Returns lags + 1 rows. Row a less row b is the weighted sum over lags a to b - 1."""
        sums, ticks = self._sums_of(Lags(block, 0, 0)), self.ticks[rows]
        total = np.zeros((lags + 1, sums.shape[1]))  # the longest lag first, as time runs
        for end, age, weight in zip(ticks + 1, self.ages[rows], weights, strict=True):
            before = max(lags - age - 1, 0)  # lags that reach before the run began
            total[before:] += weight * sums[end - lags + before : end + 1]
            total[:before] += weight * sums[end - lags + before]
        return total[::-1]

    def lagged_squares(self, rows: Indices, weights: Array, block: str, lags: int) -> Array:
        """Returns lags x inputs x the columns of `weights`: weighted sums of squared inputs."""
        sums = self._sums[block]
        total = np.zeros((lags, self._sums[block].shape[1], weights.shape[1]))
        for start in range(0, len(rows), count := max(_SUMMED_AT_ONCE**2 // total.size, 1)):
            some = rows[start : start + count]
            ticks = self.ticks[some] - np.minimum(np.arange(lags)[:, None], self.ages[some])
            squares = np.square(sums.take(ticks + 1, 0) - sums.take(ticks, 0))
            total += squares.swapaxes(1, 2) @ weights[start : start + count]
        return total

    def unreduced_weights(self, design: Design, weights: Array) -> Array:
        """Converts weights on a design's columns to weights on those of an unreduced timeline."""
        parts, start = [weights[:0]], 0
        for lags in design:
            part = weights[start : (start := start + self.width((lags,)))]
            is_reduced = lags.tag is None and lags.block in self._reduced
            parts.append(self._reduced[lags.block][0] @ part if is_reduced else part)
        return np.concatenate(parts)

    def in_windows(self, design: Design, weights: Array) -> tuple[tuple[Window, ...], Array]:
        """Converts weights on an unreduced timeline's columns to weights on windows' means."""
        found: dict[Window, Array] = {}
        start = 0
        for lags in design:
            part = weights[start : (start := start + self.width((lags,)))]
            for window in lags.windows:
                empty = np.zeros((self._sums[lags.block].shape[1], weights.shape[1]))
                found.setdefault(window, empty)[_tags(lags)] += (
                    part * _weight(lags, window) * window.width
                )
        return tuple(found), np.vstack([weights[:0], *found.values()])

    def _sums_of(self, lags: Lags) -> Array:
        if lags.tag is None and lags.block in self._reduced:
            return self._reduced[lags.block][1]
        return self._sums[lags.block][:, _tags(lags)]

    def _total(self, rows: Indices, sums: Array, window: Window) -> Array:
        ticks = self.ticks[rows]
        began = ticks - self.ages[rows]
        end, start = (np.maximum(ticks - lag, began) for lag in (window.first - 1, window.last))
        total = sums[end]
        total -= sums[start]
        if len(early := np.flatnonzero(end - start < window.width)):
            lacking = window.width - (end - start)[early, None]
            total[early] += lacking * (sums[began[early] + 1] - sums[began[early]])
        return np.asarray(total)

    def _read(self, data: TrainingSet, block: str) -> Array:
        """A process block's standardised and imputed inputs."""
        span = self.inputs.spans[block]
        features, scale = self.inputs.features[span], self.inputs.scale.of(span)
        rows = scale.standardise(data.cells(self.clock.rows, features), self.grades)
        for index, column in enumerate(rows.T):
            hold = self.holds[span.start + index] = steps_to_hold(column, self.ticks)
            if data.gappy[features[index]]:
                column[:] = with_held(column, self.ticks, self.ages, hold)
        return self.inputs.covariances[block].complete(rows)


def _tags(lags: Lags) -> slice:
    return slice(None) if lags.tag is None else slice(lags.tag, lags.tag + 1)


def _weight(lags: Lags, window: Window) -> float:
    """That of each of the window's lags in the column."""
    return (_SELECTED if lags.is_selected else 1.0) / (window.width * len(lags.windows))


def _rates(data: TrainingSet, clock: Clock, throughput: Throughput | None) -> Array | None:
    """The lags that pass in a step, at each row. A missing flow is the last one."""
    if not throughput:
        return None
    rates = throughput.rates(data.values[clock.rows, throughput.feature])
    last = np.maximum.accumulate(np.where(np.isnan(rates), 0, np.arange(len(rates))))
    return np.nan_to_num(rates[last], nan=1.0)


def _running_sums(rows: Array) -> Array:
    sums = np.zeros((len(rows) + 1, rows.shape[1]))
    for start in range(0, len(rows), _SUMMED_AT_ONCE):  # NumPy walks down one column at a time
        part = sums[start : start + _SUMMED_AT_ONCE + 1]
        part[1:] = rows[start : start + _SUMMED_AT_ONCE]
        np.cumsum(part, axis=0, out=part)
    return sums


def _latest_grades(grades: Indices) -> Indices:
    """The grades that get their own bias: the most recent, as the likeliest to be made next."""
    found, since = np.unique(grades[::-1], return_index=True)
    return np.sort(found[np.argsort(since)[: _MOST_LEVELLED_GRADES if len(found) > 1 else 0]])
