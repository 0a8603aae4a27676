"""Fits and calibrates a monitor for each operating mode. Start here to follow modes."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from engine.data.flatlines import flatlines
from engine.data.standardising import Scale
from engine.data.training_set import FEWEST_ROWS, TrainingSet
from engine.fitted.modes import Mode, Modes
from engine.fitted.stage import Stage
from engine.modes.labelling import CHANGING, Labels
from engine.numerics.arrays import Array, Indices, Mask, evenly, ratio
from engine.numerics.robust import robust_spread
from engine.scoring.mixture import ModeSelector
from engine.training.calibration import Calibration, calibrate
from engine.training.cross_validation import monitor_statistics
from engine.training.held_out import HeldOut
from engine.training.monitors import fit_pca_monitor, size_monitor
from engine.training.sensitivity import smallest_shifts
from engine.training.split import Split
from engine.training.trained import TrainedStage

_FOLDS = 3  # few and long, since another visit to a mode lies farther off than the next rows do
_SAMPLED_ROWS = 500
_LEAST_SPREAD = 0.01  # of a tag's overall spread, for one that is constant in every mode
_NAMED_RIGHTLY = 0.9  # the share of rows for which a stage must find the mode
_MOST_BEND = 4.0
_MUCH_SMALLER = 2.0  # times


@dataclass(frozen=True)
class TrainedModes:
    modes: Modes
    labels: Labels
    parts: list["ModeRows"]


@dataclass(frozen=True)
class ModeRows:
    """One mode's rows of a training set. They are copied only when they are needed."""

    whole: TrainingSet
    scale: Scale  # of all the rows
    is_member: Mask
    usual_spread: Array  # within a mode

    def resting(self) -> Indices:
        """The sensors that are constant or absent here, by their places among the sensors."""
        cells = self.whole.cells(_sampled(self.is_member), self.whole.layout.sensors)
        return np.flatnonzero(~(np.fmax.reduce(cells) > np.fmin.reduce(cells)))

    def read(self) -> TrainingSet:
        """The features, moved to the first grade's centre, since a grade moves every mode alike.

        A tag that is constant or absent in this mode alone gets noise of its usual size. Without,
        the mode could not monitor it, and a shut valve could open unseen.
        """
        data, rows, centres = self.whole, np.flatnonzero(self.is_member), self.scale.centres
        values = np.array(data.take(rows, width := len(self.scale.spread)), order="F")
        if len(centres) > 1:
            values -= (centres - centres[0])[data.grades[rows]]
        is_absent = (~np.isnan(values)).sum(axis=0) < FEWEST_ROWS
        values[:, is_absent] = centres[0, is_absent]
        is_flat = np.nanstd(values, axis=0) <= 1e-9 * self.scale.spread
        spread = np.where(is_absent, self.scale.spread, self.usual_spread)[is_flat]
        values[:, is_flat] += spread * np.random.RandomState(0).randn(len(rows), len(spread))
        return replace(
            data.pooled(),
            values=values,
            names=data.names[:width],
            process_width=width,
            gappy=np.isnan(values.sum(axis=0)),
            row_numbers=data.row_numbers[rows],
            has_output=data.has_output[rows],
            grades=np.zeros(len(rows), dtype=np.int64),
            modes=np.zeros(len(rows), dtype=np.int64),
            groups=None,
            times=None if data.times is None else data.times[rows],
        )


def fit_modes(
    data: TrainingSet, trained: list[TrainedStage], labels: Labels
) -> tuple[TrainedModes, list[TrainedStage]]:
    """Also returns the stages, with the held-out statistics of the monitors that will run."""
    scale = trained[-1].stage.scale
    members = [_steady(data, labels.modes, mode) for mode in range(len(labels.visits))]
    usual = np.median([_spread_of(data, scale, each) for each in members], axis=0)
    usual = np.maximum(usual, _LEAST_SPREAD) * scale.spread
    parts = [ModeRows(data, scale, is_member, usual) for is_member in members]
    stages, calibrations = zip(*(_fit_stages(part, trained) for part in parts), strict=True)
    shares = np.bincount(labels.modes[labels.modes != CHANGING]) / len(labels.modes)
    names = (f"mode {number}" for number in range(1, len(parts) + 1))
    each = tuple(map(Mode, names, stages, shares.tolist(), (part.resting() for part in parts)))
    features, steps = _telling_features(data, each), labels.change_steps
    modes = Modes(each, features, change_steps=steps, expects_new=labels.are_lots)
    named_from, bend = _named_from(data, modes, labels), _bend(data, modes, labels)
    trained = [
        replace(stage, calibration=_combined(stage.calibration, parts, own))
        for stage, *own in zip(trained, *calibrations, strict=True)
    ]
    return TrainedModes(replace(modes, named_from=named_from, bend=bend), labels, parts), trained


def sees_more(trained: TrainedModes, whole: Stage) -> bool:
    """Whether the commonest mode would flag much smaller shifts than the `whole` history does."""
    part, stage = trained.parts[0], trained.modes.modes[0].stages[-1]
    shifts = np.array([smallest_shifts(part.whole, whole), smallest_shifts(part.read(), stage)])
    shifts = shifts[:, np.isfinite(shifts).all(axis=0)]
    return bool(shifts.size and np.median(ratio(*shifts)) > _MUCH_SMALLER)


def with_resting_sensors(limits: Array, trained: TrainedModes) -> Array:
    """The flatline limits, with that of a sensor that rests in some modes set by the others."""
    data, limits, modes = trained.parts[0].whole, limits.copy(), trained.modes.modes
    for index in np.unique(np.concatenate([mode.resting for mode in modes])).tolist():
        moving = [at for at, mode in enumerate(modes) if index not in mode.resting]
        readings = data.values[np.isin(trained.labels.modes, moving), data.layout.sensors[index]]
        limits[index] = min(limits[index], flatlines(readings).flatline_limit if moving else np.inf)
    return limits


