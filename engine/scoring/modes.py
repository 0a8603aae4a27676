"""Judges a sample by the monitor of its operating mode. Its predictions do not depend on that."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from engine.data.layout import Layout
from engine.fitted.modes import Modes
from engine.numerics.arrays import Array, Indices, Mask
from engine.scoring.mixture import ModeSelector, Place
from engine.scoring.prepared import PreparedStage
from engine.scoring.results import Caution, caution
from engine.scoring.view import Evaluation, View

WHOLE = -1  # in place of a mode, for a plant that is somewhere new and is expected to be

_MOST_VIEWS = 512
_NEAR_NONE = "The plant is near none of its operating modes. It is judged by"


class InMode(NamedTuple):
    """One sample, or several alike, as evaluated by the monitor that judges them."""

    view: View
    evaluation: Evaluation
    mode: int  # the nearest, or `WHOLE`
    place: Place
    name: str | None  # None unless it is at that mode, and the stage can tell
    cautions: Sequence[Caution] = ()


class ModeMonitors:
    """Each method takes the view and the evaluation of the monitor of the whole history.

    That monitor judges the changes between modes, if the history had any that were gradual.
    """

    def __init__(self, modes: Modes, layout: Layout) -> None:
        self._modes, self.names = modes, [mode.name for mode in modes.modes]
        self._indices = {stage.number: index for index, stage in enumerate(modes.modes[0].stages)}
        self._selectors = {n: ModeSelector(modes, index) for n, index in self._indices.items()}
        self._prepared = cache(self._prepare)
        self.view = lru_cache(maxsize=_MOST_VIEWS)(self._build_view)
        # Each feature's deepest lag, which is the last with its name.
        deepest = {(f.block, f.column): index for index, f in enumerate(layout.features)}
        self._earliest = (
            [deepest[f.block, f.column] for f in layout.features] if layout.lags else []
        )

    def warm_up(self, whole: View) -> None:
        for mode in range(len(self.names)):
            self.view(whole, mode)

    def judge_one(self, whole: View, one: Evaluation) -> InMode:
        selector = self._selectors[whole.stage.number]
        likeliest = selector.likeliest_of_one(one.features, one.grade)
        found = self.at(whole, one, likeliest)
        if not found.view.is_over(found.evaluation):
            return found
        mode, place, has_changed = self._locate(whole, one.features[None], one.grade)[0].tolist()
        if mode != likeliest:
            found = self.at(whole, one, mode)
        return self._placed(found, Place(place), has_changed, whole, one)

    def judge(self, whole: View, found: Evaluation) -> Iterator[tuple[Indices, InMode]]:
        """What `judge_one` gives each sample. Yields the samples that are alike together."""
        is_flagged = np.ones(len(found.features), dtype=bool)
        for rows, in_mode in self._unflagged(whole, found):
            is_flagged[rows] = False
            yield rows, in_mode
        flagged = np.flatnonzero(is_flagged)
        located = self._locate(whole, found.features[flagged], found.grade)
        for alike in np.unique(located, axis=0):
            rows, (mode, place, has_changed) = (
                flagged[(located == alike).all(axis=1)],
                alike.tolist(),
            )
            own = whole.only(rows), found.only(rows)
            yield rows, self._placed(self.at(*own, mode), Place(place), has_changed, *own)

    def judge_unflagged(self, whole: View, found: Evaluation) -> Iterator[tuple[int, InMode]]:
        """What `judge_one` gives the samples that their likeliest mode does not flag, in no order.

        For a wild sample, rounding can decide the mode, and that depends on the other rows.
        """
        for rows, (view, evaluation, *place) in self._unflagged(whole, found):
            for row, one in zip(rows.tolist(), evaluation.each(), strict=True):
                yield row, InMode._make([view, one, *place])

    def at(self, whole: View, found: Evaluation, mode: int) -> InMode:
        view = self.view(whole, mode) if whole.absent.ndim == 1 else self._build_view(whole, mode)
        name = self.names[mode] if whole.stage.number >= self._modes.named_from else None
        return InMode(view, view.evaluate(found.features, found.grade), mode, Place.AT_MODE, name)

    def likeliest_first(self, stage: int, features: Array, grade: int) -> list[int]:
        order: list[int] = self._selectors[stage].costs(features[None], grade)[0].argsort().tolist()
        return order

    def _unflagged(self, whole: View, found: Evaluation) -> Iterator[tuple[Indices, InMode]]:
        costs = self._selectors[whole.stage.number].costs(found.features, found.grade)
        for mode in np.unique(likeliest := costs.argmin(axis=1)).tolist():
            rows = np.flatnonzero(likeliest == mode)
            in_mode = self.at(whole.only(rows), found.only(rows), mode)
            if len(normal := np.flatnonzero(~in_mode.view.are_over(in_mode.evaluation))):
                view, evaluation = in_mode.view.only(normal), in_mode.evaluation.only(normal)
                yield rows[normal], in_mode._replace(view=view, evaluation=evaluation)

    def _locate(self, whole: View, features: Array, grade: int) -> Indices:
        """Returns samples x (the nearest mode, the place, whether the lags were elsewhere)."""
        selector = self._selectors[whole.stage.number]
        modes, places = selector.locate(features, grade)
        has_changed: Mask = np.zeros(len(modes), dtype=bool)
        if self._earliest:
            before, where = selector.locate(features[:, self._earliest], grade)
            has_changed = (where == Place.BETWEEN_MODES) | (
                (where == Place.AT_MODE) & (before != modes)
            )
        return np.column_stack([modes, places, has_changed & (places != Place.NEAR_NONE)])

    def _placed(
        self, found: InMode, place: Place, has_changed: bool, whole: View, as_whole: Evaluation
    ) -> InMode:
        if has_changed or (place == Place.BETWEEN_MODES and self._modes.change_steps):
            found = found._replace(view=whole, evaluation=as_whole)
        if place == Place.AT_MODE:
            return found
        if place == Place.BETWEEN_MODES:
            note = caution("between_modes", "The plant is between two of its operating modes.")
        elif self._modes.expects_new:
            found = found._replace(view=whole, evaluation=as_whole, mode=WHOLE)
            note = caution("unknown_mode", f"{_NEAR_NONE} the wider limits of its whole history.")
        else:
            note = caution("unknown_mode", f"{_NEAR_NONE} the nearest, {self.names[found.mode]!r}.")
        return found._replace(place=place, name=None, cautions=[note])

    def _build_view(self, whole: View, mode: int) -> View:
        return View(self._prepared(whole.prepared, mode), whole.absent, allow_any_missing=True)

    def _prepare(self, whole: PreparedStage, mode: int) -> PreparedStage:
        stage = self._modes.modes[mode].stages[self._indices[whole.stage.number]]
        return PreparedStage(whole.parameters, whole.layout, whole.submodel, stage, whole.predictor)
