"""Describes the operating modes: the tags that mark each, its limits, and its sensitivity."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from engine.data.standardising import Scale
from engine.data.training_set import TrainingSet
from engine.fitted.monitor import OVERALL
from engine.fitted.stage import Stage
from engine.modes.labelling import label_rows
from engine.modes.learning import TrainedModes, fit_modes
from engine.numerics.arrays import Array, Indices, ratio
from engine.reporting.history import sensitivities
from engine.reporting.schemas import (
    MarkingTag,
    ModeSummary,
    Notice,
    Sensitivity,
    StageLimits,
    Summary,
)
from engine.spec.names import listing
from engine.training.trained import TrainedStage

_MARKING_TAGS = 3
_WELL_APART = 4.0  # standard deviations, beyond which a distance adds little
_MUCH_SMALLER = 3.0  # times


def stage_limits(stage: Stage) -> StageLimits:
    limits = stage.limits.values[:OVERALL].tolist()
    t2, spe, residual_t2 = (limit if np.isfinite(limit) else None for limit in limits)
    return StageLimits(t2=t2, spe=spe, residual_t2=residual_t2)


def summarise_modes(trained: TrainedModes) -> Iterator[ModeSummary]:
    modes, features = trained.modes.modes, trained.modes.features
    for index, (mode, part) in enumerate(zip(modes, trained.parts, strict=True)):
        stage, data = mode.stages[-1], part.whole
        others = [each.stages[-1].scale for each in modes if each is not mode]
        rows = data.row_numbers[trained.labels.modes == index]
        tags = [
            MarkingTag(
                column=data.layout.features[feature].column,
                level=stage.scale.centres[0, feature],
                spread=stage.scale.spread[feature],
                overall_level=part.scale.centres[0, feature],
            )
            for feature in _marking_features(stage.scale, others, features)
        ]
        yield ModeSummary(
            name=mode.name,
            rows=len(rows),
            visits=trained.labels.visits[index],
            first_row=rows[0],
            last_row=rows[-1],
            marked_by=tags,
            limits=stage_limits(stage),
            sensitivity=sensitivities(part.read(), stage),
        )


def _distances(own: Scale, other: Scale) -> Array:
    """Between two modes, in each feature's standard deviations."""
    return ratio(np.abs(own.centres[0] - other.centres[0]), np.hypot(own.spread, other.spread))


def _marking_features(own: Scale, others: list[Scale], among: Indices) -> Iterator[int]:
    """Each is the one that adds most to the distances from the modes that are still close."""
    distances = np.array([_distances(own, other)[among] for other in others])
    squares, so_far = (distances / _WELL_APART) ** 2, np.zeros((len(others), 1))
    for _ in range(min(_MARKING_TAGS, len(among))):
        best = int(np.log1p(squares / (1 + so_far)).sum(axis=0).argmax())
        if so_far.any() and squares[:, best].max() < _WELL_APART**-2:  # it is the same in all
            return
        so_far, squares[:, best] = so_far + squares[:, [best]], 0.0
        yield int(among[best])


def worst_sensitivities(modes: list[ModeSummary]) -> dict[str, Sensitivity]:
    columns = dict.fromkeys(column for mode in modes for column in mode.sensitivity)
    each = {c: [m.sensitivity[c] for m in modes if c in m.sensitivity] for c in columns}
    return {column: max(found, key=lambda one: one.shift) for column, found in each.items()}


def mode_notices(trained: TrainedModes, described: list[ModeSummary]) -> Iterator[Notice]:
    if trained.modes.expects_new:
        yield Notice(
            code="modes_seldom_recur",
            message="The modes seldom recur, and differ only in their levels, as raw-material lots "
            "do. Samples at new levels are judged by the wider limits of the whole history. "
            "If they are lots, set `modes` to 1 for fewer false alarms.",
        )
    elif once := sum(mode.visits == 1 for mode in described):
        yield Notice(
            code="mode_seen_once",
            message=f"The plant entered {once} of its {len(described)} modes only once, so their "
            "limits may not fit another visit. If one was a fault, put its rows in `exclude_rows`.",
        )
    features, layout = trained.modes.features, trained.parts[0].whole.layout
    pairs = combinations((mode.stages[-1].scale for mode in trained.modes.modes), 2)
    differing = (features[_distances(*pair)[features] > 1] for pair in pairs)
    if alone := sorted({int(each[0]) for each in differing if len(each) == 1}):
        columns = layout.sources(np.array(alone))
        yield Notice(
            code="nearly_blind",
            message=f"Some modes differ in a single tag: {listing(columns)}. If it fails to its "
            "other level, as when a pump trips, that looks like a change of mode.",
            columns=columns,
        )


def with_unused_modes(summary: Summary, data: TrainingSet, trained: list[TrainedStage]) -> Summary:
    """Warns where one monitor was asked for, and the history's modes would see much more."""
    if not (summary.sensitivity and (labels := label_rows(data, trained[-1].stage, None))):
        return summary
    modes = list(summarise_modes(fit_modes(data, trained, labels)[0]))
    blind = [
        column
        for column, found in summary.sensitivity.items()
        if (shifts := [m.sensitivity[column].shift for m in modes if column in m.sensitivity])
        and found.shift > _MUCH_SMALLER * np.median(shifts)
    ]
    if not blind:
        return summary
    notice = Notice(
        code="nearly_blind",
        message=f"The history has {len(modes)} operating modes. With them the flag would catch "
        f"shifts over {_MUCH_SMALLER:g} times smaller in {listing(blind)}. Leave `modes` out.",
        columns=blind,
    )
    return summary.model_copy(update={"warnings": [*summary.warnings, notice]})
