"""From a batch's rows so far to its answer. Start here to follow a batch through scoring."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.batches.fences import drawn_in
from engine.batches.findings import Finder, Found
from engine.batches.progress import cautions_of, moment_of, progress_of, sparseness_of
from engine.batches.retiming import Retimer
from engine.batches.rows import RowReader, in_order
from engine.batches.timetable import Timetable
from engine.batches.tracking import Run, Tracker
from engine.batches.unfolding import Unfolding
from engine.batches.views import LookView, Views
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Array
from engine.scoring.answers import (
    add_cautions,
    add_late_outputs,
    add_unmeasured,
    idle,
    insufficient_data,
    result_of,
)
from engine.scoring.diagnosis import Evidence
from engine.scoring.readings import Readings
from engine.scoring.results import (
    Extra,
    Result,
    TrajectoryRow,
    Values,
)
from engine.scoring.scorer import Scorer
from engine.scoring.view import Evaluation

_MOST_FINDINGS = 20


class Verdict(NamedTuple):
    result: Result
    evidence: Evidence | None  # on a fault, or with the contributions


class Batch(NamedTuple):
    """What is known of one, ready to be judged."""

    run: Run
    readings: Readings  # of what has one value to a batch
    finished: bool


class Judge:
    """It holds nothing of any batch."""

    def __init__(self, parameters: Parameters, scorer: Scorer) -> None:
        assert parameters.batches
        self._batches = batches = parameters.batches
        self.spec, self.course, self.scorer = batches.spec, batches.course, scorer
        self._unfolding = unfolding = Unfolding(self.spec, self.course)
        self._timetable = timetable = Timetable(unfolding, scorer.layout)
        self.reader = RowReader(self.spec, self.course.unit)
        self.tracker = Tracker(batches, unfolding)
        self.finder = Finder(batches, unfolding, timetable, scorer.layout)
        self._retimer = Retimer(unfolding, timetable)
        self._views = Views(parameters, scorer, timetable, self.finder.groups)

    def read(
        self, values: Values, grade: str | None, rows: Sequence[TrajectoryRow], finished: bool
    ) -> Batch:
        given = self.reader.of_list(rows, values, grade)
        readings = replace(self.scorer.reader.read(given.constants, grade, ()), naming=given.naming)
        rows_in_order = given.rows.take(in_order(given.rows.times))
        run = self.tracker.advance(self.tracker.start(), rows_in_order, readings.grade)
        return Batch(run, readings, finished)

    def evidence(self, batch: Batch, stage: int | None) -> Evidence | None:
        """Whether or not it shows a fault. None if it cannot be judged."""
        return self.judge(batch, stage, ["contributions"]).evidence

    def judge(self, batch: Batch, stage: int | None, include: Collection[Extra] = ()) -> Verdict:
        """A `stage` that the batch has not reached gives the latest that it has."""
        self.scorer.check_stage(stage)
        stages = self._stages_so_far(batch)
        wanted = [number for number in stages if stage is None or number <= stage] or stages[:1]
        return next(self._verdicts(batch, wanted[-1:], include))

    def judge_stages(self, batch: Batch) -> list[Verdict]:
        """Of each stage so far."""
        return list(self._verdicts(batch, self._stages_so_far(batch), ()))

    def idle(self) -> Result:
        """The answer between batches."""
        view = self._views.find(self.scorer.reader.read({}, None, ()), self.scorer.stages[0], 0)
        return idle(view) | {"missing": [], "findings": []}

    def could_be_over(self, run: Run) -> bool:
        """It has been in its last phase for as long as a short batch is."""
        is_pooled, grade = run.grade
        shortest = self._batches.norms[is_pooled].bands[-1].lengths[grade, 0]
        return bool(run.place.lengths[-1] >= shortest)

    def _stages_so_far(self, batch: Batch) -> list[int]:
        """Up to the latest that has a reading, and whose earlier phases are over."""
        timetable, stages, place = self._timetable, self.scorer.stages, batch.run.place
        moment = moment_of(self.course, place, batch.finished)
        begun = [number for number in stages if timetable.moments[number].start <= moment]
        latest = int(self.scorer.latest_stage(np.frombuffer(batch.readings.absent, dtype=bool)))
        if place.phase >= 0 or batch.finished:
            latest = max([latest, *timetable.followed.intersection(begun)])
        return [number for number in begun if number <= latest] or stages[:1]

    def _verdicts(
        self, batch: Batch, stages: list[int], include: Collection[Extra]
    ) -> Iterator[Verdict]:
        run, finished, layout = batch.run, batch.finished, self.scorer.layout
        moment = moment_of(self.course, run.place, finished)
        readings = self._with_trajectories(batch, moment)
        found, progress = self.finder.found(run, finished), progress_of(self.course, run, finished)
        cautions = list(cautions_of(self.course, run, finished))
        has_rows_enough = self._has_rows_enough(batch, readings, moment)
        for stage in stages:
            view, width = self._views.find(readings, stage, moment), layout.width(stage)
            own = [each for each in found if each.feature < width]
            if 0 < run.rows == run.idle_rows:
                result, evidence = idle(view), None
            elif own or (has_rows_enough if view.has_trajectories else view.has_readings):
                result, evidence = self._answer(run, readings, view, moment, own, include)
            else:
                result, evidence = insufficient_data(view), None
            add_cautions(result, readings.naming, readings.grade)
            add_unmeasured(result, readings.grade)
            result["progress"] = progress.copy()
            result["findings"] = [each.finding for each in own[:_MOST_FINDINGS]]
            result["warnings"] = [*map(self._timetable.in_tags, result["warnings"]), *cautions]
            yield Verdict(result, evidence)

    def _with_trajectories(self, batch: Batch, moment: int) -> Readings:
        """The batch's readings, with those of its trajectories' columns that are due."""
        readings, timetable = batch.readings, self._timetable
        values = self._unfolding.values(batch.run.sums, batch.run.place)
        values = drawn_in(values, self._batches.fences)
        values[timetable.due[timetable.features] > moment] = np.nan
        if readings.grade.unusable is not None:
            values[np.isin(timetable.readings, readings.grade.unusable)] = np.nan
        features, absent = readings.features.copy(), np.frombuffer(readings.absent, bool).copy()
        features[timetable.features], absent[timetable.readings] = values, np.isnan(values)
        return replace(readings, features=features, absent=absent.tobytes())

    def _answer(
        self,
        run: Run,
        readings: Readings,
        view: LookView,
        moment: int,
        found: list[Found],
        include: Collection[Extra],
    ) -> Verdict:
        grade, earlier, predictions, evidence = readings.grade.index, None, None, None
        if view.late_outputs or view.defers:
            before = self._views.find(readings, self.scorer.stage_before(view), moment)
            earlier = self._answer(run, readings, before, moment, [], ()).result
        if earlier and view.defers:
            predictions = {name: earlier["predictions"][name] for name in view.outputs.names}
        one = self._evaluate(run, view, readings.features, grade)
        result = result_of(view, one, grade, include, predictions)
        if earlier:
            add_late_outputs(result, view, earlier)
        self.finder.restate(result.get("contributions", []))
        if result["fault"] or found or "contributions" in include:
            parts_count = bool(result["fault"] or not found)
            evidence = self.finder.with_found(view.evidence(one, grade), found, parts_count)
        if evidence and (result["fault"] or found):
            diagnosis = self.finder.diagnosis(evidence)
            result["status"], result["fault"] = "fault", True
            result["contributors"], result["movers"] = (
                diagnosis["contributors"],
                diagnosis["movers"],
            )
            result["fault_block"] = diagnosis["block"]
        return Verdict(result, evidence)

    def _evaluate(self, run: Run, view: LookView, features: Array, grade: int) -> Evaluation:
        """Means of fewer rows than the history had are noisier, and the statistics allow for it."""
        sparseness = sparseness_of(self.course, run) if view.has_trajectories else 1.0
        one = view.evaluate(features, grade)
        if view.has_trajectories and view.is_over(one):
            one = view.evaluate(self._retimer.retimed(features, view, grade, run.place), grade)
            one.features = features
        one.statistics /= sparseness
        return one

    def _has_rows_enough(self, batch: Batch, readings: Readings, moment: int) -> bool:
        """Half of its phases' tags have been read, and half of the parts that have passed."""
        run, timetable = batch.run, self._timetable
        is_seen = ~np.isnan(run.place.lengths)
        if not is_seen.any():
            return not (run.rows or batch.finished)
        is_read = (run.sums.counts.sum(axis=0) > 0)[
            self._unfolding.is_followed[is_seen].any(axis=0)
        ]
        means = timetable.features[self._unfolding.means_in(is_seen)]
        is_known = ~np.isnan(readings.features[means[timetable.due[means] <= moment]])
        return all(2 * np.count_nonzero(each) >= len(each) for each in (is_read, is_known))
