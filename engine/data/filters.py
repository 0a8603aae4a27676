"""Spectral filters. Each acts on one row at a time. MSC and EMSC first learn a reference."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from engine.errors import DataError
from engine.numerics.arrays import NEGLIGIBLE, Array, ratio
from engine.spec.schema import Block, Step

_Normalisation = Callable[[Array], Array]


class Filters:
    """A block's filters in order, and the names of the columns that come out.

    MSC and EMSC need the `reference` spectrum, or else a call of `learn`.
    """

    def __init__(self, block: Block, reference: Array | None = None) -> None:
        self.names = self.first_columns = block.columns  # the two differ after window averaging
        self.reference, self._block = reference, block.name
        self.normalising_steps = 0  # the leading steps, up to the last that is not linear
        self.normalised_names = block.columns  # the columns after those steps
        self._operators: list[sparse.csr_array | _Normalisation] = []
        for step in block.preprocessing:
            if step.kind == "savitzky_golay":
                self._operators.append(_savitzky_golay(len(self.names), step))
            elif step.kind == "window_average" and step.window:
                self._operators.append(_window_average(len(self.names), step.window))
                self.names = _window_names(self.names, step.window)
                self.first_columns = self.first_columns[:: step.window]
            elif step.is_filter:
                self._operators.append(self._normalisation(step))
                self.normalising_steps, self.normalised_names = len(self._operators), self.names

    def __bool__(self) -> bool:
        return bool(self._operators)

    @property
    def is_linear(self) -> bool:
        return not self.normalising_steps

    def apply(self, rows: Array) -> Array:
        """Filters the rows. A missing value spreads to every column that depends on it."""
        for operator in self._operators:
            rows = _applied(operator, rows)
        return rows

    def learn(self, rows: Array) -> Array:
        """Filters the training rows. Their mean at MSC or EMSC becomes the reference."""
        for operator in self._operators:
            if isinstance(operator, _ScatterCorrection) and self.reference is None:
                self.reference = _mean_spectrum(rows)
                if not operator.aim_at(self.reference):
                    raise DataError(
                        f"Block {self._block!r} has no mean spectrum with bands, which scatter "
                        "correction needs. Its readings are missing, or follow a plain baseline."
                    )
            rows = _applied(operator, rows)
        return rows

    def pull_back(self, coefficients: Array) -> Array:
        """Restates coefficients of the filtered columns on `normalised_names`."""
        for operator in reversed(self._operators[self.normalising_steps :]):
            assert isinstance(operator, sparse.csr_array)
            coefficients = operator.T @ coefficients
        return coefficients

    def _normalisation(self, step: Step) -> _Normalisation:
        if step.kind == "snv":
            return _standard_normal_variate
        correction = _ScatterCorrection(len(self.names), step.baseline_degree)
        if self.reference is not None:
            correction.aim_at(self.reference)
        return correction


class _ScatterCorrection:
    """Fits each row as a baseline plus a multiple of the reference, and undoes both (EMSC).

    The baseline is a polynomial in the channel's position. MSC is the case of degree 0.
    """

    def __init__(self, width: int, degree: int) -> None:
        powers = np.vander(np.linspace(-1, 1, width), degree + 1)
        self._baselines = np.linalg.qr(powers)[0].T.copy()  # orthonormal

    def aim_at(self, reference: Array) -> bool:
        """Returns False if the reference is no more than a baseline."""
        self._own_baseline = reference @ self._baselines.T @ self._baselines
        bands = reference - self._own_baseline
        self._to_multiple = ratio(bands, bands @ bands)
        return bool(bands @ bands > NEGLIGIBLE * (reference @ reference))

    def __call__(self, rows: Array) -> Array:
        # Sums, unlike matrix products, give a row the same bits alone as in a table.
        filled = _interpolate_gaps(rows)  # used only for the fit
        baseline = sum((filled * b).sum(axis=1, keepdims=True) * b for b in self._baselines)
        parts = filled * self._to_multiple
        multiple = parts.sum(axis=1, keepdims=True)
        # A flat spectrum's multiple is only rounding error, which must not be magnified.
        multiple[np.abs(multiple) <= NEGLIGIBLE * np.abs(parts).sum(axis=1, keepdims=True)] = 0.0
        return np.asarray((rows - baseline) * ratio(1.0, multiple) + self._own_baseline)


def _applied(operator: sparse.csr_array | _Normalisation, rows: Array) -> Array:
    return operator(rows) if callable(operator) else np.asarray((operator @ rows.T).T)


def _mean_spectrum(rows: Array) -> Array:
    filled = _interpolate_gaps(rows)
    return ratio(np.nansum(filled, axis=0), (~np.isnan(filled)).sum(axis=0))


def _interpolate_gaps(rows: Array) -> Array:
    """Interpolates missing channels. A spectrum that lacks most of them becomes all missing."""
    gaps = np.isnan(rows)
    filled = rows.copy()
    for row in np.flatnonzero(gaps.any(axis=1)):
        seen = np.flatnonzero(~gaps[row])
        enough = 2 * len(seen) >= rows.shape[1]
        filled[row] = np.interp(range(rows.shape[1]), seen, rows[row, seen]) if enough else np.nan
    return filled


def _standard_normal_variate(rows: Array) -> Array:
    filled = _interpolate_gaps(rows)  # used only for the mean and the standard deviation
    spread = filled.std(axis=1, ddof=1, keepdims=True)
    return np.asarray((rows - filled.mean(axis=1, keepdims=True)) * ratio(1.0, spread))


def _window_average(width: int, window: int) -> sparse.csr_array:
    group = np.arange(width) // window
    return sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(width))))


def _window_names(names: list[str], window: int) -> list[str]:
    groups = (names[start : start + window] for start in range(0, len(names), window))
    return [group[0] if len(group) == 1 else f"{group[0]}..{group[-1]}" for group in groups]


def _savitzky_golay(width: int, step: Step) -> sparse.csr_array:
    """Near the ends, the window stays inside the spectrum and is evaluated off centre."""
    from scipy.signal import savgol_coeffs  # slow to import, and seldom needed

    window = step.window or 1
    kernels = np.array(
        [
            savgol_coeffs(window, step.degree, step.derivative, pos=position, use="dot")
            for position in range(window)
        ]
    )
    channel = np.arange(width)
    start = np.clip(channel - window // 2, 0, width - window)
    where = (np.repeat(channel, window), (start[:, None] + np.arange(window)).ravel())
    return sparse.csr_array((kernels[channel - start].ravel(), where))
