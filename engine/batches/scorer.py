"""Scores a batch from its rows so far. Start here to follow a batch through scoring."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from engine.batches.findings import BandViolation, BatchDiagnoser
from engine.batches.flatlines import FLAT, SILENT
from engine.batches.outliers import soft_clip
from engine.batches.progress import cautions_of, progress_of, sparseness_of, time_point_of
from engine.batches.rows import RowReader, in_order
from engine.batches.schedule import FeatureSchedule
from engine.batches.shifts import Shift
from engine.batches.time_warping import TimeWarper
from engine.batches.tracking import BatchState, Tracker
from engine.batches.unfolding import Unfolding
from engine.batches.views import PartialView, Views
from engine.fitted.batches import RunningChart
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Array, Mask
from engine.numerics.caching import cached_property
from engine.scoring.answers import Score, add_late_outputs
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.readings import Readings
from engine.scoring.results import (
    STUCK_SENSOR,
    BatchFinding,
    Contributor,
    Diagnosis,
    Estimate,
    Extra,
    Mover,
    Result,
    TrajectoryRow,
    Values,
    caution,
)
from engine.scoring.scorer import Scorer
from engine.scoring.view import Evaluation, View
from engine.spec.names import listing

_MOST_FINDINGS = 20


class StuckSensor(NamedTuple):
    tag: str
    block: str
    severity: float


class Batch(NamedTuple):
    """What is known of one batch, ready to be scored."""

    state: BatchState
    readings: Readings  # of the columns with one value per batch
    finished: bool


@dataclass(kw_only=True)
class BatchScore(Score):
    """A batch is also a fault when a single row, or a phase's length, is beyond its limits."""

    scorer: "BatchScorer"
    batch: Batch
    violations: list[BandViolation]  # the worst first

    @cached_property
    def contributions(self) -> ContributionSums:
        """Only available for a batch that could be scored."""
        one = self.evaluation
        assert one
        of_parts = self.view.contribution_sums(one, self.readings.grade.index)
        parts_count = self.view.is_over(one) or not self.violations
        state = self.batch.state
        return self.scorer.diagnoser.with_violations(of_parts, self.violations, parts_count, state)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return self.scorer.diagnoser.diagnosis(self.contributions)

    @property
    def findings(self) -> list[BatchFinding]:
        return [each.finding for each in self.violations[:_MOST_FINDINGS]]

    @cached_property
    def stuck_sensors(self) -> list[StuckSensor]:
        return self.scorer.stuck_sensors(self.batch)

    def answer(self, include: Collection[Extra] = ()) -> Result:
        result, scorer, (state, _, finished) = super().answer(include), self.scorer, self.batch
        scorer.diagnoser.restate(result.get("contributions", []))
        for explanation in result.get("explanations", {}).values():
            explanation["tags"] = scorer.schedule.by_tag(explanation["tags"])
        result["progress"] = progress_of(scorer.reference, state, finished)
        result["findings"] = self.findings
        result["warnings"] = [*map(scorer.schedule.in_tags, result["warnings"])]
        result["warnings"] += cautions_of(scorer.reference, state, finished)
        if stuck := [each.tag for each in self.stuck_sensors]:
            message = f"These tags have stopped changing, or have no readings: {listing(stuck)}."
            result["warnings"].append(caution(STUCK_SENSOR, message, stuck))
        return result

    def _diagnose(self, one: Evaluation) -> tuple[list[Contributor], list[Mover]]:
        return self.diagnosis["contributors"], self.diagnosis["movers"]