def _sampled(is_wanted: Mask) -> Indices:
    rows = np.flatnonzero(is_wanted)
    return rows[evenly(len(rows), _SAMPLED_ROWS)]


def _spread_of(data: TrainingSet, scale: Scale, is_member: Mask) -> Array:
    """The features' robust spreads among some rows, as shares of `scale`."""
    rows = _sampled(is_member)
    return robust_spread(scale.standardise(data.take(rows, len(scale.spread)), data.grades[rows]))


def _steady(data: TrainingSet, modes: Indices, mode: int) -> Mask:
    """Leaves out rows whose lags reach into another mode, unless that is most of them."""
    is_steady = is_member = modes == mode
    for lag in range(1, data.layout.lags + 1):
        is_steady = is_steady & np.roll(is_member, lag)
    return np.asarray(is_steady if 2 * is_steady.sum() > is_member.sum() else is_member)


def _fit_stages(
    part: ModeRows, trained: list[TrainedStage]
) -> tuple[tuple[Stage, ...], list[Calibration]]:
    data, numbers = part.read(), [each.stage.number for each in trained]
    rows = np.arange(len(data.grades))
    whole = Split.of_features(data, rows * _FOLDS // len(rows))
    sizes = {number: size_monitor(whole, number) for number in numbers}

    def held_out(fold: int) -> dict[int, Array]:
        split = whole.without(fold)
        monitors = {number: fit_pca_monitor(split, number, sizes[number]) for number in numbers}
        tested = rows[whole.folds == fold]
        return monitor_statistics(data, tested, split.scale(numbers[-1]), monitors)

    folds = [held_out(fold) for fold in range(_FOLDS)]
    tested = HeldOut(rows, {n: np.vstack([fold[n] for fold in folds]) for n in numbers}, {}, {})
    stages, calibrations = [], []
    for number in numbers:
        monitor, own = fit_pca_monitor(whole, number, sizes[number]), whole.scale(number)
        calibrations.append(calibration := calibrate(whole, number, monitor, tested))
        grades = part.scale.leading(len(own.spread)).centres
        scale = Scale(own.centres + grades - grades[0], own.spread)
        stages.append(
            Stage(number, scale, monitor, calibration.limits, (), (), (), np.zeros((0, 0)))
        )
    return tuple(stages), calibrations


def _combined(overall: Calibration, parts: list[ModeRows], own: list[Calibration]) -> Calibration:
    """Rescales each row's statistics from its mode's limits to the stage's, for one chart."""
    limits, members = overall.limits, [np.flatnonzero(part.is_member) for part in parts]
    rows = np.concatenate([among[each.rows] for among, each in zip(members, own, strict=True)])
    scaled = [ratio(each.statistics, each.limits.values, np.nan) * limits.values for each in own]
    abnormal = [among[each.abnormal] for among, each in zip(members, own, strict=True)]
    flagged = sum(each.alarm_rate * len(each.rows) for each in own) / max(len(rows), 1)
    order = rows.argsort()
    statistics, outliers = np.vstack(scaled)[order], np.hstack(abnormal)
    severities = np.zeros(len(parts[0].is_member))
    severities[rows[order]] = limits.severity(statistics)
    outliers = outliers[(-severities[outliers]).argsort(kind="stable")]
    return Calibration(limits, rows[order], statistics, flagged, outliers)


def _telling_features(data: TrainingSet, modes: tuple[Mode, ...]) -> Indices:
    """Ranks the sensors by their best place in telling any two modes apart."""
    scales = [mode.stages[-1].scale for mode in modes]
    sensors = data.layout.sensors
    sensors = sensors[np.all([scale.spread[sensors] > 0 for scale in scales], axis=0)]
    places = [
        (-np.abs(one.centres[0] - other.centres[0]) / np.hypot(one.spread, other.spread))
        .argsort()
        .argsort()
        for one, other in combinations([scale.of(sensors) for scale in scales], 2)
    ]
    return np.asarray(sensors[np.min(places, axis=0).argsort(kind="stable")])


def _named_from(data: TrainingSet, modes: Modes, labels: Labels) -> int:
    """The first stage whose readings tell the modes apart, or else the last."""
    numbers = [stage.number for stage in modes.modes[0].stages]
    for index, number in enumerate(numbers[:-1]):
        selector, rightly = ModeSelector(modes, index), []
        for mode in range(len(modes.modes)):
            found = [selector.costs(*each) for each in _by_grade(data, labels.modes == mode)]
            rightly.append((np.vstack(found).argmin(axis=1) == mode).mean())
        if min(rightly) >= _NAMED_RIGHTLY:
            return number
    return numbers[-1]


def _bend(data: TrainingSet, modes: Modes, labels: Labels) -> float:
    """Enough for nearly all of the history's changes, and half as much again for later ones."""
    selector = ModeSelector(modes, -1)
    found = [selector.bends(*each) for each in _by_grade(data, labels.modes == CHANGING)]
    bends = np.concatenate([np.zeros(1), *found])
    return float(np.clip(1.5 * np.quantile(bends[np.isfinite(bends)], 0.98), 0, _MOST_BEND))


def _by_grade(data: TrainingSet, is_wanted: Mask) -> list[tuple[Array, int]]:
    rows = _sampled(is_wanted)
    grades = data.grades[rows]
    return [(data.take(rows[grades == grade]), grade) for grade in np.unique(grades).tolist()]
