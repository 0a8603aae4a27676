"""From a batch's rows so far to its answer. Start here to follow a batch through scoring."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from engine.batches.fences import drawn_in
from engine.batches.findings import Finder, Found
from engine.batches.rows import RowReader
from engine.batches.timetable import Timetable
from engine.batches.tracking import Run, Tracker
from engine.batches.unfolding import Unfolding
from engine.batches.views import LookView
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Array
from engine.scoring.answers import (
    add_cautions,
    add_late_outputs,
    idle,
    insufficient_data,
    result_of,
    withhold,
)
from engine.scoring.diagnosis import Evidence
from engine.scoring.grades import Grade
from engine.scoring.readings import Readings
from engine.scoring.results import (
    DEAD_BLOCK,
    BatchProgress,
    Caution,
    Extra,
    Result,
    TrajectoryRow,
    Values,
    caution,
)
from engine.scoring.scorer import Scorer
from engine.spec.names import listing

_MOST_VIEWS = 256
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
        batches = parameters.batches
        assert batches
        self._fences = batches.fences
        self.spec, self.course, self._norms = batches.spec, batches.course, batches.norms
        self.scorer, self._layout, self._parameters = scorer, scorer.layout, parameters
        self._unfolding = unfolding = Unfolding(self.spec, self.course)
        self._timetable = Timetable(unfolding, self._layout)
        self.reader, self.tracker = (
            RowReader(self.spec, self.course.unit),
            Tracker(batches, unfolding),
        )
        self.finder = Finder(batches, unfolding, self._timetable, self._layout)
        places = {reading.column: index for index, reading in enumerate(self._layout.readings)}
        self._readings = np.array([places[column.name] for column in unfolding.columns])
        self._due, self._phases = np.array([(c.due, c.phase) for c in unfolding.columns]).T
        self._is_length = np.array([column.tag is None for column in unfolding.columns])
        self._sources = {column.name: column.source for column in unfolding.columns}
        self._is_followed = np.array([phase.fewest.any(axis=0) for phase in self.course.phases])
        self._nothing = bytes([True]) * self._layout.known_readings(scorer.stages[0])
        self._view = lru_cache(maxsize=_MOST_VIEWS)(self._build_view)

    def read(
        self, values: Values, grade: str | None, rows: Sequence[TrajectoryRow], finished: bool
    ) -> Batch:
        given = self.reader.of_list(rows, values, grade)
        readings = replace(self.scorer.reader.read(given.constants, grade, ()), naming=given.naming)
        run = self.tracker.advance(self.tracker.start(), given.rows, readings.grade)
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
        result = idle(self._view(False, self._timetable.looks[0], self._nothing))
        return result | {"missing": [], "findings": []}

    def grade(self, name: str | None) -> Grade:
        return self.scorer.reader.grade_of(name)

    def could_be_over(self, run: Run) -> bool:
        """It has been in its last phase for as long as a short batch is."""
        is_pooled, grade = run.grade
        return bool(run.place.lengths[-1] >= self._norms[is_pooled].bands[-1].lengths[grade, 0])

    def _progress(self, run: Run, finished: bool) -> BatchProgress:
        index, phases = run.place.phase, self.course.phases
        name, at, share = None, 0.0, 0.0
        if index >= 0:
            phase, reached = phases[index], float(run.place.reached[index])
            at = phase.shown(phase.grid[0] if reached != reached else reached)
            done = np.interp(np.fmax(reached, phase.edges[0]), phase.edges[[0, -1]], [0, 1])
            lengths, name = [each.length for each in phases], phase.title or None
            share = min((sum(lengths[:index]) + float(done) * phase.length) / sum(lengths), 0.99)
        share = 1.0 if finished else share
        return {"phase": name, "at": at, "share": share, "rows": run.rows, "finished": finished}

    def _moment(self, batch: Batch) -> int:
        place, starts = batch.run.place, self.course.starts
        if batch.finished or place.phase < 0:
            return starts[-1] if batch.finished else 0
        reached = np.nan_to_num(place.reached[place.phase], nan=-np.inf)
        return starts[place.phase] + int(self.course.phases[place.phase].part_of(reached))

    def _stages_so_far(self, batch: Batch) -> list[int]:
        """Up to the latest that has a reading, and whose earlier phases are over."""
        moment, timetable, stages = self._moment(batch), self._timetable, self.scorer.stages
        begun = [number for number in stages if timetable.moments[number].start <= moment]
        latest = self.scorer.latest_stage(np.frombuffer(batch.readings.absent, dtype=bool))
        if batch.run.place.phase >= 0 or batch.finished:
            latest = max([latest, *timetable.followed.intersection(begun)])
        return [number for number in begun if number <= latest] or stages[:1]

    def _verdicts(
        self, batch: Batch, stages: list[int], include: Collection[Extra]
    ) -> Iterator[Verdict]:
        run, readings, moment = batch.run, batch.readings, self._moment(batch)
        values = drawn_in(self._unfolding.values(run.sums, run.place), self._fences)
        values[self._due > moment] = np.nan
        if readings.grade.unusable is not None:
            values[np.isin(self._readings, readings.grade.unusable)] = np.nan
        features, absent = readings.features.copy(), np.frombuffer(readings.absent, bool).copy()
        features[self._timetable.features], absent[self._readings] = values, np.isnan(values)
        readings = replace(readings, features=features, absent=absent.tobytes())
        found, progress = (
            self.finder.found(run, batch.finished),
            self._progress(run, batch.finished),
        )
        cautions, has_enough = self._cautions(batch), self._has_enough(batch, values, moment)
        for stage in stages:
            width = self._layout.width(stage)
            own = [each for each in found if each.feature < width]
            is_static = not self._timetable.due[:width].any()
            is_enough = (
                self._has_readings(readings, width) if is_static else has_enough or bool(own)
            )
            is_idle = 0 < run.rows == run.idle_rows
            result, evidence = self._answer(
                readings, stage, moment, own, is_enough, is_idle, include
            )
            result["progress"] = progress.copy()
            result["findings"] = [each.finding for each in own[:_MOST_FINDINGS]]
            result["warnings"] = [*map(self._in_tags, result["warnings"]), *cautions]
            yield Verdict(result, evidence)

    def _answer(
        self,
        readings: Readings,
        stage: int,
        moment: int,
        found: list[Found],
        is_enough: bool,
        is_idle: bool,
        include: Collection[Extra],
    ) -> Verdict:
        grade, moments, evidence = readings.grade, self._timetable.moments[stage], None
        look = stage, min(max(moment, moments[0]), moments[-1])
        known = self._layout.known_readings(stage)
        view = self._view(grade.is_pooled, look, readings.absent[:known])
        if is_idle or not is_enough:
            result = idle(view) if is_idle else insufficient_data(view)
        else:
            one = view.evaluate(readings.features, grade.index)
            result = result_of(view, one, grade.index, include)
            if "contributions" in include:
                self.finder.restate(result["contributions"])
                evidence = self.finder.with_found(view.evidence(one, grade.index), [], True)
            if result["fault"] or found:
                of_parts = view.evidence(one, grade.index)
                evidence = self.finder.with_found(of_parts, found, bool(result["fault"]))
                diagnosis = self.finder.diagnosis(evidence)
                result["status"], result["fault"] = "fault", True
                result["contributors"] = diagnosis["contributors"]
                result["fault_block"], result["movers"] = diagnosis["block"], diagnosis["movers"]
            if view.late_outputs:
                before = self.scorer.stage_before(view)
                earlier = self._answer(readings, before, moment, [], True, False, ())
                add_late_outputs(result, view, earlier.result)
        self._add_cautions(result, readings, grade)
        return Verdict(result, evidence)

    def _add_cautions(self, result: Result, readings: Readings, grade: Grade) -> None:
        add_cautions(result, readings.naming, grade)
        if grade.unmeasured:
            withhold(cast(dict[str, Any], result), grade)
            result["warnings"] += grade.cautions

    def _build_view(self, is_pooled: bool, look: tuple[int, int], absent: bytes) -> LookView:
        """`absent` is of the readings that the stage knows."""
        layout, (number, moment) = self._layout, look
        mask, pending = (
            np.ones(len(layout.readings), dtype=bool),
            np.zeros(len(layout.readings), bool),
        )
        mask[: len(absent)] = np.frombuffer(absent, dtype=bool)
        pending[self._readings] = self._due > moment
        only_pending = pending[: len(absent)].tobytes()
        usual = None if absent == only_pending else self._view(is_pooled, look, only_pending)
        stages = self._parameters.pooled_stages if is_pooled else self._parameters.stages
        stage, measured = (
            stages[self.scorer.stages.index(number)],
            self._norms[is_pooled].looks[look],
        )
        view = LookView(
            layout, stage, mask, self._parameters.trusted_range, measured, usual, self.finder.groups
        )
        to_come = {layout.readings[index].column for index in np.flatnonzero(pending)}
        lengths = {name for name, source in self._sources.items() if name == source}
        view.missing = self._as_tags(name for name in view.missing if name not in to_come | lengths)
        view.cautions = [
            each
            for each in view.cautions
            if each["code"] != DEAD_BLOCK or to_come.isdisjoint(each["columns"])
        ]
        return view

    def _has_readings(self, readings: Readings, width: int) -> bool:
        """For a stage before the first trajectory."""
        sensors = self._layout.sensors[self._layout.sensors < width]
        return bool(np.isnan(readings.features[sensors]).mean() <= 0.5)

    def _has_enough(self, batch: Batch, values: Array, moment: int) -> bool:
        """Half of the tags have been read, and half of the parts that have passed."""
        run = batch.run
        is_seen = ~np.isnan(run.place.lengths)
        if not is_seen.any():
            return not (run.rows or batch.finished)
        is_read = (run.sums.counts.sum(axis=0) > 0)[self._is_followed[is_seen].any(axis=0)]
        passed = values[is_seen[self._phases] & (self._due <= moment) & ~self._is_length]
        return bool(2 * is_read.sum() >= len(is_read) and 2 * np.isnan(passed).sum() <= len(passed))

    def _cautions(self, batch: Batch) -> list[Caution]:
        place, phases, cautions = batch.run.place, self.course.phases, []
        if place.strangers:
            names = listing(dict.fromkeys(phase.name for phase in phases))
            message = (
                f"Rows of {listing(place.strangers)} were passed over. The phases are {names}."
            )
            cautions.append(caution("unknown_phase", message))
        if place.phase >= 0 and not place.name and len(phases) > 1:
            message = f"The rows name no phase, and are taken to be in {phases[0].name!r}."
            cautions.append(caution("unknown_phase", message))
        over = phases if batch.finished else phases[: max(place.phase, 0)]
        lacking = [
            p.title for p, length in zip(over, place.lengths, strict=False) if length != length
        ]
        if lacking and place.phase >= 0:
            cautions.append(
                caution("missing_phase", f"The batch has no rows of {listing(lacking)}.")
            )
        return cautions

    def _in_tags(self, warning: Caution) -> Caution:
        return warning | {"columns": self._as_tags(warning["columns"])}

    def _as_tags(self, names: Any) -> list[str]:
        return list(dict.fromkeys(self._sources.get(name, name) for name in names))