class BatchScorer:
    def __init__(self, parameters: Parameters, scorer: Scorer) -> None:
        assert parameters.batches
        self._fences, self._limits = parameters.batches.fences, parameters.batch_limits
        self.spec, self.reference = parameters.asked, parameters.batches.reference
        self.scorer = scorer
        self.reader = RowReader(self.spec, self.reference.unit, self.reference.step)
        self.options = self.reader.options
        self.unfolding = unfolding = Unfolding(self.spec, self.reference)
        self.schedule = schedule = FeatureSchedule(unfolding, scorer.layout)
        self.tracker = Tracker(self._limits, unfolding)
        self.diagnoser = BatchDiagnoser(parameters, unfolding, schedule)
        self._warper = TimeWarper(unfolding, schedule)
        self._views = Views(parameters, scorer, schedule, self.diagnoser.groups)

    def read(
        self,
        values: Values,
        grade: str | None,
        rows: Sequence[TrajectoryRow],
        finished: bool,
        shift: Shift | None = None,
    ) -> Batch:
        given = self.reader.of_list(rows, values, grade)
        readings = self.scorer.reader.read(given.constants, grade, ())
        readings = replace(readings, naming=given.naming.with_values_of(readings.naming))
        rows_in_order = given.rows.take(in_order(given.rows.times))
        state = self.tracker.advance(self.tracker.start(shift), rows_in_order, readings.grade)
        return Batch(state, readings, finished)

    def score(self, batch: Batch, stage: int | None) -> BatchScore:
        """If the batch has not reached `stage`, scores the latest stage that it has reached."""
        self.scorer.check_stage(stage)
        stages = self._stages_so_far(batch)
        wanted = [number for number in stages if stage is None or number <= stage] or stages[:1]
        return next(self._scores(batch, wanted[-1:]))

    def score_stages(self, batch: Batch) -> list[BatchScore]:
        return list(self._scores(batch, self._stages_so_far(batch)))

    def idle(self) -> Result:
        """The answer between batches."""
        nothing = self.scorer.reader.read({}, None, ())
        score = Score.unscored(nothing, self._views.find(nothing, self.scorer.stages[0], 0), True)
        return score.answer() | {"missing": [], "warnings": [], "findings": []}

    def may_be_finished(self, state: BatchState) -> bool:
        """Whether the batch's last phase has lasted at least its lower length limit."""
        shortest = self.diagnoser.length_limits(state, len(self.reference.phases) - 1)[0]
        return bool(state.position.lengths[-1] >= shortest)

    def stuck_sensors(self, batch: Batch) -> list[StuckSensor]:
        """The tags that have flatlined in this batch, and those that are silent now. In a finished
        batch, so is a tag that has had no reading, however short the batch."""
        state, found = batch.state, []
        if not (flatlines := state.flatlines):
            return []
        severities = np.array([flatlines.peaks[FLAT], flatlines.runs[SILENT]])
        phases = flatlines.phases.astype(np.int64)
        if batch.finished and not (is_unread := np.isnan(flatlines.values)).all():
            bands = self._limits[state.grade[0]].bands
            is_due = np.isfinite(np.array([band.flatline_limits for band in bands]))[:, SILENT]
            is_due &= ~np.isnan(state.position.lengths)[:, None]
            is_absent = is_unread & is_due.any(axis=0) & (severities[SILENT] <= 1)
            severities[SILENT, is_absent] = np.nextafter(1.0, 2.0)
            phases[SILENT, is_absent] = is_due.argmax(axis=0)[is_absent]
        for tag in np.flatnonzero((severities > 1).any(axis=0)).tolist():
            kind = severities[:, tag].argmax()
            block = self.diagnoser.block_of(int(phases[kind, tag]), tag)
            found.append(StuckSensor(self.unfolding.tags[tag], block, float(severities[kind, tag])))
        return found

    def running_chart(self, state: BatchState) -> RunningChart | None:
        return self._limits[state.grade[0]].running

    def offsets_of_constants(self, score: BatchScore, causes: set[str], moved: Shift) -> Shift:
        """How far the constants among `causes` lie from what the sound columns imply."""
        sources, state = self.diagnoser.sources[self.diagnoser.groups].tolist(), score.batch.state
        point = time_point_of(self.reference, state.position, score.batch.finished)
        features = self._with_trajectories(score.batch, point).features
        unsound = causes.union(moved, state.shift)
        expected = _implied(score.view, features, np.isin(sources, list(unsound)), state.grade[1])
        offsets = np.where(self.schedule.due == 0, features - expected, np.nan).tolist()
        pairs = zip(sources, offsets, strict=True)
        return {name: [offset] for name, offset in pairs if name in causes and abs(offset) > 0}

    def _stages_so_far(self, batch: Batch) -> list[int]:
        """The stages that have begun, up to the latest one that has a reading."""
        schedule, stages, position = self.schedule, self.scorer.stages, batch.state.position
        point = time_point_of(self.reference, position, batch.finished)
        begun = [number for number in stages if schedule.time_points[number].start <= point]
        latest = int(self.scorer.latest_stage(np.frombuffer(batch.readings.absent, dtype=bool)))
        if position.phase >= 0 or batch.finished:
            latest = max([latest, *schedule.followed.intersection(begun)])
        return [number for number in begun if number <= latest] or stages[:1]

    def _scores(self, batch: Batch, stages: list[int]) -> Iterator[BatchScore]:
        state, layout = batch.state, self.scorer.layout
        point = time_point_of(self.reference, state.position, batch.finished)
        readings = self._with_trajectories(batch, point)
        is_idle = 0 < state.rows == state.idle_rows
        violations = self.diagnoser.violations(state, batch.finished)
        enough_rows = self._has_enough_rows(batch, readings, point)
        amounts = self.diagnoser.feature_shifts(state)
        for stage in stages:
            view, width = self._views.find(readings, stage, point), layout.width(stage)
            own = [each for each in violations if each.feature < width]
            can_score = own or (enough_rows if view.has_trajectories else view.has_readings)
            if can_score and not is_idle:
                score = self._score_parts(state, readings, view, point).as_measured()
                if amounts is not None:  # the predictions still rest on the readings as they are
                    score.evaluation = self._evaluate_shifted(state, view, readings, amounts)
                    score.status = "fault" if view.is_over(score.evaluation) else "normal"
                score.status = "fault" if own else score.status
            else:
                score = Score.unscored(readings, view, is_idle)
            numbers = score.evaluation, score.status, score.predictions, score.off_spec_probability
            yield BatchScore(readings, view, *numbers, scorer=self, batch=batch, violations=own)

    def _with_trajectories(self, batch: Batch, point: int) -> Readings:
        """The batch's constants, together with the unfolded columns known by this time point."""
        readings, schedule = batch.readings, self.schedule
        values = self.unfolding.values(batch.state.sums, batch.state.position)
        values = soft_clip(values, self._fences)
        values[schedule.due[schedule.features] > point] = np.nan
        if readings.grade.unusable is not None:
            values[np.isin(schedule.readings, readings.grade.unusable)] = np.nan
        features, absent = readings.features.copy(), np.frombuffer(readings.absent, bool).copy()
        features[schedule.features], absent[schedule.readings] = values, np.isnan(values)
        return replace(readings, features=features, absent=absent.tobytes())

    def _score_parts(
        self, state: BatchState, readings: Readings, view: PartialView, point: int
    ) -> Score:
        """Scores the unfolded row, leaving aside the limits of single rows and of lengths."""
        one = self._evaluate(state, view, readings.features, readings.grade.index)
        if not (view.late_outputs or view.defers):
            return Score.of(readings, view, one)
        before = self._views.find(readings, self.scorer.stage_before(view), point)
        earlier = self._score_parts(state, readings, before, point).predictions

        def as_before(view: View, *_: object) -> dict[str, Estimate]:
            return {name: earlier[name] for name in view.outputs.names}

        score = Score.of(readings, view, one, as_before if view.defers else None)
        add_late_outputs(score.predictions, view, earlier)
        return score

    def _evaluate(
        self, state: BatchState, view: PartialView, features: Array, grade: int
    ) -> Evaluation:
        """Scales the statistics down for sparse sampling, since means of fewer rows are noisier."""
        sparseness = sparseness_of(self.reference, state) if view.has_trajectories else 1.0
        one = view.evaluate(features, grade)
        if view.has_trajectories and view.is_over(one):
            one = view.evaluate(self._warper.warp(features, view, grade, state.position), grade)
            one.features = features
        one.statistics /= sparseness
        return one

    def _evaluate_shifted(
        self, state: BatchState, view: PartialView, readings: Readings, amounts: Array
    ) -> Evaluation:
        features, grade = readings.features - np.nan_to_num(amounts), readings.grade.index
        return self._evaluate(
            state, view, _implied(view, features, np.isnan(amounts), grade), grade
        )

    def _has_enough_rows(self, batch: Batch, readings: Readings, point: int) -> bool:
        """Whether half the tags of the phases seen, and half their means due so far, have data."""
        state, schedule = batch.state, self.schedule
        is_seen = ~np.isnan(state.position.lengths)
        if not is_seen.any():
            return not (state.rows or batch.finished)
        is_expected = self.unfolding.is_monitored[is_seen].any(axis=0)
        is_read = (state.sums.counts.sum(axis=0) > 0)[is_expected]
        means = schedule.features[self.unfolding.means_in(is_seen)]
        is_known = ~np.isnan(readings.features[means[schedule.due[means] <= point]])
        return all(2 * np.count_nonzero(each) >= len(each) for each in (is_read, is_known))


def _implied(view: View, features: Array, is_replaced: Mask, grade: int) -> Array:
    """Replaces the marked features that have a value by what the stage's other features imply."""
    scale, found = view.stage.scale, features.copy()
    width = len(scale.spread)
    rows = scale.standardise(
        np.where(is_replaced, np.nan, features)[None, :width], np.array([grade])
    )
    filled = view.stage.monitor.covariance.complete(rows)[0] * scale.spread
    is_set = (is_replaced & ~np.isnan(features))[:width] & (scale.spread > 0)
    np.copyto(found[:width], view.prepared.centres[grade] + filled, where=is_set)
    return found
