"""Picks the view for a sample's stage and missing data, and scores one sample or many."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import islice

import numpy as np

from engine.data.layout import Layout, Segment
from engine.errors import SampleError
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Indices, Mask, positions_by
from engine.numerics.gaps import as_keys
from engine.scoring.answers import Estimating, Score, add_late_outputs
from engine.scoring.modes import InMode, ModeMonitors
from engine.scoring.prepared import AtRest, PreparedStage
from engine.scoring.readings import Reader, Readings
from engine.scoring.results import Result, Sample
from engine.scoring.view import Evaluation, View
from engine.spec.names import listing

NO_TRAJECTORY = "The model has no `batches`, so it cannot take a `trajectory`."

_MOST_VIEWS = 128
_COMMON_PATTERN = 30  # a missing-data pattern that this many samples share gets its own view
_GAPS_AT_ONCE = 600  # missing values handled together, so that their arrays stay in cache
# Many samples are scored this many readings at a time, so a server can do other work in between.
_READINGS_AT_ONCE = 4000
_SAMPLES_AT_ONCE = 64
_FEWEST_JUDGED = 16  # fewer samples are placed among the modes more quickly one by one


class Scorer:
    def __init__(
        self, parameters: Parameters, layout: Layout, predictors: Sequence[AtRest]
    ) -> None:
        """`predictors` has one for each submodel."""
        self._parameters, self.layout, self._predictors = parameters, layout, predictors
        self.reader = Reader(parameters, self.layout)
        self.stages = self.layout.network.stages
        self._named_stages = sorted({block.stage for block in parameters.spec.blocks})
        self.view = lru_cache(maxsize=_MOST_VIEWS)(self.build_view)
        self.prepared = cache(self._prepare)
        self.modes = ModeMonitors(parameters.modes, layout) if parameters.modes else None
        self.at_once = min(max(_READINGS_AT_ONCE // len(self.layout.readings), 1), _SAMPLES_AT_ONCE)
        self._starts = np.array([segment.readings.start for segment in self.layout.segments])
        self._reached = np.array([self._started_by(segment) for segment in self.layout.segments])

    def warm_up(self) -> None:
        """Builds the views of complete samples, which also checks that the shapes fit together."""
        for submodel in range(1 + bool(self.layout.spec.grade_column)):
            for stage in self.stages:
                view = self.view(submodel, stage, bytes(len(self.layout.readings)))
                if modes := self.modes_of(view):
                    modes.warm_up(view)

    def modes_of(self, view: View) -> ModeMonitors | None:
        return None if view.prepared.submodel else self.modes

    def build_view(
        self, submodel: int, stage: int | None, absent: bytes, allow_any_missing: bool = False
    ) -> View:
        """Without a `stage`, builds the view of the latest stage that has a reading."""
        mask = np.frombuffer(absent, dtype=bool)
        self.check_stage(stage)
        number = int(self.latest_stage(mask)) if stage is None else stage
        return View(self.prepared(submodel, number), mask, allow_any_missing)

    def views(
        self, submodel: int, stage: int | None, absent: Mask
    ) -> Iterator[tuple[Indices, View]]:
        """Groups samples by view, and yields their indices with it. `absent` has a row each."""
        numbers = self.latest_stage(absent) if stage is None else np.full(len(absent), stage)
        for number in np.unique(numbers).tolist():
            rows, prepared = np.flatnonzero(numbers == number), self.prepared(submodel, number)
            gaps = absent[rows]
            gaps[:, prepared.missing_data.known :] = False
            for is_one_pattern, alike in _groups_by_gaps(prepared, gaps):
                if is_one_pattern:
                    yield rows[alike], self.view(submodel, number, gaps[alike[0]].tobytes())
                else:
                    yield rows[alike], View(prepared, gaps[alike])

    def check_stage(self, stage: int | None) -> None:
        if stage is not None and stage not in self._named_stages:
            valid = listing(self._named_stages, 20)
            raise SampleError(f"The model has no stage {stage}; its stages are {valid}.")

    def stage_before(self, view: View) -> int:
        """Returns the previous stage, which predicts the view's overdue outputs."""
        return self.stages[self.stages.index(view.stage.number) - 1]

    def score(
        self, readings: Readings, stage: int | None, estimating: Estimating | None = None
    ) -> Score:
        view = self.view(readings.grade.submodel, stage, readings.absent)
        one = view.evaluate(readings.features, readings.grade.index) if view.is_sufficient else None
        return self.score_evaluated(readings, view, one, None, estimating)

    def score_evaluated(
        self,
        readings: Readings,
        view: View,
        one: Evaluation | None,
        in_mode: InMode | None,
        estimating: Estimating | None = None,
    ) -> Score:
        """`in_mode` is found here, unless it is known already."""
        if readings.is_idle or one is None:
            return Score.unscored(readings, view, readings.is_idle)
        if self.modes and not in_mode and self.modes_of(view):
            in_mode = self.modes.judge_one(view, one)
        score = Score.of(readings, view, one, estimating, in_mode)
        if view.late_outputs:
            earlier = self.score(readings, self.stage_before(view), estimating)
            add_late_outputs(score.predictions, view, earlier.predictions)
        return score.as_measured() if readings.grade.unmeasured else score

    def evaluate_each(
        self, read: Sequence[Readings], stages: Iterable[int | None]
    ) -> Iterator[tuple[View, Evaluation | None, InMode | None]]:
        """Evaluates samples that share a view and a grade together, on reaching the first."""
        keys = [(stage, each.grade, each.absent) for each, stage in zip(read, stages, strict=False)]
        alike = positions_by(keys)
        evaluated: dict[int, Evaluation] = {}
        judged: dict[int, InMode] = {}
        for position, (stage, grade, absent) in enumerate(keys):
            view = self.view(grade.submodel, stage, absent)
            if view.is_sufficient and position not in evaluated:
                if len(members := alike[stage, grade, absent]) == 1:
                    evaluated[position] = view.evaluate(read[position].features, grade.index)
                else:
                    found = view.evaluate(
                        np.array([read[m].features for m in members]), grade.index
                    )
                    evaluated |= zip(members, found.each(), strict=True)
                    if len(members) >= _FEWEST_JUDGED and (modes := self.modes_of(view)):
                        placed = modes.judge_unflagged(view, found)
                        judged |= ((members[row], own) for row, own in placed)
            yield view, evaluated.get(position), judged.get(position)

    def score_batch(self, samples: Iterable[Sample]) -> Iterator[Result]:
        numbered = enumerate(samples)
        while some := list(islice(numbered, self.at_once)):
            read = [self._read(position, sample) for position, sample in some]
            evaluated = self.evaluate_each(read, (sample.get("stage") for _, sample in some))
            scores = [self.score_evaluated(r, *e) for r, e in zip(read, evaluated, strict=True)]
            for (_, sample), score in zip(some, scores, strict=True):
                yield score.answer(sample.get("include", ()))

    def _read(self, position: int, sample: Sample) -> Readings:
        try:
            grade, history = sample.get("grade"), sample.get("history", ())
            readings = self.reader.read(sample["values"], grade, history)
            self.check_stage(sample.get("stage"))
            if sample.get("trajectory"):
                raise SampleError(NO_TRAJECTORY)
        except SampleError as error:
            raise SampleError(f"samples[{position}]: {error}") from None
        return readings

    def latest_stage(self, absent: Mask) -> Indices:
        """Returns the latest stage with a reading, for one sample or for each of several."""
        is_unread = np.logical_and.reduceat(absent, self._starts, -1)
        return np.asarray(np.where(is_unread, self.stages[0], self._reached).max(axis=-1))

    def _started_by(self, segment: Segment) -> int:
        """A laboratory result starts the next stage only if that stage has no process block."""
        network, block = self.layout.network, segment.block
        measured = {each.stage for each in network.inputs if each.role == "process"}
        stage = network.known_from[block.name]
        starts = not segment.lag and (block.role == "process" or stage not in measured)
        return stage if starts else self.stages[0]

    def _prepare(self, submodel: int, number: int) -> PreparedStage:
        stage = self._parameters.submodels[submodel].stages[bisect_right(self.stages, number) - 1]
        return PreparedStage(
            self._parameters, self.layout, submodel, stage, self._predictors[submodel]
        )


def _groups_by_gaps(prepared: PreparedStage, absent: Mask) -> Iterator[tuple[bool, Indices]]:
    """Groups the samples that can share a view, and says if they share one missing-data pattern."""
    if not absent.any():
        yield True, np.arange(len(absent))
        return
    patterns, missing_data = as_keys(absent), prepared.missing_data
    keys: list[Hashable] = list(patterns)
    if largest := prepared.stage.monitor.largest_small_gap:
        unmeasured, counts = missing_data.unmeasured(absent), Counter(patterns)
        sizes = (unmeasured & prepared.varying).sum(axis=1).tolist()
        kinds = as_keys(missing_data.find(absent, unmeasured))
        keys = [
            (size, kind) if 0 < size <= largest and counts[pattern] < _COMMON_PATTERN else pattern
            for pattern, size, kind in zip(patterns, sizes, kinds, strict=True)
        ]
    for key, alike in positions_by(keys).items():
        step = max(_GAPS_AT_ONCE // key[0], 1) if isinstance(key, tuple) else len(alike)
        for start in range(0, len(alike), step):
            yield not isinstance(key, tuple), np.array(alike[start : start + step])
